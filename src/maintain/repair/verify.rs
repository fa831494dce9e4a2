//! Verifies a segment's shards and heals them where they lie: for the scrub, and wherever a read
//! has met damage.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::losses::Losses;
use super::mover::ShardMover;
use super::suspects::SuspectRecords;
use crate::clock::Instant;
use crate::disk;
use crate::error::{Error, Result};
use crate::maintain::support::{Pace, Published, Shutdown, Subscription, WorkQueue};
use crate::meta::Store;
use crate::pool::DiskId;
use crate::segment::{Image, Rebuilt, Segment, SegmentId, ShardCheck, ShardName, Storing};
use crate::status::ScrubTotals;
use crate::step::Step;
use crate::text::show;

const NAP: Duration = Duration::from_millis(50);

/// What reading all shards of a segment has shown, by node.
#[derive(Default)]
struct Examined {
    /// The right contents of the damaged shards, as far as they could be made and are not written yet.
    mended: Rebuilt,
    damaged: BTreeSet<usize>,
    /// Those of the damaged of which nothing is of use.
    ruined: Vec<usize>,
    absent: Vec<usize>,
}

/// What became of the shards that were written over damaged ones, by node.
#[derive(Default)]
struct Rewritten {
    /// They read back whole.
    healed: BTreeSet<usize>,
    failed: Vec<(usize, Error)>,
    /// Those of the failed that were written, and then did not read back.
    unreadable: BTreeSet<usize>,
}

pub struct Verifier {
    pub records: SuspectRecords,
    store: Arc<Store>,
    mover: Arc<ShardMover>,
    losses: Arc<Losses>,
    pace: Arc<Pace>,
    shutdown: Arc<Shutdown>,
    /// Since when there have been suspects to check.
    waiting_since: Option<Instant>,
    /// Whether the suspect shards that are left have been tried, and could not be healed.
    unhealed: Published<bool>,
    /// Whether the status tells already of shards that this user may not read.
    has_warned_of_denial: bool,
}

impl Verifier {
    pub fn new(
        store: Arc<Store>,
        mover: Arc<ShardMover>,
        losses: Arc<Losses>,
        pace: Arc<Pace>,
        shutdown: Arc<Shutdown>,
    ) -> Self {
        let records = SuspectRecords::new(store.clone());
        Self {
            records,
            store,
            mover,
            losses,
            pace,
            shutdown,
            waiting_since: None,
            unhealed: Published::default(),
            has_warned_of_denial: false,
        }
    }

    pub fn subscribe(&self) -> Subscription<bool> {
        self.unhealed.subscribe()
    }

    /// Checks one segment that has a suspect shard on a disk that is here.
    pub fn step(&mut self, queue: &mut WorkQueue) -> Result<Step> {
        let (suspects, present) = (&self.store.segments().suspects, self.store.pool().members.present());
        let is_here = |disk| present.iter().any(|member| member.id() == disk);
        // Checking a segment that is past mending only raises the same complaints again.
        let next = suspects.find(|id, disk| is_here(disk) && !queue.has_given_up(id));
        self.unhealed.set(next.is_none() && suspects.find(|id, _| queue.has_given_up(id)).is_some());
        let has_just_finished = next.is_none() && self.waiting_since.take().is_some();
        if (self.records.is_due() || has_just_finished) && self.records.store()?.worked() {
            return Ok(Step::Worked);
        }
        let Some(id) = next else { return Ok(Step::Idle) };
        // Files that vanish may be a disk being emptied, which the next probes will show.
        if self.waiting_since.get_or_insert_with(Instant::now).elapsed() < self.store.pool().options().settle {
            self.shutdown.sleep(NAP);
        } else if !self.pace.holds_back() {
            // A segment that was sealed a moment ago has no row until the next commit.
            if self.store.segments().buffer.holds(id) {
                self.store.sync()?;
            }
            self.pace.clone().charge(|| self.check(queue, id), |found| found.bytes_checked);
        }
        Ok(Step::Worked)
    }

    /// Reads every shard that is here, and rewrites those that are wrong.
    pub fn check(&mut self, queue: &mut WorkQueue, id: SegmentId) -> ScrubTotals {
        let mut totals = ScrubTotals::default();
        if let Err(error) = self.try_check(queue, id, &mut totals) {
            let is_denial = disk::tells_of_denial(&error.to_string());
            totals.skipped += u64::from(is_denial || (totals.bytes_checked == 0 && error.errno() != libc::ECANCELED));
            // The queue forgets a failure when it tries again, but a scrub does not come back to the segment.
            if is_denial && !std::mem::replace(&mut self.has_warned_of_denial, true) {
                self.store.pool().warnings.add(format!("a check since the mount had to leave out some data: {error}"));
            }
            queue.give_up(id, Some(error));
        }
        totals
    }

