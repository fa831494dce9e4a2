//! Verifies a segment's shards and heals them where they lie: for the scrub, and wherever a read
//! has met damage.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::Volume;
use super::report::ScrubTotals;
use super::work::Work;
use crate::clock::Instant;
use crate::error::Result;
use crate::pool::DiskId;
use crate::segment::{Rebuilt, Segment, SegmentId, Verdict};

const NAP: Duration = Duration::from_millis(50);

/// The segments that reads have complained of, by node, and when they were last added to.
#[derive(Default)]
pub(super) struct Suspects(BTreeMap<SegmentId, BTreeSet<usize>>, Option<Instant>);

impl Volume {
    pub(super) fn check_step(&self, work: &mut Work) -> Result<bool> {
        let (segments, Suspects(waiting, since)) = (self.store.segments(), &mut work.suspects);
        if waiting.is_empty() && segments.has_suspects() {
            self.board.lock().healing = true;
            (*waiting, *since) = (segments.take_suspects(), Some(Instant::now()));
            // Checking a segment that is past mending only raises the same complaints again.
            waiting.retain(|id, _| !work.stuck.contains(id));
        }
        if waiting.is_empty() {
            self.board.lock().healing = false;
            return Ok(false);
        }
        // Files that vanish may be a disk being emptied, which the next probes will show.
        if since.is_some_and(|since| since.elapsed() < self.pool().settle_time()) {
            self.threads.sleep(NAP);
            return Ok(true);
        }
        if self.held_back(&self.repair_pace) {
            return Ok(true);
        }
        let Some((id, nodes)) = waiting.pop_first() else { return Ok(false) };
        let absent = |segment: Segment| segments.absent(&segment);
        if self.live_segment(id)?.map(absent).is_some_and(|absent| nodes.iter().any(|node| !absent.contains(node))) {
            self.paced(&self.repair_pace, || self.check(work, id).bytes_checked);
        }
        Ok(true)
    }

    /// Reads every shard that is here, and rewrites those that are wrong.
    pub(super) fn check(&self, work: &mut Work, id: SegmentId) -> ScrubTotals {
        let mut totals = ScrubTotals::default();
        if let Err(error) = self.try_check(work, id, &mut totals) {
            work.give_up(id, Some(error));
        }
        totals
    }

    fn try_check(&self, work: &mut Work, id: SegmentId, totals: &mut ScrubTotals) -> Result<()> {
        let segments = self.store.segments();
        let _pin = segments.pin();
        let Some(segment) = self.live_segment(id)? else { return Ok(()) };
        let (mut mended, mut ruined, mut absent) = (Rebuilt::default(), Vec::new(), Vec::new());
        segments.examine(&segment, &Vec::from_iter(0..segment.shards.len()), |node, verdict| {
            totals.bytes_checked += if matches!(verdict, Verdict::Absent) { 0 } else { segment.layout.file_len() };
            match verdict {
                Verdict::Sound(_) => {}
                Verdict::Patched(patched) => mended.absorb(patched),
                Verdict::Ruined => ruined.push(node),
                Verdict::Absent => absent.push(node),
            }
            Ok(())
        })?;
        totals.damaged = (mended.images.len() + ruined.len()) as u64;
        self.rebuild(&segment, &ruined, &mut mended)?;
        // What the damage here costs the shards that are not here shows only by decoding them.
        if !absent.is_empty() && (totals.damaged > 0 || absent.len() > segment.layout.code.r()) {
            mended.lost.extend(segments.rebuild(&segment, &absent)?.lost);
        }

        let (lost, mut failed) = (mended.lost_ranges(), Vec::new());
        let rewrite = |(&node, image): (&usize, _)| {
            (
                node,
                self.pool()
                    .member(segment.shards[node].disk)
                    .map(|member| (segments.write_shard(&member, image, true), member)),
            )
        };
        for (node, write) in mended.images.iter().filter(|(_, image)| image.supersedes).map(rewrite).collect::<Vec<_>>()
        {
            match write.map(|(write, member)| write.wait().map_err(|error| member.blame(error))) {
                Some(Ok(())) => totals.healed += u64::from(lost.is_empty()),
                Some(Err(error)) => failed.push((node, error)),
                None => {}
            }
        }

        let mut txn = self.store.begin_upkeep()?;
        let Some(mut row) = txn.segment(id)? else { return Ok(()) };
        // A shard that is of no use, and cannot be rewritten where it is, has to go elsewhere.
        failed
            .iter()
            .filter(|(node, _)| ruined.contains(node))
            .for_each(|(node, _)| row.shards[*node].disk = DiskId::NONE);
        if row != segment {
            txn.put_segment(&row);
            work.outdate_survey();
        } else if let Some((_, error)) = failed.pop() {
            work.give_up(id, Some(error));
        }
        if !lost.is_empty() || mended.images.len() < totals.damaged as usize {
            work.give_up(id, None);
        }
        if totals.damaged > 0 {
            log::warn!("segment {id}: {} damaged shards, {} healed", totals.damaged, totals.healed);
        }
        txn.set_damage(id, &lost)?;
        txn.commit()
    }
}
