//! Writes the journal to the mirrors.

use std::io;

use bytes::BufMut;

use super::journal_file::{Journal, JournalFile, STEP};
use crate::disk::{self, Access, BLOCK, Buffer, Disk};
use crate::pool::Label;

/// The journal's greatest length. The first release may fill all of it with records.
pub fn length_limit(label: &Label) -> usize {
    (2 * label.shard_size as usize).max(STEP)
}

/// How much of the file can matter.
pub fn read_limit(label: &Label) -> usize {
    length_limit(label) + BLOCK
}

/// How long a file should be whose last block in use ends at `end`. The zeros that this leaves ahead take
/// the deletions if another program fills the disk.
pub fn wanted_len(end: usize) -> usize {
    (end + STEP / 2).next_multiple_of(STEP)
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
}

impl Log {
    /// The length that the files may be cut to.
    pub fn shrink(&mut self) -> u64 {
        let len = wanted_len(self.journal.len() + BLOCK);
        self.filled = self.filled.min(len);
        len as u64
    }
}

/// Writes `parts` at `offset`, followed by zeros up to `fill`. Whole blocks, written directly, also
/// take the place of a sector that cannot be read.
fn write(disk: &dyn Disk, name: &str, offset: usize, parts: &[&[u8]], fill: usize) -> io::Result<()> {
    let len: usize = parts.iter().map(|part| part.len()).sum();
    let mut buffer = Buffer::new(len.max(fill.saturating_sub(offset)));
    let mut rest = &mut buffer[..];
    parts.iter().for_each(|part| rest.put_slice(part));
    rest.fill(0);
    disk.write(name, offset as u64, &[&buffer], Access::Direct)
}

/// Like [`write`], but does without the zeros if the disk has no room for them.
pub fn write_ahead(disk: &dyn Disk, name: &str, offset: usize, parts: &[&[u8]], fill: usize) -> io::Result<Zeros> {
    match write(disk, name, offset, parts, fill) {
        Err(error) if disk::is_full(&error) && fill > 0 => write(disk, name, offset, parts, 0).map(|()| Zeros::NoRoom),
        written => written.map(|()| Zeros::Written),
    }
}

/// Makes a disk's journal hold the acknowledged records and no more, durably.
pub fn heal_journal(disk: &dyn Disk, name: &str, journal: &Journal, limit: usize) -> io::Result<Condition> {
    let stored = JournalFile::read(disk, name, limit)?;
    disk::ensure_file(disk, name)?;
    // Records that are right stay untouched: this may be their only copy.
    let wrong: Vec<_> = journal.records().iter().filter(|record| !stored.holds(record)).collect();
    for record in &wrong {
        write(disk, name, record.offset, &[&record.padded], 0)?;
    }
    write_end_block(disk, name, journal, &stored)?;
    for offset in journal.blocks_to_clear(&stored) {
        write(disk, name, offset, &[], offset + BLOCK)?;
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
        write(disk, name, end, &[&end_block], wanted_len(end + BLOCK))
    } else if len < end + BLOCK {
        // A full disk must not keep the pool from being mounted, since deleting files is the way out.
        match write_ahead(disk, name, end, &[&end_block], wanted_len(end + BLOCK)) {
            Err(error) if disk::is_full(&error) && len <= end => Ok(()),
            // Such a record could fit in part of a block, which can be overwritten where it is.
            Err(error) if disk::is_full(&error) => {
                disk.write(name, end as u64, &[&end_block[..len - end]], Access::Cached)
            }
            written => written.map(drop),
        }
    } else if !journal.has_end_block(stored) {
        write(disk, name, end, &[&end_block], 0)
    } else {
        Ok(())
    }
}
