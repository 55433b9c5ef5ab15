//! Compressed Bloom filters: one hash function over a very sparse array of bits.
//!
//! For a given compressed size, fewer hash functions give fewer false positives (Mitzenmacher,
//! 2001), and with one, filters of different sizes can be ORed: a key's bit is the top `width`
//! bits of its hash. The set bits are kept in Elias-Fano form, which is probed without unpacking.
//! A filter never denies a hash that went into it.

#[cfg(test)]
mod tests;

use std::iter;

use itertools::Itertools;

const MAX_WIDTH: u32 = 48;
const HEADER_LEN: usize = 5;

/// An array of 2^`width` bits.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Filter {
    width: u32,
    count: usize,
    /// The n-th set bit sets bit n + its bucket here. So a bucket is a run of ones, then a zero.
    buckets: Vec<u64>,
    /// Each set bit's place within its bucket, packed.
    offsets: Vec<u64>,
}

impl Filter {
    /// The least width at which `keys` keys give false positives at most once in 2^`precision`.
    pub fn width_for(keys: usize, precision: u32) -> u32 {
        (keys.next_power_of_two().ilog2() + precision).clamp(1, MAX_WIDTH)
    }

    /// The filter of hashes that are in ascending order.
    pub fn of_sorted(width: u32, hashes: &[u64]) -> Self {
        debug_assert!(hashes.is_sorted(), "a hash that is out of order would be left out");
        Self::build(width, || hashes.iter().map(|hash| hash >> (64 - width)))
    }

    /// The OR of filters of any widths. A narrower one brings its rate of false positives along.
    pub fn union(width: u32, filters: &[Self]) -> Self {
        Self::build(width, || filters.iter().map(|filter| filter.scaled(width)).kmerge())
    }

    /// The XOR of filters that all have this width: what changed between two, or a filter with
    /// its changes applied.
    pub fn xor(width: u32, filters: &[&Self]) -> Self {
        debug_assert!(filters.iter().all(|filter| filter.width == width), "only bits of one width can cancel");
        Self::build(width, || {
            Self::merged(filters).dedup_with_count().filter_map(|(times, bit)| (times % 2 == 1).then_some(bit))
        })
    }

    /// The bits that none of the `others`, all of the same width, has.
    pub fn without(&self, others: &[&Self]) -> Self {
        Self::build(self.width, || {
            let mut taken = Self::merged(others).peekable();
            self.bits().filter(move |bit| {
                while taken.next_if(|other| other < bit).is_some() {}
                taken.peek() != Some(bit)
            })
        })
    }

    pub fn width(&self) -> u32 {
        self.width
    }

    /// How many bits are set.
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn contains(&self, hash: u64) -> bool {
        let bit = hash >> (64 - self.width);
        let bucket = (bit >> self.offset_bits()) as usize;
        let start = self.bucket_start(bucket);
        (start..self.buckets.len() * 64)
            .take_while(|at| self.buckets[at / 64] >> (at % 64) & 1 == 1)
            .any(|at| self.bit(at - bucket, bucket) == bit)
    }

    pub fn encoded_len(&self) -> usize {
        HEADER_LEN + 8 * (self.buckets.len() + self.offsets.len())
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.push(self.width as u8);
        out.extend((self.count as u32).to_le_bytes());
        out.extend(self.buckets.iter().chain(&self.offsets).flat_map(|word| word.to_le_bytes()));
    }

