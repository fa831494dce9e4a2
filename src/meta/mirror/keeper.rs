//! Owns the life of a mirror: filling it, verifying it, moving it, and deleting what is left of it.
//!
//! The work comes in steps of one group of pages, between which commits go on. A commit may strike off
//! a mirror or fill one itself, but only while it holds the lock on writing, and it never deletes.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::findings::Shortfall;
use super::heal::Healing;
use super::set::{Failures, ample_room, ids};
use super::walk::Walk;
use super::{JOURNAL, Mirrors, PAGES, ROOTS, spread};
use crate::clock::Instant;
use crate::disk::{self, Lane};
use crate::error::Result;
use crate::meta::Store;
use crate::pool::{DiskId, Member, Standing};
use crate::safeguard::Safeguard;

/// A disk that did not take its copy is tried again after this long, or once it has been away.
const RETRY_AFTER: Duration = Duration::from_secs(30);
/// The root goes first, so that what a crash leaves is not taken for a copy.
const FILES: [&str; 4] = [ROOTS[0], ROOTS[1], JOURNAL, PAGES];

#[derive(Default)]
pub(in crate::meta) struct Keeper {
    jobs: Vec<Job>,
    /// Listed mirrors to compare with the root although nothing speaks against them.
    to_scrub: BTreeSet<DiskId>,
    /// Mirrors found wrong since the scrub began, and how many of them were healed.
    scrubbed: (u64, u64),
    /// The disks that did not take their copies: when, and at which count of admissions.
    failed: BTreeMap<DiskId, (Instant, u64)>,
    /// Each disk's count of admissions when it was looked at for a copy that is not listed.
    looked_at: BTreeMap<DiskId, u64>,
    /// Unlisted copies that a listed mirror has been compared with the root for, so that it has taken
    /// any page which only they still had.
    superseded: BTreeSet<DiskId>,
    walk: Walk,
}

struct Job {
    healing: Healing,
    next_group: u64,
    /// Whether the disk was a listed mirror at the start, and so is being verified rather than filled.
    listed: bool,
    /// The unlisted copies that were there at the start.
    supersedes: BTreeSet<DiskId>,
}

impl Store {
    /// One step of looking after the mirrors; false if there was nothing to do, which takes no I/O.
    pub fn tend_mirrors(&self) -> Result<bool> {
        let mut keeper = self.keeper.lock();
        let worked = keeper.step(self);
        MutexGuard::unlock_fair(keeper);
        worked
    }

    /// One step of finding out whether pages without a right copy are in use; false if there are none.
    pub fn check_gaps_step(&self) -> Result<bool> {
        self.keeper.lock().walk.step(self)
    }

    /// Gives the disks that did not take a copy, and metadata that is lost, another try.
    pub fn retry_mirrors(&self) {
        let mut keeper = self.keeper.lock();
        keeper.failed.clear();
        keeper.walk.retry();
    }

    /// Compares every mirror with the root. Returns how many things were wrong, and how many of those
    /// are right now.
    pub fn scrub_mirrors(&self) -> Result<(u64, u64)> {
        let mut keeper = self.keeper.lock();
        (keeper.to_scrub, keeper.scrubbed) = (self.pool.label().mirrors.iter().copied().collect(), (0, 0));
        keeper.walk.retry();
        drop(keeper);
        while self.tend_mirrors()? {}
        self.pool.check_writable()?;
        let (damaged, healed) = self.keeper.lock().scrubbed;
        Ok((damaged + u64::from(self.mirrors.health().lost), healed))
    }
}

impl Keeper {
    fn step(&mut self, store: &Store) -> Result<bool> {
        let mirrors = &*store.mirrors;
        if store.pool.check_writable().is_err() {
            self.jobs.clear();
            return self.walk.step(store);
        }
        store.pool.settle()?;
        self.look_for_unlisted_copies(mirrors)?;
        self.start_jobs(mirrors);
        if !Safeguard::OwnMirrors.is_on() {
            self.delete_copies_under_way(mirrors)?;
        }
        Ok(self.shorten_list(mirrors)?
            || self.advance_jobs(mirrors)?
            || self.walk.step(store)?
            || self.delete_unlisted_copy(mirrors)?)
    }

    fn has_job(&self, id: DiskId) -> bool {
        self.jobs.iter().any(|job| job.healing.member.id() == id)
    }

