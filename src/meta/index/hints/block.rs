//! A block of a run: the hints for one range of keys, in about one page of the index.

use std::ops::Range;

use crate::error::{Error, Result};
use crate::pack::{ChunkHash, ChunkId};

/// A super-fingerprint, or `HASH_BIT` and the first 36 bits of a hash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
pub(super) struct Key(pub u64);

pub(super) type Hint = (Key, ChunkId);

const HASH_BIT: u64 = 1 << 36;

/// Of the super-fingerprints of old chunks, one in this many is kept.
const KEPT_PRINTS: u64 = 4;

/// What fits in a page beside the row's own header and the seal of an encrypted index.
const BLOCK_BYTES: usize = 3976;

/// The key at which the block ends, the lowest id in it, and the bits of a key and of an id.
const HEADER_BYTES: usize = 18;

impl Key {
    pub const END: Self = Self(2 * HASH_BIT);

    pub fn of_hash(hash: ChunkHash) -> Self {
        Self(HASH_BIT | u64::from_be_bytes(hash.0.as_chunks().0[0]) >> 28)
    }

    pub fn of_print(print: u32) -> Self {
        Self(print.into())
    }

    pub fn is_hash(self) -> bool {
        self.0 & HASH_BIT != 0
    }

    /// Whether its hints stay however old their chunks are.
    pub fn is_lasting(self) -> bool {
        self.is_hash() || self.0.is_multiple_of(KEPT_PRINTS)
    }
}

/// Each hint is its distance from the block's first key and from its lowest id, in as few bits as the largest takes.
pub(super) struct Block<'a> {
    pub keys: Range<Key>,
    lowest_id: u64,
    key_bits: usize,
    id_bits: usize,
    hints: &'a [u8],
}

/// A hint takes a byte at least, so that the bits which fill a block's last byte cannot pass for one.
fn width(value: u64) -> usize {
    (value | 8).ilog2() as usize + 1
}

fn low_bits(value: u128, count: usize) -> u64 {
    (value & ((1 << count) - 1)) as u64
}

impl<'a> Block<'a> {
    pub fn parse(first: Key, bytes: &'a [u8]) -> Result<Self> {
        let block = bytes.split_first_chunk::<HEADER_BYTES>().map(|(header, hints)| {
            let [end, lowest_id] = [0, 1].map(|at| u64::from_le_bytes(header.as_chunks().0[at]));
            Self { keys: first..Key(end), lowest_id, key_bits: header[16].into(), id_bits: header[17].into(), hints }
        });
        let is_plausible = |block: &Self| {
            !block.keys.is_empty()
                && block.keys.end <= Key::END
                && block.lowest_id < 1 << 56
                && [block.key_bits, block.id_bits].iter().all(|bits| (4..=56).contains(bits))
        };
        block.filter(is_plausible).ok_or_else(|| Error::Index("a block of hints does not decode".to_owned()))
    }

    fn len(&self) -> usize {
        8 * self.hints.len() / (self.key_bits + self.id_bits)
    }

    fn hint(&self, at: usize) -> Hint {
        let start = at * (self.key_bits + self.id_bits);
        let rest = &self.hints[start / 8..];
        let bytes = rest.first_chunk().copied();
        let bits = u128::from_le_bytes(bytes.unwrap_or_else(|| std::array::from_fn(|at| *rest.get(at).unwrap_or(&0))));
        let (key, id) = (bits >> (start % 8), bits >> (start % 8 + self.key_bits));
        (Key(self.keys.start.0 + low_bits(key, self.key_bits)), ChunkId(self.lowest_id + low_bits(id, self.id_bits)))
    }

    /// The hints for `keys`, in order.
    pub fn within(&self, keys: Range<Key>) -> impl Iterator<Item = Hint> {
        let mut span = 0..self.len();
        while !span.is_empty() {
            let middle = span.start.midpoint(span.end);
            span = if self.hint(middle).0 < keys.start { middle + 1..span.end } else { span.start..middle };
        }
        (span.start..self.len()).map(|at| self.hint(at)).take_while(move |(key, _)| *key < keys.end)
    }
}

/// How many of these sorted hints go in a block that starts at `first`. Those of one key are never parted.
pub(super) fn fitting(first: Key, hints: &[Hint]) -> usize {
    let (mut lowest, mut highest) = (u64::MAX, 0);
    let mut count = 0;
    for same in hints.chunk_by(|left, right| left.0 == right.0) {
        let ((key, oldest), (_, newest)) = (same[0], same[same.len() - 1]);
        (lowest, highest) = (lowest.min(oldest.0), highest.max(newest.0));
        let bits = (count + same.len()) * (width(key.0 - first.0) + width(highest - lowest));
        if count > 0 && HEADER_BYTES + bits.div_ceil(8) > BLOCK_BYTES {
            break;
        }
        count += same.len();
    }
    count
}

pub(super) fn encode(keys: &Range<Key>, hints: &[Hint]) -> Vec<u8> {
    let ids = || hints.iter().map(|(_, id)| id.0);
    let lowest = ids().min().unwrap_or(0);
    let key_bits = width(hints.last().map_or(0, |(key, _)| key.0 - keys.start.0));
    let id_bits = width(ids().max().unwrap_or(0) - lowest);
    let mut bytes = Vec::with_capacity(BLOCK_BYTES + size_of::<u128>());
    bytes.extend([keys.end.0, lowest].map(u64::to_le_bytes).as_flattened());
    bytes.extend([key_bits as u8, id_bits as u8]);
    // The bits that do not fill a byte yet, and their number.
    let (mut rest, mut count): (u128, usize) = (0, 0);
    for (key, id) in hints {
        rest |= (u128::from(key.0 - keys.start.0) | u128::from(id.0 - lowest) << key_bits) << count;
        count += key_bits + id_bits;
        bytes.extend_from_slice(&rest.to_le_bytes());
        bytes.truncate(bytes.len() - size_of::<u128>() + count / 8);
        (rest, count) = (rest >> (count / 8 * 8), count % 8);
    }
    bytes.extend((count > 0).then_some(rest as u8));
    bytes
}
