//! One disk's queues and workers, and the deadline on what they do.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, RecvTimeoutError, bounded};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::health::{Counters, Fault, blames_disk};
use super::service::ServiceTimes;
use super::{Disk, Host, Stopwatch};
use crate::text::show;

/// How often a waiter looks at the deadline.
const TICK: Duration = Duration::from_millis(100);
/// How long a disk counts as slow before reads try it again.
const SLOW_FOR: Duration = Duration::from_secs(10);
const QUICK: Duration = Duration::from_micros(200);
const IDLE_WORKER: Duration = Duration::from_secs(30);

/// Separate queues, so that a read or an fsync never stands behind megabytes of shards.
/// Each is bounded by its callers, which wait for what they submit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Reads that a program waits for.
    Read,
    /// Reads ahead of programs, strictly in the order in which they were planned.
    Prefetch,
    /// Reads for repair and scrub.
    Scan,
    /// Journal, mirror and label writes, strictly in order.
    Commit,
    /// Writes of short shards, and deletions.
    Bulk,
    /// Writes of shards of several pieces. They go one at a time, since two would seek between each other.
    LongWrite,
    /// Looking at the disk; errors are the caller's to judge.
    Probe,
}

impl Lane {
    fn workers(self) -> usize {
        match self {
            Self::Read => 4,
            Self::Bulk => 2,
            Self::Prefetch | Self::Scan | Self::Commit | Self::LongWrite | Self::Probe => 1,
        }
    }
}

const LANES: usize = Lane::Probe as usize + 1;
const WRITING: [Lane; 3] = [Lane::Commit, Lane::Bulk, Lane::LongWrite];
const READING: [Lane; 3] = [Lane::Read, Lane::Prefetch, Lane::Scan];

/// How long the oldest read for a program has been running, and for how much of that the disk has finished nothing.
#[derive(Clone, Copy, Debug, Default)]
pub struct ReadDelay {
    pub running: Duration,
    pub stalled: Duration,
}

type Job = Box<dyn FnOnce(&Drive) + Send>;

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    workers: usize,
    /// When each job in progress began, or finished its latest piece.
    running: Vec<(ThreadId, Stopwatch)>,
}

#[derive(Default)]
struct State {
    disk: Option<Arc<dyn Disk>>,
    fault: Option<Fault>,
    queues: [Queue; LANES],
    slow_until: Option<Instant>,
    /// A moving average over foreground reads.
    latency: Duration,
    service: ServiceTimes,
    counters: Arc<Counters>,
    claimed: bool,
}

impl State {
    fn oldest_in(&self, lanes: &[Lane]) -> Option<Stopwatch> {
        lanes.iter().flat_map(|&lane| &self.queues[lane as usize].running).map(|&(_, began)| began).min()
    }

    /// The job of the calling thread has finished a piece.
    fn note_progress(&mut self) {
        let thread = std::thread::current().id();
        let mut running = self.queues.iter_mut().flat_map(|queue| &mut queue.running);
        if let Some((_, began)) = running.find(|(worker, _)| *worker == thread) {
            self.service.note_progress(std::mem::replace(began, Stopwatch::start()));
        }
    }
}

/// The disk at one path, from when it is first used until it fails or is closed. A disk that comes
/// back gets a new `Drive`, which cannot take the lock while a request of the old one still runs:
/// that is what makes late writes harmless.
pub struct Drive {
    host: Arc<dyn Host>,
    path: PathBuf,
    deadline: Duration,
    state: Mutex<State>,
    work: [Condvar; LANES],
}

fn out_of_service() -> io::Error {
    io::Error::other("the disk is out of service")
}

