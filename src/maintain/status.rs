//! Gathers what the pool says about itself, from memory alone.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Volume;
use super::health::{self, Access, Assessment, Facts};
use super::report::{
    Activity, ActivityKind, CodeStatus, Damage, DiskState, DiskStatus, RepairTotals, ScrubTotals, SpaceStatus, Status,
};
use super::survey::Census;
use super::work::same_members;
use crate::clock::Instant;
use crate::disk::Fault;
use crate::pool::{DiskId, Label, Role, Standing};
use crate::segment::margin;
use crate::text::show;

/// A disk that has been at one request for this long shows as slow, until the deadline fails it.
const STALLED: Duration = Duration::from_secs(3);

/// What the background work has found and done.
#[derive(Default)]
pub(super) struct Board {
    pub census: Census,
    /// Whether the damage that earlier mounts recorded could be read.
    pub has_stored_facts: bool,
    /// Each disk's count of admissions when it was last seen to have all its shards.
    pub checked: BTreeMap<DiskId, u64>,
    /// Whether the suspect shards that are left have been tried, and could not be healed.
    pub unhealed: bool,
    pub repair: RepairTotals,
    pub scrub: Option<ScrubTotals>,
    pub damaged: Vec<Damage>,
    /// Whether lost ranges have been recorded that `damaged` does not show yet.
    pub unlisted_damage: bool,
    /// Why some work has been put off.
    pub failure: Option<String>,
    progress: Option<Progress>,
}

struct Progress {
    kind: ActivityKind,
    began: Instant,
    /// What had been done before `began`, by an earlier mount.
    head_start: u64,
    done: u64,
    total: u64,
}

impl Board {
    pub fn is_checked(&self, standing: &Standing) -> bool {
        standing.fresh || self.checked.get(&standing.id) == Some(&standing.admissions)
    }

    /// What a kind of work has left to do, by the census.
    fn left(&self, kind: ActivityKind) -> Option<u64> {
        match kind {
            ActivityKind::Repair | ActivityKind::Drain => Some(self.census.to_write),
            ActivityKind::Recode => Some(self.census.to_rewrite),
            ActivityKind::Rebalance | ActivityKind::Scrub => None,
        }
    }

    pub fn post(&mut self, census: Census) {
        self.census = census;
        let left = self.progress.as_ref().and_then(|progress| self.left(progress.kind));
        if let Some((progress, left)) = self.progress.as_mut().zip(left) {
            progress.total = progress.done + left;
        }
    }

    pub fn advance(&mut self, kind: ActivityKind, bytes: u64) {
        self.progress.take_if(|progress| progress.kind != kind);
        let total = self.left(kind).unwrap_or_else(|| self.census.stored.values().sum());
        let head_start = self.scrub.filter(|_| kind == ActivityKind::Scrub).map_or(0, |scrub| scrub.bytes_checked);
        let progress =
            self.progress.get_or_insert(Progress { kind, began: Instant::now(), head_start, done: 0, total });
        progress.done += bytes;
    }

    pub fn finish(&mut self, kinds: &[ActivityKind]) {
        self.progress.take_if(|progress| kinds.contains(&progress.kind));
    }

    pub fn finish_all(&mut self) {
        self.progress = None;
    }

    fn activity(&self) -> Option<Activity> {
        let Progress { kind, began, head_start, done, total } = *self.progress.as_ref()?;
        let bytes_done = head_start.saturating_add(done);
        let left = total.saturating_sub(bytes_done) as f64;
        let seconds_left = (done > 0).then(|| (left * began.elapsed().as_secs_f64() / done as f64).ceil() as u64);
        Some(Activity { kind, bytes_done, bytes_total: total.max(bytes_done), seconds_left })
    }
}

impl Volume {
    /// Never waits for a disk.
    pub fn status(&self) -> Status {
        let (pool, room) = (self.pool(), self.store.room());
        let (label, roster, board) = (pool.label(), pool.roster(), self.board.lock());
        let facts = self.facts(&label, &roster, &board);
        let Assessment { health, can_lose, advice } = health::assess(&facts);
        // A disk whose replacement has its path is shown once, as the replacement.
        let superseded = |old: &Standing| {
            old.role == Role::Leaving && roster.iter().any(|new| new.id != old.id && new.path == old.path)
        };
        let code = label.code;
        let uncommitted =
            self.store.commit_error().map(|error| format!("the latest changes cannot be committed: {error}"));
        Status {
            pool: label.pool.to_string(),
            health,
            can_lose,
            writable: facts.access == Access::Writable,
            code: CodeStatus {
                name: code.family().to_string(),
                data: code.k(),
                parity: code.r(),
                m: code.m(),
                subsets: code.subsets(),
            },
            space: SpaceStatus {
                total: room.used + room.available,
                used: room.used,
                available: room.available,
                dead: room.dead,
            },
            disks: roster
                .iter()
                .filter(|standing| !superseded(standing))
                .map(|standing| self.describe(&label, standing, &board))
                .collect(),
            activity: board.activity(),
            repair: board.repair,
            scrub: board.scrub,
            damaged: board.damaged.clone(),
            kept: self.kept.summary(),
            warnings: pool.warnings().into_iter().chain(board.failure.clone()).chain(uncommitted).collect(),
            advice,
        }
    }