    fn look_for_unlisted_copies(&mut self, mirrors: &Mirrors) -> Result<()> {
        let label = mirrors.pool.label();
        let is_unlisted = |id: &DiskId| label.entry(*id).is_some() && !label.mirrors.contains(id);
        mirrors.findings.lock().unlisted.retain(|id, _| is_unlisted(id));
        self.looked_at.retain(|id, _| is_unlisted(id));
        self.superseded.retain(is_unlisted);
        for standing in
            mirrors.pool.roster().iter().filter(|standing| standing.fault.is_none() && is_unlisted(&standing.id))
        {
            let is_new = self.looked_at.get(&standing.id) != Some(&standing.admissions);
            let Some(member) = mirrors.pool.member(standing.id).filter(|_| is_new) else { continue };
            let names = FILES.map(|name| member.file(name));
            let look = member.drive().submit(Lane::Scan, move |disk| {
                let sizes = names.iter().map(|name| disk::unless_damaged(disk.len(name)));
                Ok(sizes.collect::<Result<Vec<_>, _>>()?.into_iter().flatten().reduce(u64::saturating_add))
            });
            let size = disk::unless_damaged(look.wait()).map_err(|error| member.blame(error))?.flatten();
            let unlisted = &mut mirrors.findings.lock().unlisted;
            unlisted.remove(&standing.id);
            unlisted.extend(size.map(|size| (standing.id, size)));
            self.superseded.remove(&standing.id);
            self.looked_at.insert(standing.id, standing.admissions);
        }
        Ok(())
    }

    fn start_jobs(&mut self, mirrors: &Mirrors) {
        let (label, roster) = (mirrors.pool.label(), mirrors.pool.roster());
        let is_still_here = |id: DiskId, admissions: u64| {
            roster.iter().any(|standing| (standing.id, standing.admissions, standing.fault) == (id, admissions, None))
        };
        let is_active = |id| label.voters().contains(&id);
        // A job is void if a commit has listed or struck off its disk meanwhile.
        self.jobs.retain(|Job { healing, listed, .. }| {
            let id = healing.member.id();
            is_still_here(id, healing.admissions)
                && *listed == label.mirrors.contains(&id)
                && (*listed || is_active(id))
        });
        self.failed.retain(|&id, (at, admissions)| at.elapsed() < RETRY_AFTER && is_still_here(id, *admissions));

        for standing in
            roster.iter().filter(|standing| label.mirrors.contains(&standing.id) && standing.fault.is_none())
        {
            self.start_verifying(mirrors, standing);
        }
        self.start_filling(mirrors);
    }

    fn start_verifying(&mut self, mirrors: &Mirrors, standing: &Standing) {
        let Some(member) = mirrors.pool.member(standing.id).filter(|_| !self.has_job(standing.id)) else { return };
        let mut findings = mirrors.findings.lock();
        let doubted = findings.doubts(standing);
        if doubted {
            findings.verified.remove(&standing.id);
            findings.suspects.remove(&standing.id);
        }
        let supersedes = findings.unlisted.keys().copied().collect();
        drop(findings);
        if self.to_scrub.contains(&standing.id) || doubted {
            self.jobs.push(Job {
                healing: mirrors.start_healing(member, None),
                next_group: 0,
                listed: true,
                supersedes,
            });
        }
    }

    /// Starts as many new mirrors as the pool lacks, or else one where they are too far apart.
    fn start_filling(&mut self, mirrors: &Mirrors) {
        let (label, active) = (mirrors.pool.label(), ids(&mirrors.pool.active()));
        let planned: Vec<_> =
            active.iter().copied().filter(|&id| label.mirrors.contains(&id) || self.has_job(id)).collect();
        let (wanted, excluded) =
            (spread::wanted(label.code, label.voters().len()), self.failed.keys().copied().collect());
        let mut recruits = mirrors.recruits(&planned, &excluded, wanted);
        let is_wide = label.voters().len() > label.code.n();
        if is_wide && planned.len() == wanted && self.jobs.is_empty() {
            let (members, ring) = mirrors.sites(&planned, &excluded, ample_room(&label));
            recruits.extend(spread::uncovered_site(&ring, wanted).map(|index| members[index].clone()));
        }

        let too_few = planned.len() + recruits.len() <= label.code.r();
        let passed_over =
            active.iter().any(|id| !planned.contains(id) && !ids(&recruits).contains(id) && !excluded.contains(id));
        mirrors.findings.lock().shortfall =
            too_few.then_some(if passed_over { Shortfall::NoRoom } else { Shortfall::NoDisk });
        for member in recruits {
            self.superseded.remove(&member.id());
            let healing = mirrors.start_filling(member);
            self.jobs.push(Job { healing, next_group: 0, listed: false, supersedes: BTreeSet::new() });
        }
    }

