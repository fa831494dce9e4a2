//! Stores which shards are known or feared to be damaged, so that they count against the pool's health
//! until they are healed, also after a remount.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Buf;

use crate::clock::Instant;
use crate::error::Result;
use crate::meta::{Key, Store, Tag, Txn};
use crate::pool::DiskId;
use crate::segment::{SegmentId, SuspectShards};
use crate::step::Step;

/// Going through all suspects takes a while, so it is done this seldom while some are being checked.
const STORE_EVERY: Duration = Duration::from_secs(1);

pub struct SuspectRecords {
    store: Arc<Store>,
    /// What the table says.
    stored: SuspectShards,
    stored_at: Option<Instant>,
}

fn prefix() -> Key {
    Key::new(Tag::Bookmark).bytes(b"suspect")
}

impl SuspectRecords {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, stored: SuspectShards::new(), stored_at: None }
    }

    pub fn is_due(&self) -> bool {
        self.stored_at.is_none_or(|at| at.elapsed() >= STORE_EVERY)
    }

    /// Changes the record of one segment. The transaction has to be applied.
    pub fn put(&mut self, txn: &mut Txn<'_>, id: SegmentId, disks: BTreeSet<DiskId>) {
        if !disks.is_empty() {
            txn.put(prefix().u64(id.0), &disks.iter().flat_map(|disk| disk.0.to_be_bytes()).collect::<Vec<_>>());
            self.stored.insert(id, disks);
        } else if self.stored.remove(&id).is_some() {
            txn.delete(prefix().u64(id.0));
        }
    }

    pub fn load(&mut self) -> Result<()> {
        let (view, prefix) = (self.store.view()?, prefix());
        for record in view.scan(&prefix, prefix.len())? {
            let (key, value) = record?;
            let (id, mut value) = (SegmentId(key.u64_at(prefix.len() - 1)?), &value[..]);
            let disks: BTreeSet<_> = std::iter::from_fn(|| value.try_get_u32().ok().map(DiskId)).collect();
            disks.iter().for_each(|&disk| self.store.segments().suspects.add(id, disk));
            self.stored.insert(id, disks);
        }
        Ok(())
    }

    /// Forgets the suspects that are no longer in use, and stores the rest. It is idle if no record changed.
    pub fn store(&mut self) -> Result<Step> {
        let store = self.store.clone();
        let (segments, mut step) = (store.segments(), Step::Idle);
        let ids: BTreeSet<_> = segments.suspects.all().into_keys().chain(self.stored.keys().copied()).collect();
        for id in ids.into_iter().filter(|&id| !segments.buffer.holds(id)) {
            let holders = store.view()?.live_segment(id)?.map(|segment| segment.disks()).unwrap_or_default();
            segments.suspects.retain(id, |disk| holders.contains(&disk));
            let disks = segments.suspects.of(id);
            if self.stored.get(&id) != Some(&disks).filter(|disks| !disks.is_empty()) {
                let mut txn = store.begin_background()?;
                self.put(&mut txn, id, disks);
                txn.apply()?;
                step = Step::Worked;
            }
        }
        self.stored_at = Some(Instant::now());
        Ok(step)
    }
}
