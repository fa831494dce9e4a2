//! One handler for each FUSE request.
//!
//! An inode is held for as long as the kernel knows it, so opens matter only for knowing the writers.
//! A read-only mount has none, and saves the two requests for each. Locks stay in the kernel.

use std::ffi::OsStr;
use std::io;
use std::ops::RangeInclusive;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus,
    ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyPoll, ReplyStatfs, ReplyStatx, ReplyWrite,
    ReplyXattr, Request, StatxAttr, StatxMask, TimeOrNow, WriteFlags,
};

use super::caller::Caller;
use super::ioctl::Ioctl;
use super::limits::Limits;
use super::listing::Listings;
use super::reply::{self, ABSENT, BLOCK, attr, errno, generation};
use super::service::{Route, Service};
use super::writers::Caching;
use crate::error::{Error, Result};
use crate::fs::{Changes, Ino, Inode, Kind, NAME_MAX, NewNode, ROOT, Rename, Time, Whiteout};

const REQUIRED: InitFlags = InitFlags::FUSE_WRITEBACK_CACHE
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    .union(InitFlags::FUSE_NO_OPEN_SUPPORT)
    .union(InitFlags::FUSE_POSIX_ACL)
    .union(InitFlags::FUSE_DONT_MASK);

/// With the last, the kernel does not ask for `security.capability` before every write.
///
/// `FUSE_ASYNC_DIO` must stay out. With it the kernel keeps pages that were read during a direct
/// write, and later writes their old bytes back. And the parts of one direct read can take all of
/// [`BACKGROUND_REQUESTS`], while they wait for cached writes that need a place there too.
const WANTED: InitFlags = InitFlags::FUSE_PARALLEL_DIROPS
    .union(InitFlags::FUSE_ABORT_ERROR)
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_EXPORT_SUPPORT)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2);

pub const MAX_REQUEST: u32 = 1 << 20;
/// Bounds the cached writes and the readahead that are under way. They share one queue in the kernel, so reads
/// stand still while writes that wait for the disks have taken every place. Each of those writes takes memory.
const BACKGROUND_REQUESTS: RangeInclusive<usize> = 32..=256;
const MEMORY_PER_BACKGROUND_REQUEST: usize = 16 * MAX_REQUEST as usize;
/// Leaving a write to another thread means copying its data, so a large one first waits for a turn.
const CHEAP_TO_COPY: usize = 64 << 10;
const WRITE_PATIENCE: Duration = Duration::from_millis(10);
/// The length of a copy is returned in 32 bits.
const MAX_COPY: u64 = 1 << 30;
/// About what the mirrors spend on an empty file, to give `df -i` an estimate.
const BYTES_PER_INODE: u64 = 1024;

pub struct Adapter {
    service: Arc<Service>,
    limits: Arc<Limits>,
    listings: Listings,
    readahead: u32,
}

fn id(ino: INodeNo) -> Ino {
    Ino(ino.0)
}

fn new_node(kind: Kind, mode: u32, umask: u32, owner: Owner) -> NewNode<'static> {
    NewNode { umask: umask as u16, uid: owner.uid, gid: owner.gid, ..NewNode::new(kind, mode as u16) }
}

/// A time that is set to now equals the change time, which tells `touch` from the setting of any other time.
fn new_times(atime: Option<TimeOrNow>, mtime: Option<TimeOrNow>, ctime: Option<SystemTime>) -> Changes {
    let mut ctime = ctime.map(Time::from);
    let mut resolve = |time| match time {
        TimeOrNow::SpecificTime(time) => Time::from(time),
        TimeOrNow::Now => *ctime.get_or_insert_with(Time::now),
    };
    let (atime, mtime) = (atime.map(&mut resolve), mtime.map(&mut resolve));
    Changes { atime, mtime, ctime, ..Changes::default() }
}

fn open_flags(handle: FileHandle) -> FopenFlags {
    match Caching::of(handle) {
        Caching::Cached => FopenFlags::FOPEN_KEEP_CACHE,
        Caching::Uncached => FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_DIRECT_IO,
    }
}

impl Adapter {
    pub fn new(service: Arc<Service>, readahead: u32) -> Self {
        Self { service, limits: Arc::new(Limits::new()), listings: Listings::default(), readahead }
    }

