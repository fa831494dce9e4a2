//! Owns the copies of the metadata: the tree's pages and the journal, whole on each of at least r + 1 disks.
//!
//! A root holds the checksum of every table of page checksums. So the newest root alone says what is
//! right, and any disk's copy of a page can be tested against it, however stale or damaged the rest.

mod findings;
mod heal;
mod journal_file;
mod keeper;
mod log;
mod pages;
mod publish;
mod root;
mod set;
mod spread;
mod walk;

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::{Mutex, RwLock};

use findings::Findings;
pub use findings::{MirrorHealth, Shortfall};
#[cfg(test)]
pub(super) use journal_file::STEP;
pub(super) use journal_file::{Ending, Journal, JournalFile};
pub(super) use keeper::Keeper;
pub(super) use publish::Batch;
pub(super) use root::Root;
use root::Table;

use crate::disk::{self, Lane, Pending, unless_damaged};
use crate::pool::{DiskId, Label, Member, Pool, Position};
use crate::wire;

const PAGES: &str = "pages";
const ROOTS: [&str; 2] = ["root.0", "root.1"];
const JOURNAL: &str = "journal";
/// Each covers 2 MiB of the tree's file.
const CACHED_TABLES: NonZeroUsize = NonZeroUsize::new(2048).unwrap();

pub struct Mirrors {
    pool: Arc<Pool>,
    /// Binds every checksum to the pool.
    seed: u64,
    root: RwLock<Arc<Root>>,
    /// By their checksums.
    tables: Mutex<LruCache<u64, Arc<Table>>>,
    /// Held while any copy is written or deleted, and while the list of mirrors changes.
    writing: Mutex<Writing>,
    /// The offsets, in order, that a commit which has not finished writes to. Its root may be on some
    /// mirror already, so healing must not put back the free pages that were there.
    claimed: Mutex<Vec<u64>>,
    findings: Mutex<Findings>,
    /// A disk to read from that the pool has not taken in.
    guest: Option<Member>,
    /// The pages that have been read, if somebody wants to know.
    pages_read: Option<Mutex<Vec<u64>>>,
}

#[derive(Default)]
struct Writing {
    log: log::Log,
}

/// What binds the checksums of the metadata to the pool.
pub(super) fn seed(label: &Label) -> u64 {
    wire::checksum(0, &label.pool.0.to_be_bytes())
}

/// Reads the newer of a disk's roots, if it has a whole one, and its journal.
pub(super) fn read_copy(label: &Label, member: &Member) -> Pending<(Option<Root>, JournalFile)> {
    let (roots, journal) = (ROOTS.map(|name| member.file(name)), member.file(JOURNAL));
    let (seed, limit) = (seed(label), log::read_limit(label));
    member.drive().submit(Lane::Scan, move |disk| {
        let mut whole = Vec::new();
        for name in &roots {
            let bytes = unless_damaged(disk::read_file(disk, name, root::MAX_ROOT))?;
            whole.extend(bytes.and_then(|bytes| Root::decode(seed, &bytes)));
        }
        io::Result::Ok((whole.into_iter().max_by_key(|root| root.number), JournalFile::read(disk, &journal, limit)?))
    })
}

impl Mirrors {
    /// The metadata as of `root`. Does no I/O.
    pub(super) fn at(pool: Arc<Pool>, root: Arc<Root>, guest: Option<Member>) -> Self {
        Self {
            seed: seed(&pool.label()),
            pool,
            root: RwLock::new(root),
            tables: Mutex::new(LruCache::new(CACHED_TABLES)),
            writing: Mutex::default(),
            claimed: Mutex::default(),
            findings: Mutex::default(),
            guest,
            pages_read: None,
        }
    }

    /// Makes this the pool's metadata, with `journal` following the root. The `current` mirrors are known
    /// to hold both.
    pub(super) fn adopt(&self, journal: Journal, current: &[DiskId]) {
        self.writing.lock().log.journal = journal;
        let (label, roster, mut findings) = (self.pool.label(), self.pool.roster(), self.findings.lock());
        findings.lost = label.history.metadata_lost;
        findings.suspects.extend(&label.history.unverified_mirrors);
        let current = roster.iter().filter(|standing| current.contains(&standing.id));
        findings.verified.extend(current.map(|standing| (standing.id, standing.admissions)));
    }

    /// The listed mirrors that can be read.
    fn listed(&self) -> Vec<Member> {
        self.pool.label().mirrors.iter().filter_map(|&id| self.pool.member(id)).collect()
    }

    fn root(&self) -> Arc<Root> {
        self.root.read().clone()
    }

    /// Of the tree's file.
    pub(super) fn len(&self) -> u64 {
        self.root.read().len
    }

    /// The last commit. While a checkpoint is being published, its root is paired with the journal before it.
    pub(super) fn position(&self) -> Position {
        self.writing.lock().log.journal.position(self.root().number)
    }
}
