//! Goes through the segment table to find what lacks shards and what has to move. It keeps only
//! the most urgent work, so its memory does not grow with the pool.

use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::recode_record::RecodeRecord;
use crate::clock::Instant;
use crate::code::Params;
use crate::error::Result;
use crate::maintain::support::{Published, Shutdown, Subscription, WorkQueue};
use crate::meta::{Store, View};
use crate::pool::{DiskId, MemberStatus, Role};
use crate::segment::{Segment, SegmentId};
use crate::status::ActivityKind;

/// A survey that no event calls for is repeated this often while a shard waits for room.
const RECHECK_ROOM: Duration = Duration::from_secs(5);
/// The most segments that one survey queues.
const QUEUE: usize = 1 << 16;
/// The rows that are read under one view, which holds up writers.
const BATCH: usize = 1024;

/// What has to happen to a shard. The more urgent come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ShardAction {
    /// On no disk that is expected back.
    Rebuild,
    /// On a disk that has been away for longer than the grace period.
    Overdue,
    /// On a disk that can be read and no longer written.
    Rescue,
    /// On a working disk that is leaving.
    Drain,
    /// On a disk that may be back in a moment.
    Wait,
    Stay,
}

impl ShardAction {
    pub fn of(roster: &[MemberStatus], disk: DiskId) -> Self {
        let Some(status) = roster.iter().find(|status| status.id == disk) else { return Self::Rebuild };
        match (status.fault, status.role) {
            (None, Role::Leaving) => Self::Drain,
            (None, _) => Self::Stay,
            (Some(_), Role::Active) if !status.overdue => Self::Wait,
            (Some(fault), _) if fault.readable() => Self::Rescue,
            (Some(_), Role::Leaving) => Self::Rebuild,
            (Some(_), _) => Self::Overdue,
        }
    }

    pub fn moves(self) -> bool {
        self <= Self::Drain
    }

    /// Whether the shard counts towards redundancy.
    pub fn is_safe(self) -> bool {
        matches!(self, Self::Drain | Self::Stay)
    }
}

/// The state of the segments in use, at one moment.
#[derive(Clone, Default)]
pub struct Survey {
    /// The members as they were then.
    pub roster: Vec<MemberStatus>,
    /// The pool's code then; `None` before the first survey.
    pub code: Option<Params>,
    /// The fewest further shards that any segment could lose; negative if one cannot be read whole.
    pub least_redundancy: Option<i64>,
    /// Segments without all their shards, and how many of those can be given some now.
    pub lacking: u64,
    pub repairable: u64,
    /// Segments that are to get the pool's code.
    pub in_old_code: u64,
    /// Segments that keep another code, since a recode was cancelled.
    pub left_in_other_codes: u64,
    /// Bytes of data in each code.
    pub data_by_code: HashMap<Params, u64>,
    /// Whether a shard waits for a disk to have room for it.
    pub short_of_room: bool,
    /// Bytes of shards to write in repairs and drains.
    pub to_write: u64,
    /// Bytes of data to rewrite.
    pub to_rewrite: u64,
    /// Bytes of shards on each disk.
    pub stored: BTreeMap<DiskId, u64>,
    /// The disks that lack shards which they are the only ones to have a place for.
    pub rebuilding: BTreeSet<DiskId>,
}

impl Survey {
    /// Whether `roster` agrees with the survey's in everything that bears on where shards belong.
    pub fn has_members(&self, roster: &[MemberStatus]) -> bool {
        let essence =
            |status: &MemberStatus| (status.id, status.role, status.fault, status.overdue, status.attach_count);
        self.roster.iter().map(essence).eq(roster.iter().map(essence))
    }

    /// `None` for the kinds of work that go through every segment.
    pub fn bytes_left(&self, kind: ActivityKind) -> Option<u64> {
        match kind {
            ActivityKind::Repair | ActivityKind::Drain => Some(self.to_write),
            ActivityKind::Recode => Some(self.to_rewrite),
            ActivityKind::Rebalance | ActivityKind::Scrub | ActivityKind::Defrag => None,
        }
    }

    pub fn bytes_stored(&self) -> u64 {
        self.stored.values().sum()
    }

    pub fn data_not_in(&self, code: Params) -> u64 {
        self.data_by_code.iter().filter(|(other, _)| **other != code).map(|(_, bytes)| bytes).sum()
    }

