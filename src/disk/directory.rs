//! A disk that is a directory of a mounted filesystem.

mod owner;

use std::fs::File;
use std::io::{self, IoSlice};
use std::num::{NonZeroU64, NonZeroUsize};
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

use self::owner::{UsersDirectory, explain_denial};
use super::unsynced::{self, Unsynced, same_file};
use super::{Access, BLOCK, Disk, Host, Place, Space, parent};
use crate::mount::Storage;
use crate::mount::backing::{self, Mount};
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
    /// Closes a file that was written. Tests put one here that fails.
    close: fn(File) -> io::Result<()>,
}

impl Default for LocalHost {
    fn default() -> Self {
        Self {
            files: Arc::new(Mutex::new(LruCache::new(OPEN_FILES))),
            opened: AtomicU64::new(0),
            close: unsynced::close,
        }
    }
}

impl LocalHost {
    /// Gives a refused access to the directory at `path` its cause and the way out.
    pub fn explain_denial(path: &Path, error: io::Error) -> io::Error {
        explain_denial(path, path, error)
    }
}

impl Host for LocalHost {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(Arc::new(Directory {
            top: fs::open(path, flags, Mode::empty()).map_err(|errno| explain_device(path, errno))?.into(),
            path: path.to_owned(),
            serial: self.opened.fetch_add(1, Relaxed),
            files: self.files.clone(),
            unsynced: Unsynced::new(self.close),
            direct: AtomicBool::new(true),
        }))
    }

    fn create(&self, path: &Path) -> io::Result<()> {
        let made = path.ancestors().take_while(|dir| !dir.exists()).count();
        std::fs::DirBuilder::new().recursive(true).mode(0o755).create(path)?;
        path.ancestors().skip(1).take(made).try_for_each(|dir| sync_directory(&File::open(dir)?))
    }
}

/// Those who come from other RAID systems give devices for disks.
fn explain_device(path: &Path, errno: Errno) -> io::Error {
    if errno == Errno::NOTDIR
        && fs::stat(path).is_ok_and(|stat| fs::FileType::from_raw_mode(stat.st_mode).is_block_device())
    {
        let advice = "it is a block device, so format it, as with mkfs.ext4, and mount it first";
        return io::Error::new(io::ErrorKind::NotADirectory, advice);
    }
    errno.into()
}

struct Directory {
    top: File,
    path: PathBuf,
    serial: u64,
    files: Arc<OpenFiles>,
    unsynced: Unsynced,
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

    /// Makes an error about `name` say who owns it, if that is the trouble.
    fn about(&self, name: &str) -> impl Fn(Errno) -> io::Error {
        move |errno| explain_denial(&self.path, &self.path.join(name), errno.into())
    }

    /// The same for making or removing `name`, which is up to its directory.
    fn about_parent(&self, name: &str) -> impl Fn(Errno) -> io::Error {
        self.about(parent(name))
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
        mut work: impl FnMut(&Arc<File>) -> rustix::io::Result<T>,
    ) -> io::Result<T> {
        let mut attempt = || work(&self.file(name, write, access)?);
        match attempt() {
            Err(Errno::INVAL) if access == Access::Direct => {
                self.direct.store(false, Relaxed);
                self.forget(name);
                attempt().map_err(self.about(name))
            }
            result => result.map_err(self.about(name)),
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
        fs::statat(&self.top, name, AtFlags::SYMLINK_NOFOLLOW).map_err(self.about(name))
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        self.close_files(|key| key.disk == self.serial);
        self.unsynced.clear();
        // A child between fork and exec shares the descriptor, and would keep the lock.
        let _ = fs::flock(&self.top, FlockOperation::Unlock);
    }
}

impl Disk for Directory {
    fn lock(&self) -> io::Result<()> {
        Ok(fs::flock(&self.top, FlockOperation::NonBlockingLockExclusive)?)
    }

    fn place(&self) -> io::Result<Place> {
        let (top, stat) = (self.top.as_fd(), fs::fstat(&self.top)?);
        let mount = Mount::of(top);
        let storage = mount.as_ref().map_or_else(|| Storage::unknown(stat.st_dev), |mount| mount.storage.clone());
        Ok(Place {
            mount_point: backing::mount_point(top)?,
            subtree: mount.and_then(|mount| mount.subtree(top)).unwrap_or_default(),
            device: stat.st_dev,
            inode: stat.st_ino,
            filesystem: storage.filesystem,
            drives: storage.drives,
        })
    }

    fn mount(&self) -> Mount {
        Mount::of(self.top.as_fd()).unwrap_or_default()
    }

    fn probe(&self, name: &str) -> io::Result<()> {
        same_file(fs::stat(&self.path)?, fs::fstat(&self.top)?)?;
        // Unlike stat, open fails on a filesystem that has shut down or lost its server.
        self.open(name, OFlags::RDONLY).map_err(self.about(name))?;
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
        for entry in fs::Dir::new(self.open(dir, OFlags::RDONLY | OFlags::DIRECTORY).map_err(self.about(dir))?)? {
            match entry?.file_name().to_bytes() {
                b"." | b".." => {}
                name => names.push(text::escape(name)),
            }
        }
        Ok(names)
    }

