//! The algebra of a layout: the identities that encoding, decoding and repair are put together from.
//!
//! Each method adds sums to a graph. Which identities to use, and in what order, is for the callers
//! to decide: a method may only be asked for what follows from the columns opened so far.

use std::collections::HashMap;

use super::base::Basis;
use super::cell::CellSet;
use super::compile::compile;
use super::graph::{Graph, Sources, Sum, Value};
use super::layout::Layout;
use super::{Cell, Schedule};
use crate::gf;

pub(super) struct Solver<'a> {
    layout: &'a Layout,
    lost: &'a [usize],
    /// The data of this many first columns can be read even on lost nodes.
    known: usize,
    graph: Graph,
    read: CellSet,
    /// For each open column, `k` symbols of its base codeword.
    columns: Vec<Option<(Basis, Sources)>>,
    rebuilt: HashMap<Cell, Value>,
    inner: HashMap<Cell, Value>,
}

impl<'a> Solver<'a> {
    pub fn new(layout: &'a Layout, lost: &'a [usize]) -> Self {
        Self {
            layout,
            lost,
            known: 0,
            graph: Graph::default(),
            read: CellSet::new(layout.params.n()),
            columns: (0..layout.params.m()).map(|_| None).collect(),
            rebuilt: HashMap::new(),
            inner: HashMap::new(),
        }
    }

    pub fn knowing(self, known: usize) -> Self {
        Self { known, ..self }
    }

    pub fn is_lost(&self, cell: Cell) -> bool {
        self.lost.contains(&cell.node) && !(cell.column < self.known && self.layout.is_data(cell))
    }

    pub fn is_read(&self, cell: Cell) -> bool {
        self.read.contains(cell)
    }

    pub fn is_open(&self, column: usize) -> bool {
        self.columns[column].is_some()
    }

    /// Makes the whole base codeword of `column` available, from its surviving data and one
    /// `(cell, base symbol)` of parity for each lost data node.
    pub fn open(&mut self, column: usize, parity: &[(Cell, Value)]) {
        let (mut positions, mut values) = (Vec::new(), Vec::new());
        for node in (0..self.layout.params.k()).filter(|node| !self.lost.contains(node)) {
            positions.push(node);
            values.push(self.stored(Cell { node, column }));
        }
        for &(cell, value) in parity {
            positions.push(self.layout.position(cell));
            values.push(value);
        }
        assert_eq!(positions.len(), self.layout.params.k());
        self.columns[column] = Some((Basis::new(positions), self.graph.share(values)));
    }

    /// What `cell` stores: read if it survives, else as rebuilt before, else from the open columns.
    pub fn stored(&mut self, cell: Cell) -> Value {
        if !self.is_lost(cell) {
            self.read.insert(cell);
            return self.graph.input(cell);
        }
        if let Some(&value) = self.rebuilt.get(&cell) {
            return value;
        }
        let mut sum = Sum::of(self.inner(cell));
        if let Some(partner) = self.layout.partner(cell) {
            sum = sum.plus(self.layout.coupling(cell), self.inner(partner));
        }
        self.rebuild(cell, sum);
        self.rebuilt[&cell]
    }

    /// The inner value of `cell`, whose column is open.
    pub fn inner(&mut self, cell: Cell) -> Value {
        if let Some(&value) = self.inner.get(&cell) {
            return value;
        }
        let sum = self.plus_piggyback(self.base(cell), cell, None);
        let value = self.graph.define(sum);
        self.inner.insert(cell, value);
        value
    }

    /// The base symbol under the surviving parity `cell`, from what it and its partner store.
    pub fn base_from_stored(&mut self, cell: Cell) -> Value {
        let sum = self.plus_unpaired(Sum::default(), cell);
        let sum = self.plus_piggyback(sum, cell, None);
        self.graph.define(sum)
    }

    /// The base symbol under the surviving parity `cell`, whose `partner` is in an open column.
    pub fn base_from_open_partner(&mut self, cell: Cell, partner: Cell) -> Value {
        let sum = Sum::of(self.stored(cell)).plus(self.layout.coupling(cell), self.inner(partner));
        let sum = self.plus_piggyback(sum, cell, None);
        self.graph.define(sum)
    }

    /// Rebuilds `cell` as the one unknown term in the piggyback of `carrier`, whose column is open.
    pub fn rebuild_from_carrier(&mut self, cell: Cell, carrier: Cell) {
        let sum = self.plus_unpaired(self.base(carrier), carrier);
        let sum = self.plus_piggyback(sum, carrier, Some(cell));
        self.rebuild(cell, sum);
    }

    /// Rebuilds `cell` from what its `partner` stores and the inner value of `known`, which is
    /// either of the two and lies in an open column.
    pub fn rebuild_from_partner(&mut self, cell: Cell, partner: Cell, known: Cell) {
        // With inner values p and q, the cell stores p + a q and the partner stores q + b p.
        let (a, b) = (self.layout.coupling(cell), self.layout.coupling(partner));
        let (of_inner, of_partner) = if known == cell { (1 ^ gf::mul(a, b), a) } else { (a ^ gf::inv(b), gf::inv(b)) };
        let inner = self.plus_piggyback(self.base(known), known, None);
        let sum = inner.times(of_inner).plus(of_partner, self.stored(partner));
        self.rebuild(cell, sum);
    }

    /// Rebuilds `cell` and its `partner`, which are both lost and both in open columns.
    pub fn rebuild_pair(&mut self, cell: Cell, partner: Cell) {
        // The second is written in terms of the first, so that one pass can give both.
        let (a, b) = (self.layout.coupling(cell), self.layout.coupling(partner));
        let other = self.inner(partner);
        let own = self.plus_piggyback(self.base(cell), cell, None);
        self.rebuild(cell, own.plus(a, other));
        let first = self.stored(cell);
        self.rebuild(partner, Sum::default().plus(b, first).plus(1 ^ gf::mul(a, b), other));
    }

    /// The schedule for `outputs`, with its inputs sorted by `order`.
    pub fn finish<K: Ord>(mut self, outputs: &[Cell], order: fn(&Cell) -> K) -> Schedule {
        let outputs: Vec<_> = outputs.iter().map(|&cell| (cell, self.stored(cell))).collect();
        compile(self.graph, &outputs, order)
    }

    fn rebuild(&mut self, cell: Cell, sum: Sum) {
        let value = self.graph.define(sum);
        self.rebuilt.insert(cell, value);
    }

    fn base(&self, cell: Cell) -> Sum {
        let (basis, sources) = self.columns[cell.column].as_ref().expect("the column is open");
        Sum::over(*sources, basis.factors(self.layout.position(cell)))
    }

    fn plus_piggyback(&mut self, sum: Sum, cell: Cell, except: Option<Cell>) -> Sum {
        let terms = self.layout.piggyback(cell).iter().filter(|&&term| Some(term) != except);
        terms.fold(sum, |sum, &term| sum.plus(1, self.stored(term)))
    }

    /// Adds the inner value of `cell`, found from what it and its partner store.
    fn plus_unpaired(&mut self, sum: Sum, cell: Cell) -> Sum {
        let Some(partner) = self.layout.partner(cell) else {
            return sum.plus(1, self.stored(cell));
        };
        let (a, b) = (self.layout.coupling(cell), self.layout.coupling(partner));
        let scale = gf::inv(1 ^ gf::mul(a, b));
        sum.plus(scale, self.stored(cell)).plus(gf::mul(a, scale), self.stored(partner))
    }
}
