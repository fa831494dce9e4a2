//! The order in which locks are taken, and locks that check that order in debug builds.
//!
//! A thread may take a lock only if its [`Rank`] comes later than that of every lock that the thread
//! holds. So no two threads can wait for each other. A lock under which no ranked lock is ever taken
//! needs no rank, and is a plain `parking_lot` one.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use parking_lot::{Condvar, RwLockReadGuard, RwLockUpgradableReadGuard, RwLockWriteGuard};

/// From the first lock to take to the last. Those up to `CacheSlot` may be held while waiting for a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// `Volume`: from checking a change of the disks or the code until it has been made.
    Reconfiguration,
    /// `Defragmenter`: one run of `pbfs defrag`.
    Defragmenting,
    /// `Scheduler`: one step of surveying, repair, reconciling, recoding, rebalancing or scrub.
    Scheduler,
    /// `Repairer`: the scheduler's state, while it is lent to the threads of one round of repairs.
    RepairRound,
    /// `Cleaner`: one round of cleaning, in the background or for a writer.
    Cleaner,
    /// `Orphans`: one step of freeing deleted files.
    Reaping,
    /// `Rejoiner`: taking in a disk, or dropping one.
    Rejoiner,
    /// `Keeper`: one step of filling, verifying or deleting a mirror.
    Keeper,
    /// `Committer`: a whole commit or checkpoint.
    Commit,
    /// `Sealer`: encoding and writing one segment.
    Sealing,
    /// `Table`: shared by every `View`, and held by the one `Txn`.
    Table,
    /// `Tree`: making a checkpoint durable on the mirrors.
    TreePublishing,
    /// `Tree`: changing or reopening the B-tree.
    TreeDatabase,
    /// `MirrorSet`: any write to a mirror, and any change to the list of mirrors.
    MirrorWrites,
    /// `LabelWriter`: writing a label.
    Labels,
    /// `Prober`: one round of probes.
    Probes,
    /// `BandDecoder`: decoding part of a segment.
    Decoding,
    /// `RunCache`: waiting for one run.
    CacheSlot,
    /// `Reader`: putting one prefetch in the disks' queues.
    Queueing,
    /// `RunCache`: the index of runs.
    CacheIndex,
    /// `Repairer`: the room that its threads have been promised on each disk.
    RepairTargets,
    /// `KeptShards`: the shard files that no record explains.
    KeptShards,
    /// `Space`: the totals and the size of the changes in memory.
    Gauges,
    /// `Space`: the bytes that are on their way to being free.
    Returning,
    /// `WriteBuffer`: the segments that are in memory.
    WriteBuffer,
    /// `Findings`: what is known about each mirror.
    MirrorFindings,
    /// `Members`: the current label, and the state of each member.
    Members,
}

thread_local! {
    /// The ranks of the locks that this thread holds, in the order in which it took them.
    static HELD: RefCell<Vec<Rank>> = const { RefCell::new(Vec::new()) };
}

/// Records that this thread holds a rank, until it is dropped.
struct Held(Rank);

impl Held {
    #[track_caller]
    fn new(rank: Rank) -> Self {
        if cfg!(debug_assertions) {
            let too_late = HELD.with_borrow(|held| held.last().copied()).filter(|&last| last >= rank);
            // A second panic, in a destructor, would hide the first.
            if let Some(last) = too_late.filter(|_| !std::thread::panicking()) {
                panic!("lock order: {rank:?} is taken while {last:?} is held");
            }
            HELD.with_borrow_mut(|held| held.push(rank));
        }
        Self(rank)
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if cfg!(debug_assertions) {
            HELD.with_borrow_mut(|held| held.retain(|&rank| rank != self.0));
        }
    }
}

/// Wraps one of `parking_lot`'s guards.
pub struct Guard<G> {
    inner: G,
    held: Held,
}

