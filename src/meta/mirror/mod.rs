//! Owns the copies of the metadata: the tree's pages and the journal, whole on each of r + 1 disks.
//!
//! A root holds the checksum of every table of page checksums. So the newest root alone says what is
//! right, and any disk's copy of a page can be tested against it, however stale or damaged the rest.

mod heal;
mod log;
mod pages;
mod publish;
mod root;
mod set;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::{Mutex, RwLock};

pub(super) use publish::Batch;
use root::{Root, Table};

use crate::disk::{self, Lane, Pending, unless_damaged};
use crate::error::{Error, Result};
use crate::pool::{DiskId, Member, Pool};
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
    /// Held while any mirror is written.
    writing: Mutex<Writing>,
    /// The offsets, in order, that a commit which has not finished writes to. Its root may be on some
    /// mirror already, so healing must not put back the free pages that were there.
    claimed: Mutex<Vec<u64>>,
    /// Mirrors on which a read went wrong.
    suspects: Mutex<BTreeSet<DiskId>>,
}

#[derive(Default)]
struct Writing {
    journal: log::Journal,
    /// The roots that the mirrors had when the pool was opened, until they are brought into line.
    found: BTreeMap<DiskId, Arc<Root>>,
    /// Each disk's count of admissions when it was last known to be right.
    checked: BTreeMap<DiskId, u64>,
}

impl Mirrors {
    /// Picks the newest root. Writes nothing.
    pub(super) fn open(pool: Arc<Pool>) -> Result<Self> {
        let label = pool.label();
        let seed = wire::checksum(0, &label.pool.0.to_be_bytes());
        let found = read_each(&pool, |member| {
            let names = ROOTS.map(|name| member.file(name));
            member.drive().submit(Lane::Scan, move |disk| {
                let mut roots = Vec::new();
                for name in &names {
                    let bytes = unless_damaged(disk::read_file(disk, name, root::MAX_ROOT))?;
                    roots.extend(bytes.and_then(|bytes| Root::decode(seed, &bytes)));
                }
                let newest = roots.into_iter().max_by_key(|root| root.number);
                newest.map(Arc::new).ok_or_else(|| io::ErrorKind::InvalidData.into())
            })
        })?;
        let root = match found.values().max_by_key(|root| root.number) {
            Some(root) => root.clone(),
            None if label.mirrors.is_empty() => Arc::default(),
            None => return Err(unreadable(&pool, "metadata")),
        };
        let checked = pool.roster().iter().map(|standing| (standing.id, standing.admissions)).collect();
        Ok(Self {
            pool,
            seed,
            root: RwLock::new(root),
            tables: Mutex::new(LruCache::new(CACHED_TABLES)),
            writing: Mutex::new(Writing { found, checked, ..Writing::default() }),
            claimed: Mutex::default(),
            suspects: Mutex::default(),
        })
    }

    /// The disks whose roots and journals count: the listed mirrors, or when salvaging without any,
    /// every disk, since some may have been mirrors once.
    fn trusted(pool: &Pool) -> Vec<Member> {
        let listed: Vec<_> = pool.label().mirrors.iter().filter_map(|&id| pool.member(id)).collect();
        if listed.is_empty() && pool.salvaging() { pool.present() } else { listed }
    }

    fn root(&self) -> Arc<Root> {
        self.root.read().clone()
    }

    /// Of the tree's file.
    pub(super) fn len(&self) -> u64 {
        self.root.read().len
    }

    /// The listed mirrors that can be read.
    pub fn copies(&self) -> usize {
        Self::trusted(&self.pool).len()
    }
}

/// Reads from all trusted disks at once, and leaves out those that fail.
fn read_each<T>(pool: &Pool, read: impl Fn(&Member) -> Pending<T>) -> Result<BTreeMap<DiskId, T>> {
    let reads: Vec<_> = Mirrors::trusted(pool).into_iter().map(|member| (read(&member), member)).collect();
    let mut found = BTreeMap::new();
    for (read, member) in reads {
        let value = unless_damaged(read.wait()).map_err(|error| member.blame(error))?;
        found.extend(value.map(|value| (member.id(), value)));
    }
    Ok(found)
}

fn unreadable(pool: &Pool, what: &str) -> Error {
    let label = pool.label();
    let mirrors: Vec<_> = label.mirrors.iter().filter_map(|&id| Some(label.entry(id)?.name())).collect();
    let message = format!(
        "no readable copy of the {what}; it is kept on {}; bring one of them back, or save what is left with \
         `pbfs extract`",
        mirrors.join(", ")
    );
    Error::new(libc::ENODEV, message)
}
