//! `pbfs status`: asks a daemon, or reads the disks if there is none.

use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

use super::list::{ask, ask_all};
use crate::cli::args::StatusArgs;
use crate::cli::disks;
use crate::cli::exit::{Exit, Result};
use crate::control::Daemon;
use crate::daemon::{local_host, open_pool, serving};
use crate::error::Error;
use crate::maintain::Volume;
use crate::output::{self, Printed};
use crate::pool::{Mode, Options};
use crate::status::json::{Pools, Snapshot};
use crate::status::{Health, prometheus, text};

const CLEAR_SCREEN: &[u8] = b"\x1b[H\x1b[2J";
const SHORTEST_INTERVAL: Duration = Duration::from_millis(50);

fn read_disks(disks: Vec<PathBuf>) -> Result<Snapshot, Error> {
    let host = local_host();
    let options = Options { mode: Mode::Salvage, ..Options::new(disks) };
    if let Some(daemon) = serving(&host, &options)? {
        return ask(&daemon);
    }
    let volume = Volume::open(open_pool(&host, &options)?)?;
    volume.survey()?;
    let status = volume.status();
    volume.close()?;
    Ok(Snapshot { mountpoint: None, pid: None, status })
}

fn columns(args: &StatusArgs) -> text::Columns {
    if args.devices { text::Columns::Devices } else { text::Columns::Usual }
}

fn report_one(snapshot: Snapshot, args: &StatusArgs) -> Result<(String, Exit), Error> {
    let exit = snapshot.status.health.into();
    let text = if args.json {
        output::json(&snapshot, args.watch)?
    } else if args.prometheus {
        prometheus::render(&Pools { pools: vec![snapshot], unanswered: Vec::new() })
    } else {
        text::page(&snapshot.status, snapshot.mountpoint.as_deref(), columns(args))
    };
    Ok((text, exit))
}

fn report_all(all: &Pools, args: &StatusArgs) -> Result<(String, Exit), Error> {
    let exit = if all.pools.is_empty() || !all.unanswered.is_empty() {
        Exit::Failure
    } else if all.pools.iter().all(|pool| pool.status.health == Health::Healthy) {
        Exit::Success
    } else {
        Exit::Unhealthy
    };
    let text = if args.json {
        output::json(all, args.watch)?
    } else if args.prometheus {
        prometheus::render(all)
    } else {
        text::pages(all, columns(args))
    };
    Ok((text, exit))
}

pub fn run(args: &StatusArgs) -> Result {
    let mount_point = args.mountpoint.as_deref().map(disks::absolute).transpose()?;
    let disks = disks::expand(&args.disks)?;
    let redraw = args.watch && !args.json && std::io::stdout().is_terminal();
    loop {
        let (text, exit) = match &mount_point {
            Some(path) => report_one(ask(&Daemon::find(path)?)?, args)?,
            None if disks.is_empty() => report_all(&ask_all()?, args)?,
            None => report_one(read_disks(disks.clone())?, args)?,
        };
        if redraw {
            std::io::stdout().write_all(CLEAR_SCREEN).map_err(Error::from)?;
        }
        let gap = if args.watch && !args.json { "\n" } else { "" };
        let printed = output::print(&(text + gap))?;
        if printed == Printed::PipeClosed || !args.watch {
            return Ok(exit);
        }
        std::thread::sleep(args.interval.max(SHORTEST_INTERVAL));
    }
}
