//! Stores which shards are known or feared to be damaged, so that they count against the pool's health
//! until they are healed, also after a remount.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Buf;

use super::Volume;
use super::work::Work;
use crate::clock::Instant;
use crate::error::Result;
use crate::meta::{Key, Tag, Txn};
use crate::pool::DiskId;
use crate::segment::{SegmentId, SuspectShards};

/// Going through all suspects takes a while, so it is done this seldom while some are being checked.
const STORE_EVERY: Duration = Duration::from_secs(1);
const NAP: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct StoredSuspects {
    /// What the table says.
    stored: SuspectShards,
    stored_at: Option<Instant>,
    /// Since when there have been suspects to check.
    waiting_since: Option<Instant>,
}

fn prefix() -> Key {
    Key::new(Tag::Bookmark).bytes(b"suspect")
}

impl StoredSuspects {
    /// Changes the record of one segment. The transaction has to be committed.
    pub fn put(&mut self, txn: &mut Txn<'_>, id: SegmentId, disks: BTreeSet<DiskId>) {
        if !disks.is_empty() {
            txn.put(prefix().u64(id.0), &disks.iter().flat_map(|disk| disk.0.to_be_bytes()).collect::<Vec<_>>());
            self.stored.insert(id, disks);
        } else if self.stored.remove(&id).is_some() {
            txn.delete(prefix().u64(id.0));
        }
    }
}

impl Volume {
    pub(super) fn load_suspects(&self, work: &mut Work) -> Result<()> {
        let (view, prefix) = (self.store.view()?, prefix());
        for record in view.scan(&prefix, prefix.len())? {
            let (key, value) = record?;
            let (id, mut value) = (SegmentId(key.u64_at(prefix.len() - 1)?), &value[..]);
            let disks: BTreeSet<_> = std::iter::from_fn(|| value.try_get_u32().ok().map(DiskId)).collect();
            disks.iter().for_each(|&disk| self.store.segments().suspects().add(id, disk));
            work.suspects.stored.insert(id, disks);
        }
        Ok(())
    }

    /// Forgets the suspects that are no longer in use, and stores the rest; true if any record changed.
    pub(super) fn store_suspects(&self, work: &mut Work) -> Result<bool> {
        let (segments, known) = (self.store.segments(), &mut work.suspects);
        let ids: BTreeSet<_> = segments.suspects().all().into_keys().chain(known.stored.keys().copied()).collect();
        let mut changed = false;
        for id in ids.into_iter().filter(|&id| !segments.holds(id)) {
            let holders = self.live_segment(id)?.map(|segment| segment.disks()).unwrap_or_default();
            segments.suspects().retain(id, |disk| holders.contains(&disk));
            let disks = segments.suspects().of(id);
            if known.stored.get(&id) != Some(&disks).filter(|disks| !disks.is_empty()) {
                let mut txn = self.store.begin_upkeep()?;
                known.put(&mut txn, id, disks);
                txn.commit()?;
                changed = true;
            }
        }
        known.stored_at = Some(Instant::now());
        Ok(changed)
    }

    /// Checks one segment that has a suspect shard on a disk that is here; false if there is none.
    pub(super) fn check_step(&self, work: &mut Work) -> Result<bool> {
        let (segments, present) = (self.store.segments(), self.pool().present());
        let is_here = |disk| present.iter().any(|member| member.id() == disk);
        // Checking a segment that is past mending only raises the same complaints again.
        let next = segments.suspects().find(|id, disk| is_here(disk) && !work.stuck.contains(&id));
        self.board.lock().unhealed =
            segments.suspects().find(|id, _| work.stuck.contains(&id)).is_some() && next.is_none();
        let has_just_finished = next.is_none() && work.suspects.waiting_since.take().is_some();
        let is_due = work.suspects.stored_at.is_none_or(|at| at.elapsed() >= STORE_EVERY);
        if (is_due || has_just_finished) && self.store_suspects(work)? {
            return Ok(true);
        }
        let Some(id) = next else { return Ok(false) };
        // Files that vanish may be a disk being emptied, which the next probes will show.
        if work.suspects.waiting_since.get_or_insert_with(Instant::now).elapsed() < self.pool().settle_time() {
            self.threads.sleep(NAP);
            return Ok(true);
        }
        if !self.held_back(&self.repair_pace) {
            // A segment that was sealed a moment ago has no row until the next commit.
            if segments.holds(id) {
                self.store.sync()?;
            }
            self.paced(&self.repair_pace, || self.check(work, id).bytes_checked);
        }
        Ok(true)
    }
}
