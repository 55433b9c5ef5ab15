//! Seeded damage to a file and its parity, for tests and measurements.

use super::layout::BLOCK_LEN;
use super::{HEADER_LEN, Verdict, header, mend};
use crate::testing::seeded::Rng;

pub const FULL_PACK_LEN: usize = 16 << 20;
pub const DEFAULT_PERCENT: u8 = 5;

/// What a full pack with default parity is promised to survive.
pub const PROMISED: [Damage; 7] = [
    Damage::Flips(2_000),
    Damage::ZeroedRun(400 << 10),
    Damage::OverwrittenRun(400 << 10),
    Damage::Sectors(64),
    Damage::ZeroedStart(64 << 10),
    Damage::CutEnd(64 << 10),
    Damage::FlipsInBoth(500),
];

/// Runs are in bytes; the others are counts.
#[derive(Clone, Copy, Debug)]
pub enum Damage {
    Flips(usize),
    ZeroedRun(usize),
    OverwrittenRun(usize),
    /// Each is zeroed or overwritten.
    Sectors(usize),
    ZeroedStart(usize),
    CutEnd(usize),
    /// Spread over the data and the parity, with one more in each header.
    FlipsInBoth(usize),
}

impl Damage {
    pub fn strike(self, data: &mut Vec<u8>, parity: &mut [u8], rng: &mut Rng) {
        let len = data.len();
        match self {
            Self::Flips(count) => {
                for at in rng.distinct(count, len) {
                    data[at] ^= 1 << rng.below(8);
                }
            }
            Self::ZeroedRun(run) => data[rng.below(len - run + 1)..][..run].fill(0),
            Self::OverwrittenRun(run) => {
                data[rng.below(len - run + 1)..][..run].copy_from_slice(&rng.bytes(run));
            }
            Self::Sectors(count) => {
                for sector in rng.distinct(count, len.div_ceil(BLOCK_LEN)) {
                    let sector = &mut data[sector * BLOCK_LEN..len.min((sector + 1) * BLOCK_LEN)];
                    if rng.one_in(2) {
                        sector.fill(0);
                    } else {
                        sector.copy_from_slice(&rng.bytes(sector.len()));
                    }
                }
            }
            Self::ZeroedStart(run) => data[..run].fill(0),
            Self::CutEnd(run) => data.truncate(len - run),
            Self::FlipsInBoth(count) => {
                if let Some(header) = header(parity) {
                    for (offset, at) in header.layout().header_offsets().into_iter().zip(rng.distinct(3, HEADER_LEN)) {
                        parity[offset + at] ^= 1;
                    }
                }
                for at in rng.distinct(count, len + parity.len()) {
                    let byte = if at < len { &mut data[at] } else { &mut parity[at - len] };
                    *byte ^= 1 << rng.below(8);
                }
            }
        }
    }

    /// Strikes copies of the two, and says whether the data came back.
    pub fn is_repaired(self, data: &[u8], parity: &[u8], rng: &mut Rng) -> bool {
        let mut damaged = data.to_vec();
        let mut parity = parity.to_vec();
        self.strike(&mut damaged, &mut parity, rng);
        match mend(&damaged, &parity) {
            Verdict::Repaired(repaired) => {
                assert!(repaired == data, "{self:?} was repaired to the wrong bytes");
                true
            }
            Verdict::Beyond | Verdict::NoParity => false,
            Verdict::Intact => panic!("{self:?} did not strike, or went unnoticed"),
        }
    }
}
