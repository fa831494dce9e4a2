//! Finds out whether pages that have no right copy are in use, by reading the whole tree from the
//! disks. The pool's own tree would answer from its cache, so each step opens another.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Mirrors;
use super::findings::Gaps;
use super::root::GROUP;
use crate::error::{Error, Result};
use crate::meta::Store;
use crate::meta::keys::Key;
use crate::meta::tree::Tree;
use crate::pool::{DiskId, Member};

/// Commits wait while this many records are read.
const RECORDS_PER_STEP: usize = 8192;

#[derive(Default)]
pub(super) struct Walk {
    under_way: Option<Progress>,
    /// The members and their counts of admissions when a walk last found a page lost.
    lost_with: Option<Vec<(DiskId, u64)>>,
}

struct Progress {
    /// `None` before the first step.
    from: Option<Key>,
    gaps: Gaps,
    /// Whether one of the gaps has turned out to be in use, and readable after all.
    gap_in_use: bool,
}

fn admissions(mirrors: &Mirrors) -> Vec<(DiskId, u64)> {
    mirrors.pool.roster().iter().map(|standing| (standing.id, standing.admissions)).collect()
}

impl Walk {
    pub fn retry(&mut self) {
        self.lost_with = None;
    }

    /// False if no walk is called for.
    pub fn step(&mut self, store: &Store) -> Result<bool> {
        let mirrors = &*store.mirrors;
        let Some(progress) = self.start_or_resume(mirrors) else { return Ok(false) };
        let lost = match progress.read_on(store)? {
            Outcome::MoreToRead => return Ok(true),
            Outcome::AllRead => false,
            Outcome::Unreadable(error) => {
                log::error!("part of the metadata cannot be read: {error}");
                true
            }
        };
        let Some(Progress { gaps, gap_in_use, .. }) = self.under_way.take() else { return Ok(true) };
        self.lost_with = lost.then(|| admissions(mirrors));
        let mut findings = mirrors.findings.lock();
        if !lost && findings.lost {
            // The page has come back with some disk, from which the mirrors have yet to take it.
            findings.suspects.extend(&mirrors.pool.label().mirrors);
        } else if !lost && gap_in_use {
            findings.suspects.extend(&gaps.disks);
        }
        let still_open = findings.gaps.disks.clone();
        findings.unproven.retain(|id| !gaps.disks.contains(id) || still_open.contains(id));
        (findings.lost, findings.read_failed) = (lost, false);
        drop(findings);
        if store.pool.check_writable().is_ok() {
            store.pool.record_metadata_lost(lost)?;
        }
        Ok(true)
    }

    fn start_or_resume(&mut self, mirrors: &Mirrors) -> Option<&mut Progress> {
        // With no mirror to read, every page would pass for lost.
        if mirrors.listed().is_empty() {
            return None;
        }
        if self.under_way.is_none() {
            let (now, mut findings) = (admissions(mirrors), mirrors.findings.lock());
            let in_doubt = if findings.lost { self.lost_with != Some(now) } else { findings.read_failed };
            if in_doubt || !findings.gaps.pages.is_empty() {
                self.under_way =
                    Some(Progress { from: None, gaps: std::mem::take(&mut findings.gaps), gap_in_use: false });
            }
        }
        self.under_way.as_mut()
    }
}

enum Outcome {
    MoreToRead,
    AllRead,
    Unreadable(Error),
}

impl Progress {
    fn read_on(&mut self, store: &Store) -> Result<Outcome> {
        // A checkpoint would reuse pages of the root that is being read.
        let _no_commits = store.committing.lock();
        let mut reader = Mirrors::at(store.pool.clone(), store.mirrors.root(), None);
        reader.pages_read = Some(Mutex::default());
        let reader = Arc::new(reader);
        let next = read_records(&reader, self.from.as_ref());

        let is_gap =
            |page: &u64| self.gaps.pages.get(&(page / GROUP)).is_some_and(|gaps| gaps.binary_search(page).is_ok());
        self.gap_in_use |= reader.pages_read.as_ref().is_some_and(|read| read.lock().iter().any(is_gap));
        match next {
            Ok(None) => Ok(Outcome::AllRead),
            Ok(next) => {
                self.from = next;
                Ok(Outcome::MoreToRead)
            }
            Err(error) if reader.findings.lock().read_failed => Ok(Outcome::Unreadable(error)),
            Err(error) => Err(error),
        }
    }
}

impl Mirrors {
    /// Whether `member` lacks a page that is in use, and no other disk has it. Writes nothing. The tree
    /// is walked only if a pass through the whole copy has found a gap.
    pub(in crate::meta) fn has_lost_pages(&self, member: &Member) -> Result<bool> {
        if !self.has_gaps(member)? {
            return Ok(false);
        }
        let (reader, mut from) = (Arc::new(Mirrors::at(self.pool.clone(), self.root(), None)), None);
        loop {
            match read_records(&reader, from.as_ref()) {
                Ok(None) => return Ok(false),
                Ok(next) => from = next,
                Err(_) if reader.findings.lock().read_failed => return Ok(true),
                Err(error) => return Err(error),
            }
        }
    }
}

/// Reads one step's records, from the first if `from` is `None`. Returns the key to go on from.
fn read_records(reader: &Arc<Mirrors>, from: Option<&Key>) -> Result<Option<Key>> {
    let tree = Tree::open(reader.clone())?;
    let snapshot = tree.snapshot()?;
    let mut records = snapshot.scan(from.map_or(&[], |key| &key[..]))?;
    records.by_ref().take(RECORDS_PER_STEP).try_for_each(|record| record.map(drop))?;
    let next = records.next().transpose()?.map(|(key, _)| key);
    if from.is_none() {
        // The next checkpoint also needs every table of checksums, and redb's own pages. This
        // change stays in memory.
        let root = reader.root();
        for group in 0..root.groups.len() as u64 {
            reader.table(&root, group).inspect_err(|error| reader.note_failed_read(error))?;
        }
        tree.apply(std::iter::empty())?;
    }
    Ok(next)
}
