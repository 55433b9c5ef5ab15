//! Which chunks still have rows, in bounded memory: in a large store one bit stands for several neighbouring ids.

use crate::pack::ChunkId;

const MAX_BITS: u64 = 32 << 20;

#[derive(Clone, Debug)]
pub struct Living {
    /// Ids from this one on were given out later, and count as living.
    end: u64,
    ids_per_bit: u64,
    words: Vec<u64>,
}

impl Living {
    pub fn none_below(end: ChunkId) -> Self {
        let ids_per_bit = 1 + end.0 / MAX_BITS;
        Self { end: end.0, ids_per_bit, words: vec![0; (end.0 / ids_per_bit / 64) as usize + 1] }
    }

    pub fn add(&mut self, id: ChunkId) {
        let bit = id.0.min(self.end) / self.ids_per_bit;
        self.words[bit as usize / 64] |= 1 << (bit % 64);
    }

    pub fn may_have(&self, id: ChunkId) -> bool {
        let bit = id.0 / self.ids_per_bit;
        id.0 >= self.end || self.words[bit as usize / 64] >> (bit % 64) & 1 == 1
    }
}
