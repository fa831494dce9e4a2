//! Reads what each disk shows of the pool's history.

mod access;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use crate::disk::{is_denial, unless_damaged};
use crate::error::{Error, Result};
use crate::meta::keeper::has_lost_pages;
use crate::meta::mirror::{self, JournalFile, Mirrors, Root};
use crate::meta::tree::Tree;
use crate::pool::{DiskId, Label, Member, Pool};
use crate::segment;
use crate::text::show;

/// One disk.
#[derive(Clone, Debug)]
pub struct Evidence {
    pub id: DiskId,
    /// Its path, for messages.
    pub name: String,
    /// Whether the pool can use it. A former member, or a disk that is locked, only shows its label.
    pub usable: bool,
    /// `None` if both copies are damaged.
    pub label: Option<Label>,
    pub root: Option<RootSeen>,
    pub journal: JournalFile,
    /// Whether its tree lacks pages. That is checked only on the one mirror at hand while others are away.
    pub has_lost_pages: bool,
    /// The latest epoch that it has a shard of, if that is later than the pool's label.
    pub later_shards: Option<u64>,
}

#[derive(Clone, Debug)]
pub struct RootSeen {
    pub number: u64,
    /// Which journal follows on from it, or why its tree cannot be read.
    pub journal_id: Result<u64>,
    /// The chain of the commit that its checkpoint came after, if that is known.
    pub follows: Option<u64>,
    /// The highest stamp of a journal record at its checkpoint, if that is known.
    pub last_stamp: Option<u64>,
}

/// The metadata as of one root.
struct Opened {
    root: Arc<Root>,
    metadata: Result<(Arc<Mirrors>, Tree)>,
}

pub(super) struct EvidenceReader<'a> {
    pool: &'a Arc<Pool>,
    /// Each root that has been seen, once.
    opened: Vec<Opened>,
    /// Which of them each disk has.
    roots: BTreeMap<DiskId, usize>,
}

fn open_metadata(pool: &Arc<Pool>, root: Arc<Root>, guest: Option<Member>) -> Result<(Arc<Mirrors>, Tree)> {
    let mirrors = Arc::new(Mirrors::at(pool.clone(), root, guest));
    Ok((mirrors.clone(), Tree::open(mirrors)?))
}

impl<'a> EvidenceReader<'a> {
    pub fn new(pool: &'a Arc<Pool>) -> Self {
        Self { pool, opened: Vec::new(), roots: BTreeMap::new() }
    }

    /// Every disk that was found when the pool was opened, in the order in which they were given.
    pub fn read_all(&mut self) -> Result<Vec<Evidence>> {
        let does_without_closed_files = access::check(self.pool)?;
        let (label, found) = (self.pool.label(), self.pool.take_found_labels());
        let members: Vec<_> = found.iter().map(|disk| self.pool.member(disk.id)).collect();
        let later_shards = segment::later_epochs(&label, members.iter().flatten())?;
        let start = |member: Member| (mirror::read_copy(&label, &member), member);
        let readings: Vec<_> = members.into_iter().map(|member| member.map(start)).collect();
        let mut disks = Vec::new();
        for (disk, reading) in found.into_iter().zip(readings) {
            let (root, journal) = match reading {
                Some((reading, member)) => match reading.wait() {
                    Err(error) if does_without_closed_files && is_denial(&error) => Default::default(),
                    copy => self.finish(&member, copy, None)?,
                },
                None => Default::default(),
            };
            disks.push(Evidence {
                id: disk.id,
                name: show(&disk.path),
                usable: self.pool.member(disk.id).is_some(),
                label: disk.label,
                root,
                journal,
                has_lost_pages: false,
                later_shards: later_shards.get(&disk.id).copied(),
            });
        }
        self.check_only_copy(&label, &mut disks)?;
        Ok(disks)
    }

    /// Mounting strikes off the mirrors that are away, so the one that is left has to be whole.
    fn check_only_copy(&self, label: &Label, disks: &mut [Evidence]) -> Result<()> {
        let some_are_away = label.mirrors.iter().any(|&id| self.pool.member(id).is_none());
        let mut copies = disks.iter_mut().filter(|disk| label.mirrors.contains(&disk.id) && disk.root.is_some());
        let (Some(only), None, true) = (copies.next(), copies.next(), some_are_away) else { return Ok(()) };
        if let (Ok((mirrors, _)), Some(member)) =
            (&self.opened[self.roots[&only.id]].metadata, self.pool.member(only.id))
        {
            only.has_lost_pages = has_lost_pages(mirrors, &member)?;
        }
        Ok(())
    }

    /// A disk that the pool has not taken in yet.
    pub fn read_guest(&mut self, member: &Member, label: Option<&Label>) -> Result<Evidence> {
        let ours = self.pool.label();
        let (root, journal) = self.finish(member, mirror::read_copy(&ours, member).wait(), Some(member.clone()))?;
        Ok(Evidence {
            id: member.id(),
            name: show(member.drive().path()),
            usable: true,
            label: label.cloned(),
            root,
            journal,
            has_lost_pages: false,
            later_shards: segment::later_epochs(&ours, [member])?.remove(&member.id()),
        })
    }

    fn finish(
        &mut self,
        member: &Member,
        copy: io::Result<(Option<Root>, JournalFile)>,
        guest: Option<Member>,
    ) -> Result<(Option<RootSeen>, JournalFile)> {
        let (root, journal) = unless_damaged(copy).map_err(|error| member.annotate(error))?.unwrap_or_default();
        let Some(root) = root.map(Arc::new) else { return Ok((None, journal)) };
        let index = self.opened.iter().position(|opened| opened.root == root).unwrap_or_else(|| {
            self.opened.push(Opened { root: root.clone(), metadata: open_metadata(self.pool, root.clone(), guest) });
            self.opened.len() - 1
        });
        self.roots.insert(member.id(), index);
        let tree = self.opened[index].metadata.as_ref().map(|(_, tree)| tree).map_err(Error::clone);
        let link = tree.and_then(Tree::journal_link);
        let (follows, last_stamp) = link.as_ref().map_or((None, None), |link| (link.follows, link.last_stamp));
        let journal_id = link.map(|link| link.id);
        Ok((Some(RootSeen { number: root.number, journal_id, follows, last_stamp }), journal))
    }

    pub fn root_of(&self, id: DiskId) -> Option<Arc<Root>> {
        self.roots.get(&id).map(|&index| self.opened[index].root.clone())
    }

    /// The metadata under the root of this disk, or the empty one of a new pool.
    pub fn into_metadata(mut self, root_from: Option<DiskId>) -> Result<(Arc<Mirrors>, Tree)> {
        match root_from.and_then(|id| self.roots.get(&id)) {
            Some(&index) => self.opened.swap_remove(index).metadata,
            None => open_metadata(self.pool, Arc::default(), None),
        }
    }
}
