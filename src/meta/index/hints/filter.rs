//! A Bloom filter over a run, which spares a lookup the run's blocks for nearly every key that it lacks.
//!
//! It is filled in the order of the keys: as the run is written, or a little at each lookup after the index is opened.

use super::block::Key;

/// About one absent key in 1,000 then passes. A new chunk asks some 60 times, and each pass costs a query.
pub(super) const BITS_PER_KEY: u64 = 16;

const WORDS: usize = 8;

/// One line of the processor's cache. A key sets a bit in each word of one line.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(64))]
struct Line([u64; WORDS]);

/// A key, hashed once for all filters.
pub(super) struct Probe {
    pub key: Key,
    /// Where its line is, as a fraction of any filter.
    place: u64,
    bits: [u64; WORDS],
}

impl Probe {
    pub fn of(key: Key) -> Self {
        let hash = xxhash_rust::xxh3::xxh3_128(&key.0.to_le_bytes());
        Self {
            key,
            place: (hash >> 64) as u64,
            bits: std::array::from_fn(|word| 1 << (hash as u64 >> (6 * word) & 63)),
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Filter {
    /// It has the run's keys below this one.
    pub filled_below: Key,
    /// Empty until the first key comes, so that a store which is only read takes no memory for it.
    lines: Vec<Line>,
    line_count: usize,
}

impl Filter {
    pub fn for_keys(count: u64) -> Self {
        Self { line_count: 1 + (count * BITS_PER_KEY / 8) as usize / size_of::<Line>(), ..Self::default() }
    }

    fn line_of(&self, probe: &Probe) -> usize {
        ((u128::from(probe.place) * self.line_count as u128) >> 64) as usize
    }

    pub fn rules_out(&self, probe: &Probe) -> bool {
        let lacks = |line: &Line| probe.bits.iter().zip(line.0).fold(0, |unset, (bit, word)| unset | bit & !word) != 0;
        probe.key < self.filled_below && lacks(&self.lines[self.line_of(probe)])
    }

    /// Begins to bring a key's line into the processor's cache, so that those of all runs can come at once.
    pub fn touch(&self, probe: &Probe) {
        std::hint::black_box(self.lines.get(self.line_of(probe)).map(|line| line.0[0]));
    }

    /// Takes the run's keys from `filled_below` up to `end`.
    pub fn fill_to(&mut self, end: Key, keys: impl Iterator<Item = Key>) {
        self.lines.resize(self.line_count, Line::default());
        for probe in keys.map(Probe::of) {
            let line = self.line_of(&probe);
            self.lines[line].0.iter_mut().zip(probe.bits).for_each(|(word, bit)| *word |= bit);
        }
        self.filled_below = end;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_passes_all_of_its_keys_and_under_two_in_a_thousand_others() {
        let keys = |odd: u64| (0..100_000).map(move |count| Key(2 * count + odd));
        let mut filter = Filter::for_keys(100_000);
        filter.fill_to(Key::END, keys(0));
        assert!(!keys(0).any(|key| filter.rules_out(&Probe::of(key))));
        assert!(keys(1).filter(|&key| !filter.rules_out(&Probe::of(key))).count() < 200);
    }
}
