//! Decides whether there is room for a change, and makes writers wait when the disks are behind.

use std::sync::atomic::Ordering::Relaxed;

use super::Store;
use super::commit::BACKLOG;
use super::view::Txn;
use crate::disk::BLOCK;
use crate::error::{Error, Result};
use crate::segment::margin;

/// Segments' worth of space that only the cleaner may use, so that it can always make more.
pub const CLEANER_RESERVE: u64 = 2;
/// In 1/256 of the disks' margin: below this, nothing new is stored.
const LOW_HEADROOM: u64 = 128;
/// On full disks, deletions are committed in steps that fit the space the journal already has.
const KEYS_PER_STEP: usize = 1024;

/// What a transaction asks of the disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// Stores this much file data.
    Data(usize),
    /// Adds records: a name, an inode, an attribute.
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
    /// What can be written without cleaning.
    pub free: u64,
    /// What can be written in all.
    pub available: u64,
    /// What the cleaner can write.
    pub for_moving: u64,
    /// Whether the disks are short of space even for metadata.
    pub tight: bool,
}

impl Store {
    /// Never waits for a disk.
    pub fn room(&self) -> Room {
        let (label, totals) = (self.pool.label(), self.totals());
        let capacity = self.pool.capacity(margin(&label));
        let for_moving = capacity.usable(label.code.k(), label.code.n()).saturating_sub(self.segments.unsealed_bytes());
        let reserve = CLEANER_RESERVE * self.segments.capacity() as u64;
        // Each shard has a block of header, which counts when shards are small.
        let headers = for_moving / (1 + u64::from(label.shard_size) / BLOCK as u64);
        Room {
            used: totals.live,
            free: for_moving.saturating_sub(reserve),
            // Segments that are all but full are not worth moving, so some dead bytes stay.
            available: (for_moving - headers + totals.dead.saturating_sub(totals.live / 64)).saturating_sub(reserve),
            for_moving,
            tight: capacity.headroom < LOW_HEADROOM,
        }
    }

    /// Starts a transaction, first waiting for memory and, if need be, for the cleaner. Call it with
    /// no view held. Fails with `EROFS`, `ENOSPC`, or `EIO` while too few disks are there.
    pub fn begin(&self, need: Need) -> Result<Txn<'_>> {
        self.pool.check_writable()?;
        self.requests.fetch_add(u64::from(!matches!(need, Need::Moving(_))), Relaxed);
        let gauges = *self.gauges.lock();
        let relieve = || self.relief.get().is_some_and(|relief| relief());
        let fits = |room: Room| match need {
            Need::Data(len) => room.free >= len as u64 && !room.tight,
            Need::Records => !room.tight,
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
                if matches!(need, Need::Moving(_)) || !(relieve() || fits(self.room())) {
                    return Err(Error::code(libc::ENOSPC));
                }
            }
        }
        if let Need::Data(len) | Need::Moving(len) = need {
            self.pool.hold_reserves();
            self.segments.make_room(len)?;
        }
        if gauges.backlog >= 2 * BACKLOG {
            self.commit_if_due()?;
        }
        self.transact()
    }

    /// A transaction for background work that only changes or removes records, and so never calls on
    /// the cleaner.
    pub fn begin_upkeep(&self) -> Result<Txn<'_>> {
        self.pool.check_writable()?;
        self.transact()
    }
}
