//! Reads the bytes of one file of the pool, around its holes and around what cannot be read.

use std::ops::Range;

use crate::disk::{self, BLOCK};
use crate::error::Result;
use crate::fs::{Fs, Inode};

pub(super) const CHUNK: u64 = 1 << 20;

/// Takes each range in order, with its bytes unless they are lost.
type Each<'a> = &'a mut dyn FnMut(Range<u64>, Option<&[u8]>) -> Result<()>;

#[derive(Clone, Copy)]
pub(super) struct Source<'a> {
    pub fs: &'a Fs,
    pub inode: &'a Inode,
}

impl Source<'_> {
    /// Goes through the data within `range`. Fails if `each` does, or for want of permission.
    pub fn read(self, range: Range<u64>, each: Each<'_>) -> Result<()> {
        let mut at = range.start;
        while at < range.end {
            let data = match self.next_data(at) {
                Ok(Some(data)) => data,
                Ok(None) => break,
                // Reading finds out how far the damage to the map goes.
                Err(_) => at..(at + 1).next_multiple_of(CHUNK),
            };
            at = data.start;
            while at < data.end.min(range.end) {
                let end = (at + 1).next_multiple_of(CHUNK).min(data.end).min(range.end);
                self.read_chunk(at..end, each)?;
                at = end;
            }
        }
        Ok(())
    }

    fn next_data(self, from: u64) -> Result<Option<Range<u64>>> {
        let Some(start) = self.fs.seek_data(self.inode.ino, from)? else { return Ok(None) };
        Ok(Some(start..self.fs.seek_hole(self.inode.ino, start)?.unwrap_or(self.inode.size).max(start + 1)))
    }

    /// Halves what cannot be read, down to single blocks of the file.
    fn read_chunk(self, range: Range<u64>, each: Each<'_>) -> Result<()> {
        let block = BLOCK as u64;
        let blocks = range.start / block..range.end.div_ceil(block);
        match self.fs.read(self.inode.ino, range.start, (range.end - range.start) as usize) {
            Ok(bytes) => each(range, Some(&bytes)),
            Err(error) if disk::tells_of_denial(&error.to_string()) => Err(error),
            Err(_) if blocks.end - blocks.start > 1 => {
                let middle = blocks.start.midpoint(blocks.end) * block;
                self.read_chunk(range.start..middle, each)?;
                self.read_chunk(middle..range.end, each)
            }
            Err(_) => each(range, None),
        }
    }
}

/// Adds a range after the others, joined to the last if they touch.
pub(super) fn append(ranges: &mut Vec<Range<u64>>, range: Range<u64>) {
    match ranges.last_mut() {
        Some(last) if last.end == range.start => last.end = range.end,
        _ => ranges.push(range),
    }
}
