//! Ranges of numbered paths, such as `d1..d12`.

use crate::text::escape;

/// A longer range is a slip of the finger, and would make that many directories.
pub const LONGEST: u64 = 1000;

/// Whether it has two dots that are not the name of a parent directory.
pub fn may_be_one(word: &[u8]) -> bool {
    word.split(|&byte| byte == b'/').any(|part| part != b".." && dots(part).next().is_some())
}

pub fn expand(word: &[u8]) -> Result<Vec<Vec<u8>>, String> {
    let shown = escape(word);
    let range = dots(word).find_map(|at| Range::parse(&word[..at], &word[at + 2..])).ok_or_else(|| {
        format!("{shown} is neither a path that exists nor a range; write one as d1..d12, /srv/disk01..disk12 or /srv/d1..12")
    })?;
    if range.first > range.last {
        return Err(format!("the range {shown} runs backwards; put the lower number first"));
    }
    if range.last - range.first >= LONGEST {
        return Err(format!("the range {shown} names more than {LONGEST} disks; check its numbers"));
    }
    let name = |number| [range.stem, format!("{number:0width$}", width = range.width).as_bytes(), range.tail].concat();
    Ok((range.first..=range.last).map(name).collect())
}

fn dots(word: &[u8]) -> impl Iterator<Item = usize> {
    word.windows(2).enumerate().filter(|(_, pair)| pair == b"..").map(|(at, _)| at)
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
