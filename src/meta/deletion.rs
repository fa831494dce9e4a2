//! Deletes the shard files that a commit has dropped, as rule C of docs/design.md demands.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::commit::Committer;
use super::table::{Table, View};
use crate::error::{Error, Result};
use crate::pool::DiskId;
use crate::segment::{Segment, ShardName};

/// Segments whose shards are deleted between two readings of the free space.
const DELETE_BATCH: usize = 256;

pub struct Deleter {
    table: Arc<Table>,
    committer: Arc<Committer>,
}

impl Deleter {
    pub(super) fn new(table: Arc<Table>, committer: Arc<Committer>) -> Self {
        Self { table, committer }
    }

    /// Deletes shard files that the table has not named since `version`, which has to be durable. Waits
    /// for the reads that began before.
    pub fn delete_shards(&self, shards: Vec<(DiskId, ShardName)>, version: u64) -> Result<()> {
        assert!(self.committer.is_durable(version), "rule C: shards are deleted before the commit that drops them");
        for &(disk, name) in &shards {
            let row = View::of(&self.table)?.segment(name.segment)?;
            let named = row.is_some_and(|row| row.shards.get(name.node).is_some_and(|shard| shard.disk == disk));
            // Damaged records could lead here as well as a fault of ours, so this does not panic.
            if named || self.table.segments.buffer.holds(name.segment) {
                return Err(Error::io(format!(
                    "a shard of segment {} is still in use, and was not deleted",
                    name.segment
                )));
            }
        }
        self.table.segments.pins.barrier().wait();
        self.table.segments.files.delete(shards);
        Ok(())
    }

    /// Commits, and then deletes shard files that the table no longer names.
    pub fn commit_and_delete_shards(&self, shards: Vec<(DiskId, ShardName)>) -> Result<()> {
        let version = self.table.version();
        self.committer.sync()?;
        self.delete_shards(shards, version)
    }

    /// Deletes the shards of segments that [`Txn::free_dead`](super::Txn::free_dead) had returned by
    /// `version`, which has to be durable. What cannot be deleted is left for the reconciler.
    pub fn delete_freed(&self, segments: &[Segment], version: u64) -> Result<()> {
        let mut outcome = Ok(());
        for batch in segments.chunks(DELETE_BATCH) {
            outcome = outcome.and(self.delete_batch(batch, version));
        }
        outcome
    }

    fn delete_batch(&self, segments: &[Segment], version: u64) -> Result<()> {
        let (mut shards, mut bytes) = (Vec::new(), BTreeMap::<DiskId, u64>::new());
        for segment in segments {
            for (node, disk) in segment.disks().into_iter().enumerate() {
                shards.push((disk, ShardName { segment: segment.id, node }));
                *bytes.entry(disk).or_default() += segment.geometry.file_len();
            }
        }
        // What the deletion gives back is measured between two fresh readings.
        self.table.pool.probe();
        let members = self.table.pool.members.active();
        let data = segments.iter().map(|segment| segment.geometry.len as u64).sum();
        self.table.space.begin_deletion(data, &members, &bytes);
        let deleted = self.delete_shards(shards, version);
        self.table.pool.probe();
        self.table.space.end_deletion(&members);
        deleted
    }
}
