//! Groups the sums of a graph into batches, each of which becomes one pass over memory.
//!
//! The kernels are limited by loads and stores more than by multiplying, so the aim is to do all
//! that can be done with a symbol while it is in a register.

use super::graph::{Graph, Sum, Value};

/// Sums over the same sources, none of which needs another.
pub(super) struct Batch {
    pub sources: Vec<Carried>,
    pub rows: Vec<(Carried, Sum)>,
}

/// A value that a batch has in a register, and what else it computes from it there.
pub(super) struct Carried {
    pub value: Value,
    pub rider: Option<Rider>,
}

/// `result = factor * carried + addend`. On a source, both factors are 1.
#[derive(Clone, Copy)]
pub(super) struct Rider {
    pub result: Value,
    pub factor: u8,
    pub addend: Option<(u8, Value)>,
    /// Whether the addend is a running sum that nothing else reads.
    pub in_place: bool,
}

/// Where a value is carried: its batch, and its index among the sources and then the rows.
type Place = (usize, usize);

impl Batch {
    fn carried(&mut self, index: usize) -> &mut Carried {
        match index.checked_sub(self.sources.len()) {
            None => &mut self.sources[index],
            Some(row) => &mut self.rows[row].0,
        }
    }
}

/// Takes the sums out of `graph`, and returns them as batches in the order to run them.
pub(super) fn batches(graph: &mut Graph) -> Vec<Batch> {
    let mut batches = group(graph);
    gather_early(graph, &mut batches);
    batches
}

/// Puts each sum in an existing batch if its addends are ready by then, and else in a new one.
fn group(graph: &mut Graph) -> Vec<Batch> {
    let mut batches: Vec<Batch> = Vec::new();
    let mut latest: Vec<Option<usize>> = vec![None; graph.sources.len()];
    // The batch that computes each value, and the row if it is one. Inputs have `None`.
    let mut made: Vec<Option<(usize, Option<usize>)>> = vec![None; graph.values];
    for (value, sum) in std::mem::take(&mut graph.sums) {
        let ready = |addend: Value, at: usize| made[addend.0].is_none_or(|(made, _)| made < at);

        // A sum of two terms rides on the row that computes its first.
        if let (None, &[(factor, first), second]) = (sum.sources, &sum.addends[..])
            && let Some((at, Some(row))) = made[first.0]
            && ready(second.1, at)
            && let rider @ None = &mut batches[at].rows[row].0.rider
        {
            *rider = Some(Rider { result: value, factor, addend: Some(second), in_place: false });
            made[value.0] = Some((at, None));
            continue;
        }

        let existing = sum.sources.and_then(|sources| latest[sources.0]);
        let existing = existing.filter(|&at| sum.addends.iter().all(|&(_, v)| ready(v, at)));
        let at = existing.unwrap_or_else(|| {
            let sources = graph.sources_of(&sum).iter().map(|&value| Carried { value, rider: None });
            batches.push(Batch { sources: sources.collect(), rows: Vec::new() });
            batches.len() - 1
        });
        if let Some(sources) = sum.sources {
            latest[sources.0] = Some(at);
        }
        made[value.0] = Some((at, Some(batches[at].rows.len())));
        batches[at].rows.push((Carried { value, rider: None }, sum));
    }
    batches
}

/// Moves plain addends into running sums, kept by the earlier batches that carry them anyway.
///
/// Fetching the terms of a piggyback a second time costs as much as all the multiplying: they lie
/// at the same offset of many pages, so they evict each other from the first-level cache.
fn gather_early(graph: &mut Graph, batches: &mut [Batch]) {
    let mut places: Vec<Option<Place>> = vec![None; graph.values];
    for at in 0..batches.len() {
        let (earlier, rest) = batches.split_at_mut(at);
        let batch = &mut rest[0];
        for (_, sum) in &mut batch.rows {
            gather(graph, sum, &mut places, earlier);
        }
        for index in 0..batch.sources.len() + batch.rows.len() {
            let carried = batch.carried(index);
            if carried.rider.is_none() {
                places[carried.value.0] = Some((at, index));
            }
        }
    }
}

/// `places` holds the values that are carried in `earlier` and have no rider yet.
fn gather(graph: &mut Graph, sum: &mut Sum, places: &mut [Option<Place>], earlier: &mut [Batch]) {
    let place = |&(factor, value): &(u8, Value)| places.get(value.0).copied().flatten().filter(|_| factor == 1);
    let mut chain: Vec<Place> = sum.addends.iter().filter_map(place).collect();
    // A running sum of one term would be a mere copy.
    if chain.len() < 2 {
        return;
    }
    sum.addends.retain(|addend| place(addend).is_none());
    chain.sort_unstable();
    let mut so_far = None;
    for (at, index) in chain {
        let carried = earlier[at].carried(index);
        let result = graph.fresh();
        let addend = so_far.replace((1, result));
        carried.rider = Some(Rider { result, factor: 1, addend, in_place: addend.is_some() });
        places[carried.value.0] = None;
    }
    sum.addends.extend(so_far);
}
