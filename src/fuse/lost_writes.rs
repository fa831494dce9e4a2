//! Remembers the cached writes that failed, so that their files keep failing `close` and `fsync`.
//!
//! The program that made such a write was told that it had succeeded. The kernel reports the failure
//! to just one `close`, which may be that of some reader, and never sends the data again. A write
//! through a mapping may have no `close` after it at all.

use std::collections::BTreeMap;
use std::ops::Range;

use parking_lot::Mutex;
use rangemap::RangeSet;

use crate::error::{Error, Result};
use crate::fs::Ino;

#[derive(Default)]
pub struct LostWrites(Mutex<State>);

#[derive(Default)]
struct State {
    files: BTreeMap<Ino, Loss>,
    count: u64,
}

struct Loss {
    error: Error,
    ranges: RangeSet<u64>,
    /// The kernel has read a lost range back, so its pages may hold what was there before the write.
    read_back: bool,
    /// A call on the file has failed for it, or a `close` that is still to come will.
    reported: bool,
}

/// A file that lacks something that was written to it.
pub struct Incomplete {
    pub ino: Ino,
    pub error: Error,
    pub reported: bool,
}

impl LostWrites {
    /// `will_close` says that a program has yet to close the file. If the kernel fails that call
    /// itself, the daemon never hears of it.
    pub fn record(&self, ino: Ino, range: Range<u64>, error: &Error, will_close: bool) {
        if range.is_empty() {
            return;
        }
        let mut state = self.0.lock();
        state.count += 1;
        let first = || Loss { error: error.clone(), ranges: RangeSet::new(), read_back: false, reported: false };
        let loss = state.files.entry(ino).or_insert_with(first);
        loss.ranges.insert(range);
        loss.reported = will_close;
    }

    /// How many writes have been lost since mounting.
    pub fn count(&self) -> u64 {
        self.0.lock().count
    }

    /// Fails, as the first write did, while the file lacks anything that was written to it.
    pub fn check(&self, ino: Ino) -> Result<()> {
        let explain = |loss: &mut Loss| {
            loss.reported = true;
            loss.error.clone().context("the file lacks an earlier write and has to be written anew; the write failed")
        };
        self.0.lock().files.get_mut(&ino).map(explain).map_or(Ok(()), Err)
    }

    /// In the order of their numbers.
    pub fn files(&self) -> Vec<Incomplete> {
        let describe =
            |(&ino, loss): (&Ino, &Loss)| Incomplete { ino, error: loss.error.clone(), reported: loss.reported };
        self.0.lock().files.iter().map(describe).collect()
    }

    /// Fails if any of this range lacks a write.
    pub fn check_range(&self, ino: Ino, range: &Range<u64>) -> Result<()> {
        match self.0.lock().files.get(&ino).filter(|loss| loss.ranges.overlaps(range)) {
            Some(loss) => Err(Error::io(format!("an earlier write to these bytes was lost: {}", loss.error))),
            None => Ok(()),
        }
    }

    /// The kernel is about to fill its cache with this range.
    pub fn note_read(&self, ino: Ino, range: Range<u64>) {
        if let Some(loss) = self.0.lock().files.get_mut(&ino) {
            loss.read_back |= loss.ranges.overlaps(&range);
        }
    }

    /// The kernel has written these pages. They are whole pages, of which a program may have changed
    /// one byte, so they only make up for a loss if they cannot have come from the damaged file.
    pub fn note_written_back(&self, ino: Ino, range: Range<u64>) {
        self.mend(ino, range, |loss| !loss.read_back);
    }

    /// A program has replaced or removed every byte of this range.
    pub fn note_replaced(&self, ino: Ino, range: Range<u64>) {
        self.mend(ino, range, |_| true);
    }

    /// For a file that the kernel has forgotten, and that no program has open any more. A loss that
    /// nobody has heard of stays, unless `is_deleted`.
    pub fn forget(&self, ino: Ino, is_deleted: impl FnOnce() -> bool) {
        let reported = self.0.lock().files.get(&ino).map(|loss| loss.reported);
        if reported.is_some_and(|reported| reported || is_deleted()) {
            self.0.lock().files.remove(&ino);
        }
    }

    fn mend(&self, ino: Ino, range: Range<u64>, counts: impl Fn(&Loss) -> bool) {
        let mut state = self.0.lock();
        if let Some(loss) = state.files.get_mut(&ino).filter(|loss| !range.is_empty() && counts(loss)) {
            loss.ranges.remove(range);
            if loss.ranges.is_empty() {
                state.files.remove(&ino);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: Ino = Ino(2);

    fn lost(range: Range<u64>) -> LostWrites {
        let lost = LostWrites::default();
        lost.record(FILE, range, &Error::new(libc::ENOSPC, "the pool is full"), false);
        lost
    }

    #[test]
    fn a_file_fails_until_all_that_it_lost_is_replaced() {
        let lost = lost(4096..12288);
        lost.note_written_back(FILE, 0..8192);
        lost.note_replaced(FILE, 9000..9000);
        lost.note_replaced(Ino(3), 0..u64::MAX);
        assert_eq!(lost.check(FILE).unwrap_err().errno(), libc::ENOSPC);
        assert_eq!(lost.check(Ino(3)), Ok(()));
        lost.note_replaced(FILE, 8192..u64::MAX);
        assert_eq!((lost.check(FILE), lost.count()), (Ok(()), 1));
    }

    #[test]
    fn a_loss_is_forgotten_only_once_it_is_reported_or_its_file_is_deleted() {
        let (kept, deleted) = (lost(0..100), lost(0..100));
        kept.forget(FILE, || false);
        assert!(kept.check(FILE).is_err());
        kept.forget(FILE, || false);
        deleted.forget(FILE, || true);
        assert_eq!([kept.check(FILE), deleted.check(FILE)], [Ok(()), Ok(())]);
    }

    #[test]
    fn a_page_that_was_read_back_does_not_make_up_for_its_loss() {
        let lost = lost(0..100);
        lost.note_read(FILE, 0..4096);
        lost.note_written_back(FILE, 0..200);
        assert!(lost.check(FILE).is_err());
        lost.note_replaced(FILE, 0..200);
        assert_eq!(lost.check(FILE), Ok(()));
    }
}
