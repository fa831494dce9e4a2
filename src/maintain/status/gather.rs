//! Gathers the status from what the owners of the background work have published. It reads memory only.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::health::{self, Access, Assessment, Facts};
use crate::disk::Fault;
use crate::maintain::disk_records::DiskRecords;
use crate::maintain::reconcile::{KeptShards, Reconciled};
use crate::maintain::repair::{Losses, Survey};
use crate::maintain::support::{Progress, Subscription};
use crate::meta::{Store, Unsurveyed};
use crate::mount::Nameplate;
use crate::pool::{Label, MemberStatus, Role};
use crate::status::{CodeStatus, DefragTotals, DiskState, DiskStatus, RepairTotals, ScrubTotals, SpaceStatus, Status};
use crate::text::show;

/// A disk that has been at one request for this long shows as slow, until the deadline fails it.
const STALLED: Duration = Duration::from_secs(3);

pub struct Sources {
    pub store: Arc<Store>,
    pub survey: Subscription<Arc<Survey>>,
    pub reconciled: Subscription<Reconciled>,
    pub unhealed: Subscription<bool>,
    pub rebuilt: Subscription<RepairTotals>,
    pub scrub: Subscription<Option<ScrubTotals>>,
    pub last_scrub_finished: Subscription<Option<u64>>,
    pub disk_records: Arc<DiskRecords>,
    pub has_loaded_records: Subscription<bool>,
    pub failure: Subscription<Option<String>>,
    pub losses: Arc<Losses>,
    pub progress: Arc<Progress>,
    pub kept: Arc<KeptShards>,
    pub defrag: Subscription<Option<DefragTotals>>,
    pub defrag_progress: Arc<Progress>,
}

/// The facts about the disks and the segments that have to fit together.
struct Snapshot {
    label: Arc<Label>,
    roster: Vec<MemberStatus>,
    reconciled: Reconciled,
    unsurveyed: Unsurveyed,
    survey: Arc<Survey>,
}

impl Sources {
    /// A missing shard is at first known to the reconciler or among the unsurveyed segments, and these forget it only
    /// once a survey has it. So the survey is read last.
    fn snapshot(&self) -> Snapshot {
        let (label, roster) = (self.store.pool().label(), self.store.pool().roster());
        let (reconciled, unsurveyed) = (self.reconciled.get(), self.store.unsurveyed().get());
        Snapshot { label, roster, reconciled, unsurveyed, survey: self.survey.get() }
    }

    /// Never waits for a disk.
    pub fn status(&self) -> Status {
        let (room, now) = (self.store.room(), self.snapshot());
        let (damaged, data_lost) = self.losses.get();
        let facts = self.facts(&now, data_lost);
        let Assessment { health, can_lose, advice } = health::assess(&facts);
        // A disk whose replacement has its path is shown once, as the replacement.
        let is_superseded = |old: &MemberStatus| {
            old.role == Role::Leaving && now.roster.iter().any(|new| new.id != old.id && new.path == old.path)
        };
        let shown = now.roster.iter().filter(|disk| !is_superseded(disk));
        let mut warnings = self.store.pool().list_warnings();
        warnings.extend(self.failure.get());
        if let Some(error) = self.store.committer.last_error() {
            warnings.push(format!("the latest changes cannot be committed: {error}"));
        }
        Status {
            pool: now.label.pool.to_string(),
            health,
            can_lose,
            writable: facts.access == Access::Writable,
            code: CodeStatus::from(now.label.code),
            space: SpaceStatus {
                total: room.used + room.available,
                used: room.used,
                available: room.available,
                dead: room.dead,
            },
            disks: shown.map(|disk| self.describe(&now, disk)).collect(),
            activity: self.progress.activity().or_else(|| self.defrag_progress.activity()),
            repair: self.rebuilt.get(),
            scrub: self.scrub.get(),
            scrubbed_at: self.last_scrub_finished.get(),
            damaged,
            kept: self.kept.summary(),
            defrag: self.defrag.get(),
            warnings,
            advice,
        }
    }

    fn facts(&self, now: &Snapshot, data_lost: bool) -> Facts {
        let (pool, opening) = (self.store.pool(), &self.store.opening);
        let access = if pool.read_only() {
            Access::ReadOnly
        } else if pool.is_writable() {
            Access::Writable
        } else {
            Access::Stalled
        };
        Facts {
            k: now.label.code.k(),
            r: now.label.code.r(),
            access,
            obstacle: opening.obstacle.clone(),
            may_be_older: opening.doubt.is_some(),
            disks: disk_facts(now),
            mirrors: self.store.mirrors.health(),
            segments: self.segment_facts(now, data_lost),
        }
    }

