//! What an operator can ask of a running pool, and how each request is seen through.

mod cancel;
mod changes;
mod offline;
mod plan;
mod request;
mod runner;

use self::plan::Planner;
pub use self::request::{Achieved, Task};
use self::runner::Runner;
use super::volume::Volume;
use crate::error::{Error, Result};
use crate::pool::Role;
use crate::status::Forecast;

impl Volume {
    /// Returns when the task is done and durable. After `Repair` and `Scrub`, the status says
    /// whether that has left the pool healthy.
    pub fn run(&self, task: Task) -> Result<Achieved> {
        log::debug!("the operator asks for {task:?}");
        let runner = self.runner()?;
        let as_asked = |()| Achieved::AsAsked;
        match task {
            Task::Repair => runner.repair_now().map(as_asked),
            Task::Scrub => runner.scrub().map(as_asked),
            Task::Add(paths) => changes::add(&runner, &paths, Role::Active),
            Task::AddSpares(paths) => changes::add(&runner, &paths, Role::Spare),
            Task::Remove(disk) => changes::remove(&runner, &disk),
            Task::Replace { old, new } => changes::replace(&runner, &old, &new),
            Task::Recode(code) => changes::recode(&runner, code).map(as_asked),
            Task::Defrag(tops) => self.defragmenter.run(&tops).map(as_asked),
            Task::Offline(disk) => offline::take_offline(&runner, &disk),
            Task::Online(disk) => offline::bring_online(&runner, &disk),
            Task::Cancel => cancel::cancel(&runner),
            Task::Clear => self.disk_records.clear().map(as_asked),
        }
    }

    /// Makes the checks of a task that changes the disks or the code, and says what it would lead to.
    pub fn forecast(&self, task: &Task) -> Result<Forecast> {
        self.runner()?;
        let _turn = self.reconfiguring.lock();
        let planner = Planner::new(self)?;
        let change = match task {
            Task::Add(paths) => planner.add(paths, Role::Active)?,
            Task::AddSpares(paths) => planner.add(paths, Role::Spare)?,
            Task::Remove(disk) => planner.remove(disk)?,
            Task::Replace { old, new } => planner.replace(old, new)?,
            Task::Recode(code) => planner.recode(*code)?,
            _ => return Err(Error::refused("only add, remove, replace and recode have a dry run")),
        };
        Ok(planner.forecast(&change))
    }

    fn runner(&self) -> Result<Runner<'_>> {
        if self.pool().read_only() {
            return Err(Error::new(libc::EROFS, "the pool is mounted read-only; mount it for writing first"));
        }
        self.pool().probe();
        Ok(Runner { volume: self, store: &self.store, pool: self.pool() })
    }
}
