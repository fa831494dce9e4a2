//! Limits the threads that each kind of slow request can tie up, so that the rest keep being served.
//!
//! A request runs on the thread that received it, which costs no hand-over. If its kind is at its limit,
//! it is left for one of the threads that serve that kind. The kernel bounds how many can be waiting: one
//! per blocked caller, and `max_background`.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

const READERS: usize = 16;
const WRITERS: usize = 2;
const SYNCERS: usize = 1;
const RANGERS: usize = 1;
const FLUSHERS: usize = 4;
/// Threads that no kind of slow request can take.
const SPARE: usize = 4;
pub const THREADS: usize = READERS + WRITERS + SYNCERS + RANGERS + FLUSHERS + SPARE;

type Job = Box<dyn FnOnce() + Send>;

pub struct Limits {
    pub reads: Limit,
    pub writes: Limit,
    pub syncs: Limit,
    /// Copying and punching, which take as long as the file has extents.
    pub ranges: Limit,
    /// Requests that wait for the kernel, which in turn waits for reads and writes.
    pub flushes: Limit,
}

impl Limits {
    pub fn new() -> Self {
        let limit = |width| Limit { width, state: Mutex::default(), vacancy: Condvar::new() };
        Self {
            reads: limit(READERS),
            writes: limit(WRITERS),
            syncs: limit(SYNCERS),
            ranges: limit(RANGERS),
            flushes: limit(FLUSHERS),
        }
    }
}

pub struct Limit {
    width: usize,
    state: Mutex<State>,
    vacancy: Condvar,
}

#[derive(Default)]
struct State {
    running: usize,
    left: VecDeque<Job>,
}

/// One of the places that a limit allows. Dropping it runs the jobs that were left meanwhile.
pub struct Turn<'a>(&'a Limit);

impl Limit {
    /// `None` if no place comes free; then [`run`](Self::run) takes the job.
    pub fn enter(&self, patience: Duration) -> Option<Turn<'_>> {
        let (mut state, deadline) = (self.state.lock(), Instant::now() + patience);
        while state.running == self.width {
            if self.vacancy.wait_until(&mut state, deadline).timed_out() {
                return None;
            }
        }
        state.running += 1;
        Some(Turn(self))
    }

    /// Runs the job now, or leaves it for another thread. It never waits for a turn.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        let mut state = self.state.lock();
        if state.running == self.width {
            return state.left.push_back(Box::new(job));
        }
        state.running += 1;
        drop(state);
        let _turn = Turn(self);
        job();
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        while let Some(job) = state.left.pop_front() {
            parking_lot::MutexGuard::unlocked(&mut state, job);
        }
        state.running -= 1;
        self.0.vacancy.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn a_limit_that_is_reached_lets_the_thread_go_and_runs_its_job_later() {
        let (limit, (done, finished)) = (Limits::new().writes, mpsc::channel());
        let mut turns: Vec<_> = std::iter::from_fn(|| limit.enter(Duration::ZERO)).collect();
        assert_eq!(turns.len(), WRITERS);
        for index in 0..3 {
            let done = done.clone();
            limit.run(move || done.send(index).unwrap());
        }
        assert!(finished.try_recv().is_err());
        turns.pop();
        assert_eq!(finished.try_iter().collect::<Vec<_>>(), [0, 1, 2]);
        assert!(limit.enter(Duration::ZERO).is_some());
    }
}
