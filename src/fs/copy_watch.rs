//! Tells whether a file has taken part in a copy, which is the only way for its bytes to become shared.

use parking_lot::Mutex;

use crate::meta::Ino;

/// Watches one file at a time.
#[derive(Default)]
pub struct CopyWatch(Mutex<Option<(Ino, bool)>>);

impl CopyWatch {
    pub fn start(&self, ino: Ino) {
        *self.0.lock() = Some((ino, false));
    }

    /// Call it within the transaction that shares the bytes.
    pub(super) fn note_copy(&self, from: Ino, to: Ino) {
        if let Some((watched, was_copied)) = &mut *self.0.lock() {
            *was_copied |= [from, to].contains(watched);
        }
    }

    /// Since [`start`](Self::start).
    pub fn was_copied(&self) -> bool {
        self.0.lock().is_some_and(|(_, was_copied)| was_copied)
    }
}
