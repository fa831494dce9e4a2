//! `pbfs status`: asks a daemon, or reads the disks if there is none.

use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

use serde::Serialize;

use super::args::StatusArgs;
use super::{Result, disks, host, mount, output, prometheus, summary};
use crate::control::Daemon;
use crate::error::Error;
use crate::maintain::Volume;
use crate::maintain::report::Status;
use crate::pool::{Mode, Options};
use crate::text::show;

const CLEAR_SCREEN: &[u8] = b"\x1b[H\x1b[2J";
const SHORTEST_INTERVAL: Duration = Duration::from_millis(50);

/// What `--json` prints. Without a daemon, `mountpoint` and `pid` are null.
#[derive(Serialize)]
pub struct Snapshot {
    #[serde(serialize_with = "shown")]
    pub mountpoint: Option<PathBuf>,
    pub pid: Option<i32>,
    #[serde(flatten)]
    pub status: Status,
}

fn shown<S: serde::Serializer>(path: &Option<PathBuf>, serializer: S) -> Result<S::Ok, S::Error> {
    path.as_deref().map(show).serialize(serializer)
}

impl Snapshot {
    pub fn ask(daemon: &Daemon) -> Result<Self, Error> {
        let (status, pid) = daemon.status()?;
        Ok(Self { mountpoint: Some(daemon.mount_point.clone()), pid: Some(pid), status })
    }

    fn of_disks(disks: Vec<PathBuf>) -> Result<Self, Error> {
        let host = host();
        let options = Options { mode: Mode::Salvage, ..Options::new(disks) };
        if let Some(daemon) = mount::serving(&host, &options)? {
            return Self::ask(&daemon);
        }
        let volume = Volume::open(mount::open(&host, &options)?)?;
        volume.survey()?;
        let status = volume.status();
        volume.close()?;
        Ok(Self { mountpoint: None, pid: None, status })
    }

    fn render(&self, args: &StatusArgs) -> Result<String, Error> {
        let mount_point = self.mountpoint.as_deref();
        if args.json {
            output::json(self, args.watch)
        } else if args.prometheus {
            Ok(prometheus::render(&self.status, mount_point))
        } else {
            Ok(summary::page(&self.status, mount_point))
        }
    }
}

pub fn run(args: &StatusArgs) -> Result {
    let mount_point = args.mountpoint.as_deref().map(disks::absolute).transpose()?;
    let disks = disks::expand(&args.disks)?;
    let redraw = args.watch && !args.json && std::io::stdout().is_terminal();
    loop {
        let snapshot = match &mount_point {
            Some(path) => Snapshot::ask(&Daemon::find(path)?)?,
            None => Snapshot::of_disks(disks.clone())?,
        };
        if redraw {
            std::io::stdout().write_all(CLEAR_SCREEN).map_err(Error::from)?;
        }
        let gap = if args.watch && !args.json { "\n" } else { "" };
        if !output::print(&(snapshot.render(args)? + gap))? || !args.watch {
            return Ok(snapshot.status.health.into());
        }
        std::thread::sleep(args.interval.max(SHORTEST_INTERVAL));
    }
}
