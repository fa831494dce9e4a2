//! Writes one commit of the tree's file: pages first, into places that the last root does not use,
//! and only when every mirror has them, the new root.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::root::{self, GROUP, PAGE, Root};
use super::{Mirrors, PAGES, ROOTS};
use crate::disk::{self, Access, Disk, Lane, Pending};
use crate::error::Result;
use crate::pool::Member;

/// The writes between two syncs.
pub(in crate::meta) struct Batch {
    pages: BTreeMap<u64, Bytes>,
    pub len: u64,
    /// The least that the length has been; what lay beyond is zero now.
    floor: u64,
}

impl Batch {
    pub fn new(len: u64) -> Self {
        Self { pages: BTreeMap::new(), len, floor: len }
    }

    /// `None` if the batch leaves the page as it was.
    pub fn page(&self, number: u64) -> Option<Bytes> {
        self.pages.get(&number).cloned().or_else(|| (number * PAGE >= self.floor).then(root::zero_page))
    }

    pub fn put(&mut self, number: u64, page: Bytes) {
        self.pages.insert(number, page);
        self.len = self.len.max((number + 1) * PAGE);
    }

    pub fn set_len(&mut self, len: u64) {
        self.pages.split_off(&len.div_ceil(PAGE));
        (self.len, self.floor) = (len, self.floor.min(len));
    }

    /// Takes over a later batch that has changed nothing but the first page.
    pub fn absorb_header(&mut self, later: &Self) -> bool {
        let simple = later.floor == self.len && later.len == self.len && later.pages.keys().all(|&page| page == 0);
        if simple {
            self.pages.extend(later.pages.clone());
        }
        simple
    }
}

/// Writes pages, given in the order of their offsets, with one request for each run of neighbours.
pub(super) fn write_pages(disk: &dyn Disk, name: &str, pages: &[(u64, Bytes)]) -> io::Result<()> {
    for run in pages.chunk_by(|a, b| a.0 + PAGE == b.0) {
        disk.write(name, run[0].0, &run.iter().map(|(_, page)| &page[..]).collect::<Vec<_>>(), Access::Cached)?;
    }
    Ok(())
}

impl Mirrors {
    pub(in crate::meta) fn publish(&self, batch: &Batch) -> Result<()> {
        let mut writing = self.writing.lock();
        let (root, pages) = self.next_root(batch)?;
        *self.claimed.lock() = pages.iter().map(|(offset, _)| *offset).collect();
        let pages = Arc::new(pages);
        let store_pages = |member: &Member| {
            let (name, pages, measured) = (member.file(PAGES), pages.clone(), member.clone());
            member.write(Lane::Commit, move |disk| {
                write_pages(disk, &name, &pages)?;
                disk.sync(&name).map(|()| measured.measure(disk))
            })
        };
        self.on_every_mirror(&mut writing, &[&store_pages, &|member| self.write_root(member, &root)])?;
        *self.root.write() = Arc::new(root);
        self.claimed.lock().clear();
        Ok(())
    }

    /// The root after `batch`, and the pages and tables to write for it.
    fn next_root(&self, batch: &Batch) -> Result<(Root, Vec<(u64, Bytes)>)> {
        let old = self.root();
        let header = batch.page(0).unwrap_or_else(|| old.header.clone());
        // With the epoch in it, no stray root of an older mount has a higher number.
        let number = (old.number + 1).max(self.pool.label().epoch << 32);
        let mut root = Root { number, len: batch.len, header, groups: old.groups.clone() };
        root.groups.resize(batch.len.div_ceil(GROUP * PAGE) as usize, 0);
        let mut writes = Vec::new();
        for group in 0..root.groups.len() as u64 {
            let (first, entry) = (group * GROUP, old.group(group));
            let mut pages = batch.pages.range(first.max(1)..first + GROUP).peekable();
            let cut_off = entry != 0 && batch.floor < old.len && batch.floor < (first + GROUP) * PAGE;
            if pages.peek().is_none() && !cut_off {
                continue;
            }
            let mut table = *self.table(&old, group)?;
            table[batch.floor.div_ceil(PAGE).saturating_sub(first).min(GROUP) as usize..].fill(0);
            for (&page, bytes) in pages {
                table[(page - first) as usize] = root::page_sum(self.seed, page, bytes);
                writes.push((root::page_offset(page), bytes.clone()));
            }
            let bytes = root::encode_table(&table);
            let entry = root::table_entry(self.seed, group, !entry & 1, &bytes);
            root.groups[group as usize] = entry;
            writes.push((root::table_offset(group, entry), bytes));
            self.tables.lock().put(entry, Arc::new(table));
        }
        writes.sort_unstable_by_key(|(offset, _)| *offset);
        Ok((root, writes))
    }

    pub(super) fn write_root(&self, member: &Member, root: &Root) -> Pending<()> {
        let (names, bytes) = (ROOTS.map(|name| member.file(name)), root.encode(self.seed));
        member.write(Lane::Commit, move |disk| disk::write_copies(disk, &names, &bytes))
    }

    /// Cuts off what the tree's file has shrunk by, and the journal beyond its reserved part.
    pub fn trim(&self) {
        let mut writing = self.writing.lock();
        let end = root::page_offset(self.len().div_ceil(PAGE));
        let (journal_end, mirrors) = (writing.log.shrink(), self.listed());
        let trim = |member: &Member| {
            let files = [(member.file(PAGES), end), (member.file(super::JOURNAL), journal_end)];
            member.write(Lane::Commit, move |disk| {
                files
                    .iter()
                    .try_for_each(|(name, end)| if disk.len(name)? > *end { disk.set_len(name, *end) } else { Ok(()) })
            })
        };
        mirrors.iter().map(trim).collect::<Vec<_>>().into_iter().for_each(|trimmed| _ = trimmed.wait());
    }
}
