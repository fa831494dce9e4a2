//! The steps of getting a cell: fetching it, waiting no longer than decoding would take, and choosing
//! the disks to go round.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::hedge::{self, HedgeBudget, LEAST_SLOW, Verdict};
use crate::code::{Cell, Schedule};
use crate::disk::{self, Buffer, Lane, Pending};
use crate::error::{Error, Result};
use crate::pool::{Member, Pool};
use crate::segment::geometry::Segment;
use crate::segment::shard::format::{HeaderCache, Shard, is_damage};
use crate::segment::suspects::Suspects;

/// How often a waiter judges the disk.
const LOOK_EVERY: Duration = Duration::from_millis(50);

/// A read of part of a shard, under way. Dropping it cancels the read, unless the disk has begun it.
pub(super) struct Fetch {
    node: usize,
    pub member: Member,
    pending: Pending<Bytes>,
    _wanted: Arc<()>,
}

impl Fetch {
    pub fn linger(&self) {
        self.pending.linger();
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Miss {
    Failed,
    /// It may still come.
    Slow,
}

/// When a waiter gives up on a disk that has not failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum GiveUp {
    Never,
    IfSlow,
    IfSlowOrStalled,
}

impl GiveUp {
    /// For the reads that decode something while `avoided` of the shards are done without.
    pub fn on_helper(segment: &Segment, avoided: usize) -> Self {
        if avoided >= segment.geometry.code.r() { Self::Never } else { Self::IfSlow }
    }
}

/// Runs a schedule into new buffers.
pub(super) fn decode(schedule: &Schedule, inputs: &[Bytes], len: usize) -> Vec<Bytes> {
    let mut outputs: Vec<_> = schedule.outputs().iter().map(|_| Buffer::new(len)).collect();
    let inputs: Vec<_> = inputs.iter().map(|input| &input[..]).collect();
    schedule.run(&inputs, &mut outputs.iter_mut().map(|output| &mut output[..]).collect::<Vec<_>>());
    outputs.into_iter().map(Bytes::from_owner).collect()
}

/// Finds and reads the shards of a segment, for programs and for repair alike.
pub struct Fetcher {
    pub(super) pool: Arc<Pool>,
    pub(super) headers: Arc<HeaderCache>,
    suspects: Arc<Suspects>,
    hedges: HedgeBudget,
}

impl Fetcher {
    pub fn new(pool: Arc<Pool>, suspects: Arc<Suspects>) -> Self {
        let headers = Arc::new(HeaderCache::new(pool.options().memory.headers));
        Self { pool, headers, suspects, hedges: HedgeBudget::new() }
    }

    /// The disk with this node's shard, if it can be read.
    pub(super) fn holder(&self, segment: &Segment, node: usize) -> Option<Member> {
        self.pool.member(segment.shards[node].disk)
    }

    /// The nodes whose shards are on no disk that is here.
    pub fn absent(&self, segment: &Segment) -> Vec<usize> {
        (0..segment.shards.len()).filter(|&node| self.holder(segment, node).is_none()).collect()
    }

    /// Fails if one of the segment's disks is absent only because this user may not read it.
    pub(super) fn check_access(&self, segment: &Segment) -> Result<()> {
        let absent: Vec<_> = self.absent(segment).into_iter().map(|node| segment.shards[node].disk).collect();
        let notes = self.pool.roster().into_iter().filter(|status| absent.contains(&status.id));
        let denial = notes.filter_map(|status| status.note).find(|note| disk::tells_of_denial(note));
        denial.map_or(Ok(()), |denial| Err(Error::io(denial)))
    }

    /// Asks for the segment to be checked and healed, unless the shard's whole disk has gone.
    pub fn suspect(&self, segment: &Segment, node: usize) {
        if let Some(holder) = self.holder(segment, node) {
            self.suspects.add(segment.id, holder.id());
        }
    }

    /// Starts reading `range` of a cell for a program that waits. `None` if the shard's disk is not here.
    pub(super) fn fetch(&self, segment: &Segment, cell: Cell, range: &Range<usize>) -> Option<Fetch> {
        self.fetch_run(segment, cell.node, segment.geometry.in_body(cell, range), Lane::Read)
    }

