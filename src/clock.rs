//! The time that policies go by: grace periods, pauses, retries. The simulator supplies its own, so
//! that it runs the shipped policies without waiting for them.

use std::ops::{Add, Sub};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Like [`std::time::Instant`], on this clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(std::time::Instant);

impl Instant {
    pub fn now() -> Self {
        #[cfg(test)]
        if let Some(now) = simulated::now() {
            return Self(now);
        }
        Self(std::time::Instant::now())
    }

    pub fn elapsed(self) -> Duration {
        Self::now().saturating_duration_since(self)
    }

    pub fn saturating_duration_since(self, earlier: Self) -> Duration {
        self.0.saturating_duration_since(earlier.0)
    }

    pub fn checked_add(self, time: Duration) -> Option<Self> {
        self.0.checked_add(time).map(Self)
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, time: Duration) -> Self {
        Self(self.0 + time)
    }
}

impl Sub<Duration> for Instant {
    type Output = Self;

    fn sub(self, time: Duration) -> Self {
        Self(self.0 - time)
    }
}

/// Seconds since 1970, for times that are stored.
pub fn unix_seconds() -> u64 {
    #[cfg(test)]
    if let Some(seconds) = simulated::unix_seconds() {
        return seconds;
    }
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

/// Lets `time` pass by calling `wait`, which may return early. Simulated time passes without it.
pub fn pass(time: Duration, wait: impl FnOnce(Duration)) {
    #[cfg(test)]
    if simulated::advance(time) {
        return;
    }
    wait(time);
}

pub fn sleep(time: Duration) {
    pass(time, std::thread::sleep);
}

/// A clock for the calling thread that moves only when it is told to.
#[cfg(test)]
pub mod simulated {
    use std::cell::Cell;
    use std::time::{Duration, Instant};

    /// The first of January 2030.
    const FIRST_DAY: u64 = 1_893_456_000;

    thread_local! {
        /// When the clock was started, and how far it has been moved.
        static CLOCK: Cell<Option<(Instant, Duration)>> = const { Cell::new(None) };
    }

    pub fn start() {
        CLOCK.set(Some((Instant::now(), Duration::ZERO)));
    }

    /// Goes back to real time, which tests with several threads need.
    pub fn stop() {
        CLOCK.set(None);
    }

    /// False if this thread goes by real time.
    pub fn advance(time: Duration) -> bool {
        CLOCK.set(CLOCK.get().map(|(start, passed)| (start, passed + time)));
        CLOCK.get().is_some()
    }

    /// Puts the clock back afterwards, so nothing that `work` starts may outlive it.
    pub fn aside<T>(work: impl FnOnce() -> T) -> T {
        let before = CLOCK.get();
        let result = work();
        CLOCK.set(before);
        result
    }

    pub(super) fn now() -> Option<Instant> {
        CLOCK.get().map(|(start, passed)| start + passed)
    }

    pub(super) fn unix_seconds() -> Option<u64> {
        CLOCK.get().map(|(_, passed)| FIRST_DAY + passed.as_secs())
    }
}
