//! The entry point: a code, and the cache of its schedules.

use std::fmt;
use std::ops::Range;
use std::sync::{Arc, LazyLock, OnceLock};

use super::cache::Cache;
use super::layout::Layout;
use super::{Cell, Params, Schedule, decode, encode, repair};

/// A pool uses one code, or two while it is being recoded.
const CACHED_CODES: usize = 16;
/// The budget for each code's schedules, in terms. It comes to a few MiB.
const CACHED_TERMS: usize = 1 << 19;
/// What a schedule weighs beyond its terms, so that tiny ones are bounded in number too.
const TERMS_OVERHEAD: usize = 64;

/// More nodes are lost than the code has parity for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{lost} nodes are lost, and the code can do without only {tolerated}")]
pub struct TooManyLost {
    /// Distinct nodes lost.
    pub lost: usize,
    /// The code's `r`.
    pub tolerated: usize,
}

/// Hands out the schedules of one code. They are built on first use and cached.
pub struct Code {
    layout: Layout,
    encoder: OnceLock<Arc<Schedule>>,
    schedules: Cache<Job, Schedule>,
}

#[derive(PartialEq, Eq, Hash)]
enum Job {
    Decode { wanted: Vec<Cell>, lost: Vec<usize>, known: usize },
    Repair { node: usize },
}

impl Code {
    /// The code for `params`, shared with the rest of the process.
    pub fn new(params: Params) -> Arc<Self> {
        static CODES: LazyLock<Cache<Params, Code>> = LazyLock::new(|| Cache::new(CACHED_CODES, |_| 1));
        CODES.get_or_build(params, |&params| Self {
            layout: Layout::new(params),
            encoder: OnceLock::new(),
            schedules: Cache::new(CACHED_TERMS, |schedule| schedule.terms() + TERMS_OVERHEAD),
        })
    }

    /// The parameters that this code was made from.
    pub fn params(&self) -> Params {
        self.layout.params
    }

    /// Computes the parity. Data cell (node, column) is input `column * k + node`. The outputs are
    /// the parity cells, node by node and within a node column by column.
    pub fn encoder(&self) -> Arc<Schedule> {
        Arc::clone(self.encoder.get_or_init(|| Arc::new(encode::schedule(&self.layout))))
    }

    /// Recovers the `wanted` cells, data or parity, in that order, without reading the `lost`
    /// nodes. The inputs are sorted, and never more than `k * m` if all `wanted` cells are lost.
    ///
    /// With one node lost, a data cell takes `k` symbols of its own column. To rebuild all of one
    /// node, [`repairer`](Self::repairer) reads less.
    ///
    /// # Panics
    /// If a cell or node lies outside the stripe.
    pub fn decoder(&self, wanted: &[Cell], lost: &[usize]) -> Result<Arc<Schedule>, TooManyLost> {
        self.decoder_knowing(wanted, lost, 0)
    }

    /// The columns that decode together with `column` when several nodes are lost.
    pub(crate) fn band(&self, column: usize) -> Range<usize> {
        let width = self.layout.group;
        column / width * width..(column / width + 1) * width
    }

    /// For a reader that goes through the stripe in order: the lost data of the first `known`
    /// columns, which it has decoded already, may be among the inputs.
    pub(crate) fn decoder_knowing(
        &self,
        wanted: &[Cell],
        lost: &[usize],
        known: usize,
    ) -> Result<Arc<Schedule>, TooManyLost> {
        let params = self.params();
        let inside = wanted.iter().all(|cell| cell.node < params.n() && cell.column < params.m());
        assert!(inside, "a wanted cell lies outside {params}");
        assert!(lost.iter().all(|&node| node < params.n()), "a lost node lies outside {params}");
        let mut lost = lost.to_vec();
        lost.sort_unstable();
        lost.dedup();
        if lost.len() > params.r() {
            return Err(TooManyLost { lost: lost.len(), tolerated: params.r() });
        }
        Ok(self.schedule(Job::Decode { wanted: wanted.to_vec(), lost, known }))
    }

    /// Rebuilds the cells of `node`, in column order, reading as little as the code allows. It may
    /// read from any other node. The inputs are sorted.
    ///
    /// # Panics
    /// If `node` lies outside the stripe.
    pub fn repairer(&self, node: usize) -> Arc<Schedule> {
        assert!(node < self.params().n(), "node {node} lies outside {}", self.params());
        self.schedule(Job::Repair { node })
    }

    fn schedule(&self, job: Job) -> Arc<Schedule> {
        self.schedules.get_or_build(job, |job| match job {
            Job::Decode { wanted, lost, known } => decode::schedule(&self.layout, wanted, lost, *known),
            Job::Repair { node } => repair::schedule(&self.layout, *node),
        })
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Code({})", self.params())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::code::Family;

    fn run(schedule: &Schedule, stripe: &HashMap<Cell, [u8; 8]>) -> Vec<(Cell, [u8; 8])> {
        let inputs: Vec<_> = schedule.inputs().iter().map(|cell| &stripe[cell][..]).collect();
        let mut outputs = vec![[0; 8]; schedule.outputs().len()];
        schedule.run(&inputs, &mut outputs.iter_mut().map(|symbol| &mut symbol[..]).collect::<Vec<_>>());
        schedule.outputs().iter().copied().zip(outputs).collect()
    }

    #[test]
    fn a_stripe_decodes_band_by_band_from_what_came_before() {
        let mut rng = fastrand::Rng::with_seed(1);
        for family in [Family::Rs, Family::C1, Family::C2, Family::C2Aligned] {
            let code = Code::new(Params::choose(8, 4, Some(family), None, None).unwrap());
            let data = code.encoder().inputs().iter().map(|&cell| (cell, rng.u64(..).to_le_bytes())).collect();
            let mut stripe: HashMap<_, _> = run(&code.encoder(), &data).into_iter().collect();
            stripe.extend(data);
            for _ in 0..60 {
                let lost = rng.choose_multiple(0..12, 4);
                let mut left = stripe.clone();
                left.retain(|cell, _| !lost.contains(&cell.node));
                let mut band = 0..0;
                while band.end < code.params().m() {
                    band = code.band(band.end);
                    let cells = band.clone().flat_map(|column| (0..8).map(move |node| Cell { node, column }));
                    let wanted: Vec<_> = cells.filter(|cell| lost.contains(&cell.node)).collect();
                    let schedule = code.decoder_knowing(&wanted, &lost, band.start).unwrap();
                    // Only c1 hides parity in its piggybacks, which takes earlier columns to undo.
                    let earlier_parity =
                        schedule.inputs().iter().any(|cell| cell.node >= 8 && cell.column < band.start);
                    assert!(family == Family::C1 || !earlier_parity, "{family} without {lost:?}");
                    left.extend(run(&schedule, &left));
                    assert!(wanted.iter().all(|cell| left[cell] == stripe[cell]), "{family} without {lost:?}");
                }
            }
        }
    }
}
