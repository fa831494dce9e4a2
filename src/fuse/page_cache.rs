//! Answers that depend on writes which the kernel still holds in its cache.
//!
//! It flushes before a copy or a punch, but not before `SEEK_DATA`, `SEEK_HOLE`, or a direct read
//! below them. A hole that is not one would make `cp` leave data out, so the kernel is made to give
//! up its pages of whatever is about to be called a hole. A kernel that cannot be made to wait for
//! them is told of no holes at all. `syncfs` and the daemon's end fetch its pages in the same way.

use std::sync::OnceLock;

use fuser::{INodeNo, Notifier};

use super::kernel;
use crate::error::{Error, Result};
use crate::fs::{Fs, Ino};

const SMALLEST_PIECE: u64 = 16 << 20;
const MOST_EVEN_PIECES: u64 = 4096;

/// Even pieces up to `size`, and from there pieces that double in length.
fn piece_starts(size: u64) -> Vec<u64> {
    let even = (0..size).step_by(SMALLEST_PIECE.max(size / MOST_EVEN_PIECES) as usize);
    let distances = std::iter::successors(Some(SMALLEST_PIECE), |distance| distance.checked_mul(2));
    let doubling = distances.map_while(|distance| size.checked_add(distance));
    even.chain([size]).chain(doubling).take_while(|&start| i64::try_from(start).is_ok()).collect()
}

#[derive(Default)]
pub struct PageCache(OnceLock<Notifier>);

impl PageCache {
    pub fn connect(&self, notifier: Notifier) {
        let _ = self.0.set(notifier);
    }

    /// Returns when the dirty pages from `start` to `end`, or to the end of the file, have been
    /// written. Other threads have to serve those writes.
    pub fn flush(&self, ino: Ino, start: u64, end: Option<u64>) -> Result<()> {
        let len = end.map_or(0, |end| end - start);
        let notifier = self.0.get().filter(|_| end != Some(start));
        Ok(notifier.map_or(Ok(()), |kernel| kernel.inval_inode(INodeNo(ino.0), start as i64, len as i64))?)
    }

    /// Flushes a whole file piece by piece from its end. Going forwards would follow a program that
    /// keeps writing for as long as it does. `size` is the file's size without the kernel's cache.
    pub fn flush_backwards(&self, ino: Ino, size: u64) -> Result<()> {
        let mut end = None;
        for start in piece_starts(size).into_iter().rev() {
            self.flush(ino, start, end.replace(start))?;
        }
        Ok(())
    }

    pub fn forget_attributes(&self, ino: Ino) -> Result<()> {
        Ok(self.0.get().map_or(Ok(()), |kernel| kernel.inval_inode(INodeNo(ino.0), -1, 0))?)
    }

    pub fn seek(&self, fs: &Fs, ino: Ino, offset: i64, whence: i32) -> Result<u64> {
        if !kernel::invalidation_awaits_writes() {
            // After this answer the kernel treats every file as data up to its size, which only it knows.
            return Err(Error::code(libc::ENOSYS));
        }
        let past_the_end = || Error::code(libc::ENXIO);
        let offset = u64::try_from(offset).map_err(|_| past_the_end())?;
        let found = match whence {
            libc::SEEK_DATA => {
                self.flush(ino, offset, fs.seek_data(ino, offset)?)?;
                fs.seek_data(ino, offset)?
            }
            libc::SEEK_HOLE => self.seek_hole(fs, ino, offset)?,
            _ => return Err(Error::code(libc::EINVAL)),
        };
        found.ok_or_else(past_the_end)
    }

    fn seek_hole(&self, fs: &Fs, ino: Ino, offset: u64) -> Result<Option<u64>> {
        let mut hole = fs.seek_hole(ino, offset)?.unwrap_or(offset);
        loop {
            self.flush(ino, hole, fs.seek_data(ino, hole)?)?;
            match fs.seek_hole(ino, hole)? {
                Some(later) if later > hole => hole = later,
                Some(_) => return Ok(Some(hole)),
                None => return Ok((hole > offset).then_some(hole)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pieces_of_any_file_rise_from_zero_and_are_few() {
        for size in [0, 1, SMALLEST_PIECE, 1 << 40, i64::MAX as u64] {
            let starts = piece_starts(size);
            assert!(starts[0] == 0 && starts.is_sorted_by(|a, b| a < b) && starts.len() < 4200, "{size}");
        }
    }
}
