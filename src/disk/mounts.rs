//! Finds the mount that an open directory lies in, and the drive under that.

use std::ffi::OsString;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, major, makedev, minor, statx};

/// The types of filesystem that never overwrite a block in place.
const COPY_ON_WRITE: [&[u8]; 5] = [b"btrfs", b"zfs", b"fuse.zfs", b"bcachefs", b"nilfs2"];

/// A mount, as the kernel's table describes it. The paths are empty if it is not known.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Mount {
    /// The directory of the filesystem that is mounted: `/`, except for a bind mount or a subvolume.
    pub root: PathBuf,
    /// Where it is mounted.
    pub path: PathBuf,
    /// Whether overwriting a file needs free space.
    pub copies_on_write: bool,
}

impl Mount {
    pub(super) fn of(dir: BorrowedFd<'_>) -> Option<Self> {
        let about = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", dir.as_raw_fd())).ok()?;
        let id = about.lines().find_map(|line| line.strip_prefix("mnt_id:"))?.trim();
        Self::find(&std::fs::read("/proc/self/mountinfo").ok()?, id)
    }

    fn find(table: &[u8], id: &str) -> Option<Self> {
        let start = format!("{id} ");
        let line = table.split(|&byte| byte == b'\n').find(|line| line.starts_with(start.as_bytes()))?;
        let mut fields = line.split(|&byte| byte == b' ');
        let as_path = |field| PathBuf::from(OsString::from_vec(unescape_mount_field(field)));
        let (root, path) = (as_path(fields.nth(3)?), as_path(fields.next()?));
        let kind = fields.skip_while(|&field| field != b"-").nth(1)?;
        Some(Self { root, path, copies_on_write: COPY_ON_WRITE.contains(&kind) })
    }

    /// The path of `dir`, which lies in this mount, from the top of the filesystem.
    pub(super) fn subtree(&self, dir: BorrowedFd<'_>) -> Option<PathBuf> {
        let real = real_path(dir).ok()?;
        Some(self.root.components().chain(real.strip_prefix(&self.path).ok()?.components()).collect())
    }
}

/// In its table of mounts, the kernel writes white space and backslashes as three octal digits.
pub fn unescape_mount_field(mut field: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(field.len());
    while let [first, rest @ ..] = field {
        let octal = rest.get(..3).filter(|_| *first == b'\\');
        let escaped = octal.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(*first));
        field = if escaped.is_some() { &rest[3..] } else { rest };
    }
    bytes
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_a_mount_by_its_id() {
        let table = b"21 1 8:1 /srv/my\\040disk /d3 rw shared:1 - ext4 /dev/sda1 rw\n\
                      2 1 0:40 / /tank rw - zfs tank rw\n\
                      3 1 0:41\n";
        let mount =
            |root: &str, path: &str, copies_on_write| Mount { root: root.into(), path: path.into(), copies_on_write };
        assert_eq!(Mount::find(table, "21"), Some(mount("/srv/my disk", "/d3", false)));
        assert_eq!(Mount::find(table, "2"), Some(mount("/", "/tank", true)));
        assert_eq!(Mount::find(table, "3"), None);
        assert_eq!(Mount::find(table, "4"), None);
    }
}
