//! Decides whether there is room for a change, and makes writers wait when the disks are behind.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::commit::BACKLOG;
use super::view::Txn;
use super::{Gauges, Store};
use crate::clock::{self, Instant};
use crate::disk::BLOCK;
use crate::error::{Error, Result};
use crate::pool::{Capacity, DiskId};
use crate::segment::{Layout, margin};

/// Segments' worth of space that only the cleaner may use, so that it can always make more.
pub const CLEANER_RESERVE: u64 = 2;
/// With less free space than this, an early checkpoint is as likely to fail as a late one.
const CHECKPOINT_ROOM: u64 = 512 << 10;
/// More than can be written in `AMPLE_FOR`, or than a checkpoint can need.
const AMPLE: u64 = 2 << 30;
const AMPLE_FOR: Duration = Duration::from_millis(20);
/// How often a writer looks whether deleted space has shown up.
const LAG_POLL: Duration = Duration::from_millis(100);
/// So few changes are not worth asking whether they fit.
const FEW_KEYS: usize = 64;
const FEW_BYTES: usize = 64 << 10;
/// On full disks, deletions are committed in steps that fit the space the journal already has.
const KEYS_PER_STEP: usize = 1024;

/// What a transaction asks of the disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// Stores this much file data.
    Data(usize),
    /// Adds records: a name, an inode, an attribute, an extent.
    Records,
    /// Only changes or removes records. It is never refused for lack of space.
    Nothing,
    /// Moves this much data, for the cleaner.
    Moving(usize),
}

/// In bytes of file data.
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
    /// What the cleaner can give back only once the open segment has been closed.
    pub dead_in_open_segments: u64,
    /// What has been deleted from the disks, and can be written once their filesystems show it as free.
    lagging: u64,
    /// The bytes of a disk that the metadata can grow by.
    headroom: u64,
}

