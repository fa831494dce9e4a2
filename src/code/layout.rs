//! A code as data. This is the only place that knows how the families differ.
//!
//! Each parity cell has an *inner* value: a parity symbol of its column's base codeword, plus its
//! piggyback, which is a sum of cells from earlier columns. A cell with no partner stores its inner
//! value. A cell with a partner stores its inner value plus a multiple of the partner's.

use std::ops::Range;

use super::{Cell, Family, Params};

pub(super) struct Layout {
    pub params: Params,
    /// Columns in a group; 1 if cells have no partners.
    pub group: usize,
    /// The terms of each cell's piggyback.
    piggybacks: Vec<Vec<Cell>>,
    /// For each cell, the parity cell whose piggyback it is a term of.
    carriers: Vec<Option<Cell>>,
}

impl Layout {
    pub fn new(params: Params) -> Self {
        let cells = params.n() * params.m();
        let mut layout = Self { params, group: 1, piggybacks: vec![Vec::new(); cells], carriers: vec![None; cells] };
        match params.family() {
            Family::Rs => {}
            Family::C1 => layout.place_c1(),
            Family::C2 => layout.place_c2(row_major_slot),
            Family::C2Aligned => layout.place_c2(aligned_slot),
        }
        layout
    }

    pub fn is_data(&self, cell: Cell) -> bool {
        cell.node < self.params.k()
    }

    /// The position in its column's base codeword of the symbol that `cell` is built on.
    pub fn position(&self, cell: Cell) -> usize {
        if self.is_data(cell) {
            return cell.node;
        }
        let (k, r) = (self.params.k(), self.params.r());
        k + (cell.node - k + r - cell.column % self.group) % r
    }

    /// The parity cell of `column` that has neither piggyback nor partner.
    pub fn clean_parity(&self, column: usize) -> Cell {
        Cell { node: self.params.k() + column % self.group, column }
    }

    pub fn piggyback(&self, cell: Cell) -> &[Cell] {
        &self.piggybacks[self.index(cell)]
    }

    pub fn carrier(&self, cell: Cell) -> Option<Cell> {
        self.carriers[self.index(cell)]
    }

    /// The mirror image of `cell` in the square that parity nodes form with its group's columns.
    pub fn partner(&self, cell: Cell) -> Option<Cell> {
        let k = self.params.k();
        let (row, instance) = (cell.node.checked_sub(k)?, cell.column % self.group);
        (self.group > 1 && row != instance).then_some(Cell { node: k + instance, column: cell.column - instance + row })
    }

    /// The factor on the partner's inner value in what `cell` stores.
    pub fn coupling(&self, cell: Cell) -> u8 {
        if cell.node - self.params.k() < cell.column % self.group { 1 } else { 2 }
    }

    fn index(&self, cell: Cell) -> usize {
        cell.node * self.params.m() + cell.column
    }

    fn protect(&mut self, term: Cell, carrier: Cell) {
        let (term_index, carrier_index) = (self.index(term), self.index(carrier));
        self.piggybacks[carrier_index].push(term);
        self.carriers[term_index] = Some(carrier);
    }

    fn place_c1(&mut self) {
        let p = self.params;
        let (k, r, m, sets) = (p.k(), p.r(), p.m(), p.subsets());
        for set in 0..sets {
            let column = m - 1 - set;
            let first = if set == sets - 1 { (m - sets) * r } else { 0 };
            for (i, term) in cells(split(p.n(), sets, set), column).enumerate() {
                let turn = if term.node < k { first + i } else { term.node - k + term.column };
                self.protect(term, Cell { node: k + 1 + turn % (r - 1), column });
            }
        }
    }

    fn place_c2(&mut self, slot: fn(usize, usize) -> (usize, usize)) {
        let p = self.params;
        let (k, r, sets) = (p.k(), p.r(), p.subsets());
        self.group = r;
        for set in 0..sets {
            let start = p.m() - (set + 1) * r;
            for (i, term) in cells(split(k, sets, set), start).enumerate() {
                let (row, instance) = slot(r, i % (r * (r - 1)));
                self.protect(term, Cell { node: k + row, column: start + instance });
            }
        }
    }
}

/// Run number `set` when `count` things are cut into `sets` nearly equal runs, the larger first.
fn split(count: usize, sets: usize, set: usize) -> Range<usize> {
    let start = |set: usize| set * (count / sets) + set.min(count % sets);
    start(set)..start(set + 1)
}

/// The first `columns` cells of each of `nodes`, node by node.
fn cells(nodes: Range<usize>, columns: usize) -> impl Iterator<Item = Cell> {
    nodes.flat_map(move |node| super::cell::cells_of(node, columns))
}

/// Where `c2` puts piggyback `j`, as (parity row, instance).
fn row_major_slot(r: usize, j: usize) -> (usize, usize) {
    let (row, instance) = (j / (r - 1), j % (r - 1));
    (row, instance + usize::from(instance >= row))
}

/// Where `c2-aligned` puts piggyback `j`: in the instance that all its terms come from.
fn aligned_slot(r: usize, j: usize) -> (usize, usize) {
    let (round, instance) = (j / r, j % r);
    let row = if r % 2 == 1 {
        let distance = round / 2 + 1;
        (instance + if round % 2 == 0 { distance } else { r - distance }) % r
    } else if instance == r - 1 {
        round
    } else if instance == round {
        r - 1
    } else {
        (2 * round + r - 1 - instance) % (r - 1)
    };
    (row, instance)
}