    fn segment_facts(&self, now: &Snapshot, data_lost: bool) -> health::SegmentFacts {
        let Snapshot { label, roster, unsurveyed, survey, .. } = now;
        let is_surveyed = survey.code.is_some();
        let working: BTreeSet<_> = roster.iter().filter(|disk| disk.is_working()).map(|disk| disk.id).collect();
        // Segments yet to come have the pool's code, and a table without any has nothing to lose.
        let redundancy_in_table = survey.least_redundancy.or(is_surveyed.then_some(label.code.r() as i64));
        let redundancy_in_table = redundancy_in_table.filter(|_| self.has_loaded_records.get());
        let redundancy_in_unsurveyed = unsurveyed.least_redundancy.map_or(i64::MAX, |redundancy| redundancy as i64);
        let disk_is_back = survey.roster.iter().any(|then| !then.is_working() && working.contains(&then.id));
        let has_all_disks = label.voters().iter().all(|id| working.contains(id));
        let survey_will_find_work = has_all_disks && (!survey.has_members(roster) || unsurveyed.needing_work > 0);
        health::SegmentFacts {
            least_redundancy: redundancy_in_table.map(|redundancy| redundancy.min(redundancy_in_unsurveyed)),
            incomplete: survey.lacking > 0 || unsurveyed.needing_work > 0,
            repair_pending: survey.repairable > 0 || disk_is_back || survey_will_find_work,
            recoding: survey.to_rewrite > 0 || (is_surveyed && survey.code != Some(label.code)),
            short_of_room: survey.short_of_room,
            most_suspect: self.store.segments().suspects.most_on(&working),
            unhealed: self.unhealed.get(),
            data_lost,
        }
    }

    fn describe(&self, now: &Snapshot, status: &MemberStatus) -> DiskStatus {
        let label = &now.label;
        let (member, counters) = (self.store.pool().member(status.id), self.store.pool().members.counters(status.id));
        let space = member.as_ref().map(|member| member.space()).unwrap_or_default();
        let state = match (status.fault, status.role) {
            (Some(_), _) if status.is_offline() => DiskState::Offline,
            (Some(Fault::Missing), _) => DiskState::Missing,
            (Some(Fault::Hung), _) => DiskState::Hung,
            (Some(Fault::Failed | Fault::Failing), _) => DiskState::Failed,
            (Some(Fault::ReadOnly), _) => DiskState::ReadOnly,
            (None, Role::Spare) => DiskState::Spare,
            (None, Role::Leaving) => DiskState::Draining,
            _ if space.free < label.margin() => DiskState::Full,
            _ if member.is_some_and(|member| member.drive().slow() || member.drive().stuck_for() > STALLED) => {
                DiskState::Slow
            }
            _ if now.survey.rebuilding.contains(&status.id) => DiskState::Rebuilding,
            _ => DiskState::Online,
        };
        let role = match (status.role, status.fault) {
            (Role::Out, Some(_)) => {
                Some("the other disks carry its share; it rejoins if it comes back, and `pbfs remove` forgets it")
            }
            (Role::Leaving, Some(_)) => Some("replaced; it is dropped once its shards are rebuilt"),
            (Role::Spare, Some(_)) => Some("a spare"),
            _ => None,
        };
        let Nameplate { device, model, serial } = self.disk_records.nameplate(status.id);
        DiskStatus {
            id: status.id.to_string(),
            path: show(&status.path),
            state,
            mirror: label.mirrors.contains(&status.id),
            total_bytes: space.total,
            free_bytes: space.free,
            read_errors: counters.read_errors.load(Relaxed),
            write_errors: counters.write_errors.load(Relaxed),
            checksum_errors: counters.checksum_errors.load(Relaxed),
            note: status.note.clone().or(role.map(String::from)),
            device,
            model,
            serial,
        }
    }
}

fn disk_facts(now: &Snapshot) -> health::DiskFacts {
    let Snapshot { label, roster, reconciled, .. } = now;
    // The survey may be a moment old, or not taken yet. It has allowed for the disks that had a fault then,
    // and what has happened since counts against it.
    let had_fault = |id| now.survey.roster.iter().any(|then| then.id == id && then.fault.is_some());
    let holders = || roster.iter().filter(|status| status.role != Role::Spare);
    let counted_on = || holders().filter(|status| !had_fault(status.id));
    let active = || roster.iter().filter(|status| status.role == Role::Active);
    let faulted = active().filter(|status| status.fault.is_some());
    health::DiskFacts {
        readable: holders().filter(|status| status.fault.is_none_or(Fault::readable)).count(),
        working: active().filter(|status| status.is_working()).count(),
        faulted: faulted.filter_map(|status| Some(label.entry(status.id)?.name())).collect(),
        offline: active().filter(|status| status.is_offline()).map(|status| show(&status.path)).collect(),
        lost_since_survey: counted_on().filter(|status| status.fault.is_some()).count(),
        unchecked: counted_on().filter(|status| status.is_working() && !reconciled.vouches_for(status)).count(),
    }
}
