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

const ATTRIBUTE: &str = "user.pbfs.disk-mounts";
/// On ext4, all attributes of a directory have to fit in one block.
const LONGEST_VALUE: usize = 2048;

/// Call it before mounting a pool there. Nothing depends on it, so a failure is ignored.
pub fn remember<'a>(pool_mount_point: &Path, disk_mounts: impl Iterator<Item = &'a Path>) {
    let mut value = Vec::new();
    for mount in disk_mounts.filter(|mount| !pool_mount_point.starts_with(mount)) {
        if value.len() + mount.as_os_str().len() < LONGEST_VALUE {
            value.extend([mount.as_os_str().as_bytes(), b"\0"].concat());
        }
    }
    let _ = if value.is_empty() {
        removexattr(pool_mount_point, ATTRIBUTE)
    } else {
        setxattr(pool_mount_point, ATTRIBUTE, &value, XattrFlags::empty())
    };
}

/// The mounts that the disks lay in when a pool was last mounted there.
pub fn remembered(pool_mount_point: &Path) -> Vec<PathBuf> {
    let mut value = [0; LONGEST_VALUE];
    let len = getxattr(pool_mount_point, ATTRIBUTE, &mut value).unwrap_or(0);
    let mounts = value[..len].split(|&byte| byte == 0).map(|mount| PathBuf::from(OsStr::from_bytes(mount)));
    mounts.filter(|mount| mount.is_absolute()).collect()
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
