//! The contents of regular files.
//!
//! Only `write_and_touch` changes a file's times. The kernel keeps them while it caches writes, and sends
//! them apart from the data, which can arrive long after a program has set them.

use std::ops::Range;

use bytes::Bytes;

use super::filesystem::Fs;
use super::inode::{Inode, MAX_SIZE};
use super::orphans::{self, STEP};
use super::xattr_records;
use crate::error::{Result, fail};
use crate::meta::{Ino, Need, Txn};
use crate::pool::Feature;

/// The most data in one transaction, and so the most that is written atomically.
const MAX_WRITE: usize = 1 << 20;
/// The extents that a search for a hole looks at under one view.
const SEEK_STEP: usize = 4096;
const CAPABILITIES: &[u8] = b"security.capability";

fn span(offset: u64, len: u64) -> Result<Range<u64>> {
    offset.checked_add(len).filter(|&end| end <= MAX_SIZE).map_or(fail(libc::EFBIG), |end| Ok(offset..end))
}

impl Fs {
    /// A transaction on a file with no extent beyond its size. It first finishes any truncation, so
    /// that growing the file cannot bring old bytes back.
    pub(super) fn begin_on_file(&self, ino: Ino, need: Need) -> Result<(Txn<'_>, Inode)> {
        loop {
            let mut txn = self.store.begin(need)?;
            let mut inode = Inode::load_file(&txn, ino)?;
            if !inode.is_trimming() {
                return Ok((txn, inode));
            }
            orphans::trim(&mut txn, &mut inode, STEP)?;
            inode.save(&mut txn);
            txn.apply()?;
        }
    }

