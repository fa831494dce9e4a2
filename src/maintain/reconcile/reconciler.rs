//! Compares the files on a disk with the segment table, after a mount and whenever a disk comes back.
//! Until that has found all its shards, the disk does not add to `can_lose`.
//!
//! On a pool that takes writes, shards that are gone get rebuilt, files that this history is known to
//! have dropped get deleted, and all others are kept.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::kept::KeptShards;
use super::listing::{Listing, rows_of};
use crate::clock::Instant;
use crate::disk::Pending;
use crate::error::{Error, Result};
use crate::maintain::repair::SuspectRecords;
use crate::maintain::support::{Published, Subscription, WorkQueue};
use crate::meta::{Store, Txn, View};
use crate::pool::{DiskId, Member, MemberStatus};
use crate::safeguard::Safeguard;
use crate::segment::{Segment, SegmentId, ShardDir, ShardName};
use crate::step::Step;

/// Each disk's attach count when it was last seen to have all its shards.
#[derive(Clone, Default)]
pub struct Reconciled(BTreeMap<DiskId, u64>);

impl Reconciled {
    pub fn vouches_for(&self, disk: &MemberStatus) -> bool {
        disk.fresh || self.0.get(&disk.id) == Some(&disk.attach_count)
    }
}

pub struct Reconciler {
    store: Arc<Store>,
    kept: Arc<KeptShards>,
    reconciled: Published<Reconciled>,
    current: Option<Pass>,
    /// Each disk's attach count at its last pass, whatever that found.
    visited: BTreeMap<DiskId, u64>,
    /// Whether deleting some files was put off, because their segments lack shards or have suspect ones.
    deferred: bool,
    /// Whether a pass has started since the mount.
    started: bool,
}

/// One pass over the shard directories of some disks.
struct Pass {
    /// Whether it changes anything, or only looks.
    mends: bool,
    /// Each with its attach count when the pass began.
    members: Vec<(Member, u64)>,
    /// The disks that could not be listed, or that lack shards which the table still names.
    doubted: BTreeSet<DiskId>,
    /// The directories still to do that some disk has.
    dirs: BTreeSet<ShardDir>,
    /// The rows still to do.
    from: SegmentId,
    /// Later segments were written to disks that were known to be there.
    until: SegmentId,
}

impl Pass {
    fn note_unlisted(&mut self, queue: &mut WorkQueue, disk: DiskId, error: Error) {
        queue.note_failure(error.context("cannot list the shards"));
        self.doubted.insert(disk);
    }
}

/// The files that are not where the table says.
#[derive(Default)]
struct Strays {
    /// Those that this history has provably dropped.
    needless: Vec<(DiskId, ShardName)>,
    unexplained: Vec<(DiskId, ShardName)>,
    /// Whether any is left alone because its segment may yet need it.
    deferred: bool,
}

impl Reconciler {
    pub fn new(store: Arc<Store>, kept: Arc<KeptShards>) -> Self {
        let reconciled = Published::default();
        Self { store, kept, reconciled, current: None, visited: BTreeMap::new(), deferred: false, started: false }
    }

    pub fn subscribe(&self) -> Subscription<Reconciled> {
        self.reconciled.subscribe()
    }

    /// Takes it on trust that the disk has all its shards, until a pass finds otherwise.
    pub fn trust(&self, disk: &MemberStatus) {
        self.reconciled.update(|reconciled| _ = reconciled.0.insert(disk.id, disk.attach_count));
    }

    pub fn has_unreconciled_disk(&self) -> bool {
        let (roster, reconciled) = (self.store.pool().roster(), self.reconciled.get());
        roster.iter().any(|disk| disk.is_working() && !reconciled.vouches_for(disk))
    }

    pub fn redo_all(&mut self) {
        self.visited.clear();
        self.current = None;
    }

    /// Asks for another pass over the disks that the last one could not vouch for.
    pub fn retry(&mut self) {
        let reconciled = self.reconciled.get();
        self.visited.retain(|id, attach_count| reconciled.0.get(id) == Some(attach_count));
    }

    /// A repair, a check, or a disk that is back, may make the files whose deletion was deferred needless.
    pub fn note_new_shards(&mut self) {
        if std::mem::take(&mut self.deferred) {
            self.redo_all();
        }
    }

    /// Looks at all disks, without changing anything, for as long as `time` allows.
    pub fn look(&mut self, queue: &mut WorkQueue, records: &mut SuspectRecords, time: Duration) -> Result<()> {
        let began = Instant::now();
        let mut pass = self.start_pass(queue, &self.store.pool().roster(), false);
        while began.elapsed() < time && self.continue_pass(queue, records, &mut pass)?.worked() {}
        Ok(())
    }

