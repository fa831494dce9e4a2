//! Counts who has each file open for writing, since only such a file can have dirty pages.

use std::collections::HashMap;

use fuser::FileHandle;
use parking_lot::Mutex;

use crate::fs::Ino;

const UNCOUNTED: FileHandle = FileHandle(0);
const COUNTED: FileHandle = FileHandle(1);

/// Counting costs two requests for each open, so only a mount that answers `syncfs` does it.
pub struct Writers(Option<Mutex<HashMap<Ino, u64>>>);

impl Writers {
    pub fn new(counting: bool) -> Self {
        Self(counting.then(Mutex::default))
    }

    pub fn is_counting(&self) -> bool {
        self.0.is_some()
    }

    pub fn open(&self, ino: Ino, for_writing: bool) -> FileHandle {
        let Some(counts) = self.0.as_ref().filter(|_| for_writing) else { return UNCOUNTED };
        *counts.lock().entry(ino).or_insert(0) += 1;
        COUNTED
    }

    /// The kernel releases a handle after its last descriptor, mapping and write.
    pub fn release(&self, ino: Ino, handle: FileHandle) {
        let Some(counts) = self.0.as_ref().filter(|_| handle == COUNTED) else { return };
        let mut counts = counts.lock();
        if let Some(count) = counts.remove(&ino).filter(|&count| count > 1) {
            counts.insert(ino, count - 1);
        }
    }

    pub fn files(&self) -> Vec<Ino> {
        self.0.as_ref().map_or_else(Vec::new, |counts| counts.lock().keys().copied().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_listed_until_its_last_writer_is_gone() {
        let (writers, file) = (Writers::new(true), Ino(2));
        let [first, reader, second] = [true, false, true].map(|for_writing| writers.open(file, for_writing));
        writers.release(file, reader);
        writers.release(file, first);
        assert_eq!(writers.files(), [file]);
        writers.release(file, second);
        assert_eq!(writers.files(), []);
    }
}