    fn try_check(&mut self, queue: &mut WorkQueue, id: SegmentId, totals: &mut ScrubTotals) -> Result<()> {
        let store = self.store.clone();
        let (suspects, _pin) = (&store.segments().suspects, store.segments().pins.pin());
        let Some(segment) = store.view()?.live_segment(id)? else {
            suspects.retain(id, |_| false);
            return Ok(());
        };
        let mut rewritten = Rewritten::default();
        let Examined { mended, damaged, ruined, absent } = self.examine(&segment, totals, &mut rewritten)?;
        let is_sound = |node: &usize| !damaged.contains(node) && !absent.contains(node);
        self.flush_suspects(&segment, (0..segment.shards.len()).filter(is_sound))?;

        let lost = mended.lost_ranges();
        self.rewrite_shards(&segment, &mended.images, &mut rewritten)?;
        let Rewritten { healed, mut failed, unreadable } = rewritten;
        totals.healed = if lost.is_empty() { healed.len() as u64 } else { 0 };

        let mut txn = store.begin_background()?;
        let Some(mut row) = txn.segment(id)? else { return Ok(()) };
        // A shard that is of no use, and cannot be rewritten where it is, has to go elsewhere.
        let must_move = |(node, _): &mut (usize, Error)| ruined.contains(node) && !unreadable.contains(node);
        for (node, _) in failed.extract_if(.., must_move) {
            row.shards[node].disk = DiskId::NONE;
        }
        if row != segment {
            txn.put_segment(&row);
            queue.request_survey();
        }
        let unhealed: Vec<_> = damaged.difference(&healed).map(|&node| row.shards[node].disk).collect();
        let unread: Vec<_> = absent.iter().map(|&node| row.shards[node].disk).collect();
        suspects.retain(id, |disk| unhealed.contains(&disk) || unread.contains(&disk));
        self.records.put(&mut txn, id, suspects.of(id));
        if !lost.is_empty() || unhealed.iter().any(|&disk| disk != DiskId::NONE) {
            queue.give_up(id, failed.pop().map(|(_, error)| error));
        }
        if totals.damaged > 0 {
            log::warn!("segment {id}: {} damaged shards, {} healed", totals.damaged, totals.healed);
        }
        if !lost.is_empty() {
            self.losses.note_new();
        }
        txn.set_damage(id, &lost)?;
        txn.apply()
    }

    /// A stripe that is too large for the memory is read a few shards at a time. Those that could be mended in
    /// full are then `rewritten` at once, to make room.
    fn examine(&self, segment: &Segment, totals: &mut ScrubTotals, rewritten: &mut Rewritten) -> Result<Examined> {
        let (rebuilder, nodes) = (&self.store.segments().rebuilder, Vec::from_iter(0..segment.shards.len()));
        let (mut examined, at_once) = (Examined::default(), rebuilder.shards_to_examine(&segment.geometry));
        for some in nodes.chunks(at_once) {
            self.examine_some(segment, some, totals, &mut examined)?;
            if at_once < nodes.len() {
                let whole = examined.mended.images.extract_if(.., |_, image| image.whole).collect();
                self.rewrite_shards(segment, &whole, rewritten)?;
            }
        }
        // What the damage here costs the shards that are not here shows only by decoding them.
        if totals.damaged > 0 || examined.absent.len() > segment.geometry.code.r() {
            for some in examined.absent.chunks(at_once) {
                examined.mended.lost.extend(rebuilder.rebuild(segment, some)?.lost);
            }
        }
        Ok(examined)
    }

    fn examine_some(
        &self,
        segment: &Segment,
        nodes: &[usize],
        totals: &mut ScrubTotals,
        into: &mut Examined,
    ) -> Result<()> {
        let (segments, mut ruined) = (self.store.segments(), Vec::new());
        segments.rebuilder.examine(segment, nodes, |node, verdict| {
            totals.bytes_checked += if matches!(verdict, ShardCheck::Absent) { 0 } else { segment.geometry.file_len() };
            match verdict {
                ShardCheck::Sound(_) => {}
                ShardCheck::Patched(patched) => into.mended.absorb(patched),
                ShardCheck::Ruined => ruined.push(node),
                ShardCheck::Absent => into.absent.push(node),
            }
            Ok(())
        })?;
        into.damaged.extend(into.mended.images.keys().chain(&ruined));
        into.damaged.iter().for_each(|&node| segments.fetcher.suspect(segment, node));
        totals.damaged = into.damaged.len() as u64;
        into.ruined.extend(&ruined);
        self.mover.rebuild(segment, &ruined, &mut into.mended)
    }

    /// A suspect shard that reads whole may be one that a killed daemon had written and not yet flushed.
    fn flush_suspects(&self, segment: &Segment, nodes: impl Iterator<Item = usize>) -> Result<()> {
        let (segments, suspects) = (self.store.segments(), self.store.segments().suspects.of(segment.id));
        for node in nodes.filter(|&node| suspects.contains(&segment.shards[node].disk)) {
            if let Some(member) = self.store.pool().member(segment.shards[node].disk) {
                let name = ShardName { segment: segment.id, node };
                segments.files.flush(&member, &[name]).wait().map_err(|error| member.annotate(error))?;
            }
        }
        Ok(())
    }

    /// Writes mended shards over the damaged ones.
    fn rewrite_shards(&self, segment: &Segment, images: &BTreeMap<usize, Image>, into: &mut Rewritten) -> Result<()> {
        let segments = self.store.segments();
        let start = |(&node, image): (&usize, _)| {
            let member = self.store.pool().member(segment.shards[node].disk)?;
            Some((node, segments.files.write(&member, image, Storing::InPlaceOfOld), member))
        };
        let Rewritten { healed, failed, unreadable } = into;
        for (node, write, member) in
            images.iter().filter(|(_, image)| image.supersedes).filter_map(start).collect::<Vec<_>>()
        {
            match write.wait() {
                Err(error) => failed.push((node, member.annotate(error))),
                Ok(()) if images[&node].whole => segments.rebuilder.examine(segment, &[node], |_, verdict| {
                    if matches!(verdict, ShardCheck::Sound(_)) {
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
        Ok(())
    }
}
