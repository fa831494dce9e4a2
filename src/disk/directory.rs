//! A disk that is a directory of a mounted filesystem.

use std::fs::File;
use std::io::{self, IoSlice};
use std::num::NonZeroUsize;
use std::os::fd::AsFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use rustix::fs::{self, Advice, AtFlags, FallocateFlags, FlockOperation, Mode, OFlags, Stat};
use rustix::io::{Errno, retry_on_intr};

use super::{Access, BLOCK, Disk, Host, Place, Space, mounts};
use crate::text;

/// Open files over all disks: well inside `ulimit -n 1024`, even with 255 disks.
const OPEN_FILES: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// How often to try again, 10 ms apart, when the process is out of descriptors.
const DESCRIPTOR_RETRIES: usize = 100;

#[derive(Clone, PartialEq, Eq, Hash)]
struct FileKey {
    disk: u64,
    name: String,
    write: bool,
    access: Access,
}

type OpenFiles = Mutex<LruCache<FileKey, Arc<File>>>;

/// This machine's filesystems.
pub struct LocalHost {
    files: Arc<OpenFiles>,
    opened: AtomicU64,
}

impl Default for LocalHost {
    fn default() -> Self {
        Self { files: Arc::new(Mutex::new(LruCache::new(OPEN_FILES))), opened: AtomicU64::new(0) }
    }
}

impl Host for LocalHost {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(Arc::new(Directory {
            top: fs::open(path, flags, Mode::empty())?.into(),
            path: path.to_owned(),
            serial: self.opened.fetch_add(1, Relaxed),
            files: self.files.clone(),
            direct: AtomicBool::new(true),
        }))
    }

    fn create(&self, path: &Path) -> io::Result<()> {
        let made = path.ancestors().take_while(|dir| !dir.exists()).count();
        std::fs::DirBuilder::new().recursive(true).mode(0o755).create(path)?;
        path.ancestors().skip(1).take(made).try_for_each(|dir| sync_directory(&File::open(dir)?))
    }
}

struct Directory {
    top: File,
    path: PathBuf,
    serial: u64,
    files: Arc<OpenFiles>,
    /// Cleared once the filesystem has refused `O_DIRECT`.
    direct: AtomicBool,
}

fn sync_directory(dir: &File) -> io::Result<()> {
    match retry_on_intr(|| fs::fsync(dir)) {
        // Some network filesystems have no such call; their servers order names themselves.
        Err(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP) => Ok(()),
        result => Ok(result?),
    }
}

fn same_file(a: Stat, b: Stat) -> io::Result<()> {
    if (a.st_dev, a.st_ino) == (b.st_dev, b.st_ino) { Ok(()) } else { Err(Errno::NOENT.into()) }
}

impl Directory {
    fn open(&self, name: &str, flags: OFlags) -> rustix::io::Result<File> {
        let name = if name.is_empty() { "." } else { name };
        // NONBLOCK, so that a FIFO in a file's place cannot hang the open.
        let mut flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOATIME;
        let mut retries = 0;
        loop {
            match fs::openat(&self.top, name, flags, Mode::RUSR | Mode::WUSR) {
                Err(Errno::INTR) => {}
                Err(Errno::PERM) if flags.contains(OFlags::NOATIME) => flags -= OFlags::NOATIME,
                Err(Errno::MFILE | Errno::NFILE) if retries < DESCRIPTOR_RETRIES => {
                    retries += 1;
                    self.close_files(|_| true);
                    std::thread::sleep(Duration::from_millis(10));
                }
                result => return result.map(File::from),
            }
        }
    }

    fn key(&self, name: &str, write: bool, access: Access) -> FileKey {
        FileKey { disk: self.serial, name: name.to_owned(), write, access }
    }

    fn file(&self, name: &str, write: bool, access: Access) -> rustix::io::Result<Arc<File>> {
        let key = self.key(name, write, access);
        if let Some(file) = self.files.lock().get(&key) {
            return Ok(file.clone());
        }
        let mut flags = if write { OFlags::WRONLY } else { OFlags::RDONLY };
        flags.set(OFlags::DIRECT, access == Access::Direct && self.direct.load(Relaxed));
        let file = Arc::new(self.open(name, flags)?);
        if access == Access::Direct && !flags.contains(OFlags::DIRECT) {
            // Readahead would fetch the symbols that a repair plan skips.
            let _ = fs::fadvise(&*file, 0, None, Advice::Random);
        }
        let evicted = self.files.lock().push(key, file.clone());
        // Closing can wait for a disk, so it happens outside the lock.
        drop(evicted);
        Ok(file)
    }

    /// Runs `work` on the open file, again without `O_DIRECT` if the filesystem refuses that.
    fn with_file<T>(
        &self,
        name: &str,
        write: bool,
        access: Access,
        mut work: impl FnMut(&File) -> rustix::io::Result<T>,
    ) -> io::Result<T> {
        let mut attempt = || work(&*self.file(name, write, access)?);
        match attempt() {
            Err(Errno::INVAL) if access == Access::Direct => {
                self.direct.store(false, Relaxed);
                self.forget(name);
                Ok(attempt()?)
            }
            result => Ok(result?),
        }
    }

