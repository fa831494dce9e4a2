//! Keeps the label's list of mirrors true: every disk on it holds every acknowledged commit. A mirror
//! that misses a write is struck off, and another put in its place, before that write is acknowledged.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::heal::Healing;
use super::journal_file::STEP;
use super::root::{GROUP_BYTES, Root};
use super::spread::{self, Site};
use super::{Mirrors, Writing};
use crate::disk::{self, Pending};
use crate::error::{Error, Result};
use crate::pool::{DiskId, Label, Member};
use crate::segment::margin;

type Step<'a> = &'a dyn Fn(&Member) -> Pending<()>;

/// The mirrors that have failed the commit in hand.
#[derive(Default)]
pub(super) struct Failures {
    pub broken: BTreeSet<DiskId>,
    /// Being full is no reason to give up a copy, so these go only if r + 1 others have one.
    pub full: BTreeSet<DiskId>,
    /// Those that failed again after being healed.
    pub hopeless: BTreeSet<DiskId>,
}

/// A copy that the pool can do without goes only to a disk that it leaves with this much free space.
pub(super) fn ample_room(label: &Label) -> u64 {
    8 * margin(label)
}

pub(super) fn ids(members: &[Member]) -> Vec<DiskId> {
    members.iter().map(Member::id).collect()
}

