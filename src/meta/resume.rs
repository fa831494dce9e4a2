//! Carries on with the open segment that the journal holds.

use super::Store;
use super::extents::Extent;
use super::keys::{Key, Tag};
use super::references::BEFORE_ALL_USERS;
use super::view::Txn;
use crate::error::Result;
use crate::segment::{SegmentId, Span};

/// The records of an open segment whose keys begin with its id.
const KEYED_BY_SEGMENT: [Tag; 3] = [Tag::Usage, Tag::Backref, Tag::Coverage];

impl Store {
    /// The segment may have been sealed already, with more in it, by commits that are not known here. So
    /// it gets a new id, which leaves those shards alone and keeps them from passing for its own.
    pub(super) fn resume(&self, id: SegmentId, bytes: &[u8]) -> Result<()> {
        self.segments.resume(id, bytes);
        // Its bytes would have to be written again before anything could be deleted.
        if self.pool.read_only() || self.room().tight {
            return Ok(());
        }
        let mut txn = self.transact()?;
        txn.renumber(id, self.segments.renumber_open())?;
        txn.commit()
    }
}

impl Txn<'_> {
    /// All of these records are in memory, since a checkpoint seals the open segment.
    fn renumber(&mut self, old: SegmentId, new: SegmentId) -> Result<()> {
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
