//! A map that drops its least recently used entries once their weights add up to more than a budget.

use std::hash::Hash;

use lru::LruCache;

pub struct WeightedLru<K, V> {
    entries: LruCache<K, (V, usize)>,
    weight: usize,
    budget: usize,
}

impl<K: Hash + Eq, V> WeightedLru<K, V> {
    pub fn new(budget: usize) -> Self {
        Self { entries: LruCache::unbounded(), weight: 0, budget }
    }

    pub fn get(&mut self, key: &K) -> Option<&V> {
        self.entries.get(key).map(|(value, _)| value)
    }

    /// The new entry stays even if it exceeds the budget by itself.
    pub fn put(&mut self, key: K, value: V, weight: usize) {
        self.weight += weight;
        if let Some((_, replaced)) = self.entries.put(key, (value, weight)) {
            self.weight -= replaced;
        }
        while self.weight > self.budget
            && self.entries.len() > 1
            && let Some((_, (_, evicted))) = self.entries.pop_lru()
        {
            self.weight -= evicted;
        }
    }
}
