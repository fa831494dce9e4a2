//! Finds out whether pages that have no right copy are in use, by reading the whole tree from the
//! disks. The pool's own tree would answer from its cache, so each step opens another.

use std::sync::Arc;

use crate::error::{Error, Result};
use crate::meta::commit::Committer;
use crate::meta::keys::Key;
use crate::meta::mirror::Mirrors;
use crate::meta::mirror::findings::Gaps;
use crate::meta::mirror::root::GROUP;
use crate::meta::tree::Tree;
use crate::pool::{DiskId, Member};
use crate::step::Step;

/// Commits wait while this many records are read.
const RECORDS_PER_STEP: usize = 8192;

#[derive(Default)]
pub(super) struct Walk {
    under_way: Option<WalkState>,
    /// The members and their attach counts when a walk last found a page lost.
    lost_with: Option<Vec<(DiskId, u64)>>,
}

struct WalkState {
    /// `None` before the first step.
    from: Option<Key>,
    gaps: Gaps,
    /// Whether one of the gaps has turned out to be in use, and readable after all.
    gap_in_use: bool,
}

fn attach_counts(mirrors: &Mirrors) -> Vec<(DiskId, u64)> {
    mirrors.pool.roster().iter().map(|status| (status.id, status.attach_count)).collect()
}

impl Walk {
    pub fn retry(&mut self) {
        self.lost_with = None;
    }

    pub fn step(&mut self, mirrors: &Mirrors, committer: &Committer) -> Result<Step> {
        let Some(progress) = self.start_or_resume(mirrors) else { return Ok(Step::Idle) };
        let lost = match progress.read_on(mirrors, committer)? {
            Outcome::MoreToRead => return Ok(Step::Worked),
            Outcome::AllRead => false,
            Outcome::Unreadable(error) => {
                log::error!("part of the metadata cannot be read: {error}");
                true
            }
        };
        let Some(WalkState { gaps, gap_in_use, .. }) = self.under_way.take() else { return Ok(Step::Worked) };
        self.lost_with = lost.then(|| attach_counts(mirrors));
        let mut findings = mirrors.findings.lock();
        if !lost && findings.lost {
            // The page has come back with some disk, from which the mirrors have yet to take it.
            findings.misread.extend(&mirrors.pool.label().mirrors);
        } else if !lost && gap_in_use {
            findings.misread.extend(&gaps.disks);
        }
        let still_open = findings.gaps.disks.clone();
        findings.unproven.retain(|id| !gaps.disks.contains(id) || still_open.contains(id));
        (findings.lost, findings.read_failed) = (lost, false);
        drop(findings);
        if mirrors.pool.is_writable() {
            mirrors.pool.labels.record_metadata_lost(lost)?;
        }
        Ok(Step::Worked)
    }

    fn start_or_resume(&mut self, mirrors: &Mirrors) -> Option<&mut WalkState> {
        // With no mirror to read, every page would pass for lost.
        if mirrors.set.listed().is_empty() {
            return None;
        }
        if self.under_way.is_none() {
            let (now, mut findings) = (attach_counts(mirrors), mirrors.findings.lock());
            let in_doubt = if findings.lost { self.lost_with != Some(now) } else { findings.read_failed };
            if in_doubt || !findings.gaps.pages.is_empty() {
                self.under_way =
                    Some(WalkState { from: None, gaps: std::mem::take(&mut findings.gaps), gap_in_use: false });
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

impl WalkState {
    fn read_on(&mut self, mirrors: &Mirrors, committer: &Committer) -> Result<Outcome> {
        // A checkpoint would reuse pages of the root that is being read.
        let _no_commits = committer.pause();
        let reader = uncached(mirrors);
        reader.pages.record_reads();
        let next = read_records(&reader, self.from.as_ref());

        let is_gap =
            |page: &u64| self.gaps.pages.get(&(page / GROUP)).is_some_and(|gaps| gaps.binary_search(page).is_ok());
        self.gap_in_use |= reader.pages.take_pages_read().iter().any(is_gap);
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

/// Whether `member` lacks a page that is in use, and no other disk has it. Writes nothing. The tree
/// is walked only if a pass through the whole copy has found a gap.
pub fn has_lost_pages(mirrors: &Mirrors, member: &Member) -> Result<bool> {
    if !mirrors.healer.has_gaps(member)? {
        return Ok(false);
    }
    let (reader, mut from) = (uncached(mirrors), None);
    loop {
        match read_records(&reader, from.as_ref()) {
            Ok(None) => return Ok(false),
            Ok(next) => from = next,
            Err(_) if reader.findings.lock().read_failed => return Ok(true),
            Err(error) => return Err(error),
        }
    }
}

/// The same root, with nothing known about it yet.
fn uncached(mirrors: &Mirrors) -> Arc<Mirrors> {
    Arc::new(Mirrors::at(mirrors.pool.clone(), mirrors.pages.root(), None))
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
        let root = reader.pages.root();
        for group in 0..root.groups.len() as u64 {
            reader.pages.table(&root, group).inspect_err(|error| reader.pages.note_failed_read(error))?;
        }
        tree.apply(std::iter::empty())?;
    }
    Ok(next)
}
