//! A file that misbehaves on request, served over FUSE. Under a loop device it is a disk with bad
//! sectors; in the place of a pool's file it is one on a server that loses writes.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    BackgroundSession, Config, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, INodeNo, LockOwner,
    OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyOpen, ReplyWrite, Request, WriteFlags,
};

use crate::device::attempt;

const BLOCK: u64 = 4096;

#[derive(Default)]
pub struct Faults {
    /// The offsets of sectors that cannot be read until they are written again.
    pub bad_sectors: BTreeSet<u64>,
    /// How long a read takes to fail.
    pub retry_time: Duration,
    /// Whether writes are dropped, which only the next `close` reports.
    pub loses_writes: bool,
    unreported_loss: bool,
}

pub struct Medium {
    pub path: PathBuf,
    faults: Arc<Mutex<Faults>>,
    _session: BackgroundSession,
}

impl Medium {
    /// Serves the bytes of `backing` at `path`, which must be a file and may be the same one.
    pub fn serve(backing: &Path, path: &Path) -> Self {
        let (file, faults) = (File::options().read(true).write(true).open(backing).unwrap(), Arc::default());
        let session = fuser::spawn_mount(Server { file, faults: Arc::clone(&faults) }, path, &Config::default());
        Self { path: path.to_owned(), faults, _session: session.unwrap() }
    }

    pub fn faults(&self) -> MutexGuard<'_, Faults> {
        self.faults.lock().unwrap()
    }

    /// Spoils the sector under a block of a file, whose filesystem lies on this medium.
    pub fn spoil(&self, file: &Path, block: u32) {
        const FIBMAP: libc::Ioctl = 1;
        let (file, mut number) = (File::open(file).unwrap(), block);
        // SAFETY: the request reads and writes one 32-bit integer at its argument.
        assert_eq!(unsafe { libc::ioctl(file.as_raw_fd(), FIBMAP, &mut number) }, 0);
        assert_ne!(number, 0, "the file has no block {block}");
        self.faults().bad_sectors.insert(u64::from(number) * BLOCK);
    }
}

impl Drop for Medium {
    fn drop(&mut self) {
        attempt(Command::new("umount").arg("--lazy").arg(&self.path));
    }
}

struct Server {
    file: File,
    faults: Arc<Mutex<Faults>>,
}

impl Filesystem for Server {
    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let size = self.file.metadata().unwrap().len();
        let attr = FileAttr {
            ino,
            size,
            blocks: size / 512,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: FileType::RegularFile,
            perm: 0o600,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: BLOCK as u32,
            flags: 0,
        };
        reply.attr(&Duration::ZERO, &attr);
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let faults = self.faults.lock().unwrap();
        if faults.bad_sectors.range(offset..offset + u64::from(size)).next().is_some() {
            std::thread::sleep(faults.retry_time);
            return reply.error(Errno::EIO);
        }
        let mut bytes = vec![0; size as usize];
        let read = self.file.read_at(&mut bytes, offset).unwrap();
        reply.data(&bytes[..read]);
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let mut faults = self.faults.lock().unwrap();
        if faults.loses_writes {
            faults.unreported_loss = true;
        } else {
            self.file.write_all_at(data, offset).unwrap();
            faults.bad_sectors.retain(|sector| !(offset..offset + data.len() as u64).contains(sector));
        }
        reply.written(data.len() as u32);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        if std::mem::take(&mut self.faults.lock().unwrap().unreported_loss) {
            reply.error(Errno::EIO)
        } else {
            reply.ok()
        }
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }
}
