//! Puts shards on other disks: copied where they can be read, and rebuilt where they cannot.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::losses::Losses;
use crate::error::{Error, Result};
use crate::maintain::support::{Published, Subscription};
use crate::meta::Store;
use crate::pool::Member;
use crate::segment::{Image, Rebuilt, Segment, SegmentId, ShardCheck, ShardName, Storing};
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

/// Shards of one segment that have been written to their new disks, but are not durable or in its row yet.
pub struct Staged {
    pub id: SegmentId,
    shards: Vec<StagedShard>,
    /// The ranges of the segment's data that nothing could mend.
    lost: Vec<Range<usize>>,
    pub bytes_read: u64,
    error: Option<Error>,
}

struct StagedShard {
    node: usize,
    member: Member,
    is_whole: bool,
}

impl Staged {
    pub fn count(&self) -> usize {
        self.shards.len()
    }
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
    /// rebuilding it. The old files stay. The caller holds a pin.
    pub fn relocate(&self, segment: &Segment, plan: &BTreeMap<usize, Member>) -> Result<Moved> {
        let mut staged = [self.stage(segment, plan)?];
        self.flush(&mut staged);
        let [staged] = staged;
        self.record(staged)
    }

    /// The first step of [`relocate`](Self::relocate). It frees the memory of the shards.
    pub fn stage(&self, segment: &Segment, plan: &BTreeMap<usize, Member>) -> Result<Staged> {
        let mut whole = self.read_or_rebuild(segment, plan)?;
        // A disk may come back, or a sector read another time, with what could not be rebuilt. So the row
        // keeps naming that disk.
        let label = self.store.pool().label();
        let awaited = |node: &usize| label.entry(segment.shards[*node].disk).is_some();
        whole.images.retain(|node, image| image.whole || !awaited(node));

        let files = &self.store.segments().files;
        let start = |(&node, image): (&usize, &Image)| (node, files.write(&plan[&node], image, Storing::Unflushed));
        let writes: Vec<_> = whole.images.iter().map(start).collect();
        let (mut shards, mut error) = (Vec::new(), None);
        for (node, write) in writes {
            let member = plan[&node].clone();
            match write.wait() {
                Ok(()) => shards.push(StagedShard { node, member, is_whole: whole.images[&node].whole }),
                Err(cause) => error = Some(member.annotate(cause)),
            }
        }
        let Rebuilt { lost, bytes_read, .. } = whole;
        Ok(Staged { id: segment.id, shards, lost, bytes_read, error })
    }

    /// The second step, with one flush on each disk for all of them. A disk that fails it loses its shards.
    pub fn flush(&self, all: &mut [Staged]) {
        // Only the drive that has written a file can vouch for it, not one that the disk got on coming back.
        let is_same = |a: &Member, b: &Member| Arc::ptr_eq(a.drive(), b.drive());
        let (files, mut by_drive) = (&self.store.segments().files, Vec::<(Member, Vec<ShardName>)>::new());
        for staged in &*all {
            for shard in &staged.shards {
                let name = ShardName { segment: staged.id, node: shard.node };
                match by_drive.iter_mut().find(|(member, _)| is_same(member, &shard.member)) {
                    Some((_, names)) => names.push(name),
                    None => by_drive.push((shard.member.clone(), vec![name])),
                }
            }
        }
        let flushes: Vec<_> = by_drive.iter().map(|(member, names)| files.flush(member, names)).collect();
        for ((member, _), flush) in by_drive.iter().zip(flushes) {
            let Err(error) = flush.wait().map_err(|error| member.annotate(error)) else { continue };
            for staged in &mut *all {
                if staged.shards.extract_if(.., |shard| is_same(&shard.member, member)).count() > 0 {
                    staged.error = Some(error.clone());
                }
            }
        }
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

    /// The last step: makes the segment's row name the disks that have taken its shards.
    pub fn record(&self, staged: Staged) -> Result<Moved> {
        let (Staged { id, shards, lost, bytes_read, error }, segments) = (staged, self.store.segments());
        let moved = Moved { bytes_read, nodes: shards.iter().map(|shard| shard.node).collect(), error };
        let mut txn = self.store.begin_background()?;
        let Some(mut row) = txn.segment(id)? else {
            drop(txn);
            let names = shards.iter().map(|shard| (shard.member.id(), ShardName { segment: id, node: shard.node }));
            segments.files.delete(names.collect());
            return Ok(moved);
        };
        for shard in &shards {
            log::debug!("segment {id}: shard {} is now on disk {}", shard.node, shard.member.id());
            row.shards[shard.node].disk = shard.member.id();
        }
        txn.put_segment(&row);
        shards.iter().filter(|shard| !shard.is_whole).for_each(|shard| segments.fetcher.suspect(&row, shard.node));
        let damage = Rebuilt { lost: [lost, txn.damage(id)?].concat(), ..Rebuilt::default() }.lost_ranges();
        if !damage.is_empty() {
            self.losses.note_new();
        }
        txn.set_damage(id, &damage)?;
        txn.apply().map(|()| moved)
    }
}
