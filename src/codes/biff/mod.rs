//! Biff codes (Mitzenmacher and Varghese, 2012): error correction with a table of XORs.
//!
//! Each (symbol, position) pair is XORed into one cell of every subtable. XORing in what was
//! read back cancels the pairs that are still right, and the rest are peeled off one by one from
//! cells that hold a single pair. Decoding always ends, but only proposes: the caller checks the
//! result against a hash.

#[cfg(any(test, feature = "lab"))]
pub mod paper;
#[cfg(test)]
mod tests;

use xxhash_rust::xxh3::xxh3_64;

/// After its symbol, a cell has a tag: the position in the low bits, a check value above.
const TAG_LEN: usize = 8;
const POSITION_BITS: u32 = 24;
const POSITION_MASK: u64 = (1 << POSITION_BITS) - 1;
pub const MAX_SYMBOLS: usize = 1 << POSITION_BITS;
const GOLDEN_RATIO: u64 = 0x9E37_79B9_7F4A_7C15;

/// The dimensions of a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// In bytes; a multiple of 8.
    pub symbol_len: usize,
    pub subtables: usize,
    pub subtable_cells: usize,
}

impl Shape {
    /// The largest table of at most `len` bytes.
    pub const fn within(len: usize, symbol_len: usize, subtables: usize) -> Self {
        Self { symbol_len, subtables, subtable_cells: len / (symbol_len + TAG_LEN) / subtables }
    }

    pub const fn cells(self) -> usize {
        self.subtables * self.subtable_cells
    }

    pub const fn table_len(self) -> usize {
        self.cells() * self.cell_len()
    }

    const fn cell_len(self) -> usize {
        self.symbol_len + TAG_LEN
    }

    /// The cell of each subtable that a pair goes into. Subtables are contiguous, so that a run
    /// of damage in the table takes few of any pair's cells.
    fn cells_of(self, key: Key) -> impl Iterator<Item = usize> {
        (0..self.subtables).map(move |subtable| {
            let draw = mix(key.0.wrapping_add(GOLDEN_RATIO.wrapping_mul(subtable as u64 + 1)));
            let cell = ((draw >> 32) * self.subtable_cells as u64) >> 32;
            subtable * self.subtable_cells + cell as usize
        })
    }
}

/// What is known of a symbol that was read back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trust {
    Sound,
    /// Perhaps wrong. If so it costs the decoder two pairs, the wrong one and the right one.
    Doubtful,
    /// Left out. It costs the decoder one pair, whether or not it was wrong.
    Erased,
}

/// The hash of a pair.
#[derive(Clone, Copy)]
struct Key(u64);

impl Key {
    fn new(position: usize, symbol: &[u8]) -> Self {
        Self(mix(xxh3_64(symbol) ^ GOLDEN_RATIO.wrapping_mul(position as u64)))
    }

    fn tag(self, position: usize) -> u64 {
        (self.0 & !POSITION_MASK) | position as u64
    }
}

