//! What the adapter's threads share, and the steps that several kinds of request have in common.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use fuser::{FileHandle, INodeNo, ReplyData, ReplyEmpty};
use parking_lot::{Mutex, RwLock};
use rustix::mount::MountFlags;

use super::caller::Caller;
use super::closing::Closing;
use super::lost_writes::{Incomplete, LostWrites};
use super::page_cache::PageCache;
use super::reply;
use super::writers::Writers;
use crate::error::{Error, Result};
use crate::fs::{ACCESS_ACL, Changes, Fs, Ino, Inode, ROOT, SetXattr};

pub struct Service {
    pub fs: Arc<Fs>,
    pub page_cache: PageCache,
    pub lost_writes: LostWrites,
    pub closing: Closing,
    pub writers: Writers,
    /// Keeps files from being opened for writing while the flags of one are changed.
    pub protecting: RwLock<()>,
    /// For each file, an uncached append that was applied and then reported as failed.
    pub failed_appends: Mutex<HashMap<Ino, Range<u64>>>,
    /// The kernel leaves `dirsync` to the filesystem, and `sync` too for all calls but `write`.
    flags: MountFlags,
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
    pub fn new(fs: Arc<Fs>, flags: MountFlags) -> Self {
        Self {
            fs,
            page_cache: PageCache::default(),
            lost_writes: LostWrites::default(),
            closing: Closing::default(),
            writers: Writers::default(),
            protecting: RwLock::default(),
            failed_appends: Mutex::default(),
            flags,
            awaiting_sync: Mutex::default(),
        }
    }

    /// Follows a change to a directory.
    pub fn settled<T>(&self, outcome: Result<T>) -> Result<T> {
        self.acknowledge(outcome, self.flags.contains(MountFlags::DIRSYNC))
    }

