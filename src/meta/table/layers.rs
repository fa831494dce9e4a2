//! The table of records: layers of changes in memory, on top of the B-tree.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::clock::Instant;
use crate::lock::{Rank, RwLock};
use crate::meta::activity::Activity;
use crate::meta::keys::{Key, Value};
use crate::meta::mirror::Mirrors;
use crate::meta::space::{Backlog, Space, SpaceChanges, Totals};
use crate::meta::tree::Tree;
use crate::meta::unsurveyed::UnsurveyedSegments;
use crate::pool::Pool;
use crate::segment::Segments;

/// About what an entry costs in memory besides its bytes.
const ENTRY_WEIGHT: usize = 192;

/// Changes on top of older ones; `None` deletes.
#[derive(Clone, Default)]
pub struct Layer {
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

/// What the B-tree does not have yet.
#[derive(Default)]
pub struct Layers {
    pub active: Layer,
    /// What a checkpoint is writing to the tree.
    pub frozen: Option<Arc<Layer>>,
    /// The keys of `active` that the journal lacks.
    pub dirty: HashSet<Key>,
}

impl Layers {
    pub fn backlog(&self) -> Backlog {
        Backlog { bytes: self.active.weight(), keys: self.active.entries.len(), dirty_keys: self.dirty.len() }
    }
}

/// What every view and transaction works on.
pub struct Table {
    pub pool: Arc<Pool>,
    pub segments: Arc<Segments>,
    pub tree: Tree,
    pub space: Space,
    pub activity: Activity,
    pub unsurveyed: UnsurveyedSegments,
    pub layers: RwLock<Layers>,
    version: AtomicU64,
}

impl Table {
    /// `replayed` holds the changes that the journal has and the tree lacks.
    pub fn new(pool: Arc<Pool>, segments: Arc<Segments>, mirrors: Arc<Mirrors>, tree: Tree, replayed: Layer) -> Self {
        let layers = Layers { active: replayed, ..Layers::default() };
        Self {
            space: Space::new(pool.clone(), segments.clone(), mirrors, layers.backlog()),
            pool,
            segments,
            tree,
            activity: Activity::new(),
            unsurveyed: UnsurveyedSegments::default(),
            layers: RwLock::new(Rank::Table, layers),
            version: AtomicU64::new(0),
        }
    }

    /// Rises with every change.
    pub fn version(&self) -> u64 {
        self.version.load(Relaxed)
    }

    /// Makes a transaction's changes part of the table.
    pub(super) fn absorb(&self, layers: &mut Layers, changes: Layer, totals: Totals, space_changes: SpaceChanges) {
        layers.dirty.extend(changes.entries.keys().cloned());
        layers.active.absorb(changes);
        self.version.fetch_add(1, Relaxed);
        let now = Instant::now();
        self.activity.note_change(now);
        self.space.note_transaction(totals, space_changes, layers.backlog(), now);
    }
}
