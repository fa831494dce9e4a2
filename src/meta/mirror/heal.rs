//! Makes a disk's copy equal to the newest commit, writing only what it lacks. This one step fills
//! a new mirror, catches up a stale one and scrubs a damaged one.

use std::io::{self, ErrorKind};

use bytes::Bytes;

use super::publish::write_pages;
use super::root::{self, GROUP, GROUP_BYTES, Root};
use super::{JOURNAL, Mirrors, PAGES, ROOTS, Writing};
use crate::disk::{self, Access, BLOCK, Buffer, Lane, unless_damaged};
use crate::error::{Error, Result};
use crate::pool::Member;
use crate::text::show;

/// One disk's copy on its way to being right.
pub(super) struct Healing {
    pub member: Member,
    /// The root's entries for the groups that are known to be right on it.
    right: Vec<u64>,
    /// Whether anything had to be written.
    pub changed: bool,
}

impl Healing {
    /// `known` is a root whose pages the disk is trusted to have.
    pub fn new(member: Member, known: Option<&Root>) -> Self {
        Self { member, right: known.map(|root| root.groups.clone()).unwrap_or_default(), changed: false }
    }

    fn lacks(&self, root: &Root, group: u64) -> bool {
        root.group(group) != 0 && self.right.get(group as usize) != Some(&root.group(group))
    }
}

/// A group as a disk has it, with zeros for what cannot be read. `None` if nothing of it can.
fn read_group(member: &Member, group: u64) -> Result<Option<Bytes>> {
    let name = member.file(PAGES);
    let read = member.drive().submit(Lane::Scan, move |disk| {
        disk.forget(&name);
        let start = group * GROUP_BYTES;
        let stored = disk.len(&name)?.saturating_sub(start).min(GROUP_BYTES) as usize;
        let mut bytes = Buffer::new(stored.next_multiple_of(BLOCK));
        if let Some(read) = unless_damaged(disk.read(&name, start, &mut bytes, Access::Direct))? {
            bytes[read..].fill(0);
            return Ok(Bytes::from_owner(bytes));
        }
        // One bad sector must not cost the whole group.
        let mut heard = false;
        for (offset, page) in (start..).step_by(BLOCK).zip(bytes.chunks_mut(BLOCK)) {
            let read = unless_damaged(disk.read(&name, offset, page, Access::Direct))?;
            heard |= read.is_some();
            page[read.unwrap_or(0)..].fill(0);
        }
        if heard { Ok(Bytes::from_owner(bytes)) } else { Err(io::Error::from_raw_os_error(libc::EIO)) }
    });
    unless_damaged(read.wait()).map_err(|error| member.blame(error))
}

/// The page at this offset of the file, unless the file ends before it.
fn page_at(group: &Bytes, offset: u64) -> Option<Bytes> {
    group.get((offset % GROUP_BYTES) as usize..)?.get(..BLOCK).map(|page| group.slice_ref(page))
}

/// What a write to a disk being healed returned; `None` if that disk has to be given up.
fn survived<T>(member: &Member, result: io::Result<T>) -> Result<Option<T>> {
    let warn = |error: &io::Error| log::warn!("cannot update the metadata on {}: {error}", show(member.drive().path()));
    unless_damaged(result.inspect_err(warn)).map_err(|error| member.blame(error))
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
        Ok(self.group.iter().flatten().find_map(|group| page_at(group, offset)))
    }
}

/// A disk that fails is dropped from `healings`. An error is the fault of none of them.
impl Mirrors {
    /// Heals the groups one at a time, letting commits through in between.
    pub(super) fn heal_gently(&self, healings: &mut Vec<Healing>) -> Result<()> {
        for group in 0..self.root().groups.len() as u64 {
            let writing = self.writing.lock();
            self.heal_group(healings, group)?;
            parking_lot::MutexGuard::unlock_fair(writing);
        }
        Ok(())
    }

    /// Heals whatever is left. The disks that remain in `healings` then hold the newest commit and
    /// the journal, durably.
    pub(super) fn heal_fully(&self, writing: &Writing, healings: &mut Vec<Healing>) -> Result<()> {
        let root = self.root();
        (0..root.groups.len() as u64).try_for_each(|group| self.heal_group(healings, group))?;
        let finish = |healing: Healing| {
            let (member, bytes) = (&healing.member, root.encode(self.seed));
            let (pages, roots) = (member.file(PAGES), ROOTS.map(|name| member.file(name)));
            let journal = Self::heal_journal(member, &writing.journal);
            let root = member.write(Lane::Commit, move |disk| {
                disk::ensure_file(disk, &pages)?;
                disk.sync(&pages)?;
                let mut wrong = Vec::new();
                for name in &roots {
                    match unless_damaged(disk::read_file(disk, name, bytes.len()))? {
                        Some(stored) if stored == bytes => disk.sync(name)?,
                        _ => wrong.push(name.clone()),
                    }
                }
                wrong.iter().try_for_each(|name| disk::ensure_file(disk, name))?;
                disk::write_copies(disk, &wrong, &bytes).map(|()| !wrong.is_empty())
            });
            (healing, journal, root)
        };
        for (healing, journal, root) in healings.drain(..).map(finish).collect::<Vec<_>>() {
            let (journal, root) = (journal.wait(), root.wait());
            let changed = survived(&healing.member, journal.and_then(|journal| Ok(journal | root?)))?;
            healings.extend(changed.map(|changed| Healing { changed: changed | healing.changed, ..healing }));
        }
        Ok(())
    }

