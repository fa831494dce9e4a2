//! Disks of another history: of a clone of the pool, or a few that were forced to write elsewhere.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use super::daemon::Daemon;
use super::files::{File, Sort};
use super::site::{Disk, Site, live_segments};
use super::violation::{Invariant, Verdict};
use crate::pool::Mode;
use crate::segment::SegmentId;
use crate::sim::machine::{Machine, Tree};
use crate::sim::rig::DISK_SIZE;
use crate::sim::{one_in, pick, pick_some};

/// Long enough for a disk that turns up to be taken in, if it is going to be.
const VISIT: Duration = Duration::from_secs(6);

#[derive(Clone)]
pub struct Stranger {
    /// What the other history wrote first.
    file: File,
    /// The segments that it started with, and so may have cleaned away.
    inherited: BTreeSet<SegmentId>,
    disks: Vec<(PathBuf, Tree)>,
}

impl Site {
    /// Mounts copies of all disks, or of a few by force, on another machine, and writes to them.
    pub fn make_stranger(&mut self) {
        let (mut world, forced) = (self.machine.now().world, one_in(2));
        world.cut_power();
        let sound = self.at_hand().filter(|disk| !disk.tampered && !disk.full);
        let taken = pick_some(sound, if forced { self.label().code.k() } else { usize::MAX });
        let is_taken = |disk: &Disk| taken.iter().any(|taken| taken.path == disk.path);
        self.at_hand().filter(|disk| !is_taken(disk)).for_each(|disk| _ = world.pull(&disk.path));

        let (machine, mode) = (Machine::boot(world), if forced { Mode::Force } else { Mode::ReadWrite });
        let (first, mut written) = (File::new(Sort::Foreign, self.file_len()), Vec::new());
        let mut inherited = None;
        // Each further mount raises the epoch, until it may be ahead of the original's.
        for mount in 0..fastrand::u32(1..4) {
            let Ok(mut daemon) = Daemon::start(&machine, &self.options, mode) else { return };
            inherited.get_or_insert_with(|| live_segments(&daemon.volume));
            let file = if mount == 0 { first } else { File::new(Sort::Foreign, self.file_len()) };
            let stored = file.write(daemon.fs());
            daemon.run_for(Duration::from_millis(fastrand::u64(..1_000)));
            let status = daemon.volume.status();
            if stored.and_then(|()| daemon.volume.close()).is_err() {
                return;
            }
            written = taken.iter().filter(|disk| disk.working(&status).is_some()).collect();
        }
        let disks = written.iter().map(|disk| (disk.path.clone(), machine.world()[&disk.path].tree().clone()));
        let stranger = Stranger { file: first, inherited: inherited.unwrap_or_default(), disks: disks.collect() };
        let paths: Vec<_> = stranger.disks.iter().map(|(path, _)| path).collect();
        self.note(if forced { "disks are forced elsewhere" } else { "a clone is written" }, format_args!("{paths:?}"));
        self.strangers.push(stranger);
    }

    /// Puts some disks of another history in the place of the pool's own, which are then away.
    pub fn mix_in_stranger(&mut self) {
        let Some(Stranger { file, inherited, disks }) = pick(self.strangers.clone()) else { return };
        self.segments = &self.segments - &inherited;
        let count = if one_in(2) { 1 } else { fastrand::usize(1..=disks.len().max(1)) };
        for (path, tree) in pick_some(disks, count) {
            let Some(disk) = self.disks.iter_mut().find(|disk| disk.path == path) else { continue };
            *disk = Disk { foreign: Some(file), hurt: true, tampered: true, ..Disk::new(path.clone()) };
            self.machine.world().mount_new(&path, DISK_SIZE);
            *self.machine.world()[&path].tree_mut() = tree;
            self.overdrawn = true;
            self.note("a foreign disk is among those given", path.display());
        }
    }

    /// Gives the pool an old image of a disk, at a path of its own.
    pub fn give_copy_too(&mut self) {
        let Some(image) = pick(self.disks.iter().flat_map(|disk| &disk.images)).cloned() else { return };
        let path = self.attach_new_disk();
        *self.machine.world()[&path].tree_mut() = image.tree;
        self.overdrawn = true;
        self.note("a copy of a disk is given too", path.display());
    }

    /// A disk of another history turns up where one of the mounted pool's is away.
    pub fn stranger_visits(&mut self, daemon: &mut Daemon) -> Verdict {
        let is_vacant = |path: &PathBuf| self.disks.iter().any(|disk| disk.path == *path && !disk.at_hand());
        let visitors = self.strangers.iter().flat_map(|stranger| &stranger.disks).filter(|(path, _)| is_vacant(path));
        let Some((path, tree)) = pick(visitors) else { return Ok(()) };
        self.note("a foreign disk turns up", path.display());
        daemon.volume.pool().probe();
        self.machine.world().mount_new(path, DISK_SIZE);
        *self.machine.world()[path].tree_mut() = tree.clone();
        daemon.run_for(VISIT);
        let changes = self.machine.world()[path].counts.changes;
        self.machine.world().pull(path);
        Invariant::OtherHistoryKept.require(changes == 0, format_args!("the foreign disk at {path:?} was written to"))
    }
}
