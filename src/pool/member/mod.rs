//! A member whose disk is there: the handle through which the layers above reach it.

pub(super) mod ballast;
pub(super) mod files;
pub(super) mod state;

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use self::ballast::Ballast;
use self::files::{CONSENT, LABEL, RESERVE, home_name, label_names};
use super::discover::inspect::Inspection;
use super::label::{DiskId, Label, PoolId};
use crate::clock::Instant;
use crate::disk::{self, Disk, Drive, Lane, Pending, Place, Space};
use crate::error::Error;
use crate::mount::Nameplate;
use crate::text::show;

/// No hard disk writes and flushes two files in less time.
const TWO_SEEKS: Duration = Duration::from_millis(12);

/// What a label may grow by, as it comes to list more mounts, without needing a new block.
fn label_room(label: &Label) -> usize {
    (5 << 10) + 128 * label.members.len()
}

#[derive(Clone)]
pub struct Member(Arc<Inner>);

struct Inner {
    id: DiskId,
    home: String,
    drive: Arc<Drive>,
    place: Place,
    /// Shared by the members on one filesystem.
    space: Arc<Mutex<Space>>,
    /// The size of the reserve file.
    reserve: AtomicU64,
    ballast: Ballast,
    /// Whether it was found with a [`CONSENT`] file, which holds for one use.
    consented: bool,
    rotates: bool,
    nameplate: Nameplate,
    /// The least time that writing both copies of a label has taken.
    quickest_label: Mutex<Option<Duration>>,
}

impl Member {
    pub(super) fn new(pool: PoolId, id: DiskId, seen: &Inspection, others: &[Member]) -> Self {
        let neighbour = others.iter().find(|other| other.place().filesystem == seen.place.filesystem);
        let space = neighbour.map_or_else(Arc::default, |other| other.0.space.clone());
        *space.lock() = seen.space;
        let (drive, place) = (seen.drive.clone(), seen.place.clone());
        let home = home_name(pool, id);
        let ballast = Ballast::new(&home, seen.mount.copies_on_write, drive.deadline());
        let (reserve, consented) = (AtomicU64::new(0), seen.consented);
        let (rotates, quickest_label) = (seen.mount.rotates, Mutex::default());
        let nameplate = seen.mount.nameplate.clone();
        Self(Arc::new(Inner {
            id,
            home,
            drive,
            place,
            space,
            reserve,
            ballast,
            consented,
            rotates,
            nameplate,
            quickest_label,
        }))
    }

    pub fn id(&self) -> DiskId {
        self.0.id
    }

    pub fn drive(&self) -> &Arc<Drive> {
        &self.0.drive
    }

    pub fn place(&self) -> &Place {
        &self.0.place
    }

    pub fn nameplate(&self) -> &Nameplate {
        &self.0.nameplate
    }

    /// The size and the free space of its filesystem, as last seen.
    pub fn space(&self) -> Space {
        *self.0.space.lock()
    }

    /// Whether it is a hard disk, or is as slow to flush as one.
    pub fn seeks(&self) -> bool {
        self.0.rotates || *self.0.quickest_label.lock() >= Some(TWO_SEEKS)
    }

    pub fn reserved(&self) -> u64 {
        self.0.reserve.load(Relaxed)
    }

    /// The name on the disk of one of this member's files.
    pub fn file(&self, name: &str) -> String {
        format!("{}/{name}", self.0.home)
    }

    /// Puts this disk's path in front of an error.
    pub fn annotate(&self, error: io::Error) -> Error {
        let errno = if disk::is_full(&error) { libc::ENOSPC } else { libc::EIO };
        Error::new(errno, format!("{}: {error}", show(self.drive().path())))
    }

    pub fn count_damage(&self) {
        self.drive().counters().checksum_errors.fetch_add(1, Relaxed);
    }

