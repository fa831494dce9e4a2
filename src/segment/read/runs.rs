//! Turns the ranges that a reader wants, in its own order, into the runs in which a disk reads them best.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::segment::geometry::ShardName;
use crate::segment::geometry::cut;

/// No run crosses a multiple of this. Runs that follow each other cost no seek, so longer ones would only
/// keep their reader waiting.
const LONGEST_RUN: usize = 2 << 20;
/// A gap of up to this much is read along with its neighbours, while at least half of the run is wanted. A disk
/// passes over a longer one no slower than it reads it, and the request that this costs is then worth the memory saved.
const LONGEST_GAP: usize = 12 << 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct PlannedRun {
    pub shard: ShardName,
    /// In the shard's body.
    pub range: Range<usize>,
    /// The bytes of it that were asked for.
    pub wanted: usize,
}

impl PlannedRun {
    /// `next` starts no earlier than this run does.
    fn try_to_absorb(&mut self, next: &Range<usize>) -> bool {
        let end = self.range.end.max(next.end);
        let wanted = self.wanted + (end - self.range.end).min(next.len());
        let is_near = next.start <= self.range.end + LONGEST_GAP && end - self.range.start <= 2 * wanted;
        let absorbs = is_near && next.start / LONGEST_RUN == self.range.start / LONGEST_RUN;
        if absorbs {
            (self.range.end, self.wanted) = (end, wanted);
        }
        absorbs
    }
}

/// The shards come in the order in which they are first wanted, and the runs of each from its start to its end.
pub(super) fn plan_runs(wanted: impl IntoIterator<Item = (ShardName, Range<usize>)>) -> Vec<PlannedRun> {
    let (mut order, mut pieces) = (BTreeMap::new(), Vec::new());
    for (shard, range) in wanted {
        let next = order.len();
        let position = *order.entry(shard).or_insert(next);
        pieces.extend(cut(range, LONGEST_RUN).map(|piece| (position, shard, piece)));
    }
    pieces.sort_unstable_by_key(|(position, _, piece)| (*position, piece.start));
    let mut runs: Vec<PlannedRun> = Vec::new();
    for (_, shard, piece) in pieces {
        if !runs.last_mut().is_some_and(|last| last.shard == shard && last.try_to_absorb(&piece)) {
            runs.push(PlannedRun { shard, wanted: piece.len(), range: piece });
        }
    }
    runs
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::segment::SegmentId;

    /// Takes and gives segments, and ranges in KiB.
    fn plan(wanted: &[(u64, Range<usize>)]) -> Vec<(u64, Range<usize>, usize)> {
        let shard = |segment| ShardName { segment: SegmentId(segment), node: 0 };
        let runs =
            plan_runs(wanted.iter().map(|(segment, range)| (shard(*segment), range.start << 10..range.end << 10)));
        runs.iter()
            .map(|run| (run.shard.segment.0, run.range.start >> 10..run.range.end >> 10, run.wanted >> 10))
            .collect()
    }

    #[test]
    fn ranges_are_read_by_where_they_lie() {
        let wanted = [(9, 512..768), (2, 0..256), (9, 0..256), (2, 1024..1280), (9, 256..512), (9, 100..200)];
        assert_eq!(plan(&wanted), [(9, 0..768, 768), (2, 0..256, 256), (2, 1024..1280, 256)]);
    }

    #[test]
    fn a_gap_is_read_only_while_half_of_the_run_is_wanted() {
        assert_eq!(plan(&[(1, 0..8), (1, 12..16), (1, 100..104)]), [(1, 0..16, 12), (1, 100..104, 4)]);
        assert_eq!(plan(&[(1, 0..4), (1, 16..20)]), [(1, 0..4, 4), (1, 16..20, 4)]);
    }

    #[test]
    fn a_long_gap_is_skipped() {
        assert_eq!(plan(&[(1, 0..100), (1, 112..200), (1, 216..300)]), [(1, 0..200, 188), (1, 216..300, 84)]);
    }

    #[test]
    fn a_long_range_is_cut() {
        assert_eq!(plan(&[(1, 1000..5000)]), [(1, 1000..2048, 1048), (1, 2048..4096, 2048), (1, 4096..5000, 904)]);
    }
}
