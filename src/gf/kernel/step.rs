//! The loop that every kernel runs, generic over the vector type.
//!
//! Everything here is `inline(always)`, so that it is compiled with the instructions of the kernel
//! that calls it.

use crate::gf::{Row, Slot};

/// Rows summed at once. Their accumulators must fit the 16 registers of AVX2.
pub const MAX_ROWS: usize = 4;

/// A vector of field elements.
///
/// # Safety
/// The methods need the instructions of the implementing type, and pointers must be valid for
/// `BYTES` bytes.
pub trait Vector: Copy {
    const BYTES: usize;
    /// A field element, in the form that `mul` wants.
    type Factor: Copy;

    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    unsafe fn add(self, other: Self) -> Self;
    unsafe fn factor(element: u8) -> Self::Factor;
    unsafe fn mul(self, factor: Self::Factor) -> Self;
}

/// Up to `MAX_ROWS` rows of a pass.
#[derive(Debug)]
pub struct Step {
    sources: Vec<(Slot, [u8; MAX_ROWS])>,
    rows: Vec<Finish>,
}

/// What happens to a row's accumulator after the shared sources.
#[derive(Debug)]
struct Finish {
    plain: Vec<Slot>,
    scaled: Vec<(u8, Slot)>,
    target: Slot,
}

impl Step {
    pub fn new(sources: &[Slot], rows: &[Row]) -> Self {
        let factors = |i: usize| std::array::from_fn(|r| rows.get(r).map_or(0, |r| r.factors[i]));
        let finish = |row: &Row| {
            let (plain, scaled): (Vec<_>, _) = row.addends.iter().partition(|term| term.0 == 1);
            let plain = plain.into_iter().map(|(_, slot)| slot).collect();
            Finish {
                plain,
                scaled,
                target: row.target,
            }
        };
        Self {
            sources: sources
                .iter()
                .enumerate()
                .map(|(i, &slot)| (slot, factors(i)))
                .collect(),
            rows: rows.iter().map(finish).collect(),
        }
    }

    pub fn terms(&self) -> usize {
        let terms = |row: &Finish| self.sources.len() + row.plain.len() + row.scaled.len();
        self.rows.iter().map(terms).sum()
    }
}

/// Runs `steps` with `N` vectors of each row in flight, and single bytes for what is left over.
///
/// # Safety
/// As for `Kernel::run`, and the processor must have the instructions of `V`.
#[inline(always)]
pub unsafe fn run<V: Vector, const N: usize>(steps: &[Step], slots: &[*mut u8], len: usize) {
    for step in steps {
        // SAFETY: passed on from the caller.
        unsafe {
            let done = span::<V, N>(step, slots, 0, len);
            let done = span::<V, 1>(step, slots, done, len);
            span::<u8, 1>(step, slots, done, len);
        }
    }
}

/// Covers as much of `start..end` as whole groups of `N` vectors do, and returns where it stopped.
#[inline(always)]
unsafe fn span<V: Vector, const N: usize>(
    step: &Step,
    slots: &[*mut u8],
    start: usize,
    end: usize,
) -> usize {
    let mut at = start;
    while at + N * V::BYTES <= end {
        // SAFETY: the vectors end within the slots.
        unsafe {
            match step.rows.len() {
                1 => rows::<V, N, 1>(step, slots, at),
                2 => rows::<V, N, 2>(step, slots, at),
                3 => rows::<V, N, 3>(step, slots, at),
                _ => rows::<V, N, MAX_ROWS>(step, slots, at),
            }
        }
        at += N * V::BYTES;
    }
    at
}

#[inline(always)]
#[allow(clippy::needless_range_loop)]
unsafe fn rows<V: Vector, const N: usize, const R: usize>(
    step: &Step,
    slots: &[*mut u8],
    at: usize,
) {
    // SAFETY: every slot is in `slots` and has `N` vectors at `at`.
    unsafe {
        let address = |slot: Slot, i: usize| slots.get_unchecked(slot).add(at + i * V::BYTES);
        let mut sums = [[V::zero(); N]; R];
        for &(slot, factors) in &step.sources {
            let mut source = [V::zero(); N];
            for i in 0..N {
                source[i] = V::load(address(slot, i));
            }
            for r in 0..R {
                let factor = V::factor(factors[r]);
                for i in 0..N {
                    sums[r][i] = sums[r][i].add(source[i].mul(factor));
                }
            }
        }
        for r in 0..R {
            let (row, mut sum) = (&step.rows[r], sums[r]);
            for &slot in &row.plain {
                for i in 0..N {
                    sum[i] = sum[i].add(V::load(address(slot, i)));
                }
            }
            for &(factor, slot) in &row.scaled {
                let factor = V::factor(factor);
                for i in 0..N {
                    sum[i] = sum[i].add(V::load(address(slot, i)).mul(factor));
                }
            }
            for i in 0..N {
                sum[i].store(address(row.target, i));
            }
        }
    }
}
