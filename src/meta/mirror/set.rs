//! Keeps the label's list of mirrors true: every disk on it holds every acknowledged commit. A mirror
//! that misses a write is struck off, and another put in its place, before that write is acknowledged.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::heal::Healing;
use super::{Mirrors, Writing};
use crate::disk::{self, Pending};
use crate::error::{Error, Result};
use crate::pool::{DiskId, Label, Member, Role};

/// A commit waits for a tree of up to this size to be copied, rather than go on with fewer mirrors.
const QUICK_COPY: u64 = 64 << 20;

type Step<'a> = &'a dyn Fn(&Member) -> Pending<()>;

/// The mirrors that have failed the commit in hand.
#[derive(Default)]
struct Failures {
    broken: BTreeSet<DiskId>,
    /// Being full is no reason to give up a copy, so these go only if they can be replaced.
    full: BTreeSet<DiskId>,
    /// Those that failed again after being healed.
    hopeless: BTreeSet<DiskId>,
}

fn wanted(label: &Label) -> usize {
    label.code.r() + 1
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
            return Ok(());
        }
    }

    /// The listed mirrors, after replacing or striking off those that cannot take the commit.
    fn working_set(&self, writing: &mut Writing, failures: &mut Failures) -> Result<Vec<Member>> {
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
        let needed = mirrors.len() + full;
        if mirrors.is_empty() || full > 0 || self.len() <= QUICK_COPY {
            let mut excluded = &failures.hopeless | &failures.full;
            while let mut recruits = self.recruits(&mirrors, &mut excluded, wanted(&label))
                && !recruits.is_empty()
            {
                self.heal_fully(writing, &mut recruits)?;
                mirrors.extend(recruits.into_iter().map(|healing| healing.member));
            }
        }
        failures.hopeless.extend(second_chance);
        if mirrors.len() < needed.min(wanted(&label)) {
            return Err(Error::new(
                libc::ENOSPC,
                "the disks are too full to store the metadata; free some space on them",
            ));
        }
        self.list(&mirrors)?;
        Ok(mirrors)
    }

    /// The roomiest disks that would bring `mirrors` up to `count`. They are added to `excluded`.
    fn recruits(&self, mirrors: &[Member], excluded: &mut BTreeSet<DiskId>, count: usize) -> Vec<Healing> {
        let mut candidates = self.pool.active();
        candidates.retain(|member| {
            !excluded.contains(&member.id()) && mirrors.iter().all(|mirror| mirror.id() != member.id())
        });
        candidates.sort_by_cached_key(|member| (member.drive().slow(), Reverse(member.space().free)));
        candidates.truncate(count.saturating_sub(mirrors.len()));
        excluded.extend(candidates.iter().map(Member::id));
        candidates.into_iter().map(|member| Healing::new(member, None)).collect()
    }

    fn list(&self, mirrors: &[Member]) -> Result<()> {
        if mirrors.is_empty() {
            return Err(Error::io("no disk takes the metadata; see `pbfs status`"));
        }
        self.pool.set_mirrors(mirrors.iter().map(Member::id).collect())
    }

    /// After opening: gives every mirror the chosen root and journal, which may hold a commit that was
    /// never acknowledged and so reached only some, and strikes off the rest.
    pub(in crate::meta) fn align(&self) -> Result<()> {
        let mut writing = self.writing.lock();
        let (found, listed) = (std::mem::take(&mut writing.found), Self::trusted(&self.pool));
        let known = |member: &Member| Some(Healing::new(member.clone(), Some(found.get(&member.id())?)));
        let mut healings: Vec<_> = listed.iter().filter_map(known).collect();
        self.heal_fully(&writing, &mut healings)?;
        let left_behind = |id: &DiskId| healings.iter().all(|healing| healing.member.id() != *id);
        let broken = listed.iter().map(Member::id).filter(left_behind).collect();
        self.working_set(&mut writing, &mut Failures { broken, ..Failures::default() }).map(drop)
    }

    /// Checks and heals these mirrors in full. Returns how many were wrong, and how many of those are
    /// right now; the rest are struck off.
    pub(super) fn verify(&self, mirrors: Vec<Member>) -> Result<(u64, u64)> {
        let roster = self.pool.roster();
        let mut healings: Vec<_> = mirrors.iter().map(|member| Healing::new(member.clone(), None)).collect();
        self.heal_gently(&mut healings)?;
        let mut writing = self.writing.lock();
        self.heal_fully(&writing, &mut healings)?;
        let mut failures = Failures::default();
        for member in &mirrors {
            match healings.iter().find(|healing| healing.member.id() == member.id()) {
                Some(healing) if healing.changed => member.count_damage(),
                Some(_) => {}
                None => _ = failures.broken.insert(member.id()),
            }
            writing.checked.extend(
                roster
                    .iter()
                    .filter(|standing| standing.id == member.id())
                    .map(|standing| (standing.id, standing.admissions)),
            );
        }
        let (healed, failed) =
            (healings.iter().filter(|healing| healing.changed).count() as u64, failures.broken.len() as u64);
        self.working_set(&mut writing, &mut failures)?;
        Ok((healed + failed, healed))
    }

    pub fn scrub(&self) -> Result<(u64, u64)> {
        self.verify(Self::trusted(&self.pool))
    }

    /// Heals the mirrors that have misread or been away, and moves copies until r + 1 active disks
    /// have one. Does no I/O if all is well. Commits go on while pages are copied.
    pub fn tend(&self) -> Result<()> {
        let (label, roster) = (self.pool.settle()?, self.pool.roster());
        let suspects = std::mem::take(&mut *self.suspects.lock());
        let checked = self.writing.lock().checked.clone();
        let doubtful = roster.iter().filter(|standing| {
            label.mirrors.contains(&standing.id)
                && standing.fault.is_none()
                && (suspects.contains(&standing.id) || checked.get(&standing.id) != Some(&standing.admissions))
        });
        let doubtful: Vec<_> = doubtful.filter_map(|standing| self.pool.member(standing.id)).collect();
        if !doubtful.is_empty() {
            self.verify(doubtful)?;
        }

        // The working mirrors, those that are to stay first.
        let working = || {
            let (label, mut mirrors) = (self.pool.label(), Self::trusted(&self.pool));
            mirrors.retain(|member| member.drive().writable());
            mirrors.into_iter().partition::<Vec<_>, _>(|member| {
                label.entry(member.id()).is_some_and(|entry| entry.role == Role::Active)
            })
        };
        let mut recruits = self.recruits(&working().0, &mut BTreeSet::new(), wanted(&label));
        if recruits.is_empty()
            && working().0.len() <= wanted(&label)
            && working().0.len() == self.pool.label().mirrors.len()
        {
            return Ok(());
        }
        let expected = recruits.len();
        self.heal_gently(&mut recruits)?;
        let mut writing = self.writing.lock();
        self.heal_fully(&writing, &mut recruits)?;
        let complete = recruits.len() == expected;
        let (mut mirrors, leaving) = working();
        for Healing { member, .. } in recruits {
            let standing = roster.iter().find(|standing| standing.id == member.id());
            writing.checked.extend(standing.map(|standing| (standing.id, standing.admissions)));
            if mirrors.iter().all(|mirror| mirror.id() != member.id()) {
                mirrors.push(member);
            }
        }
        mirrors.extend(leaving);
        mirrors.truncate(wanted(&label));
        self.list(&mirrors)?;
        if complete { Ok(()) } else { Err(Error::io("a disk did not take its copy of the metadata")) }
    }
}
