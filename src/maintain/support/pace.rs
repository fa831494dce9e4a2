//! Slows background work down: to a set rate, and whenever programs are using the pool.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::shutdown::Shutdown;
use crate::clock::Instant;
use crate::meta::Store;

/// Sleeps are this long at most, so that a lifted limit takes effect.
const NAP: Duration = Duration::from_millis(100);

/// How background work behaves while programs are busy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Courtesy {
    /// It rests for as long as it has run.
    GivesWay,
    /// It goes on, and each disk alternates between its requests and theirs. This is for work that protects data.
    TakesTurns,
}

pub struct Pace {
    store: Arc<Store>,
    shutdown: Arc<Shutdown>,
    budget: Budget,
}

#[derive(Default)]
struct Budget(Mutex<Account>);

#[derive(Default)]
struct Account {
    /// Bytes a second; zero for no limit.
    rate: u64,
    /// When the work done so far has been paid for.
    paid_at: Option<Instant>,
}

impl Budget {
    fn limit(&self, rate: u64) {
        *self.0.lock() = Account { rate, paid_at: None };
    }

    fn charge(&self, began: Instant, bytes: u64, contended: bool) {
        let mut account = self.0.lock();
        let cost =
            if account.rate > 0 { Duration::from_secs_f64(bytes as f64 / account.rate as f64) } else { Duration::ZERO };
        // Under contention, background work rests for as long as it ran.
        let cost = cost.max(if contended { 2 * began.elapsed() } else { Duration::ZERO });
        account.paid_at = account.paid_at.unwrap_or(began).max(began).checked_add(cost);
    }
}

impl Pace {
    pub fn new(store: Arc<Store>, shutdown: Arc<Shutdown>) -> Self {
        Self { store, shutdown, budget: Budget::default() }
    }

    /// In bytes read a second. Zero lifts the limit.
    pub fn limit(&self, rate: u64) {
        self.budget.limit(rate);
    }

    pub fn is_limited(&self) -> bool {
        self.budget.0.lock().rate > 0
    }

    /// Sleeps a little if the last step has not been paid for, and says whether it did. The caller
    /// should then look around again rather than go on.
    pub fn holds_back(&self) -> bool {
        let paid_at = self.budget.0.lock().paid_at;
        let debt = paid_at.map_or(Duration::ZERO, |at| at.saturating_duration_since(Instant::now()));
        self.shutdown.sleep(debt.min(NAP));
        !debt.is_zero()
    }

    /// Runs a step, and charges for its time and for the bytes that it has read.
    pub fn charge<T>(&self, step: impl FnOnce() -> T, bytes_read: impl FnOnce(&T) -> u64) -> T {
        self.charge_as(Courtesy::GivesWay, step, bytes_read)
    }

    pub fn charge_as<T>(&self, courtesy: Courtesy, step: impl FnOnce() -> T, bytes_read: impl FnOnce(&T) -> u64) -> T {
        let before = self.store.activity().reading();
        let outcome = step();
        let contended = courtesy == Courtesy::GivesWay && self.store.activity().has_been_busy_since(before);
        self.budget.charge(before.at, bytes_read(&outcome), contended);
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_rests_for_as_long_as_it_ran_only_if_programs_were_busy() {
        let (pace, began) = (Budget::default(), Instant::now() - Duration::from_secs(5));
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
