//! Reads a page from whichever disk has a right copy.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::{Mutex, RwLock};

use super::files::{PAGES, seed};
use super::findings::Findings;
use super::root::{self, GROUP, PageChecksums, Root};
use crate::disk::{self, Access, BLOCK, Lane, Pending};
use crate::error::{Error, Result};
use crate::lock;
use crate::pool::{DiskId, Member, Pool};

/// After this long, the next mirror is asked as well.
const PATIENCE: Duration = Duration::from_millis(100);
/// Each covers 2 MiB of the tree's file.
const CACHED_TABLES: NonZeroUsize = NonZeroUsize::new(2048).unwrap();
/// A hard disk reads this much in a third of the time of a seek.
const NEIGHBOURHOOD: u64 = 512 << 10;
const NEIGHBOURHOODS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// The tree's file as of the current root.
pub struct PageReader {
    pool: Arc<Pool>,
    /// Binds every checksum to the pool.
    pub seed: u64,
    root: RwLock<Arc<Root>>,
    /// Tables of page checksums, by their own checksums.
    tables: Mutex<LruCache<u64, Arc<PageChecksums>>>,
    findings: Arc<lock::Mutex<Findings>>,
    /// A disk to read from that the pool has not taken in.
    guest: Option<Member>,
    /// The disks that have kept a reader waiting, the latest last. They may only have been busy.
    late: Mutex<Vec<DiskId>>,
    neighbourhoods: Mutex<LruCache<(DiskId, u64), ()>>,
    /// The pages that have been read since [`record_reads`](Self::record_reads).
    pages_read: Mutex<Option<Vec<u64>>>,
}

impl PageReader {
    pub fn new(pool: Arc<Pool>, root: Arc<Root>, findings: Arc<lock::Mutex<Findings>>, guest: Option<Member>) -> Self {
        Self {
            seed: seed(&pool.label()),
            pool,
            root: RwLock::new(root),
            tables: Mutex::new(LruCache::new(CACHED_TABLES)),
            findings,
            guest,
            late: Mutex::default(),
            neighbourhoods: Mutex::new(LruCache::new(NEIGHBOURHOODS)),
            pages_read: Mutex::default(),
        }
    }

    pub fn root(&self) -> Arc<Root> {
        self.root.read().clone()
    }

    pub fn set_root(&self, root: Root) {
        *self.root.write() = Arc::new(root);
    }

    /// The length of the tree's file.
    pub fn len(&self) -> u64 {
        self.root.read().len
    }

    pub fn cache_table(&self, entry: u64, table: PageChecksums) {
        self.tables.lock().put(entry, Arc::new(table));
    }

    pub fn record_reads(&self) {
        *self.pages_read.lock() = Some(Vec::new());
    }

    pub fn take_pages_read(&self) -> Vec<u64> {
        self.pages_read.lock().take().unwrap_or_default()
    }

    pub fn read_page(&self, page: u64) -> Result<Bytes> {
        if let Some(read) = &mut *self.pages_read.lock() {
            read.push(page);
        }
        loop {
            let root = self.root();
            let result = self.page_in(&root, page);
            // Two commits later, another table lies where this root's was.
            if result.is_ok() || root.number == self.root().number {
                return result.inspect_err(|error| self.note_failed_read(error));
            }
        }
    }

    /// Any error but `EIO` says that the process was short of something, and nothing about the disks.
    pub fn note_failed_read(&self, error: &Error) {
        let mut findings = self.findings.lock();
        findings.read_failed |= error.errno() == libc::EIO && !findings.lost;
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

    pub fn table(&self, root: &Root, group: u64) -> Result<Arc<PageChecksums>> {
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

    /// The listed mirrors, slow and late ones last, and then every other disk, which may have been one.
    pub fn sources(&self) -> Vec<Member> {
        let (listed, mut sources) = (self.pool.label().mirrors.clone(), self.pool.members.present());
        let late = self.late.lock().clone();
        let lateness = |member: &Member| late.iter().position(|&id| id == member.id());
        sources.sort_by_cached_key(|member| (!listed.contains(&member.id()), member.drive().slow(), lateness(member)));
        sources.extend(self.guest.clone());
        sources
    }

    /// Pages that were written together are mostly read together, so a hard disk is asked for those around
    /// `offset` too. It is asked only once, since a bad sector among them would hold it up each time.
    fn new_neighbourhood(&self, member: &Member, offset: u64) -> Option<u64> {
        let start = offset - offset % NEIGHBOURHOOD;
        (member.seeks() && self.neighbourhoods.lock().put((member.id(), start), ()).is_none()).then_some(start)
    }

    fn note_late(&self, id: DiskId) {
        let mut late = self.late.lock();
        late.retain(|&other| other != id);
        late.push(id);
    }

    pub fn find(&self, offset: u64, right: impl Fn(&[u8]) -> bool) -> Result<Bytes> {
        let mut sources = self.sources().into_iter();
        let mut asked: Vec<(Member, Pending<Vec<u8>>)> = Vec::new();
        let (mut misread, mut hindrance) = (Vec::new(), None);
        loop {
            asked.extend(sources.next().map(|member| {
                let (name, neighbourhood) = (member.file(PAGES), self.new_neighbourhood(&member, offset));
                let read = member.drive().submit(Lane::Read, move |disk| {
                    neighbourhood.inspect(|&start| disk.advise_reading(&name, start, NEIGHBOURHOOD));
                    let mut page = vec![0; BLOCK];
                    disk.read(&name, offset, &mut page, Access::Cached).map(|_| page)
                });
                (member, read)
            }));
            let Some(newest) = asked.len().checked_sub(1) else {
                let lost =
                    "no disk that is here has a right copy of a page; see `pbfs status`, and bring missing disks back";
                return Err(hindrance.map_or_else(|| Error::io(lost), Error::from));
            };
            for index in (0..=newest).rev() {
                let (member, read) = &asked[index];
                match read.wait_for(if index == newest { PATIENCE } else { Duration::ZERO }) {
                    None => {
                        self.note_late(member.id());
                        continue;
                    }
                    Some(Ok(page)) if right(&page) => {
                        let listed = &self.pool.label().mirrors;
                        self.findings.lock().misread.extend(misread.into_iter().filter(|id| listed.contains(id)));
                        return Ok(page.into());
                    }
                    Some(Err(error)) if disk::is_shortage(&error) || disk::is_denial(&error) => hindrance = Some(error),
                    Some(_) => misread.push(member.id()),
                }
                asked.remove(index);
            }
        }
    }
}
