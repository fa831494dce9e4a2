//! What every kernel is given, and how it is called.

use std::fmt;

use crate::gf::{Pass, Slot};

/// The most rows in a pass. Their sums must fit the 16 registers of AVX2.
pub const MAX_ROWS: usize = 4;
/// The most sources in a pass. Prefetchers follow only so many streams.
pub const MAX_SOURCES: usize = 12;
/// A cache line, and a multiple of every vector size.
pub const LINE: usize = 64;
/// A multiple of the bytes that any kernel takes at a time.
pub const GRAIN: usize = 128;

/// The bytes that a kernel works on: `len` of them in each slot.
pub struct Block<'a> {
    pub slots: &'a [*mut u8],
    /// The slots below this one are taken from byte `start` on, and the rest from byte 0.
    pub external: usize,

    pub start: usize,
    pub len: usize,
    /// For each slot, whether writes to it bypass the cache. Empty if none do.
    pub streamed: &'a [bool],
}

impl Block<'_> {
    pub(super) fn address(&self, slot: Slot) -> *mut u8 {
        self.slots[slot].wrapping_add(if slot < self.external { self.start } else { 0 })
    }
}

/// A kernel that this processor can run.
#[derive(Clone, Copy)]
pub struct Kernel {
    pub(super) name: &'static str,
    pub(super) run: unsafe fn(&[Pass], &Block<'_>),
}

impl Kernel {
    /// Runs `passes` in order on one block.
    ///
    /// # Safety
    /// The block's bytes must be readable in every slot that a pass names, and writable in every
    /// target. In a streamed slot they must start on a `LINE`, and no pass may read them. Their
    /// number must be a multiple of `GRAIN`.
    pub unsafe fn run(self, passes: &[Pass], block: &Block<'_>) {
        // SAFETY: a kernel is only handed out once its instructions are detected.
        unsafe { (self.run)(passes, block) }
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}