    /// Follows a change other than a write. It is committed first if `durably`, or on a `sync` mount.
    pub fn acknowledge<T>(&self, outcome: Result<T>, durably: bool) -> Result<T> {
        if (durably || self.flags.contains(MountFlags::SYNCHRONOUS)) && outcome.is_ok() {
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

    /// The rest of an fsync, after the commit. An fsync of the root checks every file.
    fn check_whole(&self, ino: Ino) -> Result<()> {
        if ino == ROOT { self.check_losses(true) } else { self.lost_writes.check(ino) }?;
        self.fs.check_parity(ino)
    }

    /// Fails while a file that has a name lacks a write, and no program has been told. With
    /// `also_open`, so does one that is still open for writing.
    pub fn check_losses(&self, also_open: bool) -> Result<()> {
        let counts = |file: &Incomplete| !file.reported || (also_open && self.writers.has_any(file.ino));
        let mut files = self.lost_writes.files();
        files.retain(|file| counts(file) && !self.is_deleted(file.ino));
        let Some(first) = files.first() else { return Ok(()) };
        let others = if files.len() > 1 { format!(" and {} more", files.len() - 1) } else { String::new() };
        Err(first.error.clone().context(format!(
            "cached writes to inode {}{others} were lost; write such files anew or delete them \
             (`find -inum` gives the name); the writes failed",
            first.ino
        )))
    }

    fn is_deleted(&self, ino: Ino) -> bool {
        self.fs.getattr(ino).map_or_else(|error| error.is_posix_answer(), |inode| inode.nlink == 0)
    }

    /// Comes with every `close`, unless the kernel has an error of its own to give.
    pub fn close(&self, ino: Ino, handle: FileHandle) -> Result<()> {
        self.writers.note_close(ino, handle);
        self.lost_writes.check(ino)
    }

    pub fn seek(&self, ino: Ino, offset: i64, whence: i32) -> Result<u64> {
        self.page_cache.seek(&self.fs, ino, offset, whence, self.writers.has_any(ino))
    }

    pub fn getattr(&self, ino: Ino) -> Result<Inode> {
        self.closing.admit()?;
        self.fs.getattr(ino)
    }

    pub fn forget(&self, ino: Ino, lookups: u64) {
        self.fs.release(ino, lookups);
        if !self.fs.is_held(ino) {
            self.lost_writes.forget(ino, || self.is_deleted(ino));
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
        let inode = self.fs.setattr(ino, &changes);
        if let Some(size) = changes.size.filter(|_| inode.is_ok()) {
            self.lost_writes.note_replaced(ino, size..u64::MAX);
        }
        self.acknowledge(inode, false)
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
        let admitted = self.admit_read(Ino(ino.0), span(offset, len.into()), route);
        match admitted.and_then(|()| self.fs.read(Ino(ino.0), offset, len as usize)) {
            Ok(data) => reply.data(&data),
            Err(error) => reply.error(reply::errno("read", ino, error)),
        }
    }

    /// A writer must not see a file go back to older bytes: SQLite, for one, never syncs its shared
    /// index, and would act on the old one. Once the writers are gone, what is left can be read.
    fn admit_read(&self, ino: Ino, range: Range<u64>, route: Route) -> Result<()> {
        self.closing.admit()?;
        if self.writers.has_any(ino) {
            self.lost_writes.check_range(ino, &range)?;
        }
        if route == Route::Cache {
            self.lost_writes.note_read(ino, range);
        }
        Ok(())
    }

    pub fn drop_privileges(&self, ino: Ino, unprivileged: Option<Caller>) -> Result<()> {
        unprivileged.map_or(Ok(()), |caller| self.clear_perm(ino, |inode| caller.lost_privileges(inode)))
    }

    /// `unprivileged` is the caller, if writing costs the file its privileges.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8], route: Route, unprivileged: Option<Caller>) -> Result<u64> {
        let cleared = self.drop_privileges(ino, unprivileged);
        let outcome = self.closing.confirm(cleared.and_then(|()| self.store(ino, offset, data, route)));
        let range = span(offset, data.len() as u64);
        match (&outcome, route) {
            (Ok(()), Route::Cache) => self.lost_writes.note_written_back(ino, range),
            (Ok(()), Route::Direct) => self.lost_writes.note_replaced(ino, range),
            (Err(error), Route::Cache) => self.lost_writes.record(ino, range, error, self.writers.will_close(ino)),
            (Err(_), Route::Direct) => {}
        }
        self.closing.note_write_done();
        outcome.map(|()| data.len() as u64)
    }

    fn store(&self, ino: Ino, offset: u64, data: &[u8], route: Route) -> Result<()> {
        let newly_mapped = self.fs.write_counting(ino, offset, data)?;
        // After a direct write, the kernel forgets them by itself.
        if newly_mapped != 0 && route == Route::Cache {
            self.page_cache.forget_blocks(ino);
        }
        Ok(())
    }

    pub fn fallocate(&self, ino: Ino, handle: FileHandle, offset: u64, len: u64, mode: i32) -> Result<()> {
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        let outcome = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => self.fs.allocate(ino, offset, len, keep_size),
            libc::FALLOC_FL_PUNCH_HOLE => self.punch(ino, offset, len),
            libc::FALLOC_FL_ZERO_RANGE => {
                self.fs.protection(ino)?.check_changing()?;
                self.fs.allocate(ino, offset, len, keep_size).and_then(|()| self.punch(ino, offset, len))
            }
            _ => Err(Error::code(libc::EOPNOTSUPP)),
        };
        self.acknowledge(outcome, self.writers.is_synchronous(ino, handle))
    }

    fn punch(&self, ino: Ino, offset: u64, len: u64) -> Result<()> {
        let (before, range) = (self.fs.getattr(ino)?, span(offset, len));
        if let Err(error) = self.fs.punch(ino, offset, len) {
            // After an error the kernel keeps its pages, and would go on showing what is a hole by now.
            if !self.fs.getattr(ino).is_ok_and(|after| after.mapped == before.mapped) {
                self.page_cache.flush(ino, range.start, Some(range.end))?;
            }
            return Err(error);
        }
        // A lost write beyond the size has also failed to make the file longer, which no hole mends.
        self.lost_writes.note_replaced(ino, range.start..range.end.min(before.size));
        Ok(())
    }

    pub fn copy_range(
        &self,
        from: Ino,
        offset: u64,
        to: Ino,
        handle: FileHandle,
        to_offset: u64,
        len: u64,
    ) -> Result<u64> {
        // The copy would lack what the source has lost, and nothing would say so.
        self.lost_writes.check(from)?;
        let copied = self.fs.copy_range(from, offset, to, to_offset, len);
        let copied = self.acknowledge(copied, self.writers.is_synchronous(to, handle))?;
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
            self.fs.protection(ino)?.check_changing()?;
            // First, so that the file is at no moment both setgid and newly executable.
            self.clear_perm(ino, |inode| caller.foreign_setgid(inode))?;
        }
        self.acknowledge(self.fs.setxattr(ino, name, value, mode), false)
    }

    pub fn removexattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        self.acknowledge(self.fs.removexattr(ino, name), false)
    }

    pub fn listxattr(&self, caller: Caller, ino: Ino) -> Result<Vec<u8>> {
        let names = self.fs.listxattr(ino)?.into_iter();
        let visible = names.filter(|name| caller.is_root() || !name.starts_with(b"trusted."));
        Ok(visible.flat_map(|name| name.into_iter().chain([0])).collect())
    }
}
