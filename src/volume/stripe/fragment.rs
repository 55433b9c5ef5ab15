//! Cuts a file into one fragment for each volume, and puts ranges of it together again.
//!
//! A fragment is a header and then, row by row, its volume's blocks, each followed by a checksum.
//! That checksum is seeded with the set, the file, the version and the block's place, so a block
//! that passes is the right one wherever it was found, and reading needs no header.

use std::ops::Range;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::label::Label;
use super::record::Record;
use super::version::Version;
use crate::codes::erasure::{Codec, MAX_BLOCK_BYTES, MIN_BLOCK_BYTES};

const SUM_BYTES: usize = 8;
/// Small files get small blocks, so that padding is slight and damage falls in different rows.
const MIN_ROWS: usize = 32;
/// Looking for a flipped bit is slow, so it stops after this many vain tries in a row.
const MAX_VAIN_SEARCHES: usize = 16;

#[derive(serde::Serialize, serde::Deserialize)]
struct Header {
    store: [u8; 16],
    set: [u8; 16],
    position: usize,
    file: u64,
    version: Version,
}

impl Record for Header {
    const MAGIC: &[u8; 8] = b"mendfsFR";
    const SLOT_BYTES: usize = 128;
}

/// What has been fetched of each position's fragment for some rows: nothing, all, or a start.
pub type Pieces = Vec<Vec<u8>>;

pub struct Assembled {
    pub bytes: Vec<u8>,
    /// Ranges of the file in which `bytes` are only a guess.
    pub doubtful: Vec<Range<usize>>,
    /// Whether some block failed its checksum.
    pub met_damage: bool,
}

/// How one version of one file is cut.
pub struct Cut<'a> {
    codec: &'a Codec,
    label: &'a Label,
    pub version: Version,
    /// The name of its fragments.
    pub object: String,
    /// A hash of the set and that name.
    file: u64,
    block: usize,
}

impl<'a> Cut<'a> {
    pub fn new(codec: &'a Codec, label: &'a Label, name: &str, version: Version) -> Self {
        let object = version.fragment(name);
        let file = xxh3_64(&[&label.set, object.as_bytes()].concat());
        let even = (version.len / (codec.data_blocks * MIN_ROWS)).clamp(MIN_BLOCK_BYTES, MAX_BLOCK_BYTES);
        Self { codec, label, version, object, file, block: 1 << even.ilog2() }
    }

    fn volumes(&self) -> usize {
        self.codec.layout.volumes
    }

    fn row_data_bytes(&self) -> usize {
        self.codec.data_blocks * self.block
    }

    /// What one row adds to each fragment.
    fn row_stored_bytes(&self) -> usize {
        self.codec.row_blocks / self.volumes() * (self.block + SUM_BYTES)
    }

    fn rows(&self, range: &Range<usize>) -> Range<usize> {
        range.start / self.row_data_bytes()..range.end.div_ceil(self.row_data_bytes())
    }

    /// How much of the file lies in the rows that a fragment of `len` bytes has.
    pub fn bytes_within(&self, len: u64) -> u64 {
        let rows = len.saturating_sub(Header::SLOT_BYTES as u64) / self.row_stored_bytes() as u64;
        rows.saturating_mul(self.row_data_bytes() as u64).min(self.version.len as u64)
    }

    /// Where in each fragment the rows lie that hold `range` of the file.
    pub fn span(&self, range: &Range<usize>) -> Range<usize> {
        let rows = self.rows(range);
        let at = |row: usize| Header::SLOT_BYTES + row * self.row_stored_bytes();
        at(rows.start)..at(rows.end)
    }

    /// The positions whose data blocks hold `range`, as a bit mask.
    pub fn positions_holding(&self, range: &Range<usize>) -> u64 {
        (range.start / self.block..range.end.div_ceil(self.block))
            .take(self.codec.data_blocks)
            .fold(0, |mask, block| mask | 1 << (block % self.codec.data_blocks % self.volumes()))
    }

    fn seed(&self, row: usize, block: usize) -> u64 {
        self.file.wrapping_add((row * self.codec.row_blocks + block) as u64)
    }

    /// The fragments of `bytes`, by position.
    pub fn fragments(&self, bytes: &[u8]) -> Vec<Vec<u8>> {
        assert_eq!(bytes.len(), self.version.len, "the size of a block follows from the version's length");
        let Label { store, set, .. } = *self.label;
        let mut fragments: Vec<Vec<u8>> = (0..self.volumes())
            .map(|position| Header { store, set, position, file: self.file, version: self.version }.to_slot())
            .collect();
        for fragment in &mut fragments {
            fragment.reserve_exact(self.span(&(0..bytes.len())).len());
        }
        let mut buffer = vec![0; self.codec.row_blocks * self.block];
        for (row, data) in bytes.chunks(self.row_data_bytes()).enumerate() {
            buffer[..data.len()].copy_from_slice(data);
            buffer[data.len()..self.row_data_bytes()].fill(0);
            self.codec.encode(&mut buffer);
            for (index, block) in buffer.chunks(self.block).enumerate() {
                let fragment = &mut fragments[index % self.volumes()];
                fragment.extend_from_slice(block);
                fragment.extend_from_slice(&xxh3_64_with_seed(block, self.seed(row, index)).to_le_bytes());
            }
        }
        fragments
    }