    /// Submits work that changes the disk. If the disk is full, the reserve is given up and the work
    /// runs again, so it must be safe to repeat. Commits may also use up the ballast.
    pub fn write<T: Send + 'static>(
        &self,
        lane: Lane,
        work: impl Fn(&dyn Disk) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let member = self.clone();
        self.drive().submit(lane, move |disk| {
            let mut result = work(disk);
            if result.as_ref().is_err_and(disk::is_full) && member.drop_reserve(disk) {
                result = work(disk);
            }
            let ballast = &member.0.ballast;
            let result = match result {
                Err(error) if disk::is_full(&error) && lane == Lane::Commit => {
                    let result = ballast.spend_on(disk, error, || work(disk));
                    member.measure(disk);
                    result
                }
                result => result,
            };
            let refills = result.is_ok() && ballast.is_due(member.space().free);
            if refills {
                ballast.refill(disk);
            }
            if lane != Lane::Commit || result.is_err() || refills {
                member.measure(disk);
            }
            result
        })
    }

    /// Notes its free space.
    pub fn measure(&self, disk: &dyn Disk) {
        if let Ok(space) = disk.space() {
            *self.0.space.lock() = space;
        }
    }

    /// Sets space aside, so that data already accepted can be stored even if another program fills
    /// the disk. Without `fallocate` there is no reserve.
    pub(super) fn hold_reserve(&self, bytes: u64) {
        if self.0.reserve.swap(bytes, Relaxed) != 0 {
            return;
        }
        let (member, name) = (self.clone(), self.file(RESERVE));
        self.drive().submit(Lane::Bulk, move |disk| {
            let held = disk.create(&name).and_then(|()| disk.allocate(&name, bytes));
            if held.is_err() {
                let _ = disk.remove(&name);
                // One byte stands for "tried", so that every write does not try again.
                member.0.reserve.store(1, Relaxed);
            }
            member.measure(disk);
            Ok(())
        });
    }

    pub(super) fn drop_reserve(&self, disk: &dyn Disk) -> bool {
        self.0.reserve.store(0, Relaxed);
        disk.remove(&self.file(RESERVE)).is_ok()
    }

    /// Takes back what it can of the ballast, however little is free. `None` if none is missing.
    pub(super) fn refill_ballast(&self) -> Option<Pending<()>> {
        let member = self.clone();
        let refill = move |disk: &dyn Disk| {
            member.0.ballast.refill(disk);
            member.measure(disk);
            Ok(())
        };
        (!self.0.ballast.is_whole()).then(|| self.drive().submit(Lane::Bulk, refill))
    }

    pub(super) fn label_names(&self) -> [String; 2] {
        label_names(&self.0.home)
    }

    pub(super) fn write_label(&self, label: &Label) -> Pending<()> {
        let (names, bytes, room) = (self.label_names(), label.encode(self.id()), label_room(label));
        let member = self.clone();
        self.write(Lane::Commit, move |disk| {
            let began = Instant::now();
            disk::write_copies_with_room(disk, &names, &bytes, room)?;
            let mut quickest = member.0.quickest_label.lock();
            *quickest = Some(began.elapsed().min(quickest.unwrap_or(Duration::MAX)));
            Ok(())
        })
    }

    /// Makes the home directory if need be, and writes the label.
    pub(super) fn initialize(&self, label: &Label) -> Pending<()> {
        let (home, names, bytes) = (self.0.home.clone(), self.label_names(), label.encode(self.id()));
        let (room, consented) = (label_room(label), self.0.consented);
        self.write(Lane::Commit, move |disk| {
            disk::allow(ErrorKind::AlreadyExists, disk.make_dir(&home))?;
            disk.sync_dir("")?;
            // One at a time: an empty outer label must never be all that there is.
            for name in names.chunks(1) {
                disk::ensure_file(disk, &name[0])?;
                disk::write_copies_with_room(disk, name, &bytes, room)?;
            }
            if consented {
                let _ = disk.remove(CONSENT);
            }
            Ok(())
        })
    }

    /// A write that changes nothing, to see whether the disk takes any.
    pub(super) fn try_writing(&self) -> Pending<()> {
        self.write(Lane::Commit, |disk| disk::ensure_file(disk, LABEL))
    }

    /// Whether it is still at its path with its labels; also notes its free space.
    pub(super) fn probe(&self, labels: bool) -> Pending<()> {
        let member = self.clone();
        self.drive().submit(Lane::Probe, move |disk| {
            if labels {
                member.label_names().iter().try_for_each(|name| disk.probe(name))?;
            } else {
                // A filesystem that has shut down still opens directories.
                disk.probe(&member.0.home)?;
                disk::allow(ErrorKind::NotFound, disk.probe(LABEL))?;
            }
            member.measure(disk);
            Ok(())
        })
    }
}
