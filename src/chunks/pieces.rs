//! The rebuilt pieces of gzip files. They have a cache of their own, as the text of one piece would push many out of
//! the chunks' cache.

use std::sync::Arc;

use parking_lot::Mutex;

use super::cache::Cache;
use crate::error::{Error, Result};
use crate::pack::{ChunkId, Wait};

/// No more pieces are rebuilt at once.
const LOCKS: usize = 16;

pub struct Pieces<T> {
    cache: Cache<ChunkId, T>,
    /// Keep two threads from rebuilding the same piece. The pieces of a file have ids in a row, and so share none.
    locks: [Mutex<()>; LOCKS],
    last_checked: Mutex<Option<ChunkId>>,
}

impl<T> Pieces<T> {
    pub fn new(cache_bytes: usize) -> Self {
        Self {
            cache: Cache::new(cache_bytes),
            locks: std::array::from_fn(|_| Mutex::new(())),
            last_checked: Mutex::new(None),
        }
    }

    /// `rebuild` returns the piece and its size. That takes long, so it is left to a caller that may wait.
    pub fn get_or_rebuild(
        &self,
        id: ChunkId,
        wait: Wait,
        rebuild: impl FnOnce() -> Result<(T, usize)>,
    ) -> Result<Arc<T>> {
        match self.cache.get(&id) {
            Some(piece) => return Ok(piece),
            None if wait == Wait::Never => return Err(Error::WouldWait),
            None => {}
        }
        let _alone = self.locks[id.0 as usize % LOCKS].lock();
        if let Some(piece) = self.cache.get(&id) {
            return Ok(piece);
        }
        let (piece, bytes) = rebuild()?;
        let piece = Arc::new(piece);
        self.cache.insert(id, &piece, bytes);
        Ok(piece)
    }

    /// Runs `check`, unless this piece was the last to pass. A piece's slices are checked in a row.
    pub fn remembering_last(&self, id: ChunkId, check: impl FnOnce() -> Result<bool>) -> Result<bool> {
        let has_passed = *self.last_checked.lock() == Some(id);
        let passes = has_passed || check()?;
        *self.last_checked.lock() = passes.then_some(id);
        Ok(passes)
    }
}
