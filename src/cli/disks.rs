//! Turns what was typed after `--disks` into absolute paths.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};

use super::exit::{Failure, Result};
use crate::error::Error;
use crate::text::{escape, show};

/// A longer range is a slip of the finger, and would make that many directories.
const LONGEST_RANGE: u64 = 1000;

pub fn expand(words: &[OsString]) -> Result<Vec<PathBuf>> {
    let exists = |word: &[u8]| Path::new(OsStr::from_bytes(word)).symlink_metadata().is_ok();
    let mut paths = Vec::new();
    for word in words {
        for path in expand_word(word.as_bytes(), &exists).map_err(Failure::Usage)? {
            paths.push(absolute(Path::new(&OsString::from_vec(path)))?);
        }
    }
    Ok(paths)
}

/// Without `.`, `..` or a trailing slash. Links stay, since they may be what names a disk, unless
/// a `..` climbs out of one.
pub fn absolute(path: &Path) -> Result<PathBuf> {
    let cannot = |error| Error::from(error).context(format!("cannot find \"{}\"", show(path)));
    let mut clean = PathBuf::new();
    for part in std::path::absolute(path).map_err(cannot)?.components() {
        if part == Component::ParentDir {
            if clean.read_link().is_ok() {
                clean = clean.canonicalize().map_err(cannot)?;
            }
            clean.pop();
        } else {
            clean.push(part);
        }
    }
    Ok(clean)
}

/// `exists` is asked only about words that could be read in two ways: a disk may hang.
fn expand_word(word: &[u8], exists: &impl Fn(&[u8]) -> bool) -> Result<Vec<Vec<u8>>, String> {
    if word.is_empty() {
        return Err("one of the disks is an empty word; check for a stray comma or an unset variable".into());
    }
    let has_dots = word.split(|&byte| byte == b'/').any(|part| part != b".." && dots(part).next().is_some());
    if !(has_dots || word.contains(&b',') || word.contains(&b'*')) || exists(word) {
        return Ok(vec![word.to_vec()]);
    }
    let shown = escape(word);
    if word.contains(&b',') {
        let items = word.split(|&byte| byte == b',').map(|item| expand_word(item, exists));
        return Ok(items.collect::<Result<Vec<_>, _>>()?.concat());
    }
    if word.contains(&b'*') {
        return Err(format!("no shell has expanded {shown}, or nothing matches it; give a range such as d1..d12"));
    }
    let word = without_braces(word);
    let range = dots(&word).find_map(|at| Range::parse(&word[..at], &word[at + 2..])).ok_or_else(|| {
        format!("{shown} is neither a path that exists nor a range; write one as d1..d12, /srv/disk01..disk12 or /srv/d1..12")
    })?;
    if range.first > range.last {
        return Err(format!("the range {shown} runs backwards; put the lower number first"));
    }
    if range.last - range.first >= LONGEST_RANGE {
        return Err(format!("the range {shown} names more than {LONGEST_RANGE} disks; check its numbers"));
    }
    let name = |number| [range.stem, format!("{number:0width$}", width = range.width).as_bytes(), range.tail].concat();
    Ok((range.first..=range.last).map(name).collect())
}

fn dots(word: &[u8]) -> impl Iterator<Item = usize> {
    word.windows(2).enumerate().filter(|(_, pair)| pair == b"..").map(|(at, _)| at)
}

/// `d{1..12}` arrives as typed from fstab and from shells that do not expand braces.
fn without_braces(word: &[u8]) -> Vec<u8> {
    let open = word.iter().rposition(|&byte| byte == b'{');
    let close = word.iter().rposition(|&byte| byte == b'}');
    match open.zip(close) {
        Some((open, close)) if open < close && dots(&word[open..close]).next().is_some() => {
            [&word[..open], &word[open + 1..close], &word[close + 1..]].concat()
        }
        _ => word.to_vec(),
    }
}

/// `stem`, a number of at least `width` digits, and `tail`.
struct Range<'a> {
    stem: &'a [u8],
    first: u64,
    last: u64,
    width: usize,
    tail: &'a [u8],
}

