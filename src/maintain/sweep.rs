//! Compares the files on a disk with the segment table, after a mount and whenever a disk comes back.
//! Until that has found all its shards, the disk does not count towards the pool's redundancy.
//!
//! On a pool that takes writes, shards that are gone get rebuilt, files that this history is known to
//! have dropped get deleted, and all others are kept.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::Volume;
use super::work::Work;
use crate::clock::Instant;
use crate::error::{Error, Result};
use crate::meta::{Txn, View};
use crate::pool::{DiskId, Member, Standing};
use crate::safeguard::Safeguard;
use crate::segment::{Segment, SegmentId, ShardName, Shelf};

#[derive(Default)]
pub(super) struct Sweeps {
    current: Option<Sweep>,
    /// Each disk's count of admissions when it was last swept.
    swept: BTreeMap<DiskId, u64>,
    /// Whether files were spared only because their segments lack shards.
    spared: bool,
    /// Whether a sweep has started since the mount.
    started: bool,
}

impl Sweeps {
    pub fn all_again(&mut self) {
        self.swept.clear();
        self.current = None;
    }

    /// Has the disks that are not in `checked` swept again.
    pub fn retry(&mut self, checked: &BTreeMap<DiskId, u64>) {
        self.swept.retain(|id, admissions| checked.get(id) == Some(admissions));
    }

    /// A repair, or a disk that is back, may make the files that were spared needless.
    pub fn note_new_shards(&mut self) {
        if std::mem::take(&mut self.spared) {
            self.all_again();
        }
    }
}

struct Sweep {
    /// Whether it changes anything, or only looks.
    mends: bool,
    /// Each with its count of admissions when the sweep began.
    members: Vec<(Member, u64)>,
    /// The disks that could not be listed, or that lack shards which the table still names.
    doubted: BTreeSet<DiskId>,
    /// The shelves still to do that some disk has.
    shelves: BTreeSet<Shelf>,
    /// The rows still to do.
    from: SegmentId,
    /// Later segments were written to disks that were known to be there.
    until: SegmentId,
}

/// What the disks have on one shelf.
#[derive(Default)]
struct Listing {
    /// Those that could be listed. Nothing follows from what was not seen.
    disks: BTreeSet<DiskId>,
    /// Each segment's files, by disk and node.
    files: BTreeMap<SegmentId, Vec<(DiskId, usize)>>,
}

impl Listing {
    fn files_of(&self, id: SegmentId) -> &[(DiskId, usize)] {
        self.files.get(&id).map_or(&[], Vec::as_slice)
    }

    /// The nodes whose files are not on the disks that the row names.
    fn gone(&self, row: &Segment) -> Vec<usize> {
        let is_gone = |&node: &usize| {
            let disk = row.shards[node].disk;
            self.disks.contains(&disk) && !self.files_of(row.id).contains(&(disk, node))
        };
        (0..row.shards.len()).filter(is_gone).collect()
    }
}

/// The files that are not where the table says.
#[derive(Default)]
struct Strays {
    needless: Vec<(DiskId, ShardName)>,
    unexplained: Vec<(DiskId, ShardName)>,
    spared: bool,
}

fn rows_of(view: &View<'_>, shelf: Shelf) -> Result<Vec<Segment>> {
    let in_shelf = |row: &Result<Segment>| row.as_ref().map_or(true, |segment| segment.id <= shelf.last());
    view.segments(shelf.first())?.take_while(in_shelf).collect()
}

impl Volume {
    /// Looks at all disks, without changing anything, for as long as `time` allows.
    pub(super) fn look_at_disks(&self, work: &mut Work, time: Duration) -> Result<()> {
        let began = Instant::now();
        let mut sweep = self.start_sweep(work, &self.pool().roster(), false);
        while began.elapsed() < time && self.continue_sweep(work, &mut sweep)? {}
        Ok(())
    }

