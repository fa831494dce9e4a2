//! What an extraction tells its caller, as it goes and at the end.

use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::disk;
use crate::error::Error;

/// Something that did not arrive. Paths are from the top of the pool.
pub enum Loss {
    /// Left as a hole.
    Range(PathBuf, Range<u64>),
    /// It may well be whole on the disks, but this user may not read them.
    Denied(PathBuf, Error),
    Other(PathBuf, Error),
}

impl Loss {
    pub(super) fn of(path: PathBuf, error: Error) -> Self {
        if disk::tells_of_denial(&error.to_string()) { Self::Denied(path, error) } else { Self::Other(path, error) }
    }
}

pub trait Observer {
    fn copied(&mut self, bytes: u64, of: u64);
    fn lost(&mut self, loss: Loss);
}

#[derive(Clone, Debug, Default)]
pub struct Totals {
    /// Everything but directories.
    pub files: u64,
    pub bytes: u64,
    /// The files that the target had already, and whole.
    pub there_already: u64,
    pub losses: u64,
    /// Those of the losses that are for want of permission.
    pub denied: u64,
    /// The record, if it stays in the target because a later run needs it.
    pub record: Option<PathBuf>,
}

pub(super) struct Tally<'a> {
    pub totals: Totals,
    observer: &'a mut dyn Observer,
    /// The bytes that have been copied or found lost, and how many there are in all.
    done: u64,
    expected: u64,
}

impl<'a> Tally<'a> {
    pub fn new(observer: &'a mut dyn Observer, expected: u64) -> Self {
        Self { totals: Totals::default(), observer, done: 0, expected }
    }

    pub fn advance(&mut self, bytes: u64) {
        self.done += bytes;
        self.observer.copied(self.done, self.expected.max(self.done));
    }

    /// These bytes need no work, and would make the rest look quicker than it is.
    pub fn skip(&mut self, bytes: u64) {
        self.expected = self.expected.saturating_sub(bytes);
    }

    /// A file has got its name.
    pub fn save(&mut self, path: &Path, bytes: u64, lost: Vec<Range<u64>>) {
        self.totals.files += 1;
        self.totals.bytes += bytes;
        lost.into_iter().for_each(|range| self.lose(Loss::Range(path.to_owned(), range)));
    }

    pub fn lose_all(&mut self, path: &Path, errors: Vec<Error>) {
        errors.into_iter().for_each(|error| self.lose(Loss::of(path.to_owned(), error)));
    }

    pub fn lose(&mut self, loss: Loss) {
        self.totals.denied += u64::from(matches!(loss, Loss::Denied(..)));
        self.totals.losses += 1;
        self.observer.lost(loss);
    }
}
