//! The true history of the pool: the states that it has been in, and which of them fsync acknowledged.

use std::sync::Arc;

use super::files::{self, Files, Sort};
use super::violation::Verdict;
use crate::error::{Error, Result};
use crate::fs::Fs;

/// The place of a state in the history.
pub type Position = usize;

#[derive(Clone)]
pub struct Ledger {
    states: Vec<Arc<Files>>,
    /// The state at the last mount for writing or the last fsync, whichever came later.
    durable: Position,
    /// The states that an fsync made durable, each with the machine's time at which it returned.
    syncs: Vec<(Position, u64)>,
}

impl Ledger {
    pub fn new() -> Self {
        Self { states: vec![Arc::default()], durable: 0, syncs: Vec::new() }
    }

    pub fn current(&self) -> &Files {
        &self.states[self.states.len() - 1]
    }

    pub fn durable(&self) -> Position {
        self.durable
    }

    pub fn durable_files(&self) -> &Files {
        &self.states[self.durable]
    }

    pub fn change(&mut self, edit: impl FnOnce(&mut Files)) {
        let mut files = self.current().clone();
        edit(&mut files);
        self.states.push(Arc::new(files));
    }

    pub fn synced(&mut self, time: u64) {
        if self.durable < self.states.len() - 1 {
            self.durable = self.states.len() - 1;
            self.syncs.push((self.durable, time));
        }
    }

    /// The state that a pool opens in for writing is durable from then on.
    pub fn mounted(&mut self, files: Files) {
        self.states.push(Arc::new(files));
        self.durable = self.states.len() - 1;
    }

    /// Takes back the fsyncs made since `before` that had not returned by `time`.
    pub fn cut_short(&mut self, before: &Self, time: u64) {
        self.syncs.retain(|&(position, returned)| position <= before.durable || returned <= time);
        self.durable = self.syncs.last().map_or(0, |&(position, _)| position).max(before.durable);
    }

    /// The last time that the pool held these files. For a foreign history, that is where it parted.
    pub fn position(&self, files: &Files) -> Position {
        let own: Files = files.iter().filter(|file| file.sort != Sort::Foreign).copied().collect();
        self.states.iter().rposition(|state| **state == own).expect("the pool is in a state that it never was in")
    }

    /// The last fsynced state before `position`.
    pub fn sync_before(&self, position: Position) -> Position {
        self.syncs.iter().map(|&(synced, _)| synced).rfind(|&synced| synced < position).unwrap_or(0)
    }

    /// How many fsyncs with changes lie after `from`, up to and including `to`.
    pub fn syncs_between(&self, from: Position, to: Position) -> usize {
        self.syncs.iter().filter(|&&(position, _)| from < position && position <= to).count()
    }

    /// Reads all files, and says what is wrong unless every fsynced byte is there.
    pub fn find_everything(&self, fs: &Fs) -> Verdict<Result<()>> {
        let found = match files::list(fs) {
            Ok(found) => found,
            Err(error) => return Ok(Err(error)),
        };
        let (read, position) = (files::read(fs, &found)?, self.position(&found));
        if position < self.durable {
            return Ok(Err(Error::io(format!("the pool is in state {position}, and {} was fsynced", self.durable))));
        }
        Ok(read)
    }
}
