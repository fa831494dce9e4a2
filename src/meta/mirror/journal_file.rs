//! The bytes of the journal: records in a chain, each starting on a block of its own so that a torn
//! write cannot reach back into one that was acknowledged.
//!
//! The file is reused, so a record that fails its checksum is usually just an old one. To tell that from
//! damage, the padding of each record ends in a *mark*, made from the journal's id and the record's index.
//! An *end block* with the same mark follows the last record until the next one takes its place. So a
//! journal shows where it ends, and a record that is destroyed leaves a trace outside its own blocks.
//!
//! Going back over an end block costs a hard disk a seek. So a journal of many small records is given a run of
//! *prepared* end blocks, which are copies of the current one, and the records that follow bring none of their own.

use std::io;

use bytes::{Buf, Bytes};

use crate::disk::{self, Access, BLOCK, Buffer, Disk, unless_damaged};
use crate::pool::Position;
use crate::wire;

const MAGIC: &[u8; 8] = b"pbfsjrnl";
const END_MAGIC: &[u8; 8] = b"pbfsjend";
/// The file grows ahead of its records, by this many zeros at a time. Then a flush has no allocation to record, and a
/// full disk still takes the deletions that free it.
pub const STEP: usize = 256 << 10;
const MARK: usize = 8;
/// More than the longest journal holds.
const MAX_RECORDS: u64 = 1 << 16;
/// After this many unreadable blocks, the rest of a file is not tried.
const MAX_BAD_BLOCKS: usize = 8;

/// One disk's journal, as far as it could be read.
#[derive(Clone, Debug, Default)]
pub struct JournalFile {
    /// With zeros for the blocks that could not be read.
    pub bytes: Vec<u8>,
    /// The offsets of those blocks.
    pub unreadable: Vec<usize>,
}

impl JournalFile {
    /// A file that is not there reads as an empty one.
    pub fn read(disk: &dyn Disk, name: &str, limit: usize) -> io::Result<Self> {
        if let Some(bytes) = unless_damaged(disk::read_file(disk, name, limit))? {
            return Ok(Self { bytes, unreadable: Vec::new() });
        }
        let len = unless_damaged(disk.len(name))?.unwrap_or(0).min(limit as u64) as usize;
        let (mut buffer, mut unreadable) = (Buffer::new(len.next_multiple_of(BLOCK)), Vec::new());
        for (offset, block) in (0..).step_by(BLOCK).zip(buffer.chunks_mut(BLOCK)) {
            let read = if unreadable.len() < MAX_BAD_BLOCKS {
                unless_damaged(disk.read(name, offset as u64, block, Access::Direct))?
            } else {
                None
            };
            block[read.unwrap_or(0)..].fill(0);
            unreadable.extend(read.is_none().then_some(offset));
        }
        Ok(Self { bytes: buffer[..len].to_vec(), unreadable })
    }

    pub fn holds(&self, record: &Record) -> bool {
        self.has_at(record.offset, record.frame())
    }

    fn has_at(&self, offset: usize, bytes: &[u8]) -> bool {
        self.bytes.get(offset..).is_some_and(|rest| rest.starts_with(bytes))
    }

    /// Whether it begins with a record that, right or wrong, has not been cut off.
    fn has_room_for_first_record(&self) -> bool {
        let len = self.bytes.strip_prefix(MAGIC).and_then(|mut rest| rest.try_get_u32().ok());
        len.is_some_and(|len| len as usize + wire::FRAME_OVERHEAD <= self.bytes.len())
    }

    /// Whether a whole record with a stamp above `stamp` follows on from the one at `offset`, which may be broken.
    fn has_successor_of(&self, offset: usize, stamp: u64) -> bool {
        let successor = || {
            let record = self.bytes.get(offset..)?;
            let frame_len = record.get(MAGIC.len()..)?.try_get_u32().ok()? as usize + wire::FRAME_OVERHEAD;
            let chain = u64::from_be_bytes(*record.get(..frame_len)?.last_chunk()?);
            whole_frame(chain, record.get(frame_len.next_multiple_of(BLOCK)..)?)
        };
        successor().is_some_and(|(later, _)| later > stamp)
    }

