//! Finds the mount point that an open directory lies under, and the drive under that.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, major, makedev, minor, statx};

pub fn mount_point(dir: BorrowedFd<'_>) -> io::Result<PathBuf> {
    let real = std::fs::read_link(format!("/proc/self/fd/{}", dir.as_raw_fd()))?;
    let mut path = real.as_path();
    while let Some(parent) = path.parent() {
        if is_mounted_on(path, parent)? {
            break;
        }
        path = parent;
    }
    Ok(path.to_owned())
}

fn is_mounted_on(path: &Path, parent: &Path) -> io::Result<bool> {
    let look = |path| statx(CWD, path, AtFlags::STATX_DONT_SYNC, StatxFlags::empty());
    let (inner, outer) = (look(path)?, look(parent)?);
    // The attribute also shows bind mounts; kernels before 5.8 only show a change of device.
    Ok(inner.stx_attributes.contains(StatxAttributes::MOUNT_ROOT)
        || (inner.stx_dev_major, inner.stx_dev_minor) != (outer.stx_dev_major, outer.stx_dev_minor))
}

/// The drive that a partition is part of; any other device is its own.
pub fn whole_device(device: u64) -> u64 {
    let node = PathBuf::from(format!("/sys/dev/block/{}:{}", major(device), minor(device)));
    let parent = node.join("partition").exists().then(|| std::fs::read_to_string(node.join("../dev")).ok()).flatten();
    let parse = |text: String| {
        let (major, minor) = text.trim().split_once(':')?;
        Some(makedev(major.parse().ok()?, minor.parse().ok()?))
    };
    parent.and_then(parse).unwrap_or(device)
}
