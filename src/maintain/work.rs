//! Decides which step of repair, scrub or reshaping comes next.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use parking_lot::MutexGuard;

use super::Volume;
use super::damage::Listing;
use super::pace::Demand;
use super::rebalance::Rebalance;
use super::report::ActivityKind;
use super::scrub::Scrub;
use super::suspects::StoredSuspects;
use super::sweep::Sweeps;
use crate::clock::Instant;
use crate::error::{Error, Result};
use crate::meta::Shortfall;
use crate::pool::{Role, Standing};
use crate::segment::SegmentId;

/// A survey that no event calls for is repeated this often while a shard waits for room.
const RECHECK_ROOM: Duration = Duration::from_secs(5);
/// Work that failed is tried again after this long, if no disk comes or goes before.
const RETRY_FAILED: Duration = Duration::from_secs(60);

/// How far down the list of duties to go.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Urgency {
    /// Whatever restores redundancy, and draining.
    Repair,
    /// Also recoding and rebalancing.
    Reshape,
    Scrub,
}

#[derive(Default)]
pub(super) struct Work {
    /// The most urgent of the segments with shards to rebuild or move.
    pub repairs: VecDeque<SegmentId>,
    /// Segments whose data has to go into new ones.
    pub rewrites: VecDeque<SegmentId>,
    /// Segments on which work has failed, which are left alone until something changes.
    pub stuck: BTreeSet<SegmentId>,
    /// The last such failure that may pass, and when it was.
    pub failure: Option<(Error, Instant)>,
    pub demand: Option<[Demand; 2]>,
    pub suspects: StoredSuspects,
    pub sweeps: Sweeps,
    pub listing: Listing,
    pub rebalance: Rebalance,
    pub scrub: Option<Scrub>,
    /// When the last survey ended and how long it took, unless work has outdated it since.
    survey: Option<(Instant, Duration)>,
}

impl Work {
    pub fn surveyed(&mut self, began: Instant) {
        self.survey = Some((Instant::now(), began.elapsed()));
    }

    /// Asks for a new survey once the queued repairs are done. It must not wait for a whole recode.
    pub fn outdate_survey(&mut self) {
        self.survey = None;
        self.rewrites.clear();
    }

    fn forget_failures(&mut self) {
        (self.survey, self.failure) = (None, None);
        self.stuck.clear();
        self.repairs.clear();
        self.rewrites.clear();
        self.listing.recheck();
    }

    pub fn give_up(&mut self, id: SegmentId, error: Option<Error>) {
        self.stuck.insert(id);
        if let Some(error) = error {
            if self.failure.as_ref().is_none_or(|(last, _)| *last != error) {
                log::error!("segment {id}: {error}");
            }
            self.failure = Some((error, Instant::now()));
        }
    }

    /// For a failure that concerns no one segment.
    pub fn note_failure(&mut self, error: Error) {
        log::warn!("{error}");
        self.failure = Some((error, Instant::now()));
    }
}

/// Whether two rosters agree in everything that bears on where shards belong.
pub(super) fn same_members(a: &[Standing], b: &[Standing]) -> bool {
    let essence =
        |standing: &Standing| (standing.id, standing.role, standing.fault, standing.overdue, standing.admissions);
    a.iter().map(essence).eq(b.iter().map(essence))
}

impl Volume {
    /// Does one step of the most urgent work; false if there is none.
    pub(super) fn work_step(&self, urgency: Urgency) -> Result<bool> {
        let mut work = self.work.lock();
        let worked = self.next_step(&mut work, urgency);
        self.board.lock().failure = work.failure.as_ref().map(|(error, _)| error.to_string());
        MutexGuard::unlock_fair(work);
        worked
    }

    /// Gives everything that failed another try.
    pub(super) fn retry(&self, work: &mut Work) {
        work.forget_failures();
        work.sweeps.retry(&self.board.lock().checked);
    }

    pub(super) fn check_open(&self) -> Result<()> {
        if self.threads.stopping() {
            return Err(Error::new(libc::ECANCELED, "the pool is being unmounted; the work goes on at the next mount"));
        }
        Ok(())
    }

