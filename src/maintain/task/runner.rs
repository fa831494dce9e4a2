//! Works alongside the background threads, on the thread of whoever asked, until a task is done.

use std::time::Duration;

use crate::error::{Error, Result};
use crate::maintain::scheduler::Urgency;
use crate::maintain::volume::Volume;
use crate::meta::Store;
use crate::pool::{Delays, Pool};
use crate::status::Health;
use crate::step::Step;

const NAP: Duration = Duration::from_millis(100);

pub struct Runner<'a> {
    pub volume: &'a Volume,
    pub store: &'a Store,
    pub pool: &'a Pool,
}

impl Runner<'_> {
    pub fn scrub(&self) -> Result<()> {
        self.repair_now()?;
        self.volume.scheduler.lock().start_scrub()?;
        self.finish(Urgency::Scrub)?;
        if self.volume.scheduler.lock().was_scrub_cancelled() {
            return Err(Error::new(libc::ECANCELED, "the scrub was cancelled before it had checked everything"));
        }
        let status = self.volume.status();
        if status.health == Health::Healthy && status.scrub.is_some_and(|scrub| scrub.skipped > 0) {
            let why = self.volume.published.failure.get().unwrap_or_else(|| "the log says why".into());
            return Err(Error::io(format!("the scrub could not check all data: {why}")));
        }
        Ok(())
    }

    /// Returns once no directory is left that only has to settle.
    pub fn tend_members(&self, delays: Delays) -> Result<()> {
        while self.volume.tend_members(delays)?.worked() {
            self.volume.shutdown.sleep(NAP);
            self.pool.probe();
            self.volume.shutdown.check_open()?;
        }
        Ok(())
    }

    pub fn repair_now(&self) -> Result<()> {
        self.tend_members(Delays::Skip)?;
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
    pub fn finish(&self, urgency: Urgency) -> Result<()> {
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

    /// The error for work that [`finish`](Self::finish) has had to leave.
    pub fn unfinished(&self, what: String) -> Error {
        let why = self.volume.published.failure.get().or_else(|| self.volume.status().advice);
        Error::io(format!(
            "{what}: {}; it carries on by itself when it can",
            why.unwrap_or_else(|| "no disk has room for it".into())
        ))
    }
}
