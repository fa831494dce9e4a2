//! Makes inodes, and gives and takes their names.

use super::filesystem::Fs;
use super::inode::{Inode, Kind, SETGID};
use super::new_node::NewNode;
use super::{acl, dir, orphans};
use crate::error::{Error, Result, fail};
use crate::meta::{Ino, Need, Txn};

impl Fs {
    /// Makes a file of any kind.
    pub fn create(&self, dir: Ino, name: &[u8], node: &NewNode) -> Result<Inode> {
        let mut txn = self.store.begin(Need::Records)?;
        let mut dir = Inode::load_dir_without(&txn, dir, name)?;
        let mut inode = self.new_child(&mut txn, &dir, node)?;
        dir.attach(&mut txn, name, &mut inode, None)?;
        dir.save(&mut txn);
        inode.save(&mut txn);
        txn.apply().map(|()| inode)
    }

    /// Makes a regular file without a name, held once; see [`Fs::hold`].
    pub fn tmpfile(&self, dir: Ino, node: &NewNode) -> Result<Inode> {
        let mut txn = self.store.begin(Need::Records)?;
        let dir = Inode::load_dir(&txn, dir)?;
        let inode = Inode { nlink: 0, ..self.new_child(&mut txn, &dir, &NewNode { kind: Kind::File, ..*node })? };
        self.hold(inode.ino);
        self.orphans.enter(&mut txn, &inode);
        inode.save(&mut txn);
        txn.apply().inspect_err(|_| self.release(inode.ino, 1)).map(|()| inode)
    }

    pub(super) fn new_child(&self, txn: &mut Txn, dir: &Inode, node: &NewNode) -> Result<Inode> {
        dir.protection.check_adding()?;
        let mut inode = node.make_inode(txn, dir.ino, self.store.pool().label().epoch)?;
        if dir.perm & SETGID != 0 {
            inode.gid = dir.gid;
            inode.perm |= if inode.is_dir() { SETGID } else { 0 };
        }
        if inode.kind != Kind::Symlink && acl::inherit(txn, dir.ino, &mut inode)? == acl::Inherited::Nothing {
            inode.perm &= !(node.umask & 0o777);
        }
        Ok(inode)
    }

    /// A file without a name can be given one for as long as it is held.
    pub fn link(&self, ino: Ino, dir: Ino, name: &[u8]) -> Result<Inode> {
        let mut txn = self.store.begin(Need::Records)?;
        let mut inode = Inode::load(&txn, ino)?;
        let mut dir = Inode::load_dir_without(&txn, dir, name)?;
        if inode.is_dir() {
            return fail(libc::EPERM);
        }
        if inode.nlink == 0 && !self.is_held(ino) {
            return fail(libc::ENOENT);
        }
        dir.protection.check_adding()?;
        inode.protection.check_changing()?;
        inode.add_link()?;
        if inode.nlink == 1 {
            orphans::settle(&mut txn, &inode);
        }
        dir.attach(&mut txn, name, &mut inode, None)?;
        dir.save(&mut txn);
        inode.save(&mut txn);
        txn.apply().map(|()| inode)
    }

    /// The space of a file that has lost its last name comes back through [`Fs::reap`].
    pub fn unlink(&self, dir: Ino, name: &[u8]) -> Result<()> {
        self.remove(dir, name, false)
    }

    pub fn rmdir(&self, dir: Ino, name: &[u8]) -> Result<()> {
        self.remove(dir, name, true)
    }

    fn remove(&self, dir: Ino, name: &[u8], is_dir: bool) -> Result<()> {
        let mut txn = self.store.begin(Need::Nothing)?;
        let mut dir = Inode::load_dir(&txn, dir)?;
        let link = dir::find(&txn, dir.ino, name)?.ok_or(Error::code(libc::ENOENT))?;
        self.remove_entry(&mut txn, &mut dir, name, link, is_dir)?;
        dir.save(&mut txn);
        txn.apply()
    }

    /// Takes away a name, which must be that of an empty directory, or else of no directory.
    pub(super) fn remove_entry(
        &self,
        txn: &mut Txn,
        dir: &mut Inode,
        name: &[u8],
        link: dir::Link,
        is_dir: bool,
    ) -> Result<()> {
        let mut inode = Inode::follow(txn, link.ino)?;
        dir.check_detaching(&inode)?;
        match (is_dir, inode.is_dir()) {
            (true, false) => return fail(libc::ENOTDIR),
            (false, true) => return fail(libc::EISDIR),
            (true, true) if inode.size > 0 => return fail(libc::ENOTEMPTY),
            (true, true) => inode.nlink = 0,
            (false, false) => inode.drop_link(),
        }
        dir.detach(txn, name, &mut inode, link.cookie);
        if inode.nlink == 0 {
            self.orphans.enter(txn, &inode);
        }
        inode.save(txn);
        Ok(())
    }
}
