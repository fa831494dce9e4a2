//! Keeps track, in memory, of the space that is on its way back, so that it is counted at every
//! stage: dead in an open segment, dead in a closed one, freed with its shards still there, and
//! deleted without its filesystem showing it yet.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use super::lag::Lag;
use super::totals::Totals;
use crate::pool::DiskId;
use crate::segment::SegmentId;

/// What one transaction changes about the dead space.
#[derive(Default)]
pub struct SpaceChanges {
    /// The change in the sum of the segments' [gains](Totals::gain).
    pub gain: i64,
    /// The length of the segments that have left the table with shards to delete.
    pub freed: u64,
    /// The first segment whose count was found to be wrong, or was given up.
    pub doubted: Option<SegmentId>,
    pub closed: SmallVec<[SegmentId; 2]>,
    died_open: SmallVec<[(SegmentId, u64); 2]>,
}

impl SpaceChanges {
    pub fn needs_recount(&mut self, id: SegmentId) {
        self.doubted = self.doubted.into_iter().chain([id]).min();
    }

    pub fn died_while_open(&mut self, id: SegmentId, bytes: u64) {
        if bytes > 0 {
            self.died_open.push((id, bytes));
        }
    }
}

#[derive(Default)]
pub struct Returning {
    /// The dead bytes of the segments whose length the table does not have yet.
    dead_open: BTreeMap<SegmentId, u64>,
    /// At most the sum of the segments' gains, since it starts from zero at each mount.
    gain: u64,
    pub freed: u64,
    doubted: Option<SegmentId>,
    pub lag: Lag,
    /// The bytes of the files that each disk keeps only until their space is needed.
    pub kept: BTreeMap<DiskId, u64>,
}

/// In bytes of file data.
#[derive(Clone, Copy)]
pub struct DeadBytes {
    /// Everything that is stored and not in use.
    pub dead: u64,
    /// The part of it that the cleaner gives back if a writer needs it.
    pub reclaimable: u64,
    /// The part of that which has to wait for its segment to be closed.
    pub in_open_segments: u64,
}

impl Returning {
    pub fn absorb(&mut self, changes: SpaceChanges) {
        for (id, bytes) in changes.died_open {
            *self.dead_open.entry(id).or_default() += bytes;
        }
        changes.closed.iter().for_each(|id| _ = self.dead_open.remove(id));
        self.gain = self.gain.saturating_add_signed(changes.gain);
        self.freed += changes.freed;
        self.doubted = self.doubted.into_iter().chain(changes.doubted).min();
    }

    pub fn take_doubted(&mut self) -> Option<SegmentId> {
        self.doubted.take()
    }

    /// A segment holds at most `capacity` bytes.
    pub fn dead_bytes(&self, totals: Totals, capacity: u64) -> DeadBytes {
        let gain = |&dead: &u64| Totals { live: capacity.saturating_sub(dead), dead }.gain();
        let in_open_segments = self.dead_open.values().map(gain).sum();
        // Both are lower bounds: the first knows about single segments, and the second about earlier mounts.
        let in_closed_segments = self.gain.max(totals.gain()).min(totals.dead);
        DeadBytes {
            dead: totals.dead + self.dead_open.values().sum::<u64>() + self.freed,
            reclaimable: in_open_segments + in_closed_segments + self.freed,
            in_open_segments,
        }
    }
}
