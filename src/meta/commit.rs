//! Makes changes durable: by a record in the journal, or by a checkpoint that folds them into the
//! B-tree and starts the journal afresh.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::RwLockWriteGuard;

use super::deletion::last_sealed_row;
use super::keys::{Key, Value};
use super::table::{lacking_key, lacks_shards, segment_key};
use super::{State, Store, journal};
use crate::clock::Instant;
use crate::error::{Error, Result};
use crate::pool::DiskId;
use crate::segment::{SegmentId, Tail};

/// Leaves time to have a change durable within five seconds.
const COMMIT_AFTER: Duration = Duration::from_secs(4);
/// A pause in the changes after which they are committed, if that takes only a record in the journal.
/// Most kernels do not pass `sync` on, so this is what follows it.
const SHORT_PAUSE: Duration = Duration::from_millis(250);
/// The same for changes whose commit may seal the open segment before it is full.
const LONG_PAUSE: Duration = Duration::from_secs(1);
/// The weight of changes in memory that calls for a checkpoint; writers wait at twice as much.
pub(super) const BACKLOG: usize = 8 << 20;
/// Up to a quarter of a shard of data goes in the journal; more is sealed, which writes it once.
const SHARE_OF_SHARD: usize = 4;
/// A tree below this size is not worth a checkpoint to see whether it can shrink.
const SMALL_TREE: u64 = 2 << 20;

/// The moment that a commit captures.
struct Cut<'a> {
    state: RwLockWriteGuard<'a, State>,
    version: u64,
    dirty: HashSet<Key>,
    /// The changes may point into segments below this, and at the journaled part of the open one.
    sealed_below: SegmentId,
    tail: Option<Tail>,
}

impl Store {
    /// Returns once every change made so far is durable. Callers that wait together share a commit.
    /// A failure loses nothing: the changes stay in memory, and the next call tries them again.
    pub fn sync(&self) -> Result<()> {
        let wanted = self.version();
        let _turn = self.committing.lock();
        if !self.is_durable(wanted) {
            self.conclude(self.journal_commit().transpose().unwrap_or_else(|| self.tree_commit()))?;
        }
        Ok(())
    }

    /// Like [`sync`](Self::sync), and also seals the open segment and empties the journal.
    pub fn checkpoint(&self) -> Result<()> {
        let _turn = self.committing.lock();
        if self.needs_checkpoint() || !self.is_durable(self.version()) {
            self.conclude(self.tree_commit())?;
        }
        Ok(())
    }

    /// Takes the version that a commit has made durable, or its error.
    fn conclude(&self, outcome: Result<u64>) -> Result<()> {
        *self.commit_error.lock() = outcome.as_ref().err().cloned();
        outcome.map(|version| self.durable.store(version, SeqCst))
    }

    /// Why changes are waiting in memory, if a commit has failed and none has succeeded since.
    pub fn commit_error(&self) -> Option<Error> {
        self.commit_error.lock().clone().filter(|_| !self.is_durable(self.version()))
    }

    fn needs_checkpoint(&self) -> bool {
        self.gauges.lock().backlog > 0 && !self.pool.read_only()
    }

    /// Commits if changes have paused, have waited long enough, or take too much memory.
    pub fn commit_if_due(&self) -> Result<()> {
        let gauges = *self.gauges.lock();
        if gauges.backlog >= BACKLOG && !self.pool.read_only() {
            self.checkpoint()
        } else if gauges.dirty_since.is_some_and(|since| since.elapsed() >= COMMIT_AFTER || self.has_paused()) {
            self.sync()
        } else {
            Ok(())
        }
    }

    fn has_paused(&self) -> bool {
        let quiet = self.quiet_for();
        // While a segment is being sealed, the writers may only be waiting for its memory.
        if quiet < SHORT_PAUSE || !self.segments.unsealed().is_empty() {
            return false;
        }
        let fits_journal =
            self.segments.unsealed_bytes() as usize <= self.pool.label().shard_size as usize / SHARE_OF_SHARD;
        fits_journal || quiet >= LONG_PAUSE
    }

    /// How long ago the last change was made.
    pub fn quiet_for(&self) -> Duration {
        self.gauges.lock().last_change.elapsed()
    }

