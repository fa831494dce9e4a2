//! Recognises mount points on which nothing is mounted, so that no pool is made underneath the real disks.
//!
//! Such a directory looks like any fresh one. But fstab may list it, and the pool's own mount point remembers,
//! in an extended attribute, which mounts the disks lay in.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{XattrFlags, getxattr, removexattr, setxattr};

use super::fstab;
use super::table::MountTable;
use crate::error::Result;

pub const ATTRIBUTE: &str = "user.pbfs.disk-mounts";
/// On ext4, all attributes of a directory have to fit in one block.
const LONGEST_VALUE: usize = 2048;

/// The last pool at a mount point that had disks on filesystems of their own.
pub struct LastPool {
    pub id: String,
    /// The mounts that those disks lay in, and the disks, in the same order.
    pub mounts: Vec<PathBuf>,
    pub disks: Vec<PathBuf>,
}

/// Takes the mount and the path of each disk. Call it before mounting. Nothing depends on it, so a failure is ignored.
pub fn remember<'a>(pool_mount_point: &Path, id: &str, disks: impl Iterator<Item = [&'a Path; 2]>) {
    let mut value = id.as_bytes().to_vec();
    for [mount, disk] in disks.filter(|[mount, _]| !pool_mount_point.starts_with(mount)) {
        let fields = [b"\0", mount.as_os_str().as_bytes(), b"\0", disk.as_os_str().as_bytes()].concat();
        if value.len() + fields.len() <= LONGEST_VALUE {
            value.extend(fields);
        }
    }
    if value.len() > id.len() {
        let _ = setxattr(pool_mount_point, ATTRIBUTE, &value, XattrFlags::empty());
    } else if remembered(pool_mount_point).is_some_and(|last| last.id == id) {
        let _ = removexattr(pool_mount_point, ATTRIBUTE);
    }
}

pub fn remembered(pool_mount_point: &Path) -> Option<LastPool> {
    let mut value = [0; LONGEST_VALUE];
    let len = getxattr(pool_mount_point, ATTRIBUTE, &mut value).ok()?;
    let fields: Vec<_> = value[..len].split(|&byte| byte == 0).map(OsStr::from_bytes).collect();
    let (id, paths) = fields.split_first()?;
    let pairs = paths.chunks_exact(2).map(|pair| (PathBuf::from(pair[0]), PathBuf::from(pair[1])));
    let (mounts, disks) = pairs.filter(|(mount, _)| mount.is_absolute()).unzip();
    Some(LastPool { id: id.to_str()?.to_owned(), mounts, disks })
}

/// The mount points in fstab, or none if it cannot be read.
pub fn listed_in_fstab() -> Vec<PathBuf> {
    let mounts = fstab::read().unwrap_or_default().into_iter().map(|line| line.mount_point);
    mounts.filter(|mount| mount.is_absolute() && mount.parent().is_some()).collect()
}

/// The first of `mount_points` that `disk` lies in or is, if nothing is mounted there.
pub fn unmounted_above<'a>(disk: &Path, mount_points: &'a [PathBuf]) -> Result<Option<&'a PathBuf>> {
    let table = MountTable::read()?;
    let real = table.resolve(disk);
    let mut above = mount_points.iter().filter(|mount| real.starts_with(mount) || disk.starts_with(mount));
    Ok(above.find(|mount| table.at(&table.resolve(mount)).is_none()))
}
