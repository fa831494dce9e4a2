//! Files whose names say what they hold. So a read can be judged whichever history the pool is in.

use std::collections::BTreeSet;

use super::violation::{Invariant, Verdict};
use crate::error::{Error, Result};
use crate::fs::{Cookie, Fs, Kind, NewNode, ROOT, SetXattr};

const ATTRIBUTE: &[u8] = b"user.ballast";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sort {
    Plain,
    /// Its bytes are in an attribute, and so make the metadata large.
    Ballast,
    /// It was written to a copy of the pool, or to disks that were forced to write elsewhere.
    Foreign,
}

const SORTS: [Sort; 3] = [Sort::Plain, Sort::Ballast, Sort::Foreign];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct File {
    pub sort: Sort,
    seed: u64,
    len: usize,
}

pub type Files = BTreeSet<File>;

impl File {
    pub fn new(sort: Sort, len: usize) -> Self {
        Self { sort, seed: fastrand::u64(..), len }
    }

    fn name(self) -> Vec<u8> {
        format!("{}-{}-{}", self.sort as usize, self.seed, self.len).into()
    }

    fn parse(name: &[u8]) -> Option<Self> {
        let mut fields = std::str::from_utf8(name).ok()?.split('-');
        let sort = *SORTS.get(fields.next()?.parse::<usize>().ok()?)?;
        Some(Self { sort, seed: fields.next()?.parse().ok()?, len: fields.next()?.parse().ok()? })
    }

    fn bytes(self) -> Vec<u8> {
        let mut bytes = vec![0; self.len];
        fastrand::Rng::with_seed(self.seed).fill(&mut bytes);
        bytes
    }

    /// The file gets its name only when it is whole.
    pub fn write(self, fs: &Fs) -> Result<()> {
        let ino = fs.tmpfile(ROOT, &NewNode::new(Kind::File, 0o600))?.ino;
        let filled = match self.sort {
            Sort::Ballast => fs.setxattr(ino, ATTRIBUTE, &self.bytes(), SetXattr::Any),
            Sort::Plain | Sort::Foreign => fs.write(ino, 0, &self.bytes()),
        };
        let named = filled.and_then(|()| fs.link(ino, ROOT, &self.name()));
        fs.release(ino, 1);
        named.map(drop)
    }

    pub fn delete(self, fs: &Fs) -> Result<()> {
        fs.unlink(ROOT, &self.name())
    }

    fn read(self, fs: &Fs) -> Result<Vec<u8>> {
        let ino = fs.lookup(ROOT, &self.name())?.ino;
        match self.sort {
            Sort::Ballast => fs.getxattr(ino, ATTRIBUTE),
            Sort::Plain | Sort::Foreign => fs.read(ino, 0, self.len + 1).map(Vec::from),
        }
    }
}

pub fn list(fs: &Fs) -> Result<Files> {
    let entries = fs.readdir(ROOT, Cookie::FIRST..Cookie::END, usize::MAX)?;
    Ok(entries.iter().map(|entry| File::parse(&entry.name).expect("a name that was never written")).collect())
}

/// Reads the files past the cache, and returns the first error. Wrong bytes are a violation.
pub fn read<'a>(fs: &Fs, files: impl IntoIterator<Item = &'a File>) -> Verdict<Result<()>> {
    fs.store().segments().reader.release_memory();
    let mut first_error: Option<Error> = None;
    for file in files {
        match file.read(fs) {
            Ok(bytes) => {
                Invariant::RightBytes.require(bytes == file.bytes(), format_args!("{file:?} reads as other bytes"))?;
            }
            Err(error) => _ = first_error.get_or_insert(error.context(format_args!("{file:?}"))),
        }
    }
    Ok(first_error.map_or(Ok(()), Err))
}
