//! Reads and changes an inode's mode, owner, times, size and flags.

use std::ops::Range;

use super::acl;
use super::filesystem::Fs;
use super::inode::{Inode, MAX_SIZE, PERMISSIONS};
use super::orphans::{self, STEP};
use super::protection::Protection;
use super::time::Time;
use crate::error::{Result, fail};
use crate::meta::{Ino, Need, Txn};
use crate::pool::Feature;

/// `None` leaves a field as it is, except that the change time defaults to now, and so does the
/// modification time if the size changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub perm: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    pub ctime: Option<Time>,
    /// Bits to take out of the mode, such as setuid.
    pub clear_perm: u16,
}

impl Changes {
    /// An append-only inode can still be touched, and lose its privileges, as it does when it is written to.
    fn check_protection(&self, inode: &Inode) -> Result<()> {
        let new_times =
            [(self.atime, inode.atime), (self.mtime, inode.mtime)].map(|(new, old)| new.filter(|&new| new != old));
        let forges_time = new_times.iter().any(|&time| time.is_some() && time != self.ctime);
        if forges_time || self.perm.is_some() || self.uid.is_some() || self.gid.is_some() || self.size.is_some() {
            inode.protection.check_changing()
        } else if new_times != [None; 2] || inode.perm & self.clear_perm != 0 {
            inode.protection.check_adding()
        } else {
            Ok(())
        }
    }
}

impl Fs {
    pub fn getattr(&self, ino: Ino) -> Result<Inode> {
        Inode::load(&self.store.view()?, ino)
    }

    pub fn setattr(&self, ino: Ino, changes: &Changes) -> Result<Inode> {
        let (mut txn, old) = match changes.size {
            Some(size) if size > MAX_SIZE => return fail(libc::EFBIG),
            Some(_) => self.begin_on_file(ino, Need::Nothing)?,
            None => self.store.begin(Need::Nothing).and_then(|txn| Inode::load(&txn, ino).map(|inode| (txn, inode)))?,
        };
        changes.check_protection(&old)?;
        let (mut inode, now) = (old.clone(), Time::now());
        inode.perm = changes.perm.unwrap_or(old.perm) & PERMISSIONS & !changes.clear_perm;
        if inode.perm != old.perm {
            acl::follow_mode(&mut txn, &inode)?;
        }
        self.resize(&mut txn, &mut inode, changes.size.unwrap_or(old.size))?;
        inode.uid = changes.uid.unwrap_or(old.uid);
        inode.gid = changes.gid.unwrap_or(old.gid);
        inode.atime = changes.atime.unwrap_or(old.atime);
        inode.mtime = changes.mtime.unwrap_or(if inode.size == old.size { old.mtime } else { now });
        inode.ctime = changes.ctime.unwrap_or(now);
        // The kernel often sends times that are here already, and they should cost no commit.
        if inode != old {
            inode.save(&mut txn);
        }
        txn.apply()?;
        if inode.is_trimming() && changes.size.is_some() {
            return self.begin_on_file(ino, Need::Nothing).map(|(_, trimmed)| trimmed);
        }
        Ok(inode)
    }

    /// Reads no record in a pool that has never had such flags.
    pub fn protection(&self, ino: Ino) -> Result<Protection> {
        let is_in_use = self.store.pool().label().has_feature(Feature::ProtectedFiles);
        if is_in_use { self.getattr(ino).map(|inode| inode.protection) } else { Ok(Protection::NONE) }
    }

    pub fn protect(&self, ino: Ino, protection: Protection) -> Result<()> {
        if protection != Protection::NONE && !self.store.pool().label().has_feature(Feature::ProtectedFiles) {
            // A change that is refused must not lock earlier releases out.
            self.store.begin(Need::Nothing).and_then(|txn| Inode::load(&txn, ino))?;
            self.store.pool().labels.enable_feature(Feature::ProtectedFiles)?;
        }
        let mut txn = self.store.begin(Need::Nothing)?;
        let inode = Inode::load(&txn, ino)?;
        if inode.protection != protection {
            Inode { protection, ctime: Time::now(), ..inode }.save(&mut txn);
        }
        txn.apply()
    }

    /// Cuts off an append that was reported as failed, if the file is append-only and still ends with it.
    pub fn take_back_append(&self, ino: Ino, appended: Range<u64>) -> Result<()> {
        let (mut txn, mut inode) = self.begin_on_file(ino, Need::Nothing)?;
        inode.protection.check_adding()?;
        if inode.protection.append_only && inode.size == appended.end {
            self.resize(&mut txn, &mut inode, appended.start)?;
            inode.save(&mut txn);
        }
        txn.apply()
    }

    /// The new size counts at once; extents beyond it that one step cannot remove go later.
    pub(super) fn resize(&self, txn: &mut Txn, inode: &mut Inode, size: u64) -> Result<()> {
        if size < std::mem::replace(&mut inode.size, size) {
            orphans::trim(txn, inode, STEP)?;
            if inode.is_trimming() {
                self.orphans.enter(txn, inode);
            }
        }
        Ok(())
    }
}
