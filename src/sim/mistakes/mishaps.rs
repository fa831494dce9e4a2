//! What operators and hardware do to single disks.

use super::site::{Disk, Evidence, Image, Secret, Site};
use crate::sim::damage::{HARMS, Harm, is_shard};
use crate::sim::machine::Tree;
use crate::sim::{one_in, pick};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Part {
    Labels,
    Roots,
    Journal,
    Pages,
    Shard,
}

impl Part {
    fn holds(self, path: &str) -> bool {
        match self {
            Self::Labels => path.ends_with("label"),
            Self::Roots => path.contains("/root."),
            Self::Journal => path.ends_with("/journal"),
            Self::Pages => path.ends_with("/pages"),
            Self::Shard => is_shard(path),
        }
    }
}

pub fn is_metadata(path: &str) -> bool {
    [Part::Roots, Part::Journal, Part::Pages].iter().any(|part| part.holds(path))
}

impl Site {
    /// One of the disks at hand that pass `fit`. Mirrors are favoured, since most can go wrong there.
    pub fn pick_disk(&self, fit: impl Fn(&Disk) -> bool) -> Option<usize> {
        let fitting = || {
            let disks = self.disks.iter().enumerate();
            disks.filter(|(_, disk)| disk.at_hand() && disk.foreign.is_none() && fit(disk))
        };
        let mirror = pick(fitting().filter(|(_, disk)| self.is_mirror(disk))).filter(|_| one_in(2));
        mirror.or_else(|| pick(fitting())).map(|(index, _)| index)
    }

    /// Whether the redundancy covers the loss of all that is on this disk.
    pub fn can_spare(&self, disk: &Disk) -> bool {
        self.troubled() + usize::from(!disk.hurt) <= self.parity
    }

    pub fn take_away(&mut self, index: usize) {
        let path = self.disks[index].path.clone();
        self.note("a disk goes away", path.display());
        let mut world = self.machine.world();
        self.disks[index].away = if one_in(2) { Some(world.unplug(&path)) } else { world.pull(&path) };
    }

    pub fn bring_back(&mut self, index: usize) {
        if let Some(slot) = self.disks[index].away.take() {
            self.note("a disk comes back", self.disks[index].path.display());
            self.machine.world().put_back(slot, &self.disks[index].path);
            // Its going away may have raised its count of errors.
            self.disks[index].hide_damage_until_scrub();
        }
    }

    pub fn bring_all_back(&mut self) {
        (0..self.disks.len()).for_each(|index| self.bring_back(index));
    }

    /// Another program takes all free space, or gives it up.
    pub fn set_full(&mut self, index: usize, full: bool) {
        let disk = &mut self.disks[index];
        (disk.full, disk.hurt) = (full, disk.hurt || full);
        self.machine.world().fill(&disk.path, if full { 0 } else { u64::MAX });
        self.note(if full { "a disk fills up" } else { "a disk has room again" }, self.disks[index].path.display());
    }

    /// All disks have to be at hand.
    pub fn make_room(&mut self) {
        for index in 0..self.disks.len() {
            if self.disks[index].full {
                self.set_full(index, false);
            }
        }
    }

    /// Copies each sound disk as `cp -a` would, so with what has not been flushed.
    pub fn take_images(&mut self) {
        self.note("images are taken", self.ledger.durable());
        for disk in self.disks.iter_mut().filter(|disk| disk.at_hand() && !disk.tampered) {
            let mut tree = self.machine.world()[&disk.path].tree().clone();
            tree.cut_power(1.0);
            disk.images.push(Image { tree, evidence: disk.evidence });
        }
    }

    /// Restores, empties or damages a disk.
    pub fn tamper(&mut self, index: usize) {
        match fastrand::u32(..10) {
            0..4 if !self.disks[index].images.is_empty() => self.restore(index),
            4 => self.empty(index),
            _ => self.damage(index, None),
        }
    }

