//! Repairs data in place as far as the parity allows, in a bounded number of passes.
//!
//! A block that matches one of its two stored sums is never changed.

use xxhash_rust::xxh3::xxh3_64;

use super::Header;
use super::layout::{BLOCK_LEN, SUM_LEN};
use crate::codes::biff::{Shape, Table, Trust};

/// Each round reads the data up to three times. Damage that is repaired at all takes one or two.
const MAX_ROUNDS: usize = 6;
/// Every mixture of a block and its copy is tried, if they differ in no more bytes than this.
const MAX_DISPUTED_BYTES: usize = 12;

pub fn block_sum(block: &[u8]) -> [u8; SUM_LEN] {
    (xxh3_64(block) as u32).to_le_bytes()
}

/// The two stored lists of block sums.
pub struct BlockSums(pub [Vec<u8>; 2]);

impl BlockSums {
    fn accept(&self, index: usize, block: &[u8]) -> bool {
        let sum = block_sum(block);
        self.0.iter().any(|sums| sums.as_chunks().0.get(index) == Some(&sum))
    }
}

/// Mends `data` from a copy that is itself damaged.
pub fn from_copy(data: &mut [u8], copy: &[u8], sums: &BlockSums) {
    for (index, (block, copied)) in data.chunks_mut(BLOCK_LEN).zip(copy.chunks(BLOCK_LEN)).enumerate() {
        if sums.accept(index, block) {
            continue;
        }
        let disputed: Vec<(usize, u8)> = (0..block.len())
            .map(|at| (at, block[at] ^ copied[at]))
            .filter(|&(_, difference)| difference != 0)
            .collect();
        // In Gray code order each step swaps one byte, and every mixture comes up once.
        let mixed = disputed.len() <= MAX_DISPUTED_BYTES
            && (1..1_usize << disputed.len()).any(|step| {
                let (at, difference) = disputed[step.trailing_zeros() as usize];
                block[at] ^= difference;
                sums.accept(index, block)
            });
        if !mixed {
            block.copy_from_slice(copied);
        }
    }
}

/// Which bad blocks a pass leaves out. That halves the cost of a block that is all wrong, and
/// multiplies the cost of one with a flipped bit.
#[derive(Clone, Copy)]
enum Erase {
    All,
    /// Those that are all zeros: unreadable, wiped or cut off.
    Blank,
    None,
}

/// Mends `data` from its Biff table, trying each way to decode while one of them gets further.
pub fn from_table(data: &mut Vec<u8>, shape: Shape, table: Vec<u8>, sums: &BlockSums, header: Header) {
    let table = Table::from_bytes(shape, table);
    let symbols = header.data_len.div_ceil(shape.symbol_len);
    data.resize(symbols * shape.symbol_len, 0);
    let mut trust = vec![Trust::Doubtful; symbols];
    let mut last_tried = Vec::new();
    'rounds: for _ in 0..MAX_ROUNDS {
        let mut corrected = 0;
        for erase in [Erase::All, Erase::Blank, Erase::None] {
            weigh(&data[..header.data_len], &mut trust, shape, sums, erase);
            let erased = trust.iter().filter(|known| **known == Trust::Erased).count();
            if erased > shape.cells() || trust == last_tried {
                continue;
            }
            last_tried.clone_from(&trust);
            corrected += table.clone().decode(data, &mut trust);
            if header.vouches_for(data) {
                break 'rounds;
            }
        }
        if corrected == 0 {
            break;
        }
    }
    data.truncate(header.data_len);
}

/// Decides anew how far to trust each symbol that is not yet known to be sound.
fn weigh(data: &[u8], trust: &mut [Trust], shape: Shape, sums: &BlockSums, erase: Erase) {
    let per_block = BLOCK_LEN / shape.symbol_len;
    for (index, (block, trust)) in data.chunks(BLOCK_LEN).zip(trust.chunks_mut(per_block)).enumerate() {
        if trust.iter().all(|known| *known == Trust::Sound) {
            continue;
        }
        let sound = sums.accept(index, block);
        // Symbols that were put right already do not count against a block being blank.
        let blank = || {
            block
                .chunks(shape.symbol_len)
                .zip(&*trust)
                .all(|(symbol, known)| *known == Trust::Sound || symbol.iter().all(|byte| *byte == 0))
        };
        let verdict = match erase {
            _ if sound => Trust::Sound,
            Erase::All => Trust::Erased,
            Erase::Blank if blank() => Trust::Erased,
            Erase::Blank | Erase::None => Trust::Doubtful,
        };
        for known in trust.iter_mut().filter(|known| **known != Trust::Sound) {
            *known = verdict;
        }
    }
}
