//! The executor: runs a list of passes over buffers, one cache-sized block at a time.

use std::cell::RefCell;

use super::kernel::{Block, GRAIN, Kernel, LINE, MAX_ROWS, MAX_SOURCES};
use super::pass::{Access, Pass};

/// Scratch for one block should stay in the second-level cache.
const SCRATCH_BYTES: usize = 384 << 10;
/// Longer blocks gain nothing more from the hardware's prefetching.
const MAX_BLOCK: usize = 64 << 10;
const PAGE: usize = 4096;
/// A run that touches more than this pushes its own outputs out of the cache, so it had better
/// write them straight to memory. That also saves reading their old contents.
const STREAM_BYTES: usize = 24 << 20;

thread_local! {
    static SCRATCH: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// Passes that have been checked, and cut to the size that kernels take.
#[derive(Debug)]
pub struct Program {
    inputs: usize,
    outputs: usize,
    scratch: usize,
    passes: Vec<Pass>,
    /// For each slot, whether it is an output that no pass reads.
    write_only: Vec<bool>,
    terms: usize,
}

impl Program {
    /// # Panics
    /// If a pass writes to an input or reads what nothing has written, or an output is left unset.
    pub fn new(inputs: usize, outputs: usize, scratch: usize, passes: &[Pass]) -> Self {
        let external = inputs + outputs;
        let split = |pass: &Pass| pass.split(MAX_ROWS, MAX_SOURCES, external + scratch);
        let wide = passes.iter().any(|pass| pass.sources.len() > MAX_SOURCES);
        let passes: Vec<Pass> = passes.iter().flat_map(split).collect();
        let scratch = scratch + if wide { MAX_ROWS } else { 0 };

        let slots = 0..external + scratch;
        let mut set: Vec<bool> = slots.clone().map(|slot| slot < inputs).collect();
        let mut write_only: Vec<bool> = slots.map(|slot| (inputs..external).contains(&slot)).collect();
        let mut terms = passes.iter().map(|pass| pass.sources.len() * pass.rows.len()).sum();
        for access in passes.iter().flat_map(Pass::accesses) {
            match access {
                Access::Read(slot) => {
                    assert!(set[slot], "a pass reads an unset slot");
                    write_only[slot] = false;
                }
                Access::Write(slot) => {
                    assert!(slot >= inputs, "a pass writes to an input");
                    set[slot] = true;
                }
            }
            terms += 1;
        }
        assert!(!set[inputs..external].contains(&false), "an output is never written");
        Self { inputs, outputs, scratch, passes, write_only, terms }
    }

    /// Products, loads and stores for each byte position: a measure of running time and of size.
    pub fn terms(&self) -> usize {
        self.terms
    }

    /// # Panics
    /// If the buffers are not as many as declared, or differ in length.
    pub fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let touched = inputs.first().map_or(0, |input| input.len()).saturating_mul(self.inputs + self.outputs);
        self.run_with(Kernel::available()[0], touched > STREAM_BYTES, inputs, outputs);
    }

    pub(super) fn run_with(&self, kernel: Kernel, stream: bool, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!(inputs.len(), self.inputs, "wrong number of inputs");
        assert_eq!(outputs.len(), self.outputs, "wrong number of outputs");
        let Some(len) = outputs.first().map(|output| output.len()) else {
            return;
        };
        let alike = inputs.iter().all(|s| s.len() == len) && outputs.iter().all(|s| s.len() == len);
        assert!(alike, "symbols differ in length");
        if len < GRAIN {
            return self.run_padded(kernel, inputs, outputs);
        }

        let to_line = |output: &[u8]| output.as_ptr().addr().wrapping_neg() % LINE;
        let head = to_line(outputs[0]);
        let stream = stream && outputs.iter().all(|output| to_line(output) == head);
        let block = 1 << (SCRATCH_BYTES / self.scratch.max(1)).clamp(4 * GRAIN, MAX_BLOCK).ilog2();
        // Caches and store forwarding go by the offset within a page. Symbols tend to share one,
        // so scratch starts well away from it, and each slot a line further on.
        let stride = len.next_multiple_of(GRAIN).min(block) + LINE;
        let origin = outputs[0].as_ptr().addr() + head + PAGE / 4;

        SCRATCH.with_borrow_mut(|scratch| {
            scratch.resize(scratch.len().max(self.scratch * stride + PAGE), 0);
            let first = origin.wrapping_sub(scratch.as_ptr().addr()) % PAGE;
            let scratch = scratch[first..].chunks_exact_mut(stride).take(self.scratch);
            let mut slots = Vec::with_capacity(self.write_only.len());
            slots.extend(inputs.iter().map(|input| input.as_ptr().cast_mut()));
            slots.extend(outputs.iter_mut().map(|output| output.as_mut_ptr()));
            slots.extend(scratch.map(<[u8]>::as_mut_ptr));

            let run = |start: usize, len: usize, stream: bool| {
                let streamed = if stream { &self.write_only[..] } else { &[] };
                let external = self.inputs + self.outputs;
                let block = Block { slots: &slots, external, start, len, streamed };
                // SAFETY: `new` checked that the passes name only these slots and write no input.
                // Each range below lies within the buffers and is no longer than a scratch slot,
                // and those that stream start on a line.
                unsafe { kernel.run(&self.passes, &block) };
            };
            // Ragged ends take a whole grain that overlaps the aligned middle. Computing a byte
            // twice does no harm.
            let end = len - (len - head) % GRAIN;
            if head > 0 {
                run(0, GRAIN, false);
            }
            if end < len {
                run(len - GRAIN, GRAIN, false);
            }
            for start in (head..end).step_by(block) {
                run(start, block.min(end - start), stream);
            }
        });
    }

    /// Runs on copies, for buffers that are shorter than a kernel's smallest step.
    fn run_padded(&self, kernel: Kernel, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let mut copies = vec![[0; GRAIN]; self.inputs + self.outputs];
        let (sources, results) = copies.split_at_mut(self.inputs);
        for (copy, input) in sources.iter_mut().zip(inputs) {
            copy[..input.len()].copy_from_slice(input);
        }
        let sources: Vec<&[u8]> = sources.iter().map(|copy| &copy[..]).collect();
        let mut results: Vec<&mut [u8]> = results.iter_mut().map(|copy| &mut copy[..]).collect();
        self.run_with(kernel, false, &sources, &mut results);
        for (output, result) in outputs.iter_mut().zip(results) {
            output.copy_from_slice(&result[..output.len()]);
        }
    }
}
