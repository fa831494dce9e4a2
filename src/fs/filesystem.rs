//! The filesystem as a whole: opening it, syncing it, what `df` shows, and the life of deleted files.

use std::sync::Arc;

use super::copy_watch::CopyWatch;
use super::inode::{Counters, Kind, ROOT};
use super::new_node::NewNode;
use super::orphans::Orphans;
use super::prefetch::Prefetcher;
use crate::error::{Error, Result};
use crate::meta::{Ino, Need, Store};
use crate::step::Step;

/// Bounds the time that `df` spends on deleted files; the cleaner frees the rest.
const REAP_STEPS_FOR_USAGE: usize = 64;

pub struct Fs {
    pub(super) store: Arc<Store>,
    pub(super) orphans: Orphans,
    pub(super) prefetcher: Prefetcher,
    pub copy_watch: CopyWatch,
}

/// What `df` shows. Bytes are those of files, without parity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    pub used: u64,
    pub available: u64,
    pub inodes: u64,
}

impl Fs {
    /// In a new pool, makes the root directory for the current user.
    pub fn open(store: Arc<Store>) -> Result<Self> {
        let orphans = Orphans::load(&store.view()?);
        let fs = Self { prefetcher: Prefetcher::new(store.clone()), store, orphans, copy_watch: CopyWatch::default() };
        let is_new = Counters::load(&fs.store.view()?)?.is_new();
        if is_new {
            fs.make_root()?;
        }
        Ok(fs)
    }

    fn make_root(&self) -> Result<()> {
        if let Some(doubt) = &self.store.opening.doubt {
            return Err(doubt.to_error());
        }
        if self.store.pool().read_only() {
            return Err(Error::new(libc::EROFS, "the pool holds no files yet; mount it read-write once"));
        }
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let mut txn = self.store.begin(Need::Nothing)?;
        let node = NewNode { uid, gid, ..NewNode::new(Kind::Directory, 0o755) };
        node.make_inode(&mut txn, ROOT, self.store.pool().label().epoch)?.save(&mut txn);
        txn.apply()?;
        self.store.sync()
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    /// Makes every change so far durable, whichever file it was to.
    pub fn sync(&self) -> Result<()> {
        self.store.segments().sizing.during_fsync(|| self.store.sync())
    }

    /// The rest of an fsync, after the commit. An fsync of the root checks every file.
    pub fn check_parity(&self, ino: Ino) -> Result<()> {
        self.store.check_parity(Some(ino).filter(|&ino| ino != ROOT))
    }

    pub fn usage(&self) -> Result<Usage> {
        let inodes = Counters::load(&self.store.view()?)?.inodes;
        let room = self.store.room();
        Ok(Usage { used: room.used, available: room.available, inodes })
    }

    /// Like [`usage`](Self::usage), but first frees the files that have just been deleted. Only that
    /// tells how much of them no other file shares.
    pub fn settled_usage(&self) -> Result<Usage> {
        // If this fails, those files count as used, and the cleaner reports why.
        let _ = (0..REAP_STEPS_FOR_USAGE).all(|_| self.reap() == Ok(Step::Worked));
        self.usage()
    }

    /// What can be written, after freeing as many deleted files as it takes to reach `wanted`.
    pub(super) fn available_for(&self, wanted: u64) -> Result<u64> {
        while self.store.room().available < wanted && self.reap()?.worked() {}
        Ok(self.store.room().available)
    }

    /// Keeps an inode, even without a name, until it is released as often or the pool is closed.
    pub fn hold(&self, ino: Ino) {
        self.orphans.hold(ino);
    }

    pub fn release(&self, ino: Ino, times: u64) {
        self.orphans.release(ino, times);
    }

    pub fn is_held(&self, ino: Ino) -> bool {
        self.orphans.is_held(ino)
    }

    /// Every inode that is held.
    pub fn held(&self) -> Vec<Ino> {
        self.orphans.held()
    }

    /// One bounded step of freeing deleted and truncated files.
    pub fn reap(&self) -> Result<Step> {
        self.orphans.reap(&self.store)
    }
}
