//! The low-bandwidth repair of one node: what it reads, and its schedule.

use super::cell::{CellSet, cells_of};
use super::layout::Layout;
use super::solver::Solver;
use super::{Cell, Params, Schedule, decode};

/// What it takes to rebuild one lost node.
#[derive(Clone, Debug, PartialEq)]
pub struct RepairCost {
    /// For each node, the symbols read to rebuild it. Reed-Solomon reads `k * m`.
    pub symbols_read: Vec<usize>,
    /// The mean of `symbols_read`, as a share of `k * m`.
    pub mean_ratio: f64,
    /// Runs of consecutive symbols within the helpers, and so seeks, in the mean repair.
    pub mean_runs: f64,
}

impl Params {
    /// Counts what [`Code::repairer`](super::Code::repairer) reads, without building schedules.
    pub fn repair_cost(&self) -> RepairCost {
        let layout = Layout::new(*self);
        let whole = self.k() * self.m();
        let cost = |node| reads(&layout, node).map_or((whole, self.k()), |r| (r.len(), r.runs()));
        let (symbols_read, runs): (Vec<usize>, Vec<usize>) = (0..self.n()).map(cost).unzip();
        RepairCost {
            mean_ratio: symbols_read.iter().sum::<usize>() as f64 / (self.n() * whole) as f64,
            mean_runs: runs.iter().sum::<usize>() as f64 / self.n() as f64,
            symbols_read,
        }
    }

    /// The cut-set bound: the lowest `mean_ratio` that any code with this `k` and `r` can have.
    pub fn cut_set_ratio(&self) -> f64 {
        (self.n() - 1) as f64 / (self.r() * self.k()) as f64
    }
}

/// Where a lost cell comes from. Each route opens the column of one cell.
#[derive(Clone, Copy)]
enum Route {
    /// From the piggyback on this cell.
    Carrier(Cell),
    /// From this cell, which it is paired with.
    Partner(Cell),
    /// From the base code of its own column.
    Column,
}

fn route(layout: &Layout, cell: Cell) -> Route {
    // With m = r and L = 1, c1 puts one cell of a parity node in a piggyback on that same node.
    let carrier = layout.carrier(cell).filter(|carrier| carrier.node != cell.node);
    match (carrier, layout.partner(cell)) {
        (Some(carrier), _) => Route::Carrier(carrier),
        (None, Some(partner)) => Route::Partner(partner),
        (None, None) => Route::Column,
    }
}

/// The columns that a repair of `node` opens. The other routes all lead into one of these.
fn open_columns(layout: &Layout, node: usize) -> impl Iterator<Item = usize> {
    cells_of(node, layout.params.m())
        .filter(|&cell| matches!(route(layout, cell), Route::Column))
        .map(|cell| cell.column)
}

/// The cells that the routes read, unless that is no better than `k` whole nodes.
fn reads(layout: &Layout, node: usize) -> Option<CellSet> {
    let params = layout.params;
    let mut reads = CellSet::new(params.n());
    for column in open_columns(layout, node) {
        (0..params.k()).for_each(|node| reads.insert(Cell { node, column }));
        if node < params.k() {
            reads.insert(layout.clean_parity(column));
        }
    }
    for cell in cells_of(node, params.m()) {
        let via = match route(layout, cell) {
            Route::Carrier(via) | Route::Partner(via) => via,
            Route::Column => cell,
        };
        reads.insert(via);
        layout.partner(via).into_iter().for_each(|partner| reads.insert(partner));
        layout.piggyback(via).iter().for_each(|&term| reads.insert(term));
    }
    reads.remove_node(node);
    (reads.len() < params.k() * params.m()).then_some(reads)
}

pub(super) fn schedule(layout: &Layout, node: usize) -> Schedule {
    let cells: Vec<Cell> = cells_of(node, layout.params.m()).collect();
    let lost = [node];
    if reads(layout, node).is_none() {
        return decode::from_k_nodes(layout, &cells, &lost);
    }

    let mut solver = Solver::new(layout, &lost);
    for column in open_columns(layout, node) {
        if node < layout.params.k() {
            let clean = layout.clean_parity(column);
            let symbol = solver.stored(clean);
            solver.open(column, &[(clean, symbol)]);
        } else {
            solver.open(column, &[]);
        }
    }
    for &cell in &cells {
        match route(layout, cell) {
            Route::Carrier(carrier) => solver.rebuild_from_carrier(cell, carrier),
            Route::Partner(partner) => solver.rebuild_from_partner(cell, partner, partner),
            Route::Column => {}
        }
    }
    solver.finish(&cells, |&cell| cell)
}
