//! Moves and swaps names.

use super::dir;
use super::filesystem::Fs;
use super::inode::{Counters, Inode, Kind, ROOT};
use super::new_node::NewNode;
use crate::error::{Error, Result, fail};
use crate::meta::{Ino, Need, View};

/// What to do about a file that has the new name already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

/// The owner of a whiteout, which is the character device 0:0 with which overlayfs hides a lower layer's file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Whiteout {
    pub uid: u32,
    pub gid: u32,
}

/// Whether `dir` is `ancestor` or lies below it.
fn is_within(view: &View, mut dir: Ino, ancestor: Ino) -> Result<bool> {
    for _ in 0..=Counters::load(view)?.inodes {
        if dir == ancestor || dir == ROOT {
            return Ok(dir == ancestor);
        }
        dir = Inode::follow(view, dir)?.parent;
    }
    Err(Error::malformed("directory: it is its own ancestor"))
}

impl Fs {
    #[cfg(test)]
    pub fn rename(&self, from: Ino, name: &[u8], to: Ino, new_name: &[u8], mode: Rename) -> Result<()> {
        self.rename_leaving((from, name), (to, new_name), mode, None)
    }

    /// A whiteout takes the old name in the same transaction, so that no crash uncovers what it hides.
    pub fn rename_leaving(
        &self,
        (from, name): (Ino, &[u8]),
        (to, new_name): (Ino, &[u8]),
        mode: Rename,
        whiteout: Option<Whiteout>,
    ) -> Result<()> {
        if mode == Rename::Exchange && whiteout.is_some() {
            return fail(libc::EINVAL);
        }
        // The old name's place in the tree seldom takes the new one, so even a shorter name can make it grow.
        let adds_records = whiteout.is_some() || dir::find(&self.store.view()?, to, new_name)?.is_none();
        let mut txn = self.store.begin(if adds_records { Need::Records } else { Need::Nothing })?;
        // One inode if the name stays in its directory, else the old and the new one.
        let mut dirs = vec![Inode::load_dir(&txn, from)?];
        if to != from {
            dirs.push(Inode::load_live_dir(&txn, to)?);
        }
        let (old, new) = (0, dirs.len() - 1);
        let source = dir::find(&txn, from, name)?.ok_or(Error::code(libc::ENOENT))?;
        let target = dir::find(&txn, to, new_name)?;
        match (mode, target) {
            (Rename::NoReplace, Some(_)) => return fail(libc::EEXIST),
            (Rename::Exchange, None) => return fail(libc::ENOENT),
            (_, Some(target)) if target.ino == source.ino => return Ok(()),
            _ => {}
        }
        let mut moved = Inode::follow(&txn, source.ino)?;
        if to != from && moved.is_dir() && is_within(&txn, to, moved.ino)? {
            return fail(libc::EINVAL);
        }
        if let Some(target) = target.filter(|_| to != from)
            && Inode::follow(&txn, target.ino)?.is_dir()
            && is_within(&txn, from, target.ino)?
        {
            return fail(if mode == Rename::Exchange { libc::EINVAL } else { libc::ENOTEMPTY });
        }
        dirs[old].check_detaching(&moved)?;
        dirs[new].protection.check_adding()?;

        dirs[old].detach(&mut txn, name, &mut moved, source.cookie);
        match target {
            Some(target) if mode == Rename::Exchange => {
                let mut other = Inode::follow(&txn, target.ino)?;
                dirs[new].check_detaching(&other)?;
                dirs[new].detach(&mut txn, new_name, &mut other, target.cookie);
                dirs[old].attach(&mut txn, name, &mut other, Some(source.cookie))?;
                other.save(&mut txn);
            }
            Some(target) => self.remove_entry(&mut txn, &mut dirs[new], new_name, target, moved.is_dir())?,
            None => {}
        }
        // Keeping its place means that a listing under way meets a replaced or renamed file once.
        let place = target.or((to == from).then_some(source)).map(|link| link.cookie);
        dirs[new].attach(&mut txn, new_name, &mut moved, place)?;
        moved.save(&mut txn);
        if let Some(Whiteout { uid, gid }) = whiteout {
            let node = NewNode { uid, gid, ..NewNode::new(Kind::CharDevice, 0) };
            let mut inode = self.new_child(&mut txn, &dirs[old], &node)?;
            let vacated = Some(source.cookie).filter(|&cookie| to != from || place != Some(cookie));
            dirs[old].attach(&mut txn, name, &mut inode, vacated)?;
            inode.save(&mut txn);
        }
        dirs.iter().for_each(|dir| dir.save(&mut txn));
        txn.apply()
    }
}