    /// With `journal`, the open segment stays open if the journal lacks no more than that of it.
    fn cut(&self, journal: Option<usize>) -> Result<Cut<'_>> {
        // A checkpoint that could not reach the mirrors comes first: the journal follows on from it.
        self.tree.publish()?;
        let mut txn = self.transact()?;
        let (sealed_below, tail) = self.segments.cut(journal);
        self.segments.closings().into_iter().try_for_each(|closed| txn.note_closing(closed))?;
        for id in self.segments.unsealed() {
            if !txn.in_use(id)? {
                self.segments.discard(id);
            }
        }
        txn.store_totals()?;
        let mut state = txn.apply()?;
        self.segments.forget_closings();
        let mut gauges = self.gauges.lock();
        (gauges.dirty_keys, gauges.dirty_since) = (0, None);
        Ok(Cut { dirty: std::mem::take(&mut state.dirty), state, version: self.version(), sealed_below, tail })
    }

    /// Seals what a cut points at, and enters those segments in the table. Their rows depend on no
    /// later change, so they can join the cut's commit.
    fn seal_for(&self, sealed_below: SegmentId) -> Result<Vec<(Key, Value)>> {
        self.segments.seal_below(sealed_below)?;
        if self.segments.first_unrecorded() >= sealed_below {
            return Ok(Vec::new());
        }
        let mut state = self.state.write();
        let sealed = self.segments.take_sealed(sealed_below);
        let mut rows: Vec<_> =
            sealed.iter().map(|segment| (segment_key(segment.id), Value::from(segment.encode()))).collect();
        rows.extend(sealed.iter().any(|segment| lacks_shards(segment)).then(|| (lacking_key(), Value::new())));
        let by_epoch = sealed.chunk_by(|a, b| a.id.epoch() == b.id.epoch());
        rows.extend(by_epoch.filter_map(|segments| Some(last_sealed_row(segments.last()?.id))));
        rows.iter().for_each(|(key, row)| state.active.set(key.clone(), Some(row.clone())));
        self.recorded.lock().note(&sealed, self.pool.label().code);
        for segment in &sealed {
            let written = segment.disks().iter().filter(|&&disk| disk != DiskId::NONE).count();
            assert!(
                written >= segment.layout.code.k(),
                "rule A: segment {} is recorded with too few shards",
                segment.id
            );
        }
        Ok(rows)
    }

    /// Whatever a commit points into has to be sealed, but for the open segment that it carries in the journal.
    fn assert_sealed(&self, sealed_below: SegmentId) {
        let in_memory = self.segments.unsealed().into_iter().find(|&id| id < sealed_below);
        assert_eq!(in_memory, None, "rule A: a commit points into a segment that is not on the disks");
    }

    /// Puts the keys of a commit that failed back in line.
    fn retry_later(&self, state: &mut State, keys: impl IntoIterator<Item = Key>) {
        state.dirty.extend(keys);
        let mut gauges = self.gauges.lock();
        gauges.measure(state);
        gauges.dirty_since.get_or_insert_with(Instant::now);
    }

    /// The version made durable, or `None` if the journal has no room for it.
    fn journal_commit(&self) -> Result<Option<u64>> {
        let data_limit = self.pool.label().shard_size as usize / SHARE_OF_SHARD;
        let Cut { state, version, mut dirty, sealed_below, tail } = self.cut(Some(data_limit))?;
        let (state, mut record) = (RwLockWriteGuard::downgrade(state), Vec::new());
        let mut keys: Vec<_> = dirty.iter().collect();
        keys.sort_unstable();
        for key in keys {
            journal::put_change(&mut record, key, state.active.entries.get(key).and_then(Option::as_deref));
        }
        drop(state);

        let appended = self.seal_for(sealed_below).and_then(|rows| {
            for (key, row) in rows {
                journal::put_change(&mut record, &key, Some(&row));
                dirty.insert(key);
            }
            tail.as_ref().inspect(|tail| journal::put_tail(&mut record, tail));
            self.assert_sealed(sealed_below);
            self.mirrors.append(&record)
        });
        if appended == Ok(true) {
            tail.inspect(|tail| self.segments.confirm(tail));
        } else {
            self.retry_later(&mut self.state.write(), dirty);
        }
        Ok(appended?.then_some(version))
    }

    fn tree_commit(&self) -> Result<u64> {
        let Cut { mut state, version, mut dirty, sealed_below, .. } = self.cut(None)?;
        let frozen = Arc::new(std::mem::take(&mut state.active));
        state.frozen = Some(frozen.clone());
        self.gauges.lock().measure(&state);
        drop(state);

        let written = self.seal_for(sealed_below).and_then(|rows| {
            self.assert_sealed(sealed_below);
            dirty.extend(rows.iter().map(|(key, _)| key.clone()));
            let changes = frozen.entries.iter().map(|(key, value)| (key, value.as_ref()));
            self.tree.apply(changes.chain(rows.iter().map(|(key, row)| (key, Some(row)))))
        });
        let mut state = self.state.write();
        state.frozen = None;
        if let Err(error) = written {
            let newer = std::mem::replace(&mut state.active, Arc::unwrap_or_clone(frozen));
            state.active.absorb(newer);
            self.retry_later(&mut state, dirty);
            return Err(error);
        }
        drop(state);
        self.tree.publish().inspect_err(|_| self.retry_later(&mut self.state.write(), []))?;
        Ok(version)
    }

    /// Whether most of the tree's file is free, and so has room for a checkpoint even on full disks.
    pub fn is_bloated(&self) -> Result<bool> {
        self.tree.worth_compacting()
    }

    /// Gives back the space of deleted records, for a writer that needs it; true if there was any.
    pub fn shrink(&self) -> Result<bool> {
        let before = self.mirrors.len();
        // Deletions count only once they are in the tree, but on full disks a checkpoint could fail half-way.
        if before < SMALL_TREE || (self.is_tight() && !self.is_bloated()?) {
            return Ok(false);
        }
        self.checkpoint()?;
        self.compact()?;
        self.mirrors.trim();
        self.pool.probe();
        Ok(self.mirrors.len() < before)
    }

    /// Shrinks the tree's file if most of it is free and the rest is small. Everything waits meanwhile.
    pub fn compact(&self) -> Result<()> {
        let _no_commits = self.committing.lock();
        if !self.tree.worth_compacting()? {
            return Ok(());
        }
        self.tree.publish()?;
        let no_views = self.state.write();
        self.tree.compact()?;
        drop(no_views);
        self.tree.publish()
    }
}