    /// Puts `range` of the file together from `pieces` of its [`Cut::span`]. Unless this is the
    /// `last_try`, it stops at the first row that needs more pieces.
    pub fn assemble(&self, range: &Range<usize>, pieces: &Pieces, last_try: bool) -> Assembled {
        debug_assert_eq!(pieces.len(), self.volumes(), "there is a piece for each position");
        debug_assert!(range.end <= self.version.len, "padding would be returned as data");
        let mut out = Assembled { bytes: Vec::with_capacity(range.len()), doubtful: Vec::new(), met_damage: false };
        let mut row = Row {
            cut: self,
            pieces,
            first: self.rows(range).start,
            number: 0,
            buffer: vec![0; self.codec.row_blocks * self.block],
            lost: vec![false; self.codec.row_blocks],
            vain_searches: 0,
        };
        for number in self.rows(range) {
            row.number = number;
            let start = number * self.row_data_bytes();
            let part = range.start.max(start) - start..self.row_data_bytes().min(range.end - start);
            let wanted = part.start / self.block..part.end.div_ceil(self.block);
            out.met_damage |= row.load(wanted.clone());
            if row.lost[wanted.clone()].contains(&true) {
                out.met_damage |= row.load((0..wanted.start).chain(wanted.end..self.codec.row_blocks));
                if !(row.restore() || last_try && row.unflip(&wanted)) {
                    out.doubtful.push(start + part.start..start + part.end);
                    if !last_try {
                        break;
                    }
                    row.guess();
                }
            }
            out.bytes.extend_from_slice(&row.buffer[part]);
        }
        out
    }
}

/// One row after another, as it is put together.
struct Row<'a> {
    cut: &'a Cut<'a>,
    pieces: &'a Pieces,
    /// The row with which the pieces start.
    first: usize,
    number: usize,
    buffer: Vec<u8>,
    lost: Vec<bool>,
    vain_searches: usize,
}

impl<'a> Row<'a> {
    /// A block and its checksum as they were fetched.
    fn stored(&self, index: usize) -> Option<(&'a [u8], u64)> {
        let size = self.cut.block + SUM_BYTES;
        let at = (self.number - self.first) * self.cut.row_stored_bytes() + index / self.cut.volumes() * size;
        let (block, sum) = self.pieces[index % self.cut.volumes()].get(at..at + size)?.split_last_chunk()?;
        Some((block, u64::from_le_bytes(*sum)))
    }

    fn block(&mut self, index: usize) -> &mut [u8] {
        &mut self.buffer[index * self.cut.block..][..self.cut.block]
    }

    /// Copies blocks in and checks them. Returns whether one that was fetched is bad.
    fn load(&mut self, blocks: impl Iterator<Item = usize>) -> bool {
        let mut met_damage = false;
        for index in blocks {
            self.lost[index] = true;
            if let Some((block, sum)) = self.stored(index) {
                self.block(index).copy_from_slice(block);
                self.lost[index] = xxh3_64_with_seed(block, self.cut.seed(self.number, index)) != sum;
                met_damage |= self.lost[index];
            }
        }
        met_damage
    }

    fn restore(&mut self) -> bool {
        self.cut.codec.restore(&mut self.buffer, &self.lost)
    }

    /// Mends blocks that are one bit from their checksums, until the `wanted` ones can be had.
    fn unflip(&mut self, wanted: &Range<usize>) -> bool {
        for index in 0..self.lost.len() {
            let Some((_, sum)) = self.stored(index).filter(|_| self.lost[index]) else {
                continue;
            };
            if self.vain_searches >= MAX_VAIN_SEARCHES {
                break;
            }
            let seed = self.cut.seed(self.number, index);
            // A checksum of 0 comes from a sector that could not be read, where no search for one bit can help.
            if sum != 0 && mend_one_bit(self.block(index), seed, sum) {
                self.lost[index] = false;
                self.vain_searches = 0;
                if !self.lost[wanted.clone()].contains(&true) || self.restore() {
                    return true;
                }
            } else {
                self.vain_searches += usize::from(sum != 0);
            }
        }
        false
    }

    /// Takes bad blocks at their word: most of their bytes are right, and so are most that follow
    /// from them.
    fn guess(&mut self) {
        for index in 0..self.lost.len() {
            self.lost[index] = self.stored(index).is_none();
            if self.lost[index] {
                self.block(index).fill(0);
            }
        }
        self.restore();
    }
}

fn mend_one_bit(block: &mut [u8], seed: u64, sum: u64) -> bool {
    (xxh3_64_with_seed(block, seed) ^ sum).count_ones() == 1
        || (0..block.len() * 8).any(|bit| {
            block[bit / 8] ^= 1 << (bit % 8);
            let found = xxh3_64_with_seed(block, seed) == sum;
            block[bit / 8] ^= u8::from(!found) << (bit % 8);
            found
        })
}
