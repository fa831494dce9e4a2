//! Owns the `pbfs` command: its arguments, its output and its exit codes, and the life of the daemon
//! that `pbfs mount` becomes.

mod args;
mod background;
mod code;
mod create;
mod daemon;
mod disks;
mod ending;
mod extract;
mod helper;
mod hook;
mod io_flusher;
mod job;
mod logging;
#[cfg(test)]
mod manual;
mod mount;
mod mount_point;
mod options;
mod output;
mod plan;
mod progress;
mod prometheus;
mod status;
mod summary;
mod unmount;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use clap::{CommandFactory, Parser};

use crate::code::ParamError;
use crate::disk::{Host, LocalHost};
use crate::error::Error;
use crate::maintain::report::Health;
use args::{Cli, Command};

/// The exit codes, as the manual lists them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Exit {
    Success = 0,
    Failure = 1,
    Usage = 2,
    Unhealthy = 3,
}

impl From<Health> for Exit {
    fn from(health: Health) -> Self {
        if health == Health::Healthy { Self::Success } else { Self::Unhealthy }
    }
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("{0}")]
    Usage(String),
    #[error(transparent)]
    Error(#[from] Error),
}

impl From<ParamError> for Failure {
    fn from(error: ParamError) -> Self {
        Self::Usage(error.to_string())
    }
}

type Result<T = Exit, E = Failure> = std::result::Result<T, E>;

/// Runs the `pbfs` command, or the helper of mount(8) or umount(8) if it was called by such a name.
pub fn main() -> ExitCode {
    let argv: Vec<OsString> = std::env::args_os().collect();
    let name = argv.first().and_then(|name| Path::new(name).file_name()?.to_str());
    ExitCode::from(match name {
        Some("mount.pbfs" | "mount.fuse.pbfs") => helper::exit_code(report(helper::mount(&argv, false))),
        Some("mount.fuseblk.pbfs") => helper::exit_code(report(helper::mount(&argv, true))),
        Some("umount.pbfs" | "umount.fuse.pbfs" | "umount.fuseblk.pbfs") => {
            helper::exit_code(report(helper::unmount(&argv)))
        }
        _ => report(run(Cli::parse_from(&argv).command)) as u8,
    })
}

fn run(command: Command) -> Result {
    if !matches!(command, Command::Mount(_)) {
        logging::for_command();
    }
    match command {
        Command::Mount(args) => mount::run(mount::Request::from_args(*args)?),
        Command::Unmount(args) => unmount::run(&args.mountpoint, args.lazy),
        Command::Status(args) => status::run(&args),
        Command::Repair(args) => job::repair(&args),
        Command::Scrub(args) => job::scrub(&args),
        Command::Plan(args) => plan::run(&args),
        Command::Create(args) => create::run(&args),
        Command::Add(args) => job::add(&args),
        Command::Remove(args) => job::remove(&args),
        Command::Replace(args) => job::replace(&args),
        Command::Recode(args) => job::recode(&args),
        Command::Extract(args) => extract::run(&args),
        Command::TestEvent { mountpoint } => hook::test(&mountpoint),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "pbfs", &mut script);
            output::print(&String::from_utf8_lossy(&script))?;
            Ok(Exit::Success)
        }
    }
}

fn report(result: Result) -> Exit {
    result.unwrap_or_else(|failure| {
        let exit = match failure {
            Failure::Usage(_) => Exit::Usage,
            Failure::Error(_) => Exit::Failure,
        };
        output::note(failure);
        exit
    })
}

/// The disks of this machine, with as many descriptors for them as the hard limit allows.
fn host() -> Arc<dyn Host> {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    // Only speed depends on it.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    Arc::new(LocalHost::default())
}
