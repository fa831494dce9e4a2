//! The inode record, and the counters that number inodes.

use bytes::{Buf, BufMut};

use super::cookie::Cookie;
use super::protection::Protection;
use super::time::Time;
use crate::error::{Error, Result, fail};
use crate::meta::{Ino, Key, Tag, Txn, View};

pub const ROOT: Ino = Ino(1);
pub(super) const MAX_SIZE: u64 = i64::MAX as u64;
const MAX_LINKS: u32 = i32::MAX as u32;

pub(super) const SETGID: u16 = 0o2000;
pub(super) const PERMISSIONS: u16 = 0o7777;

// The bits of the record's flags.
const TRIMMING: u8 = 1;
const IMMUTABLE: u8 = 2;
const APPEND_ONLY: u8 = 4;

/// The values are the top four bits of `st_mode`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Fifo = 1,
    CharDevice = 2,
    Directory = 4,
    BlockDevice = 6,
    File = 8,
    Symlink = 10,
    Socket = 12,
}

impl Kind {
    pub fn of_mode(mode: u32) -> Option<Self> {
        [Self::File, Self::Directory, Self::Symlink, Self::Fifo, Self::CharDevice, Self::BlockDevice, Self::Socket]
            .into_iter()
            .find(|&kind| kind as u32 == mode >> 12)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Inode {
    pub ino: Ino,
    /// Tells this inode from one that had its number and was lost, uncommitted, in a crash.
    pub generation: u32,
    pub kind: Kind,
    /// The low twelve bits of `st_mode`.
    pub perm: u16,
    pub protection: Protection,
    pub nlink: u32,
    pub uid: u32,
    pub gid: u32,
    /// Bytes; for a directory, entries.
    pub size: u64,
    /// The bytes that are not holes.
    pub mapped: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub btime: Time,
    /// The number of the device that a device node stands for.
    pub rdev: u32,
    /// Where a symbolic link points.
    pub target: Vec<u8>,
    /// The directory that a directory lies in.
    pub parent: Ino,
    /// The cookie that a directory's next new entry gets.
    pub next_cookie: Cookie,
    /// A truncation has yet to remove extents beyond the size, from this offset on.
    pub(super) trim_from: Option<u64>,
}

fn key(ino: Ino) -> Key {
    Key::new(Tag::Inode).u64(ino.0)
}

impl Inode {
    pub(super) fn load(view: &View, ino: Ino) -> Result<Self> {
        view.get(&key(ino))?.map_or(fail(libc::ENOENT), |value| Self::decode(ino, &value))
    }

    /// Loads an inode that another record refers to.
    pub(super) fn follow(view: &View, ino: Ino) -> Result<Self> {
        Self::decode(ino, &view.get(&key(ino))?.ok_or_else(|| Error::malformed("reference to an inode"))?)
    }

    pub(super) fn load_dir(view: &View, ino: Ino) -> Result<Self> {
        let inode = Self::load(view, ino)?;
        if inode.is_dir() { Ok(inode) } else { fail(libc::ENOTDIR) }
    }

    pub(super) fn load_file(view: &View, ino: Ino) -> Result<Self> {
        let inode = Self::load(view, ino)?;
        match inode.kind {
            Kind::File => Ok(inode),
            Kind::Directory => fail(libc::EISDIR),
            _ => fail(libc::EINVAL),
        }
    }

    pub(super) fn save(&self, txn: &mut Txn) {
        txn.put(key(self.ino), &self.encode());
    }

    pub(super) fn delete(&self, txn: &mut Txn) {
        txn.delete(key(self.ino));
    }

    pub fn is_dir(&self) -> bool {
        self.kind == Kind::Directory
    }

    pub(super) fn is_trimming(&self) -> bool {
        self.trim_from.is_some()
    }

    pub(super) fn add_link(&mut self) -> Result<()> {
        if self.nlink >= MAX_LINKS {
            return fail(libc::EMLINK);
        }
        self.nlink += 1;
        Ok(())
    }

    pub(super) fn drop_link(&mut self) {
        self.nlink = self.nlink.saturating_sub(1);
    }

    pub(super) fn count_mapped(&mut self, change: i64) {
        self.mapped = self.mapped.saturating_add_signed(change);
    }

    pub(super) fn touch(&mut self) {
        self.mtime = Time::now();
        self.ctime = self.mtime;
    }

    fn flags(&self) -> u8 {
        let Protection { immutable, append_only } = self.protection;
        let bit = |is_set, bit| if is_set { bit } else { 0 };
        bit(self.is_trimming(), TRIMMING) | bit(immutable, IMMUTABLE) | bit(append_only, APPEND_ONLY)
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(96 + self.target.len());
        out.put_u16((self.kind as u16) << 12 | self.perm);
        out.put_u8(self.flags());
        self.trim_from.inspect(|&offset| out.put_u64(offset));
        [self.generation, self.nlink, self.uid, self.gid].into_iter().for_each(|field| out.put_u32(field));
        out.put_u64(self.size);
        [self.atime, self.mtime, self.ctime].into_iter().for_each(|time| time.encode(&mut out));
        out.put_i64(self.btime.as_nanos() as i64);
        match self.kind {
            Kind::File => out.put_u64(self.mapped),
            Kind::Directory => [self.parent.0, self.next_cookie.0].into_iter().for_each(|field| out.put_u64(field)),
            Kind::Symlink => out.put_slice(&self.target),
            Kind::CharDevice | Kind::BlockDevice => out.put_u32(self.rdev),
            Kind::Fifo | Kind::Socket => {}
        }
        out
    }

    pub(super) fn decode(ino: Ino, mut value: &[u8]) -> Result<Self> {
        let input = &mut value;
        let (mode, flags) = (input.try_get_u16()?, input.try_get_u8()?);
        let kind = Kind::of_mode(mode.into()).ok_or_else(|| Error::malformed("inode"))?;
        let inode = Self {
            ino,
            kind,
            perm: mode & PERMISSIONS,
            protection: Protection { immutable: flags & IMMUTABLE != 0, append_only: flags & APPEND_ONLY != 0 },
            trim_from: if flags & TRIMMING != 0 { Some(input.try_get_u64()?) } else { None },
            generation: input.try_get_u32()?,
            nlink: input.try_get_u32()?,
            uid: input.try_get_u32()?,
            gid: input.try_get_u32()?,
            size: input.try_get_u64()?,
            atime: Time::decode(input)?,
            mtime: Time::decode(input)?,
            ctime: Time::decode(input)?,
            btime: Time::from_nanos(input.try_get_i64()?.into()),
            mapped: if kind == Kind::File { input.try_get_u64()? } else { 0 },
            parent: if kind == Kind::Directory { Ino(input.try_get_u64()?) } else { ROOT },
            next_cookie: if kind == Kind::Directory { Cookie(input.try_get_u64()?) } else { Cookie::FIRST },
            rdev: if matches!(kind, Kind::CharDevice | Kind::BlockDevice) { input.try_get_u32()? } else { 0 },
            target: if kind == Kind::Symlink { std::mem::take(input).to_vec() } else { Vec::new() },
        };
        let sound = input.is_empty() && flags == inode.flags() && inode.size.max(inode.next_cookie.0) <= MAX_SIZE;
        if sound { Ok(inode) } else { Err(Error::malformed("inode")) }
    }
}

pub(super) struct Counters {
    /// The highest inode number ever given out.
    last: u64,
    pub inodes: u64,
}

impl Counters {
    pub fn load(view: &View) -> Result<Self> {
        let Some(value) = view.get(&Key::new(Tag::Counters))? else { return Ok(Self { last: 0, inodes: 0 }) };
        let mut input = &value[..];
        Ok(Self { last: input.try_get_u64()?, inodes: input.try_get_u64()? })
    }

    pub fn is_new(&self) -> bool {
        self.last == 0
    }

    pub fn allocate(txn: &mut Txn) -> Result<Ino> {
        let Self { last, inodes } = Self::load(txn)?;
        let last = last.checked_add(1).filter(|&last| last < Ino::LIMIT).ok_or(Error::code(libc::ENOSPC))?;
        Self { last, inodes: inodes.saturating_add(1) }.save(txn);
        Ok(Ino(last))
    }

    pub fn free(txn: &mut Txn) -> Result<()> {
        let Self { last, inodes } = Self::load(txn)?;
        Self { last, inodes: inodes.saturating_sub(1) }.save(txn);
        Ok(())
    }

    fn save(&self, txn: &mut Txn) {
        txn.put(Key::new(Tag::Counters), [self.last, self.inodes].map(u64::to_be_bytes).as_flattened());
    }
}
