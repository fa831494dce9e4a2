//! What an operator can ask of a running pool, and how each request is seen through.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::scheduler::Urgency;
use super::volume::Volume;
use crate::code::Params;
use crate::error::{Error, Result};
use crate::meta::{CLEANER_SEGMENTS, Ino, Store};
use crate::pool::{Delays, DiskId, Occupancy, Pool, Role};
use crate::step::Step;
use crate::text::{show, size};

/// Each is safe to ask twice, and all but `Defrag` carry on after a restart. Paths are absolute.
#[derive(Clone, Debug)]
pub enum Task {
    /// Rebuild what can be rebuilt, without waiting out the grace period.
    Repair,
    /// Verify and heal everything, or join the scrub that is under way.
    Scrub,
    /// Add disks and even out the data.
    Add(Vec<PathBuf>),
    AddSpares(Vec<PathBuf>),
    /// Drain a member and drop it, or drop a spare. Named by its path or its id.
    Remove(PathBuf),
    Replace {
        old: PathBuf,
        new: PathBuf,
    },
    Recode(Params),
    /// Rewrite these files in order, and those below these directories.
    Defrag(Vec<Ino>),
}

const NAP: Duration = Duration::from_millis(100);

impl Volume {
    /// Returns when the task is done and durable. After `Repair` and `Scrub`, the status says
    /// whether that has left the pool healthy.
    pub fn run(&self, task: Task) -> Result<()> {
        log::debug!("the operator asks for {task:?}");
        Runner { volume: self, store: &self.store, pool: self.pool() }.run(task)
    }
}

/// Sees one task through, on the thread of whoever asked.
struct Runner<'a> {
    volume: &'a Volume,
    store: &'a Store,
    pool: &'a Pool,
}

