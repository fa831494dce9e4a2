//! Makes a disk's copy equal to the newest commit, writing only what it lacks and reading that back.
//! This one step fills a new mirror, catches up a stale one and scrubs a damaged one.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::files::{JOURNAL, PAGES, ROOTS};
use super::findings::{Findings, Gaps};
use super::journal_file::Journal;
use super::log::{Condition, Log, heal_journal, read_limit};
use super::pages::PageReader;
use super::publish::write_pages;
use super::root::{self, GROUP, GROUP_BYTES, Root};
use crate::disk::{self, Access, BLOCK, Buffer, Disk, Lane, Pending, unless_damaged};
use crate::error::{Error, Result};
use crate::lock::Mutex;
use crate::pool::{DiskId, Member, Pool};
use crate::safeguard::Safeguard;
use crate::text::show;

/// After this many unreadable pages in a row, the rest of a group is not tried.
const MAX_BAD_RUN: usize = 16;

/// One disk's copy on its way to being right.
pub struct Healing {
    pub member: Member,
    /// The disk's attach count at the start. If it has been away since, nothing here holds.
    pub attach_count: u64,
    /// The root's entries for the groups that are known to be right on it.
    right: Vec<u64>,
    /// Whether its file of pages has been made. One that vanishes after that is not made again.
    created: bool,
    /// Whether anything had to be written.
    pub changed: bool,
    pub gaps: Gaps,
}

impl Healing {
    fn lacks(&self, root: &Root, group: u64) -> bool {
        root.group(group) != 0 && self.right.get(group as usize) != Some(&root.group(group))
    }
}

/// A group as a disk has it, with zeros for what cannot be read. `None` if nothing of it can.
fn read_group(member: &Member, group: u64) -> io::Result<Option<Bytes>> {
    unless_damaged(start_reading_group(member, group).wait())
}

fn start_reading_group(member: &Member, group: u64) -> Pending<Bytes> {
    let name = member.file(PAGES);
    member.drive().submit(Lane::Scan, move |disk| {
        disk.forget(&name);
        let start = group * GROUP_BYTES;
        let stored = disk.len(&name)?.saturating_sub(start).min(GROUP_BYTES) as usize;
        let mut bytes = Buffer::new(stored.next_multiple_of(BLOCK));
        if let Some(read) = unless_damaged(disk.read(&name, start, &mut bytes, Access::Direct))? {
            bytes[read..].fill(0);
            return Ok(Bytes::from_owner(bytes));
        }
        // One bad sector must not cost the whole group.
        let (mut heard, mut bad_run) = (false, 0);
        for (offset, page) in (start..).step_by(BLOCK).zip(bytes.chunks_mut(BLOCK)) {
            let read = if bad_run < MAX_BAD_RUN {
                unless_damaged(disk.read(&name, offset, page, Access::Direct))?
            } else {
                None
            };
            (heard, bad_run) = if read.is_some() { (true, 0) } else { (heard, bad_run + 1) };
            page[read.unwrap_or(0)..].fill(0);
        }
        if heard { Ok(Bytes::from_owner(bytes)) } else { Err(io::Error::from_raw_os_error(libc::EIO)) }
    })
}

/// The page at this offset of the file, unless the file ends before it.
fn page_at(group: Option<&Bytes>, offset: u64) -> Option<Bytes> {
    let group = group?;
    group.get((offset % GROUP_BYTES) as usize..)?.get(..BLOCK).map(|page| group.slice_ref(page))
}

/// What a write to a disk being healed returned; `None` if that disk has to be given up.
fn survived<T>(member: &Member, result: io::Result<T>) -> Result<Option<T>> {
    let warn = |error: &io::Error| log::warn!("cannot update the metadata on {}: {error}", show(member.drive().path()));
    match result.inspect_err(warn) {
        Err(error) if disk::is_denial(&error) => Ok(None),
        result => unless_damaged(result).map_err(|error| member.annotate(error)),
    }
}