    /// The stamp of the record that begins at `offset`, unverified.
    fn stamp_at(&self, offset: usize) -> Option<u64> {
        let after_magic = self.bytes.get(offset..)?.strip_prefix(MAGIC)?;
        after_magic.get(size_of::<u32>()..)?.try_get_u64().ok()
    }
}

#[derive(Clone, Debug)]
pub struct Record {
    pub offset: usize,
    /// The frame, then zeros and the mark up to a block boundary.
    pub padded: Bytes,
    frame_len: usize,
}

impl Record {
    fn frame(&self) -> &[u8] {
        &self.padded[..self.frame_len]
    }

    /// The stamp and the body.
    fn payload(&self) -> &[u8] {
        &self.padded[wire::FRAME_OVERHEAD - 8..self.frame_len - 8]
    }

    fn stamp(&self) -> u64 {
        self.payload().get_u64()
    }

    pub fn body(&self) -> &[u8] {
        &self.payload()[8..]
    }

    pub fn end(&self) -> usize {
        self.offset + self.padded.len()
    }

    pub fn has_mark(&self) -> bool {
        self.padded.len() - self.frame_len >= MARK
    }
}

/// What one disk's file shows beyond the last whole record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// No further record was ever completed on it.
    Clean,
    /// One more record may have been written, and is wrong: a power cut tore it, or it was damaged later.
    BrokenRecord,
    /// It lacks the last record, as when a power cut came in the middle of that commit.
    OneBehind,
    /// Records follow one that is wrong or missing, which had therefore been acknowledged.
    LaterRecords,
    /// The same, if one header that nothing confirms is to be believed.
    LaterHeader,
    /// The file is cut off or unreadable there, or does not get that far.
    Unknown,
}

/// The records that follow one checkpoint.
#[derive(Clone, Debug, Default)]
pub struct Journal {
    id: u64,
    /// The mark of the first record. Each later one's is one more.
    first_mark: u64,
    records: Vec<Record>,
    /// No record of an earlier journal has a higher stamp than this, if it is known.
    earlier_stamp: Option<u64>,
}

impl Journal {
    /// `seed` is the pool's.
    pub fn new(seed: u64, id: u64) -> Self {
        Self { id, first_mark: wire::checksum(seed, &id.to_be_bytes()), ..Self::default() }
    }

    /// Follows the chain through the copies, taking each record from one that has it whole.
    pub fn load(seed: u64, id: u64, copies: &[&JournalFile]) -> Self {
        let mut journal = Self::new(seed, id);
        loop {
            let whole = copies.iter().filter_map(|copy| whole_frame(journal.chain(), copy.bytes.get(journal.len()..)?));
            let Some((_, frame)) = whole.max_by_key(|(stamp, _)| *stamp) else { return journal };
            journal.push(journal.pad(frame.to_vec()));
        }
    }

    /// Tells it the highest stamp that can have been given out at its checkpoint.
    pub fn after_stamp(self, earlier_stamp: u64) -> Self {
        Self { earlier_stamp: Some(earlier_stamp), ..self }
    }

    pub fn records(&self) -> &[Record] {
        &self.records
    }

    pub fn len(&self) -> usize {
        self.records.last().map_or(0, Record::end)
    }

    /// The seed of the next record.
    fn chain(&self) -> u64 {
        self.records.last().map_or(self.id, |last| (&last.frame()[last.frame_len - 8..]).get_u64())
    }

    pub fn position(&self, root: u64) -> Position {
        Position { root, records: self.records.len() as u32, chain: self.chain() }
    }

    /// The epoch in which the last record was written.
    pub fn epoch(&self) -> u64 {
        self.records.last().map_or(0, |last| last.stamp() >> 32)
    }

    pub fn next_record(&self, stamp: u64, body: &[u8]) -> Record {
        self.pad(wire::frame(MAGIC, self.chain(), &[&stamp.to_be_bytes(), body].concat()))
    }

    pub fn push(&mut self, record: Record) {
        self.records.push(record);
    }

    fn mark(&self, index: u64) -> [u8; MARK] {
        self.first_mark.wrapping_add(index).to_be_bytes()
    }

