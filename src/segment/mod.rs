//! Owns file data: packs it into segments, seals each as one stripe of shard files, and reads it
//! back, verified, cached, and decoded where a shard is lost. It does not know whose bytes they are.

mod cache;
mod decode;
mod epochs;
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
mod suspects;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use parking_lot::Mutex;

pub use self::log::{Closed, Source, Tail};
pub use epochs::later_epochs;
pub use layout::{Layout, Segment, SegmentId, Span};
pub use pins::Pin;
pub use rebuild::{Rebuilt, Verdict};
pub use shelf::{ShardName, Shelf};
pub use suspects::{SuspectShards, Suspects};

use crate::pool::{Member, Pool};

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
    suspects: Suspects,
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
            suspects: Suspects::default(),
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

    /// Asks for the segment to be checked and healed, unless the shard's whole disk has gone.
    pub fn suspect(&self, segment: &Segment, node: usize) {
        if let Some(holder) = self.holder(segment, node) {
            self.suspects.add(segment.id, holder.id());
        }
    }

    pub fn suspects(&self) -> &Suspects {
        &self.suspects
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
