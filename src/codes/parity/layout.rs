//! Which code protects a file, and where the parts of its parity file lie.
//!
//! All of it follows from the file's length and the percentage, so it is part of the format.
//! The order is: header, block sums, half the body, header, the other half, block sums, header.

use super::{HEADER_LEN, MAX_DATA_LEN};
use crate::codes::biff::{MAX_SYMBOLS, Shape};

/// The unit in which disks lose data, and so the unit of the checksums that locate damage.
pub const BLOCK_LEN: usize = 4096;
pub const SUM_LEN: usize = 4;
/// Shorter files get a second copy, which unlike a table brings back a file that is all gone.
const COPY_BELOW: usize = 64 << 10;
/// Longer symbols waste less on tags, but in fewer cells than this, pairs collide too often.
const MIN_CELLS: usize = 1024;
/// Has room for two lost blocks, and fails on one about once in a million times.
const SMALLEST_TABLE: Shape = Shape { symbol_len: 32, subtables: 5, subtable_cells: 96 };

const _: () = assert!(MAX_DATA_LEN / SMALLEST_TABLE.symbol_len <= MAX_SYMBOLS);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Detect,
    Copy,
    Biff(Shape),
}

#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub method: Method,
    sums_len: usize,
    body_len: usize,
}

impl Layout {
    pub fn new(data_len: usize, percent: u8) -> Self {
        let sums_len = data_len.div_ceil(BLOCK_LEN) * SUM_LEN;
        if percent == 0 {
            return Self { method: Method::Detect, sums_len: 0, body_len: 0 };
        }
        if data_len < COPY_BELOW {
            return Self { method: Method::Copy, sums_len, body_len: data_len };
        }
        let budget = (data_len as u64 * u64::from(percent) / 100) as usize;
        let room = budget.saturating_sub(3 * HEADER_LEN + 2 * sums_len).max(SMALLEST_TABLE.table_len());
        let shape = [Shape::within(room, 128, 4), Shape::within(room, 64, 4)]
            .into_iter()
            .find(|shape| shape.cells() >= MIN_CELLS)
            .unwrap_or(Shape::within(room, SMALLEST_TABLE.symbol_len, SMALLEST_TABLE.subtables));
        Self { method: Method::Biff(shape), sums_len, body_len: shape.table_len() }
    }

    pub fn len(self) -> usize {
        3 * HEADER_LEN + 2 * self.sums_len + self.body_len
    }

    pub fn header_offsets(self) -> [usize; 3] {
        [0, HEADER_LEN + self.sums_len + self.body_len / 2, self.len() - HEADER_LEN]
    }

    pub fn join(header: &[u8], sums: &[u8], body: &[u8]) -> Vec<u8> {
        let (front, back) = body.split_at(body.len() / 2);
        [header, sums, front, header, back, sums, header].concat()
    }

    /// Both lists of block sums, and the body, each at its full length.
    pub fn split(self, parity: &[u8]) -> ([Vec<u8>; 2], Vec<u8>) {
        let [_, middle, last] = self.header_offsets();
        let mut body = padded(parity, HEADER_LEN + self.sums_len, self.body_len / 2);
        body.extend(padded(parity, middle + HEADER_LEN, self.body_len.div_ceil(2)));
        let sums = [HEADER_LEN, last - self.sums_len].map(|offset| padded(parity, offset, self.sums_len));
        (sums, body)
    }
}

/// `len` bytes from `offset` on, with zeros for those past the end.
pub fn padded(bytes: &[u8], offset: usize, len: usize) -> Vec<u8> {
    let rest = bytes.get(offset..).unwrap_or_default();
    let mut part = rest[..len.min(rest.len())].to_vec();
    part.resize(len, 0);
    part
}
