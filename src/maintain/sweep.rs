//! Compares the files on a disk with the segment table, after a mount and whenever a disk comes
//! back: shards that are gone get rebuilt, and files that nothing needs get deleted.

use std::collections::{BTreeMap, BTreeSet};

use super::Volume;
use super::work::Work;
use crate::error::Result;
use crate::meta::Txn;
use crate::pool::{DiskId, Member, Role, Standing};
use crate::segment::{Segment, SegmentId, ShardName, Shelf};

#[derive(Default)]
pub(super) struct Sweeps {
    current: Option<Sweep>,
    /// The mirrors when the other disks were last looked at for stale copies.
    mirrors: Vec<DiskId>,
    /// Whether the next sweep is to take in every disk.
    again: bool,
    /// Whether files were spared only because their segments lack shards.
    spared: bool,
}

impl Sweeps {
    pub fn all_again(&mut self) {
        (self.again, self.current) = (true, None);
    }

    /// A repair, or a disk that is back, may make the files that were spared needless.
    pub fn note_new_shards(&mut self) {
        if std::mem::take(&mut self.spared) {
            self.all_again();
        }
    }
}

struct Sweep {
    /// Each with its count of admissions when the sweep began.
    members: Vec<(Member, u64)>,
    /// The shelves still to do that some disk has.
    shelves: BTreeSet<Shelf>,
    /// The rows still to do.
    from: SegmentId,
    /// Later segments were written to disks that were known to be there.
    until: SegmentId,
}

/// The files of listed segments that are not where the table says.
#[derive(Default)]
struct Strays {
    needless: Vec<(DiskId, ShardName)>,
    spared: bool,
}

/// Whether the disk has been taken in since it was last swept.
pub(super) fn is_unswept(swept: &BTreeMap<DiskId, u64>, standing: &Standing) -> bool {
    standing.fault.is_none() && standing.role != Role::Leaving && swept.get(&standing.id) != Some(&standing.admissions)
}

impl Volume {
    pub(super) fn sweep_step(&self, work: &mut Work) -> Result<bool> {
        let Some(mut sweep) = work.sweeps.current.take() else {
            work.sweeps.current = self.start_sweep(work)?;
            return Ok(work.sweeps.current.is_some() || self.remove_stale_copies(work)?);
        };
        let next_row = self.store.view()?.segments(sweep.from)?.next().transpose()?.map(|segment| segment.id);
        sweep.shelves.extend(next_row.filter(|&id| id < sweep.until).map(Shelf::of));
        let Some(shelf) = sweep.shelves.pop_first() else {
            self.store.sync()?;
            self.board.lock().swept.extend(sweep.members.iter().map(|(member, admissions)| (member.id(), *admissions)));
            work.sweeps.mirrors.clear();
            return Ok(true);
        };
        self.sweep_shelf(work, &mut sweep, shelf)?;
        sweep.from = shelf.last().next();
        work.sweeps.current = Some(sweep);
        Ok(true)
    }

    fn start_sweep(&self, work: &mut Work) -> Result<Option<Sweep>> {
        let swept = self.board.lock().swept.clone();
        if self.pool().roster().iter().any(|standing| is_unswept(&swept, standing)) {
            work.sweeps.note_new_shards();
        }
        let again = work.sweeps.again;
        let due = |standing: &Standing| is_unswept(&if again { BTreeMap::new() } else { swept.clone() }, standing);
        let members = self
            .pool()
            .roster()
            .into_iter()
            .filter(due)
            .filter_map(|standing| Some((self.pool().member(standing.id)?, standing.admissions)));
        let members: Vec<_> = members.collect();
        if members.is_empty() {
            return Ok(None);
        }
        // The segment that the journal brought back may have shards from before the crash, which
        // can be told from its own only once it is sealed.
        if swept.is_empty() && !self.store.room().tight {
            self.store.checkpoint()?;
        }
        self.store.sync()?;
        let segments = self.store.segments();
        let until = segments.first_unrecorded();
        let shelves = members.iter().flat_map(|(member, _)| segments.shelves(member).unwrap_or_default()).collect();
        work.sweeps.again = false;
        Ok(Some(Sweep { members, shelves, from: SegmentId::MIN, until }))
    }

