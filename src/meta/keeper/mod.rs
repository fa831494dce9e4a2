//! Owns the life of a mirror: filling it, verifying it, moving it, and deleting what is left of it.
//!
//! The work comes in steps of one group of pages, between which commits go on. A commit may strike off
//! a mirror or fill one itself, but only while it holds the lock on writing, and it never deletes.

mod walk;

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use self::walk::Walk;
pub use self::walk::has_lost_pages;
use super::commit::Committer;
use super::mirror::files::{JOURNAL, PAGES, ROOTS};
use super::mirror::heal::Healing;
use super::mirror::set::{Failures, ample_room, ids};
use super::mirror::{Mirrors, Shortfall, spread};
use crate::clock::Instant;
use crate::disk::{self, Lane};
use crate::error::Result;
use crate::lock::{Mutex, Rank};
use crate::pool::{DiskId, Member, MemberStatus, Scrubbed};
use crate::safeguard::Safeguard;
use crate::step::Step;

/// A disk that did not take its copy is tried again after this long, or once it has been away.
const RETRY_AFTER: Duration = Duration::from_secs(30);
/// The root goes first, so that what a crash leaves is not taken for a copy.
const FILES: [&str; 4] = [ROOTS[0], ROOTS[1], JOURNAL, PAGES];

pub struct Keeper {
    mirrors: Arc<Mirrors>,
    committer: Arc<Committer>,
    work: Mutex<Work>,
}

#[derive(Default)]
struct Work {
    jobs: Vec<Job>,
    /// Listed mirrors to compare with the root although nothing speaks against them.
    to_scrub: BTreeSet<DiskId>,
    /// What has been found since the last scrub began.
    scrubbed: Scrubbed,
    /// The disks that did not take their copies: when, and at which attach count.
    failed: BTreeMap<DiskId, (Instant, u64)>,
    /// Each disk's attach count when it was looked at for a copy that is not listed.
    looked_at: BTreeMap<DiskId, u64>,
    /// Unlisted copies that a listed mirror has been compared with the root for, so that it has taken
    /// any page which only they still had.
    superseded: BTreeSet<DiskId>,
    /// Unlisted copies that have a root, and so were whole once. Each may be the last resort of `pbfs extract`.
    once_whole: BTreeSet<DiskId>,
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

/// The rest of a job, while the healer has its healing.
struct DueJob {
    attach_count: u64,
    listed: bool,
    supersedes: BTreeSet<DiskId>,
}

impl Keeper {
    pub(super) fn new(mirrors: Arc<Mirrors>, committer: Arc<Committer>) -> Self {
        Self { mirrors, committer, work: Mutex::new(Rank::Keeper, Work::default()) }
    }

    /// A step that finds nothing to do takes no I/O.
    pub fn step(&self) -> Result<Step> {
        let mut work = self.work.lock();
        let step = work.step(&self.mirrors, &self.committer);
        work.unlock_fair();
        step
    }

    /// One step of finding out whether the pages that have no right copy are in use.
    pub fn check_gaps(&self) -> Result<Step> {
        self.work.lock().walk.step(&self.mirrors, &self.committer)
    }

    /// Gives the disks that did not take a copy, and metadata that is lost, another try.
    pub fn retry(&self) {
        let mut work = self.work.lock();
        work.failed.clear();
        work.walk.retry();
    }

