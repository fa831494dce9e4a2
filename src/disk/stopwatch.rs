//! The time that is held against disks. It passes only while this process runs, so a daemon that
//! was stopped, frozen or suspended does not wake to find every request overdue.
//!
//! No system clock leaves those periods out. So a thread looks at the monotonic clock all the time,
//! and a long gap between two looks shows that nothing in the process could run.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

const LOOK_EVERY: Duration = Duration::from_millis(25);
/// The most that a gap counts for. It is well below the shortest time that any disk is given.
const LONGEST_GAP: Duration = Duration::from_millis(50);

static RUNNING_TIME: Mutex<RunningTime> = Mutex::new(RunningTime::new());

struct RunningTime {
    total: Duration,
    last_look: Option<Instant>,
    has_thread: bool,
}

impl RunningTime {
    const fn new() -> Self {
        Self { total: Duration::ZERO, last_look: None, has_thread: false }
    }

    fn look(&mut self, now: Instant) -> Duration {
        let gap = self.last_look.replace(now).map_or(Duration::ZERO, |last| now.saturating_duration_since(last));
        self.total += gap.min(LONGEST_GAP);
        self.total
    }
}

fn running_time() -> Duration {
    let mut time = RUNNING_TIME.lock();
    if !time.has_thread {
        // Until a thread can be had, the looks of those who wait for a disk keep the time going.
        time.has_thread = std::thread::Builder::new().name("pbfs-clock".into()).spawn(keep_looking).is_ok();
    }
    time.look(Instant::now())
}

fn keep_looking() {
    loop {
        std::thread::sleep(LOOK_EVERY);
        running_time();
    }
}

/// Measures for how long the process has run. One that was started earlier compares as less.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stopwatch(Duration);

impl Stopwatch {
    pub fn start() -> Self {
        Self(running_time())
    }

    pub fn elapsed(self) -> Duration {
        running_time().saturating_sub(self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_counts_for_one_gap_and_running_counts_in_full() {
        let (mut time, start) = (RunningTime::new(), Instant::now());
        let running = (0..=100).map(|looks| time.look(start + looks * LOOK_EVERY)).last();
        assert_eq!(running, Some(100 * LOOK_EVERY));
        assert_eq!(time.look(start + Duration::from_secs(3600)), 100 * LOOK_EVERY + LONGEST_GAP);
    }
}
