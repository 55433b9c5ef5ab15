//! A cache that holds a number of bytes, and drops what was used longest ago.
//!
//! It starts with a part of its limit, and grows only when it turns out to have dropped something
//! too soon. So data that passes through once takes little memory, and no time to fault it in.

use std::hash::Hash;
use std::sync::Arc;

use hashlink::linked_hash_map::RawEntryMut;
use hashlink::{LinkedHashMap, LruCache};
use parking_lot::Mutex;

/// Roughly what an entry takes besides its value.
const ENTRY_BYTES: usize = 256;

const FIRST_ROOM_SHARE: usize = 6;

/// Within its limit, it has room for this many values at once, however large they are.
const MIN_ENTRIES: usize = 8;

/// The cache remembers as many dropped keys as it could hold values of this size.
const SMALL_VALUE_BYTES: usize = 4 << 10;

pub struct Cache<K, V> {
    state: Mutex<State<K, V>>,
}

struct State<K, V> {
    /// The least recently used first.
    entries: LinkedHashMap<K, (Arc<V>, usize)>,
    bytes: usize,
    room: usize,
    limit: usize,
    dropped: LruCache<K, ()>,
}

impl<K: Hash + Eq, V> Cache<K, V> {
    pub fn new(limit: usize) -> Self {
        let state = State {
            entries: LinkedHashMap::new(),
            bytes: 0,
            room: limit / FIRST_ROOM_SHARE,
            limit,
            dropped: LruCache::new(1 + limit / SMALL_VALUE_BYTES),
        };
        Self { state: Mutex::new(state) }
    }

    pub fn get(&self, key: &K) -> Option<Arc<V>> {
        self.state.lock().entries.to_back(key).map(|(value, _)| Arc::clone(value))
    }

    pub fn raise_limit_to(&self, bytes: usize) {
        let mut state = self.state.lock();
        state.limit = state.limit.max(bytes);
    }

    pub fn remove(&self, key: &K) {
        let mut state = self.state.lock();
        if let Some((_, bytes)) = state.entries.remove(key) {
            state.bytes -= bytes;
        }
    }

    /// Makes an entry the next to be dropped.
    pub fn demote(&self, key: &K) {
        if let RawEntryMut::Occupied(mut entry) = self.state.lock().entries.raw_entry_mut().from_key(key) {
            entry.to_front();
        }
    }

    /// The newest entry stays even if it alone is over the limit.
    pub fn insert(&self, key: K, value: &Arc<V>, bytes: usize) {
        let state = &mut self.state.lock();
        let bytes = bytes + ENTRY_BYTES;
        if state.dropped.remove(&key).is_some() {
            state.room = state.limit.min(state.room + 2 * bytes);
        }
        state.room = state.room.max(state.limit.min(MIN_ENTRIES * bytes));
        state.bytes += bytes;
        if let Some((_, replaced)) = state.entries.insert(key, (Arc::clone(value), bytes)) {
            state.bytes -= replaced;
        }
        while state.bytes > state.room
            && state.entries.len() > 1
            && let Some((key, (_, bytes))) = state.entries.pop_front()
        {
            state.bytes -= bytes;
            state.dropped.insert(key, ());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VALUE_BYTES: usize = 10_000 - ENTRY_BYTES;

    fn hits(cache: &Cache<u32, ()>, keys: std::ops::Range<u32>) -> usize {
        let is_hit = |key: &u32| cache.get(key).ok_or_else(|| cache.insert(*key, &Arc::new(()), VALUE_BYTES)).is_ok();
        keys.filter(is_hit).count()
    }

    #[test]
    fn it_grows_for_what_comes_again_and_never_past_its_limit() {
        let cache = Cache::new(6_000_000);
        assert_eq!(hits(&cache, 0..5000), 0);
        assert_eq!(cache.state.lock().bytes, 1_000_000);

        for _ in 0..2 {
            hits(&cache, 10_000..10_500);
        }
        assert_eq!(hits(&cache, 10_000..10_500), 500);

        for _ in 0..3 {
            hits(&cache, 20_000..21_000);
        }
        assert_eq!(cache.state.lock().bytes, 6_000_000);
    }

    #[test]
    fn what_is_removed_makes_room_before_older_entries_do() {
        let cache = Cache::new(6_000_000);
        hits(&cache, 0..100);
        (50..100).for_each(|key| cache.remove(&key));
        hits(&cache, 100..150);
        assert_eq!(hits(&cache, 0..50), 50);
        assert!(cache.get(&50).is_none());
    }
}
