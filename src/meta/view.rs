//! Reading the table through its layers, and changing it in transactions.

use std::collections::{BTreeMap, btree_map};
use std::iter::Peekable;
use std::ops::{Bound, Deref};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{RwLockReadGuard, RwLockUpgradableReadGuard, RwLockWriteGuard};
use smallvec::SmallVec;

use super::keys::{Key, Value};
use super::pending::News;
use super::references::Reference;
use super::tree::{Snapshot, TreeScan};
use super::usage::Totals;
use super::{State, Store};
use crate::clock::Instant;
use crate::error::Result;

/// About what an entry costs in memory besides its bytes.
const ENTRY_WEIGHT: usize = 192;

/// Changes on top of older ones; `None` deletes.
#[derive(Clone, Default)]
pub(super) struct Layer {
    pub entries: BTreeMap<Key, Option<Value>>,
    weight: usize,
}

impl Layer {
    pub fn set(&mut self, key: Key, value: Option<Value>) {
        let (key_len, len) = (key.len(), |value: &Option<Value>| value.as_ref().map_or(0, Value::len));
        self.weight += len(&value);
        match self.entries.insert(key, value) {
            Some(old) => self.weight -= len(&old),
            None => self.weight += ENTRY_WEIGHT + key_len,
        }
    }

    pub fn absorb(&mut self, newer: Self) {
        newer.entries.into_iter().for_each(|(key, value)| self.set(key, value));
    }

    pub fn weight(&self) -> usize {
        self.weight
    }
}

enum Guard<'a> {
    Shared(RwLockReadGuard<'a, State>),
    Sole(RwLockUpgradableReadGuard<'a, State>),
}

/// The table at one moment. No transaction can finish while a view exists, so keep it briefly, and
/// never take a second view or a transaction on the same thread.
pub struct View<'a> {
    pub(super) store: &'a Store,
    guard: Guard<'a>,
    tree: Arc<Snapshot>,
    /// A transaction's own changes.
    changes: Layer,
}

impl Store {
    pub fn view(&self) -> Result<View<'_>> {
        self.view_with(Guard::Shared(self.state.read()))
    }

    /// A transaction that nothing has been asked about; see [`Store::begin`].
    pub(super) fn transact(&self) -> Result<Txn<'_>> {
        let view = self.view_with(Guard::Sole(self.state.upgradable_read()))?;
        Ok(Txn { view, totals: self.totals(), references: SmallVec::new(), news: News::default() })
    }

    fn view_with<'a>(&'a self, guard: Guard<'a>) -> Result<View<'a>> {
        Ok(View { store: self, guard, tree: self.tree.snapshot()?, changes: Layer::default() })
    }
}

impl View<'_> {
    /// Newest first.
    fn layers(&self) -> impl Iterator<Item = &Layer> {
        let state: &State = match &self.guard {
            Guard::Shared(state) => state,
            Guard::Sole(state) => state,
        };
        [&self.changes, &state.active].into_iter().chain(state.frozen.as_deref())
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
/// it sees its own changes; views go on meanwhile. They are durable after [`Store::sync`].
pub struct Txn<'a> {
    view: View<'a>,
    pub(super) totals: Totals,
    /// What it has done to the bytes of segments. Their counts follow when it commits.
    pub(super) references: SmallVec<[Reference; 4]>,
    pub(super) news: News,
}

impl<'a> Deref for Txn<'a> {
    type Target = View<'a>;

    fn deref(&self) -> &View<'a> {
        &self.view
    }
}

impl<'a> Txn<'a> {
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

    pub fn commit(self) -> Result<()> {
        self.apply().map(drop)
    }

    /// Commits, and keeps everyone else out for as long as the result is held.
    pub(super) fn apply(mut self) -> Result<RwLockWriteGuard<'a, State>> {
        self.settle_references()?;
        let View { store, guard, changes, .. } = self.view;
        let mut state = match guard {
            Guard::Sole(state) => RwLockUpgradableReadGuard::upgrade(state),
            Guard::Shared(_) => unreachable!("only `transact` makes a transaction"),
        };
        if changes.entries.is_empty() {
            return Ok(state);
        }
        state.dirty.extend(changes.entries.keys().cloned());
        state.active.absorb(changes);
        store.version.fetch_add(1, Relaxed);
        let (mut gauges, now) = (store.gauges.lock(), Instant::now());
        gauges.totals = self.totals;
        store.pending.lock().absorb(self.news);
        gauges.measure(&state);
        gauges.dirty_since.get_or_insert(now);
        gauges.last_change = now;
        Ok(state)
    }
}
