//! Turns a graph into a schedule, by giving each value a buffer.

use super::batch::{Batch, Carried, batches};
use super::graph::{Graph, Sum, Value};
use super::{Cell, Schedule};
use crate::gf::{Echo, Pass, Program, Relay, Row, Slot, Source};

/// The schedule that computes `outputs`, with its inputs sorted by `order`.
pub(super) fn compile<K: Ord>(mut graph: Graph, outputs: &[(Cell, Value)], order: fn(&Cell) -> K) -> Schedule {
    let mut inputs: Vec<Cell> = graph.inputs.keys().copied().collect();
    inputs.sort_by_key(order);

    // The values that live in the caller's buffers, in the order of their slots.
    let mut external: Vec<Value> = inputs.iter().map(|cell| graph.inputs[cell]).collect();
    let mut taken = vec![false; graph.values];
    external.iter().for_each(|value| taken[value.0] = true);
    for &(_, mut value) in outputs {
        if std::mem::replace(&mut taken[value.0], true) {
            let (original, copy) = (value, graph.fresh());
            graph.sums.push((copy, Sum::of(original)));
            value = copy;
        }
        external.push(value);
    }

    let batches = batches(&mut graph);
    let mut slots = Slots::new(graph.values, &external, &batches);
    let passes: Vec<Pass> = batches.iter().map(|batch| slots.pass(batch)).collect();
    let program = Program::new(inputs.len(), outputs.len(), slots.end - external.len(), &passes);
    Schedule::new(inputs, outputs.iter().map(|&(cell, _)| cell).collect(), program)
}

/// Hands out scratch slots, and reuses each after its last reader so that scratch stays in cache.
struct Slots {
    of_value: Vec<Option<Slot>>,
    /// For each value, how many times it is still to be read.
    readers: Vec<usize>,
    first_scratch: Slot,
    end: Slot,
    free: Vec<Slot>,
    /// Slots that become free when the current pass is over.
    finished: Vec<Slot>,
}

impl Slots {
    fn new(values: usize, external: &[Value], batches: &[Batch]) -> Self {
        let mut of_value = vec![None; values];
        for (slot, value) in external.iter().enumerate() {
            of_value[value.0] = Some(slot);
        }
        let mut readers = vec![0; values];
        for batch in batches {
            let carried = batch.sources.iter().chain(batch.rows.iter().map(|(row, _)| row));
            let riders = carried.filter_map(|carried| carried.rider?.addend);
            let addends = batch.rows.iter().flat_map(|(_, sum)| sum.addends.iter().copied());
            let sources = batch.sources.iter().map(|source| source.value);
            for value in riders.chain(addends).map(|(_, value)| value).chain(sources) {
                readers[value.0] += 1;
            }
        }
        let end = external.len();
        Self { of_value, readers, first_scratch: end, end, free: Vec::new(), finished: Vec::new() }
    }

    fn pass(&mut self, batch: &Batch) -> Pass {
        let source = |source: &Carried| Source {
            slot: self.read(source.value),
            relay: self
                .rider(source)
                .map(|echo| Relay { target: echo.target, addend: echo.addend.map(|(_, slot)| slot) }),
        };
        let sources = batch.sources.iter().map(source).collect();
        let row = |(row, sum): &(Carried, Sum)| Row {
            factors: sum.factors.clone(),
            addends: sum.addends.iter().map(|&(factor, value)| (factor, self.read(value))).collect(),
            target: self.write(row.value),
            echo: self.rider(row),
        };
        let rows = batch.rows.iter().map(row).collect();
        self.free.append(&mut self.finished);
        Pass { sources, rows }
    }

    fn rider(&mut self, carried: &Carried) -> Option<Echo> {
        let rider = carried.rider?;
        let addend = rider.addend.map(|(factor, value)| (factor, self.read(value)));
        if rider.in_place {
            // The running sum's last value has no other reader, so the next takes over its slot.
            self.of_value[rider.result.0] = self.finished.pop();
        }
        Some(Echo { target: self.write(rider.result), factor: rider.factor, addend })
    }

    fn read(&mut self, value: Value) -> Slot {
        let slot = self.of_value[value.0].expect("values are computed before they are used");
        self.readers[value.0] -= 1;
        if self.readers[value.0] == 0 && slot >= self.first_scratch {
            self.finished.push(slot);
        }
        slot
    }

    fn write(&mut self, value: Value) -> Slot {
        *self.of_value[value.0].get_or_insert_with(|| {
            self.free.pop().unwrap_or_else(|| {
                self.end += 1;
                self.end - 1
            })
        })
    }
}
