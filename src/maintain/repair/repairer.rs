//! Gives segments back their shards: rebuilt where they are lost, copied where their disk is leaving.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::mover::{ShardMover, Staged};
use super::survey::{ShardAction, Survey};
use super::verify::Verifier;
use crate::clock::Instant;
use crate::error::Result;
use crate::lock::{Mutex, Rank};
use crate::maintain::support::{Courtesy, Pace, Progress, Shutdown, WorkQueue};
use crate::meta::{Reading, Store};
use crate::pool::{DiskId, Member};
use crate::segment::{Segment, SegmentId};
use crate::status::ActivityKind;
use crate::step::Step;

/// Whether programs are busy is judged over at least this long.
const LATELY: Duration = Duration::from_millis(500);
/// How long one step keeps its threads going.
const SLICE: Duration = Duration::from_secs(10);
/// Segments are repaired side by side, so that reading, decoding and writing overlap and every disk has
/// work. Large ones wait for memory, so fewer of those are under way.
const THREADS: usize = 8;
/// A flush costs a hard disk four seeks, so one serves this much.
const BYTES_PER_FLUSH: u64 = 256 << 20;
const SEGMENTS_PER_FLUSH: usize = 32;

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
    courtesy: Courtesy,
    began: Instant,
    batch: parking_lot::Mutex<Batch>,
    /// The bytes that are on their way to each disk, and do not show in its free space yet.
    promised: Mutex<BTreeMap<DiskId, u64>>,
    /// The scheduler's state, which the thread that holds the scheduler's lock lends to the others.
    lent: Mutex<(&'a mut WorkQueue, &'a mut Verifier)>,
}

impl RepairRound<'_> {
    /// Once the shards that `choose_targets` promised room for have been written, or have failed.
    fn take_back_promise<'a>(&self, targets: impl Iterator<Item = &'a Member>, size: u64) {
        let mut promised = self.promised.lock();
        targets.for_each(|member| _ = promised.entry(member.id()).and_modify(|bytes| *bytes -= size));
    }
}

/// Repairs whose shards are written, and wait to be flushed together.
#[derive(Default)]
struct Batch {
    staged: Vec<Staged>,
    /// For each, how many shards had somewhere to go.
    planned: Vec<usize>,
    bytes: u64,
}

impl Batch {
    fn is_full(&self) -> bool {
        self.bytes >= BYTES_PER_FLUSH || self.staged.len() >= SEGMENTS_PER_FLUSH
    }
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

    /// Repairs many queued segments side by side. It does one if the rate is limited, or if programs are busy
    /// and the shards are only being moved off a disk that still works.
    pub fn step(&mut self, queue: &mut WorkQueue, verifier: &mut Verifier, survey: &Survey) -> Result<Step> {
        let programs_are_busy = self.programs_were_busy_lately();
        if queue.repairs.is_empty() {
            return Ok(Step::Idle);
        }
        queue.request_survey();
        let (kind, courtesy) = match survey.repairable {
            0 => (ActivityKind::Drain, Courtesy::GivesWay),
            _ => (ActivityKind::Repair, Courtesy::TakesTurns),
        };
        self.progress.show(kind, survey.to_write, 0);
        if self.pace.holds_back() {
            return Ok(Step::Worked);
        }
        let one_at_a_time = self.pace.is_limited() || (programs_are_busy && courtesy == Courtesy::GivesWay);
        let round = RepairRound {
            survey,
            courtesy,
            began: Instant::now(),
            batch: Default::default(),
            promised: Mutex::new(Rank::RepairTargets, BTreeMap::new()),
            lent: Mutex::new(Rank::RepairRound, (queue, verifier)),
        };
        if one_at_a_time {
            self.repair_next(&round);
        } else {
            self.repair_side_by_side(&round);
        }
        self.finish_batch(&round);
        Ok(Step::Worked)
    }

    fn repair_side_by_side(&self, round: &RepairRound<'_>) {
        let more_threads = if self.store.pool().inline() { 0 } else { THREADS - 1 };
        std::thread::scope(|scope| {
            for _ in 0..more_threads {
                let thread = std::thread::Builder::new().name("pbfs-repair".into());
                let _ = thread.spawn_scoped(scope, || self.repair_many(round));
            }
            self.repair_many(round);
        });
    }

    fn programs_were_busy_lately(&mut self) -> bool {
        let activity = self.store.activity();
        let [older, newer] = self.readings.get_or_insert([activity.reading(); 2]);
        if newer.at.elapsed() >= LATELY {
            *older = std::mem::replace(newer, activity.reading());
        }
        activity.has_been_busy_since(*older)
    }

