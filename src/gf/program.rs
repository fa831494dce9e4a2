//! The executor: runs a list of passes over buffers, one cache-sized block at a time.

use std::cell::RefCell;

use super::kernel::{Kernel, MAX_ROWS, Step};

/// A buffer of a program. Inputs are numbered first, then outputs, then scratch.
pub type Slot = usize;

/// One result of a pass: `target = factors . sources + addends`.
#[derive(Clone, Debug)]
pub struct Row {
    pub target: Slot,
    /// One factor for each source of the pass.
    pub factors: Vec<u8>,
    /// Terms that only this row has, each with its factor.
    pub addends: Vec<(u8, Slot)>,
}

/// Rows that share their sources, which are then loaded once for several rows.
#[derive(Clone, Debug)]
pub struct Pass {
    pub sources: Vec<Slot>,
    pub rows: Vec<Row>,
}

/// Passes in the form that the kernels run.
#[derive(Debug)]
pub struct Program {
    inputs: usize,
    outputs: usize,
    scratch: usize,
    steps: Vec<Step>,
}

const BLOCK: usize = 4096;

thread_local! {
    static SCRATCH: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

impl Program {
    /// # Panics
    /// If a pass writes to an input, reads what no earlier pass wrote, or leaves an output unset.
    pub fn new(inputs: usize, outputs: usize, scratch: usize, passes: &[Pass]) -> Self {
        let mut set = vec![false; inputs + outputs + scratch];
        set[..inputs].fill(true);
        let mut steps = Vec::new();
        for pass in passes {
            let addends = pass.rows.iter().flat_map(|row| &row.addends);
            let mut read = pass.sources.iter().chain(addends.map(|(_, slot)| slot));
            assert!(read.all(|&slot| set[slot]), "a pass reads an unset slot");
            for row in &pass.rows {
                assert!(row.target >= inputs, "a pass writes to an input");
                set[row.target] = true;
            }
            let batches = pass.rows.chunks(MAX_ROWS);
            steps.extend(batches.map(|rows| Step::new(&pass.sources, rows)));
        }
        let complete = set[inputs..][..outputs].iter().all(|&set| set);
        assert!(complete, "an output is never written");
        Self {
            inputs,
            outputs,
            scratch,
            steps,
        }
    }

    /// Terms summed for each byte position: a measure of both running time and size.
    pub fn terms(&self) -> usize {
        self.steps.iter().map(Step::terms).sum()
    }

    /// # Panics
    /// If the buffers are not as many as declared, or differ in length.
    pub fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.run_with(Kernel::best(), inputs, outputs);
    }

    pub(super) fn run_with(&self, kernel: Kernel, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!(inputs.len(), self.inputs, "wrong number of inputs");
        assert_eq!(outputs.len(), self.outputs, "wrong number of outputs");
        let Some(len) = outputs.first().map(|output| output.len()) else {
            return;
        };
        let alike = inputs.iter().all(|s| s.len() == len) && outputs.iter().all(|s| s.len() == len);
        assert!(alike, "symbols differ in length");

        SCRATCH.with_borrow_mut(|scratch| {
            let block = BLOCK.min(len.max(1));
            scratch.resize(scratch.len().max(self.scratch * block), 0);
            let mut slots = Vec::with_capacity(self.inputs + self.outputs + self.scratch);
            slots.extend(inputs.iter().map(|input| input.as_ptr().cast_mut()));
            slots.extend(outputs.iter_mut().map(|output| output.as_mut_ptr()));
            slots.extend(
                scratch
                    .chunks_mut(block)
                    .take(self.scratch)
                    .map(<[u8]>::as_mut_ptr),
            );
            for start in (0..len).step_by(block) {
                // SAFETY: `new` checked that the steps name only these slots and write no input,
                // and each slot has this many bytes left.
                unsafe { kernel.run(&self.steps, &slots, block.min(len - start)) };
                for slot in &mut slots[..self.inputs + self.outputs] {
                    *slot = slot.wrapping_add(block);
                }
            }
        });
    }
}
