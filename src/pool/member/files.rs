//! The names of the files that make a directory a member, and how a former member is emptied.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use crate::disk::{self, Disk, Drive, Lane};
use crate::pool::label::{DiskId, PoolId};

pub const LABEL: &str = "label";
pub const RESERVE: &str = "reserve";
/// An operator makes a file of this name to say that a directory is no bare mount point.
pub const CONSENT: &str = "use-this-disk";

/// The directory that holds everything of a member but its first label. Its name identifies the
/// disk even when both labels are damaged.
pub fn home_name(pool: PoolId, disk: DiskId) -> String {
    format!("pbfs-{pool}-{disk}")
}

pub fn parse_home(name: &str) -> Option<(PoolId, DiskId)> {
    let (pool, disk) = name.strip_prefix("pbfs-")?.split_once('-')?;
    let ids = (PoolId(u128::from_str_radix(pool, 16).ok()?), DiskId(u32::from_str_radix(disk, 16).ok()?));
    (home_name(ids.0, ids.1) == name).then_some(ids)
}

/// Whether a directory of this machine holds the home of a member. It may wait for a disk.
pub fn looks_like_a_disk(dir: &Path) -> bool {
    let mut names = dir.read_dir().into_iter().flatten().flatten().map(|entry| entry.file_name());
    names.any(|name| name.to_str().and_then(parse_home).is_some())
}

/// The inner copy comes first: writing it fails on an emptied disk, which so stays empty.
pub fn label_names(home: &str) -> [String; 2] {
    [format!("{home}/{LABEL}"), LABEL.to_owned()]
}

/// Deletes everything in a directory but a label, one directory per request so that none outlasts
/// the deadline.
pub fn delete_all_but_label(drive: &Arc<Drive>, dir: &str) -> io::Result<()> {
    let name = dir.to_owned();
    let left = drive.submit(Lane::Bulk, move |disk| {
        let entries =
            disk.list(&name)?.into_iter().filter(|entry| entry != LABEL).map(|entry| format!("{name}/{entry}"));
        Ok(entries.filter(|entry| disk.remove(entry).is_err()).collect::<Vec<_>>())
    });
    for inner in left.wait()? {
        delete_all_but_label(drive, &inner)?;
        drive.submit(Lane::Bulk, move |disk| disk.remove_dir(&inner)).wait()?;
    }
    let name = dir.to_owned();
    drive.submit(Lane::Bulk, move |disk| disk.sync_dir(&name)).wait()
}

/// Deletes what pbfs keeps on a disk that no longer belongs to any pool.
pub fn wipe(drive: &Arc<Drive>, home: &str) -> io::Result<()> {
    let gone = |result| disk::allow(ErrorKind::NotFound, result);
    gone(delete_all_but_label(drive, home))?;
    let (home, [inner, outer]) = (home.to_owned(), label_names(home));
    let unlabel = move |disk: &dyn Disk| {
        // The outer label goes first: a torn one that outlived its home would look like somebody's file.
        gone(disk.remove(&outer))?;
        disk.sync_dir("")?;
        gone(disk.remove(&inner))?;
        gone(disk.remove_dir(&home))?;
        disk.sync_dir("")
    };
    drive.submit(Lane::Bulk, unlabel).wait()
}
