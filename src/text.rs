//! Turns names, which are bytes, and sizes into text for people.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// One line of valid UTF-8 from which the bytes can be recovered: control characters and invalid
/// bytes become `\xNN`, and a backslash is doubled.
pub fn escape(name: &[u8]) -> String {
    fn hex(text: &mut String, bytes: &[u8]) {
        for byte in bytes {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    let mut text = String::with_capacity(name.len());
    for chunk in name.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '\\' => text.push_str("\\\\"),
                c if c.is_control() => hex(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes()),
                c => text.push(c),
            }
        }
        hex(&mut text, chunk.invalid());
    }
    text
}

pub fn show(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

/// The paths with commas between them.
pub fn show_all<'a>(paths: impl IntoIterator<Item = &'a Path>) -> String {
    paths.into_iter().map(show).collect::<Vec<_>>().join(", ")
}

/// A byte count in binary units, such as `1.5 GiB`.
pub fn size(bytes: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    match bytes.checked_ilog2().unwrap_or(0) / 10 {
        0 => format!("{bytes} B"),
        unit => format!("{:.1} {}", bytes as f64 / (1u64 << (10 * unit)) as f64, UNITS[unit as usize]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_becomes_one_line_of_text() {
        assert_eq!(escape("caf\u{e9} 1".as_bytes()), "caf\u{e9} 1");
        assert_eq!(escape(b"a\n\xff\\x41\x1b"), r"a\x0a\xff\\x41\x1b");
    }

    #[test]
    fn sizes_take_the_largest_unit() {
        assert_eq!([0, 1023, 1536, u64::MAX].map(size), ["0 B", "1023 B", "1.5 KiB", "16.0 EiB"]);
    }
}