    fn facts(&self, label: &Label, roster: &[Standing], board: &Board) -> Facts {
        let access = match (self.pool().read_only(), self.pool().check_writable()) {
            (true, _) => Access::ReadOnly,
            (false, Ok(())) => Access::Writable,
            (false, Err(_)) => Access::Stalled,
        };
        let opening = self.store.opening();
        Facts {
            k: label.code.k(),
            r: label.code.r(),
            access,
            obstacle: opening.obstacle.clone(),
            may_be_older: opening.doubt.is_some(),
            disks: disk_facts(label, roster, board),
            mirrors: self.store.mirrors().health(),
            segments: self.segment_facts(label, roster, board),
        }
    }

    fn segment_facts(&self, label: &Label, roster: &[Standing], board: &Board) -> health::Segments {
        let (census, arrivals) = (&board.census, self.store.arrivals());
        let is_surveyed = census.code.is_some();
        let working: BTreeSet<_> =
            roster.iter().filter(|standing| standing.fault.is_none()).map(|standing| standing.id).collect();
        // Segments yet to come have the pool's code, and a table without any has nothing to lose.
        let of_table =
            census.least_spare.or(is_surveyed.then_some(label.code.r() as i64)).filter(|_| board.has_stored_facts);
        let of_arrivals = arrivals.least_spare.map_or(i64::MAX, |spare| spare as i64);
        let disk_is_back =
            census.roster.iter().any(|standing| standing.fault.is_some() && working.contains(&standing.id));
        let has_all_disks = label.voters().iter().all(|id| working.contains(id));
        let places_have_changed = has_all_disks && !same_members(&census.roster, roster);
        health::Segments {
            least_spare: of_table.map(|spare| spare.min(of_arrivals)),
            incomplete: census.lacking > 0 || arrivals.incomplete > 0,
            repair_pending: census.repairable > 0
                || disk_is_back
                || places_have_changed
                || (has_all_disks && arrivals.incomplete > 0),
            recoding: census.to_rewrite > 0 || (is_surveyed && census.code != Some(label.code)),
            short_of_room: census.short_of_room,
            most_suspect: self.store.segments().suspects().most_on(&working),
            unhealed: board.unhealed,
            data_lost: !board.damaged.is_empty() || board.unlisted_damage,
        }
    }

    fn describe(&self, label: &Label, standing: &Standing, board: &Board) -> DiskStatus {
        let (member, counters) = (self.pool().member(standing.id), self.pool().counters(standing.id));
        let space = member.as_ref().map(|member| member.space()).unwrap_or_default();
        let state = match (standing.fault, standing.role) {
            (Some(Fault::Missing), _) => DiskState::Missing,
            (Some(Fault::Hung), _) => DiskState::Hung,
            (Some(Fault::Failed | Fault::Failing), _) => DiskState::Failed,
            (Some(Fault::ReadOnly), _) => DiskState::ReadOnly,
            (None, Role::Spare) => DiskState::Spare,
            (None, Role::Leaving) => DiskState::Draining,
            _ if space.free < margin(label) => DiskState::Full,
            _ if member.is_some_and(|member| member.drive().slow() || member.drive().stuck_for() > STALLED) => {
                DiskState::Slow
            }
            _ if board.census.rebuilding.contains(&standing.id) => DiskState::Rebuilding,
            _ => DiskState::Online,
        };
        let role = match (standing.role, standing.fault) {
            (Role::Out, Some(_)) => {
                Some("the other disks carry its share; it rejoins if it comes back, and `pbfs remove` forgets it")
            }
            (Role::Leaving, Some(_)) => Some("replaced; it is dropped once its shards are rebuilt"),
            (Role::Spare, Some(_)) => Some("a spare"),
            _ => None,
        };
        DiskStatus {
            id: standing.id.to_string(),
            path: show(&standing.path),
            state,
            mirror: label.mirrors.contains(&standing.id),
            total_bytes: space.total,
            free_bytes: space.free,
            read_errors: counters.read_errors.load(Relaxed),
            write_errors: counters.write_errors.load(Relaxed),
            checksum_errors: counters.checksum_errors.load(Relaxed),
            note: standing.note.clone().or(role.map(String::from)),
        }
    }
}

fn disk_facts(label: &Label, roster: &[Standing], board: &Board) -> health::Disks {
    // The survey may be a moment old, or not taken yet. It has allowed for the disks that were out then,
    // and what has happened since counts against it.
    let was_out = |id| board.census.roster.iter().any(|then| then.id == id && then.fault.is_some());
    let holders = || roster.iter().filter(|standing| standing.role != Role::Spare);
    let counted_on = || holders().filter(|standing| !was_out(standing.id));
    let active = || roster.iter().filter(|standing| standing.role == Role::Active);
    let out = active().filter(|standing| standing.fault.is_some());
    health::Disks {
        readable: holders().filter(|standing| standing.fault.is_none_or(Fault::readable)).count(),
        working: active().filter(|standing| standing.fault.is_none()).count(),
        out: out.filter_map(|standing| Some(label.entry(standing.id)?.name())).collect(),
        lost_since_survey: counted_on().filter(|standing| standing.fault.is_some()).count(),
        unchecked: counted_on().filter(|standing| standing.fault.is_none() && !board.is_checked(standing)).count(),
    }
}
