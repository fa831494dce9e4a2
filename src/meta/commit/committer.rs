//! Makes changes durable: by a record in the journal, or by a checkpoint that folds them into the
//! B-tree and starts the journal afresh.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::journal;
use crate::error::{Error, Result};
use crate::lock::{Mutex, Rank, WriteGuard};
use crate::meta::keys::{Key, Value};
use crate::meta::mirror::{Appended, Mirrors, SpareRoom};
use crate::meta::records::segments::{lacking_key, lacks_shards, last_sealed_row, segment_key};
use crate::meta::table::{Layers, Table, Txn};
use crate::pool::{DiskId, Pool};
use crate::segment::{SegmentId, Segments, Tail};

/// Up to a quarter of a shard of data goes in the journal; more is sealed, which writes it once.
pub(super) const SHARE_OF_SHARD: usize = 4;

enum JournalCommit {
    Durable {
        version: u64,
    },
    /// The journal is full, so it takes a checkpoint.
    NoRoom,
}

/// The moment that a commit captures.
struct Cut<'a> {
    layers: WriteGuard<'a, Layers>,
    version: u64,
    dirty: HashSet<Key>,
    /// The changes may point into segments below this, and at the journaled part of the open one.
    sealed_below: SegmentId,
    tail: Option<Tail>,
}

pub struct Committer {
    pool: Arc<Pool>,
    segments: Arc<Segments>,
    mirrors: Arc<Mirrors>,
    table: Arc<Table>,
    /// Held for a whole commit.
    committing: Mutex<()>,
    /// Why the last commit failed, if it did.
    last_error: parking_lot::Mutex<Option<Error>>,
    /// The last version of the table that is known to be durable.
    durable: AtomicU64,
}

impl Committer {
    pub(in crate::meta) fn new(table: Arc<Table>, mirrors: Arc<Mirrors>) -> Self {
        Self {
            pool: table.pool.clone(),
            segments: table.segments.clone(),
            mirrors,
            table,
            committing: Mutex::new(Rank::Commit, ()),
            last_error: Default::default(),
            durable: AtomicU64::new(0),
        }
    }

    pub fn is_durable(&self, version: u64) -> bool {
        self.durable.load(SeqCst) >= version
    }

    /// No commit runs until the result is dropped.
    pub(in crate::meta) fn pause(&self) -> impl Sized {
        self.committing.lock()
    }

    /// Returns once every change made so far is durable. Callers that wait together share a commit.
    /// A failure loses nothing: the changes stay in memory, and the next call tries them again.
    pub fn sync(&self) -> Result<()> {
        let wanted = self.table.version();
        let _turn = self.committing.lock();
        if self.is_durable(wanted) {
            return Ok(());
        }
        let outcome = self.journal_commit().and_then(|commit| match commit {
            JournalCommit::Durable { version } => Ok(version),
            JournalCommit::NoRoom => self.tree_commit(),
        });
        self.conclude(outcome)
    }

    /// Like [`sync`](Self::sync), and also seals the open segment and empties the journal.
    pub fn checkpoint(&self) -> Result<()> {
        let _turn = self.committing.lock();
        if self.needs_checkpoint() || !self.is_durable(self.table.version()) {
            self.conclude(self.tree_commit())?;
        }
        Ok(())
    }

    /// Takes the version that a commit has made durable, or its error.
    fn conclude(&self, outcome: Result<u64>) -> Result<()> {
        match &outcome {
            Ok(version) => log::debug!("commit: version {version} is durable"),
            Err(error) => log::debug!("commit: failed, and the changes stay in memory: {error}"),
        }
        *self.last_error.lock() = outcome.as_ref().err().cloned();
        outcome.map(|version| self.durable.store(version, SeqCst))
    }

    /// Why changes are waiting in memory, if a commit has failed and none has succeeded since.
    pub fn last_error(&self) -> Option<Error> {
        self.last_error.lock().clone().filter(|_| !self.is_durable(self.table.version()))
    }

    fn needs_checkpoint(&self) -> bool {
        self.table.space.gauges().backlog.bytes > 0 && !self.pool.read_only()
    }

