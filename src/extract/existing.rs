//! Decides what a name that the target has already is worth, and completes a copy that has holes.

use std::fs::{File, Metadata};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use rustix::fs::{self as sys, Mode, OFlags};
use rustix::io::Errno;

use super::attributes;
use super::compare::compare;
use super::failure::{failed, taken};
use super::record::Record;
use super::report::{Loss, Tally};
use super::source::{Source, append};
use crate::error::{Error, Result};
use crate::fs::Kind;

/// What the target has under the name of a file of the pool.
pub(super) struct Existing<'a> {
    pub source: Source<'a>,
    /// In the pool.
    pub path: &'a Path,
    pub at: &'a Path,
    pub found: &'a Metadata,
}

impl Existing<'_> {
    /// Fails unless it is a copy of the pool's file. If it is one with holes, the record still says so afterwards.
    pub fn adopt(&self, record: &mut Record, tally: &mut Tally) -> Result<()> {
        let inode = self.source.inode;
        let is_alike = Kind::of_mode(self.found.mode()) == Some(inode.kind)
            && match inode.kind {
                Kind::File => self.found.size() == inode.size,
                Kind::Symlink => self.at.read_link()?.as_os_str().as_bytes() == inode.target,
                _ => self.found.rdev() == u64::from(inode.rdev),
            };
        if !is_alike {
            return Err(taken());
        }
        if inode.kind == Kind::File && record.has_holes(self.path) {
            return self.complete(record, tally);
        }
        if inode.kind != Kind::File || record.is_saved(inode, self.found) {
            tally.skip(inode.mapped);
        } else {
            self.expect_equal(tally)?;
            self.note_saved(record);
        }
        tally.totals.there_already += 1;
        Ok(())
    }

    /// A length and a time prove nothing: a copy with lost ranges has the right ones too.
    fn expect_equal(&self, tally: &mut Tally) -> Result<()> {
        let gaps = compare(self.source, &self.open(OFlags::RDONLY)?, tally)?;
        if !gaps.fillable.is_empty() {
            return Err(taken());
        }
        if gaps.has_unchecked || !gaps.lost.is_empty() { Err(unchecked()) } else { Ok(()) }
    }

    /// Writes only where the copy has zeros, and only if the rest shows that nobody has changed it.
    fn complete(&self, record: &mut Record, tally: &mut Tally) -> Result<()> {
        let file = self.open(OFlags::RDWR)?;
        let mut gaps = compare(self.source, &file, tally)?;
        for range in &gaps.fillable {
            self.fill(&file, range.clone(), &mut gaps.lost, tally)?;
        }
        let is_whole = gaps.lost.is_empty() && !gaps.has_unchecked;
        if is_whole || !gaps.fillable.is_empty() {
            tally.lose_all(self.path, attributes::restore(self.source, self.at));
            file.sync_all().map_err(failed("flush it"))?;
        }
        if gaps.lost.is_empty() && gaps.has_unchecked {
            return Err(unchecked());
        }
        if is_whole {
            self.note_saved(record);
        }
        gaps.lost.into_iter().for_each(|range| tally.lose(Loss::Range(self.path.to_owned(), range)));
        tally.totals.files += u64::from(is_whole || !gaps.fillable.is_empty());
        Ok(())
    }

    fn fill(&self, file: &File, range: Range<u64>, lost: &mut Vec<Range<u64>>, tally: &mut Tally) -> Result<()> {
        self.source.read(range, &mut |range, bytes| {
            match bytes {
                Some(bytes) => file.write_all_at(bytes, range.start).map_err(failed("write it"))?,
                None => append(lost, range),
            }
            tally.totals.bytes += bytes.map_or(0, <[u8]>::len) as u64;
            Ok(())
        })
    }

    fn note_saved(&self, record: &mut Record) {
        record.note_saved(self.path, self.source.inode, self.at);
    }

    /// A copy has the mode of its original, which may shut out even its owner.
    fn open(&self, access: OFlags) -> Result<File> {
        let open = || sys::open(self.at, access | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty());
        let mode = Mode::from_raw_mode(self.found.mode());
        let has_copied_mode = self.found.mode() & 0o777 == u32::from(self.source.inode.perm) & 0o777;
        let opened = match open() {
            Err(Errno::ACCESS) if has_copied_mode && sys::chmod(self.at, mode | Mode::RUSR | Mode::WUSR).is_ok() => {
                let opened = open();
                sys::chmod(self.at, mode).and(opened)
            }
            opened => opened,
        };
        Ok(opened.map_err(failed("open the file that the target has already"))?.into())
    }
}

fn unchecked() -> Error {
    Error::io("the target has it already, but the pool's cannot all be read now, so that one may not be whole")
}
