//! A finished computation, from some cells of a stripe to others.

use std::fmt;

use super::Cell;
use crate::gf::Program;

/// Computes the symbols of some cells from those of others. Get one from a [`Code`](super::Code).
pub struct Schedule {
    inputs: Vec<Cell>,
    outputs: Vec<Cell>,
    program: Program,
}

impl Schedule {
    pub(super) fn new(inputs: Vec<Cell>, outputs: Vec<Cell>, program: Program) -> Self {
        Self { inputs, outputs, program }
    }

    /// The cells that [`run`](Self::run) reads, each once, in the order that it takes them.
    pub fn inputs(&self) -> &[Cell] {
        &self.inputs
    }

    /// The cells that [`run`](Self::run) computes, in the order that it gives them.
    pub fn outputs(&self) -> &[Cell] {
        &self.outputs
    }

    /// Overwrites `outputs`, which need not be zeroed.
    ///
    /// Byte `i` of an output depends only on byte `i` of the inputs, so the slices may be whole
    /// symbols or the same range of each, of any length and alignment. It is fastest when they are
    /// long and all start at the same offset within 64 bytes.
    ///
    /// # Panics
    /// If there is not one slice for each input and output cell, or their lengths differ.
    pub fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.program.run(inputs, outputs);
    }

    /// A measure of both running time and size.
    pub(super) fn terms(&self) -> usize {
        self.program.terms()
    }
}

impl fmt::Debug for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Schedule").field("inputs", &self.inputs).field("outputs", &self.outputs).finish_non_exhaustive()
    }
}
