//! Puts shards on other disks: copied where they can be read, and rebuilt where they cannot.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::losses::Losses;
use crate::error::{Error, Result};
use crate::maintain::support::{Published, Subscription};
use crate::meta::Store;
use crate::pool::Member;
use crate::segment::{Rebuilt, Segment, ShardCheck, ShardName};
use crate::status::RepairTotals;

/// What moving some of a segment's shards came to.
#[derive(Default)]
pub struct Moved {
    pub bytes_read: u64,
    /// The nodes that are in their new places.
    pub nodes: Vec<usize>,
    /// Why the others are not; `None` if the code could not make them.
    pub error: Option<Error>,
}

pub struct ShardMover {
    store: Arc<Store>,
    losses: Arc<Losses>,
    totals: Published<RepairTotals>,
}

impl ShardMover {
    pub fn new(store: Arc<Store>, losses: Arc<Losses>) -> Self {
        Self { store, losses, totals: Published::default() }
    }

    pub fn subscribe(&self) -> Subscription<RepairTotals> {
        self.totals.subscribe()
    }

    /// Rebuilds shards, and adds that to the totals.
    pub fn rebuild(&self, segment: &Segment, nodes: &[usize], into: &mut Rebuilt) -> Result<()> {
        if nodes.is_empty() {
            return Ok(());
        }
        let (rebuilt, body) =
            (self.store.segments().rebuilder.rebuild(segment, nodes)?, segment.geometry.body_len() as u64);
        self.totals.update(|totals| {
            totals.bytes_read += rebuilt.bytes_read;
            totals.bytes_rebuilt += rebuilt.images.len() as u64 * body;
            totals.rs_bytes += if rebuilt.images.is_empty() { 0 } else { segment.geometry.code.k() as u64 * body };
        });
        into.absorb(rebuilt);
        Ok(())
    }

    /// Puts each node's shard on the given disk, by copying it if it can be read and else by
    /// rebuilding it. The old files stay. The caller holds a pin, and is told when the reading is done.
    pub fn relocate(
        &self,
        segment: &Segment,
        plan: &BTreeMap<usize, Member>,
        has_read: impl FnOnce(),
    ) -> Result<Moved> {
        let whole = self.read_or_rebuild(segment, plan)?;
        has_read();
        self.store_shards(segment, plan, whole)
    }

    fn read_or_rebuild(&self, segment: &Segment, plan: &BTreeMap<usize, Member>) -> Result<Rebuilt> {
        let (segments, mut whole, mut lost) = (self.store.segments(), Rebuilt::default(), Vec::new());
        let absent = segments.fetcher.absent(segment);
        segments.rebuilder.examine(segment, &Vec::from_iter(plan.keys().copied()), |node, verdict| {
            match verdict {
                ShardCheck::Sound(image) => _ = whole.images.insert(node, image),
                ShardCheck::Patched(patched) => whole.absorb(patched),
                ShardCheck::Ruined | ShardCheck::Absent => lost.push(node),
            }
            whole.bytes_read += if absent.contains(&node) { 0 } else { segment.geometry.file_len() };
            Ok(())
        })?;
        self.rebuild(segment, &lost, &mut whole)?;
        Ok(whole)
    }

    /// Writes the shards, and then makes the segment's row name the disks that took them.
    fn store_shards(&self, segment: &Segment, plan: &BTreeMap<usize, Member>, mut whole: Rebuilt) -> Result<Moved> {
        let segments = self.store.segments();
        // A disk may come back, or a sector read another time, with what could not be rebuilt. So the row
        // keeps naming that disk.
        let label = self.store.pool().label();
        let awaited = |node: &usize| label.entry(segment.shards[*node].disk).is_some();
        whole.images.retain(|node, image| image.whole || !awaited(node));

        let writes: Vec<_> = whole
            .images
            .iter()
            .map(|(&node, image)| (node, segments.files.write(&plan[&node], image, false)))
            .collect();
        let mut moved = Moved { bytes_read: whole.bytes_read, ..Moved::default() };
        for (node, write) in writes {
            match write.wait() {
                Ok(()) => {
                    log::debug!("segment {}: shard {node} is now on disk {}", segment.id, plan[&node].id());
                    moved.nodes.push(node);
                }
                Err(error) => moved.error = Some(plan[&node].annotate(error)),
            }
        }
        let mut txn = self.store.begin_background()?;
        let Some(mut row) = txn.segment(segment.id)? else {
            drop(txn);
            let names = moved.nodes.iter().map(|&node| (plan[&node].id(), ShardName { segment: segment.id, node }));
            segments.files.delete(names.collect());
            return Ok(moved);
        };
        moved.nodes.iter().for_each(|node| row.shards[*node].disk = plan[node].id());
        txn.put_segment(&row);
        moved
            .nodes
            .iter()
            .filter(|node| !whole.images[node].whole)
            .for_each(|&node| segments.fetcher.suspect(&row, node));
        whole.lost.extend(txn.damage(segment.id)?);
        if !whole.lost.is_empty() {
            self.losses.note_new();
        }
        txn.set_damage(segment.id, &whole.lost_ranges())?;
        txn.apply().map(|()| moved)
    }
}
