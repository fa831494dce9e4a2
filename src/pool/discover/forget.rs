//! Empties disks that no longer belong to a pool.
//!
//! A disk that was away when it was dropped still takes itself for a member. So only the pool's other disks can
//! show that it is none, and without them it is kept.

use std::path::PathBuf;
use std::sync::Arc;

use super::create::clear;
use super::inspect::{Contents, Identity, InspectedPath, Inspection, PendingInspection, inspect_all};
use crate::disk::Host;
use crate::error::{Error, Result};
use crate::pool::label::{Label, PoolId};
use crate::pool::options::{Mode, Options};
use crate::text::show;

/// Empties all of `options.disks` or none, and gives the pool that each was a disk of. `Mode::Force` also empties
/// members. `elsewhere` gives further paths at which the disks of a pool may be.
pub fn forget(
    host: &Arc<dyn Host>,
    options: &Options,
    elsewhere: &dyn Fn(PoolId) -> Vec<PathBuf>,
) -> Result<Vec<Option<PoolId>>> {
    let seen = inspect_all(host, &options.disks, options.deadline)?;
    let found = seen.iter().map(InspectedPath::require).collect::<Result<Vec<_>>>()?;
    for found in &found {
        let path = show(found.path());
        match &found.contents {
            Contents::Empty => {}
            Contents::Foreign(_) => {
                return Err(Error::refused(format!("{path} is no disk of pbfs, so it is left alone")));
            }
            Contents::Newer(error) => return Err(error.clone().context(path)),
            Contents::Disk(disk) => {
                lock(found)?;
                if options.mode != Mode::Force {
                    let witnesses = Witnesses { host, options, disk };
                    witnesses
                        .check_has_left(elsewhere)
                        .map_err(|error| error.context(format!("{path} is left alone")))?;
                }
            }
        }
    }
    found.iter().map(|found| clear(found).map(|()| found.identity().map(|disk| disk.pool))).collect()
}

fn lock(found: &Inspection) -> Result<()> {
    found.lock().map_err(|error| match error.errno() {
        libc::EBUSY => Error::new(libc::EBUSY, format!("{error}; `pbfs remove` takes a disk out of a mounted pool")),
        _ => error,
    })
}

/// The other disks of the pool that `disk` was in.
struct Witnesses<'a> {
    host: &'a Arc<dyn Host>,
    options: &'a Options,
    disk: &'a Identity,
}

impl Witnesses<'_> {
    fn check_has_left(&self, elsewhere: &dyn Fn(PoolId) -> Vec<PathBuf>) -> Result<()> {
        let Identity { pool, id, label, files, .. } = self.disk;
        if *files == 0 && label.as_ref().is_none_or(|own| own.epoch == 0 || own.entry(*id).is_none()) {
            return Ok(());
        }
        // Its own neighbours come first: the disks that are elsewhere may be those of a copy of the pool.
        let neighbours = label.iter().flat_map(|own| &own.members).map(|entry| entry.path.clone()).collect();
        let newest = match self.newest_label(neighbours)? {
            Some(newest) => Some(newest),
            None => self.newest_label(elsewhere(*pool))?,
        };
        let objection = match newest {
            None => format!("it may still belong to the pool {pool}, whose other disks cannot be found; attach them"),
            Some(newest) if newest.entry(*id).is_some() => {
                format!("it is a member of the pool {pool}; mount that, and run `pbfs remove` or `pbfs replace` first")
            }
            Some(newest)
                if label.as_ref().is_none_or(|own| own.epoch >= newest.epoch || !newest.descends_from(own)) =>
            {
                format!(
                    "it may hold writes that the other disks of the pool {pool} lack; save them with `pbfs extract`"
                )
            }
            Some(_) => return Ok(()),
        };
        Err(Error::refused(format!("{objection}, or give --force to destroy what it holds")))
    }

    fn newest_label(&self, paths: Vec<PathBuf>) -> Result<Option<Label>> {
        let paths = paths.iter().filter(|path| path.is_absolute());
        let looks: Vec<_> =
            paths.map(|path| PendingInspection::start(self.host, path, self.options.deadline)).collect();
        let seen = looks.into_iter().map(PendingInspection::wait).collect::<Result<Vec<_>>>()?;
        let disks = seen.iter().filter_map(|seen| seen.outcome.as_ref().ok()?.identity());
        let others = disks.filter(|other| other.pool == self.disk.pool && other.id != self.disk.id);
        Ok(others.filter_map(|other| other.label.as_ref()).max_by_key(|label| label.epoch).cloned())
    }
}
