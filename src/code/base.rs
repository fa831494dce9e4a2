//! The base code: systematic Cauchy Reed-Solomon, with one codeword in each column.
//!
//! Symbol `t >= k` of a codeword is the sum over `j < k` of `data(j) / (t xor j)`. Up to a constant
//! for each position, the symbols are the values of one polynomial of degree below `k` at the
//! points `0..n`. So Lagrange's formula gives any symbol from any `k` others, and no matrix is ever
//! inverted.

use crate::gf;

/// Any `k` positions of a codeword, from which the others follow.
pub(super) struct Basis {
    positions: Vec<usize>,
    weights: Vec<u8>,
}

impl Basis {
    pub fn new(positions: Vec<usize>) -> Self {
        let weights = positions.iter().map(|&at| weight(&positions, at)).collect();
        Self { positions, weights }
    }

    /// The symbol at `target`, as one factor for each position in the basis.
    pub fn factors(&self, target: usize) -> Vec<u8> {
        if self.positions.contains(&target) {
            return self.positions.iter().map(|&at| u8::from(at == target)).collect();
        }
        let scale = weight(&self.positions, target);
        let sources = self.positions.iter().zip(&self.weights);
        sources.map(|(&at, &weight)| gf::div(scale, gf::mul(weight, (target ^ at) as u8))).collect()
    }
}

/// The product of the differences from `at` to the basis, over that to the data positions.
fn weight(basis: &[usize], at: usize) -> u8 {
    let times = |product, other: usize| match (at ^ other) as u8 {
        0 => product,
        difference => gf::mul(product, difference),
    };
    gf::div(basis.iter().copied().fold(1, times), (0..basis.len()).fold(1, times))
}
