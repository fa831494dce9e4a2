//! The yardstick: ISA-L's Cauchy Reed-Solomon.

use erasure_isa_l::{ec, gf};

/// A matrix that ISA-L has prepared, from `k` shards to some others.
pub struct Isal {
    k: usize,
    rows: usize,
    tables: Vec<u8>,
}

impl Isal {
    /// Computes the `targets` of a `k`-of-`n` code from the `k` shards in `sources`.
    pub fn new(k: usize, n: usize, sources: &[usize], targets: &[usize]) -> Self {
        let mut generator = vec![0; n * k];
        gf::gen_cauchy1_matrix(&mut generator, n as i32, k as i32);
        let row = |node: usize| &generator[node * k..][..k];
        let mut square: Vec<u8> = sources.iter().flat_map(|&s| row(s)).copied().collect();
        let mut inverse = vec![0; k * k];
        assert!(gf::invert_matrix(&mut square, &mut inverse, k as i32));

        let entry = |target: usize, column: usize| {
            (0..k).fold(0, |sum, j| sum ^ gf::mul(row(target)[j], inverse[j * k + column]))
        };
        let entries = targets.iter().flat_map(|&t| (0..k).map(move |column| (t, column)));
        let matrix: Vec<u8> = entries.map(|(t, column)| entry(t, column)).collect();
        let mut tables = vec![0; 32 * matrix.len()];
        ec::init_tables(k as i32, targets.len() as i32, &matrix, &mut tables);
        Self { k, rows: targets.len(), tables }
    }

    pub fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let len = inputs[0].len();
        assert!(inputs.len() == self.k && inputs.iter().all(|s| s.len() == len));
        assert!(outputs.len() == self.rows && outputs.iter().all(|s| s.len() == len));
        let inputs: Vec<_> = inputs.iter().map(|s| s.as_ptr()).collect();
        let mut outputs: Vec<_> = outputs.iter_mut().map(|s| s.as_mut_ptr()).collect();
        let (k, rows) = (self.k as i32, self.rows as i32);
        ec::encode_data(len as i32, k, rows, &self.tables, &inputs, &mut outputs);
    }
}
