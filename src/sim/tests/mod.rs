//! The pool's promises, each tried on the simulator.

mod changes;
mod crashes;
mod defrag;
mod failures;
mod fuzz;
mod identity;
mod journal;
mod memory;
mod names;
mod repair;
mod resting;
mod sectors;
mod sharing;
mod space;
mod stalls;

use std::path::Path;

use super::machine::Counts;
use super::rig::Rig;
use super::{audit, with_seeds};
use crate::segment::Segment;

/// A test of one scenario.
fn seeded(mut test: impl FnMut()) {
    with_seeds(0..1, |_| test());
}

/// Shortcuts for looking at a pool from outside.
impl Rig {
    fn segments(&self) -> Vec<Segment> {
        audit::segments(self.fs().store())
    }

    /// The file of a node's shard: its disk, and its path there.
    fn shard(&self, segment: &Segment, node: usize) -> (std::path::PathBuf, String) {
        let disk = self.volume.pool().label().entry(segment.shards[node].disk).unwrap().path.clone();
        let leaf = format!("/{}.{node}", segment.id);
        let path = self.machine.world()[&disk].tree().paths().into_iter().find(|path| path.ends_with(&leaf));
        (disk, path.unwrap())
    }

    fn flip_bit(&self, segment: &Segment, node: usize, from_end: usize) {
        let ((disk, path), mut world) = (self.shard(segment, node), self.machine.world());
        let mut bytes = world[&disk].tree().get(&path);
        *bytes.iter_mut().nth_back(from_end).unwrap() ^= 1;
        world[&disk].tree_mut().set(&path, &bytes);
    }

    /// The bytes of shards on a disk.
    fn stored(&self, disk: &Path) -> u64 {
        let world = self.machine.world();
        let shards = world[disk].tree().paths().into_iter().filter(|path| super::damage::is_shard(path));
        shards.map(|path| world[disk].tree().file(&path).unwrap().len() as u64).sum()
    }

    /// What all disks together have done since the counts were last taken.
    fn take_total(&self) -> Counts {
        self.machine.world().take_counts().into_values().fold(Counts::default(), |sum, counts| Counts {
            requests: sum.requests + counts.requests,
            changes: sum.changes + counts.changes,
            bytes_read: sum.bytes_read + counts.bytes_read,
            bytes_written: sum.bytes_written + counts.bytes_written,
        })
    }
}
