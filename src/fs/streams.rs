//! Notices readers that go in order, and says what to fetch ahead of them.
//!
//! A stream is known by what it reads and by its position, so one file can have several. It earns its
//! window: what is fetched for it is never more than a few times what it has read.

use std::collections::VecDeque;
use std::ops::Range;

use parking_lot::Mutex;

use crate::meta::Ino;
use crate::segment::SegmentId;

const MAX_STREAMS: usize = 64;
/// The kernel's requests overtake each other, so one can lie this many of its own length behind its stream.
const DISORDER: u64 = 8;
/// One that lies further ahead than this many is skipping more than is worth fetching.
const LONGEST_SKIP: u64 = 3;
/// The files of a directory are seldom read in just the order in which they were written.
const NEIGHBOURHOOD: u64 = 1 << 20;
/// Small files that are read at random meet by chance, unless a stream ends after this many others.
const WALK_ENDS_AFTER: u64 = 16;
/// The bytes that may be fetched for each byte that a stream has read.
const FETCHED_PER_READ: u64 = 4;
const MAX_WINDOW: u64 = 128 << 20;
/// A stream can end anywhere. So beyond a first window, it gets no more than this fraction of what it has read.
const READ_PER_WINDOW: u64 = 4;
/// A stream that has sat out this many reads no longer takes a share of the windows.
const IDLE_AFTER: u64 = 256;

/// What a stream reads, and so what its positions count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Subject {
    File(Ino),
    /// The small files that lie in this segment.
    Segment(SegmentId),
}

impl Subject {
    /// That of a file spans several symbols on each disk. What follows a walk in its segment may be anything.
    fn first_window(self) -> u64 {
        match self {
            Self::File(_) => 72 << 20,
            Self::Segment(_) => 8 << 20,
        }
    }

    /// How much a stream has to read before anything is fetched for it.
    fn proof(self) -> u64 {
        match self {
            // The kernel reads ahead too, and turns a short scattered read into a fair part of this.
            Self::File(_) => 1 << 20,
            Self::Segment(_) => 128 << 10,
        }
    }
}

pub(super) struct Streams {
    /// What all streams together may have ahead of them.
    all_windows: u64,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    /// The most recently used first.
    streams: VecDeque<Stream>,
    reads: u64,
    small_file_reads: u64,
}

struct Stream {
    subject: Subject,
    /// The furthest it has read.
    position: u64,
    bytes_read: u64,
    bytes_fetched: u64,
    fetched_to: u64,
    /// The table's counts at its last read.
    last_read: u64,
    last_small_file_read: u64,
}

impl Stream {
    /// `now` counts the reads of small files.
    fn is_continued_by(&self, subject: Subject, read: &Range<u64>, now: u64) -> bool {
        let len = read.end - read.start;
        let (ahead, behind) = (read.start.saturating_sub(self.position), self.position.saturating_sub(read.start));
        let is_in_order = ahead <= LONGEST_SKIP * len && behind <= DISORDER * len;
        let is_near = match subject {
            Subject::File(_) => is_in_order,
            Subject::Segment(_) => {
                (is_in_order || ahead.max(behind) <= NEIGHBOURHOOD)
                    && now - self.last_small_file_read <= WALK_ENDS_AFTER
            }
        };
        self.subject == subject && is_near
    }

    /// The next batch for a stream that has just asked for `read`, if one is due. Batches are half of the
    /// window or more, which keeps each disk's share of them long.
    fn take_batch(&mut self, read: &Range<u64>, window: u64, size: u64) -> Option<Range<u64>> {
        let start = self.fetched_to.max(read.start);
        // Most of the proof earns nothing, since a scattered read can be that long.
        let earning = self.bytes_read.saturating_sub(self.subject.proof() * 3 / 4);
        let credit = (FETCHED_PER_READ * earning).saturating_sub(self.bytes_fetched);
        let window = window.min(self.subject.first_window().max(self.bytes_read / READ_PER_WINDOW));
        let end = (start + credit).min(self.position + window).min(size);
        let (lead, batch) = (start.saturating_sub(self.position), end.saturating_sub(start));
        if self.bytes_read < self.subject.proof() || batch == 0 || (batch < lead && end < size) {
            return None;
        }
        (self.fetched_to, self.bytes_fetched) = (end, self.bytes_fetched + batch);
        Some(start..end)
    }
}

impl Streams {
    pub fn new(all_windows: u64) -> Self {
        Self { all_windows, table: Mutex::default() }
    }

