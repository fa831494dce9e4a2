//! What an extraction tells its caller, as it goes and at the end.

use std::ops::Range;
use std::path::PathBuf;

use crate::error::Error;

/// Something that did not arrive. Paths are from the top of the pool.
pub enum Loss {
    /// Left as a hole.
    Range(PathBuf, Range<u64>),
    Other(PathBuf, Error),
}

pub trait Observer {
    fn copied(&mut self, bytes: u64, of: u64);
    fn lost(&mut self, loss: Loss);
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// Everything but directories.
    pub files: u64,
    pub bytes: u64,
    pub losses: u64,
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

    pub fn lose(&mut self, loss: Loss) {
        self.totals.losses += 1;
        self.observer.lost(loss);
    }
}
