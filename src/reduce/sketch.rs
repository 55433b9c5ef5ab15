//! Super-fingerprints: two chunks that share one are very likely near-duplicates.
//!
//! One 32-byte shingle in 64 is sampled, by a test of its first 8 bytes that vector instructions
//! make for many places at once. Each feature is the least hash of a sample under one permutation,
//! and a super-fingerprint hashes a pair of features.

use serde::{Deserialize, Serialize};

pub const SUPER_FINGERPRINTS: usize = 6;
const FEATURES: usize = 2 * SUPER_FINGERPRINTS;

const SHINGLE_BYTES: usize = 32;

/// The places that are tested together, and the bytes that their shingles cover.
const BLOCK_PLACES: usize = 64;
type Block = [u8; BLOCK_PLACES + SHINGLE_BYTES];

/// A shingle is sampled if its first four 16-bit words, weighted by these, sum to less than the
/// limit as a signed number. A shingle of zeros is never sampled.
const WEIGHTS: [i16; 4] = [0x4F1B, 0x2E6D, 0x6A35, 0x1D87];
const SAMPLED_BELOW: i16 = i16::MIN + 1024;

/// A delta of a shorter chunk cannot pay for its rows in the index.
const MIN_SKETCHED_BYTES: usize = 1024;

const MULTIPLIERS: [u32; FEATURES] = odd_constants(2);
const ADDENDS: [u32; FEATURES] = odd_constants(3);

const fn odd_constants<const N: usize>(seed: u64) -> [u32; N] {
    let mut constants = [0; N];
    let mut at = 0;
    while at < N {
        constants[at] = scramble(seed << 32 | at as u64) | 1;
        at += 1;
    }
    constants
}

const fn scramble(value: u64) -> u32 {
    let value = (value ^ (value >> 31)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    ((value ^ (value >> 29)).wrapping_mul(0xBF58_476D_1CE4_E5B9) >> 32) as u32
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sketch([[u8; 4]; SUPER_FINGERPRINTS]);

impl Sketch {
    /// `None` if the chunk is too short or too uniform to have features.
    pub fn of(chunk: &[u8]) -> Option<Self> {
        if chunk.len() < MIN_SKETCHED_BYTES {
            return None;
        }
        let features = features(chunk);
        (features != [u32::MAX; FEATURES]).then(|| {
            Self(std::array::from_fn(|at| {
                scramble(u64::from(features[2 * at]) << 32 | u64::from(features[2 * at + 1])).to_le_bytes()
            }))
        })
    }

    pub fn super_fingerprints(&self) -> [u32; SUPER_FINGERPRINTS] {
        self.0.map(u32::from_le_bytes)
    }
}

pub(super) fn features(chunk: &[u8]) -> [u32; FEATURES] {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor was just seen to have AVX2.
        return unsafe { avx2::features(chunk) };
    }
    portable_features(chunk)
}

pub(super) fn portable_features(chunk: &[u8]) -> [u32; FEATURES] {
    least_samples(chunk, |block| {
        let word = |at: usize| i16::from_le_bytes([block[at], block[at + 1]]);
        let sum = |place: usize| {
            (0..WEIGHTS.len()).fold(0i16, |sum, at| sum.wrapping_add(word(place + 2 * at).wrapping_mul(WEIGHTS[at])))
        };
        (0..BLOCK_PLACES).fold(0, |mask, place| mask | u64::from(sum(place) < SAMPLED_BELOW) << place)
    })
}

/// `sampled` gives a bit for each place of a block. What is left after the last whole one is ignored.
#[inline(always)]
fn least_samples(chunk: &[u8], sampled: impl Fn(&Block) -> u64) -> [u32; FEATURES] {
    let mut least = [u32::MAX; FEATURES];
    for block in (0..chunk.len()).step_by(BLOCK_PLACES).map_while(|at| chunk[at..].first_chunk()) {
        let mut places = sampled(block);
        while places != 0 {
            let words = block[places.trailing_zeros() as usize..][..SHINGLE_BYTES].as_chunks().0;
            let hash = scramble(
                words.iter().fold(0, |sum: u64, word| sum.rotate_left(23).wrapping_add(u64::from_le_bytes(*word))),
            );
            for at in 0..FEATURES {
                least[at] = least[at].min(hash.wrapping_mul(MULTIPLIERS[at]).wrapping_add(ADDENDS[at]));
            }
            places &= places - 1;
        }
    }
    least
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::*;

    use super::{Block, FEATURES, SAMPLED_BELOW, WEIGHTS, least_samples};

    #[target_feature(enable = "avx2")]
    pub fn features(chunk: &[u8]) -> [u32; FEATURES] {
        // The test for every second place from `first` on, in the bits 0, 2, 4 and so on.
        let sixteen = |block: &Block, first: usize| -> u64 {
            let mut sums = _mm256_setzero_si256();
            for (at, weight) in WEIGHTS.into_iter().enumerate() {
                let bytes = &block[first + 2 * at..][..32];
                // SAFETY: `bytes` has the 32 bytes that are loaded, and the load needs no alignment.
                let words = unsafe { _mm256_loadu_si256(bytes.as_ptr().cast()) };
                sums = _mm256_add_epi16(sums, _mm256_mullo_epi16(words, _mm256_set1_epi16(weight)));
            }
            _mm256_movemask_epi8(_mm256_cmpgt_epi16(_mm256_set1_epi16(SAMPLED_BELOW), sums)) as u64 & 0x5555_5555
        };
        least_samples(chunk, |block| {
            sixteen(block, 0) | sixteen(block, 1) << 1 | sixteen(block, 32) << 32 | sixteen(block, 33) << 33
        })
    }
}
