//! A computation as a graph of sums, and its translation into passes for the executor.

use std::collections::HashMap;

use super::{Cell, Schedule};
use crate::gf::{self, Pass, Program, Row, Slot};

/// A symbol that is read or computed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Value(usize);

/// A list of values that several sums draw on. Those sums are computed in one pass.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Sources(usize);

/// A linear combination of values, not yet part of a graph.
#[derive(Default)]
pub(super) struct Sum {
    sources: Option<Sources>,
    factors: Vec<u8>,
    addends: Vec<(u8, Value)>,
}

impl Sum {
    pub fn of(value: Value) -> Self {
        Self::default().plus(1, value)
    }

    pub fn over(sources: Sources, factors: Vec<u8>) -> Self {
        Self {
            sources: Some(sources),
            factors,
            addends: Vec::new(),
        }
    }

    pub fn plus(mut self, factor: u8, value: Value) -> Self {
        self.addends.push((factor, value));
        self
    }

    pub fn times(mut self, scale: u8) -> Self {
        let addends = self.addends.iter_mut().map(|(factor, _)| factor);
        for factor in self.factors.iter_mut().chain(addends) {
            *factor = gf::mul(*factor, scale);
        }
        self
    }
}

enum Node {
    Input,
    Sum(Sum),
}

/// Values in the order that they were defined, so each comes after all that it depends on.
#[derive(Default)]
pub(super) struct Graph {
    nodes: Vec<Node>,
    sources: Vec<Vec<Value>>,
    inputs: HashMap<Cell, Value>,
}

impl Graph {
    pub fn input(&mut self, cell: Cell) -> Value {
        *self.inputs.entry(cell).or_insert_with(|| {
            self.nodes.push(Node::Input);
            Value(self.nodes.len() - 1)
        })
    }

    pub fn sources(&mut self, values: Vec<Value>) -> Sources {
        self.sources.push(values);
        Sources(self.sources.len() - 1)
    }

    pub fn define(&mut self, sum: Sum) -> Value {
        match (sum.sources, &sum.addends[..]) {
            (None, &[(1, value)]) => value,
            _ => self.push(sum),
        }
    }

    fn push(&mut self, sum: Sum) -> Value {
        self.nodes.push(Node::Sum(sum));
        Value(self.nodes.len() - 1)
    }

    /// The schedule that computes `outputs`, with its inputs sorted by `order`.
    pub fn compile<K: Ord>(mut self, outputs: &[(Cell, Value)], order: fn(&Cell) -> K) -> Schedule {
        let mut inputs: Vec<Cell> = self.inputs.keys().copied().collect();
        inputs.sort_by_key(order);

        let mut slots = vec![None; self.nodes.len()];
        for (slot, cell) in inputs.iter().enumerate() {
            slots[self.inputs[cell].0] = Some(slot);
        }
        for (i, &(_, value)) in outputs.iter().enumerate() {
            let slot = Some(inputs.len() + i);
            if slots[value.0].is_none() {
                slots[value.0] = slot;
            } else {
                // It already lives in an input or another output, so this one is a copy.
                self.push(Sum::of(value));
                slots.push(slot);
            }
        }

        let (passes, scratch) = self.assign_scratch(slots, inputs.len() + outputs.len());
        let program = Program::new(inputs.len(), outputs.len(), scratch, &passes);
        Schedule::new(
            inputs,
            outputs.iter().map(|&(cell, _)| cell).collect(),
            program,
        )
    }

    fn sum(&self, value: Value) -> Option<&Sum> {
        match &self.nodes[value.0] {
            Node::Input => None,
            Node::Sum(sum) => Some(sum),
        }
    }

    fn shared(&self, sum: &Sum) -> &[Value] {
        sum.sources.map_or(&[], |sources| &self.sources[sources.0])
    }

    /// Puts the sums in order. Each takes with it the later sums over the same sources whose
    /// addends are ready by then.
    fn batches(&self) -> Vec<Vec<(Value, &Sum)>> {
        let values = (0..self.nodes.len()).map(Value);
        let sums: Vec<_> = values
            .clone()
            .filter_map(|v| Some((v, self.sum(v)?)))
            .collect();
        let mut done: Vec<bool> = values.map(|value| self.sum(value).is_none()).collect();
        let mut siblings = vec![Vec::new(); self.sources.len()];
        for &(value, sum) in &sums {
            if let Some(sources) = sum.sources {
                siblings[sources.0].push((value, sum));
            }
        }

        let mut batches = Vec::new();
        for (value, sum) in sums {
            if done[value.0] {
                continue;
            }
            let ready = |(value, sum): &(Value, &Sum)| {
                !done[value.0] && sum.addends.iter().all(|(_, addend)| done[addend.0])
            };
            let batch = match sum.sources {
                Some(sources) => siblings[sources.0].iter().copied().filter(ready).collect(),
                None => vec![(value, sum)],
            };
            for (value, _) in &batch {
                done[value.0] = true;
            }
            batches.push(batch);
        }
        batches
    }

    /// Gives each value that has no slot one from `first` on, reusing slots after their last
    /// reader so that scratch stays in cache. Returns the passes and how many slots they took.
    fn assign_scratch(&self, mut slots: Vec<Option<Slot>>, first: Slot) -> (Vec<Pass>, usize) {
        let batches = self.batches();
        let operands = |batch: &[(Value, &Sum)]| -> Vec<Value> {
            let addends = batch.iter().flat_map(|(_, sum)| &sum.addends);
            self.shared(batch[0].1)
                .iter()
                .chain(addends.map(|(_, v)| v))
                .copied()
                .collect()
        };
        let mut readers = vec![0usize; slots.len()];
        for value in batches.iter().flat_map(|batch| operands(batch)) {
            readers[value.0] += 1;
        }

        let (mut free, mut end, mut passes) = (Vec::new(), first, Vec::new());
        for batch in &batches {
            for (value, _) in batch {
                slots[value.0].get_or_insert_with(|| {
                    free.pop().unwrap_or_else(|| {
                        end += 1;
                        end - 1
                    })
                });
            }
            let slot = |value: Value| slots[value.0].expect("values are computed before use");
            let row = |&(value, sum): &(Value, &Sum)| Row {
                target: slot(value),
                factors: sum.factors.clone(),
                addends: sum
                    .addends
                    .iter()
                    .map(|&(f, addend)| (f, slot(addend)))
                    .collect(),
            };
            passes.push(Pass {
                sources: self.shared(batch[0].1).iter().copied().map(slot).collect(),
                rows: batch.iter().map(row).collect(),
            });
            for value in operands(batch) {
                readers[value.0] -= 1;
                if readers[value.0] == 0 && slot(value) >= first {
                    free.push(slot(value));
                }
            }
        }
        (passes, end - first)
    }
}