    /// Takes note of a read within a subject of `size` bytes; returns what to fetch now.
    pub fn note(&self, subject: Subject, read: Range<u64>, size: u64) -> Option<Range<u64>> {
        let len = read.end - read.start;
        let Table { streams, reads, small_file_reads } = &mut *self.table.lock();
        *reads += 1;
        *small_file_reads += u64::from(matches!(subject, Subject::Segment(_)));
        let continues = |stream: &Stream| stream.is_continued_by(subject, &read, *small_file_reads);
        let known = streams.iter().position(continues).and_then(|index| streams.remove(index));
        let is_new = known.is_none();
        let mut stream = known.unwrap_or(Stream {
            subject,
            position: 0,
            bytes_read: 0,
            bytes_fetched: 0,
            fetched_to: 0,
            last_read: 0,
            last_small_file_read: 0,
        });
        (stream.position, stream.last_read) = (stream.position.max(read.end), *reads);
        stream.last_small_file_read = *small_file_reads;
        stream.bytes_read += len;

        let recent = streams.iter().take_while(|other| *reads - other.last_read < IDLE_AFTER);
        let others = recent.filter(|other| other.fetched_to > other.position).count() as u64;
        let window = MAX_WINDOW.min(self.all_windows / (1 + others));
        let batch = if is_new { None } else { stream.take_batch(&read, window, size) };
        streams.truncate(MAX_STREAMS - 1);
        streams.push_front(stream);
        batch
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const FILE: Subject = Subject::File(Ino(2));

    fn fetched(subject: Subject, reads: impl Iterator<Item = Range<u64>>, size: u64) -> Vec<Range<u64>> {
        let streams = Streams::new(64 * MIB);
        reads.filter_map(|read| streams.note(subject, read, size)).collect()
    }

    fn total(ranges: &[Range<u64>]) -> u64 {
        ranges.iter().map(|range| range.end - range.start).sum()
    }

    #[test]
    fn a_reader_in_rough_order_has_every_byte_fetched_once_in_long_batches() {
        let batches = fetched(FILE, (0..500).map(|index| index ^ 1).map(|at| at * MIB..(at + 1) * MIB), 500 * MIB);
        assert_eq!((batches[0].start, batches[batches.len() - 1].end), (0, 500 * MIB));
        assert!(batches.windows(2).all(|pair| pair[0].end == pair[1].start), "{batches:?}");
        assert!(batches.len() < 25, "{batches:?}");
    }

    #[test]
    fn readers_of_one_file_share_the_window() {
        let (streams, mut leads) = (Streams::new(64 * MIB), Vec::new());
        for step in 0..100 {
            for at in (0..8).map(|reader| (1000 * reader + step) * MIB) {
                leads.extend(streams.note(FILE, at..at + MIB, 1 << 40).map(|ahead| (step, ahead.end - at - MIB)));
            }
        }
        assert_eq!(leads.iter().filter(|(step, _)| *step == 1).count(), 8);
        assert!(leads.iter().all(|&(step, lead)| step < 50 || lead <= 8 * MIB));
    }

    #[test]
    fn random_reads_fetch_nothing() {
        let mut rng = fastrand::Rng::with_seed(1);
        let reads = std::iter::repeat_with(|| rng.u64(..1 << 18) << 12).map(|at| at..at + 4096);
        assert_eq!(fetched(FILE, reads.take(100_000), 1 << 30), []);
    }

    #[test]
    fn a_reader_that_skips_or_stops_costs_four_times_its_bytes_at_most() {
        for subject in [FILE, Subject::Segment(SegmentId(1))] {
            for (count, stride) in [(3, 1), (40, 1), (1000, 4), (1000, 8)] {
                let reads = (0..count).map(|index| (index * stride) << 16).map(|at| at..at + (1 << 16));
                assert!(total(&fetched(subject, reads, 1 << 40)) <= 4 * (count << 16));
            }
        }
    }

    #[test]
    fn small_files_that_are_read_at_random_fetch_next_to_nothing() {
        let mut rng = fastrand::Rng::with_seed(1);
        let reads = std::iter::repeat_with(|| rng.u64(..8000) << 14).map(|at| at..at + (1 << 14));
        let batches = fetched(Subject::Segment(SegmentId(1)), reads.take(1000), 8000 << 14);
        assert!(total(&batches) < 1000 << 12, "{batches:?}");
    }

    #[test]
    fn a_walk_through_small_files_is_followed() {
        let reads = (0..1000).map(|index| index * 5000..(index + 1) * 5000);
        assert!(total(&fetched(Subject::Segment(SegmentId(1)), reads, 5_000_000)) > 4_800_000);
    }
}
