//! Returns dead space: frees dead segments, and repacks sparse and short ones, in the background
//! and for writers that have run out of room.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::evacuate::evacuate;
use crate::error::Result;
use crate::fs::Fs;
use crate::lock::{Mutex, Rank};
use crate::maintain::reconcile::KeptShards;
use crate::maintain::support::Shutdown;
use crate::meta::{Candidate, LIVE_PER_DEAD, Recount, Store};
use crate::segment::{Segment, SegmentId};
use crate::step::Step;

/// Segments freed per transaction, and candidates looked at per round.
const BATCH: usize = 256;
/// A transaction that has changed this many records frees no more segments.
const CHANGES_PER_TXN: usize = 4 * BATCH;
/// Short segments are merged once there are this many.
const MERGE_AT: usize = 8;
/// With less than this many segments free, cleaning does not wait for a quiet moment.
const LOW_WATER: u64 = 4;
/// Nor once this many segments' worth is dead, and more is dead than live.
const HIGH_WASTE: u64 = 16;
/// Steps of freeing deleted files, or of counting, that a waiting writer does itself.
const REAP_STEPS: usize = 64;

pub struct Cleaner {
    fs: Arc<Fs>,
    store: Arc<Store>,
    kept: Arc<KeptShards>,
    shutdown: Arc<Shutdown>,
    state: Mutex<State>,
}

/// Whether programs are using the pool.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Load {
    Busy,
    Quiet,
}

#[derive(Default)]
struct State {
    /// Freed segments, whose shards are deleted once this version of the store is durable.
    freed: Vec<Segment>,
    freed_at: u64,
    /// Segments that could not be emptied.
    passed_over: BTreeSet<SegmentId>,
    /// The store's version and the load when a background round last found nothing to do.
    idle_at: Option<(u64, Load)>,
    recount: Recount,
}

/// Which segments are worth repacking.
#[derive(Clone, Copy, PartialEq)]
enum Threshold {
    /// Those that are mostly dead. Asking for more than half keeps a repacked segment from qualifying again.
    MostlyDead,
    FifthDead,
    AnyGain,
}

impl Threshold {
    fn is_met_by(self, candidate: &Candidate) -> bool {
        match self {
            Self::MostlyDead => candidate.dead * 4 >= candidate.live * 5,
            Self::FifthDead => candidate.dead * 4 >= candidate.live,
            Self::AnyGain => candidate.dead * LIVE_PER_DEAD >= candidate.live,
        }
    }
}

impl Cleaner {
    pub fn new(fs: Arc<Fs>, kept: Arc<KeptShards>, shutdown: Arc<Shutdown>) -> Self {
        Self { store: fs.store().clone(), fs, kept, shutdown, state: Mutex::new(Rank::Cleaner, State::default()) }
    }

    /// One step of background cleaning.
    pub fn step(&self, load: Load) -> Result<Step> {
        if self.fs.reap()?.worked() {
            return Ok(Step::Worked);
        }
        let mut state = self.state.lock();
        let step = state.recount.step(&self.store).and_then(|counted| {
            let cleaned = self.background_round(&mut state, load)?;
            // Counting gives way to programs, by resting after each step.
            Ok(Step::worked_if(cleaned.worked() || (counted.worked() && load == Load::Quiet)))
        });
        state.unlock_fair();
        step
    }

