//! Verifies a segment's shards and heals them where they lie: for the scrub, and wherever a read
//! has met damage.

use std::collections::BTreeSet;

use super::Volume;
use super::report::ScrubTotals;
use super::work::Work;
use crate::error::{Error, Result};
use crate::pool::DiskId;
use crate::segment::{Rebuilt, Segment, SegmentId, ShardName, Verdict};
use crate::text::show;

/// What became of the shards that were written over damaged ones, by node.
#[derive(Default)]
struct Rewritten {
    /// They read back whole.
    healed: BTreeSet<usize>,
    failed: Vec<(usize, Error)>,
    /// Those of the failed that were written, and then did not read back.
    unreadable: BTreeSet<usize>,
}

impl Volume {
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
        let Some(segment) = self.live_segment(id)? else {
            segments.suspects().retain(id, |_| false);
            return Ok(());
        };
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
        let damaged: BTreeSet<_> = mended.images.keys().chain(&ruined).copied().collect();
        damaged.iter().for_each(|&node| segments.suspect(&segment, node));
        totals.damaged = damaged.len() as u64;
        self.rebuild(&segment, &ruined, &mut mended)?;
        // What the damage here costs the shards that are not here shows only by decoding them.
        if !absent.is_empty() && (totals.damaged > 0 || absent.len() > segment.layout.code.r()) {
            mended.lost.extend(segments.rebuild(&segment, &absent)?.lost);
        }

        let is_sound = |node: &usize| !damaged.contains(node) && !absent.contains(node);
        self.flush_suspects(&segment, (0..segment.shards.len()).filter(is_sound))?;

        let lost = mended.lost_ranges();
        let rewritten = self.rewrite_shards(&segment, &mended)?;
        let (healed, mut failed) = (rewritten.healed, rewritten.failed);
        totals.healed = if lost.is_empty() { healed.len() as u64 } else { 0 };

        let mut txn = self.store.begin_upkeep()?;
        let Some(mut row) = txn.segment(id)? else { return Ok(()) };
        // A shard that is of no use, and cannot be rewritten where it is, has to go elsewhere.
        for (node, _) in
            failed.extract_if(.., |(node, _)| ruined.contains(node) && !rewritten.unreadable.contains(node))
        {
            row.shards[node].disk = DiskId::NONE;
        }
        if row != segment {
            txn.put_segment(&row);
            work.outdate_survey();
        }
        let unhealed: Vec<_> = damaged.difference(&healed).map(|&node| row.shards[node].disk).collect();
        let unread: Vec<_> = absent.iter().map(|&node| row.shards[node].disk).collect();
        segments.suspects().retain(id, |disk| unhealed.contains(&disk) || unread.contains(&disk));
        work.suspects.put(&mut txn, id, segments.suspects().of(id));
        if !lost.is_empty() || unhealed.iter().any(|&disk| disk != DiskId::NONE) {
            work.give_up(id, failed.pop().map(|(_, error)| error));
        }
        if totals.damaged > 0 {
            log::warn!("segment {id}: {} damaged shards, {} healed", totals.damaged, totals.healed);
        }
        self.board.lock().unlisted_damage |= !lost.is_empty();
        txn.set_damage(id, &lost)?;
        txn.commit()
    }

    /// A suspect shard that reads whole may be one that a killed daemon had written and not yet flushed.
    fn flush_suspects(&self, segment: &Segment, nodes: impl Iterator<Item = usize>) -> Result<()> {
        let (segments, suspects) = (self.store.segments(), self.store.segments().suspects().of(segment.id));
        for node in nodes.filter(|&node| suspects.contains(&segment.shards[node].disk)) {
            if let Some(member) = self.pool().member(segment.shards[node].disk) {
                let name = ShardName { segment: segment.id, node };
                segments.flush_shard(&member, name).wait().map_err(|error| member.blame(error))?;
            }
        }
        Ok(())
    }

    /// Writes mended shards over the damaged ones.
    fn rewrite_shards(&self, segment: &Segment, mended: &Rebuilt) -> Result<Rewritten> {
        let segments = self.store.segments();
        let start = |(&node, image): (&usize, _)| {
            let member = self.pool().member(segment.shards[node].disk)?;
            Some((node, segments.write_shard(&member, image, true), member))
        };
        let Rewritten { mut healed, mut failed, mut unreadable } = Rewritten::default();
        for (node, write, member) in
            mended.images.iter().filter(|(_, image)| image.supersedes).filter_map(start).collect::<Vec<_>>()
        {
            match write.wait() {
                Err(error) => failed.push((node, member.blame(error))),
                Ok(()) if mended.images[&node].whole => segments.examine(segment, &[node], |_, verdict| {
                    if matches!(verdict, Verdict::Sound(_)) {
                        healed.insert(node);
                    } else {
                        unreadable.insert(node);
                        let path = show(member.drive().path());
                        failed.push((node, Error::io(format!("{path}: a shard does not read back as it was written"))));
                    }
                    Ok(())
                })?,
                Ok(()) => {}
            }
        }
        Ok(Rewritten { healed, failed, unreadable })
    }
}
