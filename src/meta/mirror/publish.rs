//! Turns one sync of the tree's file into a new root, and the pages to write before it.

use std::collections::BTreeMap;
use std::io;

use bytes::Bytes;

use super::pages::PageReader;
use super::root::{self, GROUP, PAGE, Root};
use crate::disk::{Access, Disk};
use crate::error::Result;

/// The writes between two syncs.
pub struct PageWrites {
    pages: BTreeMap<u64, Bytes>,
    pub len: u64,
    /// The least that the length has been; what lay beyond is zero now.
    min_len: u64,
}

impl PageWrites {
    pub fn new(len: u64) -> Self {
        Self { pages: BTreeMap::new(), len, min_len: len }
    }

    /// `None` if the batch leaves the page as it was.
    pub fn page(&self, number: u64) -> Option<Bytes> {
        self.pages.get(&number).cloned().or_else(|| (number * PAGE >= self.min_len).then(root::zero_page))
    }

    pub fn put(&mut self, number: u64, page: Bytes) {
        self.pages.insert(number, page);
        self.len = self.len.max((number + 1) * PAGE);
    }

    pub fn set_len(&mut self, len: u64) {
        self.pages.split_off(&len.div_ceil(PAGE));
        (self.len, self.min_len) = (len, self.min_len.min(len));
    }

    /// Takes over a later batch that has changed nothing but the first page.
    pub fn absorb_header(&mut self, later: &Self) -> bool {
        let simple = later.min_len == self.len && later.len == self.len && later.pages.keys().all(|&page| page == 0);
        if simple {
            self.pages.extend(later.pages.clone());
        }
        simple
    }
}

/// Writes pages, given in the order of their offsets, with one request for each run of neighbours.
pub fn write_pages(disk: &dyn Disk, name: &str, pages: &[(u64, Bytes)]) -> io::Result<()> {
    for run in pages.chunk_by(|a, b| a.0 + PAGE == b.0) {
        disk.write(name, run[0].0, &run.iter().map(|(_, page)| &page[..]).collect::<Vec<_>>(), Access::Cached)?;
    }
    Ok(())
}

/// The root after `batch`, and the pages and tables to write for it.
pub fn next_root(reader: &PageReader, epoch: u64, batch: &PageWrites) -> Result<(Root, Vec<(u64, Bytes)>)> {
    let old = reader.root();
    let header = batch.page(0).unwrap_or_else(|| old.header.clone());
    // With the epoch in it, no stray root of an older mount has a higher number.
    let number = (old.number + 1).max(epoch << 32);
    let mut root = Root { number, len: batch.len, header, groups: old.groups.clone() };
    root.groups.resize(batch.len.div_ceil(GROUP * PAGE) as usize, 0);
    let mut writes = Vec::new();
    for group in 0..root.groups.len() as u64 {
        let (first, entry) = (group * GROUP, old.group(group));
        let mut pages = batch.pages.range(first.max(1)..first + GROUP).peekable();
        let cut_off = entry != 0 && batch.min_len < old.len && batch.min_len < (first + GROUP) * PAGE;
        if pages.peek().is_none() && !cut_off {
            continue;
        }
        let mut table = *reader.table(&old, group)?;
        table[batch.min_len.div_ceil(PAGE).saturating_sub(first).min(GROUP) as usize..].fill(0);
        for (&page, bytes) in pages {
            table[(page - first) as usize] = root::page_sum(reader.seed, page, bytes);
            writes.push((root::page_offset(page), bytes.clone()));
        }
        let bytes = root::encode_table(&table);
        let entry = root::table_entry(reader.seed, group, !entry & 1, &bytes);
        root.groups[group as usize] = entry;
        writes.push((root::table_offset(group, entry), bytes));
        reader.cache_table(entry, table);
    }
    writes.sort_unstable_by_key(|(offset, _)| *offset);
    Ok((root, writes))
}