    pub(super) fn sweep_step(&self, work: &mut Work) -> Result<bool> {
        let mends = !self.pool().read_only();
        if let Some(mut sweep) = work.sweeps.current.take() {
            if self.continue_sweep(work, &mut sweep)? {
                work.sweeps.current = Some(sweep);
            } else {
                work.sweeps.swept.extend(sweep.members.iter().map(|(member, admissions)| (member.id(), *admissions)));
            }
            return Ok(true);
        }
        let is_due = |sweeps: &Sweeps, standing: &Standing| {
            standing.fault.is_none() && sweeps.swept.get(&standing.id) != Some(&standing.admissions)
        };
        let mut due = self.pool().roster();
        if !due.iter().any(|standing| is_due(&work.sweeps, standing)) {
            return Ok(false);
        }
        work.sweeps.note_new_shards();
        due.retain(|standing| is_due(&work.sweeps, standing));
        // If the segment that the journal brought back has kept its id, it may have shards from before
        // the crash, which can be told from its own only once it is sealed.
        if mends && !work.sweeps.started && !self.store.room().tight {
            self.store.checkpoint()?;
        }
        self.store.sync()?;
        work.sweeps.started = true;
        work.sweeps.current = Some(self.start_sweep(work, &due, mends));
        Ok(true)
    }

    fn start_sweep(&self, work: &mut Work, due: &[Standing], mends: bool) -> Sweep {
        let segments = self.store.segments();
        let members = due.iter().filter_map(|standing| Some((self.pool().member(standing.id)?, standing.admissions)));
        let mut sweep = Sweep {
            mends,
            members: members.collect(),
            doubted: BTreeSet::new(),
            shelves: BTreeSet::new(),
            from: SegmentId::MIN,
            until: segments.first_unrecorded(),
        };
        self.kept.retain_disks(|id| due.iter().all(|standing| standing.id != id));
        self.count_kept();
        for (member, _) in sweep.members.clone() {
            match segments.shelves(&member) {
                Ok(shelves) => sweep.shelves.extend(shelves),
                Err(error) => self.note_unlisted(work, &mut sweep, member.id(), error),
            }
        }
        sweep
    }

    fn note_unlisted(&self, work: &mut Work, sweep: &mut Sweep, disk: DiskId, error: Error) {
        work.note_failure(error.context("cannot list the shards"));
        sweep.doubted.insert(disk);
    }

    /// Does one shelf; false once there is none left, when the result has been published.
    fn continue_sweep(&self, work: &mut Work, sweep: &mut Sweep) -> Result<bool> {
        let next_row = self.store.view()?.segments(sweep.from)?.next().transpose()?.map(|segment| segment.id);
        sweep.shelves.extend(next_row.filter(|&id| id < sweep.until).map(Shelf::of));
        let Some(shelf) = sweep.shelves.pop_first() else {
            self.store.sync()?;
            let passed = sweep.members.iter().filter(|(member, _)| !sweep.doubted.contains(&member.id()));
            self.board.lock().checked.extend(passed.map(|(member, admissions)| (member.id(), *admissions)));
            return Ok(false);
        };
        let listing = self.list_shelf(work, sweep, shelf);
        let strays = if sweep.mends {
            self.mend_shelf(work, sweep, shelf, &listing)?
        } else {
            self.judge_shelf(sweep, shelf, &listing)?
        };
        work.sweeps.spared |= strays.spared;
        if !strays.unexplained.is_empty() {
            // One of them may have lost its row only a moment ago.
            self.store.sync()?;
        }
        for (member, _) in &sweep.members {
            let own = strays.unexplained.iter().filter(|(disk, _)| *disk == member.id());
            self.keep(member, own.map(|(_, name)| *name).collect())?;
        }
        if sweep.mends && !strays.needless.is_empty() {
            self.store.commit_and_delete_shards(strays.needless)?;
            sweep.members.iter().for_each(|(member, _)| _ = self.store.segments().tidy_shelf(member, shelf).wait());
        }
        sweep.from = shelf.last().next();
        Ok(true)
    }

    fn list_shelf(&self, work: &mut Work, sweep: &mut Sweep, shelf: Shelf) -> Listing {
        let (segments, mends, mut listing) = (self.store.segments(), sweep.mends, Listing::default());
        let start = |(member, _): &(Member, u64)| {
            (
                member.clone(),
                if mends { segments.tidy_shelf(member, shelf) } else { segments.list_shelf(member, shelf) },
            )
        };
        for (member, names) in sweep.members.iter().map(start).collect::<Vec<_>>() {
            match names.wait() {
                Ok(names) => {
                    listing.disks.insert(member.id());
                    for name in names {
                        listing.files.entry(name.segment).or_default().push((member.id(), name.node));
                    }
                }
                Err(error) => self.note_unlisted(work, sweep, member.id(), member.blame(error)),
            }
        }
        listing
    }