/// Makes both of a disk's roots hold `bytes`, durably.
fn heal_roots(disk: &dyn Disk, names: &[String], bytes: &[u8]) -> io::Result<Condition> {
    let is_right =
        |name| Ok(unless_damaged(disk::read_file(disk, name, bytes.len()))?.is_some_and(|read| read == bytes));
    let mut wrong = Vec::new();
    for name in names {
        if is_right(name)? { disk.sync(name)? } else { wrong.push(name) }
    }
    for &name in &wrong {
        disk::ensure_file(disk, name)?;
        disk::write_copies(disk, std::slice::from_ref(name), bytes)?;
        let read_back: io::Result<bool> = is_right(name);
        if !read_back? {
            return Err(io::Error::other("its root does not read back as it was written"));
        }
    }
    Ok(if wrong.is_empty() { Condition::Right } else { Condition::Wrong })
}

/// A disk to copy from, with its group once that has been read.
struct Source {
    member: Member,
    group: Option<Option<Bytes>>,
}

impl Source {
    fn page(&mut self, offset: u64) -> Result<Option<Bytes>> {
        if self.group.is_none() {
            self.group = Some(read_group(&self.member, offset / GROUP_BYTES)?);
        }
        Ok(page_at(self.group.as_ref().and_then(Option::as_ref), offset))
    }
}

/// What a disk lacks of one group.
#[derive(Default)]
struct Lacking {
    /// With their offsets, in order.
    writes: Vec<(u64, Bytes)>,
    /// The numbers of the pages that no disk could supply.
    gaps: Vec<u64>,
}

/// In each of its steps, a disk that fails is dropped from `healings`. An error is the fault of none of them.
pub struct Healer {
    pool: Arc<Pool>,
    pages: Arc<PageReader>,
    findings: Arc<Mutex<Findings>>,
    /// The offsets, in order, that a commit which has not finished writes to. Its root may be on some
    /// mirror already, so healing must not put back the free pages that were there.
    claimed: parking_lot::Mutex<Vec<u64>>,
}

impl Healer {
    pub fn new(pool: Arc<Pool>, pages: Arc<PageReader>, findings: Arc<Mutex<Findings>>) -> Self {
        Self { pool, pages, findings, claimed: Default::default() }
    }

    /// Leaves these offsets, which are in order, alone until the next call.
    pub fn claim(&self, offsets: Vec<u64>) {
        *self.claimed.lock() = offsets;
    }

    pub fn has_claims(&self) -> bool {
        !self.claimed.lock().is_empty()
    }

    /// `known` is a root whose pages the disk is trusted to have.
    pub fn start_healing(&self, member: Member, known: Option<&Root>) -> Healing {
        let status = self.pool.roster().into_iter().find(|status| status.id == member.id());
        Healing {
            member,
            attach_count: status.map_or(0, |status| status.attach_count),
            right: known.map(|root| root.groups.clone()).unwrap_or_default(),
            created: false,
            changed: false,
            gaps: Gaps::default(),
        }
    }

    /// Heals whatever is left. The disks that remain in `healings` then hold the newest commit and
    /// the journal, durably.
    pub fn heal_fully(&self, writing: &Log, healings: &mut Vec<Healing>) -> Result<()> {
        writing.forget_prepared();
        let root = self.pages.root();
        (0..root.groups.len() as u64).try_for_each(|group| self.heal_group(writing, healings, group))?;
        let start = |healing: Healing| (self.start_finishing(&healing, &root, &writing.journal), healing);
        for (finishing, healing) in healings.drain(..).map(start).collect::<Vec<_>>() {
            if let Some(condition) = survived(&healing.member, finishing.wait())? {
                healings.push(Healing { changed: healing.changed || condition == Condition::Wrong, ..healing });
            }
        }
        Ok(())
    }

    /// Gives a disk that has all its pages the root and the journal.
    fn start_finishing(&self, healing: &Healing, root: &Root, journal: &Journal) -> Pending<Condition> {
        let (member, root, journal) = (&healing.member, root.encode(self.pages.seed), journal.clone());
        let (pages, roots, journal_name) =
            (member.file(PAGES), ROOTS.map(|name| member.file(name)), member.file(JOURNAL));
        let must_exist = healing.right.iter().any(|&entry| entry != 0) && Safeguard::OwnMirrors.is_on();
        let limit = read_limit(&self.pool.label());
        member.write(Lane::Commit, move |disk| {
            if must_exist {
                disk.len(&pages)?;
            }
            disk::ensure_file(disk, &pages)?;
            disk.sync(&pages)?;
            // A journal without records may follow a root that the disk does not have yet, and until then
            // the disk needs its old journal. One with records goes first, so that no root is without them.
            if journal.records().is_empty() {
                Ok(heal_roots(disk, &roots, &root)?.max(heal_journal(disk, &journal_name, &journal, limit)?))
            } else {
                Ok(heal_journal(disk, &journal_name, &journal, limit)?.max(heal_roots(disk, &roots, &root)?))
            }
        })
    }

