//! Notices sequential readers, and says what to fetch ahead of them.
//!
//! A stream is known by its file and position, so one file can have several.

use std::collections::VecDeque;
use std::ops::Range;

use parking_lot::Mutex;

use crate::meta::Ino;

const MAX_STREAMS: usize = 64;
/// Readahead requests overtake each other, by up to this many of their own length.
const DISORDER: u64 = 8;
/// A reader counts as sequential after this much.
const PROOF: u64 = 256 << 10;
const MAX_WINDOW: u64 = 32 << 20;
/// What all streams together may have ahead of them: more would push each other out of the cache.
const ALL_WINDOWS: u64 = 64 << 20;
/// A stream that has sat out this many reads no longer takes a share of that.
const IDLE_AFTER: u64 = 256;

#[derive(Default)]
pub(super) struct Streams(Mutex<Table>);

#[derive(Default)]
struct Table {
    /// The most recently used first.
    streams: VecDeque<Stream>,
    reads: u64,
}

struct Stream {
    ino: Ino,
    /// The furthest it has read.
    position: u64,
    /// The bytes it has read since its first request.
    run: u64,
    fetched_to: u64,
    last_read: u64,
}

impl Streams {
    /// Takes note of a read within a file of `size` bytes; returns what to fetch now.
    pub fn note(&self, ino: Ino, read: Range<u64>, size: u64) -> Option<Range<u64>> {
        let len = read.end - read.start;
        if len == size {
            return None;
        }
        let mut table = self.0.lock();
        table.reads += 1;
        let Table { streams, reads } = &mut *table;
        let continues = |stream: &Stream| stream.ino == ino && stream.position.abs_diff(read.start) / DISORDER <= len;
        let mut stream = match streams.iter().position(continues).and_then(|index| streams.remove(index)) {
            Some(old) => Stream { position: old.position.max(read.end), run: old.run + len, last_read: *reads, ..old },
            None => Stream { ino, position: read.end, run: 0, fetched_to: 0, last_read: *reads },
        };
        let recent = streams.iter().take_while(|other| *reads - other.last_read < IDLE_AFTER);
        let others = recent.filter(|other| other.fetched_to > other.position).count() as u64;
        let window = (4 * stream.run.min(MAX_WINDOW)).min(MAX_WINDOW).min(ALL_WINDOWS / (1 + others));
        let ahead = stream.fetched_to.max(stream.position)..(stream.position + window).min(size);
        // Fetching in batches keeps the requests to the disks large.
        let due =
            stream.run >= PROOF && !ahead.is_empty() && (ahead.end == size || ahead.end - ahead.start >= window / 4);
        if due {
            stream.fetched_to = ahead.end;
        }
        streams.truncate(MAX_STREAMS - 1);
        streams.push_front(stream);
        due.then_some(ahead)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn a_reader_in_rough_order_has_every_byte_fetched_once() {
        let (streams, size) = (Streams::default(), 200 * MIB);
        let order = (0..200).map(|index| index ^ 1);
        let fetched: Vec<_> = order.filter_map(|at| streams.note(Ino(2), at * MIB..(at + 1) * MIB, size)).collect();
        assert_eq!((fetched[0].start, fetched[fetched.len() - 1].end), (2 * MIB, size));
        assert!(fetched.windows(2).all(|pair| pair[0].end == pair[1].start), "{fetched:?}");
    }

    #[test]
    fn readers_of_one_file_share_the_window() {
        let streams = Streams::default();
        for step in 0..100 {
            for reader in 0..8 {
                let at = (1000 * reader + step) * MIB;
                let lead = streams.note(Ino(2), at..at + MIB, 1 << 40).map_or(0, |ahead| ahead.end - at - MIB);
                assert!(step < 50 || lead <= ALL_WINDOWS / 8);
                assert!(step != 1 || lead > 0);
            }
        }
    }

    #[test]
    fn random_reads_fetch_nothing() {
        let (streams, mut rng) = (Streams::default(), fastrand::Rng::with_seed(1));
        for at in std::iter::repeat_with(|| rng.u64(..1 << 18) << 12).take(100_000) {
            assert_eq!(streams.note(Ino(2), at..at + 4096, 1 << 30), None);
        }
    }
}
