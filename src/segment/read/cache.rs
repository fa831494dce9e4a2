//! Recently read and prefetched data, in chunks, within a fixed budget.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::fetch::Fetch;
use crate::code::Cell;
use crate::disk::BLOCK;
use crate::lock::{Mutex, MutexGuard, Rank};
use crate::segment::geometry::{Geometry, SegmentId};
use crate::weighted_lru::WeightedLru;

/// The unit of prefetching: long enough to be worth a seek.
pub(super) const CHUNK: usize = 512 << 10;
/// Holds a whole default stripe, which decoding after several losses looks back over.
const BUDGET: usize = 112 << 20;
/// A read this close to one of the last few continues it.
const NEAR: usize = 128 << 10;
const RECENT: usize = 8;

/// One slice of one cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Chunk {
    pub segment: SegmentId,
    pub cell: Cell,
    pub slice: usize,
}

impl Chunk {
    /// Within its cell.
    pub fn range(&self, geometry: &Geometry) -> Range<usize> {
        self.slice * CHUNK..((self.slice + 1) * CHUNK).min(geometry.symbol)
    }
}

pub(super) enum Content {
    Coming(Fetch),
    Ready(Bytes),
    /// Its shard cannot be read, and what decodes it has been asked for.
    ToDecode,
}

pub(super) type Slot = Arc<Mutex<Content>>;

pub(super) struct ChunkCache {
    chunks: Mutex<WeightedLru<Chunk, Slot>>,
    /// Where the last reads ended.
    recent: parking_lot::Mutex<VecDeque<(SegmentId, usize)>>,
    decoding: [Mutex<()>; 8],
}

impl Default for ChunkCache {
    fn default() -> Self {
        Self {
            chunks: Mutex::new(Rank::CacheIndex, WeightedLru::new(BUDGET)),
            recent: Default::default(),
            decoding: std::array::from_fn(|_| Mutex::new(Rank::Decoding, ())),
        }
    }
}

impl ChunkCache {
    pub fn get(&self, chunk: &Chunk) -> Option<Slot> {
        self.chunks.lock().get(chunk).cloned()
    }

    /// The slot, filled by `start` if it is new. `start` must not wait.
    pub fn get_or_start(&self, chunk: Chunk, geometry: &Geometry, start: impl FnOnce() -> Content) -> Slot {
        let mut chunks = self.chunks.lock();
        chunks.get(&chunk).cloned().unwrap_or_else(|| Self::insert(&mut chunks, chunk, geometry, start()))
    }

    pub fn put(&self, chunk: Chunk, geometry: &Geometry, bytes: Bytes) {
        Self::insert(&mut self.chunks.lock(), chunk, geometry, Content::Ready(bytes));
    }

    fn insert(chunks: &mut WeightedLru<Chunk, Slot>, chunk: Chunk, geometry: &Geometry, content: Content) -> Slot {
        let slot = Arc::new(Mutex::new(Rank::CacheSlot, content));
        // Alignment can add a block on either side.
        chunks.put(chunk, slot.clone(), chunk.range(geometry).len() + 2 * BLOCK);
        slot
    }

    pub fn remove(&self, chunk: &Chunk) {
        self.chunks.lock().remove(chunk);
    }

    pub fn clear(&self) {
        *self.chunks.lock() = WeightedLru::new(BUDGET);
    }

    /// Notes a read, and says whether it continues a recent one. Small files that were written
    /// together lie together, so this also catches a walk through a tree.
    pub fn continues(&self, segment: SegmentId, range: &Range<usize>) -> bool {
        let mut recent = self.recent.lock();
        let earlier = recent.iter().position(|&(id, end)| id == segment && end.abs_diff(range.start) <= NEAR);
        recent.remove(earlier.unwrap_or(RECENT - 1));
        recent.push_front((segment, range.end));
        earlier.is_some()
    }

    /// Keeps two readers from decoding the same part of a segment.
    pub fn turn_to_decode(&self, segment: SegmentId) -> MutexGuard<'_, ()> {
        self.decoding[segment.0 as usize % self.decoding.len()].lock()
    }
}
