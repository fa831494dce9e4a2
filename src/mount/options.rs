//! The options of a mount that are the kernel's business.

use rustix::mount::MountFlags;

use crate::error::{Error, Result};
use crate::text::escape;

/// A flag, the option that sets it and the one that clears it.
const SWITCHES: [(MountFlags, &str, &str); 6] = [
    (MountFlags::NOSUID, "nosuid", "suid"),
    (MountFlags::NODEV, "nodev", "dev"),
    (MountFlags::NOEXEC, "noexec", "exec"),
    (MountFlags::SYNCHRONOUS, "sync", "async"),
    (MountFlags::DIRSYNC, "dirsync", "nodirsync"),
    (MountFlags::NOSYMFOLLOW, "nosymfollow", "symfollow"),
];

/// Reads never change access times, and permissions are always checked.
const WITHOUT_EFFECT: [&str; 16] = [
    "defaults",
    "default_permissions",
    "atime",
    "noatime",
    "diratime",
    "nodiratime",
    "relatime",
    "norelatime",
    "strictatime",
    "nostrictatime",
    "lazytime",
    "nolazytime",
    "iversion",
    "noiversion",
    "acl",
    "user_xattr",
];

/// The kernel also reads this much around each page that is touched through mmap. With less, streams
/// come in requests that are too short to be fast.
const DEFAULT_READAHEAD: u32 = 256 << 10;

const DEFAULT: MountFlags = MountFlags::NOSUID.union(MountFlags::NODEV);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MountOptions {
    /// What `findmnt` and `df` show as the source.
    pub source: String,
    pub read_only: bool,
    pub allow_other: bool,
    /// Mounts as `fuseblk`, for which the kernel waits in `sync` and `umount`.
    pub blkdev: bool,
    /// In bytes, if the default is not wanted.
    pub readahead: Option<u32>,
    /// Generic flags such as `noexec`. Of two that disagree, the later counts.
    pub flags: Vec<String>,
}

fn apply(flags: MountFlags, option: &str) -> Result<MountFlags> {
    match SWITCHES.iter().find(|(_, set, clear)| [*set, *clear].contains(&option)) {
        Some(&(flag, set, _)) => Ok(if option == set { flags | flag } else { flags - flag }),
        None if WITHOUT_EFFECT.contains(&option) => Ok(flags),
        None => Err(Error::refused(format!("unknown mount option `{}`; see pbfs-mount(8)", escape(option.as_bytes())))),
    }
}

impl MountOptions {
    /// Takes one word of `-o`: `ro`, `rw`, `allow_other`, `blkdev`, `noblkdev` or a generic flag.
    pub fn set(&mut self, option: &str) -> Result<()> {
        match option {
            "ro" | "rw" => self.read_only = option == "ro",
            "allow_other" => self.allow_other = true,
            "blkdev" | "noblkdev" => self.blkdev = option == "blkdev",
            _ => apply(DEFAULT, option).map(|_| self.flags.push(option.to_owned()))?,
        }
        Ok(())
    }

    pub fn kernel_flags(&self) -> Result<MountFlags> {
        let mut flags = self.flags.iter().try_fold(DEFAULT, |flags, option| apply(flags, option))?;
        flags.set(MountFlags::RDONLY, self.read_only);
        Ok(flags | MountFlags::NOATIME)
    }

    pub fn readahead(&self) -> u32 {
        self.readahead.unwrap_or(DEFAULT_READAHEAD)
    }

    pub(super) fn source(&self) -> &str {
        if self.source.is_empty() { "pbfs" } else { &self.source }
    }

    /// For the FUSE driver itself.
    pub(super) fn driver_options(&self) -> &'static str {
        if self.allow_other { "default_permissions,allow_other" } else { "default_permissions" }
    }

    pub(super) fn for_fusermount(&self) -> Result<String> {
        let flags = self.kernel_flags()?;
        let source = self.source().replace('\\', r"\\").replace(',', r"\,");
        let mut words = vec![if self.read_only { "ro" } else { "rw" }, "noatime", self.driver_options()];
        let changed = SWITCHES.iter().filter(|(flag, ..)| (flags ^ DEFAULT).contains(*flag));
        words.extend(changed.map(|&(flag, set, clear)| if flags.contains(flag) { set } else { clear }));
        Ok(format!("{},subtype=pbfs,fsname={source}", words.join(",")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn later_options_win_and_the_source_cannot_add_any() {
        let mut options = MountOptions { source: r"a,dev\".into(), ..MountOptions::default() };
        "rw,ro,dev,nodev,suid,noexec,relatime,allow_other".split(',').for_each(|word| options.set(word).unwrap());
        let flags = MountFlags::RDONLY | MountFlags::NODEV | MountFlags::NOEXEC | MountFlags::NOATIME;
        assert_eq!(options.kernel_flags(), Ok(flags));
        let words = r"ro,noatime,default_permissions,allow_other,suid,noexec,subtype=pbfs,fsname=a\,dev\\";
        assert_eq!(options.for_fusermount().unwrap(), words);
    }

    #[test]
    fn an_unknown_option_is_named() {
        assert!(MountOptions::default().set("noexce").unwrap_err().to_string().contains("`noexce`"));
    }
}