    pub fn heal_group(&self, _writing: &Log, healings: &mut Vec<Healing>, group: u64) -> Result<()> {
        let root = self.pages.root();
        let mut sources = self.unread_sources();
        for mut healing in std::mem::take(healings) {
            if healing.lacks(&root, group) {
                let own = read_group(&healing.member, group)?;
                let lacking = self.find_lacking(&healing.member, own, &root, group, &mut sources)?;
                let supplied = Self::supply(&mut healing, group, lacking.writes);
                if survived(&healing.member, supplied)?.is_none() {
                    continue;
                }
                healing.right.resize(healing.right.len().max(group as usize + 1), 0);
                healing.right[group as usize] = root.group(group);
                healing.gaps.pages.remove(&group);
                healing.gaps.pages.extend((!lacking.gaps.is_empty()).then_some((group, lacking.gaps)));
            }
            healings.push(healing);
        }
        Ok(())
    }

    fn unread_sources(&self) -> Vec<Source> {
        self.pages.sources().into_iter().map(|member| Source { member, group: None }).collect()
    }

    /// Whether healing `member` would leave a gap. Writes nothing.
    pub fn has_gaps(&self, member: &Member) -> Result<bool> {
        let root = self.pages.root();
        for group in (0..root.groups.len() as u64).filter(|&group| root.group(group) != 0) {
            match self.find_lacking(member, read_group(member, group)?, &root, group, &mut self.unread_sources()) {
                Ok(lacking) if lacking.gaps.is_empty() => {}
                Err(error) if error.errno() != libc::EIO => return Err(error),
                _ => return Ok(true),
            }
        }
        Ok(false)
    }

    /// Those of `members` that lack part of the first, the middle or the last group. That is all of a small
    /// tree, and shows a file that is gone, cut short or old. Writes nothing.
    pub fn fail_spot_check(&self, members: &[Member]) -> Result<BTreeSet<DiskId>> {
        let root = self.pages.root();
        let in_use: Vec<_> = (0..root.groups.len() as u64).filter(|&group| root.group(group) != 0).collect();
        let sample: BTreeSet<_> =
            [in_use.first(), in_use.get(in_use.len() / 2), in_use.last()].into_iter().flatten().collect();
        let mut failed = BTreeSet::new();
        for &group in sample {
            let reads: Vec<_> = members.iter().map(|member| start_reading_group(member, group)).collect();
            let mut sources = self.unread_sources();
            for (member, read) in members.iter().zip(reads) {
                // Opening has decided already whether the pool can do without files that this user may not read.
                let stored = match read.wait() {
                    Err(error) if disk::is_denial(&error) => None,
                    read => unless_damaged(read)?,
                };
                match self.find_lacking(member, stored, &root, group, &mut sources) {
                    Ok(lacking) => {
                        failed.extend((!lacking.writes.is_empty()).then_some(member.id()));
                        self.note_gaps(member.id(), group, lacking.gaps);
                    }
                    Err(error) if error.errno() != libc::EIO => return Err(error),
                    Err(_) => _ = failed.insert(member.id()),
                }
            }
        }
        Ok(failed)
    }

    /// The mirror is left out of `can_lose` until a walk of the tree has shown that these pages are free.
    fn note_gaps(&self, mirror: DiskId, group: u64, pages: Vec<u64>) {
        if !pages.is_empty() {
            let mut findings = self.findings.lock();
            findings.gaps.absorb(Gaps { pages: [(group, pages)].into(), disks: [mirror].into() });
            findings.unproven.insert(mirror);
        }
    }