impl Store {
    /// Never waits for a disk.
    pub fn room(&self) -> Room {
        let label = self.pool.label();
        let stripe = Layout::fit(label.code, self.segments.capacity());
        let holding = |capacity: &Capacity| {
            let (k, n) = (label.code.k(), label.code.n());
            (capacity.usable(k, n) as u128 * stripe.len as u128 / (stripe.file_len() as u128 * k as u128)) as u64
        };
        // These are read together, so that space that moves on to its next stage is counted once.
        let gauges = self.gauges.lock();
        let (totals, mut pending) = (gauges.totals, self.pending.lock());
        drop(gauges);
        let returning = pending.returning(totals, stripe.len as u64);
        let (capacity, unsealed) = (self.pool.capacity(margin(&label)), self.segments.unsealed_bytes());
        let owed = if pending.lag.is_empty() { BTreeMap::new() } else { pending.lag.owed(&self.pool.active()) };
        let caught_up = (!owed.is_empty()).then(|| self.capacity_after(&[&owed], margin(&label)));
        let cleared = (!pending.kept.is_empty()).then(|| self.capacity_after(&[&owed, &pending.kept], margin(&label)));
        drop(pending);

        let (holds, reserve) = (holding(&capacity), CLEANER_RESERVE * stripe.len as u64);
        let fits = holds.saturating_sub(unsealed);
        // Metadata and other programs can eat the cleaner's reserve. It then borrows from the margin.
        let borrowing = || holding(&self.pool.capacity(margin(&label) / 4)).saturating_sub(unsealed).min(reserve);
        let borrowed = if fits < reserve { borrowing() } else { 0 };
        let headroom = capacity.headroom(&label, self.mirrors.len());
        let tight = headroom < margin(&label) / 2;

        let lagging = caught_up.map_or(0, |caught_up| holding(&caught_up).saturating_sub(holds));
        let kept = cleared.map_or(0, |cleared| holding(&cleared).saturating_sub(holds + lagging));
        // A disk that has lost some of its margin gets that back before it takes data again.
        let margins = label.code.k() as u64 * margin(&label);
        let shortfall =
            if holds + lagging + kept == 0 { margins.saturating_sub(holding(&self.pool.capacity(0))) } else { 0 };
        // As with free space, a little goes to the filesystems' own blocks.
        let coming = lagging + kept + returning.reclaimable - returning.reclaimable / 128;
        Room {
            used: totals.live,
            dead: returning.dead + lagging,
            free: fits.saturating_sub(reserve),
            available: (if tight { 0 } else { holds } + coming).saturating_sub(unsealed + reserve + shortfall),
            for_moving: fits.max(borrowed),
            tight,
            dead_in_open_segments: returning.in_open_segments,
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

    /// Starts a transaction, first waiting for memory and, if need be, for the cleaner. Call it with
    /// no view held. Fails with `EROFS`, `ENOSPC`, or `EIO` while too few disks are there.
    pub fn begin(&self, need: Need) -> Result<Txn<'_>> {
        self.pool.check_writable()?;
        self.requests.fetch_add(u64::from(!matches!(need, Need::Moving(_))), Relaxed);
        if !self.has_ample_room() {
            self.find_room(need)?;
        }
        if let Need::Data(len) | Need::Moving(len) = need {
            self.segments.make_room(len)?;
        }
        self.throttled()
    }

    /// Whether no disk is anywhere near full. Working that out costs as much as a small transaction,
    /// so a yes holds for a moment.
    fn has_ample_room(&self) -> bool {
        let (now, known) = (Instant::now(), self.gauges.lock().ample_until);
        if known.is_some_and(|until| now < until) {
            return true;
        }
        let room = self.room();
        let ample = room.free.min(room.headroom) >= AMPLE && !self.pool.any_nearly_full();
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
        let unwritten = self.gauges.lock().backlog as u64;
        self.has_ample_room() || self.room().headroom >= margin(&self.pool.label()) / 4 * 3 + unwritten
    }

    fn find_room(&self, need: Need) -> Result<()> {
        self.checkpoint_while_it_fits();
        let gauges = *self.gauges.lock();
        let relieve = || self.relief.get().is_some_and(|relief| relief());
        let fits = |room: Room| match need {
            Need::Data(len) => room.free >= len as u64 && !room.tight,
            Need::Records => room.headroom >= margin(&self.pool.label()) / 2 + self.gauges.lock().backlog as u64,
            Need::Moving(len) => room.for_moving >= len as u64,
            Need::Nothing => true,
        };
        if need == Need::Nothing {
            if gauges.dirty_keys >= KEYS_PER_STEP && self.room().tight {
                relieve();
            }
        } else {
            while !fits(self.room()) {
                // Even a round that frees nothing has settled the count of what is free.
                if matches!(need, Need::Moving(_)) || !(relieve() || fits(self.room()) || self.await_lag(need, fits)?) {
                    return Err(Error::code(libc::ENOSPC));
                }
            }
        }
        if matches!(need, Need::Data(_) | Need::Moving(_)) {
            self.pool.hold_reserves();
        }
        Ok(())
    }

    /// Waits for deleted space that `df` has promised and the disks do not show yet; true if the
    /// change then fits. The wait ends, since such space is not expected for ever.
    fn await_lag(&self, need: Need, fits: impl Fn(Room) -> bool) -> Result<bool> {
        let len = if let Need::Data(len) = need { len as u64 } else { 1 };
        loop {
            let room = self.room();
            if fits(room) || room.lagging == 0 || room.available < len {
                return Ok(fits(room));
            }
            clock::sleep(LAG_POLL);
            self.pool.probe();
            self.pool.check_writable()?;
        }
    }

    /// Starts a transaction once the changes in memory are within their bound.
    fn throttled(&self) -> Result<Txn<'_>> {
        let backlog = self.gauges.lock().backlog;
        if backlog >= 2 * BACKLOG {
            self.commit_if_due()?;
        }
        self.transact()
    }

    /// A transaction for background work that only changes or removes records, and so never calls on
    /// the cleaner.
    pub fn begin_upkeep(&self) -> Result<Txn<'_>> {
        self.pool.check_writable()?;
        self.checkpoint_while_it_fits();
        self.throttled()
    }

    /// A checkpoint that the disks have no room for holds up every later commit, even the deletions
    /// that would make room. So the fuller they are, the less may gather in memory.
    fn checkpoint_while_it_fits(&self) {
        let Gauges { keys, backlog, .. } = *self.gauges.lock();
        if keys < FEW_KEYS && backlog < FEW_BYTES {
            return;
        }
        // At worst each key has a page to itself that is copied, and new pages are half empty.
        let growth = ((keys * BLOCK) as u64).min(self.mirrors.len()) + 2 * backlog as u64;
        if (CHECKPOINT_ROOM..2 * growth).contains(&self.room().headroom) {
            // The changes stay in memory if it fails, and fsync reports why.
            let _ = self.checkpoint();
            // What it has taken has to count before the next change is let in.
            self.pool.probe();
        }
    }
}