    /// Compares every mirror with the root. Lost metadata counts as one more thing that is damaged.
    pub fn scrub(&self) -> Result<Scrubbed> {
        let mut work = self.work.lock();
        work.to_scrub = self.mirrors.pool.label().mirrors.iter().copied().collect();
        work.scrubbed = Scrubbed::default();
        work.walk.retry();
        drop(work);
        while self.step()?.worked() {}
        self.mirrors.pool.check_writable()?;
        let mut scrubbed = self.work.lock().scrubbed;
        scrubbed.damaged += u64::from(self.mirrors.health().lost);
        Ok(scrubbed)
    }
}

impl Work {
    fn step(&mut self, mirrors: &Mirrors, committer: &Committer) -> Result<Step> {
        if !mirrors.pool.is_writable() {
            self.jobs.clear();
            return self.walk.step(mirrors, committer);
        }
        mirrors.pool.labels.committed()?;
        self.look_for_unlisted_copies(mirrors)?;
        self.start_jobs(mirrors);
        if !Safeguard::OwnMirrors.is_on() {
            self.delete_copies_under_way(mirrors)?;
        }
        self.shorten_list(mirrors)?
            .or_try(|| self.advance_jobs(mirrors))?
            .or_try(|| self.walk.step(mirrors, committer))?
            .or_try(|| self.delete_unlisted_copy(mirrors))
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
        self.once_whole.retain(is_unlisted);
        for status in mirrors.pool.roster().iter().filter(|status| status.is_working() && is_unlisted(&status.id)) {
            let is_new = self.looked_at.get(&status.id) != Some(&status.attach_count);
            let Some(member) = mirrors.pool.member(status.id).filter(|_| is_new) else { continue };
            let names = FILES.map(|name| member.file(name));
            let look = member.drive().submit(Lane::Scan, move |disk| {
                let sizes = names.iter().map(|name| disk::unless_damaged(disk.len(name)));
                Ok(sizes.collect::<Result<Vec<_>, _>>()?.into_iter().flatten().reduce(u64::saturating_add))
            });
            let size = disk::unless_damaged(look.wait()).map_err(|error| member.annotate(error))?.flatten();
            let unlisted = &mut mirrors.findings.lock().unlisted;
            unlisted.remove(&status.id);
            unlisted.extend(size.map(|size| (status.id, size)));
            self.superseded.remove(&status.id);
            self.looked_at.insert(status.id, status.attach_count);
        }
        Ok(())
    }

    fn start_jobs(&mut self, mirrors: &Mirrors) {
        let (label, roster) = (mirrors.pool.label(), mirrors.pool.roster());
        let is_still_here = |id: DiskId, attach_count: u64| {
            roster.iter().any(|status| (status.id, status.attach_count, status.fault) == (id, attach_count, None))
        };
        let is_active = |id| label.voters().contains(&id);
        // A job is void if a commit has listed or struck off its disk meanwhile.
        self.jobs.retain(|Job { healing, listed, .. }| {
            let id = healing.member.id();
            is_still_here(id, healing.attach_count)
                && *listed == label.mirrors.contains(&id)
                && (*listed || is_active(id))
        });
        self.failed.retain(|&id, (at, attach_count)| at.elapsed() < RETRY_AFTER && is_still_here(id, *attach_count));

        for status in roster.iter().filter(|status| label.mirrors.contains(&status.id) && status.is_working()) {
            self.start_verifying(mirrors, status);
        }
        self.start_filling(mirrors);
    }

    fn start_verifying(&mut self, mirrors: &Mirrors, status: &MemberStatus) {
        let Some(member) = mirrors.pool.member(status.id).filter(|_| !self.has_job(status.id)) else { return };
        let mut findings = mirrors.findings.lock();
        let doubted = findings.doubts(status);
        if doubted {
            findings.verified.remove(&status.id);
            findings.misread.remove(&status.id);
        }
        let supersedes = findings.unlisted.keys().copied().collect();
        drop(findings);
        if self.to_scrub.contains(&status.id) || doubted {
            self.jobs.push(Job {
                healing: mirrors.healer.start_healing(member, None),
                next_group: 0,
                listed: true,
                supersedes,
            });
        }
    }

    /// Starts as many new mirrors as the pool lacks, or else one where they are too far apart.
    fn start_filling(&mut self, mirrors: &Mirrors) {
        let (label, active) = (mirrors.pool.label(), ids(&mirrors.pool.members.active()));
        let planned: Vec<_> =
            active.iter().copied().filter(|&id| label.mirrors.contains(&id) || self.has_job(id)).collect();
        let (wanted, excluded) =
            (spread::wanted(label.code, label.voters().len()), self.failed.keys().copied().collect());
        let mut chosen = mirrors.set.choose_new(&planned, &excluded, wanted);
        let is_wide = label.voters().len() > label.code.n();
        if is_wide && planned.len() == wanted && self.jobs.is_empty() {
            let (members, ring) = mirrors.set.sites(&planned, &excluded, ample_room(&label));
            chosen.extend(spread::uncovered_site(&ring, wanted).map(|index| members[index].clone()));
        }

        let too_few = planned.len() + chosen.len() <= label.code.r();
        let passed_over =
            active.iter().any(|id| !planned.contains(id) && !ids(&chosen).contains(id) && !excluded.contains(id));
        mirrors.findings.lock().shortfall =
            too_few.then_some(if passed_over { Shortfall::NoRoom } else { Shortfall::NoDisk });
        for member in chosen {
            log::debug!("filling a new mirror on disk {}", member.id());
            self.superseded.remove(&member.id());
            let healing = mirrors.set.start_filling(member);
            self.jobs.push(Job { healing, next_group: 0, listed: false, supersedes: BTreeSet::new() });
        }
    }

