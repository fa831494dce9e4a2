//! Answers that depend on writes which the kernel still holds in its cache.
//!
//! It flushes before a copy or a punch, but not before `SEEK_DATA`, `SEEK_HOLE`, or a direct read
//! below them. The daemon can only get those pages by having them dropped, and a page that is dropped
//! while a direct read fills it through a mapping loses that data. So it asks for as few as it can.
//!
//! A hole that is not one would make `cp` leave data out. A file that is open for writing therefore has
//! no holes, and only the pages at its end are fetched, to learn its size. A kernel that cannot be made
//! to wait for them is told of no holes at all. `syncfs` and the daemon's end need every page.

use std::sync::OnceLock;

use fuser::{INodeNo, Notifier};

use super::kernel;
use crate::error::{Error, Result};
use crate::fs::{Fs, Ino};

const SMALLEST_PIECE: u64 = 16 << 20;
const MOST_EVEN_PIECES: u64 = 4096;
/// The highest offset at which the kernel takes a store.
const LAST_OFFSET: u64 = i64::MAX as u64 - 1;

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

    /// Makes the next `stat` ask for the file's blocks, which the kernel by itself does only after a `close`.
    ///
    /// Forgetting all attributes would cost the next `write` two requests. After an empty store beyond the
    /// end of the file, the kernel forgets just those that writing changes, and only `stat` asks for them.
    pub fn forget_blocks(&self, ino: Ino) {
        if let Some(kernel) = self.0.get().filter(|_| kernel::ignores_empty_stores())
            && let Err(error) = kernel.store(INodeNo(ino.0), LAST_OFFSET, &[])
        {
            log::debug!("`du` of inode {ino} stays as it is until the file is closed: {error}");
        }
    }

    pub fn seek(&self, fs: &Fs, ino: Ino, offset: i64, whence: i32, has_writers: bool) -> Result<u64> {
        if !kernel::invalidation_awaits_writes() {
            // After this answer the kernel treats every file as data up to its size, which only it knows.
            return Err(Error::code(libc::ENOSYS));
        }
        let past_the_end = || Error::code(libc::ENXIO);
        let offset = u64::try_from(offset).map_err(|_| past_the_end())?;
        let found = match (whence, has_writers) {
            (libc::SEEK_DATA, false) => fs.seek_data(ino, offset)?,
            (libc::SEEK_HOLE, false) => fs.seek_hole(ino, offset)?,
            (libc::SEEK_DATA, true) => {
                (offset < fs.getattr(ino)?.size || offset < self.fetch_size(fs, ino)?).then_some(offset)
            }
            (libc::SEEK_HOLE, true) => Some(self.fetch_size(fs, ino)?).filter(|&size| offset < size),
            _ => return Err(Error::code(libc::EINVAL)),
        };
        found.ok_or_else(past_the_end)
    }

    /// Takes over the writes that have made the file longer, and returns its size with them.
    pub fn fetch_size(&self, fs: &Fs, ino: Ino) -> Result<u64> {
        self.flush(ino, fs.getattr(ino)?.size, None)?;
        Ok(fs.getattr(ino)?.size)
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
