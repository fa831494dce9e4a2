//! `pbfs list`, and the asking of every daemon that a bare `pbfs status` shares with it.

use crate::cli::exit::{Exit, Result};
use crate::control::Daemon;
use crate::error::Error;
use crate::output;
use crate::status::json::{Pools, Snapshot, Unanswered};
use crate::status::text;

pub fn ask(daemon: &Daemon) -> Result<Snapshot, Error> {
    let (status, pid) = daemon.status()?;
    Ok(Snapshot { mountpoint: Some(daemon.mount_point.clone()), pid: Some(pid), status })
}

/// All at once, so that several stopped daemons take no longer than one.
pub fn ask_all() -> Result<Pools, Error> {
    let (daemons, mut all) = (Daemon::all()?, Pools::default());
    std::thread::scope(|scope| {
        let start = |daemon| std::thread::Builder::new().spawn_scoped(scope, move || ask(daemon));
        for (daemon, asking) in daemons.iter().zip(daemons.iter().map(start).collect::<Vec<_>>()) {
            match asking?.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)) {
                Ok(snapshot) => all.pools.push(snapshot),
                Err(error) => all.unanswered.push(Unanswered::new(&daemon.mount_point, &error)),
            }
        }
        Ok(all)
    })
}

pub fn run(json: bool) -> Result {
    let all = ask_all()?;
    output::print(&if json { output::json(&all, false)? } else { text::list(&all) })?;
    Ok(Exit::Success)
}
