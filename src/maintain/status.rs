//! Works out the pool's health and what to do about it, from memory alone.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Volume;
use super::report::{
    Activity, ActivityKind, CodeStatus, Damage, DiskState, DiskStatus, Health, RepairTotals, ScrubTotals, SpaceStatus,
    Status,
};
use super::survey::Census;
use super::sweep::is_unswept;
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
    /// Each disk's count of admissions when it was last swept.
    pub swept: BTreeMap<DiskId, u64>,
    /// Whether damage that reads found is waiting to be healed.
    pub healing: bool,
    pub repair: RepairTotals,
    pub scrub: Option<ScrubTotals>,
    pub damaged: Vec<Damage>,
    pub metadata_damage: Option<String>,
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

/// The facts that health follows from.
struct Condition {
    /// The active members that take no writes.
    out: Vec<Standing>,
    can_lose: i64,
    /// Whether anything has less redundancy than it should, or may have.
    lacking: bool,
    /// Whether something can be done about that now.
    mending: bool,
}

impl Volume {
    /// Never waits for a disk.
    pub fn status(&self) -> Status {
        let (pool, room) = (self.pool(), self.store.room());
        let (label, roster, board) = (pool.label(), pool.roster(), self.board.lock());
        let (condition, writable) = (self.condition(&label, &roster, &board), pool.check_writable().is_ok());
        let damaged = !board.damaged.is_empty() || board.metadata_damage.is_some();
        let readable =
            roster.iter().filter(|standing| standing.role != Role::Spare && standing.fault.is_none_or(Fault::readable));
        let health = if readable.count() < label.code.k()
            || self.store.mirrors().copies() == 0
            || condition.out.len() > label.code.r()
        {
            Health::Failed
        } else if condition.mending && writable {
            Health::Repairing
        } else if condition.lacking || damaged || !condition.out.is_empty() {
            Health::Degraded
        } else {
            Health::Healthy
        };
        // A disk whose replacement has its path is shown once, as the replacement.
        let superseded = |old: &Standing| {
            old.role == Role::Leaving && roster.iter().any(|new| new.id != old.id && new.path == old.path)
        };
        let code = label.code;
        Status {
            pool: label.pool.to_string(),
            health,
            can_lose: if damaged { 0 } else { condition.can_lose.max(0) as usize },
            writable,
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
                dead: self.store.totals().dead,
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
            warnings: pool.warnings().into_iter().chain(board.failure.clone()).collect(),
            advice: self.advise(health, &label, &condition, &board),
        }
    }

    fn condition(&self, label: &Label, roster: &[Standing], board: &Board) -> Condition {
        let (census, arrivals, r) = (&board.census, self.store.arrivals(), label.code.r() as i64);
        let working =
            |roster: &[Standing], id| roster.iter().any(|standing| standing.id == id && standing.fault.is_none());
        let out: Vec<_> = roster
            .iter()
            .filter(|standing| standing.role == Role::Active && standing.fault.is_some())
            .cloned()
            .collect();
        let mirrors = label.mirrors.iter().filter(|&&id| working(roster, id)).count() as i64;
        let short = label.code.n().saturating_sub(self.pool().active().len()) as i64;

        // The census may be a moment old, or not taken yet; what has happened since counts against it.
        let lost_since = roster.iter().filter(|standing| {
            standing.role != Role::Spare
                && standing.fault.is_some()
                && (census.code.is_none() || working(&census.roster, standing.id))
        });
        let lost_since = lost_since.count() as i64;
        let back_since = census.roster.iter().any(|standing| standing.fault.is_some() && working(roster, standing.id));
        let replaced_since = !same_members(&census.roster, roster)
            && roster.iter().any(|standing| standing.role == Role::Leaving && standing.fault.is_some());
        let unswept = |standing: &Standing| {
            is_unswept(&board.swept, standing)
                && (standing.admissions > 1 || !board.swept.is_empty())
                && board.census.stored.contains_key(&standing.id)
        };
        let doubtful =
            !self.pool().read_only() && (back_since || replaced_since || roster.iter().any(unswept) || board.healing);

        let of_segments = census.least_spare.unwrap_or(r).min(arrivals.least_spare.map_or(r, |spare| spare as i64));
        let limits = [of_segments - lost_since, r - (out.len() as i64).max(short), mirrors - 1];
        let incomplete = census.lacking > 0 || arrivals.incomplete > 0 || lost_since > 0;
        let whole_stripes = short == 0;
        Condition {
            can_lose: limits.into_iter().min().unwrap_or(0),
            lacking: incomplete || doubtful || mirrors <= r || short > 0,
            mending: census.repairable > 0
                || (census.code.is_none() && census.lacking > 0 && out.is_empty())
                || doubtful
                || (out.is_empty() && whole_stripes && (mirrors <= r || arrivals.incomplete > 0 || lost_since > 0))
                || (whole_stripes && census.lacking > 0 && census.to_rewrite > 0),
            out,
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

    fn advise(&self, health: Health, label: &Label, condition: &Condition, board: &Board) -> Option<String> {
        let out: Vec<_> = condition.out.iter().filter_map(|standing| Some(label.entry(standing.id)?.name())).collect();
        let (them, out) = (if out.len() == 1 { "it" } else { "each" }, out.join(", "));
        let can_write = self.pool().check_writable().is_ok();
        Some(if health == Health::Failed || (!out.is_empty() && !can_write && !self.pool().read_only()) {
            format!("bring back {out}; too few disks are left, and everything carries on once they are here")
        } else if let Some(error) = &board.metadata_damage {
            format!("part of the metadata is lost ({error}); copy the files out with `pbfs extract`")
        } else if !board.damaged.is_empty() {
            "bring back any missing disks; failing that, restore the damaged files from a backup or delete them".into()
        } else if health == Health::Healthy {
            return None;
        } else if self.pool().read_only() {
            let bring =
                if out.is_empty() { String::new() } else { format!("bring back {out}, or replace {them}, and ") };
            format!("{bring}mount the pool for writing to have it repaired")
        } else if !out.is_empty() {
            format!(
                "bring back {out}, or replace {them} with an empty disk, or add a spare; the repair then starts by itself"
            )
        } else if health == Health::Repairing {
            "wait for the repair, and leave the other disks alone until it is done".into()
        } else if board.census.short_of_room {
            "free some space on the full disks, or add a disk; the repair then carries on".into()
        } else if !self.writes_whole_stripes() {
            "add a disk, or put an empty one in the place of a missing one".into()
        } else {
            "run `pbfs repair`, which says what stands in the way".into()
        })
    }
}
