//! Finds the mount that an open directory lies in.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, statx};

use super::storage::{Nameplate, Storage, Sysfs};
use super::table::MountTable;

/// The types of filesystem that never overwrite a block in place.
const COPY_ON_WRITE: [&str; 5] = ["btrfs", "zfs", "fuse.zfs", "bcachefs", "nilfs2"];

/// A mount, as the kernel's table describes it. The paths are empty if it is not known.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Mount {
    /// The directory of the filesystem that is mounted: `/`, except for a bind mount or a subvolume.
    pub root: PathBuf,
    /// Where it is mounted.
    pub path: PathBuf,
    /// Whether overwriting a file needs free space.
    pub copies_on_write: bool,
    /// Whether the kernel says that it lies on a rotating disk, and is likely to know.
    pub rotates: bool,
    pub storage: Storage,
    pub nameplate: Nameplate,
}

impl Mount {
    pub fn of(dir: BorrowedFd<'_>) -> Option<Self> {
        let about = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", dir.as_raw_fd())).ok()?;
        let id = about.lines().find_map(|line| line.strip_prefix("mnt_id:"))?.trim().parse().ok()?;
        let (table, sysfs) = (MountTable::read().ok()?, Sysfs::of_this_machine());
        let entry = table.with_id(id)?;
        let (rotates, storage, nameplate) = (sysfs.rotates(entry), sysfs.storage(entry), sysfs.nameplate(entry));
        Some(Self { rotates, storage, nameplate, ..Self::find(&table, id)? })
    }

    fn find(table: &MountTable, id: u64) -> Option<Self> {
        let entry = table.with_id(id)?;
        let copies_on_write = COPY_ON_WRITE.contains(&entry.kind.as_str());
        Some(Self { root: entry.root.clone(), path: entry.path.clone(), copies_on_write, ..Self::default() })
    }

    /// The path of `dir`, which lies in this mount, from the top of the filesystem.
    pub fn subtree(&self, dir: BorrowedFd<'_>) -> Option<PathBuf> {
        let real = real_path(dir).ok()?;
        Some(self.root.components().chain(real.strip_prefix(&self.path).ok()?.components()).collect())
    }
}

fn real_path(dir: BorrowedFd<'_>) -> io::Result<PathBuf> {
    std::fs::read_link(format!("/proc/self/fd/{}", dir.as_raw_fd()))
}

pub fn mount_point(dir: BorrowedFd<'_>) -> io::Result<PathBuf> {
    let real = real_path(dir)?;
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_a_mount_by_its_id() {
        let table = &MountTable::parse(
            b"21 1 8:1 /srv/my\\040disk /d3 rw shared:1 - ext4 /dev/sda1 rw\n\
                      2 1 0:40 / /tank rw - zfs tank rw\n\
                      3 1 0:41\n",
        );
        let mount = |root: &str, path: &str, copies_on_write| Mount {
            root: root.into(),
            path: path.into(),
            copies_on_write,
            ..Mount::default()
        };
        assert_eq!(Mount::find(table, 21), Some(mount("/srv/my disk", "/d3", false)));
        assert_eq!(Mount::find(table, 2), Some(mount("/", "/tank", true)));
        assert_eq!(Mount::find(table, 3), None);
        assert_eq!(Mount::find(table, 4), None);
    }
}
