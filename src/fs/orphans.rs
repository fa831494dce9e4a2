//! Frees what files no longer need, in bounded steps that carry on after a crash.
//!
//! An inode has an orphan record while it has no name, or has extents beyond its size.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use super::inode::{Counters, Inode};
use super::xattr_records;
use crate::error::Result;
use crate::lock::{self, Rank};
use crate::meta::{Ino, Key, Store, Tag, Txn, View};
use crate::step::Step;

/// The records that one transaction of a longer job may remove or copy.
pub(super) const STEP: usize = 256;
const NONE: u64 = u64::MAX;

pub(super) struct Orphans {
    holds: Mutex<Holds>,
    /// No orphan below this number has anything to free. It spares an idle pool any reading.
    first_due: AtomicU64,
    /// Makes a second reaper wait for the outcome of the first.
    reaping: lock::Mutex<()>,
}

#[derive(Default)]
struct Holds {
    counts: HashMap<Ino, u64>,
    /// The held inodes that have been without a name.
    nameless: HashSet<Ino>,
}

fn key(ino: Ino) -> Key {
    Key::new(Tag::Orphan).u64(ino.0)
}

fn first_from(view: &View, from: u64) -> Result<u64> {
    view.scan(&key(Ino(from)), 1)?.next().map_or(Ok(NONE), |record| record?.0.u64_at(0))
}

/// Removes the record of an inode that needs it no more.
pub(super) fn settle(txn: &mut Txn, inode: &Inode) {
    if inode.nlink > 0 && !inode.is_trimming() {
        txn.delete(key(inode.ino));
    }
}

/// Removes up to `limit` extents beyond the size, and returns how many. The caller saves the inode.
pub(super) fn trim(txn: &mut Txn, inode: &mut Inode, limit: usize) -> Result<usize> {
    let resumed = inode.trim_from.take();
    let beyond = resumed.unwrap_or(0).max(inode.size)..u64::MAX;
    let found = txn.extents(inode.ino, beyond.clone())?.take(limit).try_fold(0, |n, extent| extent.map(|_| n + 1))?;
    if found > 0 {
        let progress = txn.unmap(inode.ino, beyond, limit)?;
        inode.count_mapped(progress.mapped);
        inode.trim_from = (found == limit).then_some(progress.reached);
    }
    if resumed.is_some() {
        settle(txn, inode);
    }
    Ok(found)
}

impl Orphans {
    /// If the records cannot be read, the reaper reports that. It must not keep the files from being mounted.
    pub fn load(view: &View) -> Self {
        let first_due = first_from(view, 0).unwrap_or(0);
        Self { holds: Mutex::default(), first_due: first_due.into(), reaping: lock::Mutex::new(Rank::Reaping, ()) }
    }

    pub fn enter(&self, txn: &mut Txn, inode: &Inode) {
        txn.put(key(inode.ino), &[]);
        let mut holds = self.holds.lock();
        if inode.nlink == 0 && holds.counts.contains_key(&inode.ino) {
            holds.nameless.insert(inode.ino);
        } else {
            self.first_due.fetch_min(inode.ino.0, SeqCst);
        }
    }

    pub fn hold(&self, ino: Ino) {
        *self.holds.lock().counts.entry(ino).or_insert(0) += 1;
    }

    pub fn release(&self, ino: Ino, times: u64) {
        let mut holds = self.holds.lock();
        let Some(count) = holds.counts.get_mut(&ino) else { return };
        *count = count.saturating_sub(times);
        if *count > 0 {
            return;
        }
        holds.counts.remove(&ino);
        if holds.nameless.remove(&ino) {
            self.first_due.fetch_min(ino.0, SeqCst);
        }
        let room = 2 * holds.counts.len().max(1024);
        if holds.counts.capacity() > 4 * room {
            holds.counts.shrink_to(room);
        }
    }

    pub fn is_held(&self, ino: Ino) -> bool {
        self.holds.lock().counts.contains_key(&ino)
    }

    pub fn held(&self) -> Vec<Ino> {
        self.holds.lock().counts.keys().copied().collect()
    }

    pub fn reap(&self, store: &Store) -> Result<Step> {
        let _alone = self.reaping.lock();
        if store.pool().read_only() {
            return Ok(Step::Idle);
        }
        let from = self.first_due.swap(NONE, SeqCst);
        if from == NONE {
            return Ok(Step::Idle);
        }
        let outcome = self.reap_from(store, from);
        self.first_due.fetch_min(outcome.as_ref().map_or(from, |&(next, _)| next), SeqCst);
        outcome.map(|(next, freed)| Step::worked_if(freed || next != NONE))
    }

    /// Where to go on, and whether anything was freed.
    fn reap_from(&self, store: &Store, from: u64) -> Result<(u64, bool)> {
        let mut txn = store.begin_background()?;
        let (mut next, mut spent, mut freed) = (first_from(&txn, from)?, 0, false);
        while next != NONE && spent < STEP {
            let mut inode = Inode::follow(&txn, Ino(next))?;
            let mut finished = true;
            if inode.nlink > 0 {
                spent += trim(&mut txn, &mut inode, STEP - spent)?;
                settle(&mut txn, &inode);
                inode.save(&mut txn);
                (finished, freed) = (!inode.is_trimming(), true);
            } else if !self.is_held(inode.ino) {
                (finished, freed) = (free(&mut txn, inode, &mut spent)? == Freed::All, true);
            }
            spent += 1;
            if finished {
                next = first_from(&txn, next + 1)?;
            }
        }
        txn.apply().map(|()| (next, freed))
    }
}

#[derive(PartialEq)]
enum Freed {
    Part,
    All,
}

/// Removes as much of a nameless inode as the step has room for.
fn free(txn: &mut Txn, mut inode: Inode, spent: &mut usize) -> Result<Freed> {
    if inode.size > 0 {
        (inode.size, inode.trim_from) = (0, None);
    }
    *spent += trim(txn, &mut inode, STEP - *spent)?;
    let room = STEP - *spent;
    let removed = xattr_records::remove_some(txn, inode.ino, room)?;
    *spent += removed;
    if inode.is_trimming() || removed == room {
        inode.save(txn);
        return Ok(Freed::Part);
    }
    inode.delete(txn);
    txn.delete(key(inode.ino));
    Counters::free(txn).map(|()| Freed::All)
}
