//! Writes the journal to the mirrors.

use std::cell::Cell;
use std::io;

use bytes::{BufMut, Bytes};

use super::journal_file::{Journal, JournalFile, Record, STEP};
use crate::disk::{self, Access, BLOCK, Buffer, Disk};
use crate::pool::Label;

/// Prepared end blocks are laid once a journal has this many records, after a record of at most this length.
const PREPARE_AFTER_RECORDS: usize = 3;
const PREPARE_AFTER_LEN: usize = 32 << 10;
/// This much of the file lies ready ahead of the records, and takes the deletions if another program fills the disk.
pub const SPARE_ROOM: usize = STEP / 2;

/// The journal's greatest length. The first release may fill all of it with records.
pub fn length_limit(label: &Label) -> usize {
    (2 * label.shard_size as usize).max(STEP)
}

/// How much of the file can matter.
pub fn read_limit(label: &Label) -> usize {
    length_limit(label) + BLOCK
}

/// How long a file should be whose last block in use ends at `end`.
pub fn wanted_len(end: usize) -> usize {
    (end + SPARE_ROOM).next_multiple_of(STEP)
}

/// Whether a write has also made the zeros that were to follow it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Zeros {
    Written,
    NoRoom,
}

/// How healing found a file.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Condition {
    Right,
    Wrong,
}

/// What every mirror's journal holds. Whoever holds the lock on this may write to the mirrors.
#[derive(Default)]
pub struct Log {
    /// The acknowledged records.
    pub journal: Journal,
    /// How long the files are known to be.
    pub filled: usize,
    /// Counts attempts, to tell a record from a failed one that was written to the same place.
    pub attempts: u32,
    /// On every mirror, prepared end blocks reach from the journal's end block to here.
    prepared_until: Cell<usize>,
}

/// What is written after a record.
pub struct Trailer {
    /// Empty if a prepared end block is there already.
    pub end_block: Bytes,
    /// This many copies follow the end block, and are left out together with the zeros if a disk has no room.
    pub prepared: usize,
    /// Zeros follow up to here.
    pub fill: usize,
}

impl Log {
    /// The stamp of the latest attempt. Stamps only grow.
    pub fn stamp(&self, label: &Label) -> u64 {
        label.epoch << 32 | u64::from(self.attempts)
    }

    /// `limit` is the greatest length of the journal.
    pub fn trailer(&self, record: &Record, limit: usize) -> Trailer {
        let (end, count) = (record.end() + BLOCK, self.journal.records().len());
        let wanted = wanted_len(end).min(limit.next_multiple_of(STEP));
        let fill = if wanted > self.filled { wanted } else { 0 };
        if fill == 0 && end <= self.prepared_until.get() && record.has_mark() {
            return Trailer { end_block: Bytes::new(), prepared: 0, fill };
        }
        // No more is laid than the journal has used so far, so that little is wasted if it ends soon.
        let expects_more = count >= PREPARE_AFTER_RECORDS && record.padded.len() <= PREPARE_AFTER_LEN;
        let prepared = if expects_more { end.min(wanted - end) / BLOCK } else { 0 };
        Trailer { end_block: self.journal.end_block(count + 1).into(), prepared, fill }
    }

    /// Takes in a record that is durable on every mirror, with its trailer.
    pub fn push(&mut self, record: Record, trailer: &Trailer, zeros: Zeros) {
        match zeros {
            Zeros::NoRoom => self.forget_prepared(),
            Zeros::Written if trailer.end_block.is_empty() => {}
            Zeros::Written => {
                self.filled = self.filled.max(trailer.fill);
                self.prepared_until.set(record.end() + (1 + trailer.prepared) * BLOCK);
            }
        }
        self.journal.push(record);
    }

    /// For whoever changes a journal file other than by a successful append.
    pub fn forget_prepared(&self) {
        self.prepared_until.set(0);
    }

    /// The length that the files may be cut to.
    pub fn shrink(&mut self) -> u64 {
        let len = wanted_len(self.journal.len() + BLOCK);
        self.filled = self.filled.min(len);
        self.forget_prepared();
        len as u64
    }
}

/// Writes `parts` at `offset`, followed by zeros up to `fill`. Whole blocks, written directly, also
/// take the place of a sector that cannot be read.
pub fn write_blocks(disk: &dyn Disk, name: &str, offset: usize, parts: &[&[u8]], fill: usize) -> io::Result<()> {
    let len: usize = parts.iter().map(|part| part.len()).sum();
    let mut buffer = Buffer::new(len.max(fill.saturating_sub(offset)));
    let mut rest = &mut buffer[..];
    parts.iter().for_each(|part| rest.put_slice(part));
    rest.fill(0);
    disk.write(name, offset as u64, &[&buffer], Access::Direct)
}

