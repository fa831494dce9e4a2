//! Compares a file of the target with the pool's, which has the same length.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use super::failure::{failed, taken};
use super::report::Tally;
use super::source::{CHUNK, Source, append};
use crate::error::Result;

/// A write that is cut short leaves each of these either written or not.
const SECTOR: u64 = 512;

/// Where the two are not known to be equal.
#[derive(Default)]
pub(super) struct Gaps {
    /// The target has zeros, and the pool has data.
    pub fillable: Vec<Range<u64>>,
    /// The target has zeros, and the pool cannot be read.
    pub lost: Vec<Range<u64>>,
    /// Whether the target has data where the pool cannot be read.
    pub has_unchecked: bool,
}

/// Fails if the target has any data that differs from the pool's.
pub(super) fn compare(source: Source, file: &File, tally: &mut Tally) -> Result<Gaps> {
    let (mut gaps, mut reached) = (Gaps::default(), 0);
    source.read(0..source.inode.size, &mut |range, bytes| {
        tally.advance(range.end - range.start);
        expect_zeros(file, std::mem::replace(&mut reached, range.end)..range.start)?;
        let found = read(file, &range)?;
        match bytes {
            Some(bytes) if bytes == found => {}
            Some(bytes) => find_fillable(range.start, bytes, &found, &mut gaps.fillable)?,
            None if is_zero(&found) => append(&mut gaps.lost, range),
            None => gaps.has_unchecked = true,
        }
        Ok(())
    })?;
    expect_zeros(file, reached..source.inode.size)?;
    Ok(gaps)
}

fn find_fillable(offset: u64, wanted: &[u8], found: &[u8], fillable: &mut Vec<Range<u64>>) -> Result<()> {
    let (mut at, end) = (offset, offset + found.len() as u64);
    while at < end {
        let next = (at + 1).next_multiple_of(SECTOR).min(end);
        let sector = (at - offset) as usize..(next - offset) as usize;
        if is_zero(&found[sector.clone()]) {
            append(fillable, at..next);
        } else if wanted.get(sector.clone()) != Some(&found[sector]) {
            return Err(taken());
        }
        at = next;
    }
    Ok(())
}

/// For a hole of the pool's file, which may be far too long to read.
fn expect_zeros(file: &File, mut range: Range<u64>) -> Result<()> {
    while !range.is_empty() {
        let start = match seek(file, SeekFrom::Data(range.start)) {
            Err(Errno::NXIO) => break,
            data => data.unwrap_or(range.start).clamp(range.start, range.end),
        };
        range.start = range.end.min(start + CHUNK);
        if !is_zero(&read(file, &(start..range.start))?) {
            return Err(taken());
        }
    }
    Ok(())
}

fn read(file: &File, range: &Range<u64>) -> Result<Vec<u8>> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    file.read_exact_at(&mut bytes, range.start).map_err(failed("read the file that the target has already"))?;
    Ok(bytes)
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}
