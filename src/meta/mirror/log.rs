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
        let len = (self.journal.len() + 1).next_multiple_of(STEP);
        self.filled = self.filled.min(len);
        len as u64
    }
}

/// Writes `parts` at `offset`, followed by zeros up to `fill`. Whole blocks, written directly, also
/// take the place of a sector that cannot be read.
pub fn write(disk: &dyn Disk, name: &str, offset: usize, parts: &[&[u8]], fill: usize) -> io::Result<()> {
    let len: usize = parts.iter().map(|part| part.len()).sum();
    let mut buffer = Buffer::new(len.max(fill.saturating_sub(offset)));
    let mut rest = &mut buffer[..];
    parts.iter().for_each(|part| rest.put_slice(part));
    rest.fill(0);
    disk.write(name, offset as u64, &[&buffer], Access::Direct)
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
    let len = disk.len(name)? as usize;
    let is_cut_off = len < STEP || !len.is_multiple_of(BLOCK) || len <= journal.len();
    // A record that was never acknowledged may follow. The pool has gone on without it and
    // may have deleted its shards, so it must not come back after the next crash.
    if is_cut_off || !journal.has_end_block(&stored) {
        let fill = if is_cut_off { len.max(journal.len() + BLOCK).next_multiple_of(STEP) } else { 0 };
        write(disk, name, journal.len(), &[&journal.end_block(journal.records().len())], fill)?;
    }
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