/// The finaliser of SplitMix64.
fn mix(value: u64) -> u64 {
    let value = (value ^ (value >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    value ^ (value >> 31)
}

fn xor_words(target: &mut [u8], source: &[u8]) {
    for (target, source) in target.as_chunks_mut::<8>().0.iter_mut().zip(source.as_chunks::<8>().0) {
        *target = (u64::from_ne_bytes(*target) ^ u64::from_ne_bytes(*source)).to_ne_bytes();
    }
}

/// XORs in as much of `source` as `target` has room for.
pub fn xor(target: &mut [u8], source: &[u8]) {
    target.iter_mut().zip(source).for_each(|(target, source)| *target ^= source);
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table {
    shape: Shape,
    bytes: Vec<u8>,
}

impl Table {
    /// The table of no data.
    pub fn new(shape: Shape) -> Self {
        Self::from_bytes(shape, Vec::new())
    }

    /// Adds the share of `data`, which starts with the symbol at this offset. Its last symbol is padded with zeros.
    pub fn add(&mut self, offset: usize, data: &[u8]) {
        let shape = self.shape;
        let first = offset / shape.symbol_len;
        assert!(shape.symbol_len.is_multiple_of(8), "symbols are XORed in whole words");
        assert!(first + data.len().div_ceil(shape.symbol_len) <= MAX_SYMBOLS, "a position would not fit its tag");
        let (whole, rest) = data.split_at(data.len() - data.len() % shape.symbol_len);
        for (position, symbol) in (first..).zip(whole.chunks_exact(shape.symbol_len)) {
            self.toggle(position, symbol);
        }
        if !rest.is_empty() {
            let mut last = rest.to_vec();
            last.resize(shape.symbol_len, 0);
            self.toggle(first + whole.len() / shape.symbol_len, &last);
        }
    }

    /// A table as it was read back, damaged or not. Missing bytes count as zeros.
    pub fn from_bytes(shape: Shape, mut bytes: Vec<u8>) -> Self {
        bytes.resize(shape.table_len(), 0);
        Self { shape, bytes }
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    /// Corrects the symbols that it can, and marks them sound. Returns how many those are.
    ///
    /// `data` holds one whole symbol for each entry of `trust`. A position only moves from
    /// doubtful to erased to sound, which is why no damage to the table can make this loop.
    pub fn decode(mut self, data: &mut [u8], trust: &mut [Trust]) -> usize {
        let len = self.shape.symbol_len;
        assert_eq!(data.len(), trust.len() * len, "each symbol has one entry of trust");
        for (position, symbol) in data.chunks_exact(len).enumerate() {
            if trust[position] != Trust::Erased {
                self.toggle(position, symbol);
            }
        }
        let mut peeler = Peeler::new(self);
        let mut found = vec![0; len];
        let mut corrected = 0;
        while let Some(position) = peeler.next_lone(&mut found) {
            let Some(known @ (Trust::Doubtful | Trust::Erased)) = trust.get_mut(position) else {
                continue;
            };
            let held = &mut data[position * len..][..len];
            peeler.remove(position, &found);
            if *known == Trust::Doubtful {
                if *held == *found {
                    *known = Trust::Erased;
                    continue;
                }
                // The held symbol is now known to be wrong, so its pair is removed too, although it may be alone in no
                // cell.
                peeler.remove(position, held);
            }
            held.copy_from_slice(&found);
            *known = Trust::Sound;
            corrected += 1;
        }
        corrected
    }

    /// Adds a pair, or takes it out again.
    #[inline]
    fn toggle(&mut self, position: usize, symbol: &[u8]) -> Key {
        let key = Key::new(position, symbol);
        let tag = key.tag(position).to_le_bytes();
        let cell_len = self.shape.cell_len();
        for cell in self.shape.cells_of(key) {
            let (symbols, tags) = self.bytes[cell * cell_len..][..cell_len].split_at_mut(symbol.len());
            xor_words(symbols, symbol);
            xor_words(&mut tags[..TAG_LEN], &tag);
        }
        key
    }

    /// The pair in a cell, if it holds exactly one.
    fn lone(&self, cell: usize) -> Option<(usize, &[u8])> {
        let cell_len = self.shape.cell_len();
        let (symbol, tag) = self.bytes[cell * cell_len..][..cell_len].split_last_chunk()?;
        let tag = u64::from_le_bytes(*tag);
        let position = (tag & POSITION_MASK) as usize;
        let key = Key::new(position, symbol);
        (key.tag(position) == tag && self.shape.cells_of(key).any(|own| own == cell)).then_some((position, symbol))
    }
}

/// A table, and the cells that changed since they were last looked at.
struct Peeler {
    table: Table,
    pending: Vec<usize>,
}

impl Peeler {
    fn new(table: Table) -> Self {
        let pending = (0..table.shape.cells()).collect();
        Self { table, pending }
    }

    /// Finds a pair that is alone in a cell: fills in its symbol and returns its position.
    fn next_lone(&mut self, symbol: &mut [u8]) -> Option<usize> {
        loop {
            if let Some((position, found)) = self.table.lone(self.pending.pop()?) {
                symbol.copy_from_slice(found);
                return Some(position);
            }
        }
    }

    fn remove(&mut self, position: usize, symbol: &[u8]) {
        let key = self.table.toggle(position, symbol);
        self.pending.extend(self.table.shape.cells_of(key));
    }
}
