//! Gets the bytes of cells by whatever way is left: from their shard, or decoded from the others,
//! going round disks that are lost, damaged or slow.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;

use super::Segments;
use super::layout::{Segment, cut};
use super::shard::{Shard, is_damage};
use crate::code::{Cell, Code, Schedule};
use crate::disk::{BLOCK, Buffer, Pending};
use crate::error::{Error, Result};
use crate::pool::Member;

/// A read is given up on after this long, or this many times the usual, whichever is more.
const LEAST_PATIENCE: Duration = Duration::from_millis(100);
const TIMES_USUAL: u32 = 16;

/// A read of part of a cell, under way.
pub(super) struct Fetch {
    node: usize,
    member: Member,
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
pub(super) fn run(schedule: &Schedule, inputs: &[Bytes], len: usize) -> Vec<Bytes> {
    let mut outputs: Vec<_> = schedule.outputs().iter().map(|_| Buffer::new(len)).collect();
    let inputs: Vec<_> = inputs.iter().map(|input| &input[..]).collect();
    schedule.run(&inputs, &mut outputs.iter_mut().map(|output| &mut output[..]).collect::<Vec<_>>());
    outputs.into_iter().map(Bytes::from_owner).collect()
}

impl Segments {
    /// `None` if the shard's disk is not here.
    pub(super) fn fetch(&self, segment: &Segment, cell: Cell, range: &Range<usize>) -> Option<Fetch> {
        let member = self.holder(segment, cell.node)?;
        let shard = Shard::new(self.pool.label().pool, segment, cell.node);
        let pending = shard.fetch(&member, &self.tables, segment.layout.in_body(cell, range));
        Some(Fetch { node: cell.node, member, pending })
    }

    /// Waits for a fetch; unless `patient`, only for as long as the other disks would take.
    pub(super) fn collect(&self, segment: &Segment, fetch: &Fetch, patient: bool) -> Result<Bytes, Miss> {
        let drive = fetch.member.drive();
        let mut waited = Duration::ZERO;
        let result = loop {
            let step = if drive.slow() && !patient { Duration::ZERO } else { LEAST_PATIENCE };
            if let Some(result) = fetch.pending.wait_for(step) {
                break result;
            }
            waited += step;
            if !patient && drive.slow() {
                return Err(Miss::Slow);
            }
            if !patient && waited >= self.usual_latency() * TIMES_USUAL {
                drive.mark_slow();
            }
        };
        result.map_err(|error| {
            if is_damage(&error) {
                fetch.member.count_damage();
            }
            self.suspect(segment, fetch.node);
            Miss::Failed
        })
    }

    fn usual_latency(&self) -> Duration {
        let mut latencies: Vec<_> = self.pool.present().iter().map(|member| member.drive().latency()).collect();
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
        slow.truncate(segment.layout.code.r().saturating_sub(avoid.len()));
        avoid.extend(slow);
        avoid.sort_unstable();
        avoid
    }

    /// Decodes `range` of the `wanted` cells without reading their nodes. `None` if too few others answer.
    pub(super) fn decode(&self, segment: &Segment, wanted: &[Cell], range: &Range<usize>) -> Option<Vec<Bytes>> {
        let (code, mut lost) =
            (Code::new(segment.layout.code), wanted.iter().map(|cell| cell.node).collect::<Vec<_>>());
        let mut rounds = 0..;
        'plan: loop {
            let avoid = self.to_avoid(segment, &lost);
            let schedule = code.decoder(wanted, &avoid).ok()?;
            let patient = avoid.len() >= code.params().r() || rounds.next() > Some(code.params().r());
            let fetches: Vec<_> = schedule.inputs().iter().map(|&cell| self.fetch(segment, cell, range)).collect();
            let mut inputs = Vec::with_capacity(fetches.len());
            for (cell, fetch) in schedule.inputs().iter().zip(&fetches) {
                match fetch.as_ref().map_or(Err(Miss::Failed), |fetch| self.collect(segment, fetch, patient)) {
                    Ok(bytes) => inputs.push(bytes),
                    Err(miss) => {
                        lost.extend((miss == Miss::Failed).then_some(cell.node));
                        continue 'plan;
                    }
                }
            }
            return Some(run(&schedule, &inputs, range.len()));
        }
    }

    /// Gets `range` of a cell whose first read went wrong. Damage on more than r shards is survived
    /// as long as no block has more than r.
    pub(super) fn recover(&self, segment: &Segment, cell: Cell, range: &Range<usize>) -> Result<Bytes> {
        let decoded = |range: &Range<usize>| self.decode(segment, &[cell], range)?.pop();
        if let Some(bytes) = decoded(range) {
            return Ok(bytes);
        }
        let mut bytes = Vec::with_capacity(range.len());
        for block in cut(range.clone(), BLOCK) {
            let direct = self.fetch(segment, cell, &block).and_then(|fetch| self.collect(segment, &fetch, true).ok());
            let block = direct.or_else(|| (block != *range).then(|| decoded(&block)).flatten());
            bytes.extend_from_slice(&block.ok_or_else(|| self.unreadable(segment))?);
        }
        Ok(bytes.into())
    }

    pub(super) fn unreadable(&self, segment: &Segment) -> Error {
        Error::io(format!(
            "segment {} cannot be read: more than {} of its shards are missing or damaged; see `pbfs status`",
            segment.id,
            segment.layout.code.r()
        ))
    }
}