impl Mirrors {
    /// Runs each step on all mirrors before the next, from the start again whenever one fails.
    pub(super) fn on_every_mirror(&self, writing: &mut Writing, steps: &[Step<'_>]) -> Result<()> {
        let mut failures = Failures::default();
        'attempt: loop {
            let mirrors = self.working_set(writing, &mut failures)?;
            for step in steps {
                let results: Vec<_> = mirrors.iter().map(step).collect();
                let results: Vec<_> = results.into_iter().map(Pending::wait).collect();
                let errors: Vec<_> =
                    mirrors.iter().zip(results).filter_map(|(member, result)| Some((member, result.err()?))).collect();
                let failed = !errors.is_empty();
                for (member, error) in errors {
                    if disk::is_shortage(&error) {
                        return Err(member.blame(error));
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
    pub(super) fn working_set(&self, writing: &mut Writing, failures: &mut Failures) -> Result<Vec<Member>> {
        let label = self.pool.settle()?;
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
        if mirrors.is_empty() || full > 0 || self.len() <= self.pool.options().quick_copy {
            // Mirrors beyond r + 1 are no reason to hold up a commit.
            let count = if label.mirrors.is_empty() { spread::wanted(label.code, label.voters().len()) } else { least };
            let mut excluded = &failures.hopeless | &failures.full;
            while let recruits = self.recruits(&ids(&mirrors), &excluded, count)
                && !recruits.is_empty()
            {
                excluded.extend(ids(&recruits));
                let mut healings = recruits.into_iter().map(|member| self.start_filling(member)).collect();
                self.heal_fully(writing, &mut healings)?;
                mirrors.extend(healings.into_iter().map(|healing| self.note_healed(healing)));
            }
        }
        failures.hopeless.extend(second_chance);
        if mirrors.len() < needed.min(least) {
            return Err(Error::new(
                libc::ENOSPC,
                "the disks are too full to store the metadata; free some space on them",
            ));
        }
        self.list(writing, ids(&mirrors))?;
        Ok(mirrors)
    }

    /// Nothing that the disk holds is taken on trust, and whatever this leaves on it is the keeper's to
    /// delete if it does not get listed.
    pub(super) fn start_filling(&self, member: Member) -> Healing {
        let mut findings = self.findings.lock();
        findings.verified.remove(&member.id());
        findings.suspects.remove(&member.id());
        findings.unlisted.entry(member.id()).or_insert(0);
        drop(findings);
        self.start_healing(member, None)
    }

    /// About what a copy takes on a disk.
    fn copy_size(&self) -> u64 {
        let root = self.root();
        let groups_in_use = root.groups.iter().filter(|&&entry| entry != 0).count() as u64;
        (groups_in_use * GROUP_BYTES).min(root.len) + STEP as u64
    }

    /// The active disks in the order of the label. One is eligible if a copy leaves `spare` bytes free on it.
    pub(super) fn sites(
        &self,
        mirrors: &[DiskId],
        excluded: &BTreeSet<DiskId>,
        spare: u64,
    ) -> (Vec<Member>, Vec<Site>) {
        let (label, size, unlisted) = (self.pool.label(), self.copy_size(), self.findings.lock().unlisted.clone());
        let site = |(member, free): (Member, u64)| {
            let id = member.id();
            let held = if label.mirrors.contains(&id) { size } else { unlisted.get(&id).copied().unwrap_or(0) };
            // Bringing a whole copy up to date takes next to no new space.
            let has_room = held >= size || free + held >= size + spare;
            let site = Site {
                is_mirror: mirrors.contains(&id),
                eligible: has_room && !excluded.contains(&id),
                slow: member.drive().slow(),
                hardware: self.pool.hardware(&member),
                free,
            };
            (member, site)
        };
        self.pool.capacity(0).rooms.into_iter().map(site).unzip()
    }

    /// The disks that would best bring `mirrors` up to `count`. The first r + 1 copies may cut into the
    /// margin of their disks.
    pub(super) fn recruits(&self, mirrors: &[DiskId], excluded: &BTreeSet<DiskId>, count: usize) -> Vec<Member> {
        let (label, mut mirrors, mut recruits) = (self.pool.label(), mirrors.to_vec(), Vec::new());
        while mirrors.len() < count {
            let spare = if mirrors.len() <= label.code.r() { margin(&label) / 8 } else { ample_room(&label) };
            let (members, ring) = self.sites(&mirrors, excluded, spare);
            let Some(best) = spread::best_site(&ring, label.voters().len() > label.code.n()) else { break };
            mirrors.push(members[best].id());
            recruits.push(members[best].clone());
        }
        recruits
    }

    /// The only way in which the list of mirrors changes.
    pub(super) fn list(&self, _writing: &Writing, mirrors: Vec<DiskId>) -> Result<()> {
        if mirrors.is_empty() {
            return Err(Error::io("no disk takes the metadata; see `pbfs status`"));
        }
        let (before, size) = (self.pool.label().mirrors.clone(), self.copy_size());
        log::debug!("the mirrors change from {before:?} to {mirrors:?}");
        self.findings
            .lock()
            .unlisted
            .extend(before.into_iter().filter(|id| !mirrors.contains(id)).map(|id| (id, size)));
        let unverified = self.unverified(&mirrors);
        self.pool.set_mirrors(mirrors, unverified)
    }

    /// Before the first label of a mount: gives the listed mirrors that are here the chosen root and
    /// journal, so that no stale copy ever lies under a current label. `trusted` has the roots whose
    /// pages their disks are taken to have. Returns the mirrors that took it.
    pub(in crate::meta) fn align(&self, trusted: &BTreeMap<DiskId, Arc<Root>>) -> Result<Vec<DiskId>> {
        let writing = self.writing.lock();
        let start = |member: Member| {
            let known = trusted.get(&member.id()).map(Arc::as_ref);
            self.start_healing(member, known)
        };
        let mut healings = self.listed().into_iter().map(start).collect();
        self.heal_fully(&writing, &mut healings)?;
        Ok(healings.into_iter().map(|healing| self.note_healed(healing).id()).collect())
    }

    /// Brings the copy on a disk that the pool has not taken back yet up to the last commit.
    pub(in crate::meta) fn catch_up(&self, guest: &Member) -> Result<()> {
        let mut healings = vec![self.start_healing(guest.clone(), None)];
        self.heal_fully(&self.writing.lock(), &mut healings)?;
        if healings.is_empty() {
            // Once it is no longer listed, it can be taken back like any other disk.
            self.working_set(&mut self.writing.lock(), &mut Failures::default())?;
        }
        Ok(())
    }

    /// After the first labels of a mount: replaces or strikes off the mirrors that were not aligned.
    pub(in crate::meta) fn strike_off_all_but(&self, aligned: &[DiskId]) -> Result<()> {
        let broken = self.pool.label().mirrors.iter().filter(|id| !aligned.contains(id)).copied().collect();
        self.working_set(&mut self.writing.lock(), &mut Failures { broken, ..Failures::default() }).map(drop)
    }
}
