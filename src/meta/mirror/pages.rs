//! Reads a page from whichever disk has a right copy.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::root::{self, GROUP, Root, Table};
use super::{Mirrors, PAGES};
use crate::disk::{self, Access, BLOCK, Lane, Pending};
use crate::error::{Error, Result};
use crate::pool::Member;

/// After this long, the next mirror is asked as well.
const PATIENCE: Duration = Duration::from_millis(100);

impl Mirrors {
    pub(in crate::meta) fn read_page(&self, page: u64) -> Result<Bytes> {
        loop {
            let root = self.root();
            let result = self.page_in(&root, page);
            // Two commits later, another table lies where this root's was.
            if result.is_ok() || root.number == self.root().number {
                return result;
            }
        }
    }

    fn page_in(&self, root: &Root, page: u64) -> Result<Bytes> {
        if page == 0 {
            return Ok(root.header.clone());
        }
        match self.table(root, page / GROUP)?[(page % GROUP) as usize] {
            0 => Ok(root::zero_page()),
            sum => self.find(root::page_offset(page), |bytes| root::page_sum(self.seed, page, bytes) == sum),
        }
    }

    pub(super) fn table(&self, root: &Root, group: u64) -> Result<Arc<Table>> {
        let entry = root.group(group);
        if entry == 0 {
            return Ok(Arc::new([0; GROUP as usize]));
        }
        if let Some(table) = self.tables.lock().get(&entry) {
            return Ok(table.clone());
        }
        let right = |bytes: &[u8]| root::table_entry(self.seed, group, entry & 1, bytes) == entry;
        let table = Arc::new(root::decode_table(&self.find(root::table_offset(group, entry), right)?));
        self.tables.lock().put(entry, table.clone());
        Ok(table)
    }

    /// The listed mirrors, slow ones last, and then every other disk, which may have been one.
    pub(super) fn sources(&self) -> Vec<Member> {
        let (listed, mut sources) = (self.pool.label().mirrors.clone(), self.pool.present());
        sources.sort_by_cached_key(|member| (!listed.contains(&member.id()), member.drive().slow()));
        sources
    }

    fn find(&self, offset: u64, right: impl Fn(&[u8]) -> bool) -> Result<Bytes> {
        let mut sources = self.sources().into_iter();
        let mut asked: Vec<(Member, Pending<Vec<u8>>)> = Vec::new();
        loop {
            asked.extend(sources.next().map(|member| {
                let name = member.file(PAGES);
                let read = member.drive().submit(Lane::Read, move |disk| {
                    let mut page = vec![0; BLOCK];
                    disk.read(&name, offset, &mut page, Access::Cached).map(|_| page)
                });
                (member, read)
            }));
            let newest = asked.len().checked_sub(1).ok_or_else(|| {
                Error::io(
                    "no disk that is here has a right copy of a page; see `pbfs status`, and bring missing disks back",
                )
            })?;
            for index in (0..=newest).rev() {
                let (member, read) = &asked[index];
                match read.wait_for(if index == newest { PATIENCE } else { Duration::ZERO }) {
                    None => {
                        member.drive().mark_slow();
                        continue;
                    }
                    Some(Ok(page)) if right(&page) => return Ok(page.into()),
                    Some(Err(error)) if disk::is_shortage(&error) => {}
                    Some(_) => _ = self.suspects.lock().insert(member.id()),
                }
                asked.remove(index);
            }
        }
    }
}
