//! Goes through the segment table to find what lacks shards and what has to move. It keeps only
//! the most urgent work, so its memory does not grow with the pool.

use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::time::Duration;

use super::Volume;
use super::work::Work;
use crate::clock::Instant;
use crate::code::Params;
use crate::error::Result;
use crate::meta::View;
use crate::pool::{DiskId, Role, Standing};
use crate::segment::{Segment, SegmentId, margin};

const QUEUE: usize = 1 << 16;
/// Rows per view, which holds up writers.
const BATCH: usize = 1024;

/// What has to happen to a shard. The more urgent come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fate {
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

impl Fate {
    pub fn of(roster: &[Standing], disk: DiskId) -> Self {
        let Some(standing) = roster.iter().find(|standing| standing.id == disk) else { return Self::Rebuild };
        match (standing.fault, standing.role) {
            (None, Role::Leaving) => Self::Drain,
            (None, _) => Self::Stay,
            (Some(_), Role::Active) if !standing.overdue => Self::Wait,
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
pub(super) struct Census {
    /// The members as they were then.
    pub roster: Vec<Standing>,
    pub code: Option<Params>,
    /// The fewest shards that any segment has to spare; negative if one cannot be read whole.
    pub least_spare: Option<i64>,
    /// Segments without all their shards, and how many of those can be given some now.
    pub lacking: u64,
    pub repairable: u64,
    /// Segments that do not have the pool's code.
    pub outdated: u64,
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

struct Surveyor<'a> {
    census: Census,
    /// The disks that take new shards, with their room.
    targets: Vec<(DiskId, u64)>,
    stuck: &'a BTreeSet<SegmentId>,
    /// By shards to spare; the least urgent is on top, to be dropped.
    repairs: BinaryHeap<(i64, SegmentId)>,
    rewrites: Vec<SegmentId>,
}

impl Surveyor<'_> {
    fn count(&mut self, view: &View<'_>, segment: &Segment) -> Result<()> {
        let (census, code, size) = (&mut self.census, segment.layout.code, segment.layout.file_len());
        let fates: Vec<_> = segment.shards.iter().map(|shard| Fate::of(&census.roster, shard.disk)).collect();
        let outdated = census.code != Some(code);
        if (outdated || fates.iter().any(|&fate| fate != Fate::Stay)) && !view.in_use(segment.id)? {
            return Ok(());
        }
        segment.shards.iter().for_each(|shard| *census.stored.entry(shard.disk).or_default() += size);
        let lacking = fates.iter().filter(|fate| !fate.is_safe()).count();
        let spare = code.r() as i64 - lacking as i64;
        census.least_spare = Some(census.least_spare.map_or(spare, |least| least.min(spare)));
        census.lacking += u64::from(lacking > 0);
        census.outdated += u64::from(outdated);
        let moving = fates.iter().filter(|fate| fate.moves()).count();
        if self.stuck.contains(&segment.id) || (moving == 0 && !outdated) {
            return Ok(());
        }

        let vacant: Vec<_> =
            self.targets.iter().filter(|(id, _)| segment.shards.iter().all(|shard| shard.disk != *id)).collect();
        let roomy = vacant.iter().filter(|(_, room)| *room >= size).count();
        census.short_of_room |= roomy < moving.min(vacant.len());
        if lacking > 0 && vacant.len() <= moving {
            census.rebuilding.extend(vacant.iter().map(|(id, _)| id));
        }
        if moving.min(roomy) > 0 {
            census.repairable += u64::from(lacking > 0);
            census.to_write += moving.min(roomy) as u64 * size;
            self.repairs.push((spare, segment.id));
            if self.repairs.len() > QUEUE {
                self.repairs.pop();
            }
        } else if outdated || fates.contains(&Fate::Drain) {
            census.to_rewrite += segment.layout.len as u64;
            if self.rewrites.len() < QUEUE {
                self.rewrites.push(segment.id);
            }
        }
        Ok(())
    }
}

impl Volume {
    /// Brings the status of a pool that takes no writes up to date, without any background thread.
    pub fn survey(&self) -> Result<()> {
        let mut work = self.work.lock();
        self.take_census(&mut work, Duration::MAX)?;
        self.look_at_disks(&mut work, Duration::MAX)?;
        while self.store.check_gaps_step()? {}
        self.list_damage(&mut work).map(drop)
    }

    pub(super) fn survey_within(&self, time: Duration) -> Result<()> {
        self.take_census(&mut self.work.lock(), time)
    }

    /// Fills the queues of `work`, unless it takes longer than `time`.
    pub(super) fn take_census(&self, work: &mut Work, time: Duration) -> Result<()> {
        let (began, label, roster) = (Instant::now(), self.pool().label(), self.pool().roster());
        // Segments are in the table only after a commit, and a repair counts only after one.
        if self.pool().check_writable().is_ok() {
            self.store.sync()?;
        }
        let arrivals = self.store.arrivals();
        let rooms = self.pool().capacity(margin(&label)).rooms;
        let mut surveyor = Surveyor {
            census: Census { roster, code: Some(label.code), ..Census::default() },
            targets: rooms.iter().map(|(member, room)| (member.id(), *room)).collect(),
            stuck: &work.stuck,
            repairs: BinaryHeap::new(),
            rewrites: Vec::new(),
        };
        let mut from = Some(SegmentId::MIN);
        while let Some(first) = from.take() {
            if began.elapsed() > time || self.threads.stopping() {
                return Ok(());
            }
            let view = self.store.view()?;
            for segment in view.segments(first)?.take(BATCH) {
                let segment = segment?;
                surveyor.count(&view, &segment)?;
                from = Some(segment.id.next()).filter(|&next| next > first);
            }
        }
        let Surveyor { census, repairs, rewrites, .. } = surveyor;
        // One level at a time, so that the survey after it shows the redundancy that has been regained.
        let repairs = repairs.into_sorted_vec();
        work.repairs = repairs.iter().take_while(|(spare, _)| *spare == repairs[0].0).map(|(_, id)| *id).collect();
        work.rewrites = rewrites.into();
        work.surveyed(began);
        let whole = census.lacking == 0;
        self.board.lock().post(census);
        self.store.acknowledge(arrivals);
        if whole && self.pool().check_writable().is_ok() && self.store.view()?.may_lack_shards()? {
            let mut txn = self.store.begin_upkeep()?;
            txn.note_all_whole();
            txn.commit()?;
        }
        Ok(())
    }
}