pub type MutexGuard<'a, T> = Guard<parking_lot::MutexGuard<'a, T>>;
pub type ReadGuard<'a, T> = Guard<RwLockReadGuard<'a, T>>;
pub type UpgradableGuard<'a, T> = Guard<RwLockUpgradableReadGuard<'a, T>>;
pub type WriteGuard<'a, T> = Guard<RwLockWriteGuard<'a, T>>;

impl<G: Deref> Deref for Guard<G> {
    type Target = G::Target;

    fn deref(&self) -> &G::Target {
        &self.inner
    }
}

impl<G: DerefMut> DerefMut for Guard<G> {
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.inner
    }
}

impl<T> MutexGuard<'_, T> {
    /// Hands the lock to a thread that is waiting, so that a loop which takes it again cannot starve that one.
    pub fn unlock_fair(self) {
        parking_lot::MutexGuard::unlock_fair(self.inner);
    }

    pub fn wait_for(&mut self, condition: &Condvar, patience: Duration) {
        condition.wait_for(&mut self.inner, patience);
    }
}

impl<'a, T> UpgradableGuard<'a, T> {
    pub fn upgrade(self) -> WriteGuard<'a, T> {
        Guard { inner: RwLockUpgradableReadGuard::upgrade(self.inner), held: self.held }
    }
}

impl<'a, T> WriteGuard<'a, T> {
    pub fn downgrade(self) -> ReadGuard<'a, T> {
        Guard { inner: RwLockWriteGuard::downgrade(self.inner), held: self.held }
    }
}

pub struct Mutex<T> {
    rank: Rank,
    inner: parking_lot::Mutex<T>,
}

impl<T> Mutex<T> {
    pub fn new(rank: Rank, value: T) -> Self {
        Self { rank, inner: parking_lot::Mutex::new(value) }
    }

    #[track_caller]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        Guard { held: Held::new(self.rank), inner: self.inner.lock() }
    }

    #[track_caller]
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        Some(Guard { held: Held::new(self.rank), inner: self.inner.try_lock()? })
    }
}

/// A thread may not read twice either: a writer that arrives in between would block the second read.
pub struct RwLock<T> {
    rank: Rank,
    inner: parking_lot::RwLock<T>,
}

impl<T> RwLock<T> {
    pub fn new(rank: Rank, value: T) -> Self {
        Self { rank, inner: parking_lot::RwLock::new(value) }
    }

    #[track_caller]
    pub fn read(&self) -> ReadGuard<'_, T> {
        Guard { held: Held::new(self.rank), inner: self.inner.read() }
    }

    #[track_caller]
    pub fn upgradable_read(&self) -> UpgradableGuard<'_, T> {
        Guard { held: Held::new(self.rank), inner: self.inner.upgradable_read() }
    }

    #[track_caller]
    pub fn write(&self) -> WriteGuard<'_, T> {
        Guard { held: Held::new(self.rank), inner: self.inner.write() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn locks_may_be_taken_in_order_and_released_in_any() {
        let (first, last) = (Mutex::new(Rank::Scheduler, 1), RwLock::new(Rank::Members, 2));
        for _ in 0..2 {
            let outer = first.lock();
            let inner = last.upgradable_read().upgrade().downgrade();
            assert_eq!(*outer + *inner, 3);
            outer.unlock_fair();
        }
        assert_eq!(HELD.take(), []);
    }

    #[test]
    #[cfg(debug_assertions)]
    #[should_panic(expected = "lock order: Commit")]
    fn taking_an_earlier_lock_panics() {
        let (commit, table) = (Mutex::new(Rank::Commit, ()), RwLock::new(Rank::Table, ()));
        let _view = table.read();
        let _turn = commit.lock();
    }

    #[test]
    #[cfg(debug_assertions)]
    #[should_panic(expected = "lock order: Table")]
    fn reading_twice_panics() {
        let table = RwLock::new(Rank::Table, ());
        let _views = (table.read(), table.read());
    }
}
