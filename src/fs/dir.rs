//! Directory entries. Each is kept twice: by name for lookups, and by cookie for listings.
//!
//! Cookies rise with each new entry and are never reused, so a listing can resume at any time, and
//! goes in the order that the files were made, which is the order of their data.

use std::ops::Range;

use bytes::Buf;

use super::cookie::Cookie;
use super::filesystem::Fs;
use super::inode::{Inode, Kind};
use crate::error::{Error, Result, fail};
use crate::meta::{Ino, Key, Tag, Txn, View};

pub const NAME_MAX: usize = 255;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub cookie: Cookie,
    pub name: Vec<u8>,
    pub inode: Inode,
}

/// What a name stands for.
#[derive(Clone, Copy)]
pub(super) struct Link {
    pub ino: Ino,
    pub cookie: Cookie,
}

/// A record of the listing.
pub(super) struct Listed {
    pub dir: Ino,
    pub link: Link,
    pub name: Vec<u8>,
}

fn name_key(dir: Ino, name: &[u8]) -> Key {
    Key::new(Tag::Name).u64(dir.0).bytes(name)
}

fn listing_key(dir: Ino, cookie: Cookie) -> Key {
    Key::new(Tag::Listing).u64(dir.0).u64(cookie.0)
}

fn check_name(name: &[u8]) -> Result<()> {
    match name {
        [] => fail(libc::ENOENT),
        _ if name.len() > NAME_MAX => fail(libc::ENAMETOOLONG),
        _ if name == b"." || name == b".." || name.contains(&b'/') || name.contains(&0) => fail(libc::EINVAL),
        _ => Ok(()),
    }
}

pub(super) fn find(view: &View, dir: Ino, name: &[u8]) -> Result<Option<Link>> {
    check_name(name)?;
    let Some(value) = view.get(&name_key(dir, name))? else { return Ok(None) };
    let mut input = &value[..];
    Ok(Some(Link { ino: Ino(input.try_get_u64()?), cookie: Cookie(input.try_get_u64()?) }))
}

/// The listing from a place in `dir` on; with `beyond`, on into the directories after it.
pub(super) fn list(view: &View, dir: Ino, from: Cookie, beyond: bool) -> Result<impl Iterator<Item = Result<Listed>>> {
    Ok(view.scan(&listing_key(dir, from), if beyond { 1 } else { 1 + 8 })?.map(|record| {
        let (key, value) = record?;
        let mut name = &value[..];
        let link = Link { ino: Ino(name.try_get_u64()?), cookie: Cookie(key.u64_at(8)?) };
        check_name(name).map_err(|_| Error::malformed("directory entry"))?;
        Ok(Listed { dir: Ino(key.u64_at(0)?), link, name: name.to_vec() })
    }))
}

/// Changes to a directory's entries. The caller saves the directory and the inodes named.
impl Inode {
    /// A directory that can take a new entry called `name`.
    pub(super) fn load_dir_without(view: &View, ino: Ino, name: &[u8]) -> Result<Self> {
        let dir = Self::load_live_dir(view, ino)?;
        if find(view, ino, name)?.is_some() { fail(libc::EEXIST) } else { Ok(dir) }
    }

    pub(super) fn load_live_dir(view: &View, ino: Ino) -> Result<Self> {
        let dir = Self::load_dir(view, ino)?;
        if dir.nlink == 0 { fail(libc::ENOENT) } else { Ok(dir) }
    }

    /// `place` is the cookie of an entry that has just been detached, to take its place.
    pub(super) fn attach(&mut self, txn: &mut Txn, name: &[u8], child: &mut Self, place: Option<Cookie>) -> Result<()> {
        if child.is_dir() {
            self.add_link()?;
            child.parent = self.ino;
        }
        let cookie = place.unwrap_or(self.next_cookie);
        self.next_cookie = self.next_cookie.max(cookie.next());
        txn.put(name_key(self.ino, name), [child.ino.0, cookie.0].map(u64::to_be_bytes).as_flattened());
        txn.put(listing_key(self.ino, cookie), &[&child.ino.0.to_be_bytes(), name].concat());
        self.size += 1;
        self.touch();
        child.ctime = self.ctime;
        Ok(())
    }

    pub(super) fn check_detaching(&self, child: &Self) -> Result<()> {
        self.protection.check_changing().and(child.protection.check_changing())
    }

    pub(super) fn detach(&mut self, txn: &mut Txn, name: &[u8], child: &mut Self, cookie: Cookie) {
        if child.is_dir() {
            self.drop_link();
        }
        txn.delete(name_key(self.ino, name));
        txn.delete(listing_key(self.ino, cookie));
        self.size = self.size.saturating_sub(1);
        self.touch();
        child.ctime = self.ctime;
    }
}

impl Fs {
    pub fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Inode> {
        let view = self.store.view()?;
        match name {
            b"." => Inode::load(&view, dir),
            b".." => Inode::load(&view, Inode::load_dir(&view, dir)?.parent),
            _ => match find(&view, dir, name)? {
                Some(link) => Inode::follow(&view, link.ino),
                None => Inode::load_dir(&view, dir).and(fail(libc::ENOENT)),
            },
        }
    }

    /// Up to `limit` of the entries whose cookies are in a range, in order, without `.` and `..`.
    pub fn readdir(&self, dir: Ino, cookies: Range<Cookie>, limit: usize) -> Result<Vec<Entry>> {
        let view = self.store.view()?;
        Inode::load_dir(&view, dir)?;
        let mut entries = Vec::new();
        for listed in list(&view, dir, cookies.start, false)?.take(limit) {
            let Listed { link, name, .. } = listed?;
            if link.cookie >= cookies.end {
                break;
            }
            entries.push(Entry { cookie: link.cookie, name, inode: Inode::follow(&view, link.ino)? });
        }
        Ok(entries)
    }

    pub fn readlink(&self, ino: Ino) -> Result<Vec<u8>> {
        let inode = self.getattr(ino)?;
        if inode.kind == Kind::Symlink { Ok(inode.target) } else { fail(libc::EINVAL) }
    }
}
