//! When a chunk is worth looking for among old data, where each lookup reads the disk.
//!
//! A sample of the chunks is, and each file's first. Once one is found there, so are those that follow it.

use crate::meta::Reach;
use crate::pack::{ChunkHash, ChunkId};

/// After a match in old data, this many chunks are looked for there.
const WARM_CHUNKS: u8 = 16;

#[derive(Clone, Copy, Debug, Default)]
pub struct Trail {
    /// The old data ends with this chunk. `None` if there is none.
    pub newest_far: Option<ChunkId>,
    warm_chunks: u8,
}

impl Trail {
    pub fn new(newest_far: Option<ChunkId>) -> Self {
        Self { newest_far, warm_chunks: 0 }
    }

    pub fn for_a_new_file(self, newest_far: Option<ChunkId>) -> Self {
        Self { newest_far, warm_chunks: self.warm_chunks.max(1) }
    }

    pub fn reach(self, hash: ChunkHash) -> Reach {
        match self.newest_far {
            None => Reach::Near,
            Some(_) if self.warm_chunks > 0 => Reach::Far,
            Some(_) => Reach::sampled(hash),
        }
    }

    pub fn is_far(self, id: ChunkId) -> bool {
        Some(id) <= self.newest_far
    }

    pub fn warm_up(&mut self) {
        self.warm_chunks = WARM_CHUNKS;
    }

    /// Goes past a chunk, which has `matched` an earlier one or not.
    pub fn advance(&mut self, matched: Option<ChunkId>) {
        self.warm_chunks = self.warm_chunks.saturating_sub(1);
        if matched.is_some_and(|id| self.is_far(id)) {
            self.warm_up();
        }
    }
}
