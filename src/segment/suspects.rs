//! The shards that are known or feared to be damaged, until they have been checked and healed.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;

use super::geometry::SegmentId;
use crate::pool::DiskId;

/// Damage beyond this many segments is left for the next read or scrub to find again.
const MAX_SEGMENTS: usize = 1 << 16;

/// For each segment, the disks that hold such shards.
pub type SuspectShards = BTreeMap<SegmentId, BTreeSet<DiskId>>;

#[derive(Default)]
pub struct Suspects(Mutex<SuspectShards>);

impl Suspects {
    pub fn add(&self, segment: SegmentId, disk: DiskId) {
        let mut all = self.0.lock();
        if all.len() < MAX_SEGMENTS || all.contains_key(&segment) {
            all.entry(segment).or_default().insert(disk);
        }
    }

    /// Keeps the segment's suspects on the disks that pass `is_still_suspect`.
    pub fn retain(&self, segment: SegmentId, is_still_suspect: impl Fn(DiskId) -> bool) {
        let mut all = self.0.lock();
        let Some(disks) = all.get_mut(&segment) else { return };
        disks.retain(|&disk| is_still_suspect(disk));
        if disks.is_empty() {
            all.remove(&segment);
        }
    }

    pub fn of(&self, segment: SegmentId) -> BTreeSet<DiskId> {
        self.0.lock().get(&segment).cloned().unwrap_or_default()
    }

    pub fn all(&self) -> SuspectShards {
        self.0.lock().clone()
    }

    /// The first segment that passes `test` with one of its suspect disks.
    pub fn find(&self, test: impl Fn(SegmentId, DiskId) -> bool) -> Option<SegmentId> {
        self.0.lock().iter().find(|(id, disks)| disks.iter().any(|&disk| test(**id, disk))).map(|(id, _)| *id)
    }

    /// The most suspect shards that any one segment has on these disks.
    pub fn most_on(&self, disks: &BTreeSet<DiskId>) -> usize {
        self.0.lock().values().map(|suspects| suspects.intersection(disks).count()).max().unwrap_or(0)
    }
}