    fn background_round(&self, state: &mut State, load: Load) -> Result<Step> {
        let situation = (self.store.version(), load);
        if self.delete_freed(state)?.worked() {
            return Ok(Step::Worked);
        }
        if state.idle_at == Some(situation) || !state.freed.is_empty() {
            return Ok(Step::Idle);
        }
        let (room, totals) = (self.store.room(), self.store.space().totals());
        let segment = self.store.segments().capacity() as u64;
        let is_low = room.free < LOW_WATER * segment && totals.dead >= segment;
        let is_wasteful = totals.dead > totals.live.max(HIGH_WASTE * segment);
        let step = self.free_dead(state)?.or_try(|| {
            let is_worthwhile = load == Load::Quiet || is_low || is_wasteful;
            // Repacking while a disk is away would trade whole stripes for incomplete ones.
            if !is_worthwhile || !self.store.pool().writes_whole_stripes() {
                return Ok(Step::Idle);
            }
            // Only writers gain from hard work, and a quiet pool has to come to rest.
            let threshold = if is_low && load == Load::Busy { Threshold::FifthDead } else { Threshold::MostlyDead };
            let mut victims = self.victims(state, threshold)?;
            if victims.is_empty() && load == Load::Quiet {
                victims = self.segments_to_merge(state)?;
            }
            Ok(Step::worked_if(self.repack(state, &victims, 4 * segment)? > 0))
        })?;
        state.idle_at = (step == Step::Idle).then_some(situation);
        Ok(step)
    }

    /// The short segments, if there are enough of them.
    fn segments_to_merge(&self, state: &State) -> Result<Vec<Candidate>> {
        let mut short = self.store.view()?.short_segments()?.take(BATCH).collect::<Result<Vec<_>>>()?;
        short.retain(|candidate| !state.passed_over.contains(&candidate.id));
        Ok(if short.len() >= MERGE_AT { short } else { Vec::new() })
    }

    /// Takes dead segments out of the table.
    fn free_dead(&self, state: &mut State) -> Result<Step> {
        let mut worked = false;
        for _ in 0..BATCH {
            let mut txn = self.store.begin_background()?;
            let dead = txn
                .sparse_segments()?
                .take(BATCH)
                .take_while(|candidate| candidate.as_ref().map_or(true, |candidate| candidate.live == 0));
            let mut freed = Vec::new();
            for candidate in dead.collect::<Result<Vec<_>>>()? {
                if txn.changes() < CHANGES_PER_TXN {
                    freed.extend(txn.free_dead(candidate.id)?);
                }
            }
            if txn.changes() == 0 {
                break;
            }
            txn.apply()?;
            if !freed.is_empty() {
                state.freed.extend(freed);
                state.freed_at = self.store.version();
            }
            worked = true;
        }
        Ok(Step::worked_if(worked))
    }

    fn delete_freed(&self, state: &mut State) -> Result<Step> {
        let due = !state.freed.is_empty() && self.store.committer.is_durable(state.freed_at);
        if due {
            self.store.deleter.delete_freed(&std::mem::take(&mut state.freed), state.freed_at)?;
        }
        Ok(Step::worked_if(due))
    }

    /// Frees the dead segments without waiting for the next commit. It is idle if no space came of it.
    fn reclaim(&self, state: &mut State) -> Result<Step> {
        self.free_dead(state)?;
        self.store.sync()?;
        // That commit may have closed a segment, or recorded one, that is dead already.
        if self.free_dead(state)?.worked() {
            self.store.sync()?;
        }
        self.delete_freed(state)
    }

    pub fn reclaim_now(&self) -> Result<Step> {
        self.reclaim(&mut self.state.lock())
    }

    /// Emptiest first, but for one that a crash or an unmount left half moved.
    fn victims(&self, state: &State, threshold: Threshold) -> Result<Vec<Candidate>> {
        let (view, limit) = (self.store.view()?, BATCH + state.passed_over.len());
        let candidates = view.sparse_segments()?.take(limit).chain(view.short_segments()?.take(limit));
        let mut victims = candidates.collect::<Result<Vec<_>>>()?;
        victims
            .retain(|victim| victim.live > 0 && threshold.is_met_by(victim) && !state.passed_over.contains(&victim.id));
        victims.sort_by_key(|victim| victim.live * 1024 / (victim.live + victim.dead));
        if let Some(id) = view.first_forwarded()?.filter(|id| !state.passed_over.contains(id)) {
            // Its bytes may all have been copied already, so it is not held to any budget.
            victims.retain(|victim| victim.id != id);
            victims.insert(0, Candidate { id, live: 0, dead: 0 });
        }
        Ok(victims)
    }