    /// Heals one more group on the disks that are furthest behind, or finishes those that are through.
    fn advance_jobs(&mut self, mirrors: &Mirrors) -> Result<Step> {
        let groups = mirrors.pages.root().groups.len() as u64;
        let finishing = self.jobs.iter().any(|job| job.next_group >= groups);
        let Some(group) = self.jobs.iter().map(|job| job.next_group).min() else { return Ok(Step::Idle) };
        let is_due = |job: &mut Job| if finishing { job.next_group >= groups } else { job.next_group == group };
        let (mut healings, mut due) = (Vec::new(), BTreeMap::new());
        for Job { healing, listed, supersedes, .. } in self.jobs.extract_if(.., is_due) {
            due.insert(healing.member.id(), DueJob { attach_count: healing.attach_count, listed, supersedes });
            healings.push(healing);
        }

        let writing = mirrors.set.lock();
        if finishing {
            mirrors.healer.heal_fully(&writing, &mut healings)?;
        } else {
            mirrors.healer.heal_group(&writing, &mut healings, group)?;
        }
        let mut list = mirrors.pool.labels.committed()?.mirrors.clone();
        for healing in healings {
            let Some(DueJob { listed, supersedes, .. }) = due.remove(&healing.member.id()) else { continue };
            let job = Job { healing, next_group: group + 1, listed, supersedes };
            if finishing { self.record_finished(mirrors, job, &mut list) } else { self.jobs.push(job) }
        }
        if list != mirrors.pool.label().mirrors {
            mirrors.set.set_listed(&writing, list)?;
        }

        // The disks that are left in `due` did not take their pages.
        let mut failures = self.record_failed(due);
        if !failures.broken.is_empty() {
            mirrors.set.working_set(&writing, &mut failures)?;
        }
        writing.unlock_fair();
        Ok(Step::Worked)
    }

    /// Adds a new mirror to `list`. The job is void if its disk has been away, or was listed or struck off meanwhile.
    fn record_finished(&mut self, mirrors: &Mirrors, job: Job, list: &mut Vec<DiskId>) {
        let (Job { healing, listed, supersedes, .. }, roster) = (job, mirrors.pool.roster());
        let id = healing.member.id();
        let has_stayed = roster.iter().any(|status| (status.id, status.attach_count) == (id, healing.attach_count));
        if !has_stayed || listed != list.contains(&id) {
            return;
        }
        // A commit that has not finished also leaves the mirrors unlike the root.
        let was_damaged = listed && healing.changed && !mirrors.healer.has_claims();
        if was_damaged {
            healing.member.count_damage();
            self.scrubbed.damaged += 1;
            self.scrubbed.healed += 1;
        }
        mirrors.healer.note_healed(healing);
        if !listed {
            list.push(id);
        }
        self.superseded.extend(supersedes);
        self.to_scrub.remove(&id);
    }

    /// Returns those of the disks that are listed, and so have to be replaced or struck off.
    fn record_failed(&mut self, jobs: BTreeMap<DiskId, DueJob>) -> Failures {
        let mut failures = Failures::default();
        for (id, job) in jobs {
            self.failed.insert(id, (Instant::now(), job.attach_count));
            self.to_scrub.remove(&id);
            if job.listed {
                self.scrubbed.damaged += 1;
                failures.broken.insert(id);
            }
        }
        failures
    }

