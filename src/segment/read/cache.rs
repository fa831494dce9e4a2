//! Runs of shards that have been asked for ahead of their readers, within a budget.
//!
//! The kernel caches what programs have read. So a run is dropped as soon as it has been read, unless
//! decoding may need it again, and even then it makes way for runs that nobody has read yet.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use smallvec::SmallVec;

use super::fetch::Fetch;
use crate::disk::BLOCK;
use crate::lock::{Mutex, Rank};
use crate::segment::geometry::ShardName;

pub(super) enum Content {
    Coming(Fetch),
    Ready(Bytes),
    /// Its shard cannot be read, and what decodes it has been asked for.
    ToDecode,
    Failed,
}

/// A range of a shard's body. No two in the cache overlap.
pub(super) struct Run {
    pub shard: ShardName,
    pub range: Range<usize>,
    pub content: Mutex<Content>,
    /// It is kept as if this many more bytes had passed through the cache before it.
    bonus: u64,
}

/// Consecutive parts of a range, each with the run that it lies in.
pub(super) type Parts = SmallVec<[(Range<usize>, Option<Arc<Run>>); 2]>;

/// What becomes of a run once all that was wanted of it has been read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Afterwards {
    Drop,
    Keep,
}

/// A run's shard and its end.
type Place = (ShardName, usize);

/// The lowest is evicted first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Priority {
    is_awaited: bool,
    /// The bytes that had passed through the cache when the run was last touched, and its bonus.
    age: u64,
    touched_at: u64,
}

struct Entry {
    run: Arc<Run>,
    /// The bytes that readers have yet to take from it.
    unread: usize,
    priority: Priority,
}

#[derive(Default)]
struct Index {
    entries: BTreeMap<Place, Entry>,
    by_priority: BTreeMap<Priority, Place>,
    bytes: usize,
    touches: u64,
    bytes_passed: u64,
}

/// Alignment can add a block on either side.
fn weight(run: &Run) -> usize {
    run.range.len() + 2 * BLOCK
}

impl Index {
    fn parts(&self, shard: ShardName, range: &Range<usize>) -> Parts {
        let (mut parts, mut at) = (Parts::new(), range.start);
        let later = self.entries.range((shard, range.start + 1)..=(shard, usize::MAX)).map(|(_, entry)| &entry.run);
        for run in later.take_while(|run| run.range.start < range.end) {
            if at < run.range.start {
                parts.push((at..run.range.start, None));
            }
            let part = at.max(run.range.start)..run.range.end.min(range.end);
            at = part.end;
            parts.push((part, Some(run.clone())));
        }
        if at < range.end {
            parts.push((at..range.end, None));
        }
        parts
    }

    /// The run is now the most recently touched.
    fn insert(&mut self, run: Arc<Run>, unread: usize) {
        self.touches += 1;
        self.bytes += weight(&run);
        let age = self.bytes_passed.saturating_add(run.bonus);
        let (place, priority) =
            ((run.shard, run.range.end), Priority { is_awaited: unread > 0, age, touched_at: self.touches });
        self.by_priority.insert(priority, place);
        self.entries.insert(place, Entry { run, unread, priority });
    }

    fn remove(&mut self, place: Place) -> Option<Entry> {
        let entry = self.entries.remove(&place)?;
        self.by_priority.remove(&entry.priority);
        self.bytes -= weight(&entry.run);
        Some(entry)
    }

    fn shrink_to(&mut self, budget: usize) -> Vec<Entry> {
        let mut evicted = Vec::new();
        while self.bytes > budget
            && let Some((_, &place)) = self.by_priority.first_key_value()
        {
            evicted.extend(self.remove(place));
        }
        evicted
    }
}

pub(super) struct RunCache {
    index: Mutex<Index>,
    pub budget: usize,
}

impl RunCache {
    pub fn new(budget: usize) -> Self {
        Self { index: Mutex::new(Rank::CacheIndex, Index::default()), budget }
    }

    pub fn look_up(&self, shard: ShardName, range: &Range<usize>) -> Parts {
        self.index.lock().parts(shard, range)
    }

