//! `pbfs status`: asks a daemon, or reads the disks if there is none.

use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

use crate::cli::args::StatusArgs;
use crate::cli::disks;
use crate::cli::exit::Result;
use crate::control::Daemon;
use crate::daemon::{local_host, open_pool, serving};
use crate::error::Error;
use crate::maintain::Volume;
use crate::output::{self, Printed};
use crate::pool::{Mode, Options};
use crate::status::json::Snapshot;
use crate::status::{prometheus, text};

const CLEAR_SCREEN: &[u8] = b"\x1b[H\x1b[2J";
const SHORTEST_INTERVAL: Duration = Duration::from_millis(50);

pub fn ask(daemon: &Daemon) -> Result<Snapshot, Error> {
    let (status, pid) = daemon.status()?;
    Ok(Snapshot { mountpoint: Some(daemon.mount_point.clone()), pid: Some(pid), status })
}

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

fn render(snapshot: &Snapshot, args: &StatusArgs) -> Result<String, Error> {
    let mount_point = snapshot.mountpoint.as_deref();
    if args.json {
        output::json(snapshot, args.watch)
    } else if args.prometheus {
        Ok(prometheus::render(&snapshot.status, mount_point))
    } else {
        Ok(text::page(&snapshot.status, mount_point))
    }
}

pub fn run(args: &StatusArgs) -> Result {
    let mount_point = args.mountpoint.as_deref().map(disks::absolute).transpose()?;
    let disks = disks::expand(&args.disks)?;
    let redraw = args.watch && !args.json && std::io::stdout().is_terminal();
    loop {
        let snapshot = match &mount_point {
            Some(path) => ask(&Daemon::find(path)?)?,
            None => read_disks(disks.clone())?,
        };
        if redraw {
            std::io::stdout().write_all(CLEAR_SCREEN).map_err(Error::from)?;
        }
        let gap = if args.watch && !args.json { "\n" } else { "" };
        let printed = output::print(&(render(&snapshot, args)? + gap))?;
        if printed == Printed::PipeClosed || !args.watch {
            return Ok(snapshot.status.health.into());
        }
        std::thread::sleep(args.interval.max(SHORTEST_INTERVAL));
    }
}
