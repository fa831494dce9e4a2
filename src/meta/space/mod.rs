//! Accounts for space, in memory: what is in use, what is on its way back, and how much more fits.
//! Nothing here waits for a disk.

mod lag;
mod returning;
mod totals;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use returning::Returning;
pub use returning::SpaceChanges;
pub use totals::{LIVE_PER_DEAD, Totals};

use super::mirror::Mirrors;
use crate::clock::Instant;
use crate::disk::BLOCK;
use crate::lock::{Mutex, Rank};
use crate::pool::{Capacity, DiskId, Member, Pool};
use crate::segment::{Geometry, SegmentId, Segments};

/// Segments' worth of space that only the cleaner may use, so that it can always make more.
pub const CLEANER_SEGMENTS: u64 = 2;
/// What a filesystem may need for a new directory and its own records, beside a shard.
const SEALING_SLACK: u64 = 64 << 10;
/// More than can be written in `AMPLE_FOR`, or than a checkpoint can need.
const AMPLE: u64 = 2 << 30;
const AMPLE_FOR: Duration = Duration::from_millis(20);

/// The changes in memory that the B-tree does not have yet.
#[derive(Clone, Copy, Default)]
pub struct Backlog {
    /// About how much memory they take.
    pub bytes: usize,
    pub keys: usize,
    /// Those of the keys that the journal lacks too.
    pub dirty_keys: usize,
}

/// A copy of some figures of the table, whose own lock can be held by a thread that waits for a disk.
#[derive(Clone, Copy, Default)]
pub struct Gauges {
    pub totals: Totals,
    pub backlog: Backlog,
    /// When the oldest change that is not durable was made.
    pub dirty_since: Option<Instant>,
    /// Until when there is known to be plenty of room.
    ample_until: Option<Instant>,
}

/// How much fits, in bytes of file data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Room {
    pub used: u64,
    /// What was overwritten or deleted, and does not show as free on the disks yet.
    pub dead: u64,
    /// What can be written without cleaning.
    pub free: u64,
    /// What can be written in all.
    pub available: u64,
    /// What the cleaner can write.
    pub for_moving: u64,
    /// Whether the disks are short of space even for metadata.
    pub tight: bool,
    /// Whether k disks have room for the shards of the data in memory, as a checkpoint needs.
    pub can_seal: bool,
    /// What the cleaner can give back only once the open segment has been closed.
    pub dead_in_open_segments: u64,
    /// What has been deleted from the disks, and can be written once their filesystems show it as free.
    pub(super) lagging: u64,
    /// How far the metadata can grow, in bytes of one disk.
    pub(super) headroom: u64,
}

impl Room {
    /// A checkpoint that finds no room holds up every later commit, even the deletions that would make some.
    pub fn fits_checkpoint(&self) -> bool {
        self.can_seal && !self.tight
    }
}

pub struct Space {
    pool: Arc<Pool>,
    segments: Arc<Segments>,
    mirrors: Arc<Mirrors>,
    gauges: Mutex<Gauges>,
    returning: Mutex<Returning>,
}

impl Space {
    pub(super) fn new(pool: Arc<Pool>, segments: Arc<Segments>, mirrors: Arc<Mirrors>, backlog: Backlog) -> Self {
        let gauges = Mutex::new(Rank::Gauges, Gauges { backlog, ..Gauges::default() });
        Self { pool, segments, mirrors, gauges, returning: Mutex::new(Rank::Returning, Returning::default()) }
    }

    pub fn totals(&self) -> Totals {
        self.gauges.lock().totals
    }

    pub(super) fn gauges(&self) -> Gauges {
        *self.gauges.lock()
    }

