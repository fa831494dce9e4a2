//! Recently read and prefetched data, in chunks, within a fixed budget.

use std::collections::VecDeque;
use std::hash::Hash;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::{Mutex, MutexGuard};

use super::decode::Fetch;
use super::layout::{Layout, SegmentId};
use crate::code::Cell;
use crate::disk::BLOCK;

/// The unit of prefetching: long enough to be worth a seek.
pub(super) const CHUNK: usize = 512 << 10;
/// Holds a whole default stripe, which decoding after several losses looks back over.
const BUDGET: usize = 112 << 20;
/// A read this close to one of the last few continues it.
const NEAR: usize = 128 << 10;
const RECENT: usize = 8;

/// A least-recently-used map whose entries have weights.
pub(super) struct Budgeted<K, V> {
    entries: LruCache<K, (V, usize)>,
    weight: usize,
    budget: usize,
}

impl<K: Hash + Eq, V> Budgeted<K, V> {
    pub fn new(budget: usize) -> Self {
        Self { entries: LruCache::unbounded(), weight: 0, budget }
    }

    pub fn get(&mut self, key: &K) -> Option<&V> {
        self.entries.get(key).map(|(value, _)| value)
    }

    pub fn put(&mut self, key: K, value: V, weight: usize) {
        self.weight += weight;
        self.weight -= self.entries.put(key, (value, weight)).map_or(0, |(_, old)| old);
        while self.weight > self.budget
            && let Some((_, (_, evicted))) = self.entries.pop_lru()
        {
            self.weight -= evicted;
        }
    }

    fn remove(&mut self, key: &K) {
        self.weight -= self.entries.pop(key).map_or(0, |(_, weight)| weight);
    }
}

/// One slice of one cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Chunk {
    pub segment: SegmentId,
    pub cell: Cell,
    pub slice: usize,
}

impl Chunk {
    /// Within its cell.
    pub fn range(&self, layout: &Layout) -> Range<usize> {
        self.slice * CHUNK..((self.slice + 1) * CHUNK).min(layout.symbol)
    }
}

pub(super) enum Content {
    Coming(Fetch),
    Ready(Bytes),
    /// Its shard cannot be read, and what decodes it has been asked for.
    ToDecode,
}

pub(super) type Slot = Arc<Mutex<Content>>;

pub(super) struct Cache {
    chunks: Mutex<Budgeted<Chunk, Slot>>,
    /// Where the last reads ended.
    recent: Mutex<VecDeque<(SegmentId, usize)>>,
    decoding: [Mutex<()>; 8],
}

impl Default for Cache {
    fn default() -> Self {
        Self { chunks: Mutex::new(Budgeted::new(BUDGET)), recent: Mutex::default(), decoding: Default::default() }
    }
}

impl Cache {
    pub fn get(&self, chunk: &Chunk) -> Option<Slot> {
        self.chunks.lock().get(chunk).cloned()
    }

    /// The slot, filled by `start` if it is new. `start` must not wait.
    pub fn get_or_start(&self, chunk: Chunk, layout: &Layout, start: impl FnOnce() -> Content) -> Slot {
        let mut chunks = self.chunks.lock();
        chunks.get(&chunk).cloned().unwrap_or_else(|| Self::insert(&mut chunks, chunk, layout, start()))
    }

    pub fn put(&self, chunk: Chunk, layout: &Layout, bytes: Bytes) {
        Self::insert(&mut self.chunks.lock(), chunk, layout, Content::Ready(bytes));
    }

    fn insert(chunks: &mut Budgeted<Chunk, Slot>, chunk: Chunk, layout: &Layout, content: Content) -> Slot {
        let slot = Arc::new(Mutex::new(content));
        // Alignment can add a block on either side.
        chunks.put(chunk, slot.clone(), chunk.range(layout).len() + 2 * BLOCK);
        slot
    }

    pub fn remove(&self, chunk: &Chunk) {
        self.chunks.lock().remove(chunk);
    }

    pub fn clear(&self) {
        *self.chunks.lock() = Budgeted::new(BUDGET);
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
