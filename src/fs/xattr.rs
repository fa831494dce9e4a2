//! Extended attributes.

use super::acl;
use super::filesystem::Fs;
use super::inode::Inode;
use super::time::Time;
use super::xattr_records::{PREFIX, key};
use crate::error::{Error, Result, fail};
use crate::meta::{Ino, Need, View};

const MAX_NAME: usize = 255;
const MAX_VALUE: usize = 64 << 10;
/// Linux cannot return a longer list of names.
const MAX_LIST: usize = 64 << 10;
/// All the values of one inode.
const MAX_TOTAL: usize = 1 << 20;
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetXattr {
    Any,
    Create,
    Replace,
}

fn check_name(name: &[u8]) -> Result<()> {
    match NAMESPACES.iter().find_map(|namespace| name.strip_prefix(*namespace)) {
        _ if name.len() > MAX_NAME => fail(libc::ERANGE),
        Some(rest) if rest.is_empty() || rest.contains(&0) => fail(libc::EINVAL),
        None if !acl::is_acl(name) => fail(libc::EOPNOTSUPP),
        _ => Ok(()),
    }
}

fn check_room(view: &View, ino: Ino, name: &[u8], value: &[u8]) -> Result<()> {
    let (mut list, mut total) = (name.len() + 1, value.len());
    for record in view.scan(&key(ino, &[]), PREFIX)? {
        let (key, value) = record?;
        if key[PREFIX..] != *name {
            (list, total) = (list + key.len() - PREFIX + 1, total + value.len());
        }
    }
    if list > MAX_LIST || total > MAX_TOTAL { fail(libc::ENOSPC) } else { Ok(()) }
}

impl Fs {
    pub fn getxattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        let value = self.store.view()?.get(&key(ino, name))?;
        value.map(|value| value.into_vec()).ok_or(Error::code(libc::ENODATA))
    }

    pub fn listxattr(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        let view = self.store.view()?;
        view.scan(&key(ino, &[]), PREFIX)?.map(|record| Ok(record?.0[PREFIX..].to_vec())).collect()
    }

    /// Setting the access ACL sets the mode too.
    pub fn setxattr(&self, ino: Ino, name: &[u8], value: &[u8], mode: SetXattr) -> Result<()> {
        check_name(name)?;
        if value.len() > MAX_VALUE {
            return fail(libc::E2BIG);
        }
        let mut txn = self.store.begin(Need::Records)?;
        let mut inode = Inode::load(&txn, ino)?;
        inode.protection.check_changing()?;
        match (mode, txn.get(&key(ino, name))?) {
            (SetXattr::Create, Some(_)) => return fail(libc::EEXIST),
            (SetXattr::Replace, None) => return fail(libc::ENODATA),
            _ => check_room(&txn, ino, name, value)?,
        }
        if acl::is_acl(name) {
            acl::set(&mut txn, &mut inode, name, value)?;
        } else {
            txn.put(key(ino, name), value);
        }
        inode.ctime = Time::now();
        inode.save(&mut txn);
        txn.apply()
    }

    pub fn removexattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        check_name(name)?;
        let mut txn = self.store.begin(Need::Nothing)?;
        let mut inode = Inode::load(&txn, ino)?;
        inode.protection.check_changing()?;
        if txn.get(&key(ino, name))?.is_none() {
            // As on other filesystems, removing an ACL that is not there succeeds.
            return if acl::is_acl(name) { Ok(()) } else { fail(libc::ENODATA) };
        }
        txn.delete(key(ino, name));
        inode.ctime = Time::now();
        inode.save(&mut txn);
        txn.apply()
    }
}