    fn ttl(&self) -> Duration {
        self.service.closing.ttl()
    }

    /// Follows the making of a name. The kernel's lock on the directory keeps the name until then.
    fn held(&self, named: Result<Inode>) -> Result<Inode> {
        self.service.settled(named).inspect(|inode| self.service.fs.hold(inode.ino))
    }

    fn entry(&self, reply: ReplyEntry, dir: INodeNo, named: Result<Inode>) {
        match self.held(named) {
            Ok(inode) => reply.entry(&self.ttl(), &attr(&inode), generation(&inode)),
            Err(error) => reply.error(errno("create", dir, error)),
        }
    }

    fn created(&self, reply: ReplyCreate, dir: INodeNo, flags: i32, held: Result<Inode>) {
        match held {
            Ok(inode) => {
                let handle = self.service.writers.open(inode.ino, flags, Caching::Cached);
                reply.created(&self.ttl(), &attr(&inode), generation(&inode), handle, open_flags(handle));
            }
            Err(error) => reply.error(errno("create", dir, error)),
        }
    }

    fn make(&self, reply: ReplyEntry, dir: INodeNo, name: &OsStr, node: &NewNode) {
        self.entry(reply, dir, self.service.fs.create(id(dir), name.as_bytes(), node));
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let lacking = |flags| io::Error::other(format!("the kernel's FUSE lacks {flags:?}; use Linux 5.11 or later"));
        config.add_capabilities(REQUIRED | (WANTED & config.capabilities())).map_err(lacking)?;
        let _ = config.set_max_write(MAX_REQUEST);
        // This fails, and leaves the default, if it is more than the kernel has offered. Zero is not allowed.
        let _ = config.set_max_readahead(self.readahead.max(1));
        let affordable = self.service.fs.store().pool().options().memory.total / MEMORY_PER_BACKGROUND_REQUEST;
        let _ = config
            .set_max_background(affordable.clamp(*BACKGROUND_REQUESTS.start(), *BACKGROUND_REQUESTS.end()) as u16);
        Ok(())
    }

    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.service.lookup(id(dir), name.as_bytes()) {
            Ok(inode) => reply.entry(&self.ttl(), &attr(&inode), generation(&inode)),
            Err(error) if error == Error::code(libc::ENOENT) => reply.entry(&self.ttl(), &ABSENT, Generation(0)),
            Err(error) => reply.error(errno("lookup", dir, error)),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        self.service.forget(id(ino), lookups);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.service.getattr(id(ino)) {
            Ok(inode) => reply.attr(&self.ttl(), &attr(&inode)),
            Err(error) => reply.error(errno("stat", ino, error)),
        }
    }

    fn statx(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx) {
        match self.service.getattr(id(ino)) {
            Ok(inode) => {
                reply.statx(&self.ttl(), &StatxAttr { btime: Some(inode.btime.into()), ..attr(&inode).into() })
            }
            Err(error) => reply.error(errno("stat", ino, error)),
        }
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let changes = Changes { perm: mode.map(|mode| mode as u16), uid, gid, size, ..new_times(atime, mtime, ctime) };
        match self.service.setattr(Caller::of(request), id(ino), changes, drop_privileges) {
            Ok(inode) => reply.attr(&self.ttl(), &attr(&inode)),
            Err(error) => reply.error(errno("setattr", ino, error)),
        }
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        match self.service.fs.readlink(id(ino)) {
            Ok(target) => reply.data(&target),
            Err(error) => reply.error(errno("readlink", ino, error)),
        }
    }

    fn mknod(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        by: Owner,
        reply: ReplyEntry,
    ) {
        match Kind::of_mode(mode) {
            Some(kind) => self.make(reply, dir, name, &NewNode { rdev, ..new_node(kind, mode, umask, by) }),
            None => reply.error(Errno::EINVAL),
        }
    }

    fn mkdir(&self, _: &Request, dir: INodeNo, name: &OsStr, mode: u32, umask: u32, by: Owner, reply: ReplyEntry) {
        self.make(reply, dir, name, &new_node(Kind::Directory, mode, umask, by));
    }

