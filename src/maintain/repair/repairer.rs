//! Gives segments back their shards: rebuilt where they are lost, copied where their disk is leaving.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::{Receiver, Sender, bounded};

use super::mover::{Moved, ShardMover};
use super::survey::{ShardAction, Survey};
use super::verify::Verifier;
use crate::clock::Instant;
use crate::error::Result;
use crate::lock::{Mutex, Rank};
use crate::maintain::support::{Pace, Progress, Shutdown, WorkQueue};
use crate::meta::{Reading, Store};
use crate::segment::SegmentId;
use crate::status::ActivityKind;
use crate::step::Step;

/// Whether programs are busy is judged over at least this long.
const LATELY: Duration = Duration::from_millis(500);
/// How long one step keeps its threads going.
const SLICE: Duration = Duration::from_secs(10);
/// Segments are repaired side by side, so that reading, decoding and writing overlap and every disk
/// has work: as many as fit in this much memory.
const MEMORY: usize = 288 << 20;
const MAX_READERS: usize = 8;

/// Lets a limited number of threads in.
struct Gate(Sender<()>, Receiver<()>);

struct Turn<'a>(&'a Gate);

impl Gate {
    fn new(width: usize) -> Self {
        let (entries, exits) = bounded(width);
        Self(entries, exits)
    }

    fn enter(&self) -> Turn<'_> {
        let _ = self.0.send(());
        Turn(self)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let _ = self.0.1.recv();
    }
}

pub struct Repairer {
    store: Arc<Store>,
    mover: Arc<ShardMover>,
    pace: Arc<Pace>,
    progress: Arc<Progress>,
    shutdown: Arc<Shutdown>,
    /// Two readings of the programs' requests, the older of which spans enough time to judge by.
    readings: Option<[Reading; 2]>,
}

/// What the threads of one step share.
struct RepairRound<'a> {
    survey: &'a Survey,
    /// Limits how many segments are being read at once.
    readers: Gate,
    began: Instant,
    /// The scheduler's state, which the thread that holds the scheduler's lock lends to the others.
    lent: Mutex<(&'a mut WorkQueue, &'a mut Verifier)>,
}

/// What repairing one segment came to.
struct Repaired {
    moved: Moved,
    /// Whether every shard that had somewhere to go got there.
    complete: bool,
}

impl Repairer {
    pub fn new(
        store: Arc<Store>,
        mover: Arc<ShardMover>,
        pace: Arc<Pace>,
        progress: Arc<Progress>,
        shutdown: Arc<Shutdown>,
    ) -> Self {
        Self { store, mover, pace, progress, shutdown, readings: None }
    }

    /// Repairs one queued segment while programs are busy or the rate is limited, and else many side by side.
    pub fn step(&mut self, queue: &mut WorkQueue, verifier: &mut Verifier, survey: &Survey) -> Result<Step> {
        let programs_are_busy = self.programs_were_busy_lately();
        if queue.repairs.is_empty() {
            return Ok(Step::Idle);
        }
        queue.request_survey();
        let kind = if survey.repairable > 0 { ActivityKind::Repair } else { ActivityKind::Drain };
        self.progress.show(kind, survey.to_write, 0);
        if self.pace.holds_back() {
            return Ok(Step::Worked);
        }
        let one_at_a_time = self.pace.is_limited() || programs_are_busy;
        let (readers, threads) = if one_at_a_time { (1, 1) } else { self.parallel_repairs(survey.least_redundancy) };
        let round = RepairRound {
            survey,
            readers: Gate::new(readers),
            began: Instant::now(),
            lent: Mutex::new(Rank::RepairRound, (queue, verifier)),
        };
        if one_at_a_time {
            self.repair_next(&round);
            return Ok(Step::Worked);
        }
        // No program is busy, and a full cache on top of these repairs would be too much.
        self.store.segments().reader.release_memory();
        let more_threads = if self.store.pool().inline() { 0 } else { threads - 1 };
        std::thread::scope(|scope| {
            for _ in 0..more_threads {
                let thread = std::thread::Builder::new().name("pbfs-repair".into());
                let _ = thread.spawn_scoped(scope, || self.repair_many(&round));
            }
            self.repair_many(&round);
        });
        Ok(Step::Worked)
    }

