//! The copies of the metadata as the tree and the committer see them: one file of pages and one journal.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;

use super::files::{JOURNAL, PAGES, ROOTS};
use super::findings::{Findings, MirrorHealth};
use super::heal::Healer;
use super::journal_file::Journal;
use super::log::{SPARE_ROOM, Zeros, length_limit, write_blocks, write_record};
use super::pages::PageReader;
use super::publish::{PageWrites, next_root, write_pages};
use super::root::{self, PAGE, Root};
use super::set::MirrorSet;
use crate::disk::{self, BLOCK, Lane, Pending};
use crate::error::Result;
use crate::lock::{Mutex, Rank};
use crate::pool::{DiskId, Member, Pool, Position};

pub struct Mirrors {
    pub(in crate::meta) pool: Arc<Pool>,
    pub(in crate::meta) pages: Arc<PageReader>,
    pub(in crate::meta) healer: Arc<Healer>,
    pub(in crate::meta) set: MirrorSet,
    pub(in crate::meta) findings: Arc<Mutex<Findings>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Appended {
    Durable,
    /// Nothing was written.
    JournalFull,
}

/// Whether a record may take the last part of the journal, which is kept for times when a checkpoint does not fit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SpareRoom {
    Keep,
    Use,
}

impl Mirrors {
    /// The metadata as of `root`. `guest` is a further disk to read from. Does no I/O.
    pub fn at(pool: Arc<Pool>, root: Arc<Root>, guest: Option<Member>) -> Self {
        let findings = Arc::new(Mutex::new(Rank::MirrorFindings, Findings::default()));
        let pages = Arc::new(PageReader::new(pool.clone(), root, findings.clone(), guest));
        let healer = Arc::new(Healer::new(pool.clone(), pages.clone(), findings.clone()));
        let set = MirrorSet::new(pool.clone(), pages.clone(), healer.clone(), findings.clone());
        Self { pool, pages, healer, set, findings }
    }

    /// Makes this the pool's metadata, with `journal` following the root. The `current` mirrors are known
    /// to hold both.
    pub fn adopt(&self, journal: Journal, current: &[DiskId]) {
        self.set.lock().journal = journal;
        let (label, roster, mut findings) = (self.pool.label(), self.pool.roster(), self.findings.lock());
        findings.lost = label.history.metadata_lost;
        findings.misread.extend(&label.history.unverified_mirrors);
        let current = roster.iter().filter(|status| current.contains(&status.id));
        findings.verified.extend(current.map(|status| (status.id, status.attach_count)));
    }

    /// Never waits for a disk.
    pub fn health(&self) -> MirrorHealth {
        let (label, roster, readable) = (self.pool.label(), self.pool.roster(), self.set.listed().len());
        let findings = self.findings.lock();
        let working = roster.iter().filter(|status| label.mirrors.contains(&status.id) && status.is_working());
        MirrorHealth {
            readable,
            verified: working.filter(|status| findings.vouches_for(status)).count(),
            lost: findings.lost || findings.read_failed,
            shortfall: findings.shortfall,
        }
    }

    /// The last commit. While a checkpoint is being published, its root is paired with the journal before it.
    pub fn position(&self) -> Position {
        self.set.lock().journal.position(self.pages.root().number)
    }

    /// No record so far has a higher stamp, and every later one will.
    pub fn last_stamp(&self) -> u64 {
        let label = self.pool.label();
        self.set.lock().stamp(&label)
    }

    pub fn restart_journal(&self, id: u64) {
        let mut log = self.set.lock();
        log.journal = Journal::new(self.pages.seed, id);
        log.forget_prepared();
    }

    /// Makes a record durable on every mirror.
    pub fn append(&self, body: &[u8], spare_room: SpareRoom) -> Result<Appended> {
        let (label, mut log) = (self.pool.label(), self.set.lock());
        let limit = length_limit(&label);
        log.attempts = log.attempts.wrapping_add(1);
        let record = log.journal.next_record(log.stamp(&label), body);
        let kept = if spare_room == SpareRoom::Keep { SPARE_ROOM } else { 0 };
        if record.end() + BLOCK + kept > limit {
            return Ok(Appended::JournalFull);
        }
        let lacks_zeros = Arc::new(AtomicBool::new(false));
        let append = |member: &Member| {
            // The trailer is chosen anew each time, since a mirror that joins during this commit has no prepared end blocks.
            let (name, record, trailer) = (member.file(JOURNAL), record.clone(), log.trailer(&record, limit));
            let lacks_zeros = lacks_zeros.clone();
            member.write(Lane::Commit, move |disk| {
                let zeros = write_record(disk, &name, &record, &trailer)?;
                lacks_zeros.fetch_or(zeros == Zeros::NoRoom, Relaxed);
                disk.sync(&name)
            })
        };
        self.set.on_every_mirror(&log, &[&append]).inspect_err(|_| log.forget_prepared())?;
        let zeros = if lacks_zeros.load(Relaxed) { Zeros::NoRoom } else { Zeros::Written };
        let trailer = log.trailer(&record, limit);
        log.push(record, &trailer, zeros);
        Ok(Appended::Durable)
    }

    /// Writes one sync of the tree's file: pages first, into places that the last root does not use, and
    /// only when every mirror has them, the new root.
    pub fn publish(&self, batch: &PageWrites) -> Result<()> {
        let writing = self.set.lock();
        let (root, pages) = next_root(&self.pages, self.pool.label().epoch, batch)?;
        self.healer.claim(pages.iter().map(|(offset, _)| *offset).collect());
        let pages = Arc::new(pages);
        let store_pages = |member: &Member| {
            let (name, pages, measured) = (member.file(PAGES), pages.clone(), member.clone());
            member.write(Lane::Commit, move |disk| {
                write_pages(disk, &name, &pages)?;
                disk.sync(&name).map(|()| measured.measure(disk))
            })
        };
        self.set.on_every_mirror(&writing, &[&store_pages, &|member| self.write_root(member, &root)])?;
        log::debug!("commit: root {:#x} and {} pages are on every mirror", root.number, pages.len());
        self.pages.set_root(root);
        self.healer.claim(Vec::new());
        Ok(())
    }

    fn write_root(&self, member: &Member, root: &Root) -> Pending<()> {
        let (names, bytes) = (ROOTS.map(|name| member.file(name)), root.encode(self.pages.seed));
        member.write(Lane::Commit, move |disk| disk::write_copies(disk, &names, &bytes))
    }

    /// Cuts off what the tree's file has shrunk by, and the journal beyond its reserved part.
    pub fn trim(&self) {
        let mut writing = self.set.lock();
        let end = root::page_offset(self.pages.len().div_ceil(PAGE));
        let (journal_end, mirrors) = (writing.shrink(), self.set.listed());
        let first_block = writing.journal.records().is_empty().then(|| Bytes::from(writing.journal.end_block(0)));
        let trim = |member: &Member| {
            let (pages, journal, first_block) = (member.file(PAGES), member.file(JOURNAL), first_block.clone());
            member.write(Lane::Commit, move |disk| {
                if disk.len(&pages)? > end {
                    disk.set_len(&pages, end)?;
                }
                if disk.len(&journal)? <= journal_end {
                    return Ok(());
                }
                // Cutting off the first record of the journal before would look like damage to this one.
                if let Some(block) = &first_block {
                    write_blocks(disk, &journal, 0, &[block], 0)?;
                    disk.sync(&journal)?;
                }
                disk.set_len(&journal, journal_end)
            })
        };
        mirrors.iter().map(trim).collect::<Vec<_>>().into_iter().for_each(|trimmed| _ = trimmed.wait());
    }
}
