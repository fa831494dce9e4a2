//! Tells whether programs are using the pool, and for how long they have not. Every policy that waits
//! for an idle pool, or gives way to a busy one, asks here.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::clock::Instant;

/// Requests a second from which programs count as busy. A trickle must not drag out a repair.
const BUSY: f64 = 10.0;

pub struct Activity {
    /// Counts the reads and changes that programs ask for.
    requests: AtomicU64,
    /// The first reading that showed the present count. Requests themselves do not look at the clock.
    unchanged_since: Mutex<Reading>,
    last_change: Mutex<Instant>,
    /// Whether a program has begun a transaction that no durable commit has taken. It changes under the table's lock.
    changed_by_programs: AtomicBool,
}

/// The count of requests at one moment.
#[derive(Clone, Copy)]
pub struct Reading {
    pub at: Instant,
    pub requests: u64,
}

impl Activity {
    pub(super) fn new() -> Self {
        let now = Instant::now();
        let unchanged_since = Mutex::new(Reading { at: now, requests: 0 });
        Self {
            requests: AtomicU64::new(0),
            unchanged_since,
            last_change: Mutex::new(now),
            changed_by_programs: AtomicBool::new(false),
        }
    }

    pub(super) fn note_request(&self) {
        self.requests.fetch_add(1, Relaxed);
    }

    pub(super) fn note_change(&self, at: Instant) {
        *self.last_change.lock() = at;
    }

    pub(super) fn set_changed_by_programs(&self, changed: bool) {
        self.changed_by_programs.store(changed, Relaxed);
    }

    /// Since the last commit.
    pub(super) fn have_programs_changed_anything(&self) -> bool {
        self.changed_by_programs.load(Relaxed)
    }

    pub fn reading(&self) -> Reading {
        Reading { at: Instant::now(), requests: self.requests.load(Relaxed) }
    }

    pub fn has_been_busy_since(&self, then: Reading) -> bool {
        let requests = self.requests.load(Relaxed) - then.requests;
        requests as f64 > BUSY * then.at.elapsed().as_secs_f64()
    }

    /// Counts from the first call after the request, so it has to be called regularly.
    pub fn since_last_request(&self) -> Duration {
        let (now, mut first) = (self.reading(), self.unchanged_since.lock());
        if first.requests != now.requests {
            *first = now;
        }
        first.at.elapsed()
    }

    /// Changes by background work count too.
    pub fn since_last_change(&self) -> Duration {
        self.last_change.lock().elapsed()
    }
}
