//! Answers that depend on writes which the kernel still holds in its cache.
//!
//! It flushes before a copy or a punch, but not before `SEEK_DATA`, `SEEK_HOLE`, or a direct read
//! below them. A hole that is not one would make `cp` leave data out, so the kernel is made to give
//! up its pages of whatever is about to be called a hole.

use std::sync::OnceLock;

use fuser::{INodeNo, Notifier};

use crate::error::{Error, Result};
use crate::fs::{Fs, Ino};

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

    pub fn forget_attributes(&self, ino: Ino) -> Result<()> {
        Ok(self.0.get().map_or(Ok(()), |kernel| kernel.inval_inode(INodeNo(ino.0), -1, 0))?)
    }

    pub fn seek(&self, fs: &Fs, ino: Ino, offset: i64, whence: i32) -> Result<u64> {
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