    fn next_step(&self, work: &mut Work, urgency: Urgency) -> Result<bool> {
        self.check_open()?;
        if self.wants_survey(work) {
            return self.take_census(work, Duration::MAX).map(|()| true);
        }
        if self.pool().check_writable().is_err() {
            self.board.lock().finish_all();
            return Ok((self.pool().read_only() && self.sweep_step(work)?) || self.list_damage(work)?);
        }
        // A sweep is quick, and until it is done nobody knows how much a disk that has come back is worth.
        if self.has_unchecked_disk() && self.sweep_step(work)? {
            return Ok(true);
        }
        if self.repair_step(work)? || self.sweep_step(work)? || self.check_step(work)? || self.dismiss_drained()? {
            return Ok(true);
        }
        if self.kept_step(work)? {
            return Ok(true);
        }
        self.board.lock().finish(&[ActivityKind::Repair, ActivityKind::Drain]);
        if self.list_damage(work)? {
            return Ok(true);
        }
        if urgency >= Urgency::Reshape && (self.rewrite_step(work)? || self.rebalance_step(work)?) {
            return Ok(true);
        }
        Ok(urgency >= Urgency::Scrub && self.scrub_step(work)?)
    }

    fn wants_survey(&self, work: &mut Work) -> bool {
        let (roster, code, board) = (self.pool().roster(), self.pool().label().code, self.board.lock());
        let changed = !same_members(&board.census.roster, &roster) || board.census.code != Some(code);
        let short_of_room = board.census.short_of_room;
        drop(board);
        if changed || work.failure.as_ref().is_some_and(|(_, at)| at.elapsed() >= RETRY_FAILED) {
            self.retry(work);
        }
        if !work.repairs.is_empty() {
            return false;
        }
        let Some((ended, took)) = work.survey else { return work.rewrites.is_empty() };
        // Writes to a degraded pool bring a stream of incomplete segments; surveys keep to a tenth of the time.
        let all_here = roster.iter().all(|standing| standing.role != Role::Active || standing.fault.is_none());
        let arrivals = self.store.arrivals().incomplete > 0 && (all_here || ended.elapsed() >= 10 * took);
        arrivals || (short_of_room && ended.elapsed() >= RECHECK_ROOM.max(10 * took))
    }

    fn has_unchecked_disk(&self) -> bool {
        let (roster, board) = (self.pool().roster(), self.board.lock());
        roster.iter().any(|standing| standing.fault.is_none() && !board.is_checked(standing))
    }

    /// Deletes files that were kept, once their time is up or a repair needs their space.
    fn kept_step(&self, work: &mut Work) -> Result<bool> {
        let mirror_needs_room = self.store.mirrors().health().shortfall == Some(Shortfall::NoRoom);
        let repair_needs_room = self.board.lock().census.short_of_room;
        if (mirror_needs_room || repair_needs_room) && self.give_up_kept()? {
            work.outdate_survey();
            return Ok(true);
        }
        self.expire_kept()
    }

    /// Drops a leaving member that no segment needs any more.
    fn dismiss_drained(&self) -> Result<bool> {
        let (label, board) = (self.pool().label(), self.board.lock());
        let drained = |standing: &&Standing| {
            standing.role == Role::Leaving
                && !board.census.stored.contains_key(&standing.id)
                && !label.mirrors.contains(&standing.id)
        };
        let Some(id) = board.census.roster.iter().find(drained).map(|standing| standing.id) else { return Ok(false) };
        drop(board);
        self.store.sync()?;
        self.store.segments().barrier().wait();
        self.pool().dismiss(id)?;
        self.kept.retain_disks(|disk| disk != id);
        Ok(true)
    }

    /// Moves one segment's data into new segments, which get the pool's code and working disks.
    fn rewrite_step(&self, work: &mut Work) -> Result<bool> {
        // With disks missing, the new segments would have less redundancy than either code.
        if work.rewrites.is_empty() || !self.writes_whole_stripes() {
            self.board.lock().finish(&[ActivityKind::Recode]);
            return Ok(false);
        }
        if self.held_back(&self.repair_pace) {
            return Ok(true);
        }
        let Some(id) = work.rewrites.pop_front() else { return Ok(false) };
        work.survey = None;
        let len = self.store.view()?.segment(id)?.map_or(0, |segment| segment.layout.len as u64);
        self.board.lock().advance(ActivityKind::Recode, 0);
        self.paced(&self.repair_pace, || {
            if let Err(error) = self.rewrite(id) {
                work.give_up(id, Some(error));
            }
            len
        });
        self.board.lock().advance(ActivityKind::Recode, len);
        Ok(true)
    }

    pub(super) fn writes_whole_stripes(&self) -> bool {
        self.pool().active().len() >= self.pool().label().code.n()
    }
}