impl<'a> Range<'a> {
    /// Tries each number in `from`, last first. `to` repeats the stem or its last parts, or none.
    fn parse(from: &'a [u8], to: &'a [u8]) -> Option<Self> {
        let starts_number = |&at: &usize| from[at].is_ascii_digit() && (at == 0 || !from[at - 1].is_ascii_digit());
        (0..from.len()).rev().filter(starts_number).find_map(|at| {
            let (stem, rest) = from.split_at(at);
            let (digits, first, own_tail) = number(rest)?;
            let repeats = (0..=at).filter(|&cut| cut == 0 || cut == at || stem[cut - 1] == b'/');
            let (last_digits, last, tail) = repeats.filter_map(|cut| to.strip_prefix(&stem[cut..])).find_map(number)?;
            let width = if digits[0] == b'0' { digits.len() } else { 1 };
            let padded_alike = last_digits[0] != b'0' || last_digits.len() == width;
            let ends_alike = own_tail == tail || (own_tail.is_empty() && tail.starts_with(b"/"));
            (padded_alike && ends_alike).then_some(Self { stem, first, last, width, tail })
        })
    }
}

/// The digits at the start, their value, and the rest.
fn number(text: &[u8]) -> Option<(&[u8], u64, &[u8])> {
    let (digits, rest) = text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count());
    Some((digits, str::from_utf8(digits).ok()?.parse().ok()?, rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expanded(word: &str) -> Result<String, String> {
        let paths = expand_word(word.as_bytes(), &|path| path == b"a,b" || path == b"v1..2")?;
        Ok(paths.iter().map(|path| escape(path)).collect::<Vec<_>>().join("|"))
    }

    #[test]
    fn every_form_of_range_expands() {
        for (word, paths) in [
            ("d9..d11", "d9|d10|d11"),
            ("/srv/disk09..disk11", "/srv/disk09|/srv/disk10|/srv/disk11"),
            ("/srv/d1..2", "/srv/d1|/srv/d2"),
            ("/srv/d1../srv/d2", "/srv/d1|/srv/d2"),
            ("../d1..../d2", "../d1|../d2"),
            ("../bay 2/d0..d1/", "../bay 2/d0/|../bay 2/d1/"),
            ("/mnt/d1..2/pbfs", "/mnt/d1/pbfs|/mnt/d2/pbfs"),
            ("/mnt/d1/p7../mnt/d2/p7", "/mnt/d1/p7|/mnt/d2/p7"),
            ("d1/..d2/", "d1/|d2/"),
            ("d{1..2}", "d1|d2"),
            ("1..2", "1|2"),
            ("d3..d3", "d3"),
            ("x,d1..d2,v1..2", "x|d1|d2|v1..2"),
            ("../d1", "../d1"),
            ("d1/../d2", "d1/../d2"),
            ("a,b", "a,b"),
        ] {
            assert_eq!(expanded(word).as_deref(), Ok(paths), "{word}");
        }
    }

    #[test]
    fn a_mistyped_range_is_never_taken_for_a_path() {
        let words = ["d1...d12", "d1..e12", "d12..d1", "d..d12", "d1..", "..d12", "d1..d012", "d1..d12x", "d1..d99999"];
        for word in words.into_iter().chain(["d1..d99999999999999999999999", "da..dl", "d1..d4..d8", "d*"]) {
            assert!(expanded(word).is_err_and(|message| message.contains(word)), "{word}: {:?}", expanded(word));
        }
        assert!(expanded("d1,,d2").is_err());
    }

    #[test]
    fn paths_are_cleaned_as_the_kernel_reads_them() {
        let temp = tempfile::tempdir().unwrap();
        let top = temp.path().canonicalize().unwrap();
        std::fs::create_dir_all(top.join("a/b")).unwrap();
        std::os::unix::fs::symlink("a/b", top.join("link")).unwrap();
        assert_eq!(absolute(&top.join("./a/b/../../link//")).unwrap().as_os_str(), top.join("link"));
        assert_eq!(absolute(&top.join("link/../d1")).unwrap(), top.join("a/d1"));
    }
}
