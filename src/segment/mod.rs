//! Owns file data: packs it into segments, seals each as one stripe of shard files, and reads it
//! back, verified, cached, and decoded where a shard is lost. It does not know whose bytes they are.

mod cache;
mod decode;
mod layout;
mod log;
mod pins;
mod read;
mod rebuild;
mod recover;
mod scan;
mod seal;
mod shard;
mod shelf;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use parking_lot::Mutex;

pub use self::log::{Closed, Source, Tail};
pub use layout::{Layout, Segment, SegmentId, Span};
pub use pins::Pin;
pub use rebuild::{Rebuilt, Verdict};
pub use shelf::{ShardName, Shelf};

use crate::pool::{Member, Pool};

/// Damage beyond this many segments is left for the next read or scrub to find again.
const MAX_SUSPECTS: usize = 1 << 16;

pub struct Segments {
    pool: Arc<Pool>,
    log: log::Log,
    /// Held while a segment is sealed, so that they reach the disks in order.
    sealing: Mutex<()>,
    /// How many short and full segments were placed; node roles rotate with these.
    placed: [AtomicUsize; 2],
    cache: cache::Cache,
    tables: Arc<shard::Tables>,
    shelves: Arc<shelf::Settled>,
    pins: pins::Pins,
    /// Shards on which a read went wrong, by node.
    suspects: Mutex<BTreeMap<SegmentId, BTreeSet<usize>>>,
    /// Segments that lack a shard because a working disk had no room for it.
    cramped: Mutex<BTreeSet<SegmentId>>,
}

impl Segments {
    pub fn new(pool: Arc<Pool>) -> Self {
        let start = || AtomicUsize::new(fastrand::usize(..256));
        Self {
            log: log::Log::new(SegmentId::first_of(pool.label().epoch)),
            pool,
            sealing: Mutex::new(()),
            placed: [start(), start()],
            cache: cache::Cache::default(),
            tables: Arc::default(),
            shelves: Arc::default(),
            pins: pins::Pins::default(),
            suspects: Mutex::default(),
            cramped: Mutex::default(),
        }
    }

    /// The data that a full segment of the pool's current code holds.
    pub fn capacity(&self) -> usize {
        let label = self.pool.label();
        Layout::capacity(label.code, label.shard_size)
    }

    /// The disk with this node's shard, if it can be read.
    fn holder(&self, segment: &Segment, node: usize) -> Option<Member> {
        self.pool.member(segment.shards[node].disk)
    }

    /// The nodes whose shards are on no disk that is here.
    pub fn absent(&self, segment: &Segment) -> Vec<usize> {
        (0..segment.shards.len()).filter(|&node| self.holder(segment, node).is_none()).collect()
    }

    /// Asks for the segment to be checked and healed.
    pub fn suspect(&self, segment: &Segment, node: usize) {
        let mut suspects = self.suspects.lock();
        if suspects.len() < MAX_SUSPECTS {
            suspects.entry(segment.id).or_default().insert(node);
        }
    }

    /// The shards that reads have found damaged since the last call.
    pub fn take_suspects(&self) -> BTreeMap<SegmentId, BTreeSet<usize>> {
        std::mem::take(&mut self.suspects.lock())
    }

    pub fn has_suspects(&self) -> bool {
        !self.suspects.lock().is_empty()
    }

    /// The segments that were sealed without all their shards for lack of room.
    pub fn cramped(&self) -> BTreeSet<SegmentId> {
        self.cramped.lock().clone()
    }

    pub fn forget_cramped(&self, id: SegmentId) {
        self.cramped.lock().remove(&id);
    }

    /// Returns cached data to the system.
    pub fn release_memory(&self) {
        self.cache.clear();
        crate::disk::Buffer::release_spare();
    }
}

/// What shards leave free on every disk, for the journal and the growth of the metadata.
pub fn margin(label: &crate::pool::Label) -> u64 {
    (4 << 20) + 4 * u64::from(label.shard_size)
}
