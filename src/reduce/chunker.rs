//! Content-defined chunking: an edit moves only the cuts next to it.

use std::ops::RangeInclusive;

use fastcdc::v2020::{self, Normalization};

/// The average chunk sizes that a store may be set to, in bytes.
pub const AVERAGE_SIZES: RangeInclusive<usize> = 4 << 10..=1 << 20;

/// Chunks are between a quarter of the average and four times it.
const SPREAD: usize = 4;

/// No chunk of any store is longer.
pub const MAX_CHUNK_BYTES: usize = *AVERAGE_SIZES.end() * SPREAD;

#[derive(Clone, Copy)]
pub struct Chunker<'a> {
    average: usize,
    /// The table of the rolling hash and the same shifted left by a bit, if they are not the public ones.
    gear: Option<&'a [[u64; 256]; 2]>,
}

impl<'a> Chunker<'a> {
    pub fn new(average: usize) -> Self {
        let average = average.clamp(*AVERAGE_SIZES.start(), *AVERAGE_SIZES.end());
        // FastCDC steps two bytes at a time, so all three sizes must be even.
        Self { average: average - average % (2 * SPREAD), gear: None }
    }

    /// With a secret table, nobody else can tell where a file would be cut.
    pub fn with_gear(self, gear: Option<&'a [[u64; 256]; 2]>) -> Self {
        Self { gear, ..self }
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
        let public = v2020::get_gear_with_seed(0);
        let (gear, shifted) = self.gear.map_or((&*public.0, &*public.1), |[gear, shifted]| (gear, shifted));
        let (strict, lax) = v2020::select_masks(self.average, Normalization::Level1);
        let (min, max) = (self.min(), self.max());
        let next_end = |&start: &usize| {
            let rest = bytes.get(start..).filter(|rest| !rest.is_empty())?;
            let (_, len) =
                v2020::cut_gear(rest, min, self.average, max, strict, lax, strict << 1, lax << 1, gear, shifted);
            Some(start + len)
        };
        std::iter::successors(next_end(&0), next_end).collect()
    }
}
