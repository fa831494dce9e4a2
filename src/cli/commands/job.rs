//! Sets a daemon to work and waits for it, as repair, scrub and the other jobs do.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::path::Path;

use signal_hook::consts::SIGINT;
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;

use super::list::ask;
use crate::cli::args::{JobArgs, MemberArgs, MendArgs};
use crate::cli::disks::absolute;
use crate::cli::exit::{Exit, Result};
use crate::cli::progress::Progress;
use crate::control::{Daemon, Job, Outcome, Rates};
use crate::error::Error;
use crate::output::{self, note, word};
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

pub fn offline(args: &MemberArgs) -> Result {
    let done = format!("{} is offline, and can be unmounted", show(&args.disk));
    perform(&args.job, Job::Offline(member(&args.disk)?), done)
}

pub fn online(args: &MemberArgs) -> Result {
    perform(&args.job, Job::Online(member(&args.disk)?), format!("{} is online", show(&args.disk)))
}

pub fn cancel(args: &JobArgs) -> Result {
    run(args, Job::Cancel, Rates::default(), |_| None)?;
    Ok(Exit::Success)
}

pub fn clear(args: &JobArgs) -> Result {
    perform(args, Job::Clear, "set the counts of errors to zero".into())
}

/// A member's path is taken as it is written, since its disk may be gone or may hang.
pub(super) fn member(name: &Path) -> Result<OsString> {
    Ok(absolute(name)?.into())
}

pub(super) fn perform(args: &JobArgs, job: Job, done: String) -> Result {
    run(args, job, Rates::default(), |_| Some(done))?;
    Ok(Exit::Success)
}

/// From now on, Ctrl-C ends the command with a word about the job, which it does not end.
fn explain_interrupt(mount_point: &Path, job: &Job) -> Result<()> {
    let (at, mut signals) = (show(mount_point), Signals::new([SIGINT]).map_err(Error::from)?);
    let can_be_cancelled = !matches!(job, Job::Repair | Job::Online(_) | Job::Offline(_) | Job::Cancel | Job::Clear);
    let cancel = if can_be_cancelled { format!(", and `pbfs cancel {at}` stops it") } else { String::new() };
    let explain = move || {
        signals.forever().next();
        if io::stderr().is_terminal() {
            let _ = writeln!(io::stderr());
        }
        note(format_args!("interrupted, but the work goes on in the daemon; `pbfs status {at}` shows it{cancel}"));
        let _ = emulate_default_handler(SIGINT);
    };
    std::thread::Builder::new().spawn(explain).map_err(Error::from)?;
    Ok(())
}

/// `done` words what the job has achieved, unless the daemon does. The pool's state is printed even if the job failed.
pub(super) fn run(
    args: &JobArgs,
    job: Job,
    rates: Rates,
    done: impl FnOnce(&Status) -> Option<String>,
) -> Result<Status> {
    let daemon = Daemon::find(&absolute(&args.mountpoint)?)?;
    let before = ask(&daemon)?;
    explain_interrupt(&daemon.mount_point, &job)?;
    let mut progress = Progress::new();
    let Outcome { status, result } = daemon.run(job, rates, |status| {
        if let Some(activity) = &status.activity {
            progress.show(&word(activity.kind), activity.bytes_done, activity.bytes_total, text::progress(activity));
        }
    })?;
    drop(progress);

    let new_warnings =
        status.warnings.iter().filter(|warning| result.is_ok() && !before.status.warnings.contains(warning));
    new_warnings.for_each(|warning| note(format_args!("warning: {warning}")));
    let after = Snapshot { status, ..before };
    let described = result.clone().ok().flatten();
    if args.json {
        described.iter().flat_map(|text| text.lines()).for_each(note);
        output::print(&output::json(&after, false)?)?;
    } else {
        let status = &after.status;
        let state = format!("{} is {}", show(&daemon.mount_point), text::headline(status));
        // A failure carries its own advice.
        let (done, advice) =
            if result.is_ok() { (described.or_else(|| done(status)), status.advice.as_ref()) } else { (None, None) };
        let lines = done.into_iter().chain([state]).chain(advice.map(|advice| format!("next: {advice}")));
        output::print(&(lines.map(|line| line + "\n").collect::<String>() + &text::damage(status)))?;
    }
    result?;
    Ok(after.status)
}
