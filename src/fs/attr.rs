//! Reads and changes an inode's mode, owner, times and size.

use super::inode::{Inode, MAX_SIZE, PERMISSIONS, SETGID, SETUID};
use super::time::Time;
use super::{Fs, STEP, acl, fail, orphans};
use crate::error::Result;
use crate::meta::{Ino, Need};

const GROUP_EXECUTE: u16 = 0o010;

/// `None` leaves a field as it is, except that the change time defaults to now, and so does the
/// modification time if the size changes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Changes {
    pub perm: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    pub ctime: Option<Time>,
    /// Clears setuid, and setgid if the group may execute the file. Directories keep both.
    pub drop_privileges: bool,
}

impl Inode {
    /// The bits of `perm` that [`Changes::drop_privileges`] clears.
    pub fn privileges(&self) -> u16 {
        match self.perm & GROUP_EXECUTE {
            _ if self.is_dir() => 0,
            0 => self.perm & SETUID,
            _ => self.perm & (SETUID | SETGID),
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
        let (mut inode, now) = (old.clone(), Time::now());
        if changes.drop_privileges {
            inode.perm &= !inode.privileges();
        }
        if let Some(perm) = changes.perm {
            inode.perm = perm & PERMISSIONS;
            acl::follow_mode(&mut txn, &inode)?;
        }
        inode.size = changes.size.unwrap_or(old.size);
        if inode.size < old.size {
            orphans::trim(&mut txn, &mut inode, STEP)?;
            if inode.is_trimming() {
                self.orphans.enter(&mut txn, &inode);
            }
        }
        inode.uid = changes.uid.unwrap_or(old.uid);
        inode.gid = changes.gid.unwrap_or(old.gid);
        inode.atime = changes.atime.unwrap_or(old.atime);
        inode.mtime = changes.mtime.unwrap_or(if inode.size == old.size { old.mtime } else { now });
        inode.ctime = changes.ctime.unwrap_or(now);
        // The kernel often sends times that are here already, and they should cost no commit.
        if inode != old {
            inode.save(&mut txn);
        }
        txn.commit()?;
        if inode.is_trimming() && changes.size.is_some() {
            return self.begin_on_file(ino, Need::Nothing).map(|(_, trimmed)| trimmed);
        }
        Ok(inode)
    }
}
