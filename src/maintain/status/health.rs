//! Works out a pool's health, how many disks it can lose, and what to do next. No I/O and no state.
//!
//! `can_lose` is a promise: taking any that many disks loses nothing. So whatever has not been
//! verified counts as if it were lost already.

use crate::meta::{MirrorHealth, Obstacle, Shortfall};
use crate::safeguard::Safeguard;
use crate::status::Health;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Access {
    Writable,
    /// Mounted for writing, with too few disks left for that.
    Stalled,
    ReadOnly,
}

#[derive(Clone, Debug)]
pub(super) struct Facts {
    /// The data and parity shards of the pool's code.
    pub k: usize,
    pub r: usize,
    pub access: Access,
    /// What kept the pool from being opened for writing.
    pub obstacle: Option<Obstacle>,
    /// Whether the state that was opened may lack acknowledged commits.
    pub may_be_older: bool,
    pub disks: DiskFacts,
    pub mirrors: MirrorHealth,
    pub segments: SegmentFacts,
}

#[derive(Clone, Debug, Default)]
pub(super) struct DiskFacts {
    /// Members, other than spares, that can be read.
    pub readable: usize,
    /// Active members that take writes.
    pub working: usize,
    /// The names of the active members that do not.
    pub faulted: Vec<String>,
    /// Those among them that the operator has taken offline.
    pub offline: Vec<String>,
    /// Members that have stopped working since the last survey counted on them.
    pub lost_since_survey: usize,
    /// Members that the survey counts on, and that have not been seen to have their shards.
    pub unchecked: usize,
}

#[derive(Clone, Debug, Default)]
pub(super) struct SegmentFacts {
    /// The fewest further shards that any segment could lose, by the segment table; `None` if that is not known yet.
    pub least_redundancy: Option<i64>,
    /// Whether any segment lacks a shard. One with more parity than the pool's code can do so unnoticed.
    pub incomplete: bool,
    /// Whether the survey is out of date, or has found work that can be done.
    pub repair_pending: bool,
    /// Whether some data is still being rewritten in the pool's code.
    pub recoding: bool,
    /// Whether a shard waits for a disk to have room for it.
    pub short_of_room: bool,
    /// The most shards of one segment that are known or feared to be damaged.
    pub most_suspect: usize,
    /// Whether healing those has been tried, and has failed.
    pub unhealed: bool,
    /// Whether part of some file cannot be read.
    pub data_lost: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Assessment {
    pub health: Health,
    pub can_lose: usize,
    pub advice: Option<String>,
}

pub(super) fn assess(facts: &Facts) -> Assessment {
    let can_lose = facts.can_lose();
    let is_whole = can_lose == facts.r && !facts.segments.incomplete && facts.obstacle.is_none();
    let health = if facts.has_failed() {
        Health::Failed
    } else if is_whole {
        Health::Healthy
    } else if facts.is_mending() {
        Health::Repairing
    } else {
        Health::Degraded
    };
    Assessment { health, can_lose, advice: (health != Health::Healthy).then(|| facts.advice(health)) }
}

impl Facts {
    fn has_failed(&self) -> bool {
        let cannot_be_mounted = self.obstacle.as_ref().is_some_and(|obstacle| !obstacle.kind.can_be_forced());
        self.disks.readable < self.k
            || self.mirrors.readable == 0
            || self.disks.faulted.len() > self.r
            || cannot_be_mounted
    }

    /// How many disks a new stripe would lack.
    fn disks_short(&self) -> usize {
        (self.k + self.r).saturating_sub(self.disks.working)
    }

    fn can_lose(&self) -> usize {
        let (DiskFacts { lost_since_survey, unchecked, .. }, segments) = (&self.disks, &self.segments);
        if self.has_failed() || self.may_be_older || self.mirrors.lost || segments.data_lost {
            return 0;
        }
        let in_doubt = if Safeguard::CountOnlyVerified.is_on() { unchecked + segments.most_suspect } else { 0 };
        let surveyed = usize::try_from(segments.least_redundancy.unwrap_or(0)).unwrap_or(0);
        let by_segments = surveyed.saturating_sub(lost_since_survey + in_doubt);
        let by_disks = self.r.saturating_sub(self.disks.faulted.len().max(self.disks_short()));
        let by_mirrors = self.mirrors.verified.saturating_sub(1);
        by_segments.min(by_disks).min(by_mirrors)
    }

