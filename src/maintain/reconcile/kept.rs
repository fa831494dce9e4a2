//! Holds on to shard files that no record explains. After a crash they are most likely writes that were
//! never committed, but they may be all that is left of commits that the metadata has lost.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Buf;

use crate::clock;
use crate::error::Result;
use crate::lock::{Mutex, Rank};
use crate::meta::{Key, Store, Tag};
use crate::pool::{DiskId, Member};
use crate::segment::ShardName;
use crate::status::KeptFiles;
use crate::step::Step;
use crate::text::size;

const KEEP_SECONDS: u64 = 7 * 24 * 3600;
/// More files than this stay on the disks without being counted, until they are reconciled again.
const MAX_FILES: usize = 1 << 18;
/// No shard is larger, and a stray file that claims to be must not make the sums overflow.
const MAX_COUNTED: u64 = 1 << 32;
/// A time before 2025 is from a clock that had not been set.
const EARLIEST_TIME: u64 = 1_735_689_600;

pub struct KeptShards {
    store: Arc<Store>,
    /// By the epoch of their segments.
    batches: Mutex<BTreeMap<u64, KeptEpoch>>,
}

struct KeptEpoch {
    /// When the first of them was found, in seconds since 1970.
    since: u64,
    /// With their sizes.
    files: BTreeMap<(DiskId, ShardName), u64>,
}

fn since_key(epoch: u64) -> Key {
    Key::new(Tag::Bookmark).bytes(b"kept").u64(epoch)
}

impl KeptShards {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, batches: Mutex::new(Rank::KeptShards, BTreeMap::new()) }
    }

    pub fn summary(&self) -> Option<KeptFiles> {
        let batches = self.batches.lock();
        let sizes = || batches.values().flat_map(|batch| batch.files.values());
        Some(KeptFiles {
            files: sizes().count() as u64,
            bytes: sizes().fold(0, |sum, &size| sum.saturating_add(size)),
            until: batches.values().map(|batch| batch.since + KEEP_SECONDS).max()?,
        })
    }

    /// Forgets the files of the disks that fail `is_member`.
    pub fn retain_disks(&self, is_member: impl Fn(DiskId) -> bool) {
        self.batches.lock().retain(|_, batch| {
            batch.files.retain(|(disk, _), _| is_member(*disk));
            !batch.files.is_empty()
        });
    }

    /// Starts keeping these files of one directory.
    pub fn keep(&self, member: &Member, names: Vec<ShardName>) -> Result<()> {
        let Some(epoch) = names.first().map(|name| name.segment.epoch()) else { return Ok(()) };
        let (since, sizes) = (self.kept_since(epoch)?, self.store.segments().files.sizes(member, &names));
        let mut batches = self.batches.lock();
        let room = MAX_FILES.saturating_sub(batches.values().map(|batch| batch.files.len()).sum());
        let files = names.into_iter().zip(sizes).take(room).map(|(name, size)| ((member.id(), name), size));
        batches.entry(epoch).or_insert(KeptEpoch { since, files: BTreeMap::new() }).files.extend(files);
        drop(batches);
        self.publish_space();
        Ok(())
    }

    /// Tells the store what is kept now, since that space is available to writers.
    pub fn publish_space(&self) {
        let (batches, mut bytes) = (self.batches.lock(), BTreeMap::new());
        for (&(disk, _), size) in batches.values().flat_map(|batch| &batch.files) {
            *bytes.entry(disk).or_default() += size.min(&MAX_COUNTED);
        }
        self.store.space().note_kept(bytes);
    }

    /// The time is stored, so that a pool that is mounted afresh every day still gets to the end of it.
    fn kept_since(&self, epoch: u64) -> Result<u64> {
        let (now, stored) = (clock::unix_seconds(), self.store.view()?.get(&since_key(epoch))?);
        let stored = stored.and_then(|value| (&value[..]).try_get_u64().ok());
        if let Some(since) = stored.filter(|since| (EARLIEST_TIME..=now).contains(since)) {
            return Ok(since);
        }
        if self.store.pool().is_writable() {
            let mut txn = self.store.begin_background()?;
            txn.put(since_key(epoch), &now.to_be_bytes());
            txn.apply()?;
        }
        Ok(now)
    }

    /// Deletes one batch whose time is up.
    pub fn expire(&self) -> Result<Step> {
        let now = clock::unix_seconds();
        self.delete_oldest("their time is up", |batch| {
            batch.since >= EARLIEST_TIME && now >= batch.since + KEEP_SECONDS
        })
    }

    /// Deletes the oldest batch.
    pub fn give_up_oldest(&self) -> Result<Step> {
        self.delete_oldest("their space is needed", |_| true)
    }

    fn delete_oldest(&self, why: &str, is_due: impl Fn(&KeptEpoch) -> bool) -> Result<Step> {
        let mut batches = self.batches.lock();
        let oldest = batches.iter().filter(|(_, batch)| is_due(batch)).min_by_key(|(_, batch)| batch.since);
        let Some((epoch, batch)) = oldest.map(|(&epoch, _)| epoch).and_then(|epoch| batches.remove_entry(&epoch))
        else {
            return Ok(Step::Idle);
        };
        drop(batches);
        self.publish_space();
        let bytes = batch.files.values().fold(0, |sum: u64, &size| sum.saturating_add(size));
        log::info!("deleting {} of shards that no record explains, since {why}", size(bytes));
        // They were kept only once a durable commit did not name them, so no other has to be waited for.
        self.store.deleter.delete_shards(batch.files.into_keys().collect(), 0)?;
        self.store.pool().probe();
        let mut txn = self.store.begin_background()?;
        txn.delete(since_key(epoch));
        txn.apply().map(|()| Step::Worked)
    }
}
