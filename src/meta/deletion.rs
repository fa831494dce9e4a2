//! The one way in which shard files that were ever durable get deleted, and the record of which files
//! are this history's to delete.

use bytes::Buf;

use super::Store;
use super::keys::{Key, Tag, Value};
use super::view::View;
use crate::error::{Error, Result};
use crate::pool::DiskId;
use crate::segment::{SegmentId, ShardName};

fn last_sealed_key(epoch: u64) -> Key {
    Key::new(Tag::Bookmark).bytes(b"sealed").u64(epoch)
}

/// The record that makes `id` the last segment of its epoch to have entered the table.
pub(super) fn last_sealed_row(id: SegmentId) -> (Key, Value) {
    (last_sealed_key(id.epoch()), Value::from_slice(&id.0.to_be_bytes()))
}

impl View<'_> {
    /// Whether this history has got past the segment. If such a segment has no row, it was freed. Any
    /// other may be from commits that the metadata has lost.
    pub fn has_passed(&self, id: SegmentId) -> Result<bool> {
        let Some(value) = self.get(&last_sealed_key(id.epoch()))? else { return Ok(false) };
        Ok(id.0 <= (&value[..]).try_get_u64()?)
    }
}

impl Store {
    /// Deletes shard files that the table has not named since `version`, which has to be durable. Waits
    /// for the reads that began before.
    pub fn delete_shards(&self, shards: Vec<(DiskId, ShardName)>, version: u64) -> Result<()> {
        assert!(self.is_durable(version), "rule C: shards are deleted before the commit that drops them");
        for &(disk, name) in &shards {
            let row = self.view()?.segment(name.segment)?;
            let named = row.is_some_and(|row| row.shards.get(name.node).is_some_and(|shard| shard.disk == disk));
            // Damaged records could lead here as well as a fault of ours, so this does not panic.
            if named || self.segments.holds(name.segment) {
                return Err(Error::io(format!(
                    "a shard of segment {} is still in use, and was not deleted",
                    name.segment
                )));
            }
        }
        self.segments.barrier().wait();
        self.segments.delete_shards(shards);
        Ok(())
    }

    /// Commits, and then deletes shard files that the table no longer names.
    pub fn commit_and_delete_shards(&self, shards: Vec<(DiskId, ShardName)>) -> Result<()> {
        let version = self.version();
        self.sync()?;
        self.delete_shards(shards, version)
    }
}