    /// Does one directory, or starts a pass over the disks that are due.
    pub fn step(&mut self, queue: &mut WorkQueue, records: &mut SuspectRecords) -> Result<Step> {
        if let Some(mut pass) = self.current.take() {
            match self.continue_pass(queue, records, &mut pass)? {
                Step::Worked => self.current = Some(pass),
                Step::Idle => self.visited.extend(pass.members.iter().map(|(member, count)| (member.id(), *count))),
            }
            return Ok(Step::Worked);
        }
        let mut due = self.store.pool().roster();
        if !due.iter().any(|disk| self.is_due(disk)) {
            return Ok(Step::Idle);
        }
        self.note_new_shards();
        due.retain(|disk| self.is_due(disk));
        let mends = !self.store.pool().read_only();
        // If the segment that the journal brought back has kept its id, it may have shards from before
        // the crash, which can be told from its own only once it is sealed.
        if mends && !self.started && self.store.room().fits_checkpoint() {
            self.store.committer.checkpoint()?;
        }
        self.store.sync()?;
        self.started = true;
        self.current = Some(self.start_pass(queue, &due, mends));
        Ok(Step::Worked)
    }

    fn is_due(&self, disk: &MemberStatus) -> bool {
        disk.is_working() && self.visited.get(&disk.id) != Some(&disk.attach_count)
    }

    fn start_pass(&self, queue: &mut WorkQueue, due: &[MemberStatus], mends: bool) -> Pass {
        let segments = self.store.segments();
        let members = due.iter().filter_map(|status| Some((self.store.pool().member(status.id)?, status.attach_count)));
        let mut pass = Pass {
            mends,
            members: members.collect(),
            doubted: BTreeSet::new(),
            dirs: BTreeSet::new(),
            from: SegmentId::MIN,
            until: segments.buffer.first_unrecorded(),
        };
        self.kept.retain_disks(|id| due.iter().all(|status| status.id != id));
        self.kept.publish_space();
        for (member, _) in pass.members.clone() {
            match segments.files.dirs(&member) {
                Ok(dirs) => pass.dirs.extend(dirs),
                Err(error) => pass.note_unlisted(queue, member.id(), error),
            }
        }
        pass
    }

    /// Does one directory. Once there is none left, it publishes the result and is idle.
    fn continue_pass(&mut self, queue: &mut WorkQueue, records: &mut SuspectRecords, pass: &mut Pass) -> Result<Step> {
        let next_row = self.store.view()?.segments(pass.from)?.next().transpose()?.map(|segment| segment.id);
        pass.dirs.extend(next_row.filter(|&id| id < pass.until).map(ShardDir::of));
        let Some(dir) = pass.dirs.pop_first() else {
            self.store.sync()?;
            let whole = pass.members.iter().filter(|(member, _)| !pass.doubted.contains(&member.id()));
            let whole: Vec<_> = whole.map(|(member, attach_count)| (member.id(), *attach_count)).collect();
            log::debug!("reconcile: {} of {} disks have all their shards", whole.len(), pass.members.len());
            self.reconciled.update(|reconciled| reconciled.0.extend(whole));
            return Ok(Step::Idle);
        };
        let listing = self.list(queue, pass, dir);
        let strays =
            if pass.mends { self.mend(queue, records, pass, dir, &listing)? } else { self.judge(pass, dir, &listing)? };
        self.deferred |= strays.deferred;
        self.dispose(pass, dir, strays)?;
        pass.from = dir.last().next();
        Ok(Step::Worked)
    }

    /// Keeps the files that no record explains, and deletes the needless ones.
    fn dispose(&self, pass: &Pass, dir: ShardDir, strays: Strays) -> Result<()> {
        log::debug!(
            "reconcile: from segment {} on, {} files are needless and {} unexplained{}",
            dir.first(),
            strays.needless.len(),
            strays.unexplained.len(),
            if strays.deferred { ", and deleting others is deferred" } else { "" }
        );
        if !strays.unexplained.is_empty() {
            // One of them may have lost its row only a moment ago.
            self.store.sync()?;
        }
        for (member, _) in &pass.members {
            let own = strays.unexplained.iter().filter(|(disk, _)| *disk == member.id());
            self.kept.keep(member, own.map(|(_, name)| *name).collect())?;
        }
        if pass.mends && !strays.needless.is_empty() {
            self.store.deleter.commit_and_delete_shards(strays.needless)?;
            pass.members.iter().for_each(|(member, _)| _ = self.list_and_prune(member, dir).wait());
        }
        Ok(())
    }

    fn list_and_prune(&self, member: &Member, dir: ShardDir) -> Pending<Vec<ShardName>> {
        let segments = self.store.segments();
        segments.files.list_and_prune(member, dir, segments.buffer.first_unrecorded())
    }

