//! Memory aligned for direct I/O, and recycled, since fresh pages cost more than filling them.

use std::ops::{Deref, DerefMut};

use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;

use super::BLOCK;

/// From this size on, memory is mapped, so that dropping it really returns it.
const MAPPED: usize = 64 << 10;
const HUGE_PAGE: usize = 2 << 20;
/// The most buffers that wait for reuse.
const SPARE_COUNT: usize = 256;

static MAPPINGS: Mutex<Mappings> = Mutex::new(Mappings { spare: Vec::new(), spare_bytes: 0, used_bytes: 0, budget: 0 });

struct Mappings {
    /// Oldest first.
    spare: Vec<MmapMut>,
    spare_bytes: usize,
    used_bytes: usize,
    /// Nothing waits for reuse while the buffers in use and the spare ones together take more than this.
    budget: usize,
}

impl Mappings {
    fn take(&mut self, index: usize) -> MmapMut {
        self.spare_bytes -= self.spare[index].len();
        self.spare.remove(index)
    }

    /// What is over `limit` or the bounds, to be unmapped outside the lock.
    fn surplus(&mut self, limit: usize) -> Vec<MmapMut> {
        let limit = limit.min(self.budget.saturating_sub(self.used_bytes));
        std::iter::from_fn(|| (self.spare_bytes > limit || self.spare.len() > SPARE_COUNT).then(|| self.take(0)))
            .collect()
    }
}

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

    /// Says how much memory all buffers of the process may take before none is kept for reuse.
    pub fn set_budget(bytes: usize) {
        MAPPINGS.lock().budget = bytes;
    }

    /// Returns recycled memory to the system.
    pub fn release_spare() {
        let surplus = MAPPINGS.lock().surplus(0);
        drop(surplus);
    }
}

fn map(len: usize) -> Option<MmapMut> {
    // Eight sizes per doubling: few enough to be reused, close enough to waste little.
    let capacity = len.next_multiple_of(len.next_power_of_two() / 16);
    let mut mappings = MAPPINGS.lock();
    mappings.used_bytes += capacity;
    if let Some(index) = mappings.spare.iter().rposition(|mapped| mapped.len() == capacity) {
        return Some(mappings.take(index));
    }
    let surplus = mappings.surplus(usize::MAX);
    drop(mappings);
    drop(surplus);
    let mapped = MmapMut::map_anon(capacity).inspect_err(|_| MAPPINGS.lock().used_bytes -= capacity).ok()?;
    if capacity >= HUGE_PAGE {
        let _ = mapped.advise(Advice::HugePage);
    }
    Some(mapped)
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let Some(mapped) = self.mapped.take() else { return };
        let mut mappings = MAPPINGS.lock();
        mappings.used_bytes -= mapped.len();
        mappings.spare_bytes += mapped.len();
        mappings.spare.push(mapped);
        let surplus = mappings.surplus(usize::MAX);
        drop(mappings);
        drop(surplus);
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