    /// The caller holds the lock on writing.
    fn heal_group(&self, healings: &mut Vec<Healing>, group: u64) -> Result<()> {
        let root = self.root();
        let mut sources: Vec<_> = self.sources().into_iter().map(|member| Source { member, group: None }).collect();
        for mut healing in std::mem::take(healings) {
            if !healing.lacks(&root, group) || self.heal_one(&mut healing, &root, group, &mut sources)? {
                healings.push(healing);
            }
        }
        Ok(())
    }

    /// False if the disk did not take what it lacked.
    fn heal_one(&self, healing: &mut Healing, root: &Root, group: u64, sources: &mut [Source]) -> Result<bool> {
        let (table, entry, member) = (self.table(root, group)?, root.group(group), &healing.member);
        let own = read_group(member, group)?;
        let own_page = |offset| own.as_ref().and_then(|own| page_at(own, offset));
        let (table_offset, table_bytes) = (root::table_offset(group, entry), root::encode_table(&table));
        let mut writes = Vec::new();
        if own_page(table_offset).as_ref() != Some(&table_bytes) {
            writes.push((table_offset, table_bytes));
        }
        'pages: for (page, &sum) in (group * GROUP..).zip(table.iter()).filter(|(_, sum)| **sum != 0) {
            let (offset, right) =
                (root::page_offset(page), |bytes: &Bytes| root::page_sum(self.seed, page, bytes) == sum);
            if own_page(offset).as_ref().is_some_and(right) || self.claimed.lock().binary_search(&offset).is_ok() {
                continue;
            }
            for source in sources.iter_mut().filter(|source| source.member.id() != member.id()) {
                if let Some(bytes) = source.page(offset)?.filter(right) {
                    writes.push((offset, bytes));
                    continue 'pages;
                }
            }
            // A commit that was cut short has overwritten free pages on every mirror. That is the
            // likely story only if some mirror could be read at all.
            if !self.heard_from_a_mirror(member, own.is_some(), sources) {
                return Err(Error::io("no mirror of the metadata can be read; see `pbfs status`"));
            }
        }
        if !writes.is_empty() {
            let name = member.file(PAGES);
            let write = member
                .write(Lane::Commit, move |disk| disk.create(&name).and_then(|()| write_pages(disk, &name, &writes)));
            if survived(member, write.wait())?.is_none() {
                return Ok(false);
            }
            healing.changed = true;
        }
        healing.right.resize(healing.right.len().max(group as usize + 1), 0);
        healing.right[group as usize] = entry;
        Ok(true)
    }

    fn heard_from_a_mirror(&self, target: &Member, heard: bool, sources: &[Source]) -> bool {
        let listed = &self.pool.label().mirrors;
        let answers = sources.iter().map(|source| (&source.member, matches!(source.group, Some(Some(_)))));
        answers.chain([(target, heard)]).any(|(member, heard)| heard && listed.contains(&member.id()))
    }

    /// Deletes the copy on a disk that is no mirror any more, once the mirrors have taken from it
    /// any page that only it still has.
    pub fn remove_copy(&self, member: &Member) -> Result<()> {
        let names = [ROOTS[0], ROOTS[1], JOURNAL, PAGES].map(|name| member.file(name));
        let look = names.clone();
        let present = member.drive().submit(Lane::Scan, move |disk| Ok(look.iter().any(|name| disk.len(name).is_ok())));
        if self.pool.label().mirrors.contains(&member.id()) || !present.wait().unwrap_or(false) {
            return Ok(());
        }
        self.verify(Self::trusted(&self.pool).into_iter().take(1).collect())?;
        let _writing = self.writing.lock();
        if self.pool.settle()?.mirrors.contains(&member.id()) {
            return Ok(());
        }
        let remove = move |disk: &dyn disk::Disk| {
            names.iter().try_for_each(|name| disk::allow(ErrorKind::NotFound, disk.remove(name)))
        };
        member.write(Lane::Bulk, remove).wait().map_err(|error| member.blame(error))
    }
}