    fn sweep_shelf(&self, work: &mut Work, sweep: &mut Sweep, shelf: Shelf) -> Result<()> {
        let segments = self.store.segments();
        // A disk whose shelf cannot be listed is passed over: nothing follows from what was not seen.
        let listed = sweep.members.iter().filter_map(|(member, _)| {
            let names =
                segments.tidy_shelf(member, shelf).inspect_err(|error| log::warn!("cannot list shards: {error}"));
            Some((member.id(), names.ok()?))
        });
        let (mut disks, mut files) = (BTreeSet::new(), BTreeMap::<SegmentId, Vec<(DiskId, usize)>>::new());
        for (disk, names) in listed {
            disks.insert(disk);
            names.iter().for_each(|name| files.entry(name.segment).or_default().push((disk, name.node)));
        }

        let mut txn = self.store.begin_upkeep()?;
        let in_shelf = |row: &Result<Segment>| row.as_ref().map_or(true, |segment| segment.id <= shelf.last());
        let rows = txn.segments(shelf.first())?.take_while(in_shelf).collect::<Result<Vec<_>>>()?;
        let mut strays = Strays::default();
        for row in rows {
            let found = files.remove(&row.id).unwrap_or_default();
            if row.id < sweep.until && self.reconcile(&mut txn, &row, &disks, &found, &mut strays)? {
                work.outdate_survey();
                self.board.lock().census.lacking += 1;
            }
        }
        let Strays { mut needless, spared } = strays;
        work.sweeps.spared |= spared;
        for (segment, found) in files.into_iter().filter(|(id, _)| !segments.holds(*id)) {
            needless.extend(found.into_iter().map(|(disk, node)| (disk, ShardName { segment, node })));
        }
        txn.commit()?;
        if !needless.is_empty() {
            self.store.sync()?;
            segments.barrier().wait();
            segments.delete_shards(needless);
            sweep.members.iter().for_each(|(member, _)| _ = segments.tidy_shelf(member, shelf));
        }
        Ok(())
    }

    /// Brings a row into line with the files `found` on `disks`; true if it changed.
    fn reconcile(
        &self,
        txn: &mut Txn<'_>,
        old: &Segment,
        disks: &BTreeSet<DiskId>,
        found: &[(DiskId, usize)],
        strays: &mut Strays,
    ) -> Result<bool> {
        let (segments, mut row) = (self.store.segments(), old.clone());
        let gone =
            |&node: &usize| disks.contains(&old.shards[node].disk) && !found.contains(&(old.shards[node].disk, node));
        let (gone, absent): (Vec<_>, _) = ((0..old.shards.len()).filter(gone).collect(), segments.absent(old));
        let rebuildable = gone.len() + absent.len() <= old.layout.code.r();
        for &node in &gone {
            self.pool().member(old.shards[node].disk).inspect(Member::count_damage);
            // With too few left to rebuild from, the row had better remember where they were.
            if rebuildable {
                row.shards[node].disk = DiskId::NONE;
            } else {
                segments.suspect(old, node);
            }
        }
        for &(disk, node) in
            found.iter().filter(|&&(disk, node)| old.shards.get(node).is_none_or(|shard| shard.disk != disk))
        {
            // A crash may have torn such a file, so it counts as a shard only when nothing else will do.
            let vacant = row.shards.get(node).is_some_and(|shard| shard.disk == DiskId::NONE);
            if vacant && !rebuildable && !row.disks().contains(&disk) {
                row.shards[node].disk = disk;
                segments.suspect(old, node);
            } else if !absent.contains(&node) && !gone.contains(&node) && txn.damage(old.id)?.is_empty() {
                strays.needless.push((disk, ShardName { segment: old.id, node }));
            } else {
                strays.spared = true;
            }
        }
        if row != *old {
            txn.put_segment(&row);
        }
        Ok(row != *old)
    }

    /// Deletes the metadata on disks that are mirrors no longer.
    fn remove_stale_copies(&self, work: &mut Work) -> Result<bool> {
        let label = self.pool().label();
        if work.sweeps.mirrors == label.mirrors || label.mirrors.len() <= label.code.r() {
            return Ok(false);
        }
        work.sweeps.mirrors.clone_from(&label.mirrors);
        self.pool().active().iter().try_for_each(|member| self.store.mirrors().remove_copy(member)).map(|()| true)
    }
}
