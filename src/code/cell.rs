//! Positions in a stripe, and sets of them.

/// The position of one symbol in a stripe. Cells sort by node, then by column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cell {
    /// Data nodes are `0..k`, parity nodes `k..n`.
    pub node: usize,
    /// In `0..m`.
    pub column: usize,
}

/// The cells of one node, in column order.
pub(super) fn cells_of(node: usize, m: usize) -> impl Iterator<Item = Cell> {
    (0..m).map(move |column| Cell { node, column })
}

/// A set of cells: one bit for each column of each node, which is why `m` is at most 64.
pub(super) struct CellSet(Vec<u64>);

impl CellSet {
    pub fn new(nodes: usize) -> Self {
        Self(vec![0; nodes])
    }

    pub fn insert(&mut self, cell: Cell) {
        self.0[cell.node] |= 1 << cell.column;
    }

    pub fn remove_node(&mut self, node: usize) {
        self.0[node] = 0;
    }

    pub fn contains(&self, cell: Cell) -> bool {
        self.0[cell.node] >> cell.column & 1 == 1
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|bits| bits.count_ones() as usize).sum()
    }

    /// Runs of consecutive columns, over all nodes.
    pub fn runs(&self) -> usize {
        let starts = self.0.iter().map(|bits| bits & !(bits << 1));
        starts.map(|bits| bits.count_ones() as usize).sum()
    }
}