    /// Checks what it takes to use a filter safely. Finding damage takes a checksum.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let (&[width, count @ ..], rest): (&[u8; HEADER_LEN], &[u8]) = bytes.split_first_chunk()?;
        let width = u32::from(width);
        let count = u32::from_le_bytes(count) as usize;
        if !(1..=MAX_WIDTH).contains(&width) || count as u64 > 1 << width {
            return None;
        }
        let (bucket_words, offset_words) = words(width, count);
        if rest.len() != 8 * (bucket_words + offset_words) {
            return None;
        }
        let (buckets, offsets) = rest.as_chunks().0.split_at(bucket_words);
        let [buckets, offsets]: [Vec<u64>; 2] =
            [buckets, offsets].map(|words| words.iter().copied().map(u64::from_le_bytes).collect());
        let ones: usize = buckets.iter().map(|word| word.count_ones() as usize).sum();
        (ones == count).then_some(Self { width, count, buckets, offsets })
    }

    /// Goes over the bits twice, to count and to pack, so that they are never held unpacked.
    fn build<Bits: Iterator<Item = u64>>(width: u32, bits: impl Fn() -> Bits) -> Self {
        // Drops repeats, and whatever a forged filter has out of order.
        let rising = || {
            let mut least = 0;
            bits().filter(move |&bit| {
                let rises = bit >= least;
                least = least.max(bit + 1);
                rises
            })
        };
        let count = rising().count();
        let (bucket_words, offset_words) = words(width, count);
        let mut buckets = vec![0; bucket_words];
        let mut offsets = vec![0; offset_words];
        let low = offset_bits(width, count);
        for (index, bit) in rising().enumerate() {
            let at = index + (bit >> low) as usize;
            buckets[at / 64] |= 1 << (at % 64);
            let spread = u128::from(bit & ((1 << low) - 1)) << (index * low % 64);
            let halves = [spread as u64, (spread >> 64) as u64];
            for (word, half) in offsets[index * low / 64..].iter_mut().zip(halves) {
                *word |= half;
            }
        }
        Self { width, count, buckets, offsets }
    }

    fn offset_bits(&self) -> usize {
        offset_bits(self.width, self.count)
    }

    /// The `index`-th set bit, which is in `bucket`.
    fn bit(&self, index: usize, bucket: usize) -> u64 {
        let low = self.offset_bits();
        let word = |at: usize| u128::from(self.offsets.get(at).copied().unwrap_or(0));
        let pair = word(index * low / 64) | word(index * low / 64 + 1) << 64;
        (bucket as u64) << low | (pair >> (index * low % 64)) as u64 & ((1 << low) - 1)
    }

    /// The place in `buckets` that follows this many zeros.
    fn bucket_start(&self, mut zeros: usize) -> usize {
        let mut at = 0;
        for word in &self.buckets {
            if word.count_zeros() as usize >= zeros {
                break;
            }
            zeros -= word.count_zeros() as usize;
            at += 64;
        }
        while zeros > 0 {
            zeros -= usize::from(self.buckets[at / 64] >> (at % 64) & 1 == 0);
            at += 1;
        }
        at
    }

    /// The set bits, in ascending order.
    fn bits(&self) -> impl Iterator<Item = u64> {
        let mut words_read = 0;
        let mut word = 0;
        let mut index = 0;
        iter::from_fn(move || {
            while word == 0 {
                word = *self.buckets.get(words_read)?;
                words_read += 1;
            }
            let at = (words_read - 1) * 64 + word.trailing_zeros() as usize;
            let bit = self.bit(index, at - index);
            word &= word - 1;
            index += 1;
            (bit >> self.width == 0).then_some(bit)
        })
    }

    /// The bits that this filter's keys may have at another width.
    fn scaled(&self, width: u32) -> impl Iterator<Item = u64> {
        let down = self.width.saturating_sub(width);
        let up = width.saturating_sub(self.width);
        self.bits().flat_map(move |bit| (bit >> down) << up..((bit >> down) + 1) << up)
    }

    fn merged(filters: &[&Self]) -> impl Iterator<Item = u64> {
        filters.iter().map(|filter| filter.bits()).kmerge()
    }
}

/// Buckets are sized so that there are one or two for each set bit.
fn offset_bits(width: u32, count: usize) -> usize {
    (width - count.next_power_of_two().ilog2()) as usize
}

/// The lengths of `buckets` and of `offsets`.
fn words(width: u32, count: usize) -> (usize, usize) {
    ((count + count.next_power_of_two()).div_ceil(64), (count * offset_bits(width, count)).div_ceil(64))
}
