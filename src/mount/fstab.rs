//! The filesystems that are meant to be mounted, as fstab(5) lists them.

use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use super::table::unescape;
use crate::error::{Error, Result};
use crate::text::show;

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// May stand in front of the disks in a pool's source, so that nobody takes the source for a path.
pub const DISKS_PREFIX: &str = "disks:";

const POOL_KINDS: [&str; 3] = ["pbfs", "fuse.pbfs", "fuseblk.pbfs"];
/// Those that systemd mounts after the network even without `_netdev`.
const NETWORK_KINDS: &str =
    "afs ceph cifs davfs gfs gfs2 glusterfs lustre ncp ncpfs nfs nfs4 ocfs2 orangefs pvfs2 smb3 smbfs sshfs";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Line {
    pub source: OsString,
    pub mount_point: PathBuf,
    pub kind: OsString,
    pub options: OsString,
    /// Counted from 1.
    pub number: usize,
}

impl Line {
    pub fn is_pool(&self) -> bool {
        POOL_KINDS.iter().any(|&kind| self.kind == kind) && self.mount_point.is_absolute()
    }

    pub fn is_bind(&self) -> bool {
        self.has_option("bind") || self.has_option("rbind")
    }

    /// With any value, or none.
    pub fn has_option(&self, name: &str) -> bool {
        let mut options = self.options.as_bytes().split(|&byte| byte == b',');
        options.any(|option| option.split(|&byte| byte == b'=').next() == Some(name.as_bytes()))
    }

    /// Whether systemd mounts it after the network, or after some other unit that may start late.
    pub fn may_need_services(&self) -> bool {
        let kind = self.kind.to_str().unwrap_or_default().trim_start_matches("fuse.");
        NETWORK_KINDS.split(' ').any(|remote| remote == kind)
            || ["_netdev", "x-systemd.after", "x-systemd.requires"].iter().any(|name| self.has_option(name))
    }
}

/// The word that names the disks in a pool's source.
pub fn disks_in(source: &OsStr) -> &OsStr {
    source.as_bytes().strip_prefix(DISKS_PREFIX.as_bytes()).map_or(source, OsStr::from_bytes)
}

/// `LIBMOUNT_FSTAB` names another file, as it does for mount(8).
pub fn path() -> PathBuf {
    std::env::var_os("LIBMOUNT_FSTAB").map_or("/etc/fstab".into(), PathBuf::from)
}

/// A machine without the file has no lines.
pub fn read() -> Result<Vec<Line>> {
    match std::fs::read(path()) {
        Ok(text) => Ok(parse(&text)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        Err(error) => Err(Error::from(error).context(format!("cannot read {}", show(&path())))),
    }
}

/// Like mount(8), it passes over lines with too few fields.
fn parse(text: &[u8]) -> Vec<Line> {
    let parse_line = |(line, number): (&[u8], usize)| {
        let fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        let mut fields = fields.map(|field| OsString::from_vec(unescape(field)));
        let (source, mount_point, kind) = (fields.next()?, fields.next()?.into(), fields.next()?);
        Some(Line { source, mount_point, kind, options: fields.next().unwrap_or_default(), number })
    };
    let lines = text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text).split(|&byte| byte == b'\n');
    lines.zip(1..).filter(|(line, _)| !line.trim_ascii_start().starts_with(b"#")).filter_map(parse_line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_escapes_and_line_ends_are_understood() {
        let lines =
            parse(b"\xef\xbb\xbf  # a b c\n\nLABEL=d1\t/srv/bay\\0401 ext4 nofail 0 2\r\nshort line\na /b pbfs\r\n");
        let line = |number, source: &str, mount_point: &str, kind: &str, options: &str| Line {
            source: source.into(),
            mount_point: mount_point.into(),
            kind: kind.into(),
            options: options.into(),
            number,
        };
        assert_eq!(lines, [line(3, "LABEL=d1", "/srv/bay 1", "ext4", "nofail"), line(5, "a", "/b", "pbfs", "")]);
    }
}