    /// The block that follows the first `count` records.
    pub fn end_block(&self, count: usize) -> Vec<u8> {
        [END_MAGIC, &[0; BLOCK - 2 * MARK][..], &self.mark((count as u64).wrapping_sub(1))].concat()
    }

    /// Whether the last record is followed by its own end block, or by one that an earlier record has prepared.
    pub fn has_end_block(&self, file: &JournalFile) -> bool {
        let Some(block) = file.bytes.get(self.len()..self.len() + BLOCK) else { return false };
        let count = (&block[BLOCK - MARK..]).get_u64().wrapping_sub(self.first_mark).wrapping_add(1);
        count <= self.records.len() as u64 && block == self.end_block(count as usize)
    }

    /// A frame that all but fills its last block goes without a mark.
    fn pad(&self, mut bytes: Vec<u8>) -> Record {
        let frame_len = bytes.len();
        bytes.resize(frame_len.next_multiple_of(BLOCK), 0);
        if let Some(mark) = bytes[frame_len..].last_chunk_mut::<MARK>() {
            *mark = self.mark(self.records.len() as u64);
        }
        Record { offset: self.len(), padded: bytes.into(), frame_len }
    }

    /// The blocks past the end that bear the mark of a record that this journal lacks, with its index.
    fn later_marks<'a>(&'a self, file: &'a JournalFile) -> impl Iterator<Item = (usize, u64)> + 'a {
        let blocks = (0..).step_by(BLOCK).zip(file.bytes.chunks_exact(BLOCK)).skip(self.len() / BLOCK);
        let marks = blocks.map(|(offset, block)| (offset, (&block[BLOCK - MARK..]).get_u64()));
        let indices = marks.map(|(offset, mark)| (offset, mark.wrapping_sub(self.first_mark)));
        indices.filter(|(_, index)| (self.records.len() as u64..MAX_RECORDS).contains(index))
    }

    /// The index of the last record that `file` shows a trace of, if this journal lacks it. Marks have no checksum, so
    /// a trace that damage to one of the journal's own end blocks would explain does not count.
    fn last_traced(&self, file: &JournalFile) -> Option<u64> {
        let marks: Vec<_> = self.later_marks(file).collect();
        let is_own_end_block =
            |offset: usize| file.has_at(offset, END_MAGIC) && (offset == self.len() || self.has_end_block(file));
        match marks[..] {
            [(offset, _)] if is_own_end_block(offset) => None,
            _ => marks.into_iter().map(|(_, index)| index).max(),
        }
    }

    /// How many records `file` shows to have been acknowledged, whole or not. The very last one may not have been.
    pub fn acknowledged_in(&self, file: &JournalFile) -> u64 {
        let by_headers = Some(self.later_records(file) as u64).filter(|&later| later > 0);
        let by_headers = by_headers.map(|later| self.records.len() as u64 + later);
        self.last_traced(file).max(by_headers).unwrap_or(0)
    }

    /// How many headers lie beyond the record that is broken. A single one may be an old record's, with a damaged
    /// stamp. So it counts only if its record follows on from the broken one, or its stamp does.
    fn later_records(&self, file: &JournalFile) -> usize {
        let headers: Vec<_> = self.newer_headers(file, self.len() + BLOCK).collect();
        let (&[only], Some(last)) = (&headers[..], self.last_stamp()) else { return headers.len() };
        // The lower half of a stamp counts the attempts of one mount.
        let is_next_but_one = file.stamp_at(only).is_some_and(|stamp| stamp as u32 == (last as u32).wrapping_add(2));
        usize::from(is_next_but_one || file.has_successor_of(self.len(), last))
    }

    /// Any record with a higher stamp than this comes after the journal.
    fn last_stamp(&self) -> Option<u64> {
        self.records.last().map(Record::stamp).or(self.earlier_stamp)
    }

    /// The latest epoch that a record beyond the broken one claims to be from.
    pub fn later_epoch_in(&self, file: &JournalFile) -> u64 {
        let stamps = (self.len() + BLOCK..file.bytes.len()).step_by(BLOCK).filter_map(|offset| file.stamp_at(offset));
        stamps.max().unwrap_or(0) >> 32
    }