    /// The open segment stays open if `journal_limit` is given, and the journal lacks no more bytes of it than that.
    fn cut(&self, journal_limit: Option<usize>) -> Result<Cut<'_>> {
        // A checkpoint that could not reach the mirrors comes first: the journal follows on from it.
        self.table.tree.publish()?;
        let mut txn = Txn::on(&self.table)?;
        let (sealed_below, tail) = self.segments.buffer.cut(journal_limit);
        self.segments.buffer.closings().into_iter().try_for_each(|closed| txn.note_closing(closed))?;
        for id in self.segments.buffer.unsealed() {
            if !txn.in_use(id)? {
                self.segments.buffer.discard(id);
            }
        }
        txn.store_totals()?;
        let mut layers = txn.apply_and_hold()?;
        self.segments.buffer.forget_closings();
        self.table.space.note_commit_begun();
        self.table.activity.set_changed_by_programs(false);
        Ok(Cut { dirty: std::mem::take(&mut layers.dirty), layers, version: self.table.version(), sealed_below, tail })
    }

    /// Seals what a cut points at, and enters those segments in the table. Their rows depend on no
    /// later change, so they can join the cut's commit.
    fn seal_for(&self, sealed_below: SegmentId) -> Result<Vec<(Key, Value)>> {
        self.segments.sealer.seal_below(sealed_below)?;
        if self.segments.buffer.first_unrecorded() >= sealed_below {
            return Ok(Vec::new());
        }
        let mut layers = self.table.layers.write();
        let sealed = self.segments.buffer.take_sealed(sealed_below);
        let mut rows: Vec<_> =
            sealed.iter().map(|segment| (segment_key(segment.id), Value::from(segment.encode()))).collect();
        rows.extend(sealed.iter().any(|segment| lacks_shards(segment)).then(|| (lacking_key(), Value::new())));
        let by_epoch = sealed.chunk_by(|a, b| a.id.epoch() == b.id.epoch());
        rows.extend(by_epoch.filter_map(|segments| Some(last_sealed_row(segments.last()?.id))));
        rows.iter().for_each(|(key, row)| layers.active.set(key.clone(), Some(row.clone())));
        self.table.unsurveyed.note(&sealed, self.pool.label().code);
        for segment in &sealed {
            let written = segment.disks().iter().filter(|&&disk| disk != DiskId::NONE).count();
            assert!(
                written >= segment.geometry.code.k(),
                "rule A: segment {} is recorded with too few shards",
                segment.id
            );
        }
        Ok(rows)
    }

    /// Whatever a commit points into has to be sealed, but for the open segment that it carries in the journal.
    fn assert_sealed(&self, sealed_below: SegmentId) {
        let in_memory = self.segments.buffer.unsealed().into_iter().find(|&id| id < sealed_below);
        assert_eq!(in_memory, None, "rule A: a commit points into a segment that is not on the disks");
    }

    /// Puts the keys of a commit that failed back in line.
    fn retry_later(&self, layers: &mut Layers, keys: impl IntoIterator<Item = Key>) {
        layers.dirty.extend(keys);
        self.table.space.note_commit_failed(layers.backlog());
        self.table.activity.set_changed_by_programs(true);
    }

    fn journal_commit(&self) -> Result<JournalCommit> {
        let data_limit = self.pool.label().shard_size as usize / SHARE_OF_SHARD;
        let Cut { layers, version, mut dirty, sealed_below, tail } = self.cut(Some(data_limit))?;
        let (layers, mut record) = (layers.downgrade(), Vec::new());
        let mut keys: Vec<_> = dirty.iter().collect();
        keys.sort_unstable();
        for key in keys {
            journal::put_change(&mut record, key, layers.active.entries.get(key).and_then(Option::as_deref));
        }
        drop(layers);

        let appended = self.seal_for(sealed_below).and_then(|rows| {
            for (key, row) in rows {
                journal::put_change(&mut record, &key, Some(&row));
                dirty.insert(key);
            }
            tail.as_ref().inspect(|tail| journal::put_tail(&mut record, tail));
            self.assert_sealed(sealed_below);
            log::debug!("commit: appending {} changes in {} bytes to the journal", dirty.len(), record.len());
            self.append(&record)
        });
        if appended == Ok(Appended::Durable) {
            tail.inspect(|tail| self.segments.buffer.confirm(tail));
        } else {
            self.retry_later(&mut self.table.layers.write(), dirty);
        }
        Ok(match appended? {
            Appended::Durable => JournalCommit::Durable { version },
            Appended::JournalFull => JournalCommit::NoRoom,
        })
    }

    /// A checkpoint comes a little before the journal is full, so that disks which have no room for one can go on
    /// with the rest of the journal.
    fn append(&self, record: &[u8]) -> Result<Appended> {
        let appended = self.mirrors.append(record, SpareRoom::Keep)?;
        if appended == Appended::JournalFull && !self.table.space.has_ample_room() {
            self.pool.probe();
            if !self.table.space.room().fits_checkpoint() {
                return self.mirrors.append(record, SpareRoom::Use);
            }
        }
        Ok(appended)
    }

    fn tree_commit(&self) -> Result<u64> {
        let Cut { mut layers, version, mut dirty, sealed_below, .. } = self.cut(None)?;
        let frozen = Arc::new(std::mem::take(&mut layers.active));
        layers.frozen = Some(frozen.clone());
        self.table.space.set_backlog(layers.backlog());
        drop(layers);

        log::debug!("commit: a checkpoint folds {} changes into the tree", frozen.entries.len());
        let written = self.seal_for(sealed_below).and_then(|rows| {
            self.assert_sealed(sealed_below);
            dirty.extend(rows.iter().map(|(key, _)| key.clone()));
            let changes = frozen.entries.iter().map(|(key, value)| (key, value.as_ref()));
            self.table.tree.apply(changes.chain(rows.iter().map(|(key, row)| (key, Some(row)))))
        });
        let mut layers = self.table.layers.write();
        layers.frozen = None;
        if let Err(error) = written {
            let newer = std::mem::replace(&mut layers.active, Arc::unwrap_or_clone(frozen));
            layers.active.absorb(newer);
            self.retry_later(&mut layers, dirty);
            return Err(error);
        }
        drop(layers);
        self.table.tree.publish().inspect_err(|_| self.retry_later(&mut self.table.layers.write(), []))?;
        Ok(version)
    }

    /// Has the labels say how far the pool has got, so that a mirror that is later restored from an older
    /// image shows as such.
    pub fn record_rest(&self, is_healthy: impl FnOnce() -> bool) -> Result<()> {
        let _no_commits = self.committing.lock();
        self.table.tree.publish()?;
        let unverified = self.mirrors.set.unverified(&self.pool.label().mirrors);
        self.pool.labels.record_rest(self.mirrors.position(), unverified, is_healthy())
    }
}
