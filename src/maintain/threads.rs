//! The background threads. Each has one duty, so that a long repair or a hung disk delays no other.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::Volume;
use super::duty::{Duty, Pause};
use crate::clock::{self, Instant};
use crate::error::{Error, Result};

/// For how long after an unmount was announced hung disks are failed quickly.
const HURRY_FOR: Duration = Duration::from_secs(60);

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

    pub fn hurried(&self) -> bool {
        self.hurried_until.lock().is_some_and(|until| Instant::now() < until)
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

impl Volume {
    pub fn start(self: &Arc<Self>) -> Result<()> {
        self.begin_duties()?.into_iter().try_for_each(|duty| self.spawn(duty))
    }

    /// Call before unmounting: for a while, a hung disk is failed quickly if the pool can do without it.
    pub fn hurry(&self) {
        *self.threads.hurried_until.lock() = Some(Instant::now() + HURRY_FOR);
    }

    /// Steps `duty` on a thread of its own until the pool closes.
    fn spawn(self: &Arc<Self>, mut duty: Duty) -> Result<()> {
        let end = if duty.outlasts_last_commit() { Stage::Closed } else { Stage::Closing };
        let (volume, name) = (self.clone(), format!("pbfs-{}", duty.name()));
        let run = move || {
            let mut pause = Pause::For(Duration::ZERO);
            while volume.sit_out(pause, end) {
                pause = duty.step(&volume);
            }
        };
        let handle = std::thread::Builder::new().name(name).spawn(run);
        let handle = handle.map_err(|error| Error::from(error).context("cannot start a thread"))?;
        self.threads.handles.lock().push((end, handle));
        Ok(())
    }

    /// False once `end` has been reached.
    fn sit_out(&self, pause: Pause, end: Stage) -> bool {
        match pause {
            Pause::For(time) => self.threads.sleep_before(end, time),
            Pause::UntilSegmentCloses(time) => {
                self.store.segments().wait_for_unsealed(time);
                self.threads.sleep_before(end, Duration::ZERO)
            }
        }
    }
}
