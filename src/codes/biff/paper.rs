//! The paper's experiment: its plain decoder, on the table that protects the packs.

use std::collections::BTreeMap;

use super::{Peeler, Shape, Table};
use crate::testing::seeded::Rng;

const SYMBOLS: usize = 1_000_000;
const SYMBOL_LEN: usize = 8;
const ERRORS: usize = 10_000;

/// Symbols that differ from the message, by position.
pub type Errors = BTreeMap<usize, [u8; SYMBOL_LEN]>;

/// A message of a million symbols, to be sent with 10,000 of them wrong.
pub struct Experiment {
    pub(super) shape: Shape,
    pub(super) message: Vec<u8>,
}

impl Experiment {
    pub fn new(subtables: usize, cells: usize) -> Self {
        Self {
            shape: Shape { symbol_len: SYMBOL_LEN, subtables, subtable_cells: cells / subtables },
            message: Rng::new(0).bytes(SYMBOLS * SYMBOL_LEN),
        }
    }

    /// How many symbols are still wrong after decoding.
    pub fn trial(&self, seed: u64, damaged_cells: usize) -> usize {
        let mut rng = Rng::new(seed);
        let mut errors = Self::errors(&mut rng);
        let mut table = self.difference(&errors);
        let cell_len = self.shape.cell_len();
        for cell in rng.distinct(damaged_cells, self.shape.cells()) {
            table.bytes[cell * cell_len..][..cell_len].copy_from_slice(&rng.bytes(cell_len));
        }

        let mut peeler = Peeler::new(table);
        let mut found = [0; SYMBOL_LEN];
        while let Some(position) = peeler.next_lone(&mut found) {
            peeler.remove(position, &found);
            if found == self.sent(position) {
                errors.remove(&position);
            } else {
                assert_eq!(errors.get(&position).unwrap_or(&found), &found, "a made-up symbol");
            }
        }
        errors.len()
    }

    pub(super) fn errors(rng: &mut Rng) -> Errors {
        let positions = rng.distinct(ERRORS, SYMBOLS);
        positions.into_iter().map(|position| (position, rng.next().to_le_bytes())).collect()
    }

    /// The sender's table after the receiver has XORed in all that it got. The symbols that
    /// arrived intact cancel, so leaving them out changes no byte and saves 99% of the time.
    pub(super) fn difference(&self, errors: &Errors) -> Table {
        let mut table = Table::new(self.shape);
        for (&position, wrong) in errors {
            table.toggle(position, self.sent(position));
            table.toggle(position, wrong);
        }
        table
    }

    fn sent(&self, position: usize) -> &[u8] {
        &self.message[position * SYMBOL_LEN..][..SYMBOL_LEN]
    }
}
