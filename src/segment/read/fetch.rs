//! The steps of getting a cell: fetching it, waiting no longer than decoding would take, and choosing
//! the disks to go round.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::code::{Cell, Schedule};
use crate::disk::{Buffer, Pending};
use crate::error::{Error, Result};
use crate::pool::{Member, Pool};
use crate::segment::geometry::Segment;
use crate::segment::shard::format::{HeaderCache, Shard, is_damage};
use crate::segment::suspects::Suspects;

/// A read is given up on after this long, or this many times the usual, whichever is more.
const LEAST_PATIENCE: Duration = Duration::from_millis(100);
const TIMES_USUAL: u32 = 16;

/// A read of part of a cell, under way.
pub(super) struct Fetch {
    node: usize,
    pub member: Member,
    pending: Pending<Bytes>,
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
}

impl Fetcher {
    pub fn new(pool: Arc<Pool>, suspects: Arc<Suspects>) -> Self {
        Self { pool, headers: Arc::default(), suspects }
    }

    /// The disk with this node's shard, if it can be read.
    pub(super) fn holder(&self, segment: &Segment, node: usize) -> Option<Member> {
        self.pool.member(segment.shards[node].disk)
    }

    /// The nodes whose shards are on no disk that is here.
    pub fn absent(&self, segment: &Segment) -> Vec<usize> {
        (0..segment.shards.len()).filter(|&node| self.holder(segment, node).is_none()).collect()
    }

    /// Asks for the segment to be checked and healed, unless the shard's whole disk has gone.
    pub fn suspect(&self, segment: &Segment, node: usize) {
        if let Some(holder) = self.holder(segment, node) {
            self.suspects.add(segment.id, holder.id());
        }
    }

    /// `None` if the shard's disk is not here.
    pub(super) fn fetch(&self, segment: &Segment, cell: Cell, range: &Range<usize>) -> Option<Fetch> {
        let member = self.holder(segment, cell.node)?;
        let shard = Shard::new(self.pool.label().pool, segment, cell.node);
        let pending = shard.fetch(&member, &self.headers, segment.geometry.in_body(cell, range));
        Some(Fetch { node: cell.node, member, pending })
    }

    /// Waits for a fetch; unless `patient`, only for as long as the other disks would take.
    pub(super) fn collect(&self, segment: &Segment, fetch: &Fetch, patient: bool) -> Result<Bytes, Miss> {
        self.await_fetch(segment, fetch, patient).ok_or(Miss::Slow)?.map_err(|_| Miss::Failed)
    }

    /// Like [`collect`](Self::collect), but gives the disk's error. `None` if the disk is too slow.
    pub(super) fn await_fetch(&self, segment: &Segment, fetch: &Fetch, patient: bool) -> Option<io::Result<Bytes>> {
        let drive = fetch.member.drive();
        let mut waited = Duration::ZERO;
        let result = loop {
            let step = if drive.slow() && !patient { Duration::ZERO } else { LEAST_PATIENCE };
            if let Some(result) = fetch.pending.wait_for(step) {
                break result;
            }
            waited += step;
            if !patient && drive.slow() {
                return None;
            }
            if !patient && waited >= self.usual_latency() * TIMES_USUAL {
                drive.mark_slow();
            }
        };
        if let Err(error) = &result {
            if is_damage(error) {
                fetch.member.count_damage();
            }
            self.suspect(segment, fetch.node);
        }
        Some(result)
    }

    fn usual_latency(&self) -> Duration {
        let mut latencies: Vec<_> = self.pool.members.present().iter().map(|member| member.drive().latency()).collect();
        latencies.retain(|latency| !latency.is_zero());
        latencies.sort_unstable();
        latencies.get(latencies.len().saturating_sub(1) / 2).copied().unwrap_or_default()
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
