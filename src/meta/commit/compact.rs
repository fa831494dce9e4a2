//! Shrinks the tree's file after many records have been deleted.

use std::sync::Arc;

use super::committer::Committer;
use crate::error::Result;
use crate::meta::mirror::Mirrors;
use crate::meta::table::Table;
use crate::step::Step;

/// A tree below this size is not worth a checkpoint to see whether it can shrink.
const SMALL_TREE: u64 = 2 << 20;

pub struct Compactor {
    table: Arc<Table>,
    mirrors: Arc<Mirrors>,
    committer: Arc<Committer>,
}

impl Compactor {
    pub(in crate::meta) fn new(table: Arc<Table>, mirrors: Arc<Mirrors>, committer: Arc<Committer>) -> Self {
        Self { table, mirrors, committer }
    }

    /// A tree whose file is mostly free has room for its part of one even on tight disks.
    pub fn has_room_for_checkpoint(&self) -> Result<bool> {
        let room = self.table.space.room();
        Ok(room.fits_checkpoint() || (room.can_seal && self.table.tree.worth_compacting()?))
    }

    /// Gives back the space of deleted records, for a writer that needs it.
    pub fn shrink(&self) -> Result<Step> {
        let before = self.mirrors.pages.len();
        // Deletions count only once they are in the tree, but on full disks a checkpoint could fail half-way.
        if before < SMALL_TREE || !self.has_room_for_checkpoint()? {
            return Ok(Step::Idle);
        }
        self.committer.checkpoint()?;
        self.compact()?;
        self.mirrors.trim();
        self.table.pool.probe();
        Ok(Step::worked_if(self.mirrors.pages.len() < before))
    }

    /// Shrinks the tree's file if most of it is free and the rest is small. Everything waits meanwhile.
    pub fn compact(&self) -> Result<()> {
        let _no_commits = self.committer.pause();
        if !self.table.tree.worth_compacting()? {
            return Ok(());
        }
        self.table.tree.publish()?;
        let no_views = self.table.layers.write();
        self.table.tree.compact()?;
        drop(no_views);
        self.table.tree.publish()
    }
}