    fn list(&self, queue: &mut WorkQueue, pass: &mut Pass, dir: ShardDir) -> Listing {
        let start = |(member, _): &(Member, u64)| {
            let names = if pass.mends {
                self.list_and_prune(member, dir)
            } else {
                self.store.segments().files.list(member, dir)
            };
            (member.clone(), names)
        };
        let (requests, mut listing) = (pass.members.iter().map(start).collect::<Vec<_>>(), Listing::default());
        for (member, names) in requests {
            match names.wait() {
                Ok(names) => listing.add(member.id(), names),
                Err(error) => pass.note_unlisted(queue, member.id(), member.annotate(error)),
            }
        }
        listing
    }

    /// Leaves the disks that lack these shards out of `can_lose`.
    fn distrust(&self, row: &Segment, gone: &[usize]) {
        for &node in gone {
            self.reconciled.update(|reconciled| _ = reconciled.0.remove(&row.shards[node].disk));
        }
    }

    fn judge(&self, pass: &mut Pass, dir: ShardDir, listing: &Listing) -> Result<Strays> {
        let (view, mut strays) = (self.store.view()?, Strays::default());
        let rows = rows_of(&view, dir)?;
        for row in &rows {
            let gone = listing.gone(row);
            if !gone.is_empty() && row.id < pass.until && view.in_use(row.id)? {
                self.distrust(row, &gone);
                pass.doubted.extend(gone.iter().map(|&node| row.shards[node].disk));
            }
        }
        self.sort_rowless(&view, &rows, listing, &mut strays)?;
        Ok(strays)
    }

    fn mend(
        &self,
        queue: &mut WorkQueue,
        records: &mut SuspectRecords,
        pass: &Pass,
        dir: ShardDir,
        listing: &Listing,
    ) -> Result<Strays> {
        let (mut txn, mut strays) = (self.store.begin_background()?, Strays::default());
        let rows = rows_of(&txn, dir)?;
        for row in rows.iter().filter(|row| row.id < pass.until) {
            let mended = self.mend_row(&txn, row, listing, &mut strays)?;
            if mended != *row {
                txn.put_segment(&mended);
                records.put(&mut txn, row.id, self.store.segments().suspects.of(row.id));
                // The survey comes before the pass's next step, and so before the disk is included in `can_lose` again.
                queue.request_survey();
                queue.repairs.clear();
            }
        }
        self.sort_rowless(&txn, &rows, listing, &mut strays)?;
        txn.apply().map(|()| strays)
    }

    /// Adds the files of the segments that have no row to `strays`.
    fn sort_rowless(&self, view: &View<'_>, rows: &[Segment], listing: &Listing, strays: &mut Strays) -> Result<()> {
        for segment in listing.segments() {
            if rows.binary_search_by_key(&segment, |row| row.id).is_ok() || self.store.segments().buffer.holds(segment)
            {
                continue;
            }
            let was_freed = view.has_passed(segment)? || !Safeguard::KeepUnexplained.is_on();
            let list = if was_freed { &mut strays.needless } else { &mut strays.unexplained };
            list.extend(listing.files_of(segment).iter().map(|&(disk, node)| (disk, ShardName { segment, node })));
        }
        Ok(())
    }

    /// The row as the files on the disks make it.
    fn mend_row(&self, txn: &Txn<'_>, old: &Segment, listing: &Listing, strays: &mut Strays) -> Result<Segment> {
        let (segments, mut row) = (self.store.segments(), old.clone());
        let (gone, absent) = (listing.gone(old), segments.fetcher.absent(old));
        let rebuildable = gone.len() + absent.len() <= old.geometry.code.r();
        self.distrust(old, &gone);
        for &node in &gone {
            self.store.pool().member(old.shards[node].disk).inspect(Member::count_damage);
            // With too few left to rebuild from, the row had better remember where they were.
            if rebuildable {
                row.shards[node].disk = DiskId::NONE;
            } else {
                segments.fetcher.suspect(old, node);
            }
        }
        let is_stray = |&&(disk, node): &&(DiskId, usize)| old.shards.get(node).is_none_or(|shard| shard.disk != disk);
        for &(disk, node) in listing.files_of(old.id).iter().filter(is_stray) {
            let vacant = row.shards.get(node).is_some_and(|shard| shard.disk == DiskId::NONE);
            let is_damaged = !txn.damage(old.id)?.is_empty() || !segments.suspects.of(old.id).is_empty();
            let can_fill_vacancy = vacant && !row.disks().contains(&disk);
            let has_sound_copy_elsewhere = !absent.contains(&node) && !gone.contains(&node) && !is_damaged;
            // A crash may have torn such a file, so it is taken for the shard only when nothing else will do.
            if can_fill_vacancy && !rebuildable {
                row.shards[node].disk = disk;
                segments.fetcher.suspect(&row, node);
            } else if has_sound_copy_elsewhere {
                strays.needless.push((disk, ShardName { segment: old.id, node }));
            } else {
                strays.deferred = true;
            }
        }
        Ok(row)
    }
}
