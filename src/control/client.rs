//! The command line's end of the socket.

use std::io::{self, BufReader, ErrorKind};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::process::geteuid;

use super::protocol::{self, Job, Rates, Reply, Request};
use super::socket;
use crate::error::{Error, Result};
use crate::mount::{Address, Entry, MountTable};
use crate::pool::PoolId;
use crate::status::{Forecast, Status};
use crate::text::show;

/// A daemon answers for its status from memory, so one that takes this long has been stopped.
const STATUS_PATIENCE: Duration = Duration::from_secs(20);
/// While a request takes its time, the daemon is asked this often whether it still answers.
const CHECK_EVERY: Duration = Duration::from_secs(5);

/// The daemon behind a mount, which may be dead: requests then fail with `ENOTCONN`.
pub struct Daemon {
    pub mount_point: PathBuf,
    pub address: Address,
    owner: u32,
}

/// How a job ended, and the pool just after.
pub struct Outcome {
    pub status: Status,
    /// What it has achieved, if that is not simply what was asked for.
    pub result: Result<Option<String>>,
}

impl Daemon {
    /// The one whose mount is at or above an absolute path.
    pub fn find(path: &Path) -> Result<Self> {
        let table = MountTable::read()?;
        table.pool_around(&table.resolve(path)).and_then(Self::of_mount).ok_or_else(|| {
            Error::refused(format!("no pool is mounted at {}; `pbfs list` shows those that are", show(path)))
        })
    }

    /// The live daemon of `pool`, if its mount can be seen from here.
    pub fn of_pool(pool: PoolId) -> Result<Option<Self>> {
        let table = MountTable::read()?;
        let mut daemons = table.pools().filter_map(|(entry, _)| Self::of_mount(entry));
        Ok(daemons.find(|daemon| daemon.address.serves(pool) && daemon.is_alive()))
    }

    /// Those of all mounted pools, each once however often it is bound elsewhere.
    pub fn all() -> Result<Vec<Self>> {
        let mut daemons: Vec<Self> = Vec::new();
        for daemon in MountTable::read()?.pools().filter_map(|(entry, _)| Self::of_mount(entry)) {
            if daemons.iter().all(|known| known.address != daemon.address) {
                daemons.push(daemon);
            }
        }
        daemons.sort_by(|a, b| a.mount_point.cmp(&b.mount_point));
        Ok(daemons)
    }

    /// `None` unless it is a pbfs mount.
    pub fn of_mount(entry: &Entry) -> Option<Self> {
        Some(Self { mount_point: entry.path.clone(), address: entry.address.clone()?, owner: entry.owner })
    }

    pub fn is_alive(&self) -> bool {
        !self.status().is_err_and(|error| error.errno() == libc::ENOTCONN)
    }

    /// Returns the status and the daemon's process id, which is 0 if it lies outside this pid namespace.
    pub fn status(&self) -> Result<(Status, i32)> {
        let mut call = self.call(&Request::Status)?;
        match call.receive(STATUS_PATIENCE)? {
            Reply::Status(status) => Ok((*status, call.pid)),
            reply => Err(call.conclude(reply).err().unwrap_or_else(mismatch)),
        }
    }

    /// Returns when the job has ended, and shows the pool's status to `progress` until then.
    pub fn run(&self, job: Job, rates: Rates, mut progress: impl FnMut(&Status)) -> Result<Outcome> {
        let mut call = self.call(&Request::Run(job, rates))?;
        let (mut latest, mut described) = (None, None);
        loop {
            match call.receive_while_daemon_answers()? {
                Reply::Status(status) => progress(latest.insert(*status)),
                Reply::Described(text) => described = Some(text),
                reply => {
                    let result = call.conclude(reply).map(|()| described);
                    return match latest {
                        Some(status) => Ok(Outcome { status, result }),
                        None => Err(result.err().unwrap_or_else(mismatch)),
                    };
                }
            }
        }
    }

    /// What the job would lead to. Nothing is changed.
    pub fn dry_run(&self, job: Job) -> Result<Forecast> {
        let mut call = self.call(&Request::DryRun(job))?;
        match call.receive_while_daemon_answers()? {
            Reply::Forecast(forecast) => Ok(forecast),
            reply => Err(call.conclude(reply).err().unwrap_or_else(mismatch)),
        }
    }

    /// Makes durable all that the daemon has been given so far.
    pub fn commit(&self) -> Result<()> {
        self.call(&Request::Commit)?.finish()
    }

    pub fn test_event(&self) -> Result<()> {
        self.call(&Request::TestEvent)?.finish()
    }

