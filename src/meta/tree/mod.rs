//! The B-tree: redb, with one table of bytes, opened again whenever a read error has poisoned it.

mod backend;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use bytes::Buf;
use parking_lot::RwLock;
use redb::{
    CompactionMode, Database, ReadOnlyTable, ReadableDatabase, ReadableTable, ReadableTableMetadata, TableDefinition,
    TableError,
};

use self::backend::File;
use super::keys::{Key, Tag, Value};
use super::mirror::Mirrors;
use crate::error::{Error, Result, contain_panic};
use crate::lock::{Mutex, Rank};

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("pbfs");
/// Compacting stops everything, so it is done only for trees of up to this many records, and only
/// if the file takes this many bytes for each, on top of a first megabyte.
const COMPACT_RECORDS: u64 = 100_000;
const BLOATED: u64 = 400;

fn failed(error: impl Into<redb::Error>) -> Error {
    Error::io(format!("metadata: {}", error.into()))
}

pub struct Tree {
    mirrors: Arc<Mirrors>,
    file: Arc<File>,
    /// Held while writing and while reopening.
    database: Mutex<Option<Database>>,
    snapshot: RwLock<Option<Arc<Snapshot>>>,
    /// The journal that follows the last checkpoint, while that is not published.
    next_journal: Mutex<Option<u64>>,
    /// The size of the file after it was last compacted.
    compacted: AtomicU64,
}

/// How the last checkpoint lies between two journals. The first release recorded only the id.
#[derive(Default)]
pub struct JournalLink {
    /// The journal that follows on from the tree.
    pub id: u64,
    /// The chain of the commit that the checkpoint came after.
    pub follows: Option<u64>,
    /// The highest stamp of a journal record at the checkpoint.
    pub last_stamp: Option<u64>,
}

/// The tree as of one checkpoint.
pub struct Snapshot {
    table: Option<ReadOnlyTable<&'static [u8], &'static [u8]>>,
    poisoned: AtomicBool,
}

pub struct TreeScan<'a> {
    snapshot: &'a Snapshot,
    range: Option<redb::Range<'a, &'static [u8], &'static [u8]>>,
}

impl Snapshot {
    fn of(database: &Database) -> Result<Arc<Self>> {
        let table = match database.begin_read().map_err(failed)?.open_table(TABLE) {
            Err(TableError::TableDoesNotExist(_)) => None,
            table => Some(table.map_err(failed)?),
        };
        Ok(Arc::new(Self { table, poisoned: AtomicBool::new(false) }))
    }

    fn poison(&self, error: redb::StorageError) -> Error {
        self.poisoned.store(true, Relaxed);
        failed(error)
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Value>> {
        let Some(table) = &self.table else { return Ok(None) };
        Ok(table.get(key).map_err(|error| self.poison(error))?.map(|value| Value::from_slice(value.value())))
    }

    pub fn scan(&self, from: &[u8]) -> Result<TreeScan<'_>> {
        let range = self.table.as_ref().map(|table| table.range(from..)).transpose();
        Ok(TreeScan { snapshot: self, range: range.map_err(|error| self.poison(error))? })
    }
}

impl Iterator for TreeScan<'_> {
    type Item = Result<(Key, Value)>;

    fn next(&mut self) -> Option<Self::Item> {
        let record = self.range.as_mut()?.next()?;
        let record = record.map(|(key, value)| (key.value().into(), Value::from_slice(value.value())));
        Some(record.map_err(|error| self.snapshot.poison(error)).inspect_err(|_| self.range = None))
    }
}

impl Tree {
    pub fn open(mirrors: Arc<Mirrors>) -> Result<Self> {
        let tree = Self {
            file: File::new(mirrors.clone()),
            mirrors,
            database: Mutex::new(Rank::TreeDatabase, None),
            snapshot: RwLock::new(None),
            next_journal: Mutex::new(Rank::TreePublishing, None),
            compacted: AtomicU64::new(0),
        };
        tree.snapshot()?;
        Ok(tree)
    }

    fn sound_snapshot(&self) -> Option<Arc<Snapshot>> {
        self.snapshot.read().clone().filter(|snapshot| !snapshot.poisoned.load(Relaxed))
    }

