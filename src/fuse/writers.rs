//! Knows who has each file open for writing, since only such a file can have dirty pages.

use std::collections::HashMap;

use fuser::FileHandle;
use parking_lot::Mutex;

use crate::fs::Ino;

const READER: FileHandle = FileHandle(0);
/// The bit of a handle that says [`Caching::Uncached`], so that a write needs no lock to find that out.
const UNCACHED: u64 = 1 << 63;

/// Whether the writes through a handle go to the kernel's cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caching {
    Cached,
    Uncached,
}

impl Caching {
    pub fn of(handle: FileHandle) -> Self {
        if handle.0 & UNCACHED == 0 { Self::Cached } else { Self::Uncached }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Presence {
    Gone,
    /// Its release may be on its way, or it may have another descriptor or a mapping.
    MaybeClosed,
    Open,
}

#[derive(Default)]
pub struct Writers(Mutex<State>);

#[derive(Default)]
struct State {
    opened: u64,
    files: HashMap<Ino, HashMap<FileHandle, Writer>>,
}

struct Writer {
    /// Those of `open`.
    flags: i32,
    /// Whether any of its descriptors has been closed. The kernel does not say which is the last.
    closed: bool,
}

impl Writers {
    pub fn open(&self, ino: Ino, flags: i32, caching: Caching) -> FileHandle {
        if flags & libc::O_ACCMODE == libc::O_RDONLY {
            return READER;
        }
        let mut state = self.0.lock();
        state.opened += 1;
        let handle = FileHandle(state.opened | if caching == Caching::Uncached { UNCACHED } else { 0 });
        state.files.entry(ino).or_default().insert(handle, Writer { flags, closed: false });
        handle
    }

    pub fn note_close(&self, ino: Ino, handle: FileHandle) {
        if let Some(writer) = self.0.lock().files.get_mut(&ino).and_then(|writers| writers.get_mut(&handle)) {
            writer.closed = true;
        }
    }

    /// The kernel releases a handle after its last descriptor, mapping and write.
    pub fn release(&self, ino: Ino, handle: FileHandle) {
        let mut state = self.0.lock();
        let Some(writers) = state.files.get_mut(&ino) else { return };
        writers.remove(&handle);
        if writers.is_empty() {
            state.files.remove(&ino);
        }
    }

    pub fn files(&self) -> Vec<Ino> {
        self.0.lock().files.keys().copied().collect()
    }

    pub fn has_any(&self, ino: Ino) -> bool {
        self.0.lock().files.contains_key(&ino)
    }

    /// How present the most present writer is, of those that `counts` picks.
    pub fn presence(&self, ino: Ino, counts: impl Fn(Caching) -> bool) -> Presence {
        let state = self.0.lock();
        let writers = state.files.get(&ino).into_iter().flatten().filter(|(handle, _)| counts(Caching::of(**handle)));
        let presences = writers.map(|(_, writer)| if writer.closed { Presence::MaybeClosed } else { Presence::Open });
        presences.max().unwrap_or(Presence::Gone)
    }

    /// Whether a writer is sure to close the file after what is being written now. One that can read
    /// as well may have closed it already, and be writing through a mapping.
    pub fn will_close(&self, ino: Ino) -> bool {
        let will = |writer: &Writer| !writer.closed || writer.flags & libc::O_ACCMODE == libc::O_WRONLY;
        self.0.lock().files.get(&ino).is_some_and(|writers| writers.values().any(will))
    }

    /// Whether it was opened with `O_DSYNC`, which `O_SYNC` includes.
    pub fn is_synchronous(&self, ino: Ino, handle: FileHandle) -> bool {
        let state = self.0.lock();
        let writer = state.files.get(&ino).and_then(|writers| writers.get(&handle));
        writer.is_some_and(|writer| writer.flags & libc::O_DSYNC != 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: Ino = Ino(2);

    #[test]
    fn a_file_is_listed_until_its_last_writer_is_gone() {
        let writers = Writers::default();
        let [first, reader, second] =
            [libc::O_RDWR, libc::O_RDONLY, libc::O_WRONLY].map(|flags| writers.open(FILE, flags, Caching::Cached));
        writers.release(FILE, reader);
        writers.release(FILE, first);
        assert_eq!(writers.files(), [FILE]);
        writers.release(FILE, second);
        assert_eq!(writers.files(), []);
    }

    #[test]
    fn only_a_writer_that_can_map_its_file_can_write_after_its_last_close() {
        for (flags, closes_again) in [(libc::O_WRONLY, true), (libc::O_RDWR, false)] {
            let writers = Writers::default();
            let handle = writers.open(FILE, flags, Caching::Cached);
            assert!(writers.will_close(FILE));
            writers.note_close(FILE, handle);
            assert_eq!(writers.will_close(FILE), closes_again);
        }
    }
}
