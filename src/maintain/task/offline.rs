//! Lets go of a disk for a while, so that it can be unmounted and checked.

use std::path::Path;

use super::plan::not_a_member;
use super::request::Achieved;
use super::runner::Runner;
use crate::clock::Instant;
use crate::error::{Error, Result};
use crate::maintain::scheduler::Urgency;
use crate::pool::{Delays, MemberStatus, Presence, Role, quorum};
use crate::status::text::headline;
use crate::text::show;

fn member(runner: &Runner<'_>, name: &Path) -> Result<MemberStatus> {
    let id = runner.pool.membership.find(name);
    runner.pool.roster().into_iter().find(|disk| Some(disk.id) == id).ok_or_else(|| not_a_member(name))
}

pub fn take_offline(runner: &Runner<'_>, name: &Path) -> Result<Achieved> {
    let _turn = runner.volume.reconfiguring.lock();
    let disk = member(runner, name)?;
    if disk.is_offline() {
        return Ok(Achieved::Described(format!("{} was offline already", show(name))));
    }
    if disk.role != Role::Spare && runner.pool.member(disk.id).is_some() {
        runner.store.sync()?;
        check_can_do_without(runner, &disk).map_err(|error| error.context(format!("{} stays online", show(name))))?;
    }
    runner.pool.membership.take_offline(disk.id)?;
    Ok(Achieved::AsAsked)
}

fn check_can_do_without(runner: &Runner<'_>, disk: &MemberStatus) -> Result<()> {
    let (status, roster) = (runner.volume.status(), runner.pool.roster());
    // The status does not count on a disk that has stopped taking writes, but lost data may still need it.
    let has_margin = if disk.is_working() { status.can_lose > 0 } else { is_readable_without_faulted_disks(runner)? };
    if !has_margin {
        let advice = status.advice.as_deref().unwrap_or("run `pbfs repair`");
        return Err(Error::refused(format!("some data may need it, as the pool is {}; {advice}", headline(&status))));
    }
    let remains = |id| id != disk.id && roster.iter().any(|other| other.id == id && other.is_working());
    if !quorum::may_write(&runner.pool.label(), remains) {
        return Err(Error::refused("too few disks would be left to take writes; unmount the pool to check the disk"));
    }
    Ok(())
}

fn is_readable_without_faulted_disks(runner: &Runner<'_>) -> Result<bool> {
    runner.volume.scheduler.lock().survey()?;
    Ok(runner.volume.published.survey.get().least_redundancy.is_none_or(|redundancy| redundancy >= 0))
}

/// A disk that has to spin up takes several rounds of the rejoiner to answer.
fn await_answer(runner: &Runner<'_>, name: &Path) -> Result<()> {
    let began = Instant::now();
    loop {
        runner.tend_members(Delays::Honour)?;
        let Ok(disk) = member(runner, name) else { return Ok(()) };
        if disk.is_working() || !runner.pool.rejoiner.awaits_answer_from(&disk.path) {
            return Ok(());
        }
        if began.elapsed() > runner.pool.options().deadline {
            return Err(Error::io(format!("{} does not answer; check its cable, and try again", show(name))));
        }
        runner.volume.shutdown.check_open()?;
    }
}

/// Returns once the disk has what it has missed.
pub fn bring_online(runner: &Runner<'_>, name: &Path) -> Result<Achieved> {
    let turn = runner.volume.reconfiguring.lock();
    let disk = member(runner, name)?;
    if !disk.is_working() {
        take_back(runner, name, &disk)?;
    }
    drop(turn);
    runner.finish(Urgency::Repair)?;
    let shown = show(name);
    match member(runner, name) {
        Err(_) => Ok(Achieved::Described(format!("{shown} was being removed, and has now left the pool"))),
        Ok(now) if !now.is_working() => Err(Error::io(format!("{shown} has failed again; see `pbfs status`"))),
        Ok(_) if disk.is_working() => Ok(Achieved::Described(format!("{shown} was online already"))),
        Ok(_) => Ok(Achieved::AsAsked),
    }
}

fn take_back(runner: &Runner<'_>, name: &Path, disk: &MemberStatus) -> Result<()> {
    let membership = &runner.pool.membership;
    membership.set_presence(disk.id, if disk.is_offline() { Presence::Returning } else { Presence::Online });
    let looked = await_answer(runner, name);
    // A disk that was being drained can leave the pool as soon as it is back.
    let Some(still_away) = member(runner, name).ok().filter(|now| !now.is_working()) else { return Ok(()) };
    membership.set_presence(disk.id, disk.presence);
    let no_directory =
        "there is no such directory; mount its disk, or if that is a blank one, make the directory on it";
    looked.and(Err(Error::io(format!(
        "{} is not back: {}",
        show(name),
        still_away.note.as_deref().unwrap_or(no_directory)
    ))))
}
