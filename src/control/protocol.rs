//! What goes over the socket: one request, then its replies, each a line of JSON.

use std::ffi::OsString;
use std::io::{self, BufRead, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::code::{ParamError, Params};
use crate::error::{Error, Result};
use crate::fs::Ino;
use crate::maintain::Task;
use crate::status::{Forecast, Status};

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Request {
    /// Answered by `Status`.
    Status,
    /// Answered by any number of `Status`, the last one from after the job, perhaps by `Described`, and then `Done`.
    Run(Job, Rates),
    /// Answered by `Forecast`, or else by `Done`.
    DryRun(Job),
    /// Answered by `Done`.
    Commit,
    /// Answered by `Done`.
    TestEvent,
    /// Answered by `Serving` while mounted, by `Closing` once the kernel has let go of the mount,
    /// and by `Done` after the last commit.
    AwaitExit,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Reply {
    Status(Box<Status>),
    /// What the job has achieved, if that is not simply what was asked for.
    Described(String),
    Forecast(Forecast),
    Serving,
    Closing,
    Done(Result<(), (i32, String)>),
}

impl Reply {
    pub fn done(result: Result<()>) -> Self {
        Self::Done(result.map_err(|error| (error.errno(), error.to_string())))
    }
}

/// A [`Task`] on the wire. Paths are absolute, and `OsString` since they need not be UTF-8.
#[derive(Debug, Serialize, Deserialize)]
pub enum Job {
    Repair,
    Scrub,
    Add { disks: Vec<OsString>, spares: bool },
    Remove(OsString),
    Replace { old: OsString, new: OsString },
    Recode { code: String, k: usize, r: usize, m: usize, subsets: usize },
    Defrag { inodes: Vec<u64> },
    Offline(OsString),
    Online(OsString),
    Cancel,
    Clear,
}

impl Job {
    pub fn recode(to: Params) -> Self {
        Self::Recode { code: to.family().to_string(), k: to.k(), r: to.r(), m: to.m(), subsets: to.subsets() }
    }

    pub(super) fn into_task(self) -> Result<Task> {
        let paths = |disks: Vec<OsString>| disks.into_iter().map(PathBuf::from).collect();
        Ok(match self {
            Self::Repair => Task::Repair,
            Self::Scrub => Task::Scrub,
            Self::Add { disks, spares: false } => Task::Add(paths(disks)),
            Self::Add { disks, spares: true } => Task::AddSpares(paths(disks)),
            Self::Remove(disk) => Task::Remove(disk.into()),
            Self::Replace { old, new } => Task::Replace { old: old.into(), new: new.into() },
            Self::Defrag { inodes } => Task::Defrag(inodes.into_iter().map(Ino).collect()),
            Self::Offline(disk) => Task::Offline(disk.into()),
            Self::Online(disk) => Task::Online(disk.into()),
            Self::Cancel => Task::Cancel,
            Self::Clear => Task::Clear,
            Self::Recode { code, k, r, m, subsets } => {
                let params = code.parse().and_then(|family| Params::new(family, k, r, m, subsets));
                Task::Recode(params.map_err(|error: ParamError| Error::refused(error.to_string()))?)
            }
        })
    }
}

/// Bytes a second. `None` leaves a limit as it is, and zero lifts it.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Rates {
    pub repair: Option<u64>,
    pub scrub: Option<u64>,
}

/// Who is at the other end, by the kernel's word. rustix cannot hold the pid of 0 that a process in
/// another pid namespace has.
pub(super) fn peer(stream: &UnixStream) -> io::Result<libc::ucred> {
    let mut peer = libc::ucred { pid: 0, uid: u32::MAX, gid: u32::MAX };
    let (fd, into, mut len) = (stream.as_raw_fd(), (&raw mut peer).cast(), size_of::<libc::ucred>() as libc::socklen_t);
    // SAFETY: `into` points at `len` writable bytes, of the type that this option fills in.
    let outcome = unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERCRED, into, &mut len) };
    if outcome == 0 { Ok(peer) } else { Err(io::Error::last_os_error()) }
}

pub(super) fn send(mut to: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    to.write_all(&line)
}

/// `InvalidData` for a message that this release does not know. After a timeout, `unfinished` holds what has
/// arrived, for the next call.
pub(super) fn receive<T: DeserializeOwned>(from: &mut impl BufRead, unfinished: &mut Vec<u8>) -> io::Result<T> {
    from.read_until(b'\n', unfinished)?;
    let line = std::mem::take(unfinished);
    if line.last() != Some(&b'\n') {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    serde_json::from_slice(&line).map_err(|error| io::Error::new(ErrorKind::InvalidData, error))
}