impl Drive {
    /// Does no I/O: the first request opens the directory, since even that can hang.
    pub fn new(host: &Arc<dyn Host>, path: &Path, deadline: Duration) -> Arc<Self> {
        Arc::new(Self {
            host: host.clone(),
            path: path.to_owned(),
            deadline,
            state: Mutex::default(),
            work: Default::default(),
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// How long one request may take.
    pub fn deadline(&self) -> Duration {
        self.deadline
    }

    pub fn counters(&self) -> Arc<Counters> {
        self.state.lock().counters.clone()
    }

    /// Hands the drive to a member of a pool, whose totals it adds to from now on.
    pub fn claim(&self, counters: Arc<Counters>) {
        let mut state = self.state.lock();
        (state.counters, state.claimed) = (counters, true);
    }

    pub fn claimed(&self) -> bool {
        self.state.lock().claimed
    }

    pub fn fault(&self) -> Option<Fault> {
        self.state.lock().fault
    }

    pub fn readable(&self) -> bool {
        self.fault().is_none_or(Fault::readable)
    }

    pub fn writable(&self) -> bool {
        self.fault().is_none()
    }

    /// Takes the disk out of service. Unless it stays readable, its descriptors and its lock go as
    /// soon as the requests in progress end, so that it can be unmounted.
    pub fn fail(&self, fault: Fault) {
        let mut state = self.state.lock();
        if state.fault.is_some_and(|old| !old.readable() || old >= fault) {
            return;
        }
        state.fault = Some(fault);
        if fault == Fault::Hung {
            let stuck =
                |lanes: &[Lane]| lanes.iter().map(|&lane| state.queues[lane as usize].running.len() as u64).sum();
            state.counters.write_errors.fetch_add(stuck(&WRITING), Relaxed);
            state.counters.read_errors.fetch_add(stuck(&READING) + stuck(&[Lane::Probe]), Relaxed);
        }
        if !fault.readable() {
            let released = (state.disk.take(), state.queues.each_mut().map(|queue| std::mem::take(&mut queue.jobs)));
            drop(state);
            self.work.iter().for_each(|work| _ = work.notify_all());
            if fault == Fault::Hung && !self.host.inline() {
                // Closing a file can hang as well.
                let _ = std::thread::Builder::new().spawn(move || drop(released));
            }
        }
    }

    /// Gives a disk that refused writes, and is still readable, another chance.
    pub fn revive(&self) {
        self.state.lock().fault.take_if(|fault| fault.readable());
    }

    /// Lets go of the disk, after giving requests in progress a moment to end.
    pub fn close(&self) {
        let (began, patience) = (Stopwatch::start(), if self.readable() { 10 * TICK } else { Duration::ZERO });
        self.fail(Fault::Missing);
        while self.busy() && began.elapsed() < patience {
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// Whether a request is still running.
    pub fn busy(&self) -> bool {
        self.state.lock().queues.iter().any(|queue| !queue.running.is_empty())
    }

    /// How long the oldest request in progress has been running, less any time in which the process
    /// itself did not run.
    pub fn stuck_for(&self) -> Duration {
        let oldest = self.state.lock().queues.iter().flat_map(|queue| &queue.running).map(|&(_, began)| began).min();
        oldest.map_or(Duration::ZERO, |began| began.elapsed())
    }

    /// Fails the disk if a request has outlasted the deadline.
    pub fn check_deadline(&self) {
        if self.stuck_for() > self.deadline {
            self.fail(Fault::Hung);
        }
    }

    /// The job that calls this has finished a piece, and its deadline starts again.
    pub fn note_progress(&self) {
        self.state.lock().note_progress();
    }

    pub(super) fn note_read(&self, began: Stopwatch, bytes: usize) {
        let mut state = self.state.lock();
        // A simulation must not depend on real time.
        if !self.host.inline() {
            let time = state.service.without_progress(began);
            state.service.add_sample(time, bytes);
        }
        state.note_progress();
    }

    /// How long it has lately taken over a short read of a shard, once it had got round to it.
    pub fn service_time(&self) -> Option<Duration> {
        self.state.lock().service.typical()
    }

    pub fn read_delay(&self) -> ReadDelay {
        let state = self.state.lock();
        let delay =
            |began: Stopwatch| ReadDelay { running: began.elapsed(), stalled: state.service.without_progress(began) };
        state.oldest_in(&[Lane::Read, Lane::Prefetch]).map(delay).unwrap_or_default()
    }

    /// Once that has worn off, the disk is judged by new reads alone.
    pub fn mark_slow(&self) {
        let mut state = self.state.lock();
        state.slow_until = Some(Instant::now() + SLOW_FOR);
        state.service.forget_samples();
    }

    pub fn slow(&self) -> bool {
        self.state.lock().slow_until.is_some_and(|until| Instant::now() < until)
    }

    pub fn submit<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        work: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let (reply, result) = bounded(1);
        let job: Job = Box::new(move |drive| _ = reply.send(drive.perform(lane, work)));
        if self.host.inline() {
            job(self);
        } else {
            self.enqueue(lane, job);
        }
        Pending { drive: self.clone(), result }
    }

    fn enqueue(self: &Arc<Self>, lane: Lane, job: Job) {
        let mut state = self.state.lock();
        if !state.fault.is_none_or(Fault::readable) {
            return;
        }
        let queue = &mut state.queues[lane as usize];
        queue.jobs.push_back(job);
        if queue.workers < lane.workers() && queue.jobs.len() + queue.running.len() > queue.workers {
            let drive = self.clone();
            match std::thread::Builder::new().name("pbfs-disk".into()).spawn(move || drive.serve(lane)) {
                Ok(_) => queue.workers += 1,
                Err(_) if queue.workers == 0 => queue.jobs.clear(),
                Err(_) => {}
            }
        }
        drop(state);
        self.work[lane as usize].notify_one();
    }

    fn serve(&self, lane: Lane) {
        let (index, thread) = (lane as usize, std::thread::current().id());
        let mut state = self.state.lock();
        while state.fault.is_none_or(Fault::readable) {
            let Some(job) = state.queues[index].jobs.pop_front() else {
                if self.work[index].wait_for(&mut state, IDLE_WORKER).timed_out() && state.queues[index].jobs.is_empty()
                {
                    break;
                }
                continue;
            };
            let began = Stopwatch::start();
            state.queues[index].running.push((thread, began));
            MutexGuard::unlocked(&mut state, || job(self));
            if lane == Lane::Read {
                state.latency = (state.latency * 7 + began.elapsed()) / 8;
            }
            // A probe does not touch the medium.
            if lane != Lane::Probe {
                state.note_progress();
            }
            state.queues[index].running.retain(|&(worker, _)| worker != thread);
        }
        state.queues[index].workers -= 1;
    }

    fn perform<T>(&self, lane: Lane, work: impl FnOnce(&dyn Disk) -> io::Result<T>) -> io::Result<T> {
        let writes = WRITING.contains(&lane);
        let result = work(&*self.disk(writes)?);
        let Err(error) = &result else { return result };
        if writes && let Some(fault) = Fault::of_write(error) {
            log::warn!("{}: write failed: {error}", show(&self.path));
            self.counters().write_errors.fetch_add(1, Relaxed);
            self.fail(fault);
        } else if READING.contains(&lane) && blames_disk(error) {
            self.counters().read_errors.fetch_add(1, Relaxed);
        }
        result
    }

    fn disk(&self, writes: bool) -> io::Result<Arc<dyn Disk>> {
        let mut state = self.state.lock();
        let opened = match state.disk.clone() {
            None if state.fault.is_none() => MutexGuard::unlocked(&mut state, || self.host.open(&self.path))?,
            disk => disk.ok_or_else(out_of_service)?,
        };
        if state.fault.is_some_and(|fault| writes || !fault.readable()) {
            return Err(out_of_service());
        }
        Ok(state.disk.get_or_insert(opened).clone())
    }
}

/// The result of a submitted request. Dropping it abandons the result, not the request.
pub struct Pending<T> {
    drive: Arc<Drive>,
    result: Receiver<io::Result<T>>,
}

impl<T> Pending<T> {
    /// Waits until the request ends or the disk is failed.
    pub fn wait(self) -> io::Result<T> {
        loop {
            if let Some(result) = self.wait_for(TICK) {
                return result;
            }
        }
    }

    /// Stays awake for the answer of a drive that usually gives it sooner than a sleeping thread can
    /// be woken. A hard disk never does.
    pub fn linger(&self) {
        let (began, usual) = (Instant::now(), self.drive.state.lock().latency);
        while usual < QUICK && self.result.is_empty() && began.elapsed() < 2 * QUICK {
            std::thread::yield_now();
        }
    }

    /// `None` if the request is still under way after the process has run for `patience`.
    pub fn wait_for(&self, patience: Duration) -> Option<io::Result<T>> {
        match self.receive(patience) {
            Ok(result) => Some(result),
            Err(RecvTimeoutError::Disconnected) => Some(Err(out_of_service())),
            Err(RecvTimeoutError::Timeout) => {
                self.drive.check_deadline();
                (!self.drive.readable()).then(|| Err(out_of_service()))
            }
        }
    }

    fn receive(&self, patience: Duration) -> Result<io::Result<T>, RecvTimeoutError> {
        if let Ok(result) = self.result.try_recv() {
            return Ok(result);
        }
        let (began, mut left) = (Stopwatch::start(), patience);
        loop {
            let received = self.result.recv_timeout(left);
            left = patience.saturating_sub(began.elapsed());
            if left.is_zero() || !matches!(received, Err(RecvTimeoutError::Timeout)) {
                return received;
            }
        }
    }
}
