//! A pool that is open: its filesystem, and the state of the work done on it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use super::clean::Cleaner;
use super::pace::Pace;
use super::status::Board;
use super::survey::Census;
use super::threads::Threads;
use super::work::Work;
use crate::error::Result;
use crate::fs::Fs;
use crate::meta::Store;
use crate::pool::Pool;

/// Dropping it without [`close`](Self::close) writes nothing, like a crash.
pub struct Volume {
    fs: Arc<Fs>,
    pub(super) store: Arc<Store>,
    /// Held by whoever does a step of repair, scrub or reshaping.
    pub(super) work: Mutex<Work>,
    pub(super) cleaner: Mutex<Cleaner>,
    /// What `status` reads. Never held across I/O.
    pub(super) board: Mutex<Board>,
    pub(super) repair_pace: Pace,
    pub(super) scrub_pace: Pace,
    pub(super) threads: Threads,
    /// Whether a reserve left by a crash may still be on some disk.
    stray_reserves: AtomicBool,
}

impl Volume {
    pub fn open(pool: Arc<Pool>) -> Result<Arc<Self>> {
        let store = Arc::new(Store::open(pool)?);
        let volume = Arc::new(Self {
            fs: Arc::new(Fs::open(store.clone())?),
            store,
            work: Mutex::default(),
            cleaner: Mutex::default(),
            board: Mutex::default(),
            repair_pace: Pace::default(),
            scrub_pace: Pace::default(),
            threads: Threads::default(),
            stray_reserves: AtomicBool::new(true),
        });
        let weak = Arc::downgrade(&volume);
        volume.store.on_pressure(Box::new(move || weak.upgrade().is_some_and(|volume| volume.relieve())));
        let census = Census::provisional(volume.store.view()?.may_lack_shards()?);
        volume.board.lock().post(census);
        volume.resume_scrub(&mut volume.work.lock())?;
        Ok(volume)
    }

    pub fn fs(&self) -> &Arc<Fs> {
        &self.fs
    }

    pub fn pool(&self) -> &Arc<Pool> {
        self.store.pool()
    }

    /// In bytes read a second. `None` leaves a limit as it is, and zero lifts it.
    pub fn limit_rates(&self, repair: Option<u64>, scrub: Option<u64>) {
        repair.inspect(|&rate| self.repair_pace.limit(rate));
        scrub.inspect(|&rate| self.scrub_pace.limit(rate));
    }

    /// Looks after the members and the mirrors; true if it is waiting for the disks to settle.
    pub(super) fn tend_members(&self, hurry: bool) -> Result<bool> {
        let settling = self.pool().rejoin(hurry)?;
        // The next disk may be in the middle of the same `rm -rf`, which new files would make fail.
        if self.pool().has_just_lost_a_disk() {
            return Ok(true);
        }
        if self.pool().check_writable().is_ok() {
            self.store.mirrors().tend()?;
        }
        Ok(settling)
    }

    /// One round of all background work, on the caller's thread; true while there is more to do.
    #[cfg(test)]
    pub fn step(&self) -> Result<bool> {
        self.pool().probe();
        let settling = self.tend_members(false)?;
        let worked = self.work_step(super::work::Urgency::Scrub)?;
        let cleaned = self.pool().check_writable().is_ok() && (self.clean_step(true)? || self.reclaim_now()?);
        Ok(settling || worked || cleaned)
    }

    /// What a pool does once when it falls idle: it seals, shrinks its files and frees memory.
    pub fn rest(&self) -> Result<()> {
        self.store.sync()?;
        // On full disks a checkpoint could fail half-way, and hold up the deletions that make room.
        if !self.store.room().tight || self.store.is_bloated()? {
            self.store.checkpoint()?;
            self.store.compact()?;
        }
        self.store.mirrors().trim();
        self.pool().release_reserves(self.stray_reserves.swap(false, Relaxed));
        Ok(())
    }

    /// Stops the background work, commits, and lets go of the disks. An error means that changes
    /// since the last commit are lost.
    pub fn close(&self) -> Result<()> {
        self.hurry();
        self.threads.stop_workers();
        let _no_tasks = self.work.lock();
        let committed = self.store.sync();
        if committed.is_ok()
            && self.pool().check_writable().is_ok()
            && let Err(error) = self.reclaim_now().and_then(|_| self.rest())
        {
            log::warn!("everything is committed, but tidying up failed: {error}");
        }
        self.threads.stop_watching();
        self.pool().close();
        committed.map_err(|error| error.context("the latest changes could not be committed"))
    }
}
