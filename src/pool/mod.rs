//! Owns the set of disks: their labels, who is a member, who is healthy, whether the pool may take
//! writes, and which disks a segment goes to.

mod assemble;
mod ballast;
mod create;
mod establish;
mod features;
mod history;
mod inspect;
mod label;
mod member;
mod membership;
pub mod quorum;
mod rejoin;
mod space;
mod watch;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

pub use assemble::identify;
pub use create::{create, is_blank};
pub use establish::Override;
pub use features::Feature;
pub use history::Position;
#[cfg(test)]
pub use label::Entry;
pub use label::{DiskId, Label, PoolId, Role};
pub use member::Member;
pub use rejoin::Returner;
pub use space::Capacity;

use crate::clock::Instant;
use crate::disk::{Counters, Fault, Host};
use crate::error::{Error, Result};
use crate::text::show;

/// How to open a pool. Paths are absolute.
#[derive(Clone, Debug)]
pub struct Options {
    pub disks: Vec<PathBuf>,
    /// Directories to add as spares, unless they belong to the pool already.
    pub spares: Vec<PathBuf>,
    pub mode: Mode,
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
}

impl Options {
    pub fn new(disks: Vec<PathBuf>) -> Self {
        Self {
            disks,
            spares: Vec::new(),
            mode: Mode::ReadWrite,
            deadline: Duration::from_secs(30),
            grace: Duration::from_secs(10),
            settle: Duration::from_secs(1),
            wait_for_disks: Duration::ZERO,
            wait_for_lock: Duration::ZERO,
            check_at_open: Duration::from_secs(2),
            quick_copy: 64 << 20,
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

/// The label that a disk had when the pool was opened; `None` if both copies were damaged.
#[derive(Clone, Debug)]
pub struct FoundLabel {
    pub id: DiskId,
    pub path: PathBuf,
    pub label: Option<Label>,
}

pub struct Pool {
    host: Arc<dyn Host>,
    options: Options,
    /// Until [`establish`](Self::establish).
    read_only: AtomicBool,
    state: RwLock<State>,
    /// Held while labels are written. It keeps a label that too few disks took, which must be
    /// finished before anything else is acknowledged.
    proposal: Mutex<Option<Label>>,
    probes: Mutex<watch::Probes>,
    scouts: Mutex<rejoin::Scouts>,
}

struct State {
    /// The last label that a majority took.
    label: Arc<Label>,
    /// The newest label at opening, with the paths that it had.
    found: Arc<Label>,
    /// Every disk's own label at opening, in the order in which the disks were given.
    found_labels: Vec<FoundLabel>,
    /// The epoch of the last label that said that the pool was at rest.
    rested_in: Option<u64>,
    seats: BTreeMap<DiskId, Seat>,
    warnings: Vec<String>,
}

/// What is known of a member, whether or not its disk is there.
#[derive(Default)]
struct Seat {
    member: Option<Member>,
    counters: Arc<Counters>,
    /// When it was first seen unable to take writes.
    out_since: Option<Instant>,
    admissions: u64,
    /// Whether it was empty when this mount took it in.
    inducted: bool,
    /// The epoch of the last label that it is known to have taken.
    label_epoch: u64,
    /// Failures in a row, which space out the attempts to take it back.
    strikes: u32,
    admitted_at: Option<Instant>,
    note: Option<String>,
}

impl Seat {
    fn fault(&self) -> Option<Fault> {
        self.member.as_ref().map_or(Some(Fault::Missing), |member| member.drive().fault())
    }

    fn admit(&mut self, member: Member) {
        member.drive().claim(self.counters.clone());
        self.member = Some(member);
        self.admissions += 1;
        self.admitted_at = Some(Instant::now());
        (self.out_since, self.note) = (None, None);
    }
}

impl State {
    fn fault(&self, id: DiskId) -> Option<Fault> {
        self.seats.get(&id).map_or(Some(Fault::Missing), Seat::fault)
    }

    /// The members that take new data.
    fn active(&self) -> Vec<Member> {
        let seats = self.label.voters().into_iter().filter_map(|id| self.seats.get(&id));
        seats.filter_map(|seat| seat.member.clone()).filter(|member| member.drive().writable()).collect()
    }
}

/// One member at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Standing {
    pub id: DiskId,
    pub path: PathBuf,
    pub role: Role,
    pub fault: Option<Fault>,
    /// Out of service for longer than the grace period.
    pub overdue: bool,
    /// Rises each time the disk is taken in, after which nothing on it can be assumed.
    pub admissions: u64,
    /// Whether it has been here ever since it was taken in empty.
    pub fresh: bool,
    pub note: Option<String>,
}

impl Pool {
    pub fn label(&self) -> Arc<Label> {
        self.state.read().label.clone()
    }

    pub fn read_only(&self) -> bool {
        self.read_only.load(Relaxed)
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    /// The labels that the disks had when the pool was opened. They can be taken once.
    pub fn take_found_labels(&self) -> Vec<FoundLabel> {
        std::mem::take(&mut self.state.write().found_labels)
    }

    /// How long damage is left alone, in case somebody is in the middle of emptying the disk.
    pub fn settle_time(&self) -> Duration {
        self.options.settle
    }

    /// Whether all work happens on the caller's thread.
    pub fn inline(&self) -> bool {
        self.host.inline()
    }

    /// The member, if it can be read.
    pub fn member(&self, id: DiskId) -> Option<Member> {
        self.state.read().seats.get(&id)?.member.clone().filter(|member| member.drive().readable())
    }

    /// Every member that can be read.
    pub fn present(&self) -> Vec<Member> {
        self.label().members.iter().filter_map(|entry| self.member(entry.id)).collect()
    }

    /// The members that take new data.
    pub fn active(&self) -> Vec<Member> {
        self.state.read().active()
    }

    /// The drive that the member lies on. Members with equal numbers fail together.
    pub fn hardware(&self, member: &Member) -> u64 {
        member.place().hardware
    }

    pub fn counters(&self, id: DiskId) -> Arc<Counters> {
        self.state.read().seats.get(&id).map(|seat| seat.counters.clone()).unwrap_or_default()
    }

    pub fn roster(&self) -> Vec<Standing> {
        let state = self.state.read();
        let standing = |entry: &label::Entry| {
            let seat = state.seats.get(&entry.id);
            let fault = state.fault(entry.id);
            let out_since = seat.and_then(|seat| seat.out_since);
            Standing {
                id: entry.id,
                path: entry.path.clone(),
                role: entry.role,
                fault,
                overdue: fault.is_some() && out_since.is_some_and(|since| since.elapsed() >= self.options.grace),
                admissions: seat.map_or(0, |seat| seat.admissions),
                fresh: seat.is_some_and(|seat| seat.inducted && seat.admissions == 1),
                note: seat.and_then(|seat| seat.note.clone()),
            }
        };
        state.label.members.iter().map(standing).collect()
    }

    /// Adds to the [`warnings`](Self::warnings) of this mount.
    pub fn warn(&self, warning: String) {
        self.state.write().warnings.push(warning);
    }

    /// What the operator should know that does not affect health.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = self.state.read().warnings.clone();
        warnings.extend(space::shared_devices(&self.active()));
        warnings
    }

    /// Fails, with the reason, unless writes can be made durable now.
    pub fn check_writable(&self) -> Result<()> {
        if self.read_only() {
            return Err(Error::code(libc::EROFS));
        }
        let state = self.state.read();
        if quorum::may_write(&state.label, |id| state.fault(id).is_none()) {
            return Ok(());
        }
        Err(Error::io(format!(
            "too few disks to take writes; bring back {}",
            state.label.missing(|id| state.fault(id).is_none())
        )))
    }

    /// Lets go of every disk. Nothing is written.
    pub fn close(&self) {
        *self.scouts.lock() = Default::default();
        let seats = &self.state.read().seats;
        seats.values().filter_map(|seat| seat.member.as_ref()).for_each(|member| member.drive().close());
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.close();
    }
}

fn list_paths<'a>(paths: impl IntoIterator<Item = &'a std::path::Path>) -> String {
    paths.into_iter().map(show).collect::<Vec<_>>().join(", ")
}
