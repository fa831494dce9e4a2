//! The schedule that computes all parity from the data.

use super::cell::cells_of;
use super::layout::Layout;
use super::solver::Solver;
use super::{Cell, Schedule};

pub(super) fn schedule(layout: &Layout) -> Schedule {
    let params = layout.params;
    let parity: Vec<usize> = (params.k()..params.n()).collect();
    let mut solver = Solver::new(layout, &parity);
    for column in 0..params.m() {
        solver.open(column, &[]);
        for &node in &parity {
            let cell = Cell { node, column };
            match layout.partner(cell) {
                Some(partner) if partner.column < column => solver.rebuild_pair(cell, partner),
                _ => _ = solver.inner(cell),
            }
        }
    }
    let outputs: Vec<Cell> = parity.iter().flat_map(|&node| cells_of(node, params.m())).collect();
    solver.finish(&outputs, |cell| (cell.column, cell.node))
}