/// Like [`write_blocks`], but does without the `optional` parts and the zeros if the disk has no room for them.
fn write_ahead(
    disk: &dyn Disk,
    name: &str,
    offset: usize,
    needed: &[&[u8]],
    optional: &[&[u8]],
    fill: usize,
) -> io::Result<Zeros> {
    let can_do_with_less = fill > 0 || !optional.is_empty();
    match write_blocks(disk, name, offset, &[needed, optional].concat(), fill) {
        Err(error) if disk::is_full(&error) && can_do_with_less => {
            write_blocks(disk, name, offset, needed, 0).map(|()| Zeros::NoRoom)
        }
        written => written.map(|()| Zeros::Written),
    }
}

/// Writes a record and its trailer. A disk that has no room for it all gets only the record and the end block.
pub fn write_record(disk: &dyn Disk, name: &str, record: &Record, trailer: &Trailer) -> io::Result<Zeros> {
    let prepared = vec![&trailer.end_block[..]; trailer.prepared];
    write_ahead(disk, name, record.offset, &[&record.padded, &trailer.end_block], &prepared, trailer.fill)
}

/// Makes a disk's journal hold the acknowledged records and no more, durably.
pub fn heal_journal(disk: &dyn Disk, name: &str, journal: &Journal, limit: usize) -> io::Result<Condition> {
    let stored = JournalFile::read(disk, name, limit)?;
    disk::ensure_file(disk, name)?;
    // Records that are right stay untouched: this may be their only copy.
    let wrong: Vec<_> = journal.records().iter().filter(|record| !stored.holds(record)).collect();
    for record in &wrong {
        write_blocks(disk, name, record.offset, &[&record.padded], 0)?;
    }
    write_end_block(disk, name, journal, &stored)?;
    for offset in journal.blocks_to_clear(&stored) {
        write_blocks(disk, name, offset, &[], offset + BLOCK)?;
    }
    disk.sync(name)?;
    if !wrong.is_empty() {
        let written = JournalFile::read(disk, name, journal.len())?;
        if !wrong.iter().all(|record| written.holds(record)) {
            return Err(io::Error::other("its journal does not read back as it was written"));
        }
    }
    let was_whole = wrong.is_empty() && stored.unreadable.is_empty() && stored.bytes.len() >= STEP;
    Ok(if was_whole { Condition::Right } else { Condition::Wrong })
}

/// A record that was never acknowledged may follow the journal. The pool has gone on without it and may
/// have deleted its shards, so it must not come back after the next crash.
fn write_end_block(disk: &dyn Disk, name: &str, journal: &Journal, stored: &JournalFile) -> io::Result<()> {
    let (len, end) = (disk.len(name)? as usize, journal.len());
    let end_block = journal.end_block(journal.records().len());
    if len < STEP {
        write_blocks(disk, name, end, &[&end_block], wanted_len(end + BLOCK))
    } else if len < end + BLOCK {
        // A full disk must not keep the pool from being mounted, since deleting files is the way out.
        match write_ahead(disk, name, end, &[&end_block], &[], wanted_len(end + BLOCK)) {
            Err(error) if disk::is_full(&error) && len <= end => Ok(()),
            // Such a record could fit in part of a block, which can be overwritten where it is.
            Err(error) if disk::is_full(&error) => {
                disk.write(name, end as u64, &[&end_block[..len - end]], Access::Cached)
            }
            written => written.map(drop),
        }
    } else if !journal.has_end_block(stored) {
        write_blocks(disk, name, end, &[&end_block], 0)
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::super::journal_file::Ending;
    use super::*;

    #[test]
    fn small_records_seldom_go_back_over_an_end_block_and_always_have_one() {
        let (limit, mut log) = (16 << 20, Log { journal: Journal::new(1, 2), ..Log::default() });
        let (mut file, mut head, mut seeks) = (JournalFile::default(), 0, 0);
        for stamp in 0..500 {
            // One record leaves no room for a mark.
            let len = if stamp == 100 { 2 * BLOCK - 30 } else { BLOCK + 100 };
            let record = log.journal.next_record(stamp, &vec![1; len]);
            let trailer = log.trailer(&record, limit);
            assert_eq!(record.has_mark(), stamp != 100);
            assert!(record.has_mark() || !trailer.end_block.is_empty());

            let mut written = [&record.padded[..], &trailer.end_block.repeat(1 + trailer.prepared)].concat();
            written.resize(written.len().max(trailer.fill.saturating_sub(record.offset)), 0);
            seeks += usize::from(record.offset != head);
            head = record.offset + written.len();
            file.bytes.resize(file.bytes.len().max(head), 0);
            file.bytes[record.offset..head].copy_from_slice(&written);
            log.push(record, &trailer, Zeros::Written);
            assert_eq!(log.journal.ending(&file, true), Ending::Clean, "after record {stamp}");
        }
        assert!(seeks <= 25, "{seeks} seeks");
    }
}
