//! The loop that every kernel runs: one pass over one block.
//!
//! It is `inline(always)` throughout, so that it is compiled with the instructions of its kernel,
//! and unrolled by macro, which leaves the sums in registers at any level of optimisation.

// Every function here relies on the contract of `run`, and on nothing else.
#![allow(unsafe_op_in_unsafe_fn)]

use std::ptr::null_mut;

use super::interface::{Block, GRAIN, MAX_ROWS, MAX_SOURCES};
use super::vector::{Factor, Vector};
use crate::gf::{Pass, Slot};

/// Repeats a block for each of some indices, so that each stream has instructions of its own.
///
/// Prefetchers learn a stride for each instruction. In a loop over shards they learn the distance
/// between shards and fetch whatever follows the last, which can make a pass four times slower.
macro_rules! unrolled {
    ($i:ident in [$($value:literal),+] $body:block) => { $({ const $i: usize = $value; $body })+ };
}

/// Makes a kernel from a `Factor` and the processor features that it needs.
macro_rules! kernel {
    ($name:literal, $factor:ty $(, $feature:tt)*) => {{
        use $crate::gf::kernel::{Kernel, sweep};

        $(#[target_feature(enable = $feature)])*
        unsafe fn rows<const R: usize>(sweep: &sweep::Sweep<$factor>, len: usize) {
            // SAFETY: passed on from `sweep::run`. The box hides the sweep from the optimiser,
            // which would hoist every factor out of the loop and then spill it.
            unsafe { std::hint::black_box(sweep).run::<R>(len) }
        }
        // SAFETY: passed on from `Kernel::run`.
        Kernel {
            name: $name,
            run: |passes, block| unsafe {
                sweep::run(passes, block, [rows::<1>, rows::<2>, rows::<3>, rows::<4>]);
            },
        }
    }};
}
pub(super) use kernel;

/// Runs each pass with the one of `loops` that is for its number of rows.
///
/// # Safety
/// As for `Kernel::run`, and the processor must have the instructions of `F`.
pub unsafe fn run<F: Factor>(passes: &[Pass], block: &Block<'_>, loops: [unsafe fn(&Sweep<F>, usize); MAX_ROWS]) {
    const { assert!(GRAIN.is_multiple_of(2 * F::Vector::BYTES)) };
    let mut sweep = Sweep::empty();
    for pass in passes {
        sweep.prepare(pass, block);
        loops[pass.rows.len() - 1](&sweep, block.len);
    }
    if !block.streamed.is_empty() {
        F::Vector::fence();
    }
}

/// A pass with its slots and factors looked up. A null pointer stands for a part that is absent.
pub struct Sweep<F> {
    source_count: usize,
    sources: [Source<F>; MAX_SOURCES],
    rows: [Row<F>; MAX_ROWS],
    /// The addends of all rows. Those with no factor are added as they are.
    addends: Vec<(Option<F>, *mut u8)>,
}

#[derive(Clone, Copy)]
struct Source<F> {
    from: *mut u8,
    factors: [F; MAX_ROWS],
    relay: bool,
    relay_addend: *mut u8,
    relay_target: *mut u8,
}

#[derive(Clone, Copy)]
struct Row<F> {
    /// Where this row's addends start and end in `Sweep::addends`.
    addends: (usize, usize),
    target: Target,
    echo_factor: F,
    echo_addend: (F, *mut u8),
    echo_target: Target,
}

#[derive(Clone, Copy)]
struct Target {
    to: *mut u8,
    stream: bool,
}

impl<F: Factor> Sweep<F> {
    fn empty() -> Self {
        let (zero, null) = (F::new(0), null_mut());
        let target = Target { to: null, stream: false };
        let source =
            Source { from: null, factors: [zero; MAX_ROWS], relay: false, relay_addend: null, relay_target: null };
        let row = Row { addends: (0, 0), target, echo_factor: zero, echo_addend: (zero, null), echo_target: target };
        Self { source_count: 0, sources: [source; MAX_SOURCES], rows: [row; MAX_ROWS], addends: Vec::new() }
    }

    fn prepare(&mut self, pass: &Pass, block: &Block<'_>) {
        let address = |slot: Option<Slot>| slot.map_or(null_mut(), |slot| block.address(slot));
        let target = |slot: Slot| Target { to: block.address(slot), stream: block.streamed.get(slot) == Some(&true) };

        self.source_count = pass.sources.len();
        for (i, source) in pass.sources.iter().enumerate() {
            let ours = &mut self.sources[i];
            ours.from = block.address(source.slot);
            ours.relay = source.relay.is_some();
            ours.relay_addend = address(source.relay.and_then(|relay| relay.addend));
            ours.relay_target = address(source.relay.map(|relay| relay.target));
            // Neighbours that add to the same running sum hand it on in a register.
            let (addend, target) = (ours.relay_addend, ours.relay_target);
            if ours.relay && addend == target && i > 0 && self.sources[i - 1].relay_target == target {
                self.sources[i].relay_addend = null_mut();
                self.sources[i - 1].relay_target = null_mut();
            }
        }

        self.addends.clear();
        for (r, row) in pass.rows.iter().enumerate() {
            for (source, &factor) in self.sources.iter_mut().zip(&row.factors) {
                source.factors[r] = F::new(factor);
            }
            let first = self.addends.len();
            for &(factor, slot) in &row.addends {
                self.addends.push(((factor != 1).then(|| F::new(factor)), block.address(slot)));
            }
            let ours = &mut self.rows[r];
            ours.addends = (first, self.addends.len());
            ours.target = target(row.target);
            ours.echo_target.to = null_mut();
            if let Some(echo) = row.echo {
                let (factor, slot) = echo.addend.unzip();
                ours.echo_factor = F::new(echo.factor);
                ours.echo_addend = (F::new(factor.unwrap_or(0)), address(slot));
                ours.echo_target = target(echo.target);
            }
        }
    }

    #[inline(always)]
    pub unsafe fn run<const R: usize>(&self, len: usize) {
        const { assert!(MAX_SOURCES == 12 && MAX_ROWS == 4) };

        let count = self.source_count;
        let mut at = 0;
        while at < len {
            let mut sums = [Pair::<F::Vector>::zero(); R];
            let mut carry = Pair::zero();
            'pairs: {
                // Two at a time, which AVX-512 adds to a sum with one instruction.
                unrolled!(I in [0, 2, 4, 6, 8, 10] {
                    if I + 2 > count {
                        break 'pairs;
                    }
                    let (a, b) = (&self.sources[I], &self.sources[I + 1]);
                    let (x, y) = (a.load(&mut carry, at), b.load(&mut carry, at));
                    unrolled!(ROW in [0, 1, 2, 3] {
                        if const { ROW < R } {
                            let (x, y) = (x.times(a.factors[ROW]), y.times(b.factors[ROW]));
                            sums[ROW] = sums[ROW].add(x).add(y);
                        }
                    });
                });
            }
            if count % 2 == 1 {
                let last = &self.sources[count - 1];
                let x = last.load(&mut carry, at);
                unrolled!(ROW in [0, 1, 2, 3] {
                    if const { ROW < R } {
                        sums[ROW] = sums[ROW].add(x.times(last.factors[ROW]));
                    }
                });
            }
            unrolled!(ROW in [0, 1, 2, 3] {
                if const { ROW < R } {
                    self.rows[ROW].finish(sums[ROW], &self.addends, at);
                }
            });
            at += 2 * F::Vector::BYTES;
        }
    }
}

