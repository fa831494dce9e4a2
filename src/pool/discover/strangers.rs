//! Decides which pool is meant when some of the directories hold something else.
//!
//! Such a directory is as a rule the mount point of a disk that has died, with whatever once landed underneath. It
//! must not keep the pool from mounting. But nor may a pool that was made underneath win against the real disks.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::inspect::{Contents, InspectedPath, Inspection};
use crate::error::{Error, Result};
use crate::pool::label::PoolId;
use crate::text::show;

/// A directory that was given, and holds somebody's files or a disk of another pool.
pub struct Stranger {
    pub path: PathBuf,
    /// What it holds, to follow its path in a sentence.
    pub predicate: String,
}

pub fn inspections(seen: &[InspectedPath]) -> impl Iterator<Item = &Inspection> {
    seen.iter().filter_map(|seen| seen.outcome.as_ref().ok())
}

fn disks_by_pool(seen: &[InspectedPath]) -> BTreeMap<PoolId, Vec<&Inspection>> {
    let mut pools = BTreeMap::<_, Vec<_>>::new();
    for found in inspections(seen) {
        found.identity().into_iter().for_each(|disk| pools.entry(disk.pool).or_default().push(found));
    }
    pools
}

/// Takes the strangers out of `seen`. It fails if it is not plain which pool is meant.
pub fn set_aside(seen: &mut Vec<InspectedPath>) -> Result<Vec<Stranger>> {
    inspections(seen)
        .filter(|found| matches!(found.contents, Contents::Newer(_)))
        .try_for_each(|found| found.refuse_foreign(None))?;
    let Some(pool) = pool_that_is_meant(seen)? else {
        // At boot, the disks may yet be mounted over these files.
        let refusal = inspections(seen).try_for_each(|found| found.refuse_foreign(None));
        return refusal.map(|()| Vec::new()).map_err(|error| Error::new(libc::ENODEV, error.to_string()));
    };
    let mut strangers = Vec::new();
    seen.retain(|seen| {
        let predicate = match seen.outcome.as_ref().map(|found| &found.contents) {
            Ok(Contents::Foreign(name)) => format!("holds files that are not pbfs's, such as \"{name}\""),
            Ok(Contents::Disk(disk)) if disk.pool != pool => format!("is a disk of another pool ({})", disk.pool),
            _ => return true,
        };
        strangers.push(Stranger { path: seen.path().to_owned(), predicate });
        false
    });
    Ok(strangers)
}

pub fn pool_that_is_meant(seen: &[InspectedPath]) -> Result<Option<PoolId>> {
    let mut pools: Vec<_> = disks_by_pool(seen).into_iter().collect();
    let is_underneath = |disks: &[&Inspection], other: &[&Inspection]| {
        let lies_under = |disk: &&Inspection| {
            other.iter().all(|above| {
                above.place.mount_point != disk.place.mount_point
                    && above.place.mount_point.starts_with(&disk.place.mount_point)
            })
        };
        disks.iter().all(lies_under)
    };
    pools.sort_by_key(|(_, disks)| std::cmp::Reverse(disks.len()));
    let [(first, most), (second, fewer), ..] = &pools[..] else { return Ok(pools.first().map(|(pool, _)| *pool)) };
    let (is_tie, may_be_accident) = (most.len() == fewer.len(), is_underneath(most, fewer));
    if is_tie && may_be_accident {
        return Ok(Some(*second));
    }
    if !may_be_accident && (!is_tie || is_underneath(fewer, most)) {
        return Ok(Some(*first));
    }
    let (one, other) = (show(fewer[0].path()), show(most[0].path()));
    let message = format!(
        "{one} is a disk of another pool than {other}; check that the disks are mounted, and name those of one pool"
    );
    Err(Error::new(libc::ENODEV, message))
}
