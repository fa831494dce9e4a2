//! How far the service of a mount has been shut down, and which requests it still admits.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crossbeam::atomic::AtomicCell;

use super::reply::TTL;
use crate::error::{Error, Result};

/// The kernel sends its next write as soon as one is answered, so after this long it has no more.
const PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd)]
pub enum Stage {
    #[default]
    Serving,
    /// The kernel hands over its cache, and programs cannot add to it.
    Draining,
    /// The last commit may have begun.
    Closed,
}

#[derive(Default)]
pub struct Closing {
    stage: AtomicCell<Stage>,
    writes_received: AtomicU64,
    writes_done: AtomicU64,
}

impl Closing {
    pub fn enter(&self, stage: Stage) {
        self.stage.store(stage);
    }

    pub fn writes_received(&self) -> u64 {
        self.writes_received.load(SeqCst)
    }

    pub fn writes_done(&self) -> u64 {
        self.writes_done.load(SeqCst)
    }

    /// Refuses a request for attributes or data once the kernel's cache is being drained. The kernel
    /// needs a file's attributes for every `write`, so that call fails instead of filling the cache.
    pub fn admit(&self) -> Result<()> {
        self.before(Stage::Draining)
    }

    /// How long the kernel may keep the attributes in a reply. Any that it kept during the draining
    /// would let a `write` past [`admit`](Self::admit).
    pub fn ttl(&self) -> Duration {
        self.admit().map_or(Duration::ZERO, |()| TTL)
    }

    /// Follows a change, which may be acknowledged only if the last commit is sure to hold it.
    pub fn confirm<T>(&self, outcome: Result<T>) -> Result<T> {
        self.before(Stage::Closed).and(outcome)
    }

    fn before(&self, stage: Stage) -> Result<()> {
        if self.stage.load() < stage { Ok(()) } else { Err(Error::code(libc::ENOTCONN)) }
    }

    pub fn note_write_received(&self) {
        self.writes_received.fetch_add(1, SeqCst);
    }

    pub fn note_write_done(&self) {
        self.writes_done.fetch_add(1, SeqCst);
    }

    /// Returns once every write is done and no other has followed for a moment, or at the deadline.
    pub fn await_pause(&self, deadline: Instant) {
        while Instant::now() < deadline {
            let done = self.writes_done.load(SeqCst);
            std::thread::sleep(PAUSE);
            if self.writes_received.load(SeqCst) == done {
                return;
            }
        }
    }
}
