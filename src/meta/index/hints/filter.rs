//! A Bloom filter over a run, which spares a lookup the run's blocks for nearly every key that it lacks.
//!
//! It is filled in the order of the keys: as the run is written, or a little at each lookup after the index is opened.

use super::block::Key;

/// A key sets `BITS_SET` bits in one word. About one absent key in 80 then passes.
pub(super) const BITS_PER_KEY: u64 = 12;
const BITS_SET: u32 = 5;

#[derive(Debug, Default)]
pub(super) struct Filter {
    /// It has the run's keys below this one.
    pub filled_below: Key,
    /// Empty until the first key comes, so that a store which is only read takes no memory for it.
    words: Vec<u64>,
    word_count: usize,
}

impl Filter {
    pub fn for_keys(count: u64) -> Self {
        Self { word_count: 1 + (count * BITS_PER_KEY / 64) as usize, ..Self::default() }
    }

    /// The word that stands for a key, and the bits in it.
    fn spot(&self, key: Key) -> (usize, u64) {
        let hash = xxhash_rust::xxh3::xxh3_64(&key.0.to_le_bytes());
        let bits = (0..BITS_SET).fold(0, |bits, at| bits | 1 << (hash >> (6 * at) & 63));
        ((((hash >> 32) * self.word_count as u64) >> 32) as usize, bits)
    }

    pub fn rules_out(&self, key: Key) -> bool {
        let (word, bits) = self.spot(key);
        key < self.filled_below && self.words[word] & bits != bits
    }

    /// Takes the run's keys from `filled_below` up to `end`.
    pub fn fill_to(&mut self, end: Key, keys: impl Iterator<Item = Key>) {
        self.words.resize(self.word_count, 0);
        for key in keys {
            let (word, bits) = self.spot(key);
            self.words[word] |= bits;
        }
        self.filled_below = end;
    }
}
