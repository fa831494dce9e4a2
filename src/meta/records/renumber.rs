//! Gives the open segment that the journal brought back a new id.

use super::extents::Extent;
use crate::error::Result;
use crate::meta::keys::{Key, Tag};
use crate::meta::table::{BEFORE_ALL_USERS, Txn};
use crate::segment::{SegmentId, Span};

/// The records of an open segment whose keys begin with its id.
const KEYED_BY_SEGMENT: [Tag; 3] = [Tag::Usage, Tag::Backref, Tag::Coverage];

impl Txn<'_> {
    /// All of these records are in memory, since a checkpoint seals the open segment.
    pub(in crate::meta) fn renumber(&mut self, old: SegmentId, new: SegmentId) -> Result<()> {
        let users: Vec<_> = self.users(old, BEFORE_ALL_USERS)?.collect::<Result<_>>()?;
        for (ino, extent) in users {
            self.put_extent_record(ino, Extent { span: Span { segment: new, ..extent.span }, ..extent });
        }
        for tag in KEYED_BY_SEGMENT {
            let prefix = Key::new(tag).u64(old.0);
            let records: Vec<_> = self.scan(&prefix, prefix.len())?.collect::<Result<_>>()?;
            for (key, value) in records {
                self.put(Key::new(tag).u64(new.0).bytes(&key[prefix.len()..]), &value);
                self.delete(key);
            }
        }
        Ok(())
    }
}