    /// `own` is the group as `member` has it.
    fn find_lacking(
        &self,
        member: &Member,
        own: Option<Bytes>,
        root: &Root,
        group: u64,
        sources: &mut [Source],
    ) -> Result<Lacking> {
        let mut lacking = Lacking::default();
        match self.pages.table(root, group) {
            Ok(table) => {
                let (offset, bytes) = (root::table_offset(group, root.group(group)), root::encode_table(&table));
                if page_at(own.as_ref(), offset).as_ref() != Some(&bytes) {
                    lacking.writes.push((offset, bytes));
                }
                for (page, &sum) in (group * GROUP..).zip(table.iter()).filter(|(_, sum)| **sum != 0) {
                    let offset = root::page_offset(page);
                    let right = |bytes: &[u8]| root::page_sum(self.pages.seed, page, bytes) == sum;
                    let has_it = page_at(own.as_ref(), offset).is_some_and(|bytes| right(&bytes));
                    if has_it || self.claimed.lock().binary_search(&offset).is_ok() {
                        continue;
                    }
                    match self.fetch_page(member, offset, right, sources)? {
                        Some(bytes) => lacking.writes.push((offset, bytes)),
                        None => lacking.gaps.push(page),
                    }
                }
            }
            Err(error) if error.errno() != libc::EIO => return Err(error),
            Err(_) => {
                sources.iter_mut().try_for_each(|source| source.page(group * GROUP_BYTES).map(drop))?;
                lacking.gaps.extend(group * GROUP..(group + 1) * GROUP);
            }
        }
        if !lacking.gaps.is_empty() && !self.heard_from_a_mirror(member, own.is_some(), sources) {
            return Err(Error::io("no mirror of the metadata can be read; see `pbfs status`"));
        }
        Ok(lacking)
    }

    fn fetch_page(
        &self,
        target: &Member,
        offset: u64,
        right: impl Fn(&[u8]) -> bool,
        sources: &mut [Source],
    ) -> Result<Option<Bytes>> {
        for source in sources.iter_mut().filter(|source| source.member.id() != target.id()) {
            if let Some(bytes) = source.page(offset)?.filter(|bytes| right(bytes)) {
                return Ok(Some(bytes));
            }
        }
        // The kernel's cache may still have what the disks have lost.
        match self.pages.find(offset, right) {
            Err(error) if error.errno() == libc::EIO => Ok(None),
            found => found.map(Some),
        }
    }

    /// Writes pages of one group, and fails unless the disk then returns them.
    fn supply(healing: &mut Healing, group: u64, writes: Vec<(u64, Bytes)>) -> io::Result<()> {
        let create = !std::mem::replace(&mut healing.created, true) || !Safeguard::OwnMirrors.is_on();
        if writes.is_empty() {
            return Ok(());
        }
        healing.changed = true;
        let (member, writes) = (&healing.member, Arc::new(writes));
        let (name, pages, measured) = (member.file(PAGES), writes.clone(), member.clone());
        let write = member.write(Lane::Commit, move |disk| {
            if create {
                disk.create(&name)?;
            }
            write_pages(disk, &name, &pages).map(|()| measured.measure(disk))
        });
        write.wait()?;
        let stored = read_group(member, group)?;
        if writes.iter().all(|(offset, bytes)| page_at(stored.as_ref(), *offset).as_ref() == Some(bytes)) {
            Ok(())
        } else {
            Err(io::Error::other("its pages do not read back as they were written"))
        }
    }

    fn heard_from_a_mirror(&self, target: &Member, heard: bool, sources: &[Source]) -> bool {
        let listed = &self.pool.label().mirrors;
        let answers = sources.iter().map(|source| (&source.member, matches!(source.group, Some(Some(_)))));
        answers.chain([(target, heard)]).any(|(member, heard)| heard && listed.contains(&member.id()))
    }

    /// Notes what a finished healing has shown. Gaps keep the copy out of `can_lose` until they are found to
    /// be free pages, unless it was verified already and has merely been scrubbed.
    pub fn note_healed(&self, healing: Healing) -> Member {
        let (Healing { member, attach_count, mut gaps, .. }, mut findings) = (healing, self.findings.lock());
        let was_verified = findings.verified.insert(member.id(), attach_count) == Some(attach_count);
        if !gaps.pages.is_empty() {
            gaps.disks.insert(member.id());
            findings.gaps.absorb(gaps);
            findings.unproven.extend((!was_verified).then_some(member.id()));
        }
        member
    }
}