    fn programs_were_busy_lately(&mut self) -> bool {
        let activity = self.store.activity();
        let [older, newer] = self.readings.get_or_insert([activity.reading(); 2]);
        if newer.at.elapsed() >= LATELY {
            *older = std::mem::replace(newer, activity.reading());
        }
        activity.has_been_busy_since(*older)
    }

    /// How many repairs may read at once, and how many there may be in all. One that only has a single
    /// shard left to write takes little memory.
    fn parallel_repairs(&self, least_redundancy: Option<i64>) -> (usize, usize) {
        let (code, data) = (self.store.pool().label().code, self.store.segments().capacity() as f64);
        let (k, r) = (code.k() as f64, code.r() as f64);
        let single = least_redundancy >= Some(code.r() as i64 - 1);
        let each = data * if single { code.repair_cost().mean_ratio + 1.0 / k } else { 1.0 + r / k };
        let readers = ((MEMORY as f64 / each) as usize).clamp(2, MAX_READERS);
        (readers, if single { 2 * readers } else { readers })
    }

    /// Goes on until the queue is empty, or something calls for the scheduler to decide afresh.
    fn repair_many(&self, round: &RepairRound<'_>) {
        loop {
            let before = self.store.activity().reading();
            if self.repair_next(round) == Step::Idle {
                return;
            }
            let should_give_way = self.store.activity().has_been_busy_since(before) || self.pace.is_limited();
            let time_is_up = round.began.elapsed() >= SLICE || self.shutdown.stopping();
            if should_give_way || time_is_up || !round.survey.has_members(&self.store.pool().roster()) {
                return;
            }
        }
    }

    fn repair_next(&self, round: &RepairRound<'_>) -> Step {
        let Some(id) = round.lent.lock().0.repairs.pop_front() else { return Step::Idle };
        self.pace.charge(|| self.repair_or_give_up(id, round), |&bytes_read| bytes_read);
        Step::Worked
    }

    /// Returns the bytes that it has read.
    fn repair_or_give_up(&self, id: SegmentId, round: &RepairRound<'_>) -> u64 {
        match self.repair(id, round) {
            Ok(Repaired { moved, complete: true }) => moved.bytes_read,
            Ok(Repaired { moved, complete: false }) => {
                let (queue, verifier) = &mut *round.lent.lock();
                if moved.error.is_none() {
                    // This finds all of the damage that stood in the way.
                    verifier.check(queue, id);
                }
                queue.give_up(id, moved.error);
                moved.bytes_read
            }
            Err(error) => {
                round.lent.lock().0.give_up(id, Some(error));
                0
            }
        }
    }

    fn repair(&self, id: SegmentId, round: &RepairRound<'_>) -> Result<Repaired> {
        let (turn, _pin) = (round.readers.enter(), self.store.segments().pins.pin());
        let Some(segment) = self.store.view()?.live_segment(id)? else {
            return Ok(Repaired { moved: Moved::default(), complete: true });
        };
        let actions = segment.shards.iter().map(|shard| ShardAction::of(&round.survey.roster, shard.disk));
        let mut to_move: Vec<_> = actions.zip(0..).filter(|(action, _)| action.moves()).collect();
        to_move.sort_unstable();
        let (pool, size) = (self.store.pool(), segment.geometry.file_len());
        let mut capacity = pool.capacity(pool.label().margin());
        capacity.rooms.retain(|(_, room)| *room >= size);
        let targets = capacity.choose(to_move.len(), size, &segment.disks());
        log::debug!("repair: segment {id} needs {to_move:?}, and {} disks have room", targets.len());
        let plan: BTreeMap<_, _> = to_move.iter().map(|(_, node)| *node).zip(targets).collect();
        let moved = self.mover.relocate(&segment, &plan, || drop(turn))?;
        log::debug!("repair: segment {id} got {} shards for {} bytes read", moved.nodes.len(), moved.bytes_read);
        self.progress.add(moved.nodes.len() as u64 * size);
        Ok(Repaired { complete: moved.nodes.len() == plan.len(), moved })
    }
}
