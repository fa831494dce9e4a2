//! Keeps the label's list of mirrors true: every disk on it holds every acknowledged commit. A mirror
//! that misses a write is struck off, and another put in its place, before that write is acknowledged.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::findings::Findings;
use super::heal::{Healer, Healing};
use super::journal_file::STEP;
use super::log::Log;
use super::pages::PageReader;
use super::root::{GROUP_BYTES, Root};
use super::spread::{self, Site};
use crate::disk::{self, Pending};
use crate::error::{Error, Result};
use crate::lock::{Mutex, MutexGuard, Rank};
use crate::pool::{DiskId, Label, Member, Pool};

type Write<'a> = &'a dyn Fn(&Member) -> Pending<()>;

/// The mirrors that have failed the commit in hand.
#[derive(Default)]
pub struct Failures {
    pub broken: BTreeSet<DiskId>,
    /// Being full is no reason to give up a copy, so these go only if r + 1 others have one.
    pub full: BTreeSet<DiskId>,
    /// Those that failed again after being healed.
    pub hopeless: BTreeSet<DiskId>,
}

/// A copy that the pool can do without goes only to a disk that it leaves with this much free space.
pub fn ample_room(label: &Label) -> u64 {
    8 * label.margin()
}

pub fn ids(members: &[Member]) -> Vec<DiskId> {
    members.iter().map(Member::id).collect()
}

pub struct MirrorSet {
    pool: Arc<Pool>,
    pages: Arc<PageReader>,
    healer: Arc<Healer>,
    findings: Arc<Mutex<Findings>>,
    writing: Mutex<Log>,
}

impl MirrorSet {
    pub fn new(pool: Arc<Pool>, pages: Arc<PageReader>, healer: Arc<Healer>, findings: Arc<Mutex<Findings>>) -> Self {
        Self { pool, pages, healer, findings, writing: Mutex::new(Rank::MirrorWrites, Log::default()) }
    }

