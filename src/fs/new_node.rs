//! What a new file of any kind is made from.

use super::cookie::Cookie;
use super::inode::{Counters, Inode, Kind, PERMISSIONS, ROOT};
use super::protection::Protection;
use super::time::Time;
use crate::error::{Result, fail};
use crate::meta::{Ino, Txn};

const MAX_TARGET: usize = 4095;

#[derive(Clone, Copy, Debug)]
pub struct NewNode<'a> {
    pub kind: Kind,
    pub perm: u16,
    /// Applies unless the directory has a default ACL.
    pub umask: u16,
    pub uid: u32,
    pub gid: u32,
    /// The number of the device that a device node stands for.
    pub rdev: u32,
    /// Where a symbolic link points.
    pub target: &'a [u8],
}

impl NewNode<'_> {
    /// Owned by root.
    pub fn new(kind: Kind, perm: u16) -> Self {
        Self { kind, perm, umask: 0, uid: 0, gid: 0, rdev: 0, target: &[] }
    }

    /// Gives it a number. `epoch` is the label's, and tells it from a lost inode that had the same number.
    pub(super) fn make_inode(&self, txn: &mut Txn, dir: Ino, epoch: u64) -> Result<Inode> {
        let target = match (self.kind, self.target.len()) {
            (Kind::Symlink, 0) => return fail(libc::ENOENT),
            (Kind::Symlink, 1..=MAX_TARGET) => self.target,
            (Kind::Symlink, _) => return fail(libc::ENAMETOOLONG),
            _ => &[],
        };
        let (now, is_dir) = (Time::now(), self.kind == Kind::Directory);
        Ok(Inode {
            ino: Counters::allocate(txn)?,
            generation: epoch as u32,
            kind: self.kind,
            perm: self.perm & PERMISSIONS,
            protection: Protection::NONE,
            nlink: if is_dir { 2 } else { 1 },
            uid: self.uid,
            gid: self.gid,
            size: target.len() as u64,
            mapped: 0,
            atime: now,
            mtime: now,
            ctime: now,
            btime: now,
            rdev: if matches!(self.kind, Kind::CharDevice | Kind::BlockDevice) { self.rdev } else { 0 },
            target: target.to_vec(),
            parent: if is_dir { dir } else { ROOT },
            next_cookie: Cookie::FIRST,
            trim_from: None,
        })
    }
}