    fn symlink(&self, _: &Request, dir: INodeNo, name: &OsStr, target: &Path, by: Owner, reply: ReplyEntry) {
        let target = target.as_os_str().as_bytes();
        self.make(reply, dir, name, &NewNode { target, ..new_node(Kind::Symlink, 0o777, 0, by) });
    }

    fn create(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        by: Owner,
        reply: ReplyCreate,
    ) {
        let node = new_node(Kind::File, mode, umask, by);
        self.created(reply, dir, flags, self.held(self.service.fs.create(id(dir), name.as_bytes(), &node)));
    }

    fn tmpfile(
        &self,
        _: &Request,
        dir: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        by: Owner,
        reply: ReplyCreate,
    ) {
        // The kernel counts a link off this reply, as it does for any filesystem's new file.
        let held = self.service.fs.tmpfile(id(dir), &new_node(Kind::File, mode, umask, by));
        self.created(
            reply,
            dir,
            flags,
            held.map(|mut inode| {
                inode.nlink = 1;
                inode
            }),
        );
    }

    fn link(&self, _: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(reply, dir, self.service.fs.link(id(ino), id(dir), name.as_bytes()));
    }

    fn unlink(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        reply::empty(reply, "unlink", dir, self.service.settled(self.service.fs.unlink(id(dir), name.as_bytes())));
    }

    fn rmdir(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        reply::empty(reply, "rmdir", dir, self.service.settled(self.service.fs.rmdir(id(dir), name.as_bytes())));
    }

    fn rename(
        &self,
        _: &Request,
        from: INodeNo,
        name: &OsStr,
        to: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        by: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let mode = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let whiteout = match (flags.bits() & libc::RENAME_WHITEOUT != 0, by) {
            (false, _) => None,
            (true, Some(Owner { uid, gid })) => Some(Whiteout { uid, gid }),
            (true, None) => return reply.error(Errno::EINVAL),
        };
        let (old, new) = ((id(from), name.as_bytes()), (id(to), new_name.as_bytes()));
        let outcome = self.service.fs.rename_leaving(old, new, mode, whiteout);
        reply::empty(reply, "rename", from, self.service.settled(outcome));
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.service.fs.store().pool().read_only() {
            // After this answer the kernel opens files by itself, and keeps their cache.
            return reply.error(Errno::ENOSYS);
        }
        match self.service.open(id(ino), flags.0) {
            Ok(handle) => reply.opened(handle, open_flags(handle)),
            Err(error) => reply.error(errno("open", ino, error)),
        }
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.service.writers.release(id(ino), handle);
        reply.ok();
    }