    /// Goes on until the queue is empty, or something calls for the scheduler to decide afresh.
    fn repair_many(&self, round: &RepairRound<'_>) {
        loop {
            let before = self.store.activity().reading();
            if self.repair_next(round) == Step::Idle {
                return;
            }
            let is_in_the_way =
                round.courtesy == Courtesy::GivesWay && self.store.activity().has_been_busy_since(before);
            let should_give_way = is_in_the_way || self.pace.is_limited();
            let time_is_up = round.began.elapsed() >= SLICE || self.shutdown.stopping();
            if should_give_way || time_is_up || !round.survey.has_members(&self.store.pool().roster()) {
                return;
            }
        }
    }

    fn repair_next(&self, round: &RepairRound<'_>) -> Step {
        let Some(id) = round.lent.lock().0.repairs.pop_front() else { return Step::Idle };
        self.pace.charge_as(round.courtesy, || self.repair_or_give_up(id, round), |&bytes_read| bytes_read);
        Step::Worked
    }

    /// Returns the bytes that it has read.
    fn repair_or_give_up(&self, id: SegmentId, round: &RepairRound<'_>) -> u64 {
        let bytes_read = self.stage(id, round).unwrap_or_else(|error| {
            round.lent.lock().0.give_up(id, Some(error));
            0
        });
        if round.batch.lock().is_full() {
            self.finish_batch(round);
        }
        bytes_read
    }

    /// Writes as many of the segment's shards as fit in memory together. The next survey finds the others.
    fn stage(&self, id: SegmentId, round: &RepairRound<'_>) -> Result<u64> {
        let segments = self.store.segments();
        let Some(segment) = self.store.view()?.live_segment(id)? else { return Ok(0) };
        let fitting = segments.rebuilder.shards_that_fit(&segment.geometry);
        let count = shards_to_move(&segment, round.survey).len().min(fitting);
        let _memory = segments.rebuilder.make_room_for(&segment.geometry, count);
        // The wait may have been long, and no pin was held during it.
        let _pin = segments.pins.pin();
        let Some(segment) = self.store.view()?.live_segment(id)? else { return Ok(0) };

        let (size, to_move) = (segment.geometry.file_len(), shards_to_move(&segment, round.survey));
        let targets = self.choose_targets(round, &segment, count.min(to_move.len()));
        log::debug!("repair: segment {id} needs {to_move:?}, and {} disks were chosen", targets.len());
        let plan: BTreeMap<_, _> = to_move.iter().map(|(_, node)| *node).zip(targets).collect();
        let staged = self.mover.stage(&segment, &plan);
        round.take_back_promise(plan.values(), size);
        let staged = staged?;
        let (bytes_written, bytes_read) = (staged.count() as u64 * size, staged.bytes_read);
        log::debug!("repair: segment {id} got {} shards for {bytes_read} bytes read", staged.count());
        self.progress.add(bytes_written);
        let mut batch = round.batch.lock();
        batch.staged.push(staged);
        batch.planned.push(plan.len());
        batch.bytes += bytes_written;
        Ok(bytes_read)
    }

    /// Up to `count` disks for shards of the segment, which are promised that room.
    fn choose_targets(&self, round: &RepairRound<'_>, segment: &Segment, count: usize) -> Vec<Member> {
        let (pool, size, mut promised) = (self.store.pool(), segment.geometry.file_len(), round.promised.lock());
        let mut capacity = pool.capacity(pool.label().margin());
        for (member, room) in &mut capacity.rooms {
            *room = room.saturating_sub(promised.get(&member.id()).copied().unwrap_or(0));
        }
        capacity.rooms.retain(|(_, room)| *room >= size);
        let targets = capacity.choose(count, size, &segment.disks());
        targets.iter().for_each(|member| *promised.entry(member.id()).or_default() += size);
        targets
    }

    /// Makes the shards that have been written durable, and only then enters them in their rows.
    fn finish_batch(&self, round: &RepairRound<'_>) {
        let Batch { mut staged, planned, .. } = std::mem::take(&mut *round.batch.lock());
        self.mover.flush(&mut staged);
        for (staged, planned) in staged.into_iter().zip(planned) {
            let id = staged.id;
            let error = match self.mover.record(staged) {
                Ok(moved) if moved.nodes.len() == planned => continue,
                Ok(moved) => moved.error,
                Err(error) => Some(error),
            };
            let (queue, verifier) = &mut *round.lent.lock();
            if error.is_none() {
                // This finds all of the damage that stood in the way.
                verifier.check(queue, id);
            }
            queue.give_up(id, error);
        }
    }
}

/// The nodes whose shards need another disk, the most urgent first.
fn shards_to_move(segment: &Segment, survey: &Survey) -> Vec<(ShardAction, usize)> {
    let actions = segment.shards.iter().map(|shard| ShardAction::of(&survey.roster, shard.disk));
    let mut to_move: Vec<_> = actions.zip(0..).filter(|(action, _)| action.moves()).collect();
    to_move.sort_unstable();
    to_move
}
