//! The commands that change the disks or the code of a mounted pool: add, remove, replace and recode.

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use super::job::{self, member};
use crate::cli::args::{AddArgs, ChangeArgs, RecodeArgs, RemoveArgs, ReplaceArgs};
use crate::cli::disks::{self, absolute};
use crate::cli::exit::{Exit, Result};
use crate::code::Params;
use crate::control::{Daemon, Job};
use crate::error::Error;
use crate::output::{self, count, note};
use crate::status::{DiskStatus, text};
use crate::text::show;

pub fn add(args: &AddArgs) -> Result {
    let disks = disks::expand(&args.disks)?;
    disks::refuse_misplaced(&disks)?;
    let done = format!("added {}", count(disks.len(), if args.spare { "spare" } else { "disk" }));
    let disks = disks.into_iter().map(PathBuf::into_os_string).collect();
    change(&args.change, Job::Add { disks, spares: args.spare }, done)
}

pub fn remove(args: &RemoveArgs) -> Result {
    check_member_for_first_release(&args.change, &args.disk)?;
    change(&args.change, Job::Remove(member(&args.disk)?), format!("removed {}", show(&args.disk)))
}

pub fn replace(args: &ReplaceArgs) -> Result {
    check_member_for_first_release(&args.change, &args.old)?;
    let new = disks::single(&args.new)?;
    disks::refuse_misplaced(std::slice::from_ref(&new))?;
    let job = Job::Replace { old: member(&args.old)?, new: new.into() };
    change(&args.change, job, format!("replaced {} with {}", show(&args.old), show(&args.new)))
}

/// A daemon of the first release reports success for a disk that never was a member.
fn check_member_for_first_release(args: &ChangeArgs, disk: &Path) -> Result<()> {
    let (daemon, path) = (daemon(args)?, show(&absolute(disk)?));
    let is_named = |member: &DiskStatus| member.path == path || disk.ends_with(&member.id);
    if daemon.address.is_abstract() && !daemon.status()?.0.disks.iter().any(is_named) {
        return Err(Error::refused(format!("{path} is not a disk of this pool; `pbfs status` lists them")).into());
    }
    Ok(())
}

pub fn recode(args: &RecodeArgs) -> Result {
    let current = daemon(&args.change)?.status()?.0.code.params()?;
    let code = args.construction.change(current, args.data, args.parity)?;
    if code.r() < current.r() && !args.yes && !args.change.dry_run && io::stdin().is_terminal() {
        confirm_less_parity(current, code)?;
    }
    change(&args.change, Job::recode(code), format!("all data is in {code}"))
}

fn confirm_less_parity(current: Params, code: Params) -> Result<(), Error> {
    let (before, after) = (current.r(), count(code.r(), "disk"));
    write!(
        io::stderr(),
        "With {code}, the pool survives the loss of only {after} instead of {before}. Lower the parity? [y/N] "
    )?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    let agrees = ["y", "yes"].contains(&answer.trim().to_lowercase().as_str());
    if agrees { Ok(()) } else { Err(Error::new(libc::ECANCELED, "nothing was changed")) }
}

fn daemon(args: &ChangeArgs) -> Result<Daemon> {
    Ok(Daemon::find(&absolute(&args.job.mountpoint)?)?)
}

fn change(args: &ChangeArgs, job: Job, done: String) -> Result {
    if !args.dry_run {
        if daemon(args)?.address.is_abstract() {
            note("warning: the daemon is of the first release, which checks less than this one; mount the pool again");
        }
        return job::perform(&args.job, job, done);
    }
    let forecast = daemon(args)?.dry_run(job)?;
    output::print(&if args.job.json { output::json(&forecast, false)? } else { text::forecast(&forecast) })?;
    Ok(Exit::Success)
}
