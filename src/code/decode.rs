//! Schedules that recover chosen cells after any loss of up to `r` nodes.
//!
//! Columns are opened on demand. Opening one takes a base parity symbol for each lost data node,
//! and freeing such a symbol of its piggyback or partner may in turn open other columns. Wherever
//! there is a choice, the way that adds the fewest reads is taken.

use super::graph::Value;
use super::layout::Layout;
use super::solver::Solver;
use super::{Cell, Schedule};

/// `lost` holds at most `r` distinct nodes, whose data in the first `known` columns may be read.
pub(super) fn schedule(layout: &Layout, wanted: &[Cell], lost: &[usize], known: usize) -> Schedule {
    let free = greedy(layout, wanted, lost, known);
    let k = layout.params.k();
    let mut columns: Vec<usize> = wanted.iter().map(|cell| cell.column).collect();
    columns.sort_unstable();
    columns.dedup();
    if known > 0 || free.inputs().len() <= k * columns.len() {
        return free;
    }
    // Greedy choices can add up badly. Keeping to k nodes caps the cost at that of Reed-Solomon.
    let confined = from_k_nodes(layout, wanted, lost);
    std::cmp::min_by_key(free, confined, |schedule| (schedule.inputs().len(), schedule.terms()))
}

/// Like [`schedule`], but reads only from the first `k` surviving nodes.
pub(super) fn from_k_nodes(layout: &Layout, wanted: &[Cell], lost: &[usize]) -> Schedule {
    let survivors = (0..layout.params.n()).filter(|node| !lost.contains(node));
    let unused = survivors.skip(layout.params.k());
    let lost: Vec<usize> = lost.iter().copied().chain(unused).collect();
    greedy(layout, wanted, &lost, 0)
}

fn greedy(layout: &Layout, wanted: &[Cell], lost: &[usize], known: usize) -> Schedule {
    let lost_data = lost.iter().filter(|&&node| node < layout.params.k()).count();
    let mut decoder = Decoder { layout, solver: Solver::new(layout, lost).knowing(known), lost_data };
    // Early columns first, since later ones lean on them; unpaired cells first, since they leave
    // no choice and what they read is then free for the others.
    let mut order = wanted.to_vec();
    order.sort_by_key(|&cell| (layout.partner(cell).is_some(), cell.column, cell.node));
    order.dedup();
    for cell in order {
        decoder.recover(cell);
    }
    decoder.solver.finish(wanted, |&cell| cell)
}

struct Decoder<'a> {
    layout: &'a Layout,
    solver: Solver<'a>,
    lost_data: usize,
}

/// What one way of getting a symbol takes.
#[derive(Default)]
struct Needs {
    /// Cells whose stored symbols it uses, lost or not.
    cells: Vec<Cell>,
    /// Columns that must be open, one bit each.
    columns: u64,
}

impl Needs {
    fn stored(mut self, cell: Cell) -> Self {
        self.cells.push(cell);
        self
    }

    fn piggyback(mut self, layout: &Layout, cell: Cell) -> Self {
        self.cells.extend(layout.piggyback(cell));
        self
    }

    fn inner(mut self, layout: &Layout, cell: Cell) -> Self {
        self.columns |= 1 << cell.column;
        self.piggyback(layout, cell)
    }
}

impl Decoder<'_> {
    fn recover(&mut self, cell: Cell) {
        let layout = self.layout;
        if self.solver.is_lost(cell) {
            let own = Needs::default().inner(layout, cell);
            match layout.partner(cell) {
                Some(partner) => self.recover_paired(cell, partner, own.inner(layout, partner)),
                None => self.provide(&own),
            }
        }
        self.solver.stored(cell);
    }

    /// Any two of the pair's inner values and the partner's stored symbol give `cell`.
    fn recover_paired(&mut self, cell: Cell, partner: Cell, both_inner: Needs) {
        let mut ways = vec![(None, both_inner)];
        if !self.solver.is_lost(partner) {
            let with = |known| Needs::default().stored(partner).inner(self.layout, known);
            ways.extend([partner, cell].map(|known| (Some(known), with(known))));
        }
        let (known, needs) = self.cheapest(ways);
        self.provide(&needs);
        if let Some(known) = known {
            self.solver.rebuild_from_partner(cell, partner, known);
        }
    }

    fn open(&mut self, column: usize) {
        if self.solver.is_open(column) {
            return;
        }
        let params = self.layout.params;
        let mut unused: Vec<Cell> = (params.k()..params.n())
            .map(|node| Cell { node, column })
            .filter(|&cell| !self.solver.is_lost(cell))
            .collect();
        let parity: Vec<_> = (0..self.lost_data).map(|_| self.take_parity(&mut unused)).collect();
        self.solver.open(column, &parity);
    }

    /// Removes from `unused` the cell whose base symbol is cheapest, and returns both.
    fn take_parity(&mut self, unused: &mut Vec<Cell>) -> (Cell, Value) {
        let layout = self.layout;
        let mut ways = Vec::new();
        for &cell in unused.iter() {
            let own = || Needs::default().stored(cell).piggyback(layout, cell);
            let Some(partner) = layout.partner(cell) else {
                ways.push(((cell, None), own()));
                continue;
            };
            if !self.solver.is_lost(partner) {
                ways.push(((cell, None), own().stored(partner)));
            }
            // This cannot go round in a circle: if the partner is lost, then in its column every
            // surviving cell has a surviving partner, so that column opens without this one.
            if self.solver.is_lost(partner) || self.solver.is_open(partner.column) {
                ways.push(((cell, Some(partner)), own().inner(layout, partner)));
            }
        }
        let ((cell, open_partner), needs) = self.cheapest(ways);
        unused.retain(|&other| other != cell);
        self.provide(&needs);
        match open_partner {
            Some(partner) => (cell, self.solver.base_from_open_partner(cell, partner)),
            None => (cell, self.solver.base_from_stored(cell)),
        }
    }

    fn provide(&mut self, needs: &Needs) {
        for column in bits(needs.columns) {
            self.open(column);
        }
        for &cell in &needs.cells {
            self.recover(cell);
        }
    }

    /// The way with the fewest new reads, and among those the fewest terms.
    fn cheapest<T>(&self, ways: Vec<(T, Needs)>) -> (T, Needs) {
        let k = self.layout.params.k();
        let terms = |needs: &Needs| needs.cells.len() + k * needs.columns.count_ones() as usize;
        let cost = |(_, needs): &(T, Needs)| (self.new_reads(needs), terms(needs));
        ways.into_iter().min_by_key(cost).expect("at most r nodes are lost")
    }

    /// An estimate: it takes each column that is still closed to cost `k`.
    fn new_reads(&self, needs: &Needs) -> usize {
        let solver = &self.solver;
        let lost = needs.cells.iter().filter(|&&cell| solver.is_lost(cell));
        let columns = lost.fold(needs.columns, |columns, cell| columns | 1 << cell.column);
        let closed = bits(columns).filter(|&column| !solver.is_open(column)).count();
        let with_column = |cell: Cell| self.layout.is_data(cell) && columns >> cell.column & 1 == 1;
        let new = |&&cell: &&Cell| !(solver.is_lost(cell) || solver.is_read(cell) || with_column(cell));
        closed * self.layout.params.k() + needs.cells.iter().filter(new).count()
    }
}

/// The indices of the set bits, lowest first.
fn bits(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        lowest
    })
}
