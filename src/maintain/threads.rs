//! The background threads. Each has one duty, so that a long repair or a hung disk delays no other.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::Volume;
use super::work::Urgency;
use crate::clock::{self, Instant};
use crate::error::{Error, Result};
use crate::segment::SegmentId;

const TICK: Duration = Duration::from_millis(100);
const PROBE_EVERY: Duration = Duration::from_millis(250);
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// After this long without requests, optional cleaning starts.
const QUIET: Duration = Duration::from_secs(5);
/// After this long without changes, the pool comes to rest.
const IDLE: Duration = Duration::from_secs(10);
/// What an unmount gives a disk that the pool can do without, and for how long that holds.
const HURRIED_DEADLINE: Duration = Duration::from_secs(2);
const HURRY_FOR: Duration = Duration::from_secs(60);
/// A mount waits this long for the first survey, so that a small pool's status is exact at once.
const FIRST_SURVEY: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
enum Stage {
    #[default]
    Running,
    /// Only the watch goes on, to fail disks that would hold up the last commit.
    Closing,
    Closed,
}

#[derive(Default)]
pub(super) struct Threads {
    stage: Mutex<Stage>,
    changed: Condvar,
    handles: Mutex<Vec<(Stage, JoinHandle<()>)>>,
    hurried_until: Mutex<Option<Instant>>,
}

impl Threads {
    pub fn stopping(&self) -> bool {
        *self.stage.lock() >= Stage::Closing
    }

    /// Returns early if the pool is closing.
    pub fn sleep(&self, time: Duration) {
        clock::pass(time, |time| _ = self.sleep_before(Stage::Closing, time));
    }

    /// False once `end` has been reached.
    fn sleep_before(&self, end: Stage, time: Duration) -> bool {
        let mut stage = self.stage.lock();
        if !time.is_zero() {
            self.changed.wait_while_for(&mut stage, |stage| *stage < end, time);
        }
        *stage < end
    }

    fn advance(&self, to: Stage) {
        *self.stage.lock() = to;
        self.changed.notify_all();
        let ending: Vec<_> = self.handles.lock().extract_if(.., |(end, _)| *end <= to).collect();
        ending.into_iter().for_each(|(_, handle)| _ = handle.join());
    }

    pub fn stop_workers(&self) {
        self.advance(Stage::Closing);
    }

    pub fn stop_watching(&self) {
        self.advance(Stage::Closed);
    }
}

/// Tells how long a counter has stood still.
struct Stillness(u64, Instant);

impl Stillness {
    fn new() -> Self {
        Self(0, Instant::now())
    }

    fn of(&mut self, count: u64) -> Duration {
        if self.0 != count {
            *self = Self(count, Instant::now());
        }
        self.1.elapsed()
    }
}

fn pause(busy: bool) -> Duration {
    if busy { Duration::ZERO } else { TICK }
}

impl Volume {
    pub fn start(self: &Arc<Self>) -> Result<()> {
        self.survey_within(FIRST_SURVEY)?;
        self.spawn("watch", Stage::Closed, |volume| {
            volume.pool().probe();
            if volume.threads.hurried_until.lock().is_some_and(|until| Instant::now() < until) {
                volume.pool().shed_stuck(HURRIED_DEADLINE);
            }
            Ok(PROBE_EVERY)
        })?;
        self.spawn("members", Stage::Closing, |volume| volume.tend_members(false).map(|_| PROBE_EVERY))?;
        self.spawn("repair", Stage::Closing, |volume| volume.work_step(Urgency::Scrub).map(pause))?;

        let (mut requests, mut released) = (Stillness::new(), None);
        self.spawn("clean", Stage::Closing, move |volume| {
            let count = volume.store.requests();
            let quiet = requests.of(count);
            let busy = volume.pool().check_writable().is_ok() && volume.clean_step(quiet >= QUIET)?;
            let state = Some((count, volume.store.version()));
            if quiet >= IDLE && volume.store.quiet_for() >= IDLE && std::mem::replace(&mut released, state) != state {
                volume.store.segments().release_memory();
            }
            Ok(pause(busy))
        })?;
        if self.pool().read_only() {
            return Ok(());
        }

        self.spawn("seal", Stage::Closing, |volume| {
            let segments = volume.store.segments();
            if segments.wait_for_unsealed(TICK) {
                segments.seal_below(SegmentId::MAX)?;
            }
            Ok(Duration::ZERO)
        })?;
        let mut rested = None;
        self.spawn("commit", Stage::Closing, move |volume| {
            volume.store.commit_if_due()?;
            if volume.store.quiet_for() >= IDLE
                && rested != Some(volume.store.version())
                && volume.pool().check_writable().is_ok()
            {
                let version = volume.store.version();
                volume.rest()?;
                rested = Some(version);
            }
            Ok(TICK)
        })
    }

    /// Call before unmounting: for a while, a hung disk is failed quickly if the pool can do without it.
    pub fn hurry(&self) {
        *self.threads.hurried_until.lock() = Some(Instant::now() + HURRY_FOR);
    }

    /// Runs `duty` until `end`, pausing for as long as it says. An error is logged when it first occurs.
    fn spawn(
        self: &Arc<Self>,
        name: &'static str,
        end: Stage,
        mut duty: impl FnMut(&Self) -> Result<Duration> + Send + 'static,
    ) -> Result<()> {
        let volume = self.clone();
        let run = move || {
            let (mut pause, mut last_error) = (Duration::ZERO, None);
            while volume.threads.sleep_before(end, pause) {
                let result = duty(&volume);
                pause = *result.as_ref().unwrap_or(&RETRY_AFTER);
                let error = result.err().filter(|_| !volume.threads.stopping());
                if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                    log::error!("{name}: {error}");
                }
                last_error = error;
            }
        };
        let handle = std::thread::Builder::new().name(format!("pbfs-{name}")).spawn(run);
        self.threads
            .handles
            .lock()
            .push((end, handle.map_err(|error| Error::from(error).context("cannot start a thread"))?));
        Ok(())
    }
}