    fn make_dir(&self, dir: &str) -> io::Result<()> {
        match UsersDirectory::around(&self.top, dir) {
            Some(around) => around.make_dir(),
            None => fs::mkdirat(&self.top, dir, Mode::RWXU).map_err(self.about_parent(dir)),
        }
    }

    fn remove_dir(&self, dir: &str) -> io::Result<()> {
        fs::unlinkat(&self.top, dir, AtFlags::REMOVEDIR).map_err(self.about_parent(dir))
    }

    fn sync_dir(&self, dir: &str) -> io::Result<()> {
        sync_directory(&self.open(dir, OFlags::RDONLY | OFlags::DIRECTORY).map_err(self.about(dir))?)
    }

    fn create(&self, name: &str) -> io::Result<()> {
        if let Some(around) = UsersDirectory::around(&self.top, name) {
            // Opening it again reports whatever is wrong.
            let _ = around.create();
        }
        self.unsynced.close_other(name, self.open(name, OFlags::WRONLY | OFlags::CREATE).map_err(self.about(name))?)
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        Ok(self.stat(name)?.st_size as u64)
    }

    fn read(&self, name: &str, offset: u64, into: &mut [u8], access: Access) -> io::Result<usize> {
        if access == Access::Direct {
            self.unsynced.note_direct_read(name);
        }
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

    fn advise_reading(&self, name: &str, offset: u64, len: u64) {
        let advise = |file: &Arc<File>| fs::fadvise(file, offset, NonZeroU64::new(len), Advice::WillNeed);
        // The read that follows reports whatever is wrong.
        let _ = self.with_file(name, false, Access::Cached, advise);
    }

    fn write(&self, name: &str, offset: u64, parts: &[&[u8]], access: Access) -> io::Result<()> {
        self.with_file(name, true, access, |file| {
            self.unsynced.note_write(name, file);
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
        let file = self.unsynced.sync(name, || self.file(name, true, Access::Cached).map_err(self.about(name)))?;
        // A descriptor outlives its name, and what it wrote would be gone with the next mount.
        same_file(self.stat(name)?, fs::fstat(&*file)?)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.forget(from);
        fs::renameat(&self.top, from, &self.top, to).map_err(self.about_parent(to))?;
        self.forget(to);
        self.unsynced.renamed(from, to);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.forget(name);
        // NFS cannot delete a file that is still open.
        self.unsynced.removed(name);
        fs::unlinkat(&self.top, name, AtFlags::empty()).map_err(self.about_parent(name))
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

#[cfg(test)]
mod tests {
    use std::io::Seek;

    use super::*;

    /// Marks the descriptor that wrote `name` as one whose write has failed on the server. The mark is
    /// its position, which copies of it share and nothing else moves.
    fn lose_write(host: &LocalHost, name: &str) {
        let files = host.files.lock();
        let (_, file) = files.iter().find(|(key, _)| key.name == name && key.write).unwrap();
        file.as_ref().seek(io::SeekFrom::Start(1)).unwrap();
    }

    /// Reports a lost write once, and only through the descriptor that made it, as SSHFS does.
    fn close_remote(mut file: File) -> io::Result<()> {
        let lost = file.stream_position()? != 0;
        file.rewind()?;
        if lost { Err(Errno::DQUOT.into()) } else { Ok(()) }
    }

    fn write(disk: &dyn Disk, name: &str) {
        disk.create(name).unwrap();
        disk.write(name, 0, &[b"bytes"], Access::Cached).unwrap();
    }

    #[test]
    fn no_sync_vouches_for_a_write_whose_close_fails() {
        let keep = |_: &dyn Disk| {};
        let forget = |disk: &dyn Disk| disk.forget("file");
        let evict = |disk: &dyn Disk| {
            for name in (0..OPEN_FILES.get()).map(|number| number.to_string()) {
                disk.create(&name).unwrap();
                disk.read(&name, 0, &mut [0], Access::Cached).unwrap();
            }
        };
        let events: [fn(&dyn Disk); 3] = [keep, forget, evict];
        for (event, writes_again) in events.into_iter().flat_map(|event| [(event, false), (event, true)]) {
            let (temp, host) = (tempfile::tempdir().unwrap(), LocalHost { close: close_remote, ..Default::default() });
            let disk = host.open(temp.path()).unwrap();
            write(&*disk, "file");
            lose_write(&host, "file");
            event(&*disk);
            if writes_again {
                write(&*disk, "file");
            }
            for _ in 0..2 {
                assert_eq!(disk.sync("file").unwrap_err().raw_os_error(), Some(libc::EDQUOT));
                disk.forget("file");
            }
            write(&*disk, "file");
            disk.sync("file").unwrap();
        }
    }

    #[test]
    fn a_failed_write_follows_its_file_until_that_is_read_or_removed() {
        let (temp, host) = (tempfile::tempdir().unwrap(), LocalHost { close: close_remote, ..Default::default() });
        let disk = host.open(temp.path()).unwrap();
        for name in ["moved", "removed"] {
            write(&*disk, name);
            lose_write(&host, name);
        }
        disk.rename("moved", "target").unwrap();
        assert_eq!(disk.sync("target").unwrap_err().raw_os_error(), Some(libc::EDQUOT));
        crate::disk::read_file(&*disk, "target", BLOCK).unwrap();
        disk.sync("target").unwrap();
        disk.remove("removed").unwrap();
        write(&*disk, "removed");
        disk.sync("removed").unwrap();
    }
}
