//! Adds, removes and replaces disks, and changes the code, once a plan has shown that it can be done.

use std::path::{Path, PathBuf};

use super::plan::{Change, Planner};
use super::request::Achieved;
use super::runner::Runner;
use crate::code::Params;
use crate::error::{Error, Result};
use crate::maintain::departures;
use crate::maintain::repair::RecodeRecord;
use crate::maintain::scheduler::Urgency;
use crate::pool::{Delays, DiskId, Role};
use crate::text::show;

fn achieved(change: Change) -> Achieved {
    change.remark.map_or(Achieved::AsAsked, Achieved::Described)
}

pub fn add(runner: &Runner<'_>, paths: &[PathBuf], role: Role) -> Result<Achieved> {
    let turn = runner.volume.reconfiguring.lock();
    let change = Planner::new(runner.volume)?.add(paths, role)?;
    if role == Role::Spare {
        runner.pool.membership.add(paths, role)?;
        return Ok(achieved(change));
    }
    // Held throughout, so that the rebalance cannot run, and end, before the disks are in.
    let mut scheduler = runner.volume.scheduler.lock();
    scheduler.request_rebalance()?;
    runner.pool.membership.add(paths, role)?;
    drop((scheduler, turn));
    runner.finish(Urgency::Reshape)?;
    Ok(achieved(change))
}

pub fn remove(runner: &Runner<'_>, name: &Path) -> Result<Achieved> {
    let turn = runner.volume.reconfiguring.lock();
    let change = Planner::new(runner.volume)?.remove(name)?;
    let Some(id) = change.layout.leaving else {
        runner.pool.membership.clear_leftover_labels(name)?;
        return Ok(achieved(change));
    };
    runner.pool.membership.retire(id)?;
    drop(turn);
    await_drained(runner, id, name)?;
    Ok(achieved(change))
}

pub fn replace(runner: &Runner<'_>, old: &Path, new: &Path) -> Result<Achieved> {
    let turn = runner.volume.reconfiguring.lock();
    let change = Planner::new(runner.volume)?.replace(old, new)?;
    let leaving = change.layout.leaving;
    if let Some(id) = leaving.filter(|_| change.remark.is_none()) {
        start_replacing(runner, id, new)?;
    }
    drop(turn);
    match leaving {
        Some(id) => await_drained(runner, id, old)?,
        None => {
            runner.pool.membership.clear_leftover_labels(old)?;
            runner.finish(Urgency::Reshape)?;
        }
    }
    Ok(achieved(change))
}

fn start_replacing(runner: &Runner<'_>, old: DiskId, new: &Path) -> Result<()> {
    // Held throughout, so that the old disk is not dropped before its successor is on record.
    let _scheduler = runner.volume.scheduler.lock();
    let successor = runner.pool.membership.replace(old, new)?;
    departures::record(runner.store, old, Some(successor))?;
    runner.store.sync()
}

/// Waits for a leaving member to be drained and dropped.
fn await_drained(runner: &Runner<'_>, id: DiskId, name: &Path) -> Result<()> {
    runner.finish(Urgency::Reshape)?;
    let name = show(name);
    match runner.pool.label().entry(id).map(|entry| entry.role) {
        None => Ok(()),
        Some(Role::Leaving) => {
            Err(runner.unfinished(format!("{name} still holds data that could not be moved, so keep it attached")))
        }
        Some(_) => Err(Error::new(
            libc::ECANCELED,
            format!("this was cancelled, and {name} stays in the pool; keep it attached"),
        )),
    }
}

pub fn recode(runner: &Runner<'_>, code: Params) -> Result<()> {
    let turn = runner.volume.reconfiguring.lock();
    Planner::new(runner.volume)?.recode(code)?;
    let mut scheduler = runner.volume.scheduler.lock();
    record_recode(runner, code)?;
    if code != runner.pool.label().code {
        runner.pool.membership.set_code(code)?;
    }
    // The open segment still has the old code.
    runner.store.committer.checkpoint()?;
    scheduler.retry();
    drop((scheduler, turn));
    runner.volume.tend_members(Delays::Skip)?;
    runner.finish(Urgency::Reshape)?;
    let (code_now, survey) = (runner.pool.label().code, runner.volume.published.survey.get());
    if code_now != code || survey.left_in_other_codes > 0 {
        return Err(Error::new(
            libc::ECANCELED,
            format!("the recode was cancelled or overruled; new data gets {code_now}"),
        ));
    }
    if survey.in_old_code > 0 {
        return Err(runner.unfinished("some data still has the old code".into()));
    }
    Ok(())
}

/// Notes what `cancel` would go back to. That is the last code that the pool was meant to keep, and never one that
/// an unfinished recode was heading for.
fn record_recode(runner: &Runner<'_>, to: Params) -> Result<()> {
    let (current, earlier) = (runner.pool.label().code, RecodeRecord::load(runner.store)?);
    let from = earlier.filter(|record| record.to == current).map_or(current, |unfinished| unfinished.from);
    if from != to {
        RecodeRecord { from, to, cancelled: false }.save(runner.store)
    } else if earlier.is_some() {
        RecodeRecord::delete(runner.store).and_then(|()| runner.store.sync())
    } else {
        Ok(())
    }
}
