//! The promises that the simulation checks, by name.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Invariant {
    /// A read gives the bytes that were written, or an error.
    RightBytes,
    /// Unless it is forced, a pool never opens for writing on a state that lacks fsynced writes
    /// which some disk at hand shows.
    NewestHistory,
    /// A mount that is refused or read-only writes nothing.
    NothingWritten,
    /// Every fsynced byte can be read while the pool is within its redundancy, and also once all
    /// disks that were only away are back.
    NothingLost,
    /// A pool within its redundancy opens for writing, and takes writes.
    Available,
    /// Files that hold the writes of another history are left alone for days, unless space is short.
    OtherHistoryKept,
    /// Every mirror that the status counts holds all of the metadata by itself.
    MirrorsWhole,
    /// If the status says that n disks can be lost, taking any n loses nothing.
    CanLose,
    /// With all its disks back, a pool becomes healthy again.
    Recovers,
    NoPanic,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    pub invariant: Invariant,
    detail: String,
}

pub type Verdict<T = ()> = Result<T, Violation>;

impl Invariant {
    pub fn broken<T>(self, detail: impl fmt::Display) -> Verdict<T> {
        Err(Violation { invariant: self, detail: detail.to_string() })
    }

    pub fn require(self, holds: bool, detail: impl fmt::Display) -> Verdict {
        if holds { Ok(()) } else { self.broken(detail) }
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} is broken: {}", self.invariant, self.detail)
    }
}