    pub fn stored_on(&self, disk: DiskId) -> u64 {
        self.stored.get(&disk).copied().unwrap_or(0)
    }
}

/// A survey under way.
struct Tally<'a> {
    survey: Survey,
    /// The disks that take new shards, with their room.
    targets: Vec<(DiskId, u64)>,
    queue: &'a WorkQueue,
    /// Whether a recode has been cancelled.
    leaves_other_codes: bool,
    /// By redundancy; the least urgent is on top, to be dropped.
    repairs: BinaryHeap<(i64, SegmentId)>,
    rewrites: VecDeque<SegmentId>,
}

impl Tally<'_> {
    fn count(&mut self, view: &View<'_>, segment: &Segment) -> Result<()> {
        let (survey, code, size) = (&mut self.survey, segment.geometry.code, segment.geometry.file_len());
        let actions: Vec<_> = segment.shards.iter().map(|shard| ShardAction::of(&survey.roster, shard.disk)).collect();
        let moving = actions.iter().filter(|action| action.moves()).count();
        let in_other_code = survey.code != Some(code);
        let is_as_safe = moving == 0 && survey.code.is_some_and(|wanted| code.r() >= wanted.r());
        let in_old_code = in_other_code && !(self.leaves_other_codes && is_as_safe);
        let needs_work = in_other_code || actions.iter().any(|&action| action != ShardAction::Stay);
        if needs_work && !view.in_use(segment.id)? {
            return Ok(());
        }
        segment.shards.iter().for_each(|shard| *survey.stored.entry(shard.disk).or_default() += size);
        let lacking = actions.iter().filter(|action| !action.is_safe()).count();
        let redundancy = code.r() as i64 - lacking as i64;
        survey.least_redundancy = Some(survey.least_redundancy.map_or(redundancy, |least| least.min(redundancy)));
        survey.lacking += u64::from(lacking > 0);
        survey.in_old_code += u64::from(in_old_code);
        survey.left_in_other_codes += u64::from(in_other_code && !in_old_code);
        *survey.data_by_code.entry(code).or_default() += segment.geometry.len as u64;
        if self.queue.has_given_up(segment.id) || (moving == 0 && !in_old_code) {
            return Ok(());
        }

        // A disk can take a shard only if it has none of this segment yet.
        let vacant: Vec<_> =
            self.targets.iter().filter(|(id, _)| segment.shards.iter().all(|shard| shard.disk != *id)).collect();
        let with_room = vacant.iter().filter(|(_, room)| *room >= size).count();
        survey.short_of_room |= with_room < moving.min(vacant.len());
        if lacking > 0 && vacant.len() <= moving {
            survey.rebuilding.extend(vacant.iter().map(|(id, _)| id));
        }
        let movable = moving.min(with_room);
        if movable > 0 {
            survey.repairable += u64::from(lacking > 0);
            survey.to_write += movable as u64 * size;
            self.repairs.push((redundancy, segment.id));
            if self.repairs.len() > QUEUE {
                self.repairs.pop();
            }
        } else if in_old_code || actions.contains(&ShardAction::Drain) {
            survey.to_rewrite += segment.geometry.len as u64;
            if self.rewrites.len() < QUEUE {
                self.rewrites.push_back(segment.id);
            }
        }
        Ok(())
    }
}

/// The segments that have the least redundancy. Taking one level at a time lets the next survey
/// show the redundancy that has been regained.
fn most_urgent(repairs: BinaryHeap<(i64, SegmentId)>) -> VecDeque<SegmentId> {
    let repairs = repairs.into_sorted_vec();
    repairs.iter().take_while(|(redundancy, _)| *redundancy == repairs[0].0).map(|(_, id)| *id).collect()
}

pub struct Surveyor {
    store: Arc<Store>,
    shutdown: Arc<Shutdown>,
    latest: Published<Arc<Survey>>,
}

impl Surveyor {
    pub fn new(store: Arc<Store>, shutdown: Arc<Shutdown>) -> Self {
        Self { store, shutdown, latest: Published::default() }
    }

    pub fn latest(&self) -> Arc<Survey> {
        self.latest.get()
    }

