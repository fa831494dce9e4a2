//! The background duties of a running pool. Each is a value that does one bounded step at a time and
//! says how long to pause, so that the threads and the simulator run the same policies.

use std::sync::Arc;
use std::time::Duration;

use super::clean::Load;
use super::rest::{IDLE, Resting};
use super::scheduler::Urgency;
use super::support::Stage;
use super::volume::Volume;
use crate::error::{Error, Result};
use crate::pool::Delays;
use crate::segment::SegmentId;
use crate::step::Step;

const TICK: Duration = Duration::from_millis(100);
const PROBE_EVERY: Duration = Duration::from_millis(250);
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// After this long without requests, optional cleaning starts.
const QUIET: Duration = Duration::from_secs(5);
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
    fn after(step: Step) -> Self {
        match step {
            Step::Worked => Self::For(Duration::ZERO),
            Step::Idle => Self::For(TICK),
        }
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
    Commit(Resting),
}

/// The duties that have to be stepped while the volume is open.
pub fn all(volume: &Volume) -> Vec<Duty> {
    let mut jobs = vec![Job::Watch, Job::Members, Job::Mirrors, Job::Repair, Job::Clean(Cleaning::default())];
    if !volume.pool().read_only() {
        jobs.extend([Job::Seal, Job::Commit(Resting::default())]);
    }
    jobs.into_iter().map(|job| Duty { job, last_error: None }).collect()
}

/// Runs each duty on a thread of its own until the volume closes.
pub fn start_threads(volume: &Arc<Volume>) -> Result<()> {
    for mut duty in all(volume) {
        let (name, end, stepped) = (duty.name(), duty.end(), volume.clone());
        volume.threads.spawn(name, end, move || match duty.step(&stepped) {
            Pause::For(time) => stepped.shutdown.sleep_unless_reached(end, time),
            Pause::UntilSegmentCloses(time) => _ = stepped.store.segments().buffer.wait_for_unsealed(time),
        })?;
    }
    Ok(())
}

impl Duty {
    fn name(&self) -> &'static str {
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
    fn end(&self) -> Stage {
        if matches!(self.job, Job::Watch) { Stage::Closed } else { Stage::Closing }
    }

    /// A step that fails is tried again after a pause. Its error is logged when it first occurs.
    pub fn step(&mut self, volume: &Volume) -> Pause {
        let result = match &mut self.job {
            Job::Watch => Ok(watch(volume)),
            Job::Members => tend_members(volume),
            Job::Mirrors => volume.tend_mirrors().map(Pause::after),
            Job::Repair => volume.scheduler_step(Urgency::Scrub).map(Pause::after),
            Job::Clean(cleaning) => cleaning.step(volume),
            Job::Seal => seal(volume),
            Job::Commit(resting) => commit(volume, resting),
        };
        let pause = *result.as_ref().unwrap_or(&Pause::For(RETRY_AFTER));
        let error = result.err().filter(|_| !volume.shutdown.stopping());
        if let Some(error) = error.as_ref().filter(|_| error != self.last_error) {
            log::error!("{}: {error}", self.name());
        }
        self.last_error = error;
        pause
    }
}

fn watch(volume: &Volume) -> Pause {
    volume.pool().probe();
    if volume.shutdown.hurried() {
        volume.pool().prober.fail_stuck_disks(HURRIED_DEADLINE);
    }
    Pause::For(PROBE_EVERY)
}

fn tend_members(volume: &Volume) -> Result<Pause> {
    volume.tend_members(Delays::Honour).map(|_| Pause::For(PROBE_EVERY))
}

fn seal(volume: &Volume) -> Result<Pause> {
    let segments = volume.store.segments();
    if segments.buffer.wait_for_unsealed(Duration::ZERO) {
        segments.sealer.seal_below(SegmentId::MAX)?;
    }
    Ok(Pause::UntilSegmentCloses(TICK))
}

#[derive(Default)]
struct Cleaning {
    /// The count of requests and the store's version when memory was last released.
    released_at: Option<(u64, u64)>,
}

impl Cleaning {
    fn step(&mut self, volume: &Volume) -> Result<Pause> {
        let activity = volume.store.activity();
        let (requests, since_request) = (activity.reading().requests, activity.since_last_request());
        let load = if since_request >= QUIET { Load::Quiet } else { Load::Busy };
        let step = if volume.pool().is_writable() { volume.cleaner.step(load)? } else { Step::Idle };
        let now = Some((requests, volume.store.version()));
        let is_idle = since_request >= IDLE && activity.since_last_change() >= IDLE;
        if is_idle && self.released_at != now {
            self.released_at = now;
            volume.store.segments().reader.release_memory();
        }
        Ok(Pause::after(step))
    }
}

fn commit(volume: &Volume, resting: &mut Resting) -> Result<Pause> {
    volume.store.commit_policy.commit_if_due()?;
    volume.disk_records.save_if_due()?;
    resting.step(volume)?;
    Ok(Pause::For(TICK))
}