    /// Comes with every `close`, after the file's dirty pages.
    fn flush(&self, _: &Request, ino: INodeNo, handle: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply::empty(reply, "close", ino, self.service.close(id(ino), handle));
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let (service, end) = (self.service.clone(), offset.saturating_add(len.into()));
        // Only a direct read has an owner. Coming up short would tell it that the file ends there.
        let route = if owner.is_some() { Route::Direct } else { Route::Cache };
        if route == Route::Direct
            && service.writers.has_any(id(ino))
            && service.fs.getattr(id(ino)).is_ok_and(|inode| inode.size < end)
        {
            self.limits.flushes.run(move || match service.page_cache.fetch_size(&service.fs, id(ino)) {
                Ok(_) => service.read(ino, offset, len, route, reply),
                Err(error) => reply.error(errno("read", ino, error)),
            });
        } else {
            self.limits.reads.run(move || service.read(ino, offset, len, route, reply));
        }
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        call: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let route = if flags.contains(WriteFlags::FUSE_WRITE_CACHE) { Route::Cache } else { Route::Direct };
        let unprivileged = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID).then(|| Caller::of(request));
        if route == Route::Direct && Caching::of(handle) == Caching::Uncached {
            let (service, data) = (self.service.clone(), data.to_vec());
            return self.limits.flushes.run(move || {
                reply::written(
                    reply,
                    "write",
                    ino,
                    service.write_uncached(id(ino), offset, &data, call.0, unprivileged),
                );
            });
        }
        self.service.closing.note_write_received();
        let write = move |service: &Service, data: &[u8]| {
            reply::written(reply, "write", ino, service.write(id(ino), offset, data, route, unprivileged));
        };
        if data.len() > CHEAP_TO_COPY
            && let Some(_turn) = self.limits.writes.enter(WRITE_PATIENCE)
        {
            write(&self.service, data);
        } else {
            let (service, data) = (self.service.clone(), data.to_vec());
            self.limits.writes.run(move || write(&service, &data));
        }
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let service = self.service.clone();
        service.await_sync(ino, reply);
        self.limits.syncs.run(move || service.sync());
    }

    fn fsyncdir(&self, request: &Request, ino: INodeNo, handle: FileHandle, data_only: bool, reply: ReplyEmpty) {
        self.fsync(request, ino, handle, data_only, reply);
    }

    /// Comes only on a `fuseblk` mount.
    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        let (service, limits, root) = (self.service.clone(), self.limits.clone(), INodeNo(ROOT.0));
        self.limits.flushes.run(move || match service.flush_open_files() {
            Ok(()) => {
                service.await_sync(root, reply);
                limits.syncs.run(move || service.sync());
            }
            Err(error) => reply.error(errno("syncfs", root, error)),
        });
    }

    fn fallocate(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let service = self.service.clone();
        let job = move || reply::empty(reply, "fallocate", ino, service.fallocate(id(ino), handle, offset, len, mode));
        self.limits.ranges.run(job);
    }

    fn copy_file_range(
        &self,
        _: &Request,
        from: INodeNo,
        _: FileHandle,
        offset: u64,
        to: INodeNo,
        handle: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let (service, len) = (self.service.clone(), len.min(MAX_COPY));
        let job = move || {
            reply::written(reply, "copy", from, service.copy_range(id(from), offset, id(to), handle, to_offset, len))
        };
        self.limits.ranges.run(job);
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let service = self.service.clone();
        self.limits.flushes.run(move || match service.seek(id(ino), offset, whence) {
            Ok(offset) => reply.offset(offset as i64),
            Err(error) => reply.error(errno("lseek", ino, error)),
        });
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(self.listings.open(), FopenFlags::empty());
    }

    fn readdirplus(&self, _: &Request, ino: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectoryPlus) {
        match self.listings.fill(&self.service, id(ino), handle, offset, &mut reply) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno("readdir", ino, error)),
        }
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.listings.close(handle);
        reply.ok();
    }

    fn statfs(&self, _: &Request, ino: INodeNo, reply: ReplyStatfs) {
        match self.service.fs.settled_usage() {
            Ok(usage) => {
                let (used, free) = (usage.used.div_ceil(BLOCK.into()), usage.available / u64::from(BLOCK));
                let inodes = usage.available / BYTES_PER_INODE;
                reply.statfs(used + free, free, free, usage.inodes + inodes, inodes, BLOCK, NAME_MAX as u32, BLOCK);
            }
            Err(error) => reply.error(errno("statfs", ino, error)),
        }
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        reply::xattr(reply, ino, size, self.service.fs.getxattr(id(ino), name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        reply::xattr(reply, ino, size, self.service.listxattr(Caller::of(request), id(ino)));
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let outcome = self.service.setxattr(Caller::of(request), id(ino), name.as_bytes(), value, flags);
        reply::empty(reply, "setxattr", ino, outcome);
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        reply::empty(reply, "removexattr", ino, self.service.removexattr(id(ino), name.as_bytes()));
    }

    fn ioctl(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: fuser::IoctlFlags,
        command: u32,
        argument: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let service = self.service.clone();
        let answer = move |outcome: Result<Vec<u8>>| match outcome {
            Ok(result) => reply.ioctl(0, &result),
            Err(error) => reply.error(errno("ioctl", ino, error)),
        };
        match Ioctl::parse(command, argument) {
            Ok(Ioctl::Get(dialect)) => answer(service.fs.protection(id(ino)).map(|flags| dialect.encode(flags))),
            Ok(Ioctl::Set(flags)) => {
                self.limits.flushes.run(move || answer(service.protect(id(ino), flags).map(|()| Vec::new())));
            }
            Err(error) => answer(Err(error)),
        }
    }

    /// After this answer the kernel knows that files are always ready.
    fn poll(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: fuser::PollNotifier,
        _: fuser::PollEvents,
        _: fuser::PollFlags,
        reply: ReplyPoll,
    ) {
        reply.error(Errno::ENOSYS);
    }
}