    fn mark_tampered(&mut self, index: usize) {
        self.overdrawn |= !self.can_spare(&self.disks[index]);
        (self.disks[index].hurt, self.disks[index].tampered) = (true, true);
    }

    pub fn restore(&mut self, index: usize) {
        let Some(image) = pick(self.disks[index].images.clone()) else { return };
        self.mark_tampered(index);
        let (path, over_newer) = (self.disks[index].path.clone(), one_in(3));
        let what = if over_newer { "an image is copied over a disk" } else { "a disk is restored" };
        self.note(what, format_args!("{} to {:?}", path.display(), image.evidence));
        let mut world = self.machine.world();
        if over_newer {
            world[&path].tree_mut().copy_from(&image.tree);
        } else {
            *world[&path].tree_mut() = image.tree;
        }
        let disk = &mut self.disks[index];
        (disk.evidence, disk.rewound) = (image.evidence, true);
        disk.hide_damage_until_scrub();
    }

    /// The disk gets a new identity when the pool takes it in, so its images are of no more use.
    pub fn empty(&mut self, index: usize) {
        self.mark_tampered(index);
        let path = self.disks[index].path.clone();
        self.note("a disk is emptied", path.display());
        self.machine.world().empty(&path);
        self.machine.world().fill(&path, u64::MAX);
        self.disks[index] = Disk { hurt: true, tampered: true, ..Disk::new(path) };
    }

    /// Harms one part of a disk. `errors` is the disk's count of errors, if the pool is mounted.
    pub fn damage(&mut self, index: usize, errors: Option<u64>) {
        let (path, was_hurt) = (self.disks[index].path.clone(), self.disks[index].hurt);
        let parts = [Part::Labels, Part::Roots, Part::Journal, Part::Journal, Part::Pages, Part::Shard, Part::Shard];
        let files = self.machine.world()[&path].tree().paths();
        let Some(part) = pick(parts.into_iter().filter(|part| files.iter().any(|file| part.holds(file)))) else {
            return;
        };
        let mut files: Vec<_> = files.into_iter().filter(|file| part.holds(file)).collect();
        if part == Part::Shard || one_in(3) {
            files = Vec::from_iter(pick(files));
        }
        let slight = [Harm::FlippedBit, Harm::BadSector];
        let harm = if one_in(2) { pick(slight) } else { pick(HARMS.into_iter().filter(|&harm| harm != Harm::Swapped)) };
        let harm = harm.expect("there are harms");
        self.mark_tampered(index);
        self.note(part.damage_note(), format_args!("{harm:?} of {files:?} on {}", path.display()));

        let disk = &mut self.disks[index];
        let earlier = pick(&disk.images).map_or_else(Tree::default, |image| image.tree.clone());
        files.iter().for_each(|file| harm.inflict(self.machine.world()[&path].tree_mut(), file, &earlier));
        let one_block = part == Part::Shard && slight.contains(&harm) && !was_hurt;
        disk.secret = errors.filter(|_| one_block).map_or(Secret::UntilScrub, Secret::UntilErrorsExceed);
        disk.bad_metadata |= matches!(part, Part::Roots | Part::Journal | Part::Pages);
        disk.bad_labels |= part == Part::Labels;
        disk.evidence = match part {
            Part::Labels => Evidence { label: 0, ..disk.evidence },
            // Such a journal still shows that it once went further than it can be read.
            Part::Journal if slight.contains(&harm) => disk.evidence,
            Part::Roots | Part::Journal | Part::Pages => Evidence { mirror: 0, ..disk.evidence },
            Part::Shard => disk.evidence,
        };
    }
}

impl Part {
    fn damage_note(self) -> &'static str {
        match self {
            Self::Labels => "labels are damaged",
            Self::Roots => "roots are damaged",
            Self::Journal => "a journal is damaged",
            Self::Pages => "pages are damaged",
            Self::Shard => "a shard is damaged",
        }
    }
}
