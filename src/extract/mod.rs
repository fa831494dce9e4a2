//! Copies files out of a pool into a plain directory, saving what can be read and naming the rest.

mod contents;
mod report;
mod walk;

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self as sys, AtFlags, CWD, FileType, Mode, OFlags, Timestamps, XattrFlags};
use rustix::io::Errno;
use rustix::process::{getegid, geteuid};

use crate::error::{Error, Result};
use crate::fs::{Fs, Ino, Inode, Kind};
use crate::text::{escape, show};
use contents::Contents;
use report::Tally;
pub use report::{Loss, Observer, Totals};
pub use walk::Selection;
use walk::{Visit, Walk};

struct Extraction<'a> {
    fs: &'a Fs,
    to: &'a Path,
    tally: Tally<'a>,
    /// The directories on the way down, and whether each was made here. Going by descriptor copes
    /// with paths of any length, and never follows a link that the target had in it.
    open: Vec<(OwnedFd, bool)>,
    first_names: HashMap<Ino, PathBuf>,
}

/// Carries on past everything but a target that cannot take any more.
pub fn extract(fs: &Fs, selection: &Selection, to: &Path, observer: &mut dyn Observer) -> Result<Totals> {
    selection.check(fs)?;
    let tally = Tally::new(observer, walk::data_bytes(fs, selection));
    let mut job = Extraction { fs, to, tally, open: Vec::new(), first_names: HashMap::new() };
    let mut walk = Walk::new(fs, selection);
    while let Some((path, step)) = walk.next() {
        let result = match step {
            Visit::Enter => job.enter(&path).inspect_err(|_| walk.skip_directory()),
            Visit::Leaf(inode) => job.leaf(&path, &inode),
            Visit::Leave(inode) => job.leave(&path, &inode),
            Visit::Unreadable(error) => Err(error),
        };
        match result {
            Err(error) if path.parent().is_none() && job.open.is_empty() && job.tally.totals.files == 0 => {
                return Err(error.context(format!("cannot extract into {}", show(to))));
            }
            Err(error) if matches!(error.errno(), libc::ENOSPC | libc::EDQUOT | libc::EROFS) => {
                let at = show(&job.destination(&path));
                return Err(error.context(format!("stopped at {at}, which is incomplete; extract to a larger disk")));
            }
            Err(error) => job.tally.lose(Loss::Other(path, error)),
            Ok(()) => {}
        }
    }
    Ok(job.tally.totals)
}

fn failed(what: impl std::fmt::Display) -> impl FnOnce(Errno) -> Error {
    move |errno| match errno {
        Errno::EXIST => Error::new(libc::EEXIST, "the target has it already, and nothing is overwritten"),
        errno => Error::from(io::Error::from(errno)).context(format!("cannot {what}")),
    }
}

impl Extraction<'_> {
    fn destination(&self, path: &Path) -> PathBuf {
        self.to.join(path.strip_prefix("/").unwrap_or(path))
    }

    /// A short path to an entry of the directory that is open.
    fn handle(&self, path: &Path) -> PathBuf {
        match self.open.last().zip(path.file_name()) {
            Some(((dir, _), name)) => Path::new(&format!("/proc/self/fd/{}", dir.as_raw_fd())).join(name),
            None => self.to.to_owned(),
        }
    }

    fn enter(&mut self, path: &Path) -> Result<()> {
        let at = self.handle(path);
        let mut flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        match at.parent() {
            Some(parent) if self.open.is_empty() => std::fs::create_dir_all(parent)?,
            _ => flags |= OFlags::NOFOLLOW,
        }
        // Private until it is complete and has its owner.
        let made = match sys::mkdir(&at, Mode::RWXU) {
            Err(Errno::EXIST) => false,
            made => made.map(|()| true).map_err(failed("make the directory"))?,
        };
        self.open.push((sys::open(&at, flags, Mode::empty()).map_err(failed("open it as a directory"))?, made));
        Ok(())
    }

    fn leave(&mut self, path: &Path, inode: &Inode) -> Result<()> {
        let Some((dir, made)) = self.open.pop() else { return Ok(()) };
        if made {
            self.restore_attributes(path, inode);
        }
        // The copy may be the only one that is left.
        if self.open.is_empty() { sys::syncfs(dir).map_err(failed("flush the copies")) } else { Ok(()) }
    }

    fn leaf(&mut self, path: &Path, inode: &Inode) -> Result<()> {
        let at = self.handle(path);
        // Where a link cannot be made, a second copy will do.
        let linked = self.first_names.get(&inode.ino).is_some_and(|first| sys::link(first, &at).is_ok());
        if !linked {
            let private = Mode::RUSR | Mode::WUSR;
            match inode.kind {
                Kind::File => {
                    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
                    let file = sys::open(&at, flags, private).map_err(failed("create it"))?;
                    Contents { fs: self.fs, tally: &mut self.tally }.copy(path, inode, &file.into())?;
                }
                Kind::Symlink => sys::symlink(OsStr::from_bytes(&inode.target), &at).map_err(failed("create it"))?,
                kind => {
                    let kind = FileType::from_raw_mode((kind as u32) << 12);
                    sys::mknodat(CWD, &at, kind, private, inode.rdev.into()).map_err(failed("create it"))?;
                }
            }
            self.restore_attributes(path, inode);
            if inode.nlink > 1 {
                self.first_names.insert(inode.ino, self.destination(path));
            }
        }
        self.tally.totals.files += 1;
        Ok(())
    }

    /// In this order, since a change of owner clears capabilities and the setuid bit.
    fn restore_attributes(&mut self, path: &Path, inode: &Inode) {
        let at = self.handle(path);
        let mut results = Vec::new();
        let mut owned = (inode.uid, inode.gid) == (geteuid().as_raw(), getegid().as_raw());
        if geteuid().is_root() {
            let result = std::os::unix::fs::lchown(&at, Some(inode.uid), Some(inode.gid));
            owned = result.is_ok();
            results.push(result.map_err(|error| Error::from(error).context("cannot set its owner")));
        }
        match self.fs.listxattr(inode.ino) {
            Ok(names) => results.extend(names.iter().map(|name| {
                let value = self.fs.getxattr(inode.ino, name)?;
                sys::lsetxattr(&at, &name[..], &value, XattrFlags::empty())
                    .map_err(failed(format!("set {}", escape(name))))
            })),
            Err(error) => results.push(Err(error.context("cannot list its extended attributes"))),
        }
        if inode.kind != Kind::Symlink {
            // A program must not come to run with the rights of somebody who never owned it.
            let privileges = if owned || inode.is_dir() { Mode::empty() } else { Mode::SUID | Mode::SGID };
            let mode = Mode::from_raw_mode(inode.perm.into()) - privileges;
            results.push(sys::chmod(&at, mode).map_err(failed("set its mode")));
        }
        let times = Timestamps { last_access: inode.atime.into(), last_modification: inode.mtime.into() };
        results.push(sys::utimensat(CWD, &at, &times, AtFlags::SYMLINK_NOFOLLOW).map_err(failed("set its times")));
        results
            .into_iter()
            .filter_map(Result::err)
            .for_each(|error| self.tally.lose(Loss::Other(path.to_owned(), error)));
    }
}