    /// `is_marked` is false for a journal of the first release, which has neither marks nor end blocks.
    pub fn ending(&self, file: &JournalFile, is_marked: bool) -> Ending {
        let (end, next_index) = (self.len(), self.records.len() as u64);
        let highest_mark = self.last_traced(file);
        let has_end_block = is_marked && self.has_end_block(file);
        if highest_mark > Some(next_index) || (!has_end_block && self.later_records(file) > 0) {
            return Ending::LaterRecords;
        }
        if !has_end_block && self.has_newer_header_from(file, end + BLOCK) {
            return Ending::LaterHeader;
        }
        let may_have_a_record = highest_mark.is_some() || file.has_at(end, MAGIC);
        if file.unreadable.iter().any(|&bad| bad == end || (bad > end && may_have_a_record)) {
            return Ending::Unknown;
        }
        // A lone end block with a later mark may also be all that is left of a write that the disk has lost.
        if self.later_marks(file).next().is_some() {
            return Ending::BrokenRecord;
        }
        let lacking = self.records.iter().rev().take_while(|record| !file.holds(record)).count();
        if lacking == 1 && file.bytes.len() >= STEP {
            return Ending::OneBehind;
        }
        let len = file.bytes.len();
        // A full disk can leave any length, but only the end block, as far as it fits, shows that nothing was cut off.
        let is_end_block = |rest: &[u8]| self.end_block(self.records.len()).starts_with(&rest[..rest.len().min(BLOCK)]);
        let shows_its_end = has_end_block || (is_marked && file.bytes.get(end..).is_some_and(is_end_block));
        let is_ragged = !len.is_multiple_of(BLOCK) && !shows_its_end;
        let may_be_cut_off = len < STEP || len < end || is_ragged;
        if lacking > 0 || may_be_cut_off {
            return Ending::Unknown;
        }
        // The last record has filled the file, and a power cut or a full disk may have kept the file from growing.
        if len < end + BLOCK && (is_marked || !len.is_multiple_of(STEP)) {
            return Ending::BrokenRecord;
        }
        let is_clean = match (is_marked, self.records.is_empty()) {
            (true, false) => has_end_block,
            // A new journal starts out with the first block of the one before.
            (true, true) => self.begins_with_earlier_record(file) || file.has_at(0, END_MAGIC),
            (false, _) => !self.has_newer_header_from(file, end),
        };
        if is_clean { Ending::Clean } else { Ending::BrokenRecord }
    }

    fn begins_with_earlier_record(&self, file: &JournalFile) -> bool {
        let is_own = self.earlier_stamp.is_some_and(|earlier| file.stamp_at(0) > Some(earlier));
        file.has_room_for_first_record() && !is_own
    }

    /// The offsets, from `offset` on, at which a record begins that is newer than the last one.
    fn newer_headers<'a>(&'a self, file: &'a JournalFile, offset: usize) -> impl Iterator<Item = usize> + 'a {
        let is_newer = |at: &usize| self.last_stamp().is_some_and(|last| file.stamp_at(*at) > Some(last));
        (offset..file.bytes.len()).step_by(BLOCK).filter(is_newer)
    }

    fn has_newer_header_from(&self, file: &JournalFile, offset: usize) -> bool {
        self.newer_headers(file, offset).next().is_some()
    }

    /// The offsets of the blocks past the end block that could be taken for more of this journal.
    pub fn blocks_to_clear(&self, file: &JournalFile) -> Vec<usize> {
        let mut offsets: Vec<_> = self.later_marks(file).map(|(offset, _)| offset).collect();
        offsets.extend(self.newer_headers(file, self.len()));
        offsets.extend(&file.unreadable);
        offsets.retain(|&offset| offset > self.len());
        offsets.sort_unstable();
        offsets.dedup();
        offsets
    }
}

/// The stamp and the bytes of the record that `bytes` starts with, if it is whole and follows `chain`.
fn whole_frame(chain: u64, bytes: &[u8]) -> Option<(u64, &[u8])> {
    let payload = wire::unframe(MAGIC, chain, bytes)?;
    Some((u64::from_be_bytes(*payload.first_chunk()?), &bytes[..wire::FRAME_OVERHEAD + payload.len()]))
}