impl<F: Factor> Source<F> {
    #[inline(always)]
    unsafe fn load(&self, carry: &mut Pair<F::Vector>, at: usize) -> Pair<F::Vector> {
        let source = Pair::load(self.from, at);
        if self.relay {
            *carry = carry.add(source);
            if !self.relay_addend.is_null() {
                *carry = carry.add(Pair::load(self.relay_addend, at));
            }
            if !self.relay_target.is_null() {
                carry.store(self.relay_target, at);
                *carry = Pair::zero();
            }
        }
        source
    }
}

impl<F: Factor> Row<F> {
    #[inline(always)]
    unsafe fn finish(&self, mut sum: Pair<F::Vector>, addends: &[(Option<F>, *mut u8)], at: usize) {
        let (mut next, end) = self.addends;
        'addends: loop {
            unrolled!(I in [0, 1, 2, 3] {
                if next + I == end {
                    break 'addends;
                }
                let (factor, from) = *addends.as_ptr().wrapping_add(next + I);
                let addend = Pair::load(from, at);
                sum = match factor {
                    Some(factor) => sum.add(addend.times(factor)),
                    None => sum.add(addend),
                };
            });
            next += 4;
        }
        sum.deliver(self.target, at);
        if !self.echo_target.to.is_null() {
            let mut echo = sum.times(self.echo_factor);
            let (factor, from) = self.echo_addend;
            if !from.is_null() {
                echo = echo.add(Pair::load(from, at).times(factor));
            }
            echo.deliver(self.echo_target, at);
        }
    }
}

/// Two consecutive vectors. Two for each row fill the registers of AVX2, and with AVX-512 more
/// turn out slower on data that is not in cache.
#[derive(Clone, Copy)]
struct Pair<V>(V, V);

impl<V: Vector> Pair<V> {
    #[inline(always)]
    unsafe fn zero() -> Self {
        Self(V::zero(), V::zero())
    }

    #[inline(always)]
    unsafe fn load(from: *const u8, at: usize) -> Self {
        let from = from.wrapping_add(at);
        Self(V::load(from), V::load(from.wrapping_add(V::BYTES)))
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8, at: usize) {
        let to = to.wrapping_add(at);
        self.0.store(to);
        self.1.store(to.wrapping_add(V::BYTES));
    }

    #[inline(always)]
    unsafe fn deliver(self, target: Target, at: usize) {
        if !target.stream {
            return self.store(target.to, at);
        }
        let to = target.to.wrapping_add(at);
        self.0.stream(to);
        self.1.stream(to.wrapping_add(V::BYTES));
    }

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        Self(self.0.add(other.0), self.1.add(other.1))
    }

    #[inline(always)]
    unsafe fn times<F: Factor<Vector = V>>(self, factor: F) -> Self {
        Self(factor.times(self.0), factor.times(self.1))
    }
}
