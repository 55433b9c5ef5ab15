//! Parity files: what sits beside a file to detect its damage and undo it.
//!
//! Every part of a parity file may be damaged too, so all of it is a hint, except a header whose
//! checksum holds. A repair is returned only if it has the hash that this header names.
//! `docs/format-parity.md` has the bytes.

mod balance;
#[cfg(any(test, feature = "lab"))]
pub mod damage;
mod encoder;
mod layout;
mod repair;
#[cfg(test)]
mod tests;

use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

pub use balance::Balance;
pub use encoder::Encoder;
use layout::{Layout, Method};
use repair::BlockSums;

/// The longest file that can be protected.
pub const MAX_DATA_LEN: usize = 64 << 20;
/// No parity file is longer.
pub const MAX_ENCODED_LEN: usize = MAX_DATA_LEN;
const MAX_PERCENT: u8 = 100;

const MAGIC: [u8; 4] = *b"MFP1";
const HEADER_LEN: usize = 33;

/// What a parity file says of the file that it protects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub data_len: usize,
    pub percent: u8,
    /// XXH3-128.
    pub hash: u128,
}

impl Header {
    fn to_bytes(self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.extend((self.data_len as u32).to_le_bytes());
        bytes.push(self.percent);
        bytes.extend(self.hash.to_le_bytes());
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        bytes
    }

    /// The header that `bytes` start with, if it is whole and belongs at `offset`: a copy of the data
    /// may hold the headers of other files.
    fn parse(bytes: &[u8], offset: usize) -> Option<Self> {
        let bytes = bytes.get(..HEADER_LEN)?;
        let (data_len, rest) = bytes.strip_prefix(&MAGIC)?.split_first_chunk()?;
        let (&percent, rest) = rest.split_first()?;
        let header = Self {
            data_len: u32::from_le_bytes(*data_len) as usize,
            percent,
            hash: u128::from_le_bytes(*rest.first_chunk()?),
        };
        (header.data_len <= MAX_DATA_LEN
            && percent <= MAX_PERCENT
            && header.to_bytes() == bytes
            && header.layout().header_offsets().contains(&offset))
        .then_some(header)
    }

    fn layout(self) -> Layout {
        Layout::new(self.data_len, self.percent)
    }

    /// Whether `data` starts with the protected bytes.
    fn vouches_for(self, data: &[u8]) -> bool {
        data.get(..self.data_len).is_some_and(|data| xxh3_128(data) == self.hash)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Intact,
    /// Exactly the bytes that were protected.
    Repaired(Vec<u8>),
    /// Damaged, and by more than the parity covers.
    Beyond,
    /// No header survives, so nothing is known of the data.
    NoParity,
}

/// The parity file of `data`: always the same bytes for the same arguments.
///
/// It takes `percent` of the data's size, or more for a small file. At 0 it only detects damage.
///
/// # Panics
/// If `data` is longer than [`MAX_DATA_LEN`].
pub fn encode(data: &[u8], percent: u8) -> Vec<u8> {
    let mut encoder = Encoder::new(data.len(), percent);
    encoder.add(data);
    encoder.finish()
}

/// The length of what [`encode`] returns.
pub fn encoded_len(data_len: usize, percent: u8) -> usize {
    Layout::new(data_len, percent.min(MAX_PERCENT)).len()
}

/// The header, from any copy that survives, or else by a vote of all three on each bit.
pub fn header(parity: &[u8]) -> Option<Header> {
    // Only the first copy has a fixed place, as the file may have been cut short. So every offset is tried.
    let last = parity.len().min(MAX_ENCODED_LEN).checked_sub(HEADER_LEN)?;
    [0, last].into_iter().chain(1..last).find_map(|offset| Header::parse(&parity[offset..], offset)).or_else(|| {
        let majority = |at: usize| -> u8 {
            let [first, middle, end] = [0, last / 2, last].map(|offset| parity[offset + at]);
            (first & middle) | (first & end) | (middle & end)
        };
        Header::parse(&std::array::from_fn::<u8, HEADER_LEN, _>(majority), 0)
    })
}

/// Checks the first `data_len` bytes of `data`, and repairs them if need be.
///
/// Either input may be cut short, run on, or hold zeros for what could not be read.
pub fn mend(data: &[u8], parity: &[u8]) -> Verdict {
    let Some(header) = header(parity) else {
        return Verdict::NoParity;
    };
    if header.vouches_for(data) {
        return Verdict::Intact;
    }
    let layout = header.layout();
    let (sums, body) = layout.split(parity);
    let sums = BlockSums(sums);
    let mut data = layout::padded(data, 0, header.data_len);
    match layout.method {
        Method::Detect => return Verdict::Beyond,
        Method::Copy if header.vouches_for(&body) => return Verdict::Repaired(body),
        Method::Copy => repair::from_copy(&mut data, &body, &sums),
        Method::Biff(shape) => repair::from_table(&mut data, shape, body, &sums, header),
    }
    if header.vouches_for(&data) { Verdict::Repaired(data) } else { Verdict::Beyond }
}
