//! Space that is kept taken on a copy-on-write filesystem. There even an overwrite needs free
//! blocks, so once another program has filled the disk, no label could be written and no deletion
//! committed. The ballast is then given up, one slice at a time, and taken again when there is room.

use std::io;
use std::time::Duration;

use parking_lot::Mutex;

use crate::disk::{self, Access, Buffer, Disk, Stopwatch};

/// Each slice is a file, since freeing part of a file need not free any blocks. With many slices
/// some are left if the other program takes what the first have freed.
const SLICES: usize = 16;
const SLICE: usize = 512 << 10;
const PREFIX: &str = "ballast.";
/// With this much free space, taking the ballast keeps nothing from the work in hand.
const AMPLE: u64 = 2 * (SLICES * SLICE) as u64;
/// After a failure, a busy disk is left alone for this long.
const RETRY_AFTER: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(50);

pub fn is_slice(leaf: &str) -> bool {
    leaf.strip_prefix(PREFIX).is_some_and(|number| number.parse::<usize>().is_ok())
}

#[derive(Clone, Copy)]
enum State {
    /// Slices may be missing.
    Short,
    /// The last attempt to take them failed, at this time.
    Refused(Stopwatch),
    /// Every slice is there, or the filesystem needs none.
    Whole,
}

/// The ballast of one member. It does I/O only inside requests that write to the disk anyway.
pub(super) struct Ballast {
    slices: Vec<String>,
    /// How long one request may spend on it.
    patience: Duration,
    state: Mutex<State>,
    /// Held while slices are made or removed.
    changing: Mutex<()>,
}

impl Ballast {
    pub fn new(home: &str, copies_on_write: bool, deadline: Duration) -> Self {
        let count = if copies_on_write { SLICES } else { 0 };
        Self {
            slices: (0..count).map(|number| format!("{home}/{PREFIX}{number}")).collect(),
            patience: deadline / 4,
            state: Mutex::new(if copies_on_write { State::Short } else { State::Whole }),
            changing: Mutex::new(()),
        }
    }

    pub fn is_whole(&self) -> bool {
        matches!(*self.state.lock(), State::Whole)
    }

    /// Whether a disk that is at work, and has this much free space, should stop to take ballast.
    pub fn is_due(&self, free: u64) -> bool {
        match *self.state.lock() {
            State::Short => free >= AMPLE,
            State::Refused(since) => free >= AMPLE && since.elapsed() >= RETRY_AFTER,
            State::Whole => false,
        }
    }

    /// Makes the missing slices, as far as space and time allow.
    pub fn refill(&self, disk: &dyn Disk) {
        let Some(_changing) = self.changing.try_lock() else { return };
        let (began, mut state) = (Stopwatch::start(), State::Whole);
        for name in self.slices.iter().filter(|name| !disk.len(name).is_ok_and(|len| len == SLICE as u64)) {
            if began.elapsed() >= self.patience {
                state = State::Short;
                break;
            }
            if write_slice(disk, name).is_err() {
                let _ = disk.remove(name);
                state = State::Refused(Stopwatch::start());
                break;
            }
        }
        *self.state.lock() = state;
    }

    /// Repeats `work`, which has just found the disk `full`, with one slice fewer each time.
    pub fn spend_on<T>(&self, disk: &dyn Disk, full: io::Error, work: impl Fn() -> io::Result<T>) -> io::Result<T> {
        let is_full = |result: &io::Result<T>| result.as_ref().is_err_and(disk::is_full);
        let (began, mut result) = (Stopwatch::start(), Err(full));
        let _changing = self.changing.lock();
        for name in self.slices.iter().rev() {
            let free = free_space(disk);
            if disk.remove(name).is_err() {
                continue;
            }
            *self.state.lock() = State::Short;
            let _ = disk.sync_dir(disk::parent(name));
            result = work();
            if is_full(&result) {
                // ZFS frees the blocks of a deleted file only some seconds later.
                while free_space(disk) <= free && began.elapsed() < self.patience {
                    std::thread::sleep(POLL);
                }
                result = work();
            }
            if !is_full(&result) || began.elapsed() >= 2 * self.patience {
                break;
            }
        }
        result
    }
}

fn free_space(disk: &dyn Disk) -> u64 {
    disk.space().map_or(0, |space| space.free)
}

/// The bytes are random, since these filesystems compress or share others, and ZFS sets nothing
/// aside for `fallocate`.
fn write_slice(disk: &dyn Disk, name: &str) -> io::Result<()> {
    let mut bytes = Buffer::new(SLICE);
    fastrand::Rng::new().fill(&mut bytes);
    disk.forget(name);
    disk.create(name)?;
    disk.write(name, 0, &[&bytes], Access::Direct)?;
    disk.set_len(name, SLICE as u64)?;
    disk.sync(name)?;
    disk.forget(name);
    Ok(())
}
