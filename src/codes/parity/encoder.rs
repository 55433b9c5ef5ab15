//! Makes the parity of a file whose bytes come in order, and need not all be in memory.

use xxhash_rust::xxh3::Xxh3Default;

use super::layout::{BLOCK_LEN, Layout, Method};
use super::{Header, MAX_DATA_LEN, MAX_PERCENT, repair};
use crate::codes::biff::Table;

enum Body {
    None,
    Copy(Vec<u8>),
    Table(Table),
}

pub struct Encoder {
    data_len: usize,
    percent: u8,
    added: usize,
    hasher: Xxh3Default,
    sums: Vec<u8>,
    body: Body,
}

impl Encoder {
    /// # Panics
    /// If `data_len` is more than [`MAX_DATA_LEN`].
    pub fn new(data_len: usize, percent: u8) -> Self {
        assert!(data_len <= MAX_DATA_LEN, "a file outgrew what parity can protect");
        let percent = percent.min(MAX_PERCENT);
        let body = match Layout::new(data_len, percent).method {
            Method::Detect => Body::None,
            Method::Copy => Body::Copy(Vec::new()),
            Method::Biff(shape) => Body::Table(Table::new(shape)),
        };
        Self { data_len, percent, added: 0, hasher: Xxh3Default::new(), sums: Vec::new(), body }
    }

    /// Each piece but the last is a whole number of blocks.
    pub fn add(&mut self, piece: &[u8]) {
        assert!(self.added.is_multiple_of(BLOCK_LEN), "a block would be split");
        self.hasher.update(piece);
        match &mut self.body {
            Body::None => {}
            Body::Copy(copy) => copy.extend_from_slice(piece),
            Body::Table(table) => table.add(self.added, piece),
        }
        if !matches!(self.body, Body::None) {
            self.sums.extend(piece.chunks(BLOCK_LEN).flat_map(repair::block_sum));
        }
        self.added += piece.len();
    }

    pub fn finish(self) -> Vec<u8> {
        assert_eq!(self.added, self.data_len, "the layout follows from the length");
        let header = Header { data_len: self.data_len, percent: self.percent, hash: self.hasher.digest128() };
        let body = match self.body {
            Body::None => Vec::new(),
            Body::Copy(copy) => copy,
            Body::Table(table) => table.into_bytes(),
        };
        let parity = Layout::join(&header.to_bytes(), &self.sums, &body);
        assert_eq!(parity.len(), header.layout().len(), "a repair would look for the parts in the wrong places");
        parity
    }
}
