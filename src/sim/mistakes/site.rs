//! The machine with its disks, and what the simulation knows about them that the pool may not.
//! What the pool owes its user at any moment follows from that alone.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use super::files::File;
use super::ledger::{Ledger, Position};
use super::stranger::Stranger;
use crate::maintain::Volume;
use crate::pool::{DiskId, Label, Options, Role};
use crate::segment::SegmentId;
use crate::sim::machine::{Machine, SlotId, Tree};
use crate::status::{DiskState, DiskStatus, Status};

/// The newest states that a disk certainly gives evidence of.
#[derive(Clone, Copy, Debug, Default)]
pub struct Evidence {
    /// A label shows each mount for writing, and each time that the pool came to rest or was unmounted.
    pub label: Position,
    /// A mirror shows each fsync.
    pub mirror: Position,
}

#[derive(Clone)]
pub struct Image {
    pub tree: Tree,
    pub evidence: Evidence,
}

/// How far the pool can know of damage to a disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Secret {
    #[default]
    None,
    /// One block of a shard is bad, on a disk that is otherwise sound. The pool has read it once the
    /// disk's count of errors exceeds this.
    UntilErrorsExceed(u64),
    /// The pool is sure to know only after a scrub.
    UntilScrub,
}

#[derive(Clone, Default)]
pub struct Disk {
    pub path: PathBuf,
    /// Where it is kept while it is out of the machine.
    pub away: Option<SlotId>,
    pub evidence: Evidence,
    pub images: Vec<Image>,
    /// Since the pool was last healthy, it has missed writes or lost something.
    pub hurt: bool,
    /// Since the pool was last healthy, its contents were changed behind the pool's back.
    pub tampered: bool,
    /// It was put back to an image, and has not been mounted for writing since.
    pub rewound: bool,
    /// Its copy of the metadata may be damaged.
    pub bad_metadata: bool,
    pub bad_labels: bool,
    pub secret: Secret,
    pub full: bool,
    /// It is a disk of another history, to which this file was written and fsynced.
    pub foreign: Option<File>,
}

impl Disk {
    pub fn new(path: PathBuf) -> Self {
        Self { path, ..Self::default() }
    }

    pub fn at_hand(&self) -> bool {
        self.away.is_none()
    }

    pub fn hide_damage_until_scrub(&mut self) {
        if self.secret != Secret::None {
            self.secret = Secret::UntilScrub;
        }
    }

    pub fn in_status<'a>(&self, status: &'a Status) -> Option<&'a DiskStatus> {
        status.disks.iter().find(|shown| Path::new(&shown.path) == self.path)
    }

    /// Its line in the status, if it is here and takes the pool's writes.
    pub fn working<'a>(&self, status: &'a Status) -> Option<&'a DiskStatus> {
        use DiskState::{Failed, Hung, Missing, ReadOnly};
        let works = |shown: &&DiskStatus| self.at_hand() && ![Failed, Hung, Missing, ReadOnly].contains(&shown.state);
        self.in_status(status).filter(works)
    }
}

/// How often each thing of note has happened.
pub type Tally = BTreeMap<&'static str, usize>;

#[derive(Clone)]
pub struct Site {
    pub machine: Machine,
    pub options: Options,
    pub disks: Vec<Disk>,
    pub ledger: Ledger,
    /// The labels that may count: one, or those from before and after a change that failed or was interrupted.
    pub labels: Vec<Arc<Label>>,
    /// The segments that held fsynced data when the pool last stopped.
    pub segments: BTreeSet<SegmentId>,
    /// The least parity of any code that data may have.
    pub parity: usize,
    /// Whether the pool last stopped in the middle of writing.
    pub torn: bool,
    /// Whether more was destroyed than the redundancy covers, or disks are given that do not belong.
    pub overdrawn: bool,
    pub strangers: Vec<Stranger>,
    pub tally: Rc<RefCell<Tally>>,
}

impl Site {
    /// A copy on a machine of its own, where no process is running.
    pub fn fork(&self) -> Self {
        Self { machine: Machine::boot(self.machine.now().world), ..self.clone() }
    }

    pub fn note(&self, what: &'static str, detail: impl Display) {
        log::info!("{what} {detail}");
        *self.tally.borrow_mut().entry(what).or_default() += 1;
    }

    pub fn label(&self) -> &Label {
        &self.labels[self.labels.len() - 1]
    }

    pub fn at_hand(&self) -> impl Iterator<Item = &Disk> {
        self.disks.iter().filter(|disk| disk.at_hand())
    }

    pub fn all_at_hand(&self) -> bool {
        self.disks.iter().all(Disk::at_hand)
    }

    pub fn has_full_disk(&self) -> bool {
        self.disks.iter().any(|disk| disk.full)
    }

    fn member(&self, label: &Label, id: DiskId) -> Option<&Disk> {
        self.disks.iter().find(|disk| label.entry(id).is_some_and(|entry| entry.path == disk.path))
    }

    pub fn is_mirror(&self, disk: &Disk) -> bool {
        let lists = |label: &Label, id| self.member(label, id).is_some_and(|mirror| mirror.path == disk.path);
        self.labels.iter().all(|label| label.mirrors.iter().any(|&id| lists(label, id)))
    }

    /// The disks that cannot be counted on to hold their share.
    pub fn troubled(&self) -> usize {
        self.disks.iter().filter(|disk| disk.hurt || !disk.at_hand()).count()
    }

    /// The newest fsynced state that the disks at hand give evidence of.
    pub fn shown(&self) -> Position {
        let newest = self.at_hand().map(|disk| disk.evidence.label.max(self.shown_by_mirror(disk))).max();
        newest.unwrap_or(0).min(self.ledger.durable())
    }

