//! Makes a disk's copy equal to the newest commit, writing only what it lacks. This one step fills
//! a new mirror, catches up a stale one and scrubs a damaged one.

use std::io::ErrorKind;

use bytes::Bytes;

use super::publish::write_pages;
use super::root::{self, GROUP, GROUP_BYTES, PAGE, Root};
use super::{JOURNAL, Mirrors, PAGES, ROOTS, Writing};
use crate::disk::{self, Access, BLOCK, Buffer, Lane};
use crate::error::{Error, Result};
use crate::pool::Member;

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

/// A group as a disk has it, with zeros for what cannot be read.
fn read_group(member: &Member, group: u64) -> std::io::Result<Bytes> {
    let name = member.file(PAGES);
    let read = member.drive().submit(Lane::Scan, move |disk| {
        let mut bytes = Buffer::new(GROUP_BYTES as usize);
        disk.forget(&name);
        match disk.read(&name, group * GROUP_BYTES, &mut bytes, Access::Direct) {
            Ok(read) => bytes[read..].fill(0),
            Err(error) if error.kind() == ErrorKind::NotFound || disk::is_shortage(&error) => return Err(error),
            // One bad sector must not cost the whole group.
            Err(_) => {
                for (offset, page) in (group * GROUP_BYTES..).step_by(BLOCK).zip(bytes.chunks_mut(BLOCK)) {
                    let read = disk.read(&name, offset, page, Access::Direct).unwrap_or(0);
                    page[read..].fill(0);
                }
            }
        }
        Ok(Bytes::from_owner(bytes))
    });
    read.wait()
}

impl Mirrors {
    /// Heals the groups one at a time, letting commits through in between.
    pub(super) fn heal_gently(&self, healings: &mut Vec<Healing>) {
        for group in 0..self.root().groups.len() as u64 {
            let writing = self.writing.lock();
            self.heal_group(healings, group);
            parking_lot::MutexGuard::unlock_fair(writing);
        }
    }

    /// Heals whatever is left. The disks that remain in `healings` then hold the newest commit and
    /// the journal, durably.
    pub(super) fn heal_fully(&self, writing: &Writing, healings: &mut Vec<Healing>) {
        let root = self.root();
        (0..root.groups.len() as u64).for_each(|group| self.heal_group(healings, group));
        let finish = |healing: &Healing| {
            let (member, bytes) = (&healing.member, root.encode(self.seed));
            let (pages, roots) = (member.file(PAGES), ROOTS.map(|name| member.file(name)));
            let journal = Self::heal_journal(member, &writing.journal);
            let root = member.write(Lane::Commit, move |disk| {
                disk::ensure_file(disk, &pages)?;
                disk.sync(&pages)?;
                let (right, wrong): (Vec<_>, Vec<_>) = roots
                    .iter()
                    .cloned()
                    .partition(|name| disk::read_file(disk, name, bytes.len()).is_ok_and(|stored| stored == bytes));
                right.iter().try_for_each(|name| disk.sync(name))?;
                disk::write_copies(disk, &wrong, &bytes).map(|()| !wrong.is_empty())
            });
            [journal, root]
        };
        let mut results = healings.iter().map(finish).collect::<Vec<_>>().into_iter();
        healings.retain_mut(|healing| {
            let changed =
                results.next().into_iter().flatten().map(|step| step.wait()).collect::<std::io::Result<Vec<_>>>();
            healing.changed |= changed.as_ref().is_ok_and(|changed| changed.contains(&true));
            survives(changed.map(drop).map_err(|error| healing.member.blame(error)))
        });
    }

    /// The caller holds the lock on writing.
    fn heal_group(&self, healings: &mut Vec<Healing>, group: u64) {
        let root = self.root();
        // Read when first needed, and shared between the disks being healed.
        let mut sources: Vec<_> = self.sources().into_iter().map(|member| (member, None)).collect();
        healings.retain_mut(|healing| {
            !healing.lacks(&root, group) || survives(self.heal_one(healing, &root, group, &mut sources))
        });
    }

    fn heal_one(
        &self,
        healing: &mut Healing,
        root: &Root,
        group: u64,
        sources: &mut [(Member, Option<Option<Bytes>>)],
    ) -> Result<()> {
        let (table, entry, member) = (self.table(root, group)?, root.group(group), &healing.member);
        let at = |bytes: &Bytes, offset: u64| bytes.slice((offset % GROUP_BYTES) as usize..).slice(..PAGE as usize);
        let own = read_group(member, group).ok();
        let (table_offset, table_bytes) = (root::table_offset(group, entry), root::encode_table(&table));
        let mut writes = Vec::new();
        if own.as_ref().is_none_or(|own| at(own, table_offset) != table_bytes) {
            writes.push((table_offset, table_bytes));
        }
        for (page, &sum) in (group * GROUP..).zip(table.iter()).filter(|(_, sum)| **sum != 0) {
            let offset = root::page_offset(page);
            let right =
                |bytes: &Bytes| Some(at(bytes, offset)).filter(|bytes| root::page_sum(self.seed, page, bytes) == sum);
            if own.as_ref().and_then(right).is_some() {
                continue;
            }
            let mut others = sources.iter_mut().filter(|(source, _)| source.id() != member.id());
            match others.find_map(|(source, bytes)| {
                right(bytes.get_or_insert_with(|| read_group(source, group).ok()).as_ref()?)
            }) {
                Some(bytes) => writes.push((offset, bytes)),
                // A commit that was cut short has overwritten free pages on every mirror. That is
                // the likely story only if some mirror could be read at all.
                None if self.heard_from_a_mirror(member, own.is_some(), sources) => {}
                None => return Err(Error::io("no mirror of the metadata can be read")),
            }
        }
        if !writes.is_empty() {
            let name = member.file(PAGES);
            let write = member
                .write(Lane::Commit, move |disk| disk.create(&name).and_then(|()| write_pages(disk, &name, &writes)));
            write.wait().map_err(|error| member.blame(error))?;
            healing.changed = true;
        }
        healing.right.resize(healing.right.len().max(group as usize + 1), 0);
        healing.right[group as usize] = entry;
        Ok(())
    }

    fn heard_from_a_mirror(&self, target: &Member, heard: bool, sources: &[(Member, Option<Option<Bytes>>)]) -> bool {
        let listed = &self.pool.label().mirrors;
        let answers = sources.iter().map(|(source, bytes)| (source, matches!(bytes, Some(Some(_)))));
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

fn survives(result: Result<()>) -> bool {
    result.inspect_err(|error| log::warn!("cannot update a copy of the metadata: {error}")).is_ok()
}
