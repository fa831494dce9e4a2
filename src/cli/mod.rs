//! Owns the `pbfs` command: its arguments, its output and its exit codes.

mod args;
mod code;
mod commands;
mod disks;
mod exit;
mod helper;
#[cfg(test)]
mod manual;
mod options;
mod progress;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::daemon::logging;
use crate::output;
use args::{Cli, Command};
use commands::{change, create, defrag, extract, forget, job, list, mount, plan, status, test_event, unmount};
use exit::{Exit, Result, report};

/// Runs the `pbfs` command, or the helper of mount(8) or umount(8) if it was called by such a name.
pub fn main() -> ExitCode {
    let argv: Vec<OsString> = std::env::args_os().collect();
    ExitCode::from(helper::run_by_name(&argv).unwrap_or_else(|| report(run(Cli::parse_from(&argv).command)) as u8))
}

fn run(command: Command) -> Result {
    if !matches!(command, Command::Mount(_)) {
        logging::for_command();
    }
    match command {
        Command::Mount(args) => mount::run(*args),
        Command::Unmount(args) => unmount::run(&args),
        Command::Status(args) => status::run(&args),
        Command::Repair(args) => job::repair(&args),
        Command::Scrub(args) => job::scrub(&args),
        Command::Plan(args) => plan::run(&args),
        Command::Create(args) => create::run(&args),
        Command::Add(args) => change::add(&args),
        Command::Remove(args) => change::remove(&args),
        Command::Replace(args) => change::replace(&args),
        Command::Recode(args) => change::recode(&args),
        Command::Offline(args) => job::offline(&args),
        Command::Online(args) => job::online(&args),
        Command::Cancel(args) => job::cancel(&args),
        Command::Clear(args) => job::clear(&args),
        Command::Forget(args) => forget::run(&args),
        Command::List { json } => list::run(json),
        Command::Defrag(args) => defrag::run(&args),
        Command::Extract(args) => extract::run(&args),
        Command::TestEvent { mountpoint } => test_event::run(&mountpoint),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "pbfs", &mut script);
            output::print(&String::from_utf8_lossy(&script))?;
            Ok(Exit::Success)
        }
    }
}