    pub fn snapshot(&self) -> Result<Arc<Snapshot>> {
        match self.sound_snapshot() {
            Some(snapshot) => Ok(snapshot),
            None => self.with_database(|_| Ok(())),
        }
    }

    /// Runs `work` on a database that is not poisoned, and takes a new snapshot after it.
    fn with_database(&self, work: impl FnOnce(&mut Database) -> Result<()>) -> Result<Arc<Snapshot>> {
        let mut slot = self.database.lock();
        let mut database = match slot.take().filter(|_| self.sound_snapshot().is_some()) {
            Some(database) => database,
            None => {
                let cache = self.mirrors.pool.options().memory.tree;
                let open = || Database::builder().set_cache_size(cache).create_with_backend(self.file.reopen());
                // redb panics on some headers that make no sense.
                contain_panic(open).ok_or_else(|| Error::malformed("metadata"))?.map_err(failed)?
            }
        };
        let snapshot = work(&mut database).and_then(|()| Snapshot::of(&database));
        *self.snapshot.write() = snapshot.as_ref().ok().cloned();
        *slot = Some(database);
        snapshot
    }

    pub fn journal_link(&self) -> Result<JournalLink> {
        let Some(record) = self.snapshot()?.get(&Key::new(Tag::JournalId))? else { return Ok(JournalLink::default()) };
        let mut fields = &record[..];
        let id = fields.try_get_u64()?;
        Ok(JournalLink { id, follows: fields.try_get_u64().ok(), last_stamp: fields.try_get_u64().ok() })
    }

    /// Changes the tree, in memory until it is published.
    pub fn apply<'a>(&self, changes: impl Iterator<Item = (&'a Key, Option<&'a Value>)>) -> Result<()> {
        let journal = fastrand::u64(1..);
        let fields = [journal, self.mirrors.position().chain, self.mirrors.last_stamp()].map(u64::to_be_bytes);
        let write = |database: &Database| -> Result<(), redb::Error> {
            let mut txn = database.begin_write()?;
            txn.set_quick_repair(true);
            let mut table = txn.open_table(TABLE)?;
            for (key, value) in changes {
                match value {
                    Some(value) => table.insert(&key[..], &value[..])?,
                    None => table.remove(&key[..])?,
                };
            }
            table.insert(&Key::new(Tag::JournalId)[..], fields.as_flattened())?;
            drop(table);
            Ok(txn.commit()?)
        };
        // Even a commit that reports a failure may have got as far as its sync.
        *self.next_journal.lock() = Some(journal);
        self.with_database(|database| write(database).map_err(failed)).map(drop)
    }

    /// Makes what was applied durable, and starts the journal that follows it.
    pub fn publish(&self) -> Result<()> {
        let mut next_journal = self.next_journal.lock();
        if let Some(expected) = *next_journal {
            let applied = self.journal_link()?.id == expected;
            self.file.publish()?;
            if applied {
                self.mirrors.restart_journal(expected);
            }
            *next_journal = None;
        }
        Ok(())
    }

    pub fn worth_compacting(&self) -> Result<bool> {
        let records = self.snapshot()?.table.as_ref().map_or(Ok(0), |table| table.len()).map_err(failed)?;
        let size = self.mirrors.pages.len();
        Ok(records <= COMPACT_RECORDS
            && size > (records * BLOATED + (1 << 20)) * 2
            && size != self.compacted.load(Relaxed))
    }

    /// No snapshot may be held.
    pub fn compact(&self) -> Result<()> {
        let compact = |database: &mut Database| -> Result<(), redb::Error> {
            *self.snapshot.write() = None;
            database.compact(CompactionMode::Balanced)?;
            let mut txn = database.begin_write()?;
            txn.set_quick_repair(true);
            Ok(txn.commit()?)
        };
        // No journal has the id zero once there has been a checkpoint, so the journal carries on.
        self.next_journal.lock().get_or_insert(0);
        self.with_database(|database| compact(database).map_err(failed))?;
        self.compacted.store(self.file.len(), Relaxed);
        Ok(())
    }
}
