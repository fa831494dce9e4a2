//! Gives a copy the owner, the extended attributes, the times and the mode of its original.

use std::path::Path;

use rustix::fs::{self as sys, AtFlags, CWD, Mode, Timestamps, XattrFlags};
use rustix::process::{getegid, geteuid};

use super::failure::failed;
use super::source::Source;
use crate::error::{Error, Result};
use crate::fs::{Inode, Kind};
use crate::text::escape;

/// Returns what could not be set. A change of owner clears capabilities and the setuid bit, so it comes
/// first. The mode comes last, since that of a directory shows whether it is finished.
pub(super) fn restore(Source { fs, inode }: Source, at: &Path) -> Vec<Error> {
    let mut results = Vec::new();
    let mut owned = (inode.uid, inode.gid) == (geteuid().as_raw(), getegid().as_raw());
    if geteuid().is_root() {
        let result = std::os::unix::fs::lchown(at, Some(inode.uid), Some(inode.gid));
        owned = result.is_ok();
        results.push(result.map_err(failed("set its owner")));
    }
    match fs.listxattr(inode.ino) {
        Ok(names) => results.extend(names.iter().map(|name| {
            let value = fs.getxattr(inode.ino, name)?;
            sys::lsetxattr(at, &name[..], &value, XattrFlags::empty()).map_err(failed(format!("set {}", escape(name))))
        })),
        Err(error) => results.push(Err(error.context("cannot list its extended attributes"))),
    }
    results.push(set_times(inode, at));
    if inode.kind != Kind::Symlink {
        // A program must not come to run with the rights of somebody who never owned it.
        let privileges = if owned || inode.is_dir() { Mode::empty() } else { Mode::SUID | Mode::SGID };
        results.push(set_mode(Mode::from_raw_mode(inode.perm.into()) - privileges, at));
    }
    results.into_iter().filter_map(Result::err).collect()
}

pub(super) fn set_times(inode: &Inode, at: &Path) -> Result<()> {
    let times = Timestamps { last_access: inode.atime.into(), last_modification: inode.mtime.into() };
    sys::utimensat(CWD, at, &times, AtFlags::SYMLINK_NOFOLLOW).map_err(failed("set its times"))
}

pub(super) fn set_mode(mode: Mode, at: &Path) -> Result<()> {
    sys::chmod(at, mode).map_err(failed("set its mode"))
}
