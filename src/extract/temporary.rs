//! The name that a copy has until it is whole and durable.

use std::ffi::OsStr;
use std::path::Path;

use rustix::fs::{self as sys, CWD, RenameFlags};
use rustix::io::Errno;

const PREFIX: &str = ".pbfs-partial-";

/// Its length does not depend on the real name, which may be as long as any can be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Temporary {
    /// Stands for one file in one state of one pool.
    pub key: u64,
    /// The bytes before this offset are right and durable, so a later run can carry on from there.
    pub durable: u64,
}

impl Temporary {
    pub fn name(self) -> String {
        format!("{PREFIX}{:016x}-{}", self.key, self.durable)
    }

    pub fn parse(name: &OsStr) -> Option<Self> {
        let (key, durable) = name.to_str()?.strip_prefix(PREFIX)?.split_once('-')?;
        let parsed = Self { key: u64::from_str_radix(key, 16).ok()?, durable: durable.parse().ok()? };
        (*name == *parsed.name()).then_some(parsed)
    }
}

/// Renames, but fails with `EXIST` rather than replace anything.
pub(super) fn rename_to_new(from: &Path, to: &Path) -> rustix::io::Result<()> {
    match sys::renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
        // NFS and most FUSE filesystems lack the flag.
        Err(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP) => {}
        result => return result,
    }
    match sys::link(from, to) {
        Ok(()) => sys::unlink(from),
        Err(Errno::EXIST) => Err(Errno::EXIST),
        // Without links either, looking first is the best that can be done.
        Err(_) => match sys::lstat(to) {
            Ok(_) => Err(Errno::EXIST),
            Err(Errno::NOENT) => sys::rename(from, to),
            Err(errno) => Err(errno),
        },
    }
}