    /// Starts reading `range` of a shard's body. `None` if its disk is not here.
    pub(super) fn fetch_run(&self, segment: &Segment, node: usize, range: Range<usize>, lane: Lane) -> Option<Fetch> {
        let member = self.holder(segment, node)?;
        let (shard, wanted) = (Shard::new(self.pool.label().pool, segment, node), Arc::new(()));
        let (file, drive) = (shard.name.file(&member), member.drive().clone());
        let (headers, waiter) = (self.headers.clone(), Arc::downgrade(&wanted));
        let pending = member.drive().submit(lane, move |disk| {
            if waiter.strong_count() == 0 {
                Ok(Bytes::new())
            } else {
                shard.read_verified(&drive, disk, &file, &headers, range)
            }
        });
        self.hedges.note_read();
        Some(Fetch { node, member, pending, _wanted: wanted })
    }

    pub(super) fn collect(&self, segment: &Segment, fetch: &Fetch, give_up: GiveUp) -> Result<Bytes, Miss> {
        self.await_fetch(segment, fetch, give_up).ok_or(Miss::Slow)?.map_err(|_| Miss::Failed)
    }

    /// Like [`collect`](Self::collect), but gives the disk's error. `None` if it has given up.
    pub(super) fn await_fetch(&self, segment: &Segment, fetch: &Fetch, give_up: GiveUp) -> Option<io::Result<Bytes>> {
        let drive = fetch.member.drive();
        let result = loop {
            let is_too_slow = give_up != GiveUp::Never && drive.slow();
            if let Some(result) = fetch.pending.wait_for(if is_too_slow { Duration::ZERO } else { LOOK_EVERY }) {
                break result;
            }
            let is_stalled = !is_too_slow && self.judge(&fetch.member) == Verdict::Stalled;
            let may_hedge = is_stalled && give_up == GiveUp::IfSlowOrStalled;
            if is_too_slow || (may_hedge && self.hedges.try_spend(segment.geometry.code.k())) {
                return None;
            }
        };
        if drive.service_time() > Some(LEAST_SLOW) {
            self.judge(&fetch.member);
        }
        if let Err(error) = &result
            && !disk::is_denial(error)
        {
            if is_damage(error) {
                fetch.member.count_damage();
            }
            self.suspect(segment, fetch.node);
        }
        Some(result)
    }

    /// Marks the disk if it is slow.
    fn judge(&self, member: &Member) -> Verdict {
        let (drive, mut others) = (member.drive(), self.pool.members.present());
        others.retain(|other| other.id() != member.id());
        let times = others.iter().filter_map(|other| other.drive().service_time()).collect();
        let (service_time, delay) = (drive.service_time(), drive.read_delay());
        let verdict = hedge::judge(service_time, delay, times);
        if verdict == Verdict::Slow && !drive.slow() {
            log::debug!(
                "disk {} is slow, so reads go round it: {service_time:?} for each read, {delay:?}",
                member.id()
            );
            drive.mark_slow();
        }
        verdict
    }

    /// Whether this node's data is decoded rather than read.
    pub(super) fn avoids(&self, segment: &Segment, node: usize) -> bool {
        self.holder(segment, node)
            .is_none_or(|member| member.drive().slow() && self.to_avoid(segment, &[]).contains(&node))
    }

    /// `lost`, the nodes that are absent, and as many slow ones as the code can do without.
    pub(super) fn to_avoid(&self, segment: &Segment, lost: &[usize]) -> Vec<usize> {
        let (mut avoid, mut slow) = (Vec::new(), Vec::new());
        for node in 0..segment.shards.len() {
            match self.holder(segment, node).filter(|_| !lost.contains(&node)) {
                None => avoid.push(node),
                Some(member) if member.drive().slow() => slow.push(node),
                Some(_) => {}
            }
        }
        slow.truncate(segment.geometry.code.r().saturating_sub(avoid.len()));
        avoid.extend(slow);
        avoid.sort_unstable();
        avoid
    }

    pub(super) fn unreadable(&self, segment: &Segment) -> Error {
        Error::io(format!(
            "segment {} cannot be read: more than {} of its shards are missing or damaged; see `pbfs status`",
            segment.id,
            segment.geometry.code.r()
        ))
    }
}
