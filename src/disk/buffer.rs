//! Memory aligned for direct I/O, and recycled, since fresh pages cost more than filling them.

use std::ops::{Deref, DerefMut};

use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;

use super::BLOCK;

/// From this size on, memory is mapped, so that dropping it really returns it.
const MAPPED: usize = 64 << 10;
const HUGE_PAGE: usize = 2 << 20;
/// Bounds on what waits for reuse.
const SPARE_BYTES: usize = 128 << 20;
const SPARE_COUNT: usize = 128;

/// Oldest first.
static SPARE: Mutex<Vec<MmapMut>> = Mutex::new(Vec::new());

/// Block-aligned bytes. A new buffer holds whatever its last user left.
pub struct Buffer {
    mapped: Option<MmapMut>,
    heap: Vec<u8>,
    start: usize,
    len: usize,
}

impl Buffer {
    pub fn new(len: usize) -> Self {
        if let Some(mapped) = (len >= MAPPED).then(|| map(len)).flatten() {
            return Self { mapped: Some(mapped), heap: Vec::new(), start: 0, len };
        }
        let heap = vec![0; len + BLOCK];
        Self { mapped: None, start: heap.as_ptr().align_offset(BLOCK), heap, len }
    }

    /// Returns recycled memory to the system.
    pub fn release_spare() {
        SPARE.lock().clear();
    }
}

fn map(len: usize) -> Option<MmapMut> {
    // Eight sizes per doubling: few enough to be reused, close enough to waste little.
    let capacity = len.next_multiple_of(len.next_power_of_two() / 16);
    let mut spare = SPARE.lock();
    if let Some(index) = spare.iter().rposition(|mapped| mapped.len() == capacity) {
        return Some(spare.remove(index));
    }
    drop(spare);
    let mapped = MmapMut::map_anon(capacity).ok()?;
    if capacity >= HUGE_PAGE {
        let _ = mapped.advise(Advice::HugePage);
    }
    Some(mapped)
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let Some(mapped) = self.mapped.take() else { return };
        let mut spare = SPARE.lock();
        spare.push(mapped);
        let mut bytes: usize = spare.iter().map(|mapped| mapped.len()).sum();
        while bytes > SPARE_BYTES || spare.len() > SPARE_COUNT {
            bytes -= spare.remove(0).len();
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.mapped.as_deref().unwrap_or(&self.heap)[self.start..][..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.mapped.as_deref_mut().unwrap_or(&mut self.heap)[self.start..][..self.len]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
