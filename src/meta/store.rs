//! Opens the metadata, and puts its parts together.

use std::sync::Arc;

use super::activity::Activity;
use super::admit::{Admission, Need};
use super::commit::{CommitPolicy, Committer, Compactor, journal};
use super::deletion::Deleter;
use super::history::{self, Chosen, Opening};
use super::keeper::Keeper;
use super::keys::Ino;
use super::mirror::Mirrors;
use super::records::segments::lacks_shards;
use super::space::{Room, Space};
use super::table::{Table, Txn, View};
use super::unsurveyed::UnsurveyedSegments;
use crate::error::{Error, Result};
use crate::pool::{HistoryCheck, Label, Member, Pool};
use crate::segment::{SegmentId, Segments};

/// The metadata of an open pool. Each field owns one part of the work, and the methods are the common calls.
pub struct Store {
    pub committer: Arc<Committer>,
    pub commit_policy: Arc<CommitPolicy>,
    pub compactor: Compactor,
    pub admission: Admission,
    pub deleter: Deleter,
    pub keeper: Keeper,
    pub mirrors: Arc<Mirrors>,
    pub opening: Opening,
    table: Arc<Table>,
}

impl Store {
    /// Opens the state that the disks agree on and replays the journal, in memory. The disks are written
    /// to only if the pool is to take writes, and that is safe.
    pub fn open(pool: Arc<Pool>) -> Result<Self> {
        let Chosen { mirrors, tree, opening, records, permission } = history::open(&pool)?;
        let replay = journal::replay(&records)?;
        if let Some(permission) = permission {
            permission.start_writing(&pool, &mirrors)?;
        }
        // Segment ids follow from the epoch, which the mounting has just raised.
        let segments = Arc::new(Segments::new(pool.clone()));
        let table = Arc::new(Table::new(pool, segments, mirrors.clone(), tree, replay.layer));
        let totals = View::of(&table)?.stored_totals()?;
        table.space.set_totals(totals);
        let committer = Arc::new(Committer::new(table.clone(), mirrors.clone()));
        let commit_policy = Arc::new(CommitPolicy::new(table.clone(), mirrors.clone(), committer.clone()));
        let store = Self {
            admission: Admission::new(table.clone(), commit_policy.clone()),
            compactor: Compactor::new(table.clone(), mirrors.clone(), committer.clone()),
            commit_policy,
            deleter: Deleter::new(table.clone(), committer.clone()),
            keeper: Keeper::new(mirrors.clone(), committer.clone()),
            committer,
            mirrors,
            opening,
            table,
        };
        if let Some((segment, bytes)) = &replay.open_segment {
            store.resume(*segment, bytes)?;
        }
        Ok(store)
    }

    /// Carries on with the open segment that the journal holds.
    ///
    /// The segment may have been sealed already, with more in it, by commits that are not known here. So
    /// it gets a new id, which leaves those shards alone and keeps them from passing for its own.
    fn resume(&self, id: SegmentId, bytes: &[u8]) -> Result<()> {
        self.segments().buffer.resume(id, bytes);
        // Renumbering makes the next commit write the open segment again, which full disks may have no room for.
        if self.pool().read_only() || !self.room().fits_checkpoint() {
            return Ok(());
        }
        let mut txn = Txn::on(&self.table)?;
        txn.renumber(id, self.segments().buffer.renumber_open())?;
        txn.apply()
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.table.pool
    }

    pub fn segments(&self) -> &Segments {
        &self.table.segments
    }

    pub fn space(&self) -> &Space {
        &self.table.space
    }

    pub fn activity(&self) -> &Activity {
        &self.table.activity
    }

    pub fn unsurveyed(&self) -> &UnsurveyedSegments {
        &self.table.unsurveyed
    }

    /// Rises with every change.
    pub fn version(&self) -> u64 {
        self.table.version()
    }

    /// Never waits for a disk.
    pub fn room(&self) -> Room {
        self.table.space.room()
    }

    pub fn view(&self) -> Result<View<'_>> {
        View::of(&self.table)
    }

    /// Starts a transaction, first waiting for memory and, if need be, for the cleaner. Call it with
    /// no view held. Fails with `EROFS`, `ENOSPC`, or `EIO` while too few disks are there.
    pub fn begin(&self, need: Need) -> Result<Txn<'_>> {
        self.admission.begin(need)
    }

    /// A transaction for background work that only changes or removes records, and so never calls on
    /// the cleaner.
    pub fn begin_background(&self) -> Result<Txn<'_>> {
        self.admission.begin_background()
    }

    /// Returns once every change made so far is durable.
    pub fn sync(&self) -> Result<()> {
        self.committer.sync()
    }

    /// Looks at a disk that has come back with `label`, before the pool writes its own label there.
    pub fn check_history(&self, member: &Member, label: Option<&Label>) -> Result<HistoryCheck> {
        history::check_history(self.pool(), &self.mirrors, member, label)
    }

    /// Fails with `ENOSPC` while data of this file, or of any, has less parity than it should because
    /// a disk was full. Such data is committed, but fsync must not vouch for it.
    pub fn check_parity(&self, ino: Option<Ino>) -> Result<()> {
        for id in self.segments().sealer.short_of_room() {
            let view = self.view()?;
            let lacking = self.segments().buffer.holds(id) || view.segment(id)?.as_ref().is_some_and(lacks_shards);
            if !lacking || !view.in_use(id)? {
                self.segments().sealer.forget_short_of_room(id);
            } else if let Some((user, _)) = view.users(id, (ino.unwrap_or(Ino(0)), 0))?.next().transpose()?
                && ino.is_none_or(|ino| ino == user)
            {
                return Err(Error::new(
                    libc::ENOSPC,
                    "a disk is too full for its share of the data; free some space on it",
                ));
            }
        }
        Ok(())
    }
}
