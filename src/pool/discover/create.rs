//! Makes a new pool out of empty directories.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::inspect::{Contents, InspectedPath, Inspection, inspect_all};
use super::prospect::{Prospect, refuse_typos};
use crate::code::Params;
use crate::disk::Host;
use crate::error::{Error, Result};
use crate::pool::label::{DEFAULT_SHARD, DiskId, Entry, History, Label, PoolId, Role, SHARD_SIZES, check_width};
use crate::pool::member::Member;
use crate::pool::member::files::{home_name, wipe};
use crate::pool::options::Options;
use crate::text::{show, size};

/// Small disks get shards of this fraction of their size, so that reserves stay small too.
const SHARDS_PER_DISK: u64 = 128;
const SMALLEST_DEFAULT_SHARD: u64 = 64 << 10;

fn is_absent(seen: &InspectedPath) -> bool {
    seen.outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound)
}

/// Empty, or labelled by a creation that was cut short before it stored anything.
fn is_unused(found: &Inspection) -> bool {
    match &found.contents {
        Contents::Empty => true,
        Contents::Disk(disk) => disk.files == 0 && disk.label.as_ref().is_none_or(|label| label.epoch == 0),
        _ => false,
    }
}

/// Whether every disk is empty or does not exist yet.
pub fn is_blank(host: &Arc<dyn Host>, options: &Options) -> Result<bool> {
    let seen = inspect_all(host, &options.disks, options.deadline)?;
    Ok(seen.iter().all(|seen| is_absent(seen) || seen.outcome.as_ref().is_ok_and(is_unused)))
}

/// Directories that are to become disks, beside the `members` that a pool has already.
pub struct NewDisks<'a> {
    pub host: &'a Arc<dyn Host>,
    pub paths: &'a [PathBuf],
    pub members: &'a [Entry],
    pub deadline: Duration,
    /// Refuses a directory that exists and will not do.
    pub check: &'a dyn Fn(&Inspection) -> Result<()>,
}

impl NewDisks<'_> {
    /// Makes every check, and writes nothing.
    pub fn examine(&self) -> Result<Vec<Prospect>> {
        self.inspect()?;
        let prospects: Vec<_> =
            self.paths.iter().filter_map(|path| Prospect::at(self.host, path, self.deadline)).collect();
        refuse_typos(&prospects, self.members)?;
        Ok(prospects)
    }

    /// Makes those that do not exist, but only once all have passed, and locks them.
    pub fn prepare(&self) -> Result<Vec<InspectedPath>> {
        self.examine()?;
        for absent in self.inspect()?.iter().filter(|seen| is_absent(seen)) {
            let cannot = |error| Error::from(error).context(format!("cannot create {}", show(absent.path())));
            self.host.create(absent.path()).map_err(cannot)?;
        }
        let seen = self.inspect()?;
        seen.iter().try_for_each(|seen| seen.require()?.lock())?;
        Ok(seen)
    }

    fn inspect(&self) -> Result<Vec<InspectedPath>> {
        let seen = inspect_all(self.host, self.paths, self.deadline)?;
        seen.iter().filter(|seen| !is_absent(seen)).try_for_each(|seen| (self.check)(seen.require()?))?;
        Ok(seen)
    }
}

/// Removes what an earlier membership left in a directory.
pub fn clear(found: &Inspection) -> Result<()> {
    let Some(old) = found.identity() else { return Ok(()) };
    wipe(&found.drive, &home_name(old.pool, old.id)).map_err(|error| Error::from(error).context(show(found.path())))
}

pub fn new_entry(found: &Inspection, role: Role, taken: &[Entry]) -> Entry {
    let id = std::iter::repeat_with(|| DiskId(fastrand::u32(1..))).find(|&id| taken.iter().all(|entry| entry.id != id));
    Entry {
        id: id.unwrap_or(DiskId::NONE),
        role,
        path: found.path().to_owned(),
        mount_point: found.place.mount_point.clone(),
        subtree: found.place.subtree.clone(),
    }
}

/// Labels the disks. The metadata is written when the pool is first opened.
pub fn create(host: &Arc<dyn Host>, options: &Options, code: Params, shard_size: Option<u32>) -> Result<()> {
    check_width(code, options.disks.len())?;
    if shard_size.is_some_and(|size| !SHARD_SIZES.contains(&size)) {
        let (least, most) = (size((*SHARD_SIZES.start()).into()), size((*SHARD_SIZES.end()).into()));
        return Err(Error::refused(format!("the shard size must be between {least} and {most}")));
    }
    let paths = [&options.disks[..], &options.spares[..]].concat();
    let check = |found: &Inspection| if is_unused(found) { Ok(()) } else { found.refuse_foreign(None) };
    let seen = NewDisks { host, paths: &paths, members: &[], deadline: options.deadline, check: &check }.prepare()?;
    let found = seen.iter().map(InspectedPath::require).collect::<Result<Vec<_>>>()?;

    let mut members = Vec::new();
    for (index, found) in found.iter().enumerate() {
        let role = if index < options.disks.len() { Role::Active } else { Role::Spare };
        members.push(new_entry(found, role, &members));
    }
    let share = |disk: &&Inspection| {
        disk.space.total / found.iter().filter(|other| other.place.filesystem == disk.place.filesystem).count() as u64
    };
    let fitting = (found.iter().map(share).min().unwrap_or(0) / SHARDS_PER_DISK).next_power_of_two();
    let label = Label {
        pool: PoolId(fastrand::u128(..)),
        features: 0,
        epoch: 0,
        mountings: Vec::new(),
        code,
        shard_size: shard_size.unwrap_or(fitting.clamp(SMALLEST_DEFAULT_SHARD, DEFAULT_SHARD.into()) as u32),
        shard_limit: shard_size,
        members,
        outgoing: Vec::new(),
        mirrors: Vec::new(),
        history: History::default(),
    };
    found.iter().try_for_each(|found| clear(found))?;
    let members = found.iter().zip(&label.members).map(|(found, entry)| Member::new(label.pool, entry.id, found, &[]));
    let writes: Vec<_> = members.map(|member| (member.initialize(&label), member)).collect();
    writes.into_iter().try_for_each(|(write, member)| write.wait().map_err(|error| member.annotate(error)))
}
