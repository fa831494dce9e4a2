//! Picks the parameters that a user leaves open, by counting what repairs would read.

use std::cmp::Ordering;

use super::params::MAX_COLUMNS;
use super::{Family, ParamError, Params};

impl Params {
    /// The code that reads least in a repair, among those that have the given `family`, `m` and
    /// `subsets`. Ties go to the smaller `m`, so to `rs` when nothing beats it.
    pub fn choose(
        k: usize,
        r: usize,
        family: Option<Family>,
        m: Option<usize>,
        subsets: Option<usize>,
    ) -> Result<Self, ParamError> {
        Ok(Self::candidates(k, r, family, m, subsets)?[0])
    }

    /// What [`Params::choose`] gives for each family that fits, best first. Never empty.
    pub fn candidates(
        k: usize,
        r: usize,
        family: Option<Family>,
        m: Option<usize>,
        subsets: Option<usize>,
    ) -> Result<Vec<Self>, ParamError> {
        let request = Request { k, r, family, m, subsets };
        let best_of = |family| request.matches(family).map(Scored::new).min_by(Scored::compare);
        let mut best: Vec<Scored> = request.families().filter_map(best_of).collect();
        if best.is_empty() {
            return Err(request.refusal());
        }
        best.sort_by(Scored::compare);
        Ok(best.into_iter().map(|scored| scored.params).collect())
    }
}

#[derive(Clone, Copy)]
struct Request {
    k: usize,
    r: usize,
    family: Option<Family>,
    m: Option<usize>,
    subsets: Option<usize>,
}

impl Request {
    fn families(self) -> impl DoubleEndedIterator<Item = Family> {
        Family::ALL.into_iter().filter(move |&family| self.family.is_none_or(|f| f == family))
    }

    /// The valid code of `family` that is nearest to the request, with `m` and `subsets` for
    /// whichever of them it leaves open; and the condition that the request breaks, if any.
    fn nearest(self, family: Family, m: usize, subsets: usize) -> (Params, Option<String>) {
        let Self { k, r, .. } = self;
        let (open, _) = Params::nearest(family, k, r, self.m.unwrap_or(m), subsets);
        let subsets = self.subsets.unwrap_or(open.subsets());
        Params::nearest(family, k, r, self.m.unwrap_or(open.m()), subsets)
    }

    fn matches(self, family: Family) -> impl Iterator<Item = Params> {
        let columns = self.m.map_or(1..=MAX_COLUMNS, |m| m..=m);
        columns.flat_map(move |m| {
            let subsets = self.subsets.map_or(0..=m.min(MAX_COLUMNS), |l| l..=l);
            subsets.filter_map(move |l| Params::new(family, self.k, self.r, m, l).ok())
        })
    }

    /// Explains, for the family that comes closest, why nothing matches.
    fn refusal(self) -> ParamError {
        let distance = |near: &Params| {
            let off = |asked: Option<usize>, got: usize| asked.map_or(0, |a| a.abs_diff(got));
            (near.r().abs_diff(self.r), off(self.m, near.m()), off(self.subsets, near.subsets()))
        };
        // The largest m admits the most subsets, so it is never what breaks the request. Of
        // families that come equally close, the last reads least.
        let near = self.families().rev().map(|family| self.nearest(family, MAX_COLUMNS, MAX_COLUMNS));
        let (nearest, broken) =
            near.min_by_key(|(near, _)| distance(near)).expect("a request covers at least one family");
        ParamError::new(&broken.expect("a request with no match breaks a condition"), nearest)
    }
}

struct Scored {
    params: Params,
    symbols: usize,
    runs: f64,
}

impl Scored {
    fn new(params: Params) -> Self {
        let cost = params.repair_cost();
        Self { params, symbols: cost.symbols_read.iter().sum(), runs: cost.mean_runs }
    }

    fn compare(&self, other: &Self) -> Ordering {
        // Cross-multiplied, so that equal ratios tie exactly.
        let (m, other_m) = (self.params.m(), other.params.m());
        (self.symbols * other_m, m).cmp(&(other.symbols * m, other_m)).then(self.runs.total_cmp(&other.runs))
    }
}
