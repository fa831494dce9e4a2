//! Returns dead space: frees dead segments, and repacks sparse and short ones, in the background
//! and for writers that have run out of room.

use std::collections::BTreeSet;

use super::Volume;
use crate::error::{Error, Result};
use crate::meta::{Candidate, LIVE_PER_DEAD, Recount};
use crate::segment::{Segment, SegmentId};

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

#[derive(Default)]
pub(super) struct Cleaner {
    /// Freed segments, whose shards are deleted once this version of the store is durable.
    doomed: Vec<Segment>,
    doomed_at: u64,
    /// Segments that could not be emptied.
    passed_over: BTreeSet<SegmentId>,
    /// What the last background round that found nothing to do saw.
    idle_at: Option<(u64, bool)>,
    recount: Recount,
}

/// Which segments are worth repacking.
#[derive(Clone, Copy, PartialEq)]
enum Appetite {
    /// Those that are mostly dead. The margin keeps a repacked segment from qualifying again.
    Easy,
    Hungry,
    Starving,
}

impl Appetite {
    fn takes(self, candidate: &Candidate) -> bool {
        match self {
            Self::Easy => candidate.dead * 4 >= candidate.live * 5,
            Self::Hungry => candidate.dead * 4 >= candidate.live,
            Self::Starving => candidate.dead * LIVE_PER_DEAD >= candidate.live,
        }
    }
}

impl Volume {
    /// One step of background cleaning; true if it did anything. `quiet` says that no program is
    /// using the pool.
    pub(super) fn clean_step(&self, quiet: bool) -> Result<bool> {
        if self.fs().reap()? {
            return Ok(true);
        }
        let mut cleaner = self.cleaner.lock();
        let worked = self.store.recount_step(&mut cleaner.recount).and_then(|counted| {
            let cleaned = self.background_round(&mut cleaner, (self.store.version(), quiet))?;
            // Counting gives way to programs, by resting after each step.
            Ok(cleaned || (counted && quiet))
        });
        parking_lot::MutexGuard::unlock_fair(cleaner);
        worked
    }

    fn background_round(&self, cleaner: &mut Cleaner, state: (u64, bool)) -> Result<bool> {
        if self.delete_doomed(cleaner)? {
            return Ok(true);
        }
        if cleaner.idle_at == Some(state) || !cleaner.doomed.is_empty() {
            return Ok(false);
        }
        let (quiet, room, totals) = (state.1, self.store.room(), self.store.totals());
        let segment = self.store.segments().capacity() as u64;
        let low = room.free < LOW_WATER * segment && totals.dead >= segment;
        let wasteful = totals.dead > totals.live.max(HIGH_WASTE * segment);
        let mut worked = self.free_dead(cleaner)?;
        // Repacking while a disk is away would trade whole stripes for incomplete ones.
        if !worked && self.writes_whole_stripes() && (quiet || low || wasteful) {
            // Only writers gain from hard work, and a quiet pool has to come to rest.
            let mut victims = self.victims(cleaner, if low && !quiet { Appetite::Hungry } else { Appetite::Easy })?;
            if victims.is_empty() && quiet {
                victims = self.store.view()?.short_segments()?.take(BATCH).collect::<Result<_>>()?;
                victims.retain(|victim| !cleaner.passed_over.contains(&victim.id));
                victims.truncate(if victims.len() >= MERGE_AT { BATCH } else { 0 });
            }
            worked = self.repack(cleaner, &victims, 4 * segment)? > 0;
        }
        cleaner.idle_at = Some(state).filter(|_| !worked);
        Ok(worked)
    }

    /// Takes dead segments out of the table; true if there were any.
    fn free_dead(&self, cleaner: &mut Cleaner) -> Result<bool> {
        let mut worked = false;
        for _ in 0..BATCH {
            let mut txn = self.store.begin_upkeep()?;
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
            txn.commit()?;
            if !freed.is_empty() {
                cleaner.doomed.extend(freed);
                cleaner.doomed_at = self.store.version();
            }
            worked = true;
        }
        Ok(worked)
    }

    fn delete_doomed(&self, cleaner: &mut Cleaner) -> Result<bool> {
        let due = !cleaner.doomed.is_empty() && self.store.is_durable(cleaner.doomed_at);
        if due {
            self.store.delete_freed(&std::mem::take(&mut cleaner.doomed), cleaner.doomed_at)?;
        }
        Ok(due)
    }

    /// Frees the dead segments without waiting for the next commit; true if any space came of it.
    fn reclaim(&self, cleaner: &mut Cleaner) -> Result<bool> {
        self.free_dead(cleaner)?;
        self.store.sync()?;
        // That commit may have closed a segment, or recorded one, that is dead already.
        if self.free_dead(cleaner)? {
            self.store.sync()?;
        }
        self.delete_doomed(cleaner)
    }

    pub(super) fn reclaim_now(&self) -> Result<bool> {
        self.reclaim(&mut self.cleaner.lock())
    }

