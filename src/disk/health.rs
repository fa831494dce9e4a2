//! What a disk's errors say about it.

use std::io;
use std::sync::atomic::AtomicU64;

/// How the text of every refused access begins.
pub(super) const DENIED: &str = "permission denied";

/// Why a disk is out of service. Later variants are worse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    /// Its filesystem refuses writes. It is still read.
    ReadOnly,
    /// A write failed. It is still read, since every block is verified anyway.
    Failing,
    /// It does not even open files.
    Failed,
    /// A request outlasted the deadline.
    Hung,
    /// It is no longer at its path.
    Missing,
}

impl Fault {
    pub fn readable(self) -> bool {
        self <= Self::Failing
    }

    /// What a failed write says about the disk, if anything.
    pub(super) fn of_write(error: &io::Error) -> Option<Self> {
        match error.raw_os_error() {
            Some(libc::EROFS) => Some(Self::ReadOnly),
            _ if blames_disk(error) || is_denial(error) => Some(Self::Failing),
            _ => None,
        }
    }
}

/// Totals for one member since the mount; they outlast its absences.
#[derive(Debug, Default)]
pub struct Counters {
    pub read_errors: AtomicU64,
    pub write_errors: AtomicU64,
    /// Reads that returned wrong bytes, too few, or no file.
    pub checksum_errors: AtomicU64,
}

pub fn is_full(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOSPC | libc::EDQUOT))
}

/// The process, not the disk, ran out of something.
pub fn is_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM | libc::EAGAIN))
}

/// This user was refused access, which says nothing about the disk or the bytes on it.
pub fn is_denial(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::PermissionDenied
}

/// The same, for an error of which only the text is left, such as a member's note.
pub fn tells_of_denial(text: &str) -> bool {
    text.contains(&format!("{DENIED}: "))
}

/// `None` if the disk is at fault. A process that is out of descriptors, or is refused access, has
/// learnt nothing about it.
pub fn unless_damaged<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    result.map(Some).or_else(|error| if is_shortage(&error) || is_denial(&error) { Err(error) } else { Ok(None) })
}

/// A missing file is damage to that file; whether the whole disk is gone is for the probe to say.
pub(super) fn blames_disk(error: &io::Error) -> bool {
    !is_full(error) && !is_shortage(error) && !is_denial(error) && error.kind() != io::ErrorKind::NotFound
}
