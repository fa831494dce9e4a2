//! Copies the bytes of one file, around its holes and around what cannot be read.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::report::{Loss, Tally};
use crate::disk::BLOCK;
use crate::error::Result;
use crate::fs::{Fs, Ino, Inode};

const CHUNK: u64 = 1 << 20;

pub(super) struct Contents<'a, 'b> {
    pub fs: &'a Fs,
    pub tally: &'a mut Tally<'b>,
}

impl Contents<'_, '_> {
    pub fn copy(&mut self, path: &Path, inode: &Inode, file: &File) -> Result<()> {
        file.set_len(inode.size)?;
        let mut lost = Vec::new();
        let mut at = 0;
        while at < inode.size {
            let data = match self.next_data(inode, at) {
                Ok(Some(data)) => data,
                Ok(None) => break,
                // Reading finds out how far the damage to the map goes.
                Err(_) => at..inode.size.min(at + CHUNK),
            };
            for start in data.clone().step_by(CHUNK as usize) {
                let chunk = start..data.end.min(start + CHUNK);
                self.copy_range(inode.ino, chunk.clone(), file, &mut lost)?;
                self.tally.advance(chunk.end - chunk.start);
            }
            at = data.end;
        }
        lost.into_iter().for_each(|range| self.tally.lose(Loss::Range(path.to_owned(), range)));
        Ok(())
    }

    fn next_data(&self, inode: &Inode, from: u64) -> Result<Option<Range<u64>>> {
        let Some(start) = self.fs.seek_data(inode.ino, from)? else { return Ok(None) };
        Ok(Some(start..self.fs.seek_hole(inode.ino, start)?.unwrap_or(inode.size).max(start + 1)))
    }

    /// Halves what cannot be read, down to single blocks. Fails only if `file` cannot be written.
    fn copy_range(&mut self, ino: Ino, range: Range<u64>, file: &File, lost: &mut Vec<Range<u64>>) -> Result<()> {
        let len = (range.end - range.start) as usize;
        match (self.fs.read(ino, range.start, len), lost.last_mut()) {
            (Ok(bytes), _) => {
                file.write_all_at(&bytes, range.start)?;
                self.tally.totals.bytes += bytes.len() as u64;
            }
            (Err(_), _) if len > BLOCK => {
                let middle = range.start + (len / 2).next_multiple_of(BLOCK) as u64;
                self.copy_range(ino, range.start..middle, file, lost)?;
                self.copy_range(ino, middle..range.end, file, lost)?;
            }
            (Err(_), Some(last)) if last.end == range.start => last.end = range.end,
            (Err(_), _) => lost.push(range),
        }
        Ok(())
    }
}
