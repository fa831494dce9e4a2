//! The background duties of a running pool. Each is a value that does one bounded step at a time and
//! says how long to pause, so that the threads and the simulator run the same policies.

use std::time::Duration;

use super::Volume;
use super::work::Urgency;
use crate::clock::Instant;
use crate::error::{Error, Result};
use crate::segment::SegmentId;

const TICK: Duration = Duration::from_millis(100);
const PROBE_EVERY: Duration = Duration::from_millis(250);
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// After this long without requests, optional cleaning starts.
const QUIET: Duration = Duration::from_secs(5);
/// After this long without changes, the pool comes to rest.
const IDLE: Duration = Duration::from_secs(10);
/// What an unmount gives a disk that the pool can do without.
const HURRIED_DEADLINE: Duration = Duration::from_secs(2);

/// How long a duty has nothing to do.
#[derive(Clone, Copy, Debug)]
pub enum Pause {
    For(Duration),
    /// Until a segment waits to be sealed, and for this long at most.
    UntilSegmentCloses(Duration),
}

impl Pause {
    const NONE: Self = Self::For(Duration::ZERO);

    fn unless(busy: bool) -> Self {
        if busy { Self::NONE } else { Self::For(TICK) }
    }
}

pub struct Duty {
    job: Job,
    last_error: Option<Error>,
}

enum Job {
    Watch,
    Members,
    Mirrors,
    Repair,
    Clean(Cleaning),
    Seal,
    Commit(Committing),
}

impl Volume {
    /// The duties that have to be stepped from now on.
    pub fn begin_duties(&self) -> Result<Vec<Duty>> {
        let mut jobs = vec![Job::Watch, Job::Members, Job::Mirrors, Job::Repair, Job::Clean(Cleaning::new())];
        if !self.pool().read_only() {
            jobs.extend([Job::Seal, Job::Commit(Committing::default())]);
        }
        Ok(jobs.into_iter().map(|job| Duty { job, last_error: None }).collect())
    }
}

impl Duty {
    pub fn name(&self) -> &'static str {
        match self.job {
            Job::Watch => "watch",
            Job::Members => "members",
            Job::Mirrors => "mirrors",
            Job::Repair => "repair",
            Job::Clean(_) => "clean",
            Job::Seal => "seal",
            Job::Commit(_) => "commit",
        }
    }

    /// The watch goes on during an unmount, to fail disks that would hold up the last commit.
    pub(super) fn outlasts_last_commit(&self) -> bool {
        matches!(self.job, Job::Watch)
    }

    /// A step that fails is tried again after a pause. Its error is logged when it first occurs.
    pub fn step(&mut self, volume: &Volume) -> Pause {
        let result = match &mut self.job {
            Job::Watch => Ok(watch(volume)),
            Job::Members => tend_members(volume),
            Job::Mirrors => volume.tend_mirrors().map(Pause::unless),
            Job::Repair => volume.work_step(Urgency::Scrub).map(Pause::unless),
            Job::Clean(cleaning) => cleaning.step(volume),
            Job::Seal => seal(volume),
            Job::Commit(committing) => committing.step(volume),
        };
        let pause = *result.as_ref().unwrap_or(&Pause::For(RETRY_AFTER));
        let error = result.err().filter(|_| !volume.threads.stopping());
        if let Some(error) = error.as_ref().filter(|_| error != self.last_error) {
            log::error!("{}: {error}", self.name());
        }
        self.last_error = error;
        pause
    }
}

fn watch(volume: &Volume) -> Pause {
    volume.pool().probe();
    if volume.threads.hurried() {
        volume.pool().shed_stuck(HURRIED_DEADLINE);
    }
    Pause::For(PROBE_EVERY)
}

fn tend_members(volume: &Volume) -> Result<Pause> {
    volume.tend_members(false).map(|_| Pause::For(PROBE_EVERY))
}

fn seal(volume: &Volume) -> Result<Pause> {
    let segments = volume.store.segments();
    if segments.wait_for_unsealed(Duration::ZERO) {
        segments.seal_below(SegmentId::MAX)?;
    }
    Ok(Pause::UntilSegmentCloses(TICK))
}

struct Cleaning {
    /// The count of requests, and since when it has stood still.
    requests: (u64, Instant),
    /// The count of requests and the store's version when memory was last released.
    released: Option<(u64, u64)>,
}

impl Cleaning {
    fn new() -> Self {
        Self { requests: (0, Instant::now()), released: None }
    }

    fn step(&mut self, volume: &Volume) -> Result<Pause> {
        let count = volume.store.requests();
        if self.requests.0 != count {
            self.requests = (count, Instant::now());
        }
        let quiet = self.requests.1.elapsed();
        let busy = volume.pool().check_writable().is_ok() && volume.clean_step(quiet >= QUIET)?;
        let state = Some((count, volume.store.version()));
        if quiet >= IDLE && volume.store.quiet_for() >= IDLE && self.released != state {
            self.released = state;
            volume.store.segments().release_memory();
        }
        Ok(Pause::unless(busy))
    }
}

#[derive(Default)]
struct Committing {
    /// The store's version when the pool last came to rest.
    rested: Option<u64>,
}

impl Committing {
    fn step(&mut self, volume: &Volume) -> Result<Pause> {
        volume.store.commit_if_due()?;
        let version = volume.store.version();
        if volume.store.quiet_for() >= IDLE && self.rested != Some(version) && volume.pool().check_writable().is_ok() {
            volume.rest()?;
            self.rested = Some(version);
        }
        Ok(Pause::For(TICK))
    }
}
