//! The kernel's mount table, and paths resolved without entering a pbfs mount.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};

use super::address::Address;
use crate::error::{Error, Result};

const MOUNTINFO: &str = "/proc/self/mountinfo";
const MAX_LINKS: usize = 40;
const KIND: &str = "fuse.pbfs";
const BLKDEV_KIND: &str = "fuseblk.pbfs";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub id: u64,
    /// The major and minor number of its filesystem.
    pub device: (u32, u32),
    /// The directory of the filesystem that is mounted: `/`, except for a bind mount or a subvolume.
    pub root: PathBuf,
    pub path: PathBuf,
    /// The type of filesystem.
    pub kind: String,
    /// As a rule, its device.
    pub source: String,
    /// The address of the daemon, if this is a pbfs mount.
    pub address: Option<Address>,
    /// The user who mounted it.
    pub owner: u32,
}

impl Entry {
    /// Whether the kernel makes whoever unmounts it wait for the daemon.
    pub fn is_blkdev(&self) -> bool {
        self.kind == BLKDEV_KIND
    }
}

pub struct MountTable(Vec<Entry>);

impl MountTable {
    pub fn read() -> Result<Self> {
        let unreadable =
            |error| Error::from(error).context(format!("pbfs needs /proc mounted; cannot read {MOUNTINFO}"));
        Ok(Self::parse(&std::fs::read(MOUNTINFO).map_err(unreadable)?))
    }

    pub(super) fn parse(text: &[u8]) -> Self {
        Self(text.split(|&byte| byte == b'\n').filter_map(parse_line).collect())
    }

    pub(super) fn with_id(&self, id: u64) -> Option<&Entry> {
        self.0.iter().find(|entry| entry.id == id)
    }

    pub(super) fn has_device(&self, device: (u32, u32)) -> bool {
        self.0.iter().any(|entry| entry.device == device)
    }

    /// The pbfs mounts, each with the address of its daemon.
    pub fn pools(&self) -> impl Iterator<Item = (&Entry, &Address)> {
        self.0.iter().filter_map(|entry| Some((entry, entry.address.as_ref()?)))
    }

    /// The topmost mount at a resolved path.
    pub fn at(&self, path: &Path) -> Option<&Entry> {
        self.0.iter().rfind(|entry| entry.path == path)
    }

    /// The innermost pbfs mount at or above a resolved path.
    pub fn pool_around(&self, path: &Path) -> Option<&Entry> {
        path.ancestors().filter_map(|dir| self.at(dir)).find(|entry| entry.address.is_some())
    }

    /// Follows the symbolic links in an absolute path, which need not exist. What lies in a pbfs
    /// mount is taken as written, since its daemon may be dead, or may be the caller.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        let mut resolved = PathBuf::new();
        self.follow(path, &mut resolved, &mut 0);
        resolved
    }

    fn follow(&self, path: &Path, resolved: &mut PathBuf, links: &mut usize) {
        for part in path.components() {
            match part {
                Component::CurDir => continue,
                Component::ParentDir => {
                    resolved.pop();
                    continue;
                }
                part => resolved.push(part),
            }
            let opaque = self.at(resolved).is_some() || self.pool_around(resolved).is_some();
            if !opaque
                && *links < MAX_LINKS
                && let Ok(target) = resolved.read_link()
            {
                *links += 1;
                resolved.pop();
                self.follow(&target, resolved, links);
            }
        }
    }
}

/// The crates that parse this file take it for text, and paths are bytes.
fn parse_line(line: &[u8]) -> Option<Entry> {
    let mut fields = line.split(|&byte| byte == b' ');
    let id = str::from_utf8(fields.next()?).ok()?.parse().ok()?;
    let (major, minor) = str::from_utf8(fields.nth(1)?).ok()?.split_once(':')?;
    let device = (major.parse().ok()?, minor.parse().ok()?);
    let as_path = |field| PathBuf::from(OsString::from_vec(unescape(field)));
    let (root, path) = (as_path(fields.next()?), as_path(fields.next()?));
    let mut fields = fields.skip_while(|&field| field != b"-").skip(1).map(String::from_utf8_lossy);
    let (kind, source, options) = (fields.next()?, fields.next()?, fields.next()?);
    let owner = options.split(',').find_map(|option| option.strip_prefix("user_id=")?.parse().ok());
    let address = Address::from_source(&source).filter(|_| kind == KIND || kind == BLKDEV_KIND);
    Some(Entry {
        id,
        device,
        root,
        path,
        kind: kind.into_owned(),
        source: source.into_owned(),
        address,
        owner: owner.unwrap_or(0),
    })
}

/// In its table of mounts, the kernel writes white space and backslashes as three octal digits.
pub(super) fn unescape(mut field: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(field.len());
    while let [first, rest @ ..] = field {
        let octal = rest.get(..3).filter(|_| *first == b'\\');
        let escaped = octal.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(*first));
        field = if escaped.is_some() { &rest[3..] } else { rest };
    }
    bytes
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn finds_the_topmost_pbfs_mount_and_its_owner() {
        let table = MountTable::parse(
            b"1 0 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n\
              2 1 0:40 / /srv/my\\040pool rw - autofs systemd-1 rw\n\
              3 2 0:41 / /srv/my\\040pool rw shared:2 master:3 - fuse.pbfs pbfs:ab-cd rw,user_id=1000,group_id=7\n\
              4 1 0:42 / /srv/other rw - tmpfs pbfs:ab-cd rw\n",
        );
        let entry = table.pool_around(Path::new("/srv/my pool/a/b")).unwrap();
        assert_eq!((entry.path.to_str(), entry.owner), (Some("/srv/my pool"), 1000));
        assert_eq!(entry.address.as_ref().unwrap().to_string(), "pbfs:ab-cd");
        assert_eq!(table.pool_around(Path::new("/srv/other")), None);
    }

    #[test]
    fn follows_links_except_inside_a_pool() {
        let temp = tempfile::tempdir().unwrap();
        let top = temp.path().canonicalize().unwrap();
        std::fs::create_dir_all(top.join("a/mnt")).unwrap();
        symlink("a/mnt", top.join("link")).unwrap();
        symlink("/elsewhere", top.join("a/mnt/inner")).unwrap();
        symlink("loop", top.join("loop")).unwrap();
        let table =
            MountTable::parse(format!("1 0 0:9 / {}/a/mnt rw - fuse.pbfs pbfs:a-b rw", top.display()).as_bytes());
        assert_eq!(table.resolve(&top.join("link/inner")), top.join("a/mnt/inner"));
        assert_eq!(table.resolve(&top.join("link/../new")), top.join("a/new"));
        assert_eq!(table.resolve(&top.join("loop")), top.join("loop"));
        assert_eq!(MountTable(Vec::new()).resolve(&top.join("link/inner")), Path::new("/elsewhere"));
    }
}
