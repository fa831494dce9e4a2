//! The copies that wait for one flush of the target, after which they get their real names.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant};

use rustix::process::{Resource, getrlimit};

use super::contents::Copied;
use super::directory::Directory;
use super::temporary::Temporary;
use crate::fs::Inode;

/// These bound the memory, and the work that an interruption costs.
const MOST_ENTRIES: usize = 16_384;
const MOST_BYTES: u64 = 256 << 20;
const LONGEST_WAIT: Duration = Duration::from_secs(5);

/// An entry of `parent`, by its path in the pool.
pub(super) struct Waiting {
    pub parent: Rc<Directory>,
    pub path: PathBuf,
    pub inode: Inode,
    pub entry: Entry,
}

pub(super) enum Entry {
    Leaf {
        temporary: Temporary,
        copied: Copied,
        has_holes: bool,
    },
    /// It comes after all that is in it, since naming those changes its time and needs it writable.
    Directory(Rc<Directory>),
}

pub(super) struct Batch {
    waiting: Vec<Waiting>,
    bytes: u64,
    descriptors: u64,
    most_descriptors: u64,
    began: Instant,
    /// A directory of each filesystem. `syncfs` reports the failures since its descriptor was opened.
    filesystems: BTreeMap<u64, Rc<Directory>>,
}

impl Batch {
    pub fn new() -> Self {
        Self {
            waiting: Vec::new(),
            bytes: 0,
            descriptors: 0,
            most_descriptors: getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 4,
            began: Instant::now(),
            filesystems: BTreeMap::new(),
        }
    }

    /// Call it before anything is written to the directory.
    pub fn watch(&mut self, dir: &Rc<Directory>) {
        self.filesystems.entry(dir.device).or_insert_with(|| dir.clone());
    }

    pub fn push(&mut self, waiting: Waiting) {
        match &waiting.entry {
            Entry::Leaf { copied, .. } => {
                self.bytes += copied.bytes;
                self.descriptors += u64::from(copied.file.is_some());
            }
            Entry::Directory(_) => self.descriptors += 1,
        }
        self.waiting.push(waiting);
    }

    pub fn is_due(&self) -> bool {
        self.waiting.len() >= MOST_ENTRIES
            || self.bytes >= MOST_BYTES
            || self.descriptors >= self.most_descriptors
            || self.began.elapsed() >= LONGEST_WAIT
    }

    /// Empties the batch, and says whether what was in it is durable now.
    pub fn flush(&mut self) -> (Vec<Waiting>, io::Result<()>) {
        let mut waiting = std::mem::take(&mut self.waiting);
        let files = waiting.iter_mut().filter_map(|waiting| match &mut waiting.entry {
            Entry::Leaf { copied, .. } => copied.file.take(),
            Entry::Directory(_) => None,
        });
        let mut flushed = files.collect::<Vec<_>>().iter().try_for_each(File::sync_all);
        if waiting.iter().any(|waiting| matches!(waiting.entry, Entry::Leaf { .. })) {
            flushed = flushed.and_then(|()| self.sync_filesystems());
        }
        (self.bytes, self.descriptors, self.began) = (0, 0, Instant::now());
        (waiting, flushed)
    }

    pub fn sync_filesystems(&self) -> io::Result<()> {
        Ok(self.filesystems.values().try_for_each(|dir| rustix::fs::syncfs(&dir.file))?)
    }
}
