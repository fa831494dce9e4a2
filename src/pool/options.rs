//! How a pool is to be opened.

use std::path::PathBuf;
use std::time::Duration;

use crate::memory::Budget;

/// Paths are absolute.
#[derive(Clone, Debug)]
pub struct Options {
    pub disks: Vec<PathBuf>,
    /// Directories to add as spares, unless they belong to the pool already.
    pub spares: Vec<PathBuf>,
    pub mode: Mode,
    /// Whether a directory with something else in it is refused if no member is missing. It is when somebody has just
    /// typed the list, and can correct it.
    pub refuses_strangers: bool,
    /// A disk whose request takes longer than this is failed.
    pub deadline: Duration,
    /// How long a disk must be gone before a spare or free space takes its place.
    pub grace: Duration,
    /// How long a directory must stay empty, or unchanged, before it is taken in.
    pub settle: Duration,
    /// How long opening waits for disks that are not there yet.
    pub wait_for_disks: Duration,
    /// How long opening waits for another process to let go of the disks.
    pub wait_for_lock: Duration,
    /// How long opening may spend on checking that the disks have their shards. The rest is checked later.
    pub check_at_open: Duration,
    /// A commit waits for metadata of up to this size to be copied, rather than go on with fewer mirrors.
    pub quick_copy: u64,
    /// Shards of this size or more are first rebuilt without their helpers' checksums. In a shorter one, those
    /// lie so near the symbols that they cost no seek.
    pub quick_rebuild_from: usize,
    pub memory: Budget,
    /// Whether data is fetched ahead of programs that read in order.
    pub prefetch: bool,
}

impl Options {
    pub fn new(disks: Vec<PathBuf>) -> Self {
        Self {
            disks,
            spares: Vec::new(),
            mode: Mode::ReadWrite,
            refuses_strangers: false,
            deadline: Duration::from_secs(30),
            grace: Duration::from_secs(10),
            settle: Duration::from_secs(1),
            wait_for_disks: Duration::ZERO,
            wait_for_lock: Duration::ZERO,
            check_at_open: Duration::from_secs(2),
            quick_copy: 64 << 20,
            quick_rebuild_from: 4 << 20,
            memory: Budget::for_this_process(),
            prefetch: true,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Falls back to read-only when the disks that are there do not make it safe to write.
    ReadWrite,
    /// Takes writes instead of falling back: the operator gives up whatever only the missing disks hold.
    Force,
    /// Writes nothing to any disk.
    ReadOnly,
    /// Read-only, from however few disks, with the newest metadata that any of them has.
    Salvage,
}
