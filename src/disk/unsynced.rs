//! Follows each write until a sync has answered for it.
//!
//! Network filesystems report a failed write later, to the descriptor that made it, and some only
//! when that is closed. So the descriptor is held here, whatever becomes of it in the cache of open
//! files, and a sync asks it both ways.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::IntoRawFd;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{self, Stat};
use rustix::io::Errno;

use super::is_shortage;

/// Closes a file and, unlike dropping it, says what the filesystem answered.
pub fn close(file: File) -> io::Result<()> {
    // SAFETY: the descriptor was taken out of its owner, so nothing uses or closes it again.
    if unsafe { libc::close(file.into_raw_fd()) } == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Fails with `NotFound` unless both are the same file.
pub fn same_file(a: Stat, b: Stat) -> io::Result<()> {
    if (a.st_dev, a.st_ino) == (b.st_dev, b.st_ino) { Ok(()) } else { Err(Errno::NOENT.into()) }
}

fn errno_of(error: &io::Error) -> Errno {
    Errno::from_io_error(error).unwrap_or(Errno::IO)
}

/// The writes to one file since it was last synced.
struct Writes {
    /// The descriptor that made the latest of them.
    file: Arc<File>,
    /// What an earlier descriptor reported.
    failure: Option<io::Error>,
}

/// The files of one disk that have been written since they were synced. Each file has one writer at
/// a time, which also syncs it.
pub struct Unsynced {
    files: Mutex<HashMap<String, Writes>>,
    /// Why a sync of writes failed, until the caller has written or read the file again.
    failed: Mutex<HashMap<String, Errno>>,
    close: fn(File) -> io::Result<()>,
}

impl Unsynced {
    pub fn new(close: fn(File) -> io::Result<()>) -> Self {
        Self { files: Mutex::default(), failed: Mutex::default(), close }
    }

    /// What closing the file would report. The kernel asks the filesystem whenever any copy of a
    /// descriptor is closed, so the file itself can stay open.
    fn check_close(&self, file: &File) -> io::Result<()> {
        (self.close)(file.try_clone()?)
    }

    fn take(&self, name: &str) -> Option<Writes> {
        self.failed.lock().remove(name);
        self.files.lock().remove(name)
    }

    fn put(&self, name: &str, writes: Writes) {
        let replaced = self.files.lock().insert(name.to_owned(), writes);
        // Closing can wait for a disk, so it happens outside the lock.
        drop(replaced);
    }

    /// Call this before writing through `file`.
    pub fn note_write(&self, name: &str, file: &Arc<File>) {
        let failure = self.take(name).and_then(|earlier| {
            if Arc::ptr_eq(&earlier.file, file) {
                return earlier.failure;
            }
            earlier.failure.or_else(|| self.hand_over(earlier.file, file).err())
        });
        self.put(name, Writes { file: file.clone(), failure });
    }

    /// Whoever reads a file from the disk sees for themselves what a failed write has left.
    pub fn note_direct_read(&self, name: &str) {
        self.failed.lock().remove(name);
    }

    /// Fails unless a sync of `new` can answer for what was written through `old`.
    fn hand_over(&self, old: Arc<File>, new: &File) -> io::Result<()> {
        same_file(fs::fstat(&*old)?, fs::fstat(new)?)?;
        Arc::try_unwrap(old).map_or_else(|shared| self.check_close(&shared), self.close)
    }

    /// Closes a descriptor that wrote nothing, but may be told about the writes of another.
    pub fn close_other(&self, name: &str, file: File) -> io::Result<()> {
        (self.close)(file).inspect_err(|error| {
            if let Some(writes) = self.files.lock().get_mut(name) {
                writes.failure.get_or_insert(errno_of(error).into());
            }
        })
    }

    /// Syncs the descriptor that wrote the file, or else the one that `open` gives, and returns it.
    /// Unlike `fsync`, it does not succeed just by being called again after a failure.
    pub fn sync(&self, name: &str, open: impl FnOnce() -> io::Result<Arc<File>>) -> io::Result<Arc<File>> {
        if let Some(&errno) = self.failed.lock().get(name) {
            return Err(errno.into());
        }
        let Some(Writes { file, failure }) = self.take(name) else {
            let file = open()?;
            return file.sync_data().map(|()| file);
        };
        let synced = file.sync_data();
        let closed = self.check_close(&file);
        if closed.as_ref().is_err_and(is_shortage) {
            // The descriptor may not have been asked, so the next sync has to ask it.
            self.put(name, Writes { file: file.clone(), failure: None });
        }
        let result = failure.map_or(synced.and(closed), Err);
        if let Some(error) = result.as_ref().err().filter(|error| !is_shortage(error)) {
            self.failed.lock().insert(name.to_owned(), errno_of(error));
        }
        result.map(|()| file)
    }

    pub fn renamed(&self, from: &str, to: &str) {
        self.removed(to);
        if let Some(writes) = self.take(from) {
            self.put(to, writes);
        }
    }

    pub fn removed(&self, name: &str) {
        drop(self.take(name));
    }

    pub fn clear(&self) {
        let files = std::mem::take(&mut *self.files.lock());
        drop(files);
    }
}