    /// Short only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        let view = self.store.view()?;
        let size = Inode::load_file(&view, ino)?.size;
        let len = size.saturating_sub(offset).min(len as u64);
        if len == 0 {
            return Ok(Bytes::new());
        }
        let plan = view.plan(ino, offset, len as usize)?;
        drop(view);
        self.prefetcher.follow(ino, offset..offset + len, size, &plan);
        plan.read()
    }

    #[cfg(test)]
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        self.write_counting(ino, offset, data).map(drop)
    }

    /// Returns how many of the bytes took the place of a hole, or made the file longer.
    pub fn write_counting(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<i64> {
        self.write_in_steps(ino, offset, data, |_, _| Ok(()))
    }

    /// For a write that the kernel has not prepared: also moves the times, and drops the file's capabilities.
    pub fn write_and_touch(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        let touch = |txn: &mut Txn, inode: &mut Inode| {
            let capabilities = xattr_records::key(ino, CAPABILITIES);
            if txn.get(&capabilities)?.is_some() {
                txn.delete(capabilities);
            }
            inode.touch();
            inode.save(txn);
            Ok(())
        };
        self.write_in_steps(ino, offset, data, touch).map(drop)
    }

    /// `finish` adds to the transaction of each step.
    fn write_in_steps(
        &self,
        ino: Ino,
        offset: u64,
        data: &[u8],
        finish: impl Fn(&mut Txn, &mut Inode) -> Result<()>,
    ) -> Result<i64> {
        let step = |(offset, data): (u64, &[u8])| {
            let (mut txn, mut inode) = self.begin_on_file(ino, Need::Data(data.len()))?;
            inode.protection.check_writing(offset, inode.size)?;
            let (mapped, end) = (txn.write(ino, offset, data, inode.size)?, offset + data.len() as u64);
            if mapped != 0 || end > inode.size {
                inode.count_mapped(mapped);
                inode.size = inode.size.max(end);
                inode.save(&mut txn);
            }
            finish(&mut txn, &mut inode)?;
            txn.apply().map(|()| mapped)
        };
        span(offset, data.len() as u64)?.step_by(MAX_WRITE).zip(data.chunks(MAX_WRITE)).map(step).sum()
    }

    /// Checks that the range would fit now, and grows the file over it unless `keep_size`. Nothing
    /// can be reserved, as every write goes to a new place.
    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, keep_size: bool) -> Result<()> {
        let (end, available) = (span(offset, len)?.end, self.available_for(len)?);
        let (mut txn, mut inode) = self.begin_on_file(ino, Need::Nothing)?;
        inode.protection.check_adding()?;
        if len.saturating_sub(inode.mapped.min(inode.size.saturating_sub(offset))) > available {
            return fail(libc::ENOSPC);
        }
        if !keep_size && end > inode.size {
            inode.size = end;
            inode.save(&mut txn);
        }
        txn.apply()
    }

    /// Makes a hole, to the byte. The size stays. A hole within one extent makes two of it, and so is
    /// refused on disks that have no room for more records.
    pub fn punch(&self, ino: Ino, offset: u64, len: u64) -> Result<()> {
        let mut left = span(offset, len)?;
        let first = self.store.view()?.extents(ino, left.clone())?.next().transpose()?;
        let splits = first.is_some_and(|extent| extent.offset < left.start && left.end < extent.end());
        while !left.is_empty() {
            let (mut txn, mut inode) = self.begin_on_file(ino, if splits { Need::Records } else { Need::Nothing })?;
            inode.protection.check_changing()?;
            let progress = txn.unmap(ino, left.clone(), STEP)?;
            inode.count_mapped(progress.mapped);
            inode.save(&mut txn);
            txn.apply()?;
            left.start = progress.reached;
        }
        Ok(())
    }

    /// Copies by sharing extents, holes included. Returns how much, which is short only at the end
    /// of the source, or if a later step fails. The next call then meets that error.
    pub fn copy_range(&self, from: Ino, offset: u64, to: Ino, to_offset: u64, len: u64) -> Result<u64> {
        let len = len.min(Inode::load_file(&self.store.view()?, from)?.size.saturating_sub(offset));
        let target = span(to_offset, len)?;
        if from == to && target.start < offset + len && offset < target.end {
            return fail(libc::EINVAL);
        }
        if len > 0 && !self.store.pool().label().has_feature(Feature::SharedCounts) {
            // A copy that is refused must not lock earlier releases out.
            drop(self.store.begin(Need::Records)?);
            self.store.pool().labels.enable_feature(Feature::SharedCounts)?;
        }
        let mut done = 0;
        while done < len {
            match self.copy_step(from, offset + done..offset + len, to, to_offset + done) {
                Err(error) if done == 0 => return Err(error),
                Ok(0) | Err(_) => break,
                Ok(copied) => done += copied,
            }
        }
        Ok(done)
    }

    /// Copies as much of the start of `range` as one transaction may, and returns how much.
    fn copy_step(&self, from: Ino, mut range: Range<u64>, to: Ino, to_offset: u64) -> Result<u64> {
        let (mut txn, mut inode) = self.begin_on_file(to, Need::Records)?;
        // The source may have been truncated since the last step.
        range.end = range.end.min(Inode::load_file(&txn, from)?.size);
        if range.is_empty() {
            return Ok(0);
        }
        inode.protection.check_writing(to_offset, inode.size)?;
        self.copy_watch.note_copy(from, to);
        let progress = txn.share(from, range.clone(), to, to_offset, STEP)?;
        let copied = progress.reached - range.start;
        inode.count_mapped(progress.mapped);
        inode.size = inode.size.max(to_offset + copied);
        inode.save(&mut txn);
        txn.apply().map(|()| copied)
    }

    /// The first byte of data at or after `offset`.
    pub fn seek_data(&self, ino: Ino, offset: u64) -> Result<Option<u64>> {
        let view = self.store.view()?;
        let size = Inode::load_file(&view, ino)?.size;
        let first = view.extents(ino, offset..size)?.next().transpose()?;
        Ok(first.map(|extent| extent.offset.max(offset)))
    }

    /// The first byte of a hole at or after `offset`. The end of the file counts as one; from there
    /// on, there is none.
    pub fn seek_hole(&self, ino: Ino, offset: u64) -> Result<Option<u64>> {
        let mut at = offset;
        loop {
            let view = self.store.view()?;
            let Inode { size, mapped, trim_from, .. } = Inode::load_file(&view, ino)?;
            if at >= size || (mapped == size && trim_from.is_none()) {
                return Ok((offset < size).then_some(size));
            }
            let mut extents = view.extents(ino, at..size)?;
            for _ in 0..SEEK_STEP {
                match extents.next().transpose()? {
                    Some(extent) if extent.offset <= at => at = extent.end(),
                    _ => return Ok(Some(at.min(size))),
                }
            }
        }
    }
}
