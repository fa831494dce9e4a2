//! Owns the metadata: one ordered table of keys, changed in memory by transactions, made durable
//! by the journal, and folded into a B-tree that is mirrored on at least r + 1 disks. It keeps the extents
//! and the segment table itself; the records of inodes and directories are `fs`'s.

mod admit;
mod backend;
mod commit;
mod coverage;
mod damage;
mod deletion;
mod extents;
mod forward;
mod history;
mod journal;
mod keys;
mod lag;
mod mirror;
mod pending;
mod plan;
mod recount;
mod references;
mod resume;
mod table;
mod tree;
mod usage;
mod view;

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};

pub use admit::{CLEANER_RESERVE, Need};
pub use extents::Extent;
pub use history::{Obstacle, ObstacleKind, Opening};
#[cfg(test)]
pub use keys::Value;
pub use keys::{Ino, Key, Tag};
pub use mirror::{MirrorHealth, Mirrors, Shortfall};
pub use recount::Recount;
pub use usage::{Candidate, LIVE_PER_DEAD, Totals};
pub use view::{Txn, View};

use crate::clock::Instant;
use crate::error::{Error, Result};
use crate::pool::Pool;
use crate::segment::Segments;
use view::Layer;

/// Frees space for a writer that has run out, and says whether it freed any.
pub type Relief = Box<dyn Fn() -> bool + Send + Sync>;

pub struct Store {
    pool: Arc<Pool>,
    segments: Segments,
    mirrors: Arc<Mirrors>,
    /// Taken before `committing`.
    keeper: Mutex<mirror::Keeper>,
    tree: tree::Tree,
    opening: Opening,
    state: RwLock<State>,
    /// Held for a whole commit.
    committing: Mutex<()>,
    /// Why the last commit failed, if it did.
    commit_error: Mutex<Option<Error>>,
    /// The last version known to be durable.
    durable: AtomicU64,
    /// Counts the reads and changes that programs ask for.
    requests: AtomicU64,
    /// Counts changes.
    version: AtomicU64,
    /// Kept apart from `state`, whose holders can be waiting for a disk.
    gauges: Mutex<Gauges>,
    /// Taken after `gauges`, by those who take both.
    pending: Mutex<pending::Pending>,
    recorded: Mutex<table::Arrivals>,
    relief: OnceLock<Relief>,
}

/// What the B-tree does not have yet.
#[derive(Default)]
struct State {
    active: Layer,
    /// What a checkpoint is writing to the tree.
    frozen: Option<Arc<Layer>>,
    /// The keys of `active` that the journal lacks.
    dirty: HashSet<Key>,
}

#[derive(Clone, Copy)]
struct Gauges {
    totals: Totals,
    /// The weight of the active layer, and its keys.
    backlog: usize,
    keys: usize,
    dirty_keys: usize,
    /// When the oldest change that is not durable was made.
    dirty_since: Option<Instant>,
    last_change: Instant,
    /// Until when there is known to be plenty of room.
    ample_until: Option<Instant>,
}

impl Gauges {
    fn measure(&mut self, state: &State) {
        (self.backlog, self.keys, self.dirty_keys) =
            (state.active.weight(), state.active.entries.len(), state.dirty.len());
    }
}

impl Store {
    /// Opens the state that the disks agree on and replays the journal, in memory. The disks are written
    /// to only if the pool is to take writes, and that is safe.
    pub fn open(pool: Arc<Pool>) -> Result<Self> {
        let history::Chosen { mirrors, tree, opening, records, permission } = history::open(&pool)?;
        let replay = journal::replay(&records)?;
        if let Some(permission) = permission {
            permission.start_writing(&pool, &mirrors)?;
        }
        // Segment ids follow from the epoch, which the mounting has just raised.
        let segments = Segments::new(pool.clone());
        let gauges = Gauges {
            totals: Totals::default(),
            backlog: replay.layer.weight(),
            keys: replay.layer.entries.len(),
            dirty_keys: 0,
            dirty_since: None,
            last_change: Instant::now(),
            ample_until: None,
        };
        let store = Self {
            pool,
            segments,
            mirrors,
            keeper: Mutex::default(),
            tree,
            opening,
            state: RwLock::new(State { active: replay.layer, ..State::default() }),
            committing: Mutex::new(()),
            commit_error: Mutex::default(),
            durable: AtomicU64::new(0),
            requests: AtomicU64::new(0),
            version: AtomicU64::new(0),
            gauges: Mutex::new(gauges),
            pending: Mutex::default(),
            recorded: Mutex::default(),
            relief: OnceLock::new(),
        };
        let totals = store.view()?.stored_totals()?;
        store.gauges.lock().totals = totals;
        if let Some((segment, bytes)) = &replay.open_segment {
            store.resume(*segment, bytes)?;
        }
        Ok(store)
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    pub fn segments(&self) -> &Segments {
        &self.segments
    }

    pub fn mirrors(&self) -> &Mirrors {
        &self.mirrors
    }

    pub fn on_pressure(&self, relief: Relief) {
        let _ = self.relief.set(relief);
    }

    /// Rises with every change.
    pub fn version(&self) -> u64 {
        self.version.load(Relaxed)
    }

    pub fn is_durable(&self, version: u64) -> bool {
        self.durable.load(SeqCst) >= version
    }

    /// Rises while programs use the pool, so that background work can give way.
    pub fn requests(&self) -> u64 {
        self.requests.load(Relaxed)
    }

    pub fn totals(&self) -> Totals {
        self.gauges.lock().totals
    }
}
