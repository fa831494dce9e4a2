//! Keeps track, in memory, of the space that is on its way back, so that it is counted at every
//! stage: dead in an open segment, dead in a closed one, freed with its shards still there, and
//! deleted without its filesystem showing it yet.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use super::Store;
use super::lag::Lag;
use super::usage::Totals;
use crate::error::Result;
use crate::pool::DiskId;
use crate::segment::{Segment, SegmentId, ShardName};

/// Segments whose shards are deleted between two readings of the free space.
const DELETE_BATCH: usize = 256;

/// What a transaction changes about it.
#[derive(Default)]
pub(super) struct News {
    /// The change in the sum of the segments' [gains](Totals::gain).
    pub gain: i64,
    /// The length of the segments that have left the table with shards to delete.
    pub freed: u64,
    /// The first segment whose count was found to be wrong, or was given up.
    pub doubted: Option<SegmentId>,
    pub closed: SmallVec<[SegmentId; 2]>,
    died_open: SmallVec<[(SegmentId, u64); 2]>,
}

impl News {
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
pub(super) struct Pending {
    /// The dead bytes of the segments whose length the table does not have yet.
    dead_open: BTreeMap<SegmentId, u64>,
    /// At most the sum of the segments' gains, since it starts from zero at each mount.
    gain: u64,
    freed: u64,
    doubted: Option<SegmentId>,
    pub lag: Lag,
    /// The bytes of the files that each disk keeps only until their space is needed.
    pub kept: BTreeMap<DiskId, u64>,
}

/// In bytes of file data.
#[derive(Clone, Copy)]
pub(super) struct Returning {
    /// Everything that is stored and not in use.
    pub dead: u64,
    /// The part of it that the cleaner gives back if a writer needs it.
    pub reclaimable: u64,
    /// The part of that which has to wait for its segment to be closed.
    pub in_open_segments: u64,
}

impl Pending {
    pub fn absorb(&mut self, news: News) {
        for (id, bytes) in news.died_open {
            *self.dead_open.entry(id).or_default() += bytes;
        }
        news.closed.iter().for_each(|id| _ = self.dead_open.remove(id));
        self.gain = self.gain.saturating_add_signed(news.gain);
        self.freed += news.freed;
        self.doubted = self.doubted.into_iter().chain(news.doubted).min();
    }

    pub fn take_doubted(&mut self) -> Option<SegmentId> {
        self.doubted.take()
    }

    /// A segment holds at most `capacity` bytes.
    pub fn returning(&self, totals: Totals, capacity: u64) -> Returning {
        let gain = |&dead: &u64| Totals { live: capacity.saturating_sub(dead), dead }.gain();
        let in_open_segments = self.dead_open.values().map(gain).sum();
        // Both are lower bounds: the first knows about single segments, and the second about earlier mounts.
        let in_closed_segments = self.gain.max(totals.gain()).min(totals.dead);
        Returning {
            dead: totals.dead + self.dead_open.values().sum::<u64>() + self.freed,
            reclaimable: in_open_segments + in_closed_segments + self.freed,
            in_open_segments,
        }
    }
}

impl Store {
    /// Says how many bytes of each disk are in files that a writer can have deleted.
    pub fn note_kept(&self, bytes: BTreeMap<DiskId, u64>) {
        self.pending.lock().kept = bytes;
    }

    /// Deletes the shards of segments that [`Txn::free_dead`](super::Txn::free_dead) had returned by
    /// `version`, which has to be durable. What cannot be deleted is left for the next sweep.
    pub fn delete_freed(&self, segments: &[Segment], version: u64) -> Result<()> {
        let mut outcome = Ok(());
        for batch in segments.chunks(DELETE_BATCH) {
            outcome = outcome.and(self.delete_batch(batch, version));
        }
        outcome
    }

    fn delete_batch(&self, segments: &[Segment], version: u64) -> Result<()> {
        let (mut shards, mut bytes) = (Vec::new(), BTreeMap::<DiskId, u64>::new());
        for segment in segments {
            for (node, disk) in segment.disks().into_iter().enumerate() {
                shards.push((disk, ShardName { segment: segment.id, node }));
                *bytes.entry(disk).or_default() += segment.layout.file_len();
            }
        }
        // What the deletion gives back is measured between two fresh readings.
        self.pool.probe();
        let members = self.pool.active();
        let mut pending = self.pending.lock();
        pending.freed -= segments.iter().map(|segment| segment.layout.len as u64).sum::<u64>();
        pending.lag.begin_deletion(&members, &bytes);
        drop(pending);
        let deleted = self.delete_shards(shards, version);
        self.pool.probe();
        self.pending.lock().lag.end_deletion(&members);
        deleted
    }
}
