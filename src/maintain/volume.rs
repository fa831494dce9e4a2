//! A pool that is open: its filesystem, and the owners of the work that is done on it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::clean::{Cleaner, Defragmenter};
use super::disk_records::DiskRecords;
use super::fit::{Fit, Newcomer};
use super::reconcile::KeptShards;
use super::scheduler::{Scheduler, Urgency};
use super::status::Sources;
use super::support::{Pace, Shutdown, Stage};
use super::threads::Threads;
use crate::error::Result;
use crate::fs::Fs;
use crate::lock::{Mutex, Rank};
use crate::meta::Store;
use crate::pool::{Checks, Delays, Pool, RoundOutcome, Successor};
use crate::status::{Health, Status};
use crate::step::Step;

/// Dropping it without [`close`](Self::close) writes nothing, like a crash.
pub struct Volume {
    fs: Arc<Fs>,
    pub(super) store: Arc<Store>,
    /// Held from checking a change of the disks or the code until it has been made.
    pub(super) reconfiguring: Mutex<()>,
    pub(super) scheduler: Mutex<Scheduler>,
    pub(super) cleaner: Arc<Cleaner>,
    pub(super) defragmenter: Defragmenter,
    pub(super) disk_records: Arc<DiskRecords>,
    pub(super) published: Sources,
    pub(super) shutdown: Arc<Shutdown>,
    pub(super) threads: Threads,
    repair_pace: Arc<Pace>,
    scrub_pace: Arc<Pace>,
    /// Whether a reserve left by a crash may still be on some disk.
    stray_reserves: AtomicBool,
}

impl Volume {
    pub fn open(pool: Arc<Pool>) -> Result<Arc<Self>> {
        let store = Arc::new(Store::open(pool)?);
        let fs = Arc::new(Fs::open(store.clone())?);
        let (shutdown, kept) = (Arc::<Shutdown>::default(), Arc::new(KeptShards::new(store.clone())));
        let [repair_pace, scrub_pace] = [(); 2].map(|()| Arc::new(Pace::new(store.clone(), shutdown.clone())));
        let cleaner = Arc::new(Cleaner::new(fs.clone(), kept.clone(), shutdown.clone()));
        let weak = Arc::downgrade(&cleaner);
        store
            .admission
            .on_pressure(Box::new(move || weak.upgrade().map_or(Step::Idle, |cleaner| cleaner.reclaim_for_writer())));

        let mut scheduler = Scheduler::new(&fs, &cleaner, kept, &repair_pace, &scrub_pace, shutdown.clone());
        // The files that can be read must not be withheld because a record of upkeep cannot.
        let disk_records = Arc::new(DiskRecords::new(store.clone()));
        if let Err(error) = scheduler.start_up().and(disk_records.load()) {
            log::warn!("cannot check the pool: {error}");
        }
        let defragmenter = Defragmenter::new(fs.clone(), shutdown.clone());
        Ok(Arc::new(Self {
            fs,
            store,
            reconfiguring: Mutex::new(Rank::Reconfiguration, ()),
            published: scheduler.status_sources(&defragmenter, disk_records.clone()),
            disk_records,
            defragmenter,
            scheduler: Mutex::new(Rank::Scheduler, scheduler),
            cleaner,
            threads: Threads::new(shutdown.clone()),
            shutdown,
            repair_pace,
            scrub_pace,
            stray_reserves: AtomicBool::new(true),
        }))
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

    /// Never waits for a disk.
    pub fn status(&self) -> Status {
        self.published.status()
    }

    /// Brings the status of a pool that takes no writes up to date, without any background thread.
    pub fn survey(&self) -> Result<()> {
        self.scheduler.lock().check_fully()
    }

    /// Takes back or replaces lost members. It counts as working while it waits for the disks to settle.
    pub(super) fn tend_members(&self, delays: Delays) -> Result<Step> {
        let check_size = |old, new: Successor<'_>| {
            // Free space may yet be made on it, so only its size counts.
            let new = Newcomer::new(new.path, new.place, new.space.total);
            Fit::new(&self.store, self.published.survey.get()).check_successor(old, new)
        };
        let checks = Checks { history: &|member, label| self.store.check_history(member, label), size: &check_size };
        let rejoined = self.pool().rejoiner.rejoin(delays, checks)?;
        Ok(Step::worked_if(rejoined == RoundOutcome::StillSettling || self.pool().members.has_just_lost_a_disk()))
    }

    pub(super) fn tend_mirrors(&self) -> Result<Step> {
        // The next disk may be in the middle of the same `rm -rf`, which new files would make fail.
        if self.pool().members.has_just_lost_a_disk() { Ok(Step::Idle) } else { self.store.keeper.step() }
    }

    pub(super) fn scheduler_step(&self, urgency: Urgency) -> Result<Step> {
        let mut scheduler = self.scheduler.lock();
        let step = scheduler.step(urgency);
        scheduler.unlock_fair();
        step
    }

    /// One round of all background work, on the caller's thread. Says whether there is more to do.
    #[cfg(test)]
    pub fn step(&self) -> Result<bool> {
        self.pool().probe();
        let mut steps =
            vec![self.tend_members(Delays::Honour)?, self.tend_mirrors()?, self.scheduler_step(Urgency::Scrub)?];
        if self.pool().is_writable() {
            steps.push(self.cleaner.step(super::clean::Load::Quiet)?.or_try(|| self.cleaner.reclaim_now())?);
        }
        Ok(steps.contains(&Step::Worked))
    }

    /// What a pool does once when it falls idle: it seals, shrinks its files and frees memory.
    pub fn rest(&self) -> Result<()> {
        self.store.sync()?;
        // On full disks a checkpoint could fail half-way, and hold up the deletions that make room.
        if self.store.compactor.has_room_for_checkpoint()? {
            self.store.committer.checkpoint()?;
            self.store.compactor.compact()?;
        }
        self.store.mirrors.trim();
        self.pool().reserves.release(self.stray_reserves.swap(false, Relaxed));
        self.record_position()
    }

    /// Has the labels say how far the pool has got, and whether it is healthy.
    pub(super) fn record_position(&self) -> Result<()> {
        self.store.committer.record_rest(|| self.status().health == Health::Healthy)
    }

    /// Call it before unmounting: for a while, a hung disk is failed quickly if the pool can do without it.
    pub fn hurry(&self) {
        self.shutdown.hurry();
    }

    /// Stops the background work, commits, and lets go of the disks. An error means that changes
    /// since the last commit are lost.
    pub fn close(&self) -> Result<()> {
        self.hurry();
        self.threads.stop(Stage::Closing);
        let mut scheduler = self.scheduler.lock();
        if self.pool().is_writable()
            && let Err(error) = scheduler.store_suspects()
        {
            log::warn!("cannot record the damage that reads have found: {error}");
        }
        if let Err(error) = self.disk_records.save_if_there_is_room() {
            log::warn!("cannot record the disks' errors: {error}");
        }
        let committed = self.store.sync();
        if committed.is_ok()
            && self.pool().is_writable()
            && let Err(error) = self.cleaner.reclaim_now().and_then(|_| self.rest())
        {
            log::warn!("the last commit succeeded, but tidying up failed: {error}");
        }
        self.threads.stop(Stage::Closed);
        self.pool().close();
        committed.map_err(|error| error.context("the latest changes could not be committed"))
    }
}
