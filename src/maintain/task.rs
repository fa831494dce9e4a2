//! What an operator can ask of a running pool, and how each request is seen through.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::Volume;
use super::work::Urgency;
use crate::code::Params;
use crate::error::{Error, Result};
use crate::meta::CLEANER_RESERVE;
use crate::pool::{DiskId, Role};
use crate::segment::{Layout, margin};
use crate::text::{show, size};

/// Each is safe to ask twice, and carries on after a restart. Paths are absolute.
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
}

const NAP: Duration = Duration::from_millis(100);

impl Volume {
    /// Returns when the task is done and durable. After `Repair` and `Scrub`, the status says
    /// whether that has left the pool healthy.
    pub fn run(&self, task: Task) -> Result<()> {
        if self.pool().read_only() {
            return Err(Error::new(libc::EROFS, "the pool is mounted read-only; mount it for writing first"));
        }
        self.pool().probe();
        match task {
            Task::Repair => self.repair_now(),
            Task::Scrub => {
                self.repair_now()?;
                self.start_scrub(&mut self.work.lock())?;
                self.finish(Urgency::Scrub)
            }
            Task::Add(paths) => {
                // Held throughout, so that the rebalance cannot run, and end, before the disks are in.
                let mut work = self.work.lock();
                self.want_rebalance(&mut work, true)?;
                self.pool().add(&paths, Role::Active)?;
                drop(work);
                self.finish(Urgency::Reshape)
            }
            Task::AddSpares(paths) => self.pool().add(&paths, Role::Spare),
            Task::Remove(path) => self.remove(&path),
            Task::Replace { old, new } => self.replace(&old, &new),
            Task::Recode(code) => self.recode(code),
        }
    }

    fn repair_now(&self) -> Result<()> {
        while self.tend_members(true)? {
            self.threads.sleep(NAP);
            self.pool().probe();
            self.check_open()?;
        }
        self.store.retry_mirrors();
        self.retry(&mut self.work.lock());
        self.finish(Urgency::Repair)?;
        // Data that has less parity than the pool's code gets it only by being recoded.
        let least_spare = self.board.lock().census.least_spare;
        if least_spare.is_some_and(|spare| spare < self.pool().label().code.r() as i64)
            && self.board.lock().census.outdated > 0
        {
            self.finish(Urgency::Reshape)?;
        }
        Ok(())
    }

    /// Works alongside the background thread until nothing this urgent is left.
    fn finish(&self, urgency: Urgency) -> Result<()> {
        loop {
            self.pool().check_writable()?;
            while self.store.tend_mirrors()? {
                self.check_open()?;
            }
            self.store.sync()?;
            self.work.lock().listing.look_again();
            if !self.work_step(urgency)? {
                self.reclaim_now()?;
                return self.pool().check_writable();
            }
            while self.work_step(urgency)? {}
        }
    }

    fn member_named(&self, name: &Path) -> Result<DiskId> {
        self.pool().find(name).ok_or_else(|| {
            Error::new(libc::ENOENT, format!("{} is not a disk of this pool; `pbfs status` lists them", show(name)))
        })
    }

    fn remove(&self, path: &Path) -> Result<()> {
        // A disk that has been removed is empty, so asking again succeeds.
        if self.pool().find(path).is_none() && self.pool().is_vacant(path)? == Some(true) {
            log::info!("{} is no disk of this pool, so there is nothing to remove", show(path));
            return Ok(());
        }
        let turn = self.reshaping.lock();
        let (id, label) = (self.member_named(path)?, self.pool().label());
        if label.entry(id).is_some_and(|entry| entry.role == Role::Active) {
            self.check_fit(label.code, Some(id))?;
        }
        self.pool().retire(id)?;
        drop(turn);
        self.see_off(id, path)
    }

    fn replace(&self, old: &Path, new: &Path) -> Result<()> {
        match self.start_replacing(old, new)? {
            Some(id) => self.see_off(id, old),
            None => self.finish(Urgency::Reshape),
        }
    }

    /// Returns the member that is to leave, or `None` if `new` has taken its place already.
    fn start_replacing(&self, old: &Path, new: &Path) -> Result<Option<DiskId>> {
        let (_turn, label) = (self.reshaping.lock(), self.pool().label());
        let active = |id| label.entry(id).is_some_and(|entry| entry.role == Role::Active);
        let id = match (self.pool().find(old), self.pool().find(new)) {
            (None, Some(_)) if self.pool().is_vacant(old)? != Some(false) => return Ok(None),
            (Some(id), Some(other)) if id != other && active(id) && active(other) => {
                return Err(Error::refused(format!(
                    "{} is a member already; give an empty directory or a spare, or use `pbfs remove`",
                    show(new)
                )));
            }
            // The new disk is at the old one's path, and has been taken in by itself.
            (Some(id), _) if old == new && self.pool().member(id).is_some() => return Ok(None),
            _ => self.member_named(old)?,
        };
        self.pool().replace(id, new).map(|()| Some(id))
    }

    /// Waits for a leaving member to be drained and dropped.
    fn see_off(&self, id: DiskId, path: &Path) -> Result<()> {
        self.finish(Urgency::Reshape)?;
        if self.pool().label().entry(id).is_none() {
            return Ok(());
        }
        Err(self.unfinished(format!("{} still holds data that could not be moved, so keep it attached", show(path))))
    }

    fn recode(&self, code: Params) -> Result<()> {
        let turn = self.reshaping.lock();
        if code != self.pool().label().code {
            self.check_fit(code, None)?;
            self.pool().set_code(code)?;
        }
        drop(turn);
        // The open segment still has the old code.
        self.store.checkpoint()?;
        self.retry(&mut self.work.lock());
        self.tend_members(true)?;
        self.finish(Urgency::Reshape)?;
        if self.board.lock().census.outdated == 0 {
            return Ok(());
        }
        Err(self.unfinished("some data still has the old code".into()))
    }

    fn unfinished(&self, what: String) -> Error {
        // A statement of its own, since `status` takes the lock too.
        let failure = self.board.lock().failure.clone();
        let why = failure.or_else(|| self.status().advice);
        Error::io(format!(
            "{what}: {}; it carries on by itself when it can",
            why.unwrap_or_else(|| "no disk has room for it".into())
        ))
    }

    /// Refuses a change after which the data would not fit.
    fn check_fit(&self, code: Params, without: Option<DiskId>) -> Result<()> {
        self.survey_within(Duration::MAX)?;
        let label = self.pool().label();
        let (mut capacity, board) = (self.pool().capacity(margin(&label)), self.board.lock());
        capacity.rooms.retain(|(member, _)| Some(member.id()) != without);
        capacity
            .rooms
            .iter_mut()
            .for_each(|(member, room)| *room += board.census.stored.get(&member.id()).unwrap_or(&0));
        let fits = capacity.usable(code.k(), code.n());
        let needed = self.store.totals().live + CLEANER_RESERVE * Layout::capacity(code, label.shard_size) as u64;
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
