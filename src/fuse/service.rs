//! What the adapter's threads share, and the steps that several kinds of request have in common.

use std::ops::Range;
use std::sync::Arc;

use fuser::{INodeNo, ReplyData, ReplyEmpty};
use parking_lot::Mutex;

use super::caller::Caller;
use super::closing::Closing;
use super::lost_writes::LostWrites;
use super::page_cache::PageCache;
use super::reply;
use super::writers::Writers;
use crate::error::{Error, Result};
use crate::fs::{ACCESS_ACL, Changes, Fs, Ino, Inode, SetXattr};

pub struct Service {
    pub fs: Arc<Fs>,
    pub page_cache: PageCache,
    pub lost_writes: LostWrites,
    pub closing: Closing,
    pub writers: Writers,
    /// The kernel leaves the `dirsync` option to the filesystem.
    syncs_directories: bool,
    awaiting_sync: Mutex<Vec<(INodeNo, ReplyEmpty)>>,
}

/// Where the data of a write comes from, or where that of a read goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Route {
    Cache,
    /// A program is waiting for the outcome.
    Direct,
}

fn span(offset: u64, len: u64) -> Range<u64> {
    offset..offset.saturating_add(len)
}

impl Service {
    pub fn new(fs: Arc<Fs>, writers: Writers, syncs_directories: bool) -> Self {
        Self {
            fs,
            page_cache: PageCache::default(),
            lost_writes: LostWrites::default(),
            closing: Closing::default(),
            writers,
            syncs_directories,
            awaiting_sync: Mutex::default(),
        }
    }

    /// Follows a change to a directory.
    pub fn settled<T>(&self, outcome: Result<T>) -> Result<T> {
        if self.syncs_directories && outcome.is_ok() {
            self.fs.sync()?;
        }
        self.closing.confirm(outcome)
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
                reply::empty(reply, "fsync", ino, outcome.clone().and_then(|()| self.check_whole(Ino(ino.0))));
            }
        }
    }

    /// Takes over the dirty pages of every file. The kernel starts to write them before it sends
    /// `syncfs`, but skips those that it cannot send at once.
    pub fn flush_open_files(&self) -> Result<()> {
        self.writers.files().into_iter().try_for_each(|ino| {
            // The size only guides the order, and a file that has gone meanwhile has none.
            let size = self.fs.getattr(ino).map_or(0, |inode| inode.size);
            self.page_cache.flush_backwards(ino, size)
        })
    }

    /// The rest of an fsync, after the commit.
    fn check_whole(&self, ino: Ino) -> Result<()> {
        self.lost_writes.check(ino)?;
        self.fs.check_parity(ino)
    }

    pub fn getattr(&self, ino: Ino) -> Result<Inode> {
        self.closing.admit()?;
        self.fs.getattr(ino)
    }

    pub fn forget(&self, ino: Ino, lookups: u64) {
        self.fs.release(ino, lookups);
        if !self.fs.is_held(ino) {
            self.lost_writes.forget(ino);
        }
    }

    /// Holds the inode for the kernel.
    pub fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Inode> {
        self.closing.admit()?;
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
        let inode = self.closing.confirm(self.fs.setattr(ino, &changes))?;
        if let Some(size) = changes.size {
            self.lost_writes.note_replaced(ino, size..u64::MAX);
        }
        Ok(inode)
    }

    fn clear_perm(&self, ino: Ino, bits: impl Fn(&Inode) -> u16) -> Result<()> {
        let clear_perm = bits(&self.fs.getattr(ino)?);
        if clear_perm != 0 {
            self.fs.setattr(ino, &Changes { clear_perm, ..Changes::default() })?;
            self.page_cache.forget_attributes(ino)?;
        }
        Ok(())
    }

    pub fn read(&self, ino: INodeNo, offset: u64, len: u32, route: Route, reply: ReplyData) {
        if route == Route::Cache {
            self.lost_writes.note_read(Ino(ino.0), span(offset, len.into()));
        }
        match self.closing.admit().and_then(|()| self.fs.read(Ino(ino.0), offset, len as usize)) {
            Ok(data) => reply.data(&data),
            Err(error) => reply.error(reply::errno("read", ino, error)),
        }
    }

    /// `unprivileged` is the caller, if writing costs the file its privileges.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8], route: Route, unprivileged: Option<Caller>) -> Result<u64> {
        let cleared = unprivileged.map_or(Ok(()), |caller| self.clear_perm(ino, |inode| caller.lost_privileges(inode)));
        let outcome = self.closing.confirm(cleared.and_then(|()| self.fs.write(ino, offset, data)));
        let range = span(offset, data.len() as u64);
        match (&outcome, route) {
            (Ok(()), Route::Cache) => self.lost_writes.note_written_back(ino, range),
            (Ok(()), Route::Direct) => self.lost_writes.note_replaced(ino, range),
            (Err(error), Route::Cache) => self.lost_writes.record(ino, range, error),
            (Err(_), Route::Direct) => {}
        }
        self.closing.note_write_done();
        outcome.map(|()| data.len() as u64)
    }

    pub fn fallocate(&self, ino: Ino, offset: u64, len: u64, mode: i32) -> Result<()> {
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        self.closing.confirm(match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => self.fs.allocate(ino, offset, len, keep_size),
            libc::FALLOC_FL_PUNCH_HOLE => self.punch(ino, offset, len),
            libc::FALLOC_FL_ZERO_RANGE => {
                self.fs.allocate(ino, offset, len, keep_size).and_then(|()| self.punch(ino, offset, len))
            }
            _ => Err(Error::code(libc::EOPNOTSUPP)),
        })
    }

    fn punch(&self, ino: Ino, offset: u64, len: u64) -> Result<()> {
        self.fs.punch(ino, offset, len).inspect(|()| self.lost_writes.note_replaced(ino, span(offset, len)))
    }

    pub fn copy_range(&self, from: Ino, offset: u64, to: Ino, to_offset: u64, len: u64) -> Result<u64> {
        // The copy would lack what the source has lost, and nothing would say so.
        self.lost_writes.check(from)?;
        let copied = self.closing.confirm(self.fs.copy_range(from, offset, to, to_offset, len))?;
        self.lost_writes.note_replaced(to, span(to_offset, copied));
        Ok(copied)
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
        self.closing.confirm(self.fs.setxattr(ino, name, value, mode))
    }

    pub fn removexattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        self.closing.confirm(self.fs.removexattr(ino, name))
    }

    pub fn listxattr(&self, caller: Caller, ino: Ino) -> Result<Vec<u8>> {
        let names = self.fs.listxattr(ino)?.into_iter();
        let visible = names.filter(|name| caller.is_root() || !name.starts_with(b"trusted."));
        Ok(visible.flat_map(|name| name.into_iter().chain([0])).collect())
    }
}
