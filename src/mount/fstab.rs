//! The filesystems that are meant to be mounted, as fstab(5) lists them.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use super::table::unescape;
use crate::error::{Error, Result};
use crate::text::show;

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Line {
    pub source: OsString,
    pub mount_point: PathBuf,
    pub kind: OsString,
    pub options: OsString,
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
    let parse_line = |line: &[u8]| {
        let fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        let mut fields = fields.map(|field| OsString::from_vec(unescape(field)));
        let (source, mount_point, kind) = (fields.next()?, fields.next()?.into(), fields.next()?);
        Some(Line { source, mount_point, kind, options: fields.next().unwrap_or_default() })
    };
    let lines = text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text).split(|&byte| byte == b'\n');
    lines.filter(|line| !line.trim_ascii_start().starts_with(b"#")).filter_map(parse_line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_escapes_and_line_ends_are_understood() {
        let lines =
            parse(b"\xef\xbb\xbf  # a b c\n\nLABEL=d1\t/srv/bay\\0401 ext4 nofail 0 2\r\nshort line\na /b pbfs\r\n");
        let line = |source: &str, mount_point: &str, kind: &str, options: &str| Line {
            source: source.into(),
            mount_point: mount_point.into(),
            kind: kind.into(),
            options: options.into(),
        };
        assert_eq!(lines, [line("LABEL=d1", "/srv/bay 1", "ext4", "nofail"), line("a", "/b", "pbfs", "")]);
    }
}
