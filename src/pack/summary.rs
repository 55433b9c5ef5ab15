//! A pack's summary: the tables of its frames, and where those frames are.

use serde::{Deserialize, Serialize};

use super::frame::{self, Placed};
use super::{PackId, Place};
use crate::codes::parity::MAX_DATA_LEN;
use crate::reduce::Malformed;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PackSummary {
    pub pack: PackId,
    /// It has every frame of the pack up to this length.
    pub len: u64,
    /// Each frame's offset, its length, and its table as the frame has it.
    frames: Vec<(u32, u32, Vec<u8>)>,
}

impl PackSummary {
    pub fn new(pack: PackId) -> Self {
        Self { pack, len: 0, frames: Vec::new() }
    }

    /// Adds the frame that holds these chunks, and no others.
    pub fn add(&mut self, chunks: &[Placed]) {
        let Some(first) = chunks.first() else { return };
        let entries = Vec::from_iter(chunks.iter().map(|chunk| &chunk.entry));
        let table = postcard::to_stdvec(&entries).expect("entries always serialise");
        self.frames.push((first.place.offset as u32, chunks.iter().map(|chunk| chunk.cost).sum(), table));
    }

    pub fn chunks(&self) -> Result<Vec<Placed>, Malformed> {
        let mut chunks = Vec::new();
        for &(offset, len, ref table) in &self.frames {
            if u64::from(offset) + u64::from(len) > self.len.min(MAX_DATA_LEN as u64) {
                return Err(Malformed);
            }
            let place = Place { pack: self.pack, offset: offset.into() };
            chunks.extend(frame::share_out(frame::parse_table(table)?, place, len as usize));
        }
        Ok(chunks)
    }

    /// Roughly its size in the journal. Most of a table is hashes, which do not compress.
    pub fn packed_bytes(&self) -> usize {
        self.frames.iter().map(|(.., table)| table.len() / 16 * 15).sum()
    }
}
