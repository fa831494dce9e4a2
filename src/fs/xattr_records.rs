//! The records that hold extended attributes.

use crate::error::Result;
use crate::meta::{Ino, Key, Tag, Txn};

/// The bytes of a key before the name.
pub(super) const PREFIX: usize = 1 + 8;

pub(super) fn key(ino: Ino, name: &[u8]) -> Key {
    Key::new(Tag::Xattr).u64(ino.0).bytes(name)
}

/// Removes up to `limit` of an inode's attributes, and returns how many.
pub(super) fn remove_some(txn: &mut Txn, ino: Ino, limit: usize) -> Result<usize> {
    let records = txn.scan(&key(ino, &[]), PREFIX)?.take(limit).collect::<Result<Vec<_>>>()?;
    Ok(records.into_iter().map(|(key, _)| txn.delete(key)).count())
}