    /// Held while any copy is written or deleted, and while the list of mirrors changes.
    pub fn lock(&self) -> MutexGuard<'_, Log> {
        self.writing.lock()
    }

    /// The listed mirrors that can be read.
    pub fn listed(&self) -> Vec<Member> {
        self.pool.label().mirrors.iter().filter_map(|&id| self.pool.member(id)).collect()
    }

    /// Those of `mirrors` that the next mount must not take on trust.
    pub fn unverified(&self, mirrors: &[DiskId]) -> Vec<DiskId> {
        let (roster, findings) = (self.pool.roster(), self.findings.lock());
        let unverified = roster.iter().filter(|status| mirrors.contains(&status.id) && !findings.vouches_for(status));
        unverified.map(|status| status.id).collect()
    }

    /// Makes each write on all mirrors before the next, from the start again whenever one fails.
    pub fn on_every_mirror(&self, writing: &Log, writes: &[Write<'_>]) -> Result<()> {
        let mut failures = Failures::default();
        'attempt: loop {
            let mirrors = self.working_set(writing, &mut failures)?;
            for write in writes {
                let results: Vec<_> = mirrors.iter().map(write).collect();
                let results: Vec<_> = results.into_iter().map(Pending::wait).collect();
                let errors: Vec<_> =
                    mirrors.iter().zip(results).filter_map(|(member, result)| Some((member, result.err()?))).collect();
                let failed = !errors.is_empty();
                for (member, error) in errors {
                    if disk::is_shortage(&error) {
                        return Err(member.annotate(error));
                    }
                    let set = if disk::is_full(&error) { &mut failures.full } else { &mut failures.broken };
                    set.insert(member.id());
                }
                if failed {
                    continue 'attempt;
                }
            }
            let listed = &self.pool.label().mirrors;
            assert!(!listed.is_empty() && *listed == ids(&mirrors), "rule B: a listed mirror has missed a commit");
            return Ok(());
        }
    }

    /// The listed mirrors, after replacing or striking off those that cannot take the commit.
    pub fn working_set(&self, writing: &Log, failures: &mut Failures) -> Result<Vec<Member>> {
        let label = self.pool.labels.committed()?;
        let sound = |id: &&DiskId| !failures.broken.contains(id) && !failures.full.contains(id);
        let mut mirrors: Vec<_> = label.mirrors.iter().filter(sound).filter_map(|&id| self.pool.member(id)).collect();
        mirrors.retain(|member| member.drive().writable());
        if mirrors.len() == label.mirrors.len() && !mirrors.is_empty() {
            return Ok(mirrors);
        }
        // A disk whose files were damaged gets one more chance as a new mirror; a full one none.
        let second_chance = std::mem::take(&mut failures.broken);
        let full = label.mirrors.iter().filter(|id| failures.full.contains(id)).count();
        let (least, needed) = (label.code.r() + 1, mirrors.len() + full);
        if mirrors.is_empty() || full > 0 || self.pages.len() <= self.pool.options().quick_copy {
            // Mirrors beyond r + 1 are no reason to hold up a commit.
            let count = if label.mirrors.is_empty() { spread::wanted(label.code, label.voters().len()) } else { least };
            let mut excluded = &failures.hopeless | &failures.full;
            while let chosen = self.choose_new(&ids(&mirrors), &excluded, count)
                && !chosen.is_empty()
            {
                excluded.extend(ids(&chosen));
                let mut healings = chosen.into_iter().map(|member| self.start_filling(member)).collect();
                self.healer.heal_fully(writing, &mut healings)?;
                mirrors.extend(healings.into_iter().map(|healing| self.healer.note_healed(healing)));
            }
        }
        failures.hopeless.extend(second_chance);
        if mirrors.len() < needed.min(least) {
            return Err(Error::new(
                libc::ENOSPC,
                "the disks are too full to store the metadata; free some space on them",
            ));
        }
        self.set_listed(writing, ids(&mirrors))?;
        Ok(mirrors)
    }

    /// Nothing that the disk holds is taken on trust, and whatever this leaves on it is the keeper's to
    /// delete if it does not get listed.
    pub fn start_filling(&self, member: Member) -> Healing {
        let mut findings = self.findings.lock();
        findings.verified.remove(&member.id());
        findings.misread.remove(&member.id());
        findings.unlisted.entry(member.id()).or_insert(0);
        drop(findings);
        self.healer.start_healing(member, None)
    }

    /// About what a copy takes on a disk.
    fn copy_size(&self) -> u64 {
        let root = self.pages.root();
        let groups_in_use = root.groups.iter().filter(|&&entry| entry != 0).count() as u64;
        (groups_in_use * GROUP_BYTES).min(root.len) + STEP as u64
    }

    /// The active disks in the order of the label. One is eligible if a copy leaves `min_free` bytes free on it.
    pub fn sites(&self, mirrors: &[DiskId], excluded: &BTreeSet<DiskId>, min_free: u64) -> (Vec<Member>, Vec<Site>) {
        let (label, size, unlisted) = (self.pool.label(), self.copy_size(), self.findings.lock().unlisted.clone());
        let site = |(member, free): (Member, u64)| {
            let id = member.id();
            let held = if label.mirrors.contains(&id) { size } else { unlisted.get(&id).copied().unwrap_or(0) };
            // Bringing a whole copy up to date takes next to no new space.
            let has_room = held >= size || free + held >= size + min_free;
            let site = Site {
                is_mirror: mirrors.contains(&id),
                eligible: has_room && !excluded.contains(&id),
                slow: member.drive().slow(),
                hardware: member.place().drives.first().copied().unwrap_or_default(),
                free,
            };
            (member, site)
        };
        self.pool.capacity(0).rooms.into_iter().map(site).unzip()
    }

    /// The disks that would best bring `mirrors` up to `count`. The first r + 1 copies may cut into the
    /// margin of their disks.
    pub fn choose_new(&self, mirrors: &[DiskId], excluded: &BTreeSet<DiskId>, count: usize) -> Vec<Member> {
        let (label, mut mirrors, mut chosen) = (self.pool.label(), mirrors.to_vec(), Vec::new());
        while mirrors.len() < count {
            let min_free = if mirrors.len() <= label.code.r() { label.margin() / 8 } else { ample_room(&label) };
            let (members, ring) = self.sites(&mirrors, excluded, min_free);
            let Some(best) = spread::best_site(&ring, label.voters().len() > label.code.n()) else { break };
            mirrors.push(members[best].id());
            chosen.push(members[best].clone());
        }
        chosen
    }

    /// Apart from `--force`, this is the only way in which the list of mirrors changes.
    pub fn set_listed(&self, _writing: &Log, mirrors: Vec<DiskId>) -> Result<()> {
        if mirrors.is_empty() {
            return Err(Error::io("no disk takes the metadata; see `pbfs status`"));
        }
        let (before, size) = (self.pool.label().mirrors.clone(), self.copy_size());
        self.findings
            .lock()
            .unlisted
            .extend(before.into_iter().filter(|id| !mirrors.contains(id)).map(|id| (id, size)));
        let unverified = self.unverified(&mirrors);
        self.pool.labels.set_mirrors(mirrors, unverified)
    }

    /// Before the first label of a mount: gives the listed mirrors that are here the chosen root and
    /// journal, so that no stale copy ever lies under a current label. `trusted` has the roots whose
    /// pages their disks are taken to have. Returns the mirrors that took it.
    pub fn align(&self, trusted: &BTreeMap<DiskId, Arc<Root>>) -> Result<Vec<DiskId>> {
        let writing = self.writing.lock();
        let start = |member: Member| {
            let known = trusted.get(&member.id()).map(Arc::as_ref);
            self.healer.start_healing(member, known)
        };
        let mut healings = self.listed().into_iter().map(start).collect();
        self.healer.heal_fully(&writing, &mut healings)?;
        Ok(healings.into_iter().map(|healing| self.healer.note_healed(healing).id()).collect())
    }

    /// Brings the copy on a disk that the pool has not taken back yet up to the last commit.
    pub fn catch_up(&self, guest: &Member) -> Result<()> {
        let mut healings = vec![self.healer.start_healing(guest.clone(), None)];
        self.healer.heal_fully(&self.writing.lock(), &mut healings)?;
        if healings.is_empty() {
            // Once it is no longer listed, it can be taken back like any other disk.
            self.working_set(&self.writing.lock(), &mut Failures::default())?;
        }
        Ok(())
    }

    /// After the first labels of a mount: replaces or strikes off the mirrors that were not aligned.
    pub fn strike_off_all_but(&self, aligned: &[DiskId]) -> Result<()> {
        let broken = self.pool.label().mirrors.iter().filter(|id| !aligned.contains(id)).copied().collect();
        self.working_set(&self.writing.lock(), &mut Failures { broken, ..Failures::default() }).map(drop)
    }
}
