//! A bounded cache of things that are costly to build and cheap to share.

use std::hash::Hash;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

/// Drops the least recently used entries once their weights add up to more than a budget.
pub(super) struct Cache<K, V> {
    budget: usize,
    weigh: fn(&V) -> usize,
    state: Mutex<State<K, V>>,
}

struct State<K, V> {
    entries: LruCache<K, Arc<V>>,
    weight: usize,
}

impl<K: Hash + Eq, V> Cache<K, V> {
    pub fn new(budget: usize, weigh: fn(&V) -> usize) -> Self {
        let state = Mutex::new(State { entries: LruCache::unbounded(), weight: 0 });
        Self { budget, weigh, state }
    }

    pub fn get_or_build(&self, key: K, build: impl FnOnce(&K) -> V) -> Arc<V> {
        if let Some(value) = self.state.lock().entries.get(&key) {
            return Arc::clone(value);
        }
        // Built outside the lock, so that hits never wait for a miss. Of two racers, the first wins.
        let value = Arc::new(build(&key));
        let mut state = self.state.lock();
        if let Some(first) = state.entries.get(&key) {
            return Arc::clone(first);
        }
        state.weight += (self.weigh)(&value);
        while state.weight > self.budget
            && let Some((_, oldest)) = state.entries.pop_lru()
        {
            state.weight -= (self.weigh)(&oldest);
        }
        state.entries.put(key, Arc::clone(&value));
        value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_go_when_the_budget_is_spent() {
        let cache = Cache::new(10, |&weight: &usize| weight);
        let get = |key: char, weight: usize| *cache.get_or_build(key, |_| weight);
        assert_eq!([get('a', 4), get('b', 4), get('a', 0), get('c', 4)], [4; 4]);
        assert_eq!([get('a', 0), get('c', 0), get('b', 1)], [4, 4, 1]);
    }

    #[test]
    fn an_entry_over_budget_is_kept_alone() {
        let cache = Cache::new(10, |&weight: &usize| weight);
        let get = |key: char, weight: usize| *cache.get_or_build(key, |_| weight);
        assert_eq!([get('a', 4), get('b', 40), get('b', 0), get('a', 1)], [4, 40, 40, 1]);
    }
}