    /// Empties victims for as long as their data fits in `budget` and on the disks; returns how many.
    fn repack(&self, state: &mut State, victims: &[Candidate], mut budget: u64) -> Result<usize> {
        let mut emptied = 0;
        for victim in victims.iter().filter(|victim| !self.store.segments().buffer.holds(victim.id)) {
            if victim.live > budget.min(self.store.room().for_moving) || self.shutdown.stopping() {
                break;
            }
            budget -= victim.live;
            log::debug!("clean: repacking segment {}, which has {} live bytes", victim.id, victim.live);
            match evacuate(&self.store, &self.shutdown, victim.id) {
                Err(error) if matches!(error.errno(), libc::ENOSPC | libc::ECANCELED) => break,
                Err(error) if !self.store.pool().is_writable() => return Err(error),
                Err(error) => log::warn!("cannot repack segment {}: {error}", victim.id),
                Ok(()) => {}
            }
            let view = self.store.view()?;
            if view.in_use(victim.id)? || view.first_forwarded()? == Some(victim.id) {
                state.passed_over.insert(victim.id);
            } else {
                emptied += 1;
            }
        }
        Ok(emptied)
    }

    /// Frees space for a writer that is waiting. If it has worked, it is worth asking for room again.
    pub fn reclaim_for_writer(&self) -> Step {
        self.try_reclaiming_for_writer().unwrap_or_else(|error| {
            log::error!("cannot make room: {error}");
            Step::Idle
        })
    }

    /// Tries the cheapest remedies first.
    fn try_reclaiming_for_writer(&self) -> Result<Step> {
        let free_before = self.store.room().free;
        let state = &mut *self.state.lock();
        let another_thread_has_cleaned = self.store.room().free > free_before;
        if another_thread_has_cleaned {
            return Ok(Step::Worked);
        }
        let mut reaped = 0;
        while reaped < REAP_STEPS && self.fs.reap()?.worked() {
            reaped += 1;
        }
        if self.reclaim(state)?.worked() || reaped > 0 {
            return Ok(Step::Worked);
        }
        self.store.pool().probe();
        self.uncover_dead(state)?
            .or_try(|| self.repack_for_writer(state, free_before))?
            .or_try(|| self.store.compactor.shrink())?
            .or_try(|| self.kept.give_up_oldest())
    }

    fn repack_for_writer(&self, state: &mut State, free_before: u64) -> Result<Step> {
        let (dead_before, victims) = (self.store.space().totals().dead, self.victims(state, Threshold::AnyGain)?);
        let emptied = self.repack(state, &victims, 2 * self.store.segments().capacity() as u64)?;
        if emptied == 0 || self.reclaim(state)? == Step::Idle {
            return Ok(Step::Idle);
        }
        // Padding can leave a repacked segment no better, and then there would be no end to it.
        Ok(Step::worked_if(self.store.space().totals().dead < dead_before || self.store.room().free > free_before))
    }

    /// Brings out dead bytes that the ranks do not show yet.
    fn uncover_dead(&self, state: &mut State) -> Result<Step> {
        let room = self.store.room();
        if room.dead_in_open_segments > 0 && room.fits_checkpoint() {
            self.store.committer.checkpoint()?;
            // The journal may have grown to hold those bytes.
            self.store.mirrors.trim();
            self.store.pool().probe();
            return Ok(Step::worked_if(self.store.room().dead_in_open_segments < room.dead_in_open_segments));
        }
        // A writer waits for the counting only while there is nothing else to clean.
        let mut steps = 0;
        while steps < REAP_STEPS
            && self.victims(state, Threshold::AnyGain)?.is_empty()
            && state.recount.step(&self.store)?.worked()
        {
            steps += 1;
        }
        Ok(Step::worked_if(steps > 0))
    }
}