    /// Has `start` begin a run for each part of `range` that lies in none, and returns all the parts. Readers
    /// will take `wanted` bytes of the range. `start` must not wait.
    pub fn fill(
        &self,
        shard: ShardName,
        range: &Range<usize>,
        wanted: usize,
        mut start: impl FnMut(Range<usize>) -> Content,
    ) -> Parts {
        let mut index = self.index.lock();
        let mut parts = index.parts(shard, range);
        for (part, run) in &mut parts {
            let known = run.as_ref().and_then(|run| index.remove((shard, run.range.end)));
            index.bytes_passed += if known.is_none() { part.len() as u64 } else { 0 };
            let unread = known.map_or(wanted.min(part.len()), |entry| entry.unread);
            let new = || {
                Arc::new(Run {
                    shard,
                    range: part.clone(),
                    content: Mutex::new(Rank::CacheSlot, start(part.clone())),
                    bonus: 0,
                })
            };
            index.insert(run.get_or_insert_with(new).clone(), unread);
        }
        let evicted = index.shrink_to(self.budget);
        drop(index);
        drop(evicted);
        parts
    }

    /// Decoded bytes take the place of whatever the cache has of this range.
    pub fn put(&self, shard: ShardName, range: &Range<usize>, bytes: Bytes) {
        // Decoding them again could take the whole stripe.
        let run = Run {
            shard,
            range: range.clone(),
            content: Mutex::new(Rank::CacheSlot, Content::Ready(bytes)),
            bonus: self.budget as u64,
        };
        let mut index = self.index.lock();
        for old in index.parts(shard, range).into_iter().filter_map(|(_, run)| run) {
            index.remove((shard, old.range.end));
        }
        index.insert(Arc::new(run), range.len());
        let evicted = index.shrink_to(self.budget);
        drop(index);
        drop(evicted);
    }

    pub fn note_read(&self, shard: ShardName, range: &Range<usize>, afterwards: Afterwards) {
        let mut index = self.index.lock();
        let parts = index.parts(shard, range);
        for (part, run) in &parts {
            let Some(entry) = run.as_ref().and_then(|run| index.remove((shard, run.range.end))) else { continue };
            let unread = entry.unread.saturating_sub(part.len());
            if unread > 0 || afterwards == Afterwards::Keep {
                index.insert(entry.run, unread);
            }
        }
        // The last holder of a run frees its memory, which is better done without the lock.
        drop(index);
    }

    pub fn remove(&self, run: &Arc<Run>) {
        let (mut index, place) = (self.index.lock(), (run.shard, run.range.end));
        if index.entries.get(&place).is_some_and(|entry| Arc::ptr_eq(&entry.run, run)) {
            index.remove(place);
        }
    }

    pub fn clear(&self) {
        let old = std::mem::take(&mut *self.index.lock());
        drop(old);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::segment::SegmentId;

    const SHARD: ShardName = ShardName { segment: SegmentId(1), node: 0 };

    fn fill(cache: &RunCache, range: Range<usize>) -> Vec<Range<usize>> {
        let mut started = Vec::new();
        cache.fill(SHARD, &range, range.len(), |part| {
            started.push(part);
            Content::ToDecode
        });
        started
    }

    fn cached(cache: &RunCache) -> Vec<usize> {
        cache.look_up(SHARD, &(0..1000)).iter().filter(|(_, run)| run.is_some()).map(|(part, _)| part.start).collect()
    }

    #[test]
    fn no_byte_is_fetched_twice() {
        let cache = RunCache::new(usize::MAX);
        fill(&cache, 10..20);
        fill(&cache, 30..40);
        assert_eq!(fill(&cache, 0..50), [0..10, 20..30, 40..50]);
        assert!(fill(&cache, 15..45).is_empty());
        assert_eq!(cache.look_up(ShardName { node: 1, ..SHARD }, &(0..50)).len(), 1);
    }

    #[test]
    fn what_has_been_read_makes_way_for_what_has_not() {
        let cache = RunCache::new(3 * (10 + 2 * BLOCK));
        (0..3).for_each(|index| _ = fill(&cache, 10 * index..10 * index + 10));
        cache.note_read(SHARD, &(10..20), Afterwards::Keep);
        cache.note_read(SHARD, &(20..25), Afterwards::Drop);
        assert_eq!(cached(&cache), [0, 10, 20]);
        fill(&cache, 30..40);
        assert_eq!(cached(&cache), [0, 20, 30]);
        cache.note_read(SHARD, &(25..30), Afterwards::Drop);
        assert_eq!(cached(&cache), [0, 30]);
    }
}
