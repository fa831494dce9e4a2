//! Tells the operator about changes of health: in the log, and through the `--on-event` command.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam::channel;
use rustix::process::{Pid, Signal, kill_process_group};

use super::io_flusher;
use crate::error::{Error, Result};
use crate::maintain::Volume;
use crate::output::word;
use crate::status::{Health, Status, text};
use crate::text::show;

const POLL: Duration = Duration::from_millis(200);
const TIME_LIMIT: Duration = Duration::from_secs(60);
/// Events waiting for a slow command. Beyond this the oldest are dropped.
const BACKLOG: usize = 32;

pub struct Hook {
    command: Option<OsString>,
    mount_point: PathBuf,
    /// Where the mount command was typed, so that `./alert` works.
    directory: Option<PathBuf>,
}

struct Event {
    kind: &'static str,
    previous: Option<Health>,
    status: Status,
}

impl Hook {
    pub fn new(command: Option<OsString>, mount_point: &Path) -> Arc<Self> {
        Arc::new(Self { command, mount_point: mount_point.to_owned(), directory: std::env::current_dir().ok() })
    }

    pub fn test(&self, status: Status) -> Result<()> {
        if self.command.is_none() {
            let at = show(&self.mount_point);
            return Err(Error::refused(format!("{at} has no hook; mount it with --on-event COMMAND")));
        }
        self.run(&Event { kind: "test", previous: None, status })
    }

    /// Reports `first` unless it is healthy, and then every change, for as long as the volume is
    /// mounted. A second lost disk is a change although the pool is `degraded` before and after.
    pub fn watch(self: Arc<Self>, volume: Arc<Volume>, first: Status) -> Result<Watch> {
        let (sender, events) = channel::bounded(BACKLOG);
        let (hook, backlog) = (self.clone(), events.clone());
        let run = move |event: Event| self.run(&event).unwrap_or_else(|error| log::error!("{error}"));
        thread::Builder::new().name("hook".into()).spawn(move || events.into_iter().for_each(run))?;
        let report = move |event: Event| {
            let level = if event.status.health == Health::Healthy { log::Level::Info } else { log::Level::Warn };
            log::log!(level, "{}", hook.summary(&event.status));
            if sender.is_full() {
                let _ = backlog.try_recv();
            }
            let _ = sender.try_send(event);
        };

        let mut last = (first.health, text::headline(&first));
        if first.health != Health::Healthy {
            report(Event { kind: "mount", previous: None, status: first });
        }
        let (stop, stopped) = channel::bounded(0);
        thread::Builder::new().name("health".into()).spawn(move || {
            while stopped.recv_timeout(POLL).is_err_and(|error| error.is_timeout()) {
                let status = volume.status();
                let now = (status.health, text::headline(&status));
                if now != last && stopped.try_recv().is_err_and(|error| error.is_empty()) {
                    report(Event { kind: "health", previous: Some(last.0), status });
                    last = now;
                }
            }
        })?;
        Ok(Watch { _stop: stop })
    }

    fn summary(&self, status: &Status) -> String {
        format!("{} is {}", show(&self.mount_point), text::headline(status))
    }

    /// Names reach the command only in its environment, so no shell ever parses them.
    fn run(&self, event: &Event) -> Result<()> {
        let Some(command) = &self.command else { return Ok(()) };
        let status = &event.status;
        let troubled: Vec<_> = text::troubled(status).map(text::name).collect();
        let mut child = io_flusher::exempt(&mut Command::new("/bin/sh"))
            .arg("-c")
            .arg(command)
            .env("PBFS_EVENT", event.kind)
            .env("PBFS_SUMMARY", self.summary(status))
            .env("PBFS_MOUNTPOINT", &self.mount_point)
            .env("PBFS_POOL", &status.pool)
            .env("PBFS_HEALTH", word(status.health))
            .env("PBFS_PREVIOUS_HEALTH", event.previous.map(word).unwrap_or_default())
            .env("PBFS_CAN_LOSE", status.can_lose.to_string())
            .env("PBFS_DISKS", troubled.join("\n"))
            .env("PBFS_ADVICE", status.advice.as_deref().unwrap_or_default())
            .env_remove("NOTIFY_SOCKET")
            .current_dir(self.directory.as_deref().filter(|dir| dir.is_dir()).unwrap_or(Path::new("/")))
            .stdin(Stdio::null())
            .process_group(0)
            .spawn()
            .map_err(|error| Error::from(error).context("cannot run the --on-event command"))?;

        let began = Instant::now();
        while child.try_wait()?.is_none() {
            if began.elapsed() >= TIME_LIMIT {
                let _ = kill_process_group(Pid::from_child(&child), Signal::KILL);
                child.wait()?;
                return Err(Error::io(format!("the --on-event command was killed after {} s", TIME_LIMIT.as_secs())));
            }
            thread::sleep(Duration::from_millis(20));
        }
        match child.wait()? {
            exit if exit.success() => Ok(()),
            exit => Err(Error::io(format!("the --on-event command failed ({exit}); try it in a shell"))),
        }
    }
}

/// Dropping it ends the reports: a pool that is being closed loses its disks, which is no news.
pub struct Watch {
    _stop: channel::Sender<()>,
}
