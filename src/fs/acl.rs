//! Keeps POSIX ACLs in step with the mode, and hands them down to new files. They are stored as
//! Linux encodes them in extended attributes; the kernel enforces them.

use bytes::{Buf, BufMut};

use super::inode::{Inode, Kind};
use super::xattr_records;
use crate::error::{Error, Result, fail};
use crate::meta::{Ino, Txn, View};

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";
const VERSION: u32 = 2;

const OWNER: u16 = 0x01;
const USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;

struct Rule {
    tag: u16,
    perm: u16,
    id: u32,
}

struct Acl(Vec<Rule>);

impl Acl {
    fn parse(mut input: &[u8]) -> Option<Self> {
        let (version, mut rules) = (input.try_get_u32_le().ok()?, Vec::new());
        while !input.is_empty() {
            let (tag, perm) = (input.try_get_u16_le().ok()?, input.try_get_u16_le().ok()?);
            rules.push(Rule { tag, perm, id: input.try_get_u32_le().ok()? });
        }
        let count = |tag| rules.iter().filter(|rule| rule.tag == tag).count();
        let (named, masks) = (count(USER) + count(GROUP), count(MASK));
        let valid = version == VERSION
            && [OWNER, OWNING_GROUP, OTHER].map(count) == [1; 3]
            && (masks == 1 || masks + named == 0)
            && rules.len() == 3 + named + masks
            && rules.is_sorted_by_key(|rule| rule.tag)
            && rules.iter().all(|rule| rule.perm <= 7);
        valid.then_some(Self(rules))
    }

    fn load(view: &View, ino: Ino, name: &[u8]) -> Result<Option<Self>> {
        let value = view.get(&xattr_records::key(ino, name))?;
        value.map(|value| Self::parse(&value).ok_or_else(|| Error::malformed("ACL"))).transpose()
    }

    fn save(&self, txn: &mut Txn, ino: Ino, name: &[u8]) {
        let mut out = VERSION.to_le_bytes().to_vec();
        for rule in &self.0 {
            out.put_u16_le(rule.tag);
            out.put_u16_le(rule.perm);
            out.put_u32_le(rule.id);
        }
        txn.put(xattr_records::key(ino, name), &out);
    }

    /// Whether it says more than a mode can.
    fn is_extended(&self) -> bool {
        self.0.len() > 3
    }

    /// The three rules that the mode mirrors, each with the position of its bits.
    fn mode_rules(&mut self) -> impl Iterator<Item = (&mut Rule, u16)> {
        let group = if self.is_extended() { MASK } else { OWNING_GROUP };
        self.0.iter_mut().filter_map(move |rule| {
            let shift = [(OWNER, 6), (group, 3), (OTHER, 0)].into_iter().find(|&(tag, _)| tag == rule.tag)?.1;
            Some((rule, shift))
        })
    }

    fn make_access_acl(mut self, txn: &mut Txn, inode: &mut Inode) {
        inode.perm = self.mode_rules().fold(inode.perm & !0o777, |perm, (rule, shift)| perm | rule.perm << shift);
        if self.is_extended() {
            self.save(txn, inode.ino, ACCESS_ACL);
        } else {
            txn.delete(xattr_records::key(inode.ino, ACCESS_ACL));
        }
    }
}

pub(super) fn is_acl(name: &[u8]) -> bool {
    name == ACCESS_ACL || name == DEFAULT_ACL
}

/// The caller saves the inode.
pub(super) fn set(txn: &mut Txn, inode: &mut Inode, name: &[u8], value: &[u8]) -> Result<()> {
    let acl = Acl::parse(value).ok_or(Error::code(libc::EINVAL))?;
    match inode.kind {
        Kind::Symlink => return fail(libc::EOPNOTSUPP),
        _ if name == ACCESS_ACL => acl.make_access_acl(txn, inode),
        Kind::Directory => acl.save(txn, inode.ino, DEFAULT_ACL),
        _ => return fail(libc::EACCES),
    }
    Ok(())
}

/// Carries a change of mode over to the access ACL.
pub(super) fn follow_mode(txn: &mut Txn, inode: &Inode) -> Result<()> {
    if let Some(mut acl) = Acl::load(txn, inode.ino, ACCESS_ACL)? {
        acl.mode_rules().for_each(|(rule, shift)| rule.perm = inode.perm >> shift & 7);
        acl.save(txn, inode.ino, ACCESS_ACL);
    }
    Ok(())
}

#[derive(PartialEq)]
pub(super) enum Inherited {
    DefaultAcl,
    Nothing,
}

/// Applies the default ACL of `dir`, if it has one, to a new inode.
pub(super) fn inherit(txn: &mut Txn, dir: Ino, inode: &mut Inode) -> Result<Inherited> {
    let Some(mut acl) = Acl::load(txn, dir, DEFAULT_ACL)? else { return Ok(Inherited::Nothing) };
    if inode.is_dir() {
        acl.save(txn, inode.ino, DEFAULT_ACL);
    }
    acl.mode_rules().for_each(|(rule, shift)| rule.perm &= inode.perm >> shift);
    acl.make_access_acl(txn, inode);
    Ok(Inherited::DefaultAcl)
}
