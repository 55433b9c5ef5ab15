//! Content-defined chunking: an edit moves only the cuts next to it.

use std::ops::RangeInclusive;

use fastcdc::v2020::FastCDC;

/// The average chunk sizes that a store may be set to, in bytes.
pub const AVERAGE_SIZES: RangeInclusive<usize> = 4 << 10..=1 << 20;

/// Chunks are between a quarter of the average and four times it.
const SPREAD: usize = 4;

/// No chunk of any store is longer.
pub const MAX_CHUNK_BYTES: usize = *AVERAGE_SIZES.end() * SPREAD;

#[derive(Clone, Copy, Debug)]
pub struct Chunker {
    average: usize,
}

impl Chunker {
    pub fn new(average: usize) -> Self {
        let average = average.clamp(*AVERAGE_SIZES.start(), *AVERAGE_SIZES.end());
        // FastCDC steps two bytes at a time, so all three sizes must be even.
        Self { average: average - average % (2 * SPREAD) }
    }

    pub fn min(self) -> usize {
        self.average / SPREAD
    }

    pub fn max(self) -> usize {
        self.average * SPREAD
    }

    /// Where each chunk of `bytes` ends. The last one ends with `bytes`, so it is cut by content
    /// only if nothing follows.
    pub fn ends(self, bytes: &[u8]) -> Vec<usize> {
        FastCDC::new(bytes, self.min(), self.average, self.max()).map(|chunk| chunk.offset + chunk.length).collect()
    }
}