    pub fn room(&self) -> Room {
        let label = self.pool.label();
        let (margin, stripe) = (label.margin(), Geometry::fit(label.code, self.segments.capacity()));
        let data_that_fits = |capacity: &Capacity| {
            let k = label.code.k();
            (capacity.usable(label.code) as u128 * stripe.len as u128 / (stripe.file_len() as u128 * k as u128)) as u64
        };
        // These are read together, so that space that moves on to its next stage is counted once.
        let gauges = self.gauges.lock();
        let (totals, mut returning) = (gauges.totals, self.returning.lock());
        drop(gauges);
        let dead = returning.dead_bytes(totals, stripe.len as u64);
        let (capacity, unsealed) = (self.pool.capacity(margin), self.segments.buffer.unsealed_bytes());
        let owed =
            if returning.lag.is_empty() { BTreeMap::new() } else { returning.lag.owed(&self.pool.members.active()) };
        let after_lag = (!owed.is_empty()).then(|| self.capacity_after(&[&owed], margin));
        let after_kept = (!returning.kept.is_empty()).then(|| self.capacity_after(&[&owed, &returning.kept], margin));
        drop(returning);

        let (on_disks, reserve) = (data_that_fits(&capacity), CLEANER_SEGMENTS * stripe.len as u64);
        let fits = on_disks.saturating_sub(unsealed);
        // Metadata and other programs can eat the cleaner's reserve. It then borrows from the margin.
        let borrowed = if fits < reserve {
            data_that_fits(&self.pool.capacity(margin / 4)).saturating_sub(unsealed).min(reserve)
        } else {
            0
        };
        let headroom = capacity.headroom(&label, self.mirrors.pages.len());
        let tight = headroom < margin / 2;

        let lagging = after_lag.map_or(0, |after| data_that_fits(&after).saturating_sub(on_disks));
        let kept = after_kept.map_or(0, |after| data_that_fits(&after).saturating_sub(on_disks + lagging));
        // A disk that has lost some of its margin gets that back before it takes data again.
        let lost_margins = if on_disks + lagging + kept == 0 {
            (label.code.k() as u64 * margin).saturating_sub(data_that_fits(&self.pool.capacity(0)))
        } else {
            0
        };
        // As with free space, a little goes to the filesystems' own blocks.
        let coming = lagging + kept + dead.reclaimable - dead.reclaimable / 128;
        let shard_of_unsealed = Geometry::fit(label.code, (unsealed as usize).clamp(1, stripe.len)).file_len();
        let needed_to_seal = shard_of_unsealed + shard_of_unsealed / 128 + SEALING_SLACK;
        let usable_now = if tight { 0 } else { on_disks };
        Room {
            used: totals.live,
            dead: dead.dead + lagging,
            free: fits.saturating_sub(reserve),
            available: (usable_now + coming).saturating_sub(unsealed + reserve + lost_margins),
            for_moving: fits.max(borrowed),
            tight,
            can_seal: unsealed == 0 || capacity.count_with_free(needed_to_seal) >= label.code.k(),
            dead_in_open_segments: dead.in_open_segments,
            lagging,
            headroom,
        }
    }

    /// The room on the disks once each has got these bytes back.
    fn capacity_after(&self, gains: &[&BTreeMap<DiskId, u64>], margin: u64) -> Capacity {
        let mut capacity = self.pool.capacity(0);
        for (member, room) in &mut capacity.rooms {
            let gain: u64 = gains.iter().filter_map(|gains| gains.get(&member.id())).sum();
            *room = (*room + gain - gain / 128).saturating_sub(margin - margin / 128 + BLOCK as u64);
        }
        capacity
    }

    /// Whether no disk is anywhere near full. Working that out costs as much as a small transaction,
    /// so a yes holds for a moment.
    pub(super) fn has_ample_room(&self) -> bool {
        let (now, known) = (Instant::now(), self.gauges.lock().ample_until);
        if known.is_some_and(|until| now < until) {
            return true;
        }
        let room = self.room();
        let ample = room.free.min(room.headroom) >= AMPLE && !self.pool.reserves.any_nearly_full();
        self.gauges.lock().ample_until = ample.then(|| now + AMPLE_FOR);
        ample
    }

    /// Whether what is left of the margin is needed for deleting, so that no record may be added.
    pub(super) fn is_tight(&self) -> bool {
        !self.has_ample_room() && self.room().tight
    }

    /// Whether the metadata can take records that the pool could do without. These stop well before
    /// the disks are tight, so that they never cost a program its room.
    pub(super) fn has_headroom_to_spare(&self) -> bool {
        let unwritten = self.gauges.lock().backlog.bytes as u64;
        self.has_ample_room() || self.room().headroom >= self.pool.label().margin() / 4 * 3 + unwritten
    }

    /// Says how many bytes of each disk are in files that a writer can have deleted.
    pub fn note_kept(&self, bytes: BTreeMap<DiskId, u64>) {
        self.returning.lock().kept = bytes;
    }

    pub(super) fn set_totals(&self, totals: Totals) {
        self.gauges.lock().totals = totals;
    }

    pub(super) fn note_transaction(&self, totals: Totals, changes: SpaceChanges, backlog: Backlog, at: Instant) {
        let mut gauges = self.gauges.lock();
        self.returning.lock().absorb(changes);
        (gauges.totals, gauges.backlog) = (totals, backlog);
        gauges.dirty_since.get_or_insert(at);
    }

    /// A commit has taken over every change so far.
    pub(super) fn note_commit_begun(&self) {
        let mut gauges = self.gauges.lock();
        (gauges.backlog.dirty_keys, gauges.dirty_since) = (0, None);
    }

    /// A commit has handed its changes back.
    pub(super) fn note_commit_failed(&self, backlog: Backlog) {
        let mut gauges = self.gauges.lock();
        gauges.backlog = backlog;
        gauges.dirty_since.get_or_insert_with(Instant::now);
    }

    pub(super) fn set_backlog(&self, backlog: Backlog) {
        self.gauges.lock().backlog = backlog;
    }

    /// The first segment whose count has been found wrong, or was given up, since the last call.
    pub(super) fn take_doubted(&self) -> Option<SegmentId> {
        self.returning.lock().take_doubted()
    }

    /// Shards that held `data` bytes of freed segments are about to be deleted, with `bytes` on each disk.
    pub(super) fn begin_deletion(&self, data: u64, members: &[Member], bytes: &BTreeMap<DiskId, u64>) {
        let mut returning = self.returning.lock();
        returning.freed -= data;
        returning.lag.begin_deletion(members, bytes);
    }

    pub(super) fn end_deletion(&self, members: &[Member]) {
        self.returning.lock().lag.end_deletion(members);
    }
}
