//! The command line's end of the socket.

use std::io::{self, BufReader, ErrorKind};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::process::geteuid;

use super::protocol::{self, Job, Rates, Reply, Request};
use crate::error::{Error, Result};
use crate::mount::{Address, Entry, MountTable};
use crate::pool::PoolId;
use crate::status::Status;
use crate::text::show;

/// A daemon answers for its status from memory, so one that takes this long has been stopped.
const STATUS_PATIENCE: Duration = Duration::from_secs(20);

/// The daemon behind a mount, which may be dead: requests then fail with `ENOTCONN`.
pub struct Daemon {
    pub mount_point: PathBuf,
    pub address: Address,
    owner: u32,
}

/// How a job ended, and the pool just after.
pub struct Outcome {
    pub status: Status,
    pub result: Result<()>,
}

impl Daemon {
    /// The one whose mount is at or above an absolute path.
    pub fn find(path: &Path) -> Result<Self> {
        let table = MountTable::read()?;
        table.pool_around(&table.resolve(path)).and_then(Self::of_mount).ok_or_else(|| {
            Error::refused(format!(
                "no pool is mounted at {}; `findmnt -t fuse.pbfs,fuseblk.pbfs` lists those that are",
                show(path)
            ))
        })
    }

    /// The live daemon of `pool`, if its mount can be seen from here.
    pub fn of_pool(pool: PoolId) -> Result<Option<Self>> {
        let table = MountTable::read()?;
        let mut daemons = table.pools().filter_map(|(entry, _)| Self::of_mount(entry));
        Ok(daemons.find(|daemon| daemon.address.serves(pool) && daemon.is_alive()))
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
        match call.receive(Some(STATUS_PATIENCE))? {
            Reply::Status(status) => Ok((*status, call.pid)),
            reply => Err(call.conclude(reply).err().unwrap_or_else(mismatch)),
        }
    }

    /// Returns when the job has ended, and shows the pool's status to `progress` until then.
    pub fn run(&self, job: Job, rates: Rates, mut progress: impl FnMut(&Status)) -> Result<Outcome> {
        let mut call = self.call(&Request::Run(job, rates))?;
        let mut latest = None;
        loop {
            match call.receive(None)? {
                Reply::Status(status) => progress(latest.insert(*status)),
                reply => {
                    let result = call.conclude(reply);
                    return match latest {
                        Some(status) => Ok(Outcome { status, result }),
                        None => Err(result.err().unwrap_or_else(mismatch)),
                    };
                }
            }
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
        match call.receive(Some(STATUS_PATIENCE))? {
            Reply::Serving => Ok(ExitWatch { call, closing: false }),
            Reply::Closing => Ok(ExitWatch { call, closing: true }),
            reply => Err(call.conclude(reply).err().unwrap_or_else(mismatch)),
        }
    }

    fn call(&self, request: &Request) -> Result<Call<'_>> {
        let stream = self.address.socket().and_then(|socket| UnixStream::connect_addr(&socket));
        let stream = stream.map_err(|error| self.explain(error))?;
        // Once a daemon has died, anybody may bind its name.
        let peer = protocol::peer(&stream)?;
        if ![0, self.owner, geteuid().as_raw()].contains(&peer.uid) {
            return Err(self.explain(ErrorKind::ConnectionRefused.into()));
        }
        // A daemon that refuses the caller hangs up without reading, and its reply says why.
        let _ = protocol::send(&stream, request);
        Ok(Call { daemon: self, pid: peer.pid, stream: BufReader::new(stream) })
    }

    fn explain(&self, error: io::Error) -> Error {
        let at = show(&self.mount_point);
        match error.kind() {
            ErrorKind::ConnectionRefused => Error::new(
                libc::ENOTCONN,
                format!(
                    "the daemon of {at} has died, or runs in another network namespace; if it has died, mount again"
                ),
            ),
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

pub(super) fn mismatch() -> Error {
    Error::new(libc::EPROTO, "the daemon and this command are of different releases of pbfs; unmount and mount again")
}

struct Call<'a> {
    daemon: &'a Daemon,
    pid: i32,
    stream: BufReader<UnixStream>,
}

impl Call<'_> {
    fn receive(&mut self, patience: Option<Duration>) -> Result<Reply> {
        self.stream.get_ref().set_read_timeout(patience)?;
        protocol::receive(&mut self.stream).map_err(|error| self.daemon.explain(error))
    }

    fn conclude(&self, reply: Reply) -> Result<()> {
        match reply {
            Reply::Done(result) => result.map_err(|(errno, cause)| Error::new(errno, cause)),
            _ => Err(mismatch()),
        }
    }

    fn finish(&mut self) -> Result<()> {
        let reply = self.receive(None)?;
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
            match self.call.receive(Some(patience)) {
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
        let _ = self.call.receive(Some(Duration::from_secs(1)));
        result
    }
}
