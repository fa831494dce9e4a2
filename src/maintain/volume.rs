//! A pool that is open: its filesystem, and the state of the work done on it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::clean::Cleaner;
use super::kept::Kept;
use super::pace::Pace;
use super::report::Health;
use super::status::Board;
use super::threads::Threads;
use super::work::Work;
use crate::clock::Instant;
use crate::error::Result;
use crate::fs::Fs;
use crate::meta::Store;
use crate::pool::Pool;

/// A pool that was at rest counts as whole without being checked, so opening spends less time on that.
const CHECK_AT_REST: Duration = Duration::from_millis(200);

/// Dropping it without [`close`](Self::close) writes nothing, like a crash.
pub struct Volume {
    fs: Arc<Fs>,
    pub(super) store: Arc<Store>,
    /// Held by whoever does a step of repair, scrub or reshaping.
    pub(super) work: Mutex<Work>,
    /// Held from checking an operator's change of members or code until it is made. Taken before `work`.
    pub(super) reshaping: Mutex<()>,
    pub(super) cleaner: Mutex<Cleaner>,
    pub(super) kept: Kept,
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
            reshaping: Mutex::default(),
            cleaner: Mutex::default(),
            kept: Kept::default(),
            board: Mutex::default(),
            repair_pace: Pace::default(),
            scrub_pace: Pace::default(),
            threads: Threads::default(),
            stray_reserves: AtomicBool::new(true),
        });
        let weak = Arc::downgrade(&volume);
        volume.store.on_pressure(Box::new(move || weak.upgrade().is_some_and(|volume| volume.relieve())));
        // The files that can be read must not be withheld because a record of upkeep cannot.
        if let Err(error) = volume.take_stock() {
            log::warn!("cannot check the pool: {error}");
        }
        Ok(volume)
    }

    /// Picks up what earlier mounts have found, and checks as much of the pool as a moment allows, so that
    /// a small pool's status is exact at once.
    fn take_stock(&self) -> Result<()> {
        let (began, mut work, at_rest) = (Instant::now(), self.work.lock(), &self.store.opening().at_rest);
        self.resume_scrub(&mut work)?;
        self.load_suspects(&mut work)?;
        let has_damage = self.store.view()?.damaged_segments()?.next().is_some();
        let (roster, mut board) = (self.pool().roster(), self.board.lock());
        board.unlisted_damage = has_damage;
        board.has_stored_facts = true;
        board.census.least_spare = (!at_rest.is_empty()).then(|| self.pool().label().code.r() as i64);
        let unchanged = roster.iter().filter(|standing| at_rest.contains(&standing.id));
        board.checked.extend(unchanged.map(|standing| (standing.id, standing.admissions)));
        drop(board);

        let all_at_rest = roster.iter().all(|standing| at_rest.contains(&standing.id));
        let time = self.pool().options().check_at_open.min(if all_at_rest { CHECK_AT_REST } else { Duration::MAX });
        if !time.is_zero() {
            self.take_census(&mut work, time)?;
            self.look_at_disks(&mut work, time.saturating_sub(began.elapsed()))?;
            while began.elapsed() < time && self.store.check_gaps_step()? {}
        }
        Ok(())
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

    /// Takes back or replaces lost members; true if it is waiting for the disks to settle.
    pub(super) fn tend_members(&self, hurry: bool) -> Result<bool> {
        let settling = self.pool().rejoin(hurry, &|member, label| self.store.vet(member, label))?;
        Ok(settling || self.pool().has_just_lost_a_disk())
    }

    /// One step of looking after the mirrors; true if there may be more.
    pub(super) fn tend_mirrors(&self) -> Result<bool> {
        // The next disk may be in the middle of the same `rm -rf`, which new files would make fail.
        if self.pool().has_just_lost_a_disk() { Ok(false) } else { self.store.tend_mirrors() }
    }

    /// One round of all background work, on the caller's thread; true while there is more to do.
    #[cfg(test)]
    pub fn step(&self) -> Result<bool> {
        self.pool().probe();
        let settling = self.tend_members(false)?;
        let copied = self.tend_mirrors()?;
        let worked = self.work_step(super::work::Urgency::Scrub)?;
        let cleaned = self.pool().check_writable().is_ok() && (self.clean_step(true)? || self.reclaim_now()?);
        Ok(settling || copied || worked || cleaned)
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
        self.store.record_rest(|| self.status().health == Health::Healthy)
    }

    /// Stops the background work, commits, and lets go of the disks. An error means that changes
    /// since the last commit are lost.
    pub fn close(&self) -> Result<()> {
        self.hurry();
        self.threads.stop_workers();
        let mut work = self.work.lock();
        if self.pool().check_writable().is_ok()
            && let Err(error) = self.store_suspects(&mut work)
        {
            log::warn!("cannot record the damage that reads have found: {error}");
        }
        let committed = self.store.sync();
        if committed.is_ok()
            && self.pool().check_writable().is_ok()
            && let Err(error) = self.reclaim_now().and_then(|_| self.rest())
        {
            log::warn!("the last commit succeeded, but tidying up failed: {error}");
        }
        self.threads.stop_watching();
        self.pool().close();
        committed.map_err(|error| error.context("the latest changes could not be committed"))
    }
}
