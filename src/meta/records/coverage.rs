//! Tells which bytes of a segment have lost their last extent, where extents share bytes.
//!
//! Each byte has a *level*: the number of extents that cover it, less one. Levels start at zero, so
//! a segment needs no records for what it held before it was first shared. A byte that has died
//! since is at -1.
//!
//! Only the steps between levels are stored, in a radix tree over the four bytes of the offset. A
//! node sums up each of its children, so the root knows how many bytes are at the lowest level.
//! Adding or removing an extent makes two steps, and so changes at most seven records, however many
//! other extents there are and however they overlap.

use bytes::{Buf, BufMut};

use crate::error::Result;
use crate::meta::keys::{Key, Tag};
use crate::meta::table::Txn;
use crate::segment::SegmentId;
use crate::step::Step;

/// The bytes of an offset, and so the height of the tree.
const HEIGHT: usize = 4;
const CHILD_LEN: usize = 1 + 8 + 8 + 4;

/// From `offset` on, the level is higher by `rise`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LevelChange {
    pub offset: u32,
    pub rise: i64,
}

/// The levels in a range, measured from the level just before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Summary {
    last: i64,
    lowest: i64,
    bytes_at_lowest: u64,
}

impl Summary {
    fn flat(bytes: u64) -> Self {
        Self { last: 0, lowest: 0, bytes_at_lowest: bytes }
    }

    /// Sums up this range and the one after it. The arithmetic wraps, since records may be damaged.
    fn then(self, next: Self) -> Self {
        let theirs = (self.last.wrapping_add(next.lowest), next.bytes_at_lowest);
        let ranges = [(self.lowest, self.bytes_at_lowest), theirs].into_iter().filter(|(_, bytes)| *bytes > 0);
        let lowest = ranges.clone().map(|(level, _)| level).min().unwrap_or(0);
        let bytes_at_lowest = ranges.filter(|(level, _)| *level == lowest).map(|(_, bytes)| bytes).sum();
        Self { last: self.last.wrapping_add(next.last), lowest, bytes_at_lowest }
    }

    /// For the root. `None` if a byte has lost more extents than it had.
    fn dead_bytes(self) -> Option<u64> {
        match self.lowest {
            0.. => Some(0),
            -1 => Some(self.bytes_at_lowest),
            _ => None,
        }
    }
}

struct Node {
    /// The bytes of the segment that each child stands for.
    width: u64,
    /// Those that are not flat, in order.
    children: Vec<(u8, Summary)>,
}

impl Node {
    fn decode(depth: usize, value: &[u8]) -> Self {
        let child = |mut input: &[u8]| {
            let (index, last, lowest) = (input.get_u8(), input.get_i64(), input.get_i64());
            (index, Summary { last, lowest, bytes_at_lowest: input.get_u32().into() })
        };
        Self { width: 1 << (8 * (HEIGHT - 1 - depth)), children: value.chunks_exact(CHILD_LEN).map(child).collect() }
    }

    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.children.len() * CHILD_LEN);
        for (index, summary) in &self.children {
            out.put_u8(*index);
            out.put_i64(summary.last);
            out.put_i64(summary.lowest);
            out.put_u32(summary.bytes_at_lowest as u32);
        }
        out
    }

    fn child(&self, index: u8) -> Summary {
        let found = self.children.iter().find(|(other, _)| *other == index);
        found.map_or(Summary::flat(self.width), |(_, summary)| *summary)
    }

    fn set_child(&mut self, index: u8, summary: Summary) {
        self.children.retain(|(other, _)| *other != index);
        if summary != Summary::flat(self.width) {
            let place = self.children.partition_point(|(other, _)| *other < index);
            self.children.insert(place, (index, summary));
        }
    }

    fn summary(&self) -> Summary {
        let (mut whole, mut next) = (Summary::flat(0), 0);
        for &(index, child) in &self.children {
            let skipped = u64::from(index).saturating_sub(next);
            whole = whole.then(Summary::flat(skipped * self.width)).then(child);
            next = u64::from(index) + 1;
        }
        whole.then(Summary::flat((256 - next) * self.width))
    }
}

fn root_key(segment: SegmentId) -> Key {
    Key::new(Tag::Coverage).u64(segment.0)
}

impl Txn<'_> {
    /// Applies steps that are sorted by offset, and returns how many bytes died of it. The number is
    /// negative if bytes came to life, and `None` if the records make no sense.
    pub(in crate::meta) fn cover(&mut self, segment: SegmentId, steps: &[LevelChange]) -> Result<Option<i64>> {
        if steps.is_empty() {
            return Ok(Some(0));
        }
        let (before, after) = self.cover_node(root_key(segment), 0, steps)?;
        Ok(before.dead_bytes().zip(after.dead_bytes()).map(|(before, after)| after as i64 - before as i64))
    }

    /// Returns the node's summary before and after.
    fn cover_node(&mut self, key: Key, depth: usize, steps: &[LevelChange]) -> Result<(Summary, Summary)> {
        let mut node = Node::decode(depth, &self.get(&key)?.unwrap_or_default());
        let before = node.summary();
        let index_of = |step: &LevelChange| step.offset.to_be_bytes()[depth];
        for steps in steps.chunk_by(|a, b| index_of(a) == index_of(b)) {
            let index = index_of(&steps[0]);
            let child = if depth + 1 < HEIGHT {
                self.cover_node(key.clone().bytes(&[index]), depth + 1, steps)?.1
            } else {
                let level = steps.iter().fold(node.child(index).last, |level, step| level.wrapping_add(step.rise));
                Summary { last: level, lowest: level, bytes_at_lowest: 1 }
            };
            node.set_child(index, child);
        }
        if node.children.is_empty() {
            self.delete(key);
        } else {
            self.put(key, &node.encode());
        }
        Ok((before, node.summary()))
    }

    /// Deletes up to `limit` of a segment's coverage records.
    pub(in crate::meta) fn drop_coverage(&mut self, segment: SegmentId, limit: usize) -> Result<Step> {
        let root = root_key(segment);
        let keys = self.scan(&root, root.len())?.take(limit).map(|record| record.map(|(key, _)| key));
        let keys = keys.collect::<Result<Vec<_>>>()?;
        let found = !keys.is_empty();
        keys.into_iter().for_each(|key| self.delete(key));
        Ok(Step::worked_if(found))
    }
}