    fn shown_by_mirror(&self, disk: &Disk) -> Position {
        let beside_foreign_disks = self.at_hand().any(|other| other.foreign.is_some());
        if disk.bad_labels && beside_foreign_disks {
            // Only a label says which history a copy belongs to. A clone counts its commits alike.
            0
        } else if beside_foreign_disks {
            // To the other history, its last commit may be one that was never acknowledged.
            self.ledger.sync_before(disk.evidence.mirror)
        } else if disk.bad_metadata && self.at_hand().any(|other| self.is_plausible_image(other)) {
            // Beside a mirror that ends cleanly, a damaged last record is just what a power cut leaves.
            self.ledger.sync_before(disk.evidence.mirror)
        } else {
            disk.evidence.mirror
        }
    }

    /// An image whose label is as new as any at hand passes for the disk itself.
    pub fn is_plausible_image(&self, disk: &Disk) -> bool {
        disk.rewound && self.at_hand().all(|other| other.evidence.label <= disk.evidence.label)
    }

    /// If images make most disks ignorant of the last mount, the others look like disks of a clone.
    pub fn images_outvote(&self) -> bool {
        let behind = |disk: &Disk| disk.at_hand() && disk.hurt;
        let is_outvoted = |label: &Arc<Label>| 2 * self.count(label, &label.voters(), behind) > label.voters().len();
        self.at_hand().any(|disk| disk.rewound) && self.labels.iter().any(is_outvoted)
    }

    /// Whether every fsynced byte has to be readable.
    pub fn owes_data(&self) -> bool {
        !self.overdrawn && !self.images_outvote() && (self.all_at_hand() || self.troubled() <= self.parity)
    }

    /// Whether the pool has to open for writing without being forced.
    pub fn owes_writable_mount(&self) -> bool {
        let sound = |disk: &Disk| disk.at_hand() && !disk.tampered;
        // A record that a crash has torn looks like one that was damaged. Only the other mirrors can tell.
        let all_mirrors = |label: &Arc<Label>| {
            label.mirrors.len() != 1 && self.count(label, &label.mirrors, sound) == label.mirrors.len()
        };
        self.owes_data() && self.has_majority(sound) && (!self.torn || self.labels.iter().all(all_mirrors))
    }

    /// Whether the mounted pool has to take writes. Disks that are back may not have been taken in yet.
    pub fn owes_writes(&self) -> bool {
        let sound = |disk: &Disk| disk.at_hand() && !disk.hurt;
        // A disk that is out gets its vote back when it returns, which may be just before it fails again.
        let mut voters = self.label().voters();
        voters.extend(self.label().members.iter().filter(|entry| entry.role == Role::Out).map(|entry| entry.id));
        let keeps_majority = 2 * self.count(self.label(), &voters, sound) > voters.len();
        self.troubled() <= self.parity && self.has_majority(sound) && keeps_majority && !self.has_full_disk()
    }

    pub fn has_majority_without(&self, lost: &Disk) -> bool {
        self.has_majority(|disk| disk.at_hand() && !disk.hurt && disk.path != lost.path)
    }

    /// Whether most voters are `sound`, and no more than r are not, by every label that may count.
    fn has_majority(&self, sound: impl Fn(&Disk) -> bool + Copy) -> bool {
        let enough = |label: &Label, voters: &[DiskId]| {
            let here = self.count(label, voters, sound);
            voters.is_empty() || (2 * here > voters.len() && voters.len() - here <= label.code.r())
        };
        self.labels.iter().all(|label| enough(label, &label.voters()) && enough(label, &label.outgoing))
    }

    fn count(&self, label: &Label, ids: &[DiskId], sound: impl Fn(&Disk) -> bool) -> usize {
        ids.iter().filter(|&&id| self.member(label, id).is_some_and(&sound)).count()
    }

    /// Takes note of what a pool that is mounted for writing has done to its disks by now.
    pub fn observe(&mut self, volume: &Volume) {
        let status = volume.status();
        let in_doubt = volume.pool().labels.proposal().map(Arc::new);
        self.labels = in_doubt.into_iter().chain([volume.pool().label()]).collect();
        self.parity = self.parity.min(self.label().code.r());
        for disk in &mut self.disks {
            disk.hurt |= !disk.at_hand();
            match disk.in_status(&status) {
                _ if !disk.at_hand() => {}
                // A disk that has been removed is left empty.
                None => disk.evidence = Evidence::default(),
                Some(shown) if !shown.mirror => disk.evidence.mirror = 0,
                Some(_) => {}
            }
        }
    }

    /// The mirrors have just taken the durable state. With `labelled`, every label shows it too.
    pub fn witness(&mut self, status: &Status, labelled: bool) {
        for disk in &mut self.disks {
            let Some(shown) = disk.working(status).filter(|_| !disk.full) else { continue };
            if shown.mirror && !disk.bad_metadata && !disk.rewound {
                disk.evidence.mirror = self.ledger.durable();
            }
            if labelled {
                disk.evidence.label = self.ledger.durable();
            }
        }
    }
}

/// The segments that the table lists and that files point into, as far as it can be read.
pub fn live_segments(volume: &Volume) -> BTreeSet<SegmentId> {
    let Ok(view) = volume.fs().store().view() else { return BTreeSet::new() };
    let rows = view.segments(SegmentId::MIN).into_iter().flatten().map_while(Result::ok);
    rows.map(|segment| segment.id).filter(|&id| view.in_use(id) == Ok(true)).collect()
}
