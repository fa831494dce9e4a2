//! A directory of the target, from when it is made or found until it has its attributes.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self as sys, Mode, OFlags, Timespec};
use rustix::io::Errno;
use rustix::process::geteuid;

use super::attributes;
use super::failure::failed;
use super::source::Source;
use super::temporary::Temporary;
use crate::error::{Error, Result};
use crate::fs::Inode;

/// The mode of a directory until it is complete. It is private, so the sticky bit means nothing else there,
/// and a later run knows it by that even after a power cut.
const UNFINISHED: Mode = Mode::RWXU.union(Mode::SVTX);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    /// By this run, or by one that did not finish it.
    Made,
    /// It has the mode and the time of the pool's directory, and gets them back.
    Finished,
    /// The user's, whose attributes are left alone.
    Foreign,
}

/// Going by descriptor copes with paths of any length, and never follows a link that the target had in it.
pub(super) struct Directory {
    pub file: File,
    pub origin: Origin,
    pub device: u64,
    /// FUSE does not pass `syncfs` on, so each file there needs its own flush.
    pub ignores_syncfs: bool,
    owner: u32,
    /// What earlier runs have left of large files.
    partials: RefCell<Vec<Temporary>>,
}

impl Directory {
    /// `is_unfinished` is the word of the record, which also holds on a filesystem without modes.
    pub fn open(at: &Path, inode: &Inode, is_unfinished: bool) -> Result<Self> {
        let origin = match sys::mkdir(at, UNFINISHED) {
            Err(Errno::EXIST) => reopen(at, inode, is_unfinished)?,
            made => made.map(|()| Origin::Made).map_err(failed("make the directory"))?,
        };
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC | OFlags::NOFOLLOW;
        let file = File::from(sys::open(at, flags, Mode::empty()).map_err(failed("open it as a directory"))?);
        let ignores_syncfs =
            sys::fstatfs(&file).is_ok_and(|found| found.f_type as u64 == libc::FUSE_SUPER_MAGIC as u64);
        let found = file.metadata()?;
        Ok(Self { file, origin, device: found.dev(), ignores_syncfs, owner: found.uid(), partials: RefCell::default() })
    }

    /// A short path to one of its entries.
    pub fn entry(&self, name: impl AsRef<OsStr>) -> PathBuf {
        Path::new(&format!("/proc/self/fd/{}", self.file.as_raw_fd())).join(name.as_ref())
    }

    /// Whether a file in it may be written to and believed. Some filesystems give all files one owner.
    pub fn is_own_file(&self, found: &Metadata) -> bool {
        found.is_file() && found.nlink() == 1 && [geteuid().as_raw(), self.owner].contains(&found.uid())
    }

    /// Deletes the temporary files of earlier runs, but for those that can be carried on.
    pub fn sweep(&self, Source { fs, inode }: Source) {
        let names = std::fs::read_dir(self.entry(".")).into_iter().flatten().map_while(Result::ok);
        let temporaries: Vec<_> = names.filter_map(|entry| Temporary::parse(&entry.file_name())).collect();
        // The pool itself may hold the remains of an extraction, which are files like any other.
        let is_leftover = |temporary: &Temporary| {
            let found = fs.lookup(inode.ino, OsStr::new(&temporary.name()).as_bytes());
            found.is_err_and(|error| error.errno() == libc::ENOENT)
        };
        for temporary in temporaries.into_iter().filter(is_leftover) {
            if temporary.durable == 0 { self.discard(temporary) } else { self.partials.borrow_mut().push(temporary) }
        }
    }

    pub fn take_partial(&self, key: u64) -> Option<Temporary> {
        self.partials.borrow_mut().extract_if(.., |partial| partial.key == key).next()
    }

    pub fn discard(&self, temporary: Temporary) {
        // The next run tries again.
        let _ = sys::unlink(self.entry(temporary.name()));
    }

    /// Does for the names in it what `syncfs` would, where that is ignored.
    pub fn flush_names(&self) -> Result<()> {
        match self.ignores_syncfs.then(|| sys::fsync(&self.file)) {
            None | Some(Err(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP)) => Ok(()),
            Some(flushed) => flushed.map_err(failed("flush it")),
        }
    }

    /// Call it once all its entries have their names. Returns what could not be set.
    pub fn finish(&self, source: Source, at: &Path) -> Vec<Error> {
        self.partials.take().into_iter().for_each(|partial| self.discard(partial));
        match self.origin {
            Origin::Made => attributes::restore(source, at),
            Origin::Finished if !self.file.metadata().is_ok_and(|found| is_finished(&found, source.inode)) => {
                let mode = Mode::from_raw_mode(source.inode.perm.into());
                let results = [attributes::set_times(source.inode, at), attributes::set_mode(mode, at)];
                results.into_iter().filter_map(Result::err).collect()
            }
            Origin::Finished | Origin::Foreign => Vec::new(),
        }
    }
}

/// Finds out whose directory it is, and makes one of an earlier run writable again.
fn reopen(at: &Path, inode: &Inode, is_unfinished: bool) -> Result<Origin> {
    let found = at.symlink_metadata().map_err(failed("look at it"))?;
    let mode = Mode::from_raw_mode(found.mode());
    let origin = if !found.is_dir() {
        Origin::Foreign
    } else if is_unfinished || mode - Mode::SGID == UNFINISHED {
        Origin::Made
    } else if is_finished(&found, inode) {
        Origin::Finished
    } else {
        Origin::Foreign
    };
    if origin != Origin::Foreign && !mode.contains(Mode::RWXU) && !geteuid().is_root() {
        // If this fails, so does whatever needed it, and that is reported.
        let _ = sys::chmod(at, UNFINISHED);
    }
    Ok(origin)
}

fn is_finished(found: &Metadata, inode: &Inode) -> bool {
    let time = Timespec::from(inode.mtime);
    let owner = if geteuid().is_root() { inode.uid } else { geteuid().as_raw() };
    (found.mode() & 0o7777, found.uid()) == (inode.perm.into(), owner)
        && (found.mtime(), found.mtime_nsec()) == (time.tv_sec, time.tv_nsec)
}
