//! Chooses how much data a segment takes.
//!
//! Long shards cost fewer flushes for each byte, and only they save a hard disk time in a repair. But they
//! take memory, and an fsync has to wait until they are sealed.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::clock::Instant;
use crate::code::Params;
use crate::pool::{DEFAULT_SHARD, Pool};
use crate::segment::geometry::Geometry;

/// After an fsync, another is expected for this long.
const FSYNC_ECHO: Duration = Duration::from_secs(3);

pub struct Sizing {
    pool: Arc<Pool>,
    fsyncs: Mutex<Fsyncs>,
    /// The longest shard that a survey has come across.
    longest_stored: AtomicUsize,
}

#[derive(Default)]
struct Fsyncs {
    waiting: usize,
    last_ended: Option<Instant>,
}

impl Sizing {
    pub fn new(pool: Arc<Pool>) -> Self {
        Self { pool, fsyncs: Mutex::default(), longest_stored: AtomicUsize::new(0) }
    }

    /// The most that a segment of this code holds, whichever mount has written it. Reserves go by this.
    pub fn largest(&self, code: Params) -> usize {
        let allowed = self.pool.label().longest_shard() as usize;
        Geometry::capacity(code, allowed.max(self.longest_stored.load(Relaxed)))
    }

    /// The first release drops the shard limit from the label, but the long shards are still there.
    pub fn note_stored(&self, geometry: &Geometry) {
        if geometry.body_len() > DEFAULT_SHARD as usize {
            self.longest_stored.fetch_max(geometry.body_len(), Relaxed);
        }
    }

    /// The most that a segment holds while the pool is busy with fsyncs, or nearly full.
    pub fn modest(&self, code: Params) -> usize {
        self.within_memory(code, self.pool.label().shard_size)
    }

    /// The most that a segment holds otherwise.
    pub fn usual(&self, code: Params) -> usize {
        self.within_memory(code, self.pool.label().longest_shard())
    }

    /// What a segment that is opened now is to hold.
    pub(super) fn next(&self, code: Params) -> usize {
        let Fsyncs { waiting, last_ended } = *self.fsyncs.lock();
        let expects_fsync = waiting > 0 || last_ended.is_some_and(|at| at.elapsed() < FSYNC_ECHO);
        // The reserve files of nearly full disks have room for modest shards only.
        if expects_fsync || self.pool.reserves.any_nearly_full() { self.modest(code) } else { self.usual(code) }
    }

    /// One segment fills while another is sealed with its parity, and a scrub reads a whole stripe.
    fn within_memory(&self, code: Params, shard_size: u32) -> usize {
        let memory = self.pool.options().memory;
        let affordable = (memory.writing / (code.k() + code.n())).min(memory.repair / code.n());
        Geometry::capacity(code, affordable.min(shard_size as usize))
    }

    /// Runs a commit that a program waits for.
    pub fn during_fsync<T>(&self, commit: impl FnOnce() -> T) -> T {
        self.fsyncs.lock().waiting += 1;
        let outcome = commit();
        let mut fsyncs = self.fsyncs.lock();
        *fsyncs = Fsyncs { waiting: fsyncs.waiting - 1, last_ended: Some(Instant::now()) };
        outcome
    }
}
