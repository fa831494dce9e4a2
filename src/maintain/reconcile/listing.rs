//! The shard files that the disks have in one directory, beside the rows of the segment table for it.

use std::collections::{BTreeMap, BTreeSet};

use crate::error::Result;
use crate::meta::View;
use crate::pool::DiskId;
use crate::segment::{Segment, SegmentId, ShardDir, ShardName};

#[derive(Default)]
pub struct Listing {
    /// The disks that could be listed. Nothing follows from what was not seen.
    disks: BTreeSet<DiskId>,
    /// Each segment's files, by disk and node.
    files: BTreeMap<SegmentId, Vec<(DiskId, usize)>>,
}

impl Listing {
    pub fn add(&mut self, disk: DiskId, names: Vec<ShardName>) {
        self.disks.insert(disk);
        for name in names {
            self.files.entry(name.segment).or_default().push((disk, name.node));
        }
    }

    pub fn segments(&self) -> impl Iterator<Item = SegmentId> {
        self.files.keys().copied()
    }

    pub fn files_of(&self, id: SegmentId) -> &[(DiskId, usize)] {
        self.files.get(&id).map_or(&[], Vec::as_slice)
    }

    /// The nodes whose files are not on the disks that the row names.
    pub fn gone(&self, row: &Segment) -> Vec<usize> {
        let is_gone = |&node: &usize| {
            let disk = row.shards[node].disk;
            self.disks.contains(&disk) && !self.files_of(row.id).contains(&(disk, node))
        };
        (0..row.shards.len()).filter(is_gone).collect()
    }
}

pub fn rows_of(view: &View<'_>, dir: ShardDir) -> Result<Vec<Segment>> {
    let in_dir = |row: &Result<Segment>| row.as_ref().map_or(true, |segment| segment.id <= dir.last());
    view.segments(dir.first())?.take_while(in_dir).collect()
}
