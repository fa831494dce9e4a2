//! Paths as systemd writes them in the names of units.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};

/// What `systemd-escape --path` prints for an absolute path without `..`.
pub fn escape(path: &Path) -> String {
    let mut name = String::new();
    for part in path.components().filter(|part| matches!(part, Component::Normal(_))) {
        if !name.is_empty() {
            name.push('-');
        }
        for &byte in part.as_os_str().as_bytes() {
            if byte.is_ascii_alphanumeric() || byte == b':' || byte == b'_' || (byte == b'.' && !name.is_empty()) {
                name.push(byte.into());
            } else {
                name += &format!("\\x{byte:02x}");
            }
        }
    }
    if name.is_empty() { "-".into() } else { name }
}

/// `None` unless [`escape`] gives this name for some path.
pub fn unescape(name: &str) -> Option<PathBuf> {
    let slashed = format!("/{}", name.replace('-', "/"));
    let mut pieces = slashed.split("\\x");
    let mut bytes = Vec::from(pieces.next()?);
    for piece in pieces {
        let (digits, rest) = piece.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(digits, 16).ok()?);
        bytes.extend(rest.bytes());
    }
    Some(PathBuf::from(OsString::from_vec(bytes))).filter(|path| escape(path) == name)
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;

    use super::*;

    #[test]
    fn names_are_those_of_systemd_escape() {
        for (path, name) in [
            (&b"/srv/pool"[..], "srv-pool"),
            (b"/srv//my-pool/", r"srv-my\x2dpool"),
            (b"/.a/.b c/d:e_f", r"\x2ea-.b\x20c-d:e_f"),
            (b"/caf\xc3\xa9/\xff\\x41%", r"caf\xc3\xa9-\xff\x5cx41\x25"),
            (b"/", "-"),
        ] {
            let path = Path::new(OsStr::from_bytes(path));
            assert_eq!((escape(path).as_str(), unescape(name).as_deref()), (name, Some(path)));
        }
        for name in ["", "a--b", "a b", r"a\x2", r"a\xzz", "a\\x\u{e9}", "a-..-b"] {
            assert_eq!(unescape(name), None, "{name}");
        }
    }
}
