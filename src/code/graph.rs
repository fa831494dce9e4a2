//! A computation as a graph of sums, with no order of work and no buffers yet.

use std::collections::HashMap;

use super::Cell;
use crate::gf;

/// A symbol that is read or computed.
#[derive(Clone, Copy)]
pub(super) struct Value(pub usize);

/// A list of values that several sums draw on. Those sums are computed in one pass.
#[derive(Clone, Copy)]
pub(super) struct Sources(pub usize);

/// A linear combination of values, not yet part of a graph.
#[derive(Default)]
pub(super) struct Sum {
    pub sources: Option<Sources>,
    /// One for each of the sources.
    pub factors: Vec<u8>,
    pub addends: Vec<(u8, Value)>,
}

impl Sum {
    pub fn of(value: Value) -> Self {
        Self::default().plus(1, value)
    }

    pub fn over(sources: Sources, factors: Vec<u8>) -> Self {
        Self { sources: Some(sources), factors, addends: Vec::new() }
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

#[derive(Default)]
pub(super) struct Graph {
    pub inputs: HashMap<Cell, Value>,
    pub sources: Vec<Vec<Value>>,
    /// In the order of definition, so each comes after all that it depends on.
    pub sums: Vec<(Value, Sum)>,
    /// How many values there are.
    pub values: usize,
}

impl Graph {
    pub fn input(&mut self, cell: Cell) -> Value {
        if let Some(&value) = self.inputs.get(&cell) {
            return value;
        }
        let value = self.fresh();
        self.inputs.insert(cell, value);
        value
    }

    pub fn share(&mut self, values: Vec<Value>) -> Sources {
        self.sources.push(values);
        Sources(self.sources.len() - 1)
    }

    pub fn define(&mut self, sum: Sum) -> Value {
        if let (None, &[(1, value)]) = (sum.sources, &sum.addends[..]) {
            return value;
        }
        let value = self.fresh();
        self.sums.push((value, sum));
        value
    }

    pub fn fresh(&mut self) -> Value {
        self.values += 1;
        Value(self.values - 1)
    }

    pub fn sources_of(&self, sum: &Sum) -> &[Value] {
        sum.sources.map_or(&[], |sources| &self.sources[sources.0])
    }
}