    /// Heals one more group on the disks that are furthest behind, or finishes those that are through.
    fn advance_jobs(&mut self, mirrors: &Mirrors) -> Result<bool> {
        let groups = mirrors.root().groups.len() as u64;
        let finishing = self.jobs.iter().any(|job| job.next_group >= groups);
        let Some(group) = self.jobs.iter().map(|job| job.next_group).min() else { return Ok(false) };
        let is_due = |job: &mut Job| if finishing { job.next_group >= groups } else { job.next_group == group };
        let (mut healings, mut due) = (Vec::new(), BTreeMap::new());
        for Job { healing, listed, supersedes, .. } in self.jobs.extract_if(.., is_due) {
            due.insert(healing.member.id(), (healing.admissions, listed, supersedes));
            healings.push(healing);
        }

        let mut writing = mirrors.writing.lock();
        if finishing {
            mirrors.heal_fully(&writing, &mut healings)?;
        } else {
            mirrors.heal_group(&writing, &mut healings, group)?;
        }
        let (mut list, roster) = (mirrors.pool.settle()?.mirrors.clone(), mirrors.pool.roster());
        for healing in healings {
            let id = healing.member.id();
            let Some((admissions, listed, supersedes)) = due.remove(&id) else { continue };
            let has_stayed = roster.iter().any(|standing| (standing.id, standing.admissions) == (id, admissions));
            if !finishing {
                self.jobs.push(Job { healing, next_group: group + 1, listed, supersedes });
            } else if has_stayed && listed == list.contains(&id) {
                // A commit that has not finished also leaves the mirrors unlike the root.
                if listed && healing.changed && mirrors.claimed.lock().is_empty() {
                    healing.member.count_damage();
                    self.scrubbed = (self.scrubbed.0 + 1, self.scrubbed.1 + 1);
                }
                mirrors.note_healed(healing);
                list.extend((!listed).then_some(id));
                self.superseded.extend(supersedes);
                self.to_scrub.remove(&id);
            }
        }
        if list != mirrors.pool.label().mirrors {
            mirrors.list(&writing, list)?;
        }

        // What is left in `due` did not take its pages.
        let mut failures = Failures::default();
        for (id, (admissions, listed, _)) in due {
            self.failed.insert(id, (Instant::now(), admissions));
            self.to_scrub.remove(&id);
            if listed {
                self.scrubbed.0 += 1;
                failures.broken.insert(id);
            }
        }
        if !failures.broken.is_empty() {
            mirrors.working_set(&mut writing, &mut failures)?;
        }
        MutexGuard::unlock_fair(writing);
        Ok(true)
    }

    /// Strikes off the mirrors that no longer work or are not needed, once no new one is being filled.
    fn shorten_list(&mut self, mirrors: &Mirrors) -> Result<bool> {
        let shorter = || {
            let (label, mut working) = (mirrors.pool.label(), mirrors.listed());
            working.retain(|member| member.drive().writable());
            let (mut list, voters) = (ids(&working), label.voters());
            let all_verified = mirrors.unverified(&list).is_empty();
            let staying = list.iter().filter(|id| voters.contains(id)).count();
            if all_verified && staying > label.code.r() {
                list.retain(|id| voters.contains(id));
            }
            if all_verified && staying > spread::wanted(label.code, voters.len()) {
                let (members, ring) = mirrors.sites(&list, &BTreeSet::new(), 0);
                let surplus = spread::most_crowded(&ring).map(|index| members[index].id());
                list.retain(|&id| Some(id) != surplus);
            }
            (list != label.mirrors && !list.is_empty()).then_some(list)
        };
        if self.jobs.iter().any(|job| !job.listed) || shorter().is_none() {
            return Ok(false);
        }
        let writing = mirrors.writing.lock();
        mirrors.pool.settle()?;
        shorter().map_or(Ok(()), |list| mirrors.list(&writing, list)).map(|()| true)
    }

    /// Deletes one copy that is not listed, if r + 1 verified ones make it needless or it could not be
    /// completed. No job may be running.
    fn delete_unlisted_copy(&mut self, mirrors: &Mirrors) -> Result<bool> {
        let (label, health) = (mirrors.pool.label(), mirrors.health());
        let unlisted = mirrors.findings.lock().unlisted.clone();
        let is_needless = |member: &Member| {
            let id = member.id();
            let can_go = health.verified > label.code.r() || (health.verified > 0 && self.failed.contains_key(&id));
            unlisted.contains_key(&id) && !label.mirrors.contains(&id) && can_go && !health.lost
        };
        let Some(member) = mirrors.pool.active().into_iter().find(is_needless) else { return Ok(false) };
        if !self.superseded.contains(&member.id()) {
            let working = mirrors.listed().into_iter().find(|mirror| mirror.drive().writable());
            self.to_scrub.extend(working.as_ref().map(Member::id));
            return Ok(working.is_some());
        }
        delete_copy(mirrors, &member)?;
        self.superseded.remove(&member.id());
        Ok(true)
    }

    /// The mistake that a second owner would make; see [`Safeguard::OwnMirrors`].
    fn delete_copies_under_way(&self, mirrors: &Mirrors) -> Result<()> {
        let mut half_way = self.jobs.iter().filter(|job| !job.listed && job.next_group == 1);
        half_way.try_for_each(|job| delete_copy(mirrors, &job.healing.member))
    }
}

fn delete_copy(mirrors: &Mirrors, member: &Member) -> Result<()> {
    let _writing = mirrors.writing.lock();
    if mirrors.pool.settle()?.mirrors.contains(&member.id()) {
        return Ok(());
    }
    let names = FILES.map(|name| member.file(name));
    let delete = member.write(Lane::Bulk, move |disk| {
        names.iter().try_for_each(|name| disk::allow(ErrorKind::NotFound, disk.remove(name)))
    });
    delete.wait().map_err(|error| member.blame(error))?;
    mirrors.findings.lock().unlisted.remove(&member.id());
    Ok(())
}
