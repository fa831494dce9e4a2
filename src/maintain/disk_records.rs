//! Keeps each disk's counts of errors, and the drive that it was last seen on, from one mount to the next.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::{Buf, BufMut};
use parking_lot::Mutex;

use crate::clock::Instant;
use crate::disk::Counters;
use crate::error::Result;
use crate::meta::{Key, Store, Tag};
use crate::mount::Nameplate;
use crate::pool::DiskId;
use crate::wire;

/// The pause after saving doubles each time, so that a disk that keeps failing does not keep the others awake.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

#[derive(Clone, Default, PartialEq)]
struct Record {
    errors: [u64; 3],
    nameplate: Nameplate,
}

impl Record {
    fn encode(&self) -> Vec<u8> {
        let (mut out, Nameplate { device, model, serial }) = (Vec::new(), &self.nameplate);
        self.errors.iter().for_each(|&count| out.put_u64(count));
        [device, model, serial]
            .iter()
            .for_each(|text| wire::put_blob(&mut out, text.as_deref().unwrap_or("").as_bytes()));
        out
    }

    fn decode(mut value: &[u8]) -> Result<Self> {
        let errors = [value.try_get_u64()?, value.try_get_u64()?, value.try_get_u64()?];
        let mut text = || -> Result<_> {
            let text = String::from_utf8_lossy(wire::get_blob(&mut value)?).replace(char::is_control, "?");
            Ok(Some(text).filter(|text| !text.is_empty()))
        };
        Ok(Self { errors, nameplate: Nameplate { device: text()?, model: text()?, serial: text()? } })
    }
}

fn all(counters: &Counters) -> [&AtomicU64; 3] {
    [&counters.read_errors, &counters.write_errors, &counters.checksum_errors]
}

fn prefix() -> Key {
    Key::new(Tag::Bookmark).bytes(b"disk")
}

fn key(id: DiskId) -> Key {
    prefix().bytes(&id.0.to_be_bytes())
}

pub struct DiskRecords {
    store: Arc<Store>,
    /// What the table holds. Never held while waiting.
    saved: Mutex<BTreeMap<DiskId, Record>>,
    /// When they were last saved in the background, and how long to wait from then.
    pause: Mutex<Option<(Instant, Duration)>>,
}

impl DiskRecords {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, saved: Mutex::default(), pause: Mutex::default() }
    }

    /// Adds the counts of earlier mounts to those of this one.
    pub fn load(&self) -> Result<()> {
        let (view, prefix) = (self.store.view()?, prefix());
        for stored in view.scan(&prefix, prefix.len())? {
            let (key, value) = stored?;
            let (id, record) = (DiskId((&key[prefix.len()..]).try_get_u32()?), Record::decode(&value)?);
            let counters = self.store.pool().members.counters(id);
            all(&counters).iter().zip(record.errors).for_each(|(counter, count)| _ = counter.fetch_add(count, Relaxed));
            self.saved.lock().insert(id, record);
        }
        Ok(())
    }

    /// Of a disk that is not here, it is the last one that was known.
    pub fn nameplate(&self, id: DiskId) -> Nameplate {
        match self.store.pool().members.last_attached(id) {
            Some(member) => member.nameplate().clone(),
            None => self.saved.lock().get(&id).map(|record| record.nameplate.clone()).unwrap_or_default(),
        }
    }

    /// Those that have anything in them.
    fn current(&self) -> BTreeMap<DiskId, Record> {
        let record = |id| {
            let errors = all(&self.store.pool().members.counters(id)).map(|counter| counter.load(Relaxed));
            (id, Record { errors, nameplate: self.nameplate(id) })
        };
        let label = self.store.pool().label();
        label.members.iter().map(|entry| record(entry.id)).filter(|(_, record)| *record != Record::default()).collect()
    }

    fn have_changed(&self) -> bool {
        let current = self.current();
        current != *self.saved.lock()
    }

    pub fn save_if_due(&self) -> Result<()> {
        let pause = *self.pause.lock();
        let is_due = pause.is_none_or(|(since, pause)| since.elapsed() >= pause);
        if is_due && self.save_if_there_is_room()? {
            let is_recurring = |(since, _): &(Instant, Duration)| since.elapsed() < 2 * LONGEST_PAUSE;
            let next = pause.filter(is_recurring).map_or(FIRST_PAUSE, |(_, pause)| LONGEST_PAUSE.min(2 * pause));
            *self.pause.lock() = Some((Instant::now(), next));
        }
        Ok(())
    }

    /// Says whether anything was saved. On tight disks, the commits that are left are needed for deleting.
    pub fn save_if_there_is_room(&self) -> Result<bool> {
        let saves = self.store.pool().is_writable() && self.have_changed() && !self.store.room().tight;
        if saves {
            self.save()?;
        }
        Ok(saves)
    }

    fn save(&self) -> Result<()> {
        // The counts are read within the transaction, so that those from before a `clear` cannot land after it.
        let mut txn = self.store.begin_background()?;
        let current = self.current();
        let before = std::mem::replace(&mut *self.saved.lock(), current.clone());
        before.keys().filter(|id| !current.contains_key(id)).for_each(|&id| txn.delete(key(id)));
        current.iter().for_each(|(&id, record)| txn.put(key(id), &record.encode()));
        txn.apply()
    }

    /// Sets all counts to zero, durably.
    pub fn clear(&self) -> Result<()> {
        let pool = self.store.pool();
        pool.check_writable()?;
        for entry in &pool.label().members {
            all(&pool.members.counters(entry.id)).iter().for_each(|counter| counter.store(0, Relaxed));
        }
        *self.pause.lock() = None;
        self.save()?;
        self.store.sync()
    }
}
