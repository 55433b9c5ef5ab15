//! The Reed-Solomon code of `reed-solomon-simd`, applied as a matrix.
//!
//! That crate's decoder starts each call with a transform over its whole field, which costs far
//! more than a row of small blocks does. The code is linear, so it is run once on unit vectors,
//! and its answer gives the weights with which the crate's own arithmetic does every row.

use reed_solomon_simd::engine::{DefaultEngine, Engine, GfElement, tables, utils};

use super::{MAX_BLOCK_BYTES, MAX_VOLUMES};

/// 32 field elements: their low bytes, then their high bytes.
type Lanes = [u8; 64];
const LANES: usize = 32;
const _: () = assert!(MAX_VOLUMES <= LANES);

/// One block as a weighted sum of others.
pub(super) struct Step {
    target: usize,
    /// A block, and the logarithm of its weight.
    terms: Vec<(usize, GfElement)>,
}

impl Step {
    /// `weights` is what the code made of blocks of which number `j` had a 1 in lane `j`.
    fn new(target: usize, weights: &[u8]) -> Self {
        let terms = (0..LANES)
            .map(|block| (block, u16::from_le_bytes([weights[block], weights[LANES + block]])))
            .filter(|&(_, weight)| weight != 0)
            .map(|(block, weight)| (block, tables::get_exp_log().log[usize::from(weight)]))
            .collect();
        Self { target, terms }
    }
}

pub(super) struct ReedSolomon {
    data: usize,
    parity: Vec<Step>,
    engine: DefaultEngine,
}

impl ReedSolomon {
    pub(super) fn new(data: usize, parity: usize) -> Result<Self, reed_solomon_simd::Error> {
        let weights = match parity {
            0 => Vec::new(),
            _ => reed_solomon_simd::encode(data, parity, (0..data).map(unit))?,
        };
        let parity = (data..).zip(&weights).map(|(target, weights)| Step::new(target, weights)).collect();
        Ok(Self { data, parity, engine: DefaultEngine::new() })
    }

    pub(super) fn encode(&self, row: &mut [u8]) {
        self.run(row, &self.parity);
    }

    pub(super) fn schedule(&self, lost: &[bool]) -> Option<Vec<Step>> {
        let (data, parity): (Vec<usize>, Vec<usize>) =
            (0..lost.len()).filter(|&block| !lost[block]).take(self.data).partition(|&block| block < self.data);
        let restored = reed_solomon_simd::decode(
            self.data,
            self.parity.len(),
            data.into_iter().map(|block| (block, unit(block))),
            parity.into_iter().map(|block| (block - self.data, unit(block))),
        )
        .ok()?;
        Some(restored.iter().map(|(&target, weights)| Step::new(target, weights)).collect())
    }

    pub(super) fn run(&self, row: &mut [u8], steps: &[Step]) {
        let row = row.as_chunks_mut().0;
        let size = row.len() / (self.data + self.parity.len());
        let product = &mut [[0; 64]; MAX_BLOCK_BYTES / 64][..size];
        for step in steps {
            row[step.target * size..][..size].fill([0; 64]);
            for &(block, weight) in &step.terms {
                product.copy_from_slice(&row[block * size..][..size]);
                self.engine.mul(product, weight);
                utils::xor(&mut row[step.target * size..][..size], product);
            }
        }
    }
}

fn unit(lane: usize) -> Lanes {
    let mut lanes = [0; 64];
    lanes[lane] = 1;
    lanes
}
