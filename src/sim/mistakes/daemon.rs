//! A mounted pool whose background duties take turns on one thread, in an order that the seed picks.

use std::sync::Arc;
use std::time::Duration;

use crate::clock::{Instant, simulated};
use crate::error::Result;
use crate::fs::Fs;
use crate::maintain::Volume;
use crate::maintain::duty::{self, Duty, Pause};
use crate::pool::{Mode, Options, Pool};
use crate::sim::machine::Machine;
use crate::sim::{one_in, pick};

/// What a step takes besides its I/O, so that time also passes while a duty is busy without any.
const STEP_TIME: Duration = Duration::from_millis(1);
/// How late a slow duty can be for a step, in milliseconds.
const GREATEST_LAG: u64 = 2_000;

/// Enough to make one shard at a time.
const LITTLE_MEMORY: usize = 24 << 10;

struct Turn {
    duty: Duty,
    due: Instant,
    /// Whether its thread keeps being held up, so that the others get many steps in between.
    slow: bool,
}

pub struct Daemon {
    pub volume: Arc<Volume>,
    turns: Vec<Turn>,
}

pub fn open(machine: &Machine, options: &Options, mode: Mode) -> Result<Arc<Volume>> {
    Volume::open(Pool::open(&machine.host(), &Options { mode, ..options.clone() })?)
}

impl Daemon {
    pub fn start(machine: &Machine, options: &Options, mode: Mode) -> Result<Self> {
        // These shards are tiny. The limits are lowered to where those of a real pool would exceed them.
        let mut options = options.clone();
        if one_in(3) {
            options.quick_rebuild_from = 0;
        } else if one_in(2) {
            options.memory.repair = LITTLE_MEMORY;
        }
        let volume = open(machine, &options, mode)?;
        let turns = duty::all(&volume).into_iter().map(|duty| Turn { duty, due: Instant::now(), slow: one_in(5) });
        Ok(Self { turns: turns.collect(), volume })
    }

    pub fn fs(&self) -> &Fs {
        self.volume.fs()
    }

    /// Steps one of the duties that are due, after waiting for the first if none is.
    pub fn step(&mut self) {
        let first = self.turns.iter().map(|turn| turn.due).min().expect("a pool has duties");
        simulated::advance(first.saturating_duration_since(Instant::now()) + STEP_TIME);
        let turn = pick(self.turns.iter_mut().filter(|turn| turn.due <= Instant::now())).expect("a duty is due");
        let (Pause::For(pause) | Pause::UntilSegmentCloses(pause)) = turn.duty.step(&self.volume);
        let lag = if turn.slow { fastrand::u64(..GREATEST_LAG) } else { 0 };
        turn.due = Instant::now() + pause + Duration::from_millis(lag);
    }

    pub fn run_for(&mut self, time: Duration) {
        self.run_until(time, |_| false);
    }

    /// False if `patience` ran out first.
    pub fn run_until(&mut self, patience: Duration, done: impl Fn(&Volume) -> bool) -> bool {
        let began = Instant::now();
        while !done(&self.volume) {
            if began.elapsed() >= patience {
                return false;
            }
            self.step();
        }
        true
    }
}