    pub fn subscribe(&self) -> Subscription<Arc<Survey>> {
        self.latest.subscribe()
    }

    /// Stands in for the first survey of a pool that was healthy when it was last idle.
    pub fn assume_whole(&self) {
        let least_redundancy = Some(self.store.pool().label().code.r() as i64);
        self.latest.set(Arc::new(Survey { least_redundancy, ..Survey::default() }));
    }

    /// Whether the members or the code have changed since the last survey.
    pub fn has_pool_changed(&self) -> bool {
        let (pool, latest) = (self.store.pool(), self.latest());
        !latest.has_members(&pool.roster()) || latest.code != Some(pool.label().code)
    }

    pub fn is_due(&self, queue: &WorkQueue) -> bool {
        if !queue.repairs.is_empty() {
            return false;
        }
        let Some(last) = queue.surveyed else { return queue.rewrites.is_empty() };
        // Writes to a degraded pool bring a stream of incomplete segments; surveys keep to a tenth of the time.
        let (since, pause) = (last.ended.elapsed(), 10 * last.took);
        let all_work =
            self.store.pool().roster().iter().all(|status| status.role != Role::Active || status.is_working());
        let due_for_new_segments = self.store.unsurveyed().get().needing_work > 0 && (all_work || since >= pause);
        let due_for_room = self.latest().short_of_room && since >= RECHECK_ROOM.max(pause);
        due_for_new_segments || due_for_room
    }

    /// Fills the queue and publishes the survey, unless it takes longer than `time`.
    pub fn run(&self, queue: &mut WorkQueue, time: Duration) -> Result<()> {
        let (began, pool) = (Instant::now(), self.store.pool());
        let (label, roster) = (pool.label(), pool.roster());
        // Segments are in the table only after a commit, and a repair may raise `can_lose` only after one.
        if pool.is_writable() {
            self.store.sync()?;
        }
        let (unsurveyed, recode) = (self.store.unsurveyed().get(), RecodeRecord::load(&self.store)?);
        let mut tally = Tally {
            survey: Survey { roster, code: Some(label.code), ..Survey::default() },
            targets: pool.capacity(label.margin()).rooms.iter().map(|(member, room)| (member.id(), *room)).collect(),
            queue,
            leaves_other_codes: recode.is_some_and(|record| record.has_been_stopped_at(label.code)),
            repairs: BinaryHeap::new(),
            rewrites: VecDeque::new(),
        };
        let mut from = Some(SegmentId::MIN);
        while let Some(first) = from.take() {
            if began.elapsed() > time || self.shutdown.stopping() {
                return Ok(());
            }
            let view = self.store.view()?;
            for segment in view.segments(first)?.take(BATCH) {
                let segment = segment?;
                self.store.segments().sizing.note_stored(&segment.geometry);
                tally.count(&view, &segment)?;
                from = Some(segment.id.next()).filter(|&next| next > first);
            }
        }
        let Tally { survey, repairs, rewrites, .. } = tally;
        queue.fill(most_urgent(repairs), rewrites, began);
        log::debug!(
            "survey: {} segments lack shards and {} have an old code; {} repairs and {} rewrites are queued",
            survey.lacking,
            survey.in_old_code,
            queue.repairs.len(),
            queue.rewrites.len()
        );
        let (all_are_whole, in_old_code) = (survey.lacking == 0, survey.in_old_code);
        // In this order, so that the status finds each incomplete segment in at least one of the two.
        self.latest.set(Arc::new(survey));
        self.store.unsurveyed().acknowledge(unsurveyed);
        if all_are_whole && pool.is_writable() && self.store.view()?.may_lack_shards()? {
            let mut txn = self.store.begin_background()?;
            txn.note_all_whole();
            txn.apply()?;
        }
        if recode.is_some_and(|record| record.to == label.code) && pool.is_writable() {
            self.note_if_recode_has_ended(in_old_code)?;
        }
        Ok(())
    }

    /// From then on it cannot be cancelled. A damaged segment may never get the new code.
    fn note_if_recode_has_ended(&self, in_old_code: u64) -> Result<()> {
        let damaged = self.store.view()?.damaged_segments()?.take(in_old_code as usize).count();
        if damaged as u64 == in_old_code { RecodeRecord::delete(&self.store) } else { Ok(()) }
    }
}
