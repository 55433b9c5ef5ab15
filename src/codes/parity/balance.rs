//! Checks a file against its parity a piece at a time, carrying only a few bytes from one piece to the next.
//!
//! A parity file is the XOR of its headers and of a share from each piece of the data. Under a digest that is linear
//! over XOR, those and the pieces of the parity file therefore cancel out, unless a bit of either file is wrong.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::layout::{BLOCK_LEN, Layout, Method, SUM_LEN};
use super::{HEADER_LEN, Header, repair};
use crate::codes::biff::Table;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Balance {
    /// The blocks of the data that have been added.
    blocks: u32,
    digest: u64,
}

impl Balance {
    pub fn offset(self) -> usize {
        self.blocks as usize * BLOCK_LEN
    }

    /// About `bytes` more of the data, and as large a part of its parity file.
    pub fn next_ranges(self, header: Header, bytes: usize) -> [Range<usize>; 2] {
        let end = self.offset().saturating_add(bytes.max(1).next_multiple_of(BLOCK_LEN));
        let data = [self.offset(), end].map(|at| at.min(header.data_len));
        let share = |at: usize| (at as u64 * header.layout().len() as u64 / header.data_len.max(1) as u64) as usize;
        [data[0]..data[1], share(data[0])..share(data[1])]
    }

    /// Adds the bytes of [`Balance::next_ranges`].
    pub fn add(&mut self, header: Header, data: &[u8], parity: &[u8]) {
        let [at, parity_at] = self.next_ranges(header, 0).map(|range| range.start);
        let layout = header.layout();
        let mut sums = Vec::new();
        let mut body = Vec::new();
        if layout.method != Method::Detect {
            let own = Vec::from_iter(data.chunks(BLOCK_LEN).flat_map(repair::block_sum));
            sums = placed(&own, at / BLOCK_LEN * SUM_LEN, header.data_len.div_ceil(BLOCK_LEN) * SUM_LEN);
            body = match layout.method {
                Method::Biff(shape) => {
                    let mut table = Table::new(shape);
                    table.add(at, data);
                    table.into_bytes()
                }
                _ => placed(data, at, header.data_len),
            };
        }
        let headers = if self.blocks == 0 { header.to_bytes() } else { vec![0; HEADER_LEN] };
        self.digest ^= digest(&Layout::join(&headers, &sums, &body)) ^ digest(&placed(parity, parity_at, layout.len()));
        self.blocks = self.blocks.saturating_add(data.len().div_ceil(BLOCK_LEN) as u32);
    }

    /// Once all the data has been added, whether the two files agree. A header alone vouches for nothing.
    pub fn verdict(self, header: Header) -> Option<bool> {
        (self.offset() >= header.data_len).then(|| self.digest == 0 && header.layout().method != Method::Detect)
    }
}

/// `len` zeros, with `bytes` at `offset`.
fn placed(bytes: &[u8], offset: usize, len: usize) -> Vec<u8> {
    let mut all = [&vec![0; offset], bytes].concat();
    all.resize(len, 0);
    all
}

/// A CRC in effect: each word passes through Marsaglia's xorshift, which is linear and has the longest period.
fn digest(bytes: &[u8]) -> u64 {
    bytes.chunks(8).fold(0, |state, word| {
        let state = state ^ word.iter().fold(0, |word, &byte| word << 8 | u64::from(byte));
        let state = state ^ (state << 13);
        let state = state ^ (state >> 7);
        state ^ (state << 17)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codes::parity;
    use crate::testing::seeded::Rng;

    fn agree(header: Header, files: &[Vec<u8>; 2], rng: &mut Rng) -> bool {
        let mut balance = Balance::default();
        loop {
            let [data, parity] = balance.next_ranges(header, rng.below(100_000));
            balance.add(header, &files[0][data], &files[1][parity]);
            if let Some(verdict) = balance.verdict(header) {
                return verdict;
            }
        }
    }

    #[test]
    fn pieces_of_any_size_balance_unless_a_bit_of_either_file_is_wrong() {
        for seed in 0..200 {
            let mut rng = Rng::new(seed);
            let len = 1 + rng.below(400_000);
            let percent = 1 + rng.below(100) as u8;
            let data = rng.bytes(len);
            let parity_bytes = parity::encode(&data, percent);
            let header = parity::header(&parity_bytes).unwrap();
            let mut files = [data, parity_bytes];
            assert!(agree(header, &files, &mut rng), "seed {seed}");
            let file = &mut files[seed as usize % 2];
            let at = if seed % 8 < 2 { file.len() - 1 } else { rng.below(file.len()) };
            file[at] ^= 1 << rng.below(8);
            assert!(!agree(header, &files, &mut rng), "seed {seed}");
        }
    }
}
