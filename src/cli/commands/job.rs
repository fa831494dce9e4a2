//! The commands that set a daemon to work and wait for it: repair, scrub, add, remove, replace, recode.

use std::path::PathBuf;

use super::status::ask;
use crate::cli::args::{AddArgs, JobArgs, MendArgs, RecodeArgs, RemoveArgs, ReplaceArgs};
use crate::cli::disks::{absolute, expand};
use crate::cli::exit::{Exit, Result};
use crate::cli::progress::Progress;
use crate::control::{Daemon, Job, Outcome, Rates};
use crate::output::{self, count, word};
use crate::status::json::Snapshot;
use crate::status::{Status, text};
use crate::text::show;

pub fn repair(args: &MendArgs) -> Result {
    let rates = Rates { repair: args.rate, scrub: None };
    let done =
        |status: &Status| text::repaired(&status.repair).map(|totals| format!("since the mount, rebuilt {totals}"));
    Ok(run(&args.job, Job::Repair, rates, done)?.health.into())
}

pub fn scrub(args: &MendArgs) -> Result {
    let rates = Rates { repair: None, scrub: args.rate };
    let done = |status: &Status| status.scrub.as_ref().map(|scrub| format!("scrubbed {}", text::scrubbed(scrub)));
    Ok(run(&args.job, Job::Scrub, rates, done)?.health.into())
}

pub fn add(args: &AddArgs) -> Result {
    let disks: Vec<_> = expand(&args.disks)?.into_iter().map(PathBuf::into_os_string).collect();
    let done = format!("added {}", count(disks.len(), if args.spare { "spare" } else { "disk" }));
    change(&args.job, Job::Add { disks, spares: args.spare }, done)
}

pub fn remove(args: &RemoveArgs) -> Result {
    change(&args.job, Job::Remove(absolute(&args.disk)?.into()), format!("removed {}", show(&args.disk)))
}

pub fn replace(args: &ReplaceArgs) -> Result {
    let job = Job::Replace { old: absolute(&args.old)?.into(), new: absolute(&args.new)?.into() };
    change(&args.job, job, format!("replaced {} with {}", show(&args.old), show(&args.new)))
}

pub fn recode(args: &RecodeArgs) -> Result {
    let (status, _) = Daemon::find(&absolute(&args.job.mountpoint)?)?.status()?;
    let code = args.construction.change(status.code.params()?, args.data, args.parity)?;
    change(&args.job, Job::recode(code), format!("all data is in {code}"))
}

fn change(args: &JobArgs, job: Job, done: String) -> Result {
    run(args, job, Rates::default(), |_| Some(done))?;
    Ok(Exit::Success)
}

/// `done` words what the job has achieved. The pool's state is printed even if the job failed.
pub(super) fn run(
    args: &JobArgs,
    job: Job,
    rates: Rates,
    done: impl FnOnce(&Status) -> Option<String>,
) -> Result<Status> {
    let daemon = Daemon::find(&absolute(&args.mountpoint)?)?;
    let before = ask(&daemon)?;
    let mut progress = Progress::new();
    let Outcome { status, result } = daemon.run(job, rates, |status| {
        if let Some(activity) = &status.activity {
            progress.show(&word(activity.kind), activity.bytes_done, activity.bytes_total, text::progress(activity));
        }
    })?;
    drop(progress);

    let after = Snapshot { status, ..before };
    if args.json {
        output::print(&output::json(&after, false)?)?;
    } else {
        let status = &after.status;
        let state = format!("{} is {}", show(&daemon.mount_point), text::headline(status));
        // A failure carries its own advice.
        let (done, advice) = if result.is_ok() { (done(status), status.advice.as_ref()) } else { (None, None) };
        let lines = done.into_iter().chain([state]).chain(advice.map(|advice| format!("next: {advice}")));
        output::print(&(lines.map(|line| line + "\n").collect::<String>() + &text::damage(status)))?;
    }
    result?;
    Ok(after.status)
}
