//! Reading the table through its layers, and changing it in transactions.

use std::collections::btree_map;
use std::iter::Peekable;
use std::ops::{Bound, Deref};
use std::sync::Arc;

use smallvec::SmallVec;

use super::layers::{Layer, Layers, Table};
use super::reference::Reference;
use crate::error::Result;
use crate::lock::{ReadGuard, UpgradableGuard, WriteGuard};
use crate::meta::keys::{Key, Value};
use crate::meta::space::{SpaceChanges, Totals};
use crate::meta::tree::{Snapshot, TreeScan};

enum Guard<'a> {
    Shared(ReadGuard<'a, Layers>),
    Sole(UpgradableGuard<'a, Layers>),
}

/// The table at one moment. No transaction can finish while a view exists, so keep it briefly, and
/// never take a second view or a transaction on the same thread.
pub struct View<'a> {
    pub(in crate::meta) table: &'a Table,
    guard: Guard<'a>,
    tree: Arc<Snapshot>,
    /// A transaction's own changes.
    changes: Layer,
}

impl<'a> View<'a> {
    pub(in crate::meta) fn of(table: &'a Table) -> Result<Self> {
        Self::with_guard(table, Guard::Shared(table.layers.read()))
    }

    fn with_guard(table: &'a Table, guard: Guard<'a>) -> Result<Self> {
        Ok(Self { table, guard, tree: table.tree.snapshot()?, changes: Layer::default() })
    }

    /// Newest first.
    fn layers(&self) -> impl Iterator<Item = &Layer> {
        let layers: &Layers = match &self.guard {
            Guard::Shared(layers) => layers,
            Guard::Sole(layers) => layers,
        };
        [&self.changes, &layers.active].into_iter().chain(layers.frozen.as_deref())
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Value>> {
        self.layers()
            .find_map(|layer| layer.entries.get(key))
            .map_or_else(|| self.tree.get(key), |value| Ok(value.clone()))
    }

    /// The records from `from` on, in order, that share its first `prefix` bytes.
    pub fn scan(&self, from: &[u8], prefix: usize) -> Result<Scan<'_>> {
        let bounds = (Bound::Included(from), Bound::Unbounded);
        Ok(Scan {
            prefix: from[..prefix].into(),
            layers: self.layers().map(|layer| layer.entries.range::<[u8], _>(bounds).peekable()).collect(),
            tree: self.tree.scan(from)?.peekable(),
        })
    }
}

type LayerScan<'a> = Peekable<btree_map::Range<'a, Key, Option<Value>>>;

pub struct Scan<'a> {
    prefix: Key,
    layers: SmallVec<[LayerScan<'a>; 3]>,
    tree: Peekable<TreeScan<'a>>,
}

impl Iterator for Scan<'_> {
    type Item = Result<(Key, Value)>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            // Of equal keys, `min_by_key` gives the first, which is the newest.
            let changed = self.layers.iter_mut().filter_map(|layer| layer.peek().copied()).min_by_key(|(key, _)| *key);
            let changed = changed.filter(|(key, _)| key.starts_with(&self.prefix));
            let comes_first = |key: &Key| key.starts_with(&self.prefix) && changed.is_none_or(|(other, _)| key < other);
            if let Some(stored) = self.tree.next_if(|stored| stored.as_ref().map_or(true, |(key, _)| comes_first(key)))
            {
                return Some(stored);
            }
            let (key, value) = changed?;
            self.tree.next_if(|stored| stored.as_ref().is_ok_and(|(other, _)| other == key));
            self.layers.iter_mut().for_each(|layer| _ = layer.next_if(|(other, _)| *other == key));
            if let Some(value) = value {
                return Some(Ok((key.clone(), value.clone())));
            }
        }
    }
}

/// Changes that take effect together, or not at all if it is dropped. There is one at a time, and
/// it sees its own changes; views go on meanwhile. They are durable after `Store::sync`.
pub struct Txn<'a> {
    view: View<'a>,
    pub(in crate::meta) totals: Totals,
    /// What it has done to the bytes of segments. Their counts follow when it is applied.
    pub(in crate::meta) references: SmallVec<[Reference; 4]>,
    pub(in crate::meta) space_changes: SpaceChanges,
}

impl<'a> Deref for Txn<'a> {
    type Target = View<'a>;

    fn deref(&self) -> &View<'a> {
        &self.view
    }
}

impl<'a> Txn<'a> {
    /// Does not ask whether there is room; `Store::begin` does.
    pub(in crate::meta) fn on(table: &'a Table) -> Result<Self> {
        let view = View::with_guard(table, Guard::Sole(table.layers.upgradable_read()))?;
        Ok(Self {
            view,
            totals: table.space.totals(),
            references: SmallVec::new(),
            space_changes: SpaceChanges::default(),
        })
    }

    pub fn put(&mut self, key: Key, value: &[u8]) {
        self.view.changes.set(key, Some(Value::from_slice(value)));
    }

    pub fn delete(&mut self, key: Key) {
        self.view.changes.set(key, None);
    }

    /// How many records it has changed.
    pub fn changes(&self) -> usize {
        self.view.changes.entries.len()
    }

    /// Makes the changes part of the table in memory. The next commit makes them durable.
    pub fn apply(self) -> Result<()> {
        self.apply_and_hold().map(drop)
    }

    /// Applies the changes, and keeps everyone else out for as long as the result is held.
    pub(in crate::meta) fn apply_and_hold(mut self) -> Result<WriteGuard<'a, Layers>> {
        self.settle_references()?;
        let View { table, guard, changes, .. } = self.view;
        let Guard::Sole(layers) = guard else { unreachable!("a transaction is begun with the sole right to write") };
        let mut layers = layers.upgrade();
        if !changes.entries.is_empty() {
            table.absorb(&mut layers, changes, self.totals, self.space_changes);
        }
        Ok(layers)
    }
}
