//! Decides which state of the metadata a pool carries on from, and whether it is safe to write on top of it.
//!
//! [`evidence`] reads what the disks show, [`choose`] decides without any I/O, and this file acts on that.

mod choice;
mod evidence;
mod obstacle;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use choice::{Verdict, choose};
use evidence::EvidenceReader;
pub use obstacle::{Obstacle, ObstacleKind};

use super::mirror::{Mirrors, Root};
use super::tree::Tree;
use crate::error::{Error, Result};
use crate::pool::{DiskId, HistoryCheck, Label, Member, Mode, Override, Pool, Position};

/// How the pool came to be open as it is.
#[derive(Clone, Debug, Default)]
pub struct Opening {
    /// What keeps it from being opened for writing, whether or not that was asked for.
    pub obstacle: Option<Obstacle>,
    /// Why its state may be older than what fsync has acknowledged.
    pub doubt: Option<Obstacle>,
    /// The disks that are as they were when the pool was last idle and healthy, with nothing committed since.
    pub at_rest: Vec<DiskId>,
}

/// The chosen metadata, before anything has been written.
pub(super) struct Chosen {
    pub mirrors: Arc<Mirrors>,
    pub tree: Tree,
    pub opening: Opening,
    /// The bodies of the journal's records.
    pub records: Vec<Vec<u8>>,
    pub permission: Option<Permission>,
}

/// The right to write to the pool, with what it takes to start.
pub(super) struct Permission {
    position: Position,
    forced: Option<Override>,
    /// The roots of the mirrors whose pages need no checking.
    trusted: BTreeMap<DiskId, Arc<Root>>,
}

/// Writes nothing.
pub(super) fn open(pool: &Arc<Pool>) -> Result<Chosen> {
    let mut reader = EvidenceReader::new(pool);
    let disks = reader.read_all()?;
    let choice = choose(&disks, pool.options().mode);
    let (obstacle, forced) = match &choice.verdict {
        Verdict::Refuse(obstacle) => return Err(obstacle.to_error()),
        Verdict::ReadOnly(obstacle) => (obstacle.clone(), None),
        Verdict::Open => (None, None),
        Verdict::Force(forced) => (None, Some(forced.clone())),
    };
    let writes = !matches!(choice.verdict, Verdict::ReadOnly(_));
    if let Some(doubt) = choice.doubt.as_ref().filter(|_| writes) {
        log::warn!("taking writes because of --force, although {}", doubt.reason);
    }
    if let Some(obstacle) = obstacle.as_ref().filter(|_| matches!(pool.options().mode, Mode::ReadWrite | Mode::Force)) {
        pool.warnings.add(format!("mounted read-only, since {}", obstacle.reason));
    }
    if choice.ends_unfinished {
        log::warn!("the journal ends in an unfinished commit, as it does after a power cut or on full disks");
    }
    let mut trusted: BTreeMap<_, _> = choice.recent.iter().filter_map(|&id| Some((id, reader.root_of(id)?))).collect();
    let (mirrors, tree) = reader.into_metadata(choice.root_from)?;
    let records = choice.journal.records().iter().map(|record| record.body().to_vec()).collect();
    let flawed = mirrors.healer.fail_spot_check(&Vec::from_iter(trusted.keys().filter_map(|&id| pool.member(id))))?;
    trusted.retain(|id, _| !flawed.contains(id));
    mirrors.adopt(choice.journal, &Vec::from_iter(choice.current.into_iter().filter(|id| !flawed.contains(id))));
    Ok(Chosen {
        mirrors,
        tree,
        opening: Opening { obstacle, doubt: choice.doubt.filter(|_| !writes), at_rest: choice.at_rest },
        records,
        permission: writes.then_some(Permission { position: choice.position, forced, trusted }),
    })
}

impl Permission {
    /// Brings the mirrors into line and starts a new mounting.
    pub fn start_writing(self, pool: &Pool, mirrors: &Mirrors) -> Result<()> {
        if let Some(forced) = &self.forced {
            pool.labels.force(self.position, forced)?;
        }
        let aligned = mirrors.set.align(&self.trusted)?;
        pool.labels.establish(self.position, &aligned)?;
        mirrors.set.strike_off_all_but(&aligned)?;
        pool.membership.add_given_spares();
        Ok(())
    }
}

/// Looks at a disk that has come back with `label`, before the pool writes its own label there.
pub(super) fn check_history(
    pool: &Arc<Pool>,
    mirrors: &Mirrors,
    member: &Member,
    label: Option<&Label>,
) -> Result<HistoryCheck> {
    let disk = EvidenceReader::new(pool).read_guest(member, label)?;
    if !member.drive().readable() {
        return Err(Error::io("it stopped answering while it was looked at"));
    }
    let (ours, position) = (pool.label(), mirrors.position());
    if choice::is_ahead_of_running(&ours, position, &disk) {
        return Ok(HistoryCheck::HoldsOtherWrites);
    }
    // A current label would vouch for the stale copy.
    if !pool.read_only() && choice::is_stale_mirror(&ours, position, &disk) {
        mirrors.set.catch_up(member)?;
    }
    Ok(HistoryCheck::Compatible)
}
