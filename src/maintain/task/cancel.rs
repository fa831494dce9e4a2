//! Stops the work that a pool can do without, and leaves it with no less redundancy than before that work.

use super::request::Achieved;
use super::runner::Runner;
use crate::error::{Error, Result};
use crate::maintain::departures;
use crate::maintain::fit::{Fit, Layout};
use crate::maintain::repair::RecodeRecord;
use crate::pool::{MemberStatus, Role};
use crate::status::ActivityKind;
use crate::text::show;

pub fn cancel(runner: &Runner<'_>) -> Result<Achieved> {
    let mut done = Vec::new();
    done.extend(runner.volume.defragmenter.cancel().then(|| "cancelled the defragmenting".to_owned()));
    let _turn = runner.volume.reconfiguring.lock();
    let mut scheduler = runner.volume.scheduler.lock();
    done.extend(scheduler.cancel_scrub()?.then(|| "cancelled the scrub".to_owned()));
    done.extend(
        scheduler.cancel_rebalance()?.then(|| "cancelled the rebalancing; the new disks stay in the pool".to_owned()),
    );
    // The disks come first, since the former code may need them.
    done.extend(cancel_drains(runner)?);
    scheduler.survey()?;
    let recode = cancel_recode(runner).map_err(|error| {
        let also: String = done.iter().map(|line| format!("{line}; ")).collect();
        error.context(format!("{also}the recode goes on, since it cannot be taken back"))
    });
    done.extend(recode?);
    scheduler.retry();
    scheduler.survey()?;
    if done.is_empty() {
        return nothing_to_cancel(runner);
    }
    runner.volume.published.progress.finish_all();
    Ok(Achieved::Described(done.join("\n")))
}

fn nothing_to_cancel(runner: &Runner<'_>) -> Result<Achieved> {
    let why = match runner.volume.status().activity.map(|activity| activity.kind) {
        Some(ActivityKind::Repair | ActivityKind::Drain) => {
            "a repair restores redundancy, so it cannot be cancelled; `pbfs repair --rate` slows it down"
        }
        Some(ActivityKind::Recode) => "this rewriting cannot be cancelled; `pbfs recode` can choose another code",
        _ => return Ok(Achieved::Described("there is nothing to cancel".into())),
    };
    Err(Error::refused(why))
}

/// A disk that is leaving and does not work is being rebuilt elsewhere, which has to go on.
fn cancel_drains(runner: &Runner<'_>) -> Result<Vec<String>> {
    let is_draining = |disk: &MemberStatus| disk.role == Role::Leaving && disk.is_working();
    let mut done = Vec::new();
    for disk in runner.pool.roster().into_iter().filter(is_draining) {
        let successor = departures::find(runner.store, &disk.path)?.filter(|departure| departure.id == disk.id);
        let successor = successor.and_then(|departure| Some(runner.pool.label().entry(departure.successor?)?.name()));
        runner.pool.membership.add(std::slice::from_ref(&disk.path), Role::Active)?;
        departures::forget(runner.store, &disk.path)?;
        let both = successor.map_or(String::new(), |new| format!(", and so does {new} until you `pbfs remove` it"));
        done.push(format!("cancelled the draining; {} stays in the pool{both}", show(&disk.path)));
    }
    Ok(done)
}

fn cancel_recode(runner: &Runner<'_>) -> Result<Option<String>> {
    let code = runner.pool.label().code;
    let Some(record) = RecodeRecord::load(runner.store)?.filter(|record| record.to == code) else { return Ok(None) };
    let survey = runner.volume.published.survey.get();
    let has_lost_parity = survey.data_by_code.keys().chain([&code]).any(|other| other.r() < record.from.r());
    if runner.pool.members.active().len() < record.from.n() {
        return Err(Error::refused(format!(
            "{} needs {} working disks; bring back or add some",
            record.from,
            record.from.n()
        )));
    }
    // Programs may have used the space that the recode has freed.
    if has_lost_parity {
        Fit::new(runner.store, survey).check_data_fits(&Layout::with_code(record.from))?;
    }
    RecodeRecord { cancelled: true, ..record }.save(runner.store)?;
    runner.pool.membership.set_code(record.from)?;
    // The open segment still has the code that was given up. A recode is often cancelled since the disks are full.
    if runner.store.room().fits_checkpoint() {
        runner.store.committer.checkpoint()?;
    }
    let rest = if has_lost_parity {
        "what has lost parity is rewritten to get it back"
    } else {
        "what has been rewritten stays as it is"
    };
    Ok(Some(format!("cancelled the recode; new data gets {} again, and {rest}", record.from)))
}