    /// Emptiest first, but for one that a crash or an unmount left half moved.
    fn victims(&self, cleaner: &Cleaner, appetite: Appetite) -> Result<Vec<Candidate>> {
        let (view, limit) = (self.store.view()?, BATCH + cleaner.passed_over.len());
        let candidates = view.sparse_segments()?.take(limit).chain(view.short_segments()?.take(limit));
        let mut victims = candidates.collect::<Result<Vec<_>>>()?;
        victims.retain(|victim| victim.live > 0 && appetite.takes(victim) && !cleaner.passed_over.contains(&victim.id));
        victims.sort_by_key(|victim| victim.live * 1024 / (victim.live + victim.dead));
        if let Some(id) = view.first_forwarded()?.filter(|id| !cleaner.passed_over.contains(id)) {
            // Its bytes may all have been copied already, so it is not held to any budget.
            victims.retain(|victim| victim.id != id);
            victims.insert(0, Candidate { id, live: 0, dead: 0 });
        }
        Ok(victims)
    }

    /// Empties victims for as long as their data fits in `budget` and on the disks; returns how many.
    fn repack(&self, cleaner: &mut Cleaner, victims: &[Candidate], mut budget: u64) -> Result<usize> {
        let mut emptied = 0;
        for victim in victims.iter().filter(|victim| !self.store.segments().holds(victim.id)) {
            if victim.live > budget.min(self.store.room().for_moving) || self.threads.stopping() {
                break;
            }
            budget -= victim.live;
            match self.evacuate(victim.id) {
                Err(error) if matches!(error.errno(), libc::ENOSPC | libc::ECANCELED) => break,
                Err(error) if self.pool().check_writable().is_err() => return Err(error),
                Err(error) => log::warn!("cannot repack segment {}: {error}", victim.id),
                Ok(()) => {}
            }
            let view = self.store.view()?;
            if view.in_use(victim.id)? || view.first_forwarded()? == Some(victim.id) {
                cleaner.passed_over.insert(victim.id);
            } else {
                emptied += 1;
            }
        }
        Ok(emptied)
    }

    /// Frees space for a writer that is waiting; true if it is worth asking for room again.
    pub(super) fn relieve(&self) -> bool {
        let relieve = || -> Result<bool> {
            let (segment, asked_with) = (self.store.segments().capacity() as u64, self.store.room().free);
            let mut cleaner = self.cleaner.lock();
            if self.store.room().free > asked_with {
                return Ok(true);
            }
            let mut reaped = 0;
            while reaped < REAP_STEPS && self.fs().reap()? {
                reaped += 1;
            }
            if self.reclaim(&mut cleaner)? || reaped > 0 {
                return Ok(true);
            }
            self.pool().probe();
            if self.uncover_dead(&mut cleaner)? {
                return Ok(true);
            }
            let (dead, victims) = (self.store.totals().dead, self.victims(&cleaner, Appetite::Starving)?);
            let emptied = self.repack(&mut cleaner, &victims, 2 * segment)?;
            // Padding can leave a repacked segment no better, and then there is no end to it.
            let has_gained = emptied > 0
                && self.reclaim(&mut cleaner)?
                && (self.store.totals().dead < dead || self.store.room().free > asked_with);
            Ok(has_gained || self.store.shrink()? || self.give_up_kept()?)
        };
        relieve().unwrap_or_else(|error| {
            log::error!("cannot make room: {error}");
            false
        })
    }

    /// Brings out dead bytes that the ranks do not show yet; true if it did anything.
    fn uncover_dead(&self, cleaner: &mut Cleaner) -> Result<bool> {
        let room = self.store.room();
        if room.dead_in_open_segments > 0 && !room.tight {
            self.store.checkpoint()?;
            // The journal may have grown to hold those bytes.
            self.store.mirrors().trim();
            self.pool().probe();
            return Ok(self.store.room().dead_in_open_segments < room.dead_in_open_segments);
        }
        // A writer waits for the counting only while there is nothing else to clean.
        let mut steps = 0;
        while steps < REAP_STEPS
            && self.victims(cleaner, Appetite::Starving)?.is_empty()
            && self.store.recount_step(&mut cleaner.recount)?
        {
            steps += 1;
        }
        Ok(steps > 0)
    }

    /// Empties a segment for recoding or draining, making room as it goes.
    pub(super) fn rewrite(&self, id: SegmentId) -> Result<()> {
        let segment = self.store.segments().capacity() as u64;
        while self.store.room().free < segment && self.relieve() {}
        let no_room = Error::new(libc::ENOSPC, "no room to move data; delete files or add a disk");
        // Unlike repacking, this may not give back what it borrows from the margin.
        if self.store.room().tight {
            return Err(no_room);
        }
        self.evacuate(id).map_err(|error| if error.errno() == libc::ENOSPC { no_room } else { error })?;
        if self.store.view()?.in_use(id)? {
            return Err(Error::io("part of it is lost; delete or restore the files that `pbfs status` lists"));
        }
        Ok(())
    }
}