    /// Strikes off the mirrors that no longer work or are not needed, once no new one is being filled.
    fn shorten_list(&mut self, mirrors: &Mirrors) -> Result<Step> {
        let shorter = || {
            let (label, mut working) = (mirrors.pool.label(), mirrors.set.listed());
            working.retain(|member| member.drive().writable());
            let (mut list, voters) = (ids(&working), label.voters());
            let all_verified = mirrors.set.unverified(&list).is_empty();
            let staying = list.iter().filter(|id| voters.contains(id)).count();
            if all_verified && staying > label.code.r() {
                list.retain(|id| voters.contains(id));
            }
            if all_verified && staying > spread::wanted(label.code, voters.len()) {
                let (members, ring) = mirrors.set.sites(&list, &BTreeSet::new(), 0);
                let surplus = spread::most_crowded(&ring).map(|index| members[index].id());
                list.retain(|&id| Some(id) != surplus);
            }
            (list != label.mirrors && !list.is_empty()).then_some(list)
        };
        if self.jobs.iter().any(|job| !job.listed) || shorter().is_none() {
            return Ok(Step::Idle);
        }
        let writing = mirrors.set.lock();
        mirrors.pool.labels.committed()?;
        shorter().map_or(Ok(()), |list| mirrors.set.set_listed(&writing, list)).map(|()| Step::Worked)
    }

    /// Deletes one copy that is not listed, if r + 1 verified ones make it needless or it has never been
    /// whole and could not be completed. No job may be running.
    fn delete_unlisted_copy(&mut self, mirrors: &Mirrors) -> Result<Step> {
        let (label, health) = (mirrors.pool.label(), mirrors.health());
        let unlisted = mirrors.findings.lock().unlisted.clone();
        let has_enough_mirrors = health.verified > label.code.r();
        let is_needless = |member: &Member| {
            let id = member.id();
            let is_abandoned = self.failed.contains_key(&id) && !self.once_whole.contains(&id);
            let can_go = has_enough_mirrors || (health.verified > 0 && is_abandoned);
            unlisted.contains_key(&id) && !label.mirrors.contains(&id) && can_go && !health.lost
        };
        let Some(member) = mirrors.pool.members.active().into_iter().find(is_needless) else { return Ok(Step::Idle) };
        if !has_enough_mirrors && has_root(&member)? {
            self.once_whole.insert(member.id());
            return Ok(Step::Worked);
        }
        if !self.superseded.contains(&member.id()) {
            let working = mirrors.set.listed().into_iter().find(|mirror| mirror.drive().writable());
            self.to_scrub.extend(working.as_ref().map(Member::id));
            return Ok(Step::worked_if(working.is_some()));
        }
        delete_copy(mirrors, &member)?;
        self.superseded.remove(&member.id());
        self.once_whole.remove(&member.id());
        Ok(Step::Worked)
    }

    /// The mistake that a second owner would make; see [`Safeguard::OwnMirrors`].
    fn delete_copies_under_way(&self, mirrors: &Mirrors) -> Result<()> {
        let mut half_way = self.jobs.iter().filter(|job| !job.listed && job.next_group == 1);
        half_way.try_for_each(|job| delete_copy(mirrors, &job.healing.member))
    }
}

fn has_root(member: &Member) -> Result<bool> {
    let names = ROOTS.map(|name| member.file(name));
    let look = move |disk: &dyn disk::Disk| Ok(names.iter().any(|name| disk.len(name).is_ok_and(|len| len > 0)));
    member.drive().submit(Lane::Scan, look).wait().map_err(|error| member.annotate(error))
}

fn delete_copy(mirrors: &Mirrors, member: &Member) -> Result<()> {
    let _writing = mirrors.set.lock();
    if mirrors.pool.labels.committed()?.mirrors.contains(&member.id()) {
        return Ok(());
    }
    log::debug!("deleting the unlisted copy of the metadata on disk {}", member.id());
    let names = FILES.map(|name| member.file(name));
    let delete = member.write(Lane::Bulk, move |disk| {
        names.iter().try_for_each(|name| disk::allow(ErrorKind::NotFound, disk.remove(name)))
    });
    delete.wait().map_err(|error| member.annotate(error))?;
    mirrors.findings.lock().unlisted.remove(&member.id());
    Ok(())
}
