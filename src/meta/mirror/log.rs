//! The journal's file: records in a chain, each starting on a block of its own so that a torn write
//! cannot reach back into one that was acknowledged.

use std::io;

use bytes::{Buf, BufMut, Bytes};

use super::{JOURNAL, Mirrors, read_each, unreadable};
use crate::disk::{self, Access, BLOCK, Buffer, Disk, Lane, Pending, unless_damaged};
use crate::error::Result;
use crate::pool::{Label, Member};
use crate::wire;

const MAGIC: &[u8; 8] = b"pbfsjrnl";
/// The file is filled with zeros this far ahead. Then a flush has no allocation to record, and a
/// full disk still takes the deletions that free it.
const STEP: usize = 256 << 10;

/// The journal's greatest length.
fn limit(label: &Label) -> usize {
    (2 * label.shard_size as usize).max(STEP)
}

/// What every mirror's journal holds.
#[derive(Default)]
pub(super) struct Journal {
    /// The acknowledged records, padded.
    records: Vec<Bytes>,
    len: usize,
    /// The seed of the next record: the checksum of the last, or the journal's id.
    chain: u64,
    /// How long the files are known to be.
    filled: usize,
    /// Counts attempts, to tell a record from a failed one that was written to the same place.
    attempts: u32,
}

impl Journal {
    fn push(&mut self, record: Bytes, framed_len: usize) {
        self.chain = (&record[framed_len - 8..]).get_u64();
        self.len += record.len();
        self.records.push(record);
    }

    /// The length that the files may be cut to.
    pub fn shrink(&mut self) -> u64 {
        self.filled = self.filled.min((self.len + 1).next_multiple_of(STEP));
        (self.len + 1).next_multiple_of(STEP) as u64
    }

    /// Follows the chain through the copies, taking each record from one that has it whole.
    pub fn load(id: u64, copies: &[Vec<u8>]) -> (Self, Vec<Vec<u8>>) {
        let (mut journal, mut bodies) = (Self { chain: id, ..Self::default() }, Vec::new());
        loop {
            let rest = copies.iter().filter_map(|copy| copy.get(journal.len..));
            let whole = rest
                .filter_map(|rest| Some((wire::unframe(MAGIC, journal.chain, rest)?.split_first_chunk::<8>()?, rest)));
            let Some(((stamp, body), rest)) = whole.max_by_key(|((stamp, _), _)| *stamp) else {
                return (journal, bodies);
            };
            let framed_len = wire::FRAME_OVERHEAD + stamp.len() + body.len();
            journal.push(padded(&rest[..framed_len]), framed_len);
            bodies.push(body.to_vec());
        }
    }
}

fn padded(bytes: &[u8]) -> Bytes {
    let mut record = bytes.to_vec();
    record.resize(bytes.len().next_multiple_of(BLOCK), 0);
    record.into()
}

/// Writes `parts` at `offset`, followed by zeros up to `fill`, and flushes.
fn write(disk: &dyn Disk, name: &str, offset: usize, parts: &[Bytes], fill: usize) -> io::Result<()> {
    let len: usize = parts.iter().map(Bytes::len).sum();
    let mut buffer = Buffer::new(len.max(fill.saturating_sub(offset)));
    let mut rest = &mut buffer[..];
    parts.iter().for_each(|part| rest.put_slice(part));
    rest.fill(0);
    disk.write(name, offset as u64, &[&buffer], Access::Direct)?;
    disk.sync(name)
}

impl Mirrors {
    /// The bodies of the records that follow the tree's checkpoint `id`. A journal that cannot be
    /// read is not an empty one: going on without it would drop what fsync has acknowledged.
    pub(in crate::meta) fn load_journal(&self, id: u64) -> Result<Vec<Vec<u8>>> {
        let limit = limit(&self.pool.label());
        let copies = read_each(&self.pool, |member| {
            let name = member.file(JOURNAL);
            member.drive().submit(Lane::Scan, move |disk| disk::read_file(disk, &name, limit))
        })?;
        if copies.is_empty() && !self.pool.label().mirrors.is_empty() && !self.pool.salvaging() {
            return Err(unreadable(&self.pool, "journal"));
        }
        let copies: Vec<_> = copies.into_values().collect();
        let (journal, bodies) = Journal::load(id, &copies);
        self.writing.lock().journal = journal;
        Ok(bodies)
    }

    pub(in crate::meta) fn restart_journal(&self, id: u64) {
        let journal = &mut self.writing.lock().journal;
        *journal = Journal { chain: id, filled: journal.filled, attempts: journal.attempts, ..Journal::default() };
    }

    /// Makes a record durable on every mirror; false if the journal is too full for it.
    pub(in crate::meta) fn append(&self, body: &[u8]) -> Result<bool> {
        let (label, mut writing) = (self.pool.label(), self.writing.lock());
        let journal = &mut writing.journal;
        journal.attempts = journal.attempts.wrapping_add(1);
        let stamp = label.epoch << 32 | u64::from(journal.attempts);
        let mut record = wire::frame(MAGIC, journal.chain, &[&stamp.to_be_bytes(), body].concat());
        let (framed_len, offset) = (record.len(), journal.len);
        record.resize(framed_len.next_multiple_of(BLOCK), 0);
        let (record, end) = (Bytes::from(record), offset + framed_len.next_multiple_of(BLOCK));
        if end > limit(&label) {
            return Ok(false);
        }
        let fill = if end > journal.filled { end.next_multiple_of(STEP) } else { 0 };
        let append = |member: &Member| {
            let (name, record) = (member.file(JOURNAL), [record.clone()]);
            member.write(Lane::Commit, move |disk| write(disk, &name, offset, &record, fill))
        };
        self.on_every_mirror(&mut writing, &[&append])?;
        writing.journal.filled = writing.journal.filled.max(fill);
        writing.journal.push(record, framed_len);
        Ok(true)
    }

    /// Makes a disk's journal hold the acknowledged records and no more, durably; true if it lacked any.
    pub(super) fn heal_journal(member: &Member, journal: &Journal) -> Pending<bool> {
        let (name, records, len) = (member.file(JOURNAL), journal.records.clone(), journal.len);
        member.write(Lane::Commit, move |disk| {
            let stored = unless_damaged(disk::read_file(disk, &name, len + BLOCK))?;
            let (mut offset, mut wrong, stored) = (0, stored.is_none(), stored.unwrap_or_default());
            disk::ensure_file(disk, &name)?;
            // Records that are right stay untouched: this may be their only copy.
            for record in &records {
                if stored.get(offset..offset + record.len()) != Some(record) {
                    disk.write(&name, offset as u64, &[record], Access::Cached)?;
                    wrong = true;
                }
                offset += record.len();
            }
            // A record that was never acknowledged may follow. The pool has gone on without it and
            // may have deleted its shards, so it must not come back after the next crash.
            let clear_ahead = stored.get(len..).is_some_and(|next| !next.is_empty() && !next.starts_with(MAGIC));
            if disk.len(&name)? < STEP as u64 {
                write(disk, &name, len, &[], STEP)?;
            } else if !clear_ahead && disk.len(&name)? > len as u64 {
                write(disk, &name, len, &[], len + BLOCK)?;
            }
            disk.sync(&name).map(|()| wrong)
        })
    }
}
