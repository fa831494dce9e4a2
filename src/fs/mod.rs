//! Owns the POSIX semantics: inodes, directories, file contents and extended attributes. It needs
//! no mount and has no threads. Permissions are not checked here: under a mount the kernel does that.

mod acl;
mod attr;
mod data;
mod dir;
mod inode;
mod names;
mod orphans;
mod paths;
mod rename;
mod streams;
#[cfg(test)]
mod tests;
mod time;
mod xattr;

use std::sync::Arc;

pub use acl::ACCESS_ACL;
pub use attr::Changes;
pub use dir::{Cookie, NAME_MAX};
pub use inode::{Inode, Kind};
pub use names::NewNode;
pub use rename::Rename;
#[cfg(test)]
pub use time::FIXED_TIME;
pub use time::Time;
pub use xattr::SetXattr;

pub use crate::meta::Ino;

use crate::error::{Error, Result};
use crate::meta::{Need, Store};
use inode::Counters;

pub const ROOT: Ino = Ino(1);

/// The records that one transaction of a longer job may remove or copy.
const STEP: usize = 256;
/// Bounds the time that `df` spends on deleted files; the cleaner frees the rest.
const REAP_STEPS_FOR_USAGE: usize = 64;

pub struct Fs {
    store: Arc<Store>,
    orphans: orphans::Orphans,
    streams: streams::Streams,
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
        let orphans = orphans::Orphans::load(&store.view()?);
        let fs = Self { store, orphans, streams: streams::Streams::default() };
        let is_new = Counters::load(&fs.store.view()?)?.is_new();
        if is_new {
            fs.make_root()?;
        }
        Ok(fs)
    }

    fn make_root(&self) -> Result<()> {
        if let Some(doubt) = &self.store.opening().doubt {
            return Err(doubt.to_error());
        }
        if self.store.pool().read_only() {
            return Err(Error::new(libc::EROFS, "the pool holds no files yet; mount it read-write once"));
        }
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let mut txn = self.store.begin(Need::Nothing)?;
        let node = NewNode { uid, gid, ..NewNode::new(Kind::Directory, 0o755) };
        self.new_inode(&mut txn, ROOT, &node)?.save(&mut txn);
        txn.commit()?;
        self.sync()
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    /// Makes every change so far durable, whichever file it was to.
    pub fn sync(&self) -> Result<()> {
        self.store.sync()
    }

    /// The rest of an fsync, after the commit. That of the root speaks for every file.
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
        let _ = (0..REAP_STEPS_FOR_USAGE).all(|_| self.reap() == Ok(true));
        self.usage()
    }

    /// What can be written, after freeing as many deleted files as it takes to reach `wanted`.
    fn available_for(&self, wanted: u64) -> Result<u64> {
        while self.store.room().available < wanted && self.reap()? {}
        Ok(self.store.room().available)
    }
}

fn fail<T>(errno: i32) -> Result<T> {
    Err(Error::code(errno))
}
