//! Bases that stay in the cache a little after their delta has taken their place, as the chunks that follow often need
//! them too.

use hashlink::LruCache;
use parking_lot::Mutex;

use crate::pack::ChunkId;

const MAX_BASES: usize = 64;

pub struct Lingering(Mutex<LruCache<ChunkId, ()>>);

impl Lingering {
    pub fn new() -> Self {
        Self(Mutex::new(LruCache::new_unbounded()))
    }

    /// Adds bases, and calls `let_go` with each that has lingered long enough.
    pub fn add(&self, bases: &[ChunkId], let_go: impl Fn(ChunkId)) {
        let mut lingering = self.0.lock();
        lingering.extend(bases.iter().map(|&base| (base, ())));
        while lingering.len() > MAX_BASES
            && let Some((base, ())) = lingering.remove_lru()
        {
            let_go(base);
        }
    }

    pub fn remove(&self, id: ChunkId) {
        self.0.lock().remove(&id);
    }
}