    /// Whether the pool is regaining redundancy, or checking it, by itself.
    fn is_mending(&self) -> bool {
        let (disks, segments) = (&self.disks, &self.segments);
        let has_all_disks = disks.faulted.is_empty() && self.disks_short() == 0;
        let checking = segments.least_redundancy.is_none() || disks.unchecked > 0;
        let healing = segments.most_suspect > 0 && !segments.unhealed;
        let copying = has_all_disks && self.mirrors.verified <= self.r && self.mirrors.shortfall.is_none();
        let about_to_survey = has_all_disks && disks.lost_since_survey > 0;
        let rewriting = segments.recoding && self.disks_short() == 0;
        self.access == Access::Writable
            && (checking || healing || copying || about_to_survey || rewriting || segments.repair_pending)
    }

    fn advice(&self, health: Health) -> String {
        let (segments, faulted) = (&self.segments, self.disks.faulted.join(", "));
        let them = if self.disks.faulted.len() == 1 { "it" } else { "each" };
        if let Some(obstacle) = &self.obstacle {
            obstacle.to_string()
        } else if !self.disks.offline.is_empty() {
            format!("mount the disk of {} again, and run `pbfs online`", self.disks.offline.join(", "))
        } else if health == Health::Failed && faulted.is_empty() {
            "bring back a disk that holds the metadata; `pbfs status` marks them".into()
        } else if self.access == Access::Stalled && self.disks.working >= self.k && self.mirrors.readable > 0 {
            format!(
                "bring back {faulted}; too few disks are left to write safely. If that cannot be done, only unmounting \
                 and mounting with --force lets the pool carry on"
            )
        } else if health == Health::Failed || self.access == Access::Stalled {
            format!("bring back {faulted}; too few disks are left, and everything carries on once they are here")
        } else if self.mirrors.lost {
            "part of the metadata is lost; bring back any missing disks, or else copy the files out with `pbfs extract`"
                .into()
        } else if segments.data_lost {
            "bring back any missing disks; failing that, restore the damaged files from a backup or delete them".into()
        } else if self.access == Access::ReadOnly && faulted.is_empty() {
            "mount the pool for writing to have it checked and repaired".into()
        } else if self.access == Access::ReadOnly {
            format!("bring back {faulted}, or replace {them}, and mount the pool for writing to have it repaired")
        } else if !faulted.is_empty() {
            format!(
                "bring back {faulted}, or replace {them} with an empty disk, or add a spare; the repair then starts by itself"
            )
        } else if health == Health::Repairing && segments.recoding && !segments.incomplete {
            "wait for the recode; until it is done, some data has only the parity of the old code".into()
        } else if health == Health::Repairing {
            "wait for the repair, and leave the other disks alone until it is done".into()
        } else if self.mirrors.shortfall == Some(Shortfall::NoRoom) {
            "no disk has room for another copy of the metadata; delete files or add a disk".into()
        } else if segments.short_of_room {
            "free some space on the full disks, or add a disk; the repair then carries on".into()
        } else if segments.most_suspect > 0 {
            "damaged shards could not be rewritten; free space on their disks or replace those, then run `pbfs repair`"
                .into()
        } else if self.disks_short() > 0 {
            "add a disk, or put an empty one in the place of a missing one".into()
        } else {
            "run `pbfs repair`, which says what stands in the way".into()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::ObstacleKind;

    /// 4+2 on six disks, with nothing wrong.
    fn sound() -> Facts {
        Facts {
            k: 4,
            r: 2,
            access: Access::Writable,
            obstacle: None,
            may_be_older: false,
            disks: DiskFacts { readable: 6, working: 6, ..DiskFacts::default() },
            mirrors: MirrorHealth { readable: 3, verified: 3, lost: false, shortfall: None },
            segments: SegmentFacts { least_redundancy: Some(2), ..SegmentFacts::default() },
        }
    }

    fn lose(facts: &mut Facts, count: usize) {
        facts.disks.readable -= count;
        facts.disks.working -= count;
        facts.disks.lost_since_survey += count;
        facts.disks.faulted = vec!["/d1".into(); count];
    }

    fn hinder(facts: &mut Facts, kind: ObstacleKind) {
        (facts.access, facts.may_be_older) = (Access::ReadOnly, true);
        facts.obstacle = Some(Obstacle { kind, reason: "why".into(), way_out: "what to do".into() });
    }

    #[test]
    fn each_fact_gives_its_health_its_margin_and_its_advice() {
        use Health::{Degraded, Failed, Healthy, Repairing};
        type Row = (fn(&mut Facts), Health, usize, &'static str);
        let table: [Row; 23] = [
            (|_| {}, Healthy, 2, ""),
            (|facts| facts.access = Access::ReadOnly, Healthy, 2, ""),
            (|facts| facts.segments.recoding = true, Healthy, 2, ""),
            (|facts| lose(facts, 1), Degraded, 1, "bring back /d1, or replace it"),
            (|facts| (lose(facts, 1), facts.disks.offline = vec!["/d1".into()]).0, Degraded, 1, "`pbfs online`"),
            (|facts| (lose(facts, 3), facts.access = Access::Stalled).0, Failed, 0, "too few disks are left,"),
            (|facts| (lose(facts, 2), facts.access = Access::Stalled).0, Degraded, 0, "--force"),
            (|facts| facts.segments.least_redundancy = None, Repairing, 0, "wait for the repair"),
            (|facts| facts.disks.unchecked = 1, Repairing, 1, "wait for the repair"),
            (
                |facts| (facts.disks.unchecked, facts.access) = (1, Access::ReadOnly),
                Degraded,
                1,
                "mount the pool for writing",
            ),
            (|facts| facts.disks.unchecked = 6, Repairing, 0, "wait for the repair"),
            (|facts| facts.segments.most_suspect = 1, Repairing, 1, "wait for the repair"),
            (
                |facts| (facts.segments.most_suspect, facts.segments.unhealed) = (1, true),
                Degraded,
                1,
                "could not be rewritten",
            ),
            (|facts| (lose(facts, 1), facts.segments.most_suspect = 1).0, Repairing, 0, "bring back /d1"),
            (|facts| facts.segments.data_lost = true, Degraded, 0, "restore the damaged files"),
            (|facts| facts.mirrors.lost = true, Degraded, 0, "part of the metadata is lost"),
            (|facts| facts.mirrors.verified = 2, Repairing, 1, "wait for the repair"),
            (
                |facts| (facts.mirrors.verified, facts.mirrors.shortfall) = (2, Some(Shortfall::NoRoom)),
                Degraded,
                1,
                "no disk has room",
            ),
            (
                |facts| (facts.segments.least_redundancy, facts.segments.recoding) = (Some(1), true),
                Repairing,
                1,
                "wait for the recode",
            ),
            (
                |facts| (facts.segments.least_redundancy, facts.segments.short_of_room) = (Some(1), true),
                Degraded,
                1,
                "free some space",
            ),
            (|facts| facts.segments.least_redundancy = Some(-1), Degraded, 0, "run `pbfs repair`"),
            (|facts| hinder(facts, ObstacleKind::StaleMirror), Degraded, 0, "why; what to do"),
            (|facts| hinder(facts, ObstacleKind::Diverged), Failed, 0, "why; what to do"),
        ];
        for (row, (change, health, can_lose, advice)) in table.into_iter().enumerate() {
            let mut facts = sound();
            change(&mut facts);
            let found = assess(&facts);
            assert_eq!((found.health, found.can_lose), (health, can_lose), "row {row}");
            assert_eq!(found.advice.is_none(), advice.is_empty(), "row {row}");
            assert!(found.advice.as_deref().unwrap_or("").contains(advice), "row {row}: {found:?}");
        }
    }
}
