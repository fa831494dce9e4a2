//! The keys of the one table. The first byte says what a record is; integers are big-endian, so
//! that keys sort as their fields do.

use std::borrow::Borrow;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

use smallvec::SmallVec;

use crate::error::{Error, Result};

pub type Value = SmallVec<[u8; 80]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ino(pub u64);

impl Ino {
    /// No inode has a number this high. The numbers from here on hold the cleaner's forwards.
    pub const LIMIT: u64 = 1 << 63;
}

impl fmt::Display for Ino {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The kinds of record; docs/format.md gives their fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tag {
    JournalId = 0x01,
    Totals = 0x02,
    /// Where background work carries on after a restart.
    Bookmark = 0x03,

    Segment = 0x10,
    Usage = 0x11,
    Rank = 0x12,
    Damage = 0x13,
    Backref = 0x14,
    Extent = 0x15,
    Coverage = 0x16,

    Counters = 0x20,
    Inode = 0x21,
    Name = 0x22,
    Listing = 0x23,
    Xattr = 0x24,
    Orphan = 0x25,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(SmallVec<[u8; 32]>);

impl Key {
    pub fn new(tag: Tag) -> Self {
        Self::from(&[tag as u8][..])
    }

    pub fn u64(self, field: u64) -> Self {
        self.bytes(&field.to_be_bytes())
    }

    pub fn bytes(mut self, field: &[u8]) -> Self {
        self.0.extend_from_slice(field);
        self
    }

    /// The integer that starts this many bytes after the tag.
    pub fn u64_at(&self, offset: usize) -> Result<u64> {
        let field = self.get(1 + offset..).and_then(<[u8]>::first_chunk);
        field.map(|bytes| u64::from_be_bytes(*bytes)).ok_or_else(|| Error::malformed("key"))
    }
}

impl From<&[u8]> for Key {
    fn from(bytes: &[u8]) -> Self {
        Self(SmallVec::from_slice(bytes))
    }
}

impl Deref for Key {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Borrow<[u8]> for Key {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0[..].hash(state);
    }
}
