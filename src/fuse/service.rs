//! What the adapter's threads share, and the steps that several kinds of request have in common.

use std::sync::Arc;

use fuser::{INodeNo, ReplyData, ReplyEmpty};
use parking_lot::Mutex;

use super::caller::Caller;
use super::page_cache::PageCache;
use super::reply;
use crate::error::{Error, Result};
use crate::fs::{ACCESS_ACL, Changes, Fs, Ino, Inode, SetXattr};

pub struct Service {
    pub fs: Arc<Fs>,
    pub page_cache: PageCache,
    /// The kernel leaves the `dirsync` option to the filesystem.
    syncs_directories: bool,
    awaiting_sync: Mutex<Vec<(INodeNo, ReplyEmpty)>>,
}

impl Service {
    pub fn new(fs: Arc<Fs>, syncs_directories: bool) -> Self {
        Self { fs, page_cache: PageCache::default(), syncs_directories, awaiting_sync: Mutex::default() }
    }

    /// Follows a change to a directory.
    pub fn settled<T>(&self, outcome: Result<T>) -> Result<T> {
        if self.syncs_directories && outcome.is_ok() {
            self.fs.sync()?;
        }
        outcome
    }

    pub fn await_sync(&self, ino: INodeNo, reply: ReplyEmpty) {
        self.awaiting_sync.lock().push((ino, reply));
    }

    /// One commit answers everybody who asked before it began.
    pub fn sync(&self) {
        let waiting = std::mem::take(&mut *self.awaiting_sync.lock());
        if !waiting.is_empty() {
            let outcome = self.fs.sync();
            for (ino, reply) in waiting {
                reply::empty(reply, "fsync", ino, outcome.clone().and_then(|()| self.fs.check_parity(Ino(ino.0))));
            }
        }
    }

    /// Holds the inode for the kernel.
    pub fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Inode> {
        let inode = self.fs.lookup(dir, name)?;
        if name != b"." && name != b".." {
            self.fs.hold(inode.ino);
            return Ok(inode);
        }
        // A file handle is being opened. No lock of the kernel's keeps its file from being removed.
        let was_held = self.fs.is_held(inode.ino);
        self.fs.hold(inode.ino);
        let alive = |inode: Inode| if was_held || inode.nlink > 0 { Ok(inode) } else { Err(Error::code(libc::ENOENT)) };
        self.fs.getattr(inode.ino).and_then(alive).inspect_err(|_| self.fs.release(inode.ino, 1))
    }

    pub fn setattr(&self, caller: Caller, ino: Ino, mut changes: Changes, drop_privileges: bool) -> Result<Inode> {
        let sets_nothing = Changes { ctime: None, ..changes } == Changes::default();
        if drop_privileges || sets_nothing {
            let inode = self.fs.getattr(ino)?;
            if drop_privileges || caller.implies_dropping(&inode, &changes) {
                changes.clear_perm = caller.lost_privileges(&inode);
            }
        }
        self.fs.setattr(ino, &changes)
    }

    fn clear_perm(&self, ino: Ino, bits: impl Fn(&Inode) -> u16) -> Result<()> {
        let clear_perm = bits(&self.fs.getattr(ino)?);
        if clear_perm != 0 {
            self.fs.setattr(ino, &Changes { clear_perm, ..Changes::default() })?;
            self.page_cache.forget_attributes(ino)?;
        }
        Ok(())
    }

    pub fn read(&self, ino: INodeNo, offset: u64, len: u32, reply: ReplyData) {
        match self.fs.read(Ino(ino.0), offset, len as usize) {
            Ok(data) => reply.data(&data),
            Err(error) => reply.error(reply::errno("read", ino, error)),
        }
    }

    /// `unprivileged` is the caller, if writing costs the file its privileges.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8], unprivileged: Option<Caller>) -> Result<u64> {
        if let Some(caller) = unprivileged {
            self.clear_perm(ino, |inode| caller.lost_privileges(inode))?;
        }
        self.fs.write(ino, offset, data).map(|()| data.len() as u64)
    }

    pub fn fallocate(&self, ino: Ino, offset: u64, len: u64, mode: i32) -> Result<()> {
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => self.fs.allocate(ino, offset, len, keep_size),
            libc::FALLOC_FL_PUNCH_HOLE => self.fs.punch(ino, offset, len),
            libc::FALLOC_FL_ZERO_RANGE => {
                self.fs.allocate(ino, offset, len, keep_size).and_then(|()| self.fs.punch(ino, offset, len))
            }
            _ => Err(Error::code(libc::EOPNOTSUPP)),
        }
    }

    pub fn setxattr(&self, caller: Caller, ino: Ino, name: &[u8], value: &[u8], flags: i32) -> Result<()> {
        let mode = match flags {
            0 => SetXattr::Any,
            libc::XATTR_CREATE => SetXattr::Create,
            libc::XATTR_REPLACE => SetXattr::Replace,
            _ => return Err(Error::code(libc::EINVAL)),
        };
        if name == ACCESS_ACL {
            // First, so that the file is at no moment both setgid and newly executable.
            self.clear_perm(ino, |inode| caller.foreign_setgid(inode))?;
        }
        self.fs.setxattr(ino, name, value, mode)
    }

    pub fn listxattr(&self, caller: Caller, ino: Ino) -> Result<Vec<u8>> {
        let names = self.fs.listxattr(ino)?.into_iter();
        let visible = names.filter(|name| caller.is_root() || !name.starts_with(b"trusted."));
        Ok(visible.flat_map(|name| name.into_iter().chain([0])).collect())
    }
}