    fn close_files(&self, which: impl Fn(&FileKey) -> bool) {
        let mut files = self.files.lock();
        let keys: Vec<_> = files.iter().map(|(key, _)| key).filter(|key| which(key)).cloned().collect();
        let closing: Vec<_> = keys.iter().map(|key| files.pop(key)).collect();
        drop(files);
        drop(closing);
    }

    fn stat(&self, name: &str) -> io::Result<Stat> {
        Ok(fs::statat(&self.top, name, AtFlags::SYMLINK_NOFOLLOW)?)
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        self.close_files(|key| key.disk == self.serial);
        // A child between fork and exec shares the descriptor, and would keep the lock.
        let _ = fs::flock(&self.top, FlockOperation::Unlock);
    }
}

impl Disk for Directory {
    fn lock(&self) -> io::Result<()> {
        Ok(fs::flock(&self.top, FlockOperation::NonBlockingLockExclusive)?)
    }

    fn place(&self) -> io::Result<Place> {
        let stat = fs::fstat(&self.top)?;
        Ok(Place {
            mount_point: mounts::mount_point(self.top.as_fd())?,
            subtree: PathBuf::new(),
            device: stat.st_dev,
            inode: stat.st_ino,
            hardware: mounts::whole_device(stat.st_dev),
        })
    }

    fn probe(&self, name: &str) -> io::Result<()> {
        same_file(fs::stat(&self.path)?, fs::fstat(&self.top)?)?;
        // Unlike stat, open fails on a filesystem that has shut down or lost its server.
        self.open(name, OFlags::RDONLY)?;
        Ok(())
    }

    fn space(&self) -> io::Result<Space> {
        let stat = fs::fstatvfs(&self.top)?;
        let bytes = |blocks: u64| blocks.saturating_mul(stat.f_frsize);
        let out_of_inodes = stat.f_files > 0 && stat.f_favail == 0;
        Ok(Space { total: bytes(stat.f_blocks), free: if out_of_inodes { 0 } else { bytes(stat.f_bavail) } })
    }

    fn list(&self, dir: &str) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::Dir::new(self.open(dir, OFlags::RDONLY | OFlags::DIRECTORY)?)? {
            match entry?.file_name().to_bytes() {
                b"." | b".." => {}
                name => names.push(text::escape(name)),
            }
        }
        Ok(names)
    }

    fn make_dir(&self, dir: &str) -> io::Result<()> {
        Ok(fs::mkdirat(&self.top, dir, Mode::RWXU)?)
    }

    fn remove_dir(&self, dir: &str) -> io::Result<()> {
        Ok(fs::unlinkat(&self.top, dir, AtFlags::REMOVEDIR)?)
    }

    fn sync_dir(&self, dir: &str) -> io::Result<()> {
        sync_directory(&self.open(dir, OFlags::RDONLY | OFlags::DIRECTORY)?)
    }

    fn create(&self, name: &str) -> io::Result<()> {
        self.open(name, OFlags::WRONLY | OFlags::CREATE)?;
        Ok(())
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        Ok(self.stat(name)?.st_size as u64)
    }

    fn read(&self, name: &str, offset: u64, into: &mut [u8], access: Access) -> io::Result<usize> {
        self.with_file(name, false, access, |file| {
            let mut done = 0;
            while done < into.len() {
                let read = retry_on_intr(|| rustix::io::pread(file, &mut into[done..], offset + done as u64))?;
                done += read;
                if read == 0 || (access == Access::Direct && read % BLOCK != 0) {
                    break;
                }
            }
            Ok(done)
        })
    }

    fn write(&self, name: &str, offset: u64, parts: &[&[u8]], access: Access) -> io::Result<()> {
        self.with_file(name, true, access, |file| {
            let mut slices: Vec<_> =
                parts.iter().filter(|part| !part.is_empty()).map(|part| IoSlice::new(part)).collect();
            let (mut rest, mut offset) = (&mut slices[..], offset);
            while !rest.is_empty() {
                let written = retry_on_intr(|| rustix::io::pwritev(file, rest, offset))?;
                if written == 0 {
                    return Err(Errno::IO);
                }
                offset += written as u64;
                IoSlice::advance_slices(&mut rest, written);
            }
            Ok(())
        })
    }

    fn set_len(&self, name: &str, len: u64) -> io::Result<()> {
        self.with_file(name, true, Access::Cached, |file| fs::ftruncate(file, len))
    }

    fn allocate(&self, name: &str, len: u64) -> io::Result<()> {
        self.with_file(name, true, Access::Cached, |file| {
            retry_on_intr(|| fs::fallocate(file, FallocateFlags::empty(), 0, len))
        })
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        let direct = self.files.lock().get(&self.key(name, true, Access::Direct)).cloned();
        let file = direct.map_or_else(|| self.file(name, true, Access::Cached), Ok)?;
        file.sync_data()?;
        // A descriptor outlives its name, and what it wrote would be gone with the next mount.
        same_file(self.stat(name)?, fs::fstat(&*file)?)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.forget(from);
        fs::renameat(&self.top, from, &self.top, to)?;
        self.forget(to);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.forget(name);
        Ok(fs::unlinkat(&self.top, name, AtFlags::empty())?)
    }

    fn forget(&self, name: &str) {
        for write in [false, true] {
            for access in [Access::Cached, Access::Direct] {
                let file = self.files.lock().pop(&self.key(name, write, access));
                drop(file);
            }
        }
    }
}
