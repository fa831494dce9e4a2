//! Ends the service of a mount that programs still use, without dropping what they have written.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crossbeam::atomic::AtomicCell;

use super::reply::TTL;
use super::service::Service;
use crate::error::{Error, Result};

/// The kernel sends its next write as soon as one is answered, so after this long it has no more.
const PAUSE: Duration = Duration::from_millis(100);
/// Leaves time for the last commit within the five minutes that the systemd unit allows.
const PATIENCE: Duration = Duration::from_secs(180);

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd)]
enum Stage {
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
    fn await_pause(&self, deadline: Instant) {
        while Instant::now() < deadline {
            let done = self.writes_done.load(SeqCst);
            std::thread::sleep(PAUSE);
            if self.writes_received.load(SeqCst) == done {
                return;
            }
        }
    }
}

/// Waits for the writes that are on their way. Before Linux 6.16 they can outlast their files.
pub fn await_writes(service: &Service) {
    service.closing.await_pause(Instant::now() + PATIENCE);
}

/// Takes over every write in the kernel's cache, however long the disks need, and then refuses all
/// changes. Returns how many cached writes had been lost by then.
pub fn drain(service: &Service) -> Result<u64> {
    service.closing.stage.store(Stage::Draining);
    let lost_writes = empty_cache(service).map(|()| service.lost_writes.count());
    service.closing.stage.store(Stage::Closed);
    lost_writes
}

/// A `write` that is under way can dirty pages behind a pass, so the last pass has to find nothing.
/// Nor can the first be the last, as a reply from before the draining can bring attributes in behind it.
fn empty_cache(service: &Service) -> Result<()> {
    let (closing, mut deadline) = (&service.closing, None);
    loop {
        let (done, is_first) = (closing.writes_done.load(SeqCst), deadline.is_none());
        service.fs.held().into_iter().try_for_each(|ino| service.page_cache.flush(ino, 0, None))?;
        let deadline = *deadline.get_or_insert_with(|| Instant::now() + PATIENCE);
        closing.await_pause(deadline);
        if !is_first && closing.writes_received.load(SeqCst) == done {
            return Ok(());
        }
        if Instant::now() >= deadline {
            return Err(Error::io("their programs did not stop writing"));
        }
    }
}