    /// Stops counting on the disks that lack these shards.
    fn distrust(&self, row: &Segment, gone: &[usize]) {
        gone.iter().for_each(|&node| _ = self.board.lock().checked.remove(&row.shards[node].disk));
    }

    fn judge_shelf(&self, sweep: &mut Sweep, shelf: Shelf, listing: &Listing) -> Result<Strays> {
        let (view, mut strays) = (self.store.view()?, Strays::default());
        let rows = rows_of(&view, shelf)?;
        for row in &rows {
            let gone = listing.gone(row);
            if !gone.is_empty() && row.id < sweep.until && view.in_use(row.id)? {
                self.distrust(row, &gone);
                sweep.doubted.extend(gone.iter().map(|&node| row.shards[node].disk));
            }
        }
        self.sort_rowless(&view, &rows, listing, &mut strays)?;
        Ok(strays)
    }

    fn mend_shelf(&self, work: &mut Work, sweep: &Sweep, shelf: Shelf, listing: &Listing) -> Result<Strays> {
        let (mut txn, mut strays) = (self.store.begin_upkeep()?, Strays::default());
        let rows = rows_of(&txn, shelf)?;
        for row in rows.iter().filter(|row| row.id < sweep.until) {
            let mended = self.reconcile(&txn, row, listing, &mut strays)?;
            if mended != *row {
                txn.put_segment(&mended);
                work.suspects.put(&mut txn, row.id, self.store.segments().suspects().of(row.id));
                // The survey comes before the sweep's next step, and so before the disk counts again.
                work.outdate_survey();
                work.repairs.clear();
            }
        }
        self.sort_rowless(&txn, &rows, listing, &mut strays)?;
        txn.commit().map(|()| strays)
    }

    /// Adds the files of the segments that have no row to `strays`.
    fn sort_rowless(&self, view: &View<'_>, rows: &[Segment], listing: &Listing, strays: &mut Strays) -> Result<()> {
        for (&segment, files) in &listing.files {
            if rows.binary_search_by_key(&segment, |row| row.id).is_ok() || self.store.segments().holds(segment) {
                continue;
            }
            let was_freed = view.has_passed(segment)? || !Safeguard::KeepUnexplained.is_on();
            let list = if was_freed { &mut strays.needless } else { &mut strays.unexplained };
            list.extend(files.iter().map(|&(disk, node)| (disk, ShardName { segment, node })));
        }
        Ok(())
    }

    /// The row as the files on the disks make it.
    fn reconcile(&self, txn: &Txn<'_>, old: &Segment, listing: &Listing, strays: &mut Strays) -> Result<Segment> {
        let (segments, mut row) = (self.store.segments(), old.clone());
        let (gone, absent) = (listing.gone(old), segments.absent(old));
        let rebuildable = gone.len() + absent.len() <= old.layout.code.r();
        self.distrust(old, &gone);
        for &node in &gone {
            self.pool().member(old.shards[node].disk).inspect(Member::count_damage);
            // With too few left to rebuild from, the row had better remember where they were.
            if rebuildable {
                row.shards[node].disk = DiskId::NONE;
            } else {
                segments.suspect(old, node);
            }
        }
        let is_stray = |&&(disk, node): &&(DiskId, usize)| old.shards.get(node).is_none_or(|shard| shard.disk != disk);
        for &(disk, node) in listing.files_of(old.id).iter().filter(is_stray) {
            let vacant = row.shards.get(node).is_some_and(|shard| shard.disk == DiskId::NONE);
            let is_damaged = !txn.damage(old.id)?.is_empty() || !segments.suspects().of(old.id).is_empty();
            // A crash may have torn such a file, so it counts as a shard only when nothing else will do.
            if vacant && !rebuildable && !row.disks().contains(&disk) {
                row.shards[node].disk = disk;
                segments.suspect(&row, node);
            } else if !absent.contains(&node) && !gone.contains(&node) && !is_damaged {
                strays.needless.push((disk, ShardName { segment: old.id, node }));
            } else {
                strays.spared = true;
            }
        }
        Ok(row)
    }
}
