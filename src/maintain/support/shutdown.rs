//! Tells background work that the pool is being unmounted.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::clock::{self, Instant};
use crate::error::{Error, Result};

/// For how long after an unmount was announced hung disks are failed quickly.
const HURRY_FOR: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub enum Stage {
    #[default]
    Running,
    /// Only the watch goes on, to fail disks that would hold up the last commit.
    Closing,
    Closed,
}

#[derive(Default)]
pub struct Shutdown {
    stage: Mutex<Stage>,
    changed: Condvar,
    hurried_until: Mutex<Option<Instant>>,
}

impl Shutdown {
    pub fn advance(&self, to: Stage) {
        *self.stage.lock() = to;
        self.changed.notify_all();
    }

    pub fn has_reached(&self, stage: Stage) -> bool {
        *self.stage.lock() >= stage
    }

    pub fn stopping(&self) -> bool {
        self.has_reached(Stage::Closing)
    }

    pub fn check_open(&self) -> Result<()> {
        if self.stopping() {
            return Err(Error::new(libc::ECANCELED, "the pool is being unmounted; the work goes on at the next mount"));
        }
        Ok(())
    }

    /// For a while from now, a hung disk is failed quickly if the pool can do without it.
    pub fn hurry(&self) {
        *self.hurried_until.lock() = Some(Instant::now() + HURRY_FOR);
    }

    pub fn hurried(&self) -> bool {
        self.hurried_until.lock().is_some_and(|until| Instant::now() < until)
    }

    /// Returns early if the pool is closing.
    pub fn sleep(&self, time: Duration) {
        clock::pass(time, |time| self.sleep_unless_reached(Stage::Closing, time));
    }

    pub fn sleep_unless_reached(&self, end: Stage, time: Duration) {
        if !time.is_zero() {
            self.changed.wait_while_for(&mut self.stage.lock(), |stage| *stage < end, time);
        }
    }
}