impl Runner<'_> {
    fn run(&self, task: Task) -> Result<()> {
        if self.pool.read_only() {
            return Err(Error::new(libc::EROFS, "the pool is mounted read-only; mount it for writing first"));
        }
        self.pool.probe();
        match task {
            Task::Repair => self.repair_now(),
            Task::Scrub => {
                self.repair_now()?;
                self.volume.scheduler.lock().start_scrub()?;
                self.finish(Urgency::Scrub)
            }
            Task::Add(paths) => {
                // Held throughout, so that the rebalance cannot run, and end, before the disks are in.
                let mut scheduler = self.volume.scheduler.lock();
                scheduler.request_rebalance()?;
                self.pool.membership.add(&paths, Role::Active)?;
                drop(scheduler);
                self.finish(Urgency::Reshape)
            }
            Task::AddSpares(paths) => self.pool.membership.add(&paths, Role::Spare),
            Task::Remove(path) => self.remove(&path),
            Task::Replace { old, new } => self.replace(&old, &new),
            Task::Recode(code) => self.recode(code),
            Task::Defrag(tops) => self.volume.defragmenter.run(&tops),
        }
    }

    fn repair_now(&self) -> Result<()> {
        while self.volume.tend_members(Delays::Skip)?.worked() {
            self.volume.shutdown.sleep(NAP);
            self.pool.probe();
            self.volume.shutdown.check_open()?;
        }
        self.store.keeper.retry();
        self.volume.scheduler.lock().retry();
        self.finish(Urgency::Repair)?;
        // Data that has less parity than the pool's code gets it only by being recoded.
        let survey = self.volume.published.survey.get();
        let lacks_parity =
            survey.least_redundancy.is_some_and(|redundancy| redundancy < self.pool.label().code.r() as i64);
        if lacks_parity && survey.in_old_code > 0 {
            self.finish(Urgency::Reshape)?;
        }
        Ok(())
    }

    /// Works alongside the background thread until nothing this urgent is left.
    fn finish(&self, urgency: Urgency) -> Result<()> {
        loop {
            self.pool.check_writable()?;
            while self.store.keeper.step()?.worked() {
                self.volume.shutdown.check_open()?;
            }
            self.store.sync()?;
            self.volume.scheduler.lock().relist_damage();
            if self.volume.scheduler_step(urgency)? == Step::Idle {
                self.volume.cleaner.reclaim_now()?;
                return self.pool.check_writable();
            }
            while self.volume.scheduler_step(urgency)?.worked() {}
        }
    }

    fn member_named(&self, name: &Path) -> Result<DiskId> {
        self.pool.membership.find(name).ok_or_else(|| {
            Error::new(libc::ENOENT, format!("{} is not a disk of this pool; `pbfs status` lists them", show(name)))
        })
    }

    fn remove(&self, path: &Path) -> Result<()> {
        // A disk that has been removed is empty, so asking again succeeds.
        if self.pool.membership.find(path).is_none() && self.pool.membership.occupancy(path)? == Occupancy::Empty {
            log::info!("{} is no disk of this pool, so there is nothing to remove", show(path));
            return Ok(());
        }
        let turn = self.volume.reconfiguring.lock();
        let (id, label) = (self.member_named(path)?, self.pool.label());
        if label.entry(id).is_some_and(|entry| entry.role == Role::Active) {
            self.check_fit(label.code, Some(id))?;
        }
        self.pool.membership.retire(id)?;
        drop(turn);
        self.await_drained(id, path)
    }

    fn replace(&self, old: &Path, new: &Path) -> Result<()> {
        match self.start_replacing(old, new)? {
            Some(id) => self.await_drained(id, old),
            None => self.finish(Urgency::Reshape),
        }
    }

    /// Returns the member that is to leave, or `None` if `new` has taken its place already.
    fn start_replacing(&self, old: &Path, new: &Path) -> Result<Option<DiskId>> {
        let (_turn, label) = (self.volume.reconfiguring.lock(), self.pool.label());
        let active = |id| label.entry(id).is_some_and(|entry| entry.role == Role::Active);
        let id = match (self.pool.membership.find(old), self.pool.membership.find(new)) {
            (None, Some(_)) if self.pool.membership.occupancy(old)? != Occupancy::Occupied => return Ok(None),
            (Some(id), Some(other)) if id != other && active(id) && active(other) => {
                return Err(Error::refused(format!(
                    "{} is a member already; give an empty directory or a spare, or use `pbfs remove`",
                    show(new)
                )));
            }
            // The new disk is at the old one's path, and has been taken in by itself.
            (Some(id), _) if old == new && self.pool.member(id).is_some() => return Ok(None),
            _ => self.member_named(old)?,
        };
        self.pool.membership.replace(id, new).map(|()| Some(id))
    }

    /// Waits for a leaving member to be drained and dropped.
    fn await_drained(&self, id: DiskId, path: &Path) -> Result<()> {
        self.finish(Urgency::Reshape)?;
        if self.pool.label().entry(id).is_none() {
            return Ok(());
        }
        Err(self.unfinished(format!("{} still holds data that could not be moved, so keep it attached", show(path))))
    }

    fn recode(&self, code: Params) -> Result<()> {
        let turn = self.volume.reconfiguring.lock();
        if code != self.pool.label().code {
            self.check_fit(code, None)?;
            self.pool.membership.set_code(code)?;
        }
        drop(turn);
        // The open segment still has the old code.
        self.store.committer.checkpoint()?;
        self.volume.scheduler.lock().retry();
        self.volume.tend_members(Delays::Skip)?;
        self.finish(Urgency::Reshape)?;
        if self.volume.published.survey.get().in_old_code == 0 {
            return Ok(());
        }
        Err(self.unfinished("some data still has the old code".into()))
    }

    fn unfinished(&self, what: String) -> Error {
        let why = self.volume.published.failure.get().or_else(|| self.volume.status().advice);
        Error::io(format!(
            "{what}: {}; it carries on by itself when it can",
            why.unwrap_or_else(|| "no disk has room for it".into())
        ))
    }

    /// Refuses a change after which the data would not fit.
    fn check_fit(&self, code: Params, without: Option<DiskId>) -> Result<()> {
        self.volume.scheduler.lock().survey()?;
        let label = self.pool.label();
        let (mut capacity, survey) = (self.pool.capacity(label.margin()), self.volume.published.survey.get());
        capacity.rooms.retain(|(member, _)| Some(member.id()) != without);
        capacity.rooms.iter_mut().for_each(|(member, room)| *room += survey.stored_on(member.id()));
        let fits = capacity.usable(code.k(), code.n());
        let needed =
            self.store.space().totals().live + CLEANER_SEGMENTS * self.store.segments().sizing.largest(code) as u64;
        // Too few disks is the pool's to explain.
        if fits >= needed || capacity.rooms.len() < code.n() {
            return Ok(());
        }
        let (needed, fits) = (size(needed), size(fits));
        Err(Error::new(
            libc::ENOSPC,
            format!("the data needs {needed} and only {fits} would fit; delete files or add a disk first"),
        ))
    }
}