    /// Subscribes to the daemon's end. To be called before unmounting, so that it cannot be missed.
    pub fn await_exit(&self) -> Result<ExitWatch<'_>> {
        let mut call = self.call(&Request::AwaitExit)?;
        match call.receive(STATUS_PATIENCE)? {
            Reply::Serving => Ok(ExitWatch { call, closing: false }),
            Reply::Closing => Ok(ExitWatch { call, closing: true }),
            reply => Err(call.conclude(reply).err().unwrap_or_else(mismatch)),
        }
    }

    fn call(&self, request: &Request) -> Result<Call<'_>> {
        let stream = socket::connect(&self.address, self.owner, STATUS_PATIENCE);
        let stream = stream.map_err(|error| self.explain(error))?;
        // Once a daemon has died, anybody may bind its name.
        let peer = protocol::peer(&stream)?;
        if ![0, self.owner, geteuid().as_raw()].contains(&peer.uid) {
            return Err(self.explain(ErrorKind::ConnectionRefused.into()));
        }
        // A daemon that refuses the caller hangs up without reading, and its reply says why.
        let _ = protocol::send(&stream, request);
        Ok(Call { daemon: self, pid: peer.pid, stream: BufReader::new(stream), line: Vec::new() })
    }

    fn explain(&self, error: io::Error) -> Error {
        let at = show(&self.mount_point);
        match error.kind() {
            ErrorKind::ConnectionRefused => Error::new(
                libc::ENOTCONN,
                format!("the daemon of {at} has died, or runs in another container; if it has died, mount again"),
            ),
            ErrorKind::PermissionDenied => not_allowed(&self.mount_point, self.owner),
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset => Error::new(
                libc::ENOTCONN,
                format!("the daemon of {at} ended before it answered; see its log, and mount again"),
            ),
            ErrorKind::WouldBlock | ErrorKind::TimedOut => {
                Error::new(libc::ETIMEDOUT, format!("the daemon of {at} does not answer; check that it is not stopped"))
            }
            ErrorKind::InvalidData => mismatch(),
            _ => Error::from(error).context(format!("cannot reach the daemon of {at}")),
        }
    }
}

pub(super) fn not_allowed(mount_point: &Path, owner: u32) -> Error {
    let at = show(mount_point);
    Error::new(libc::EACCES, format!("only root and the user who mounted {at} (uid {owner}) may control it; try sudo"))
}

pub(super) fn mismatch() -> Error {
    Error::new(libc::EPROTO, "the daemon and this command are of different releases of pbfs; unmount and mount again")
}

struct Call<'a> {
    daemon: &'a Daemon,
    pid: i32,
    stream: BufReader<UnixStream>,
    /// The part of a reply that has arrived.
    line: Vec<u8>,
}

impl Call<'_> {
    fn receive(&mut self, patience: Duration) -> Result<Reply> {
        self.stream.get_ref().set_read_timeout(Some(patience))?;
        protocol::receive(&mut self.stream, &mut self.line).map_err(|error| self.daemon.explain(error))
    }

    /// Waits for as long as it takes, but not for a daemon that has been stopped.
    fn receive_while_daemon_answers(&mut self) -> Result<Reply> {
        let is_timeout = |error: &Error| error.errno() == libc::ETIMEDOUT;
        loop {
            let received = self.receive(CHECK_EVERY);
            if !received.as_ref().is_err_and(is_timeout) || self.daemon.status().as_ref().is_err_and(is_timeout) {
                return received;
            }
        }
    }

    fn conclude(&self, reply: Reply) -> Result<()> {
        match reply {
            Reply::Done(result) => result.map_err(|(errno, cause)| Error::new(errno, cause)),
            _ => Err(mismatch()),
        }
    }

    fn finish(&mut self) -> Result<()> {
        let reply = self.receive_while_daemon_answers()?;
        self.conclude(reply)
    }
}

/// A daemon's end, being waited for.
pub struct ExitWatch<'a> {
    call: Call<'a>,
    closing: bool,
}

impl ExitWatch<'_> {
    pub fn starts_closing_within(&mut self, patience: Duration) -> Result<bool> {
        if !self.closing {
            match self.call.receive(patience) {
                Ok(Reply::Closing) => self.closing = true,
                Ok(_) => return Err(mismatch()),
                Err(error) if error.errno() == libc::ETIMEDOUT => {}
                Err(error) => return Err(error),
            }
        }
        Ok(self.closing)
    }

    /// Call it once the daemon has started to close. Returns the result of its last commit.
    pub fn wait(mut self) -> Result<()> {
        let result = self.call.finish();
        // The connection ends with the process, which a thread stuck on a hung disk can hold up for ever.
        let _ = self.call.receive(Duration::from_secs(1));
        result
    }
}
