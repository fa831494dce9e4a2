//! Slows background work down: to a set rate, and whenever programs are using the pool.

use std::time::Duration;

use parking_lot::Mutex;

use super::Volume;
use crate::clock::Instant;

/// Sleeps are this long at most, so that a lifted limit takes effect.
const NAP: Duration = Duration::from_millis(100);

/// Requests a second from which programs count as busy. A trickle must not drag out a repair.
const BUSY: f64 = 10.0;
const LATELY: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Pace(Mutex<Budget>);

#[derive(Default)]
struct Budget {
    /// Bytes a second; zero for no limit.
    rate: u64,
    /// When the work done so far has been paid for.
    paid_at: Option<Instant>,
}

impl Pace {
    pub fn limit(&self, rate: u64) {
        *self.0.lock() = Budget { rate, paid_at: None };
    }

    pub fn limited(&self) -> bool {
        self.0.lock().rate > 0
    }

    /// How long the next step has to wait.
    pub fn debt(&self) -> Duration {
        self.0.lock().paid_at.map_or(Duration::ZERO, |at| at.saturating_duration_since(Instant::now()))
    }

    fn charge(&self, began: Instant, bytes: u64, contended: bool) {
        let mut budget = self.0.lock();
        let cost =
            if budget.rate > 0 { Duration::from_secs_f64(bytes as f64 / budget.rate as f64) } else { Duration::ZERO };
        // Under contention, background work rests for as long as it ran.
        let cost = cost.max(if contended { 2 * began.elapsed() } else { Duration::ZERO });
        budget.paid_at = budget.paid_at.unwrap_or(began).max(began).checked_add(cost);
    }
}

/// A reading of the count of programs' requests.
#[derive(Clone, Copy)]
pub(super) struct Demand {
    at: Instant,
    requests: u64,
}

impl Volume {
    fn demand(&self) -> Demand {
        Demand { at: Instant::now(), requests: self.store.requests() }
    }

    /// Keeps two readings, the older of which spans enough time to judge by.
    pub(super) fn lately_busy(&self, readings: &mut Option<[Demand; 2]>) -> bool {
        let [older, newer] = readings.get_or_insert([self.demand(); 2]);
        if newer.at.elapsed() >= LATELY {
            *older = std::mem::replace(newer, self.demand());
        }
        self.busy_since(*older)
    }

    fn busy_since(&self, then: Demand) -> bool {
        (self.store.requests() - then.requests) as f64 > BUSY * then.at.elapsed().as_secs_f64()
    }

    /// Runs a step that returns how many bytes it read, and charges for it. Returns whether programs
    /// were busy meanwhile.
    pub(super) fn paced(&self, pace: &Pace, step: impl FnOnce() -> u64) -> bool {
        let before = self.demand();
        let bytes = step();
        let contended = self.busy_since(before);
        pace.charge(before.at, bytes, contended);
        contended
    }

    /// Sleeps a little if `pace` is in debt; true if so, when the caller should look around again.
    pub(super) fn held_back(&self, pace: &Pace) -> bool {
        let debt = pace.debt();
        self.threads.sleep(debt.min(NAP));
        !debt.is_zero()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_rests_for_as_long_as_it_ran_only_if_programs_were_busy() {
        let (pace, began) = (Pace::default(), Instant::now() - Duration::from_secs(5));
        let paid_after = || pace.0.lock().paid_at.unwrap().saturating_duration_since(began);
        pace.charge(began, 1 << 30, false);
        assert_eq!(paid_after(), Duration::ZERO);
        pace.charge(began, 1 << 30, true);
        assert!(paid_after() >= Duration::from_secs(10));
        pace.limit(1 << 20);
        pace.charge(began, 100 << 20, false);
        assert_eq!(paid_after(), Duration::from_secs(100));
    }
}
