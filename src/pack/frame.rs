//! What a frame holds: a table of chunks, then their instructions and their literals, each compressed.
//!
//! `framing.rs` puts a header before that, and seals it.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::{ChunkHash, ChunkId, Place};
use crate::reduce::Malformed;
use crate::reduce::chunker::MAX_CHUNK_BYTES;
use crate::reduce::compress::{self, Compression};
use crate::reduce::delta::Delta;
use crate::reduce::gzip::MAX_TEXT_CHUNKS;
use crate::reduce::sketch::Sketch;

/// A frame is closed when it holds this much, before compression.
const TARGET_BYTES: usize = 256 << 10;
const DENSE_TARGET_BYTES: usize = 96 << 10;
pub(super) const MAX_BYTES: usize = 2 * TARGET_BYTES + MAX_CHUNK_BYTES;

/// Roughly what a chunk takes in the table.
const ENTRY_BYTES: usize = 64;
const BASE_BYTES: usize = 4;

pub const MAX_BASES: usize = 3;

/// What the table says of one chunk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkEntry {
    pub id: ChunkId,
    pub hash: ChunkHash,
    pub len: u32,
    pub sketch: Option<Sketch>,
    /// Empty for a whole chunk. Each is lower than `id`, but for that of a [`Coding::Slice`].
    pub bases: Vec<ChunkId>,
    pub instruction_bytes: u32,
    pub literal_bytes: u32,
}

/// How a chunk is rebuilt from its bases.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coding {
    /// By its instructions. A whole chunk has none, and no bases.
    Delta,
    /// A piece of a gzip file: its bases are the text, and its literals the recipe.
    Piece,
    /// A delta of a piece, which is newer. No piece's text leans on a slice or a piece, so there are no cycles.
    Slice,
}

impl ChunkEntry {
    pub fn coding(&self) -> Coding {
        match self.bases[..] {
            [base] if base > self.id => Coding::Slice,
            [_, ..] if self.instruction_bytes == 0 => Coding::Piece,
            _ => Coding::Delta,
        }
    }

    /// The chunk's size after delta coding and before compression.
    pub fn payload_bytes(&self) -> u64 {
        u64::from(self.instruction_bytes) + u64::from(self.literal_bytes)
    }

    /// Roughly what it takes of a frame before compression.
    pub fn weight(&self) -> u64 {
        let more_bases = self.bases.len().saturating_sub(MAX_BASES);
        self.payload_bytes() + (ENTRY_BYTES + more_bases * BASE_BYTES) as u64
    }

    fn is_plausible(&self) -> bool {
        let (most, below) = match self.coding() {
            Coding::Delta => (MAX_BASES, self.id),
            Coding::Piece => (MAX_TEXT_CHUNKS, self.id),
            Coding::Slice => (1, ChunkId::END),
        };
        self.id < ChunkId::END
            && self.len as usize <= MAX_CHUNK_BYTES
            && self.bases.len() <= most
            && self.bases.iter().all(|&base| base < below)
    }
}

/// A chunk in the form that it is stored in. A whole one is all literals.
#[derive(Clone, Debug)]
pub struct Stored {
    pub entry: ChunkEntry,
    pub delta: Delta,
}

impl Stored {
    pub fn new(id: ChunkId, hash: ChunkHash, len: usize, bases: Vec<ChunkId>, delta: Delta) -> Self {
        let [instruction_bytes, literal_bytes] = [&delta.instructions, &delta.literals].map(|it| it.len() as u32);
        Self {
            entry: ChunkEntry { id, hash, len: len as u32, sketch: None, bases, instruction_bytes, literal_bytes },
            delta,
        }
    }
}

/// A chunk that is in a pack.
#[derive(Clone, Debug)]
pub struct Placed {
    pub entry: ChunkEntry,
    pub place: Place,
    /// Its share of the frame's bytes on disk.
    pub cost: u32,
}

/// The total weight of the chunks gathered for a frame, which decides when the frame is full.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fill(u64);

impl Fill {
    /// Counts a chunk in, and says whether the frame is now full.
    pub fn add(&mut self, entry: &ChunkEntry) -> bool {
        self.0 += entry.weight();
        self.0 >= TARGET_BYTES as u64
    }

    /// Data that hardly compresses gains nothing from a long frame, and a random read would fetch it all.
    pub fn is_enough_if_dense(self) -> bool {
        self.0 >= DENSE_TARGET_BYTES as u64
    }
}

/// The table, the instructions and the literals, as they are stored.
pub(super) type Sections<Bytes> = [Bytes; 3];

pub(super) fn sections<'a>(
    chunks: impl Iterator<Item = &'a Stored> + Clone,
    compression: Compression,
) -> (Vec<ChunkEntry>, Sections<Vec<u8>>) {
    let entries: Vec<ChunkEntry> = chunks.clone().map(|chunk| chunk.entry.clone()).collect();
    let section = |part: fn(&Delta) -> &[u8]| -> Vec<u8> {
        compress::pack(&chunks.clone().map(|chunk| part(&chunk.delta)).collect::<Vec<&[u8]>>().concat(), compression)
    };
    let table = postcard::to_stdvec(&entries).expect("entries always serialise");
    (entries, [table, section(|delta| &delta.instructions), section(|delta| &delta.literals)])
}

/// Divides a frame's bytes among its chunks, leaving none over.
pub(super) fn share_out(entries: Vec<ChunkEntry>, place: Place, frame_bytes: usize) -> Vec<Placed> {
    let mut weight_left: u64 = entries.iter().map(ChunkEntry::weight).sum();
    let mut bytes_left = frame_bytes as u64;
    entries
        .into_iter()
        .map(|entry| {
            let cost = bytes_left * entry.weight() / weight_left;
            (weight_left, bytes_left) = (weight_left - entry.weight(), bytes_left - cost);
            Placed { entry, place, cost: cost as u32 }
        })
        .collect()
}

pub(super) fn parse_table(table: &[u8]) -> Result<Vec<ChunkEntry>, Malformed> {
    let entries: Vec<ChunkEntry> = postcard::from_bytes(table).map_err(|_| Malformed)?;
    let fits = entries.iter().map(ChunkEntry::payload_bytes).sum::<u64>() <= MAX_BYTES as u64;
    if fits && entries.iter().all(ChunkEntry::is_plausible) { Ok(entries) } else { Err(Malformed) }
}

/// A frame, decompressed.
#[derive(Debug)]
pub struct Frame {
    /// Each chunk's entry, and where its instructions and its literals start.
    chunks: HashMap<ChunkId, (ChunkEntry, usize, usize)>,
    instructions: Vec<u8>,
    literals: Vec<u8>,
}

impl Frame {
    pub(super) fn decode([table, instructions, literals]: Sections<&[u8]>) -> Result<Self, Malformed> {
        let mut chunks = HashMap::new();
        let mut next = (0, 0);
        for entry in parse_table(table)? {
            let start = next;
            next = (start.0 + entry.instruction_bytes as usize, start.1 + entry.literal_bytes as usize);
            chunks.insert(entry.id, (entry, start.0, start.1));
        }
        Ok(Self {
            chunks,
            instructions: compress::unpack(instructions, next.0)?,
            literals: compress::unpack(literals, next.1)?,
        })
    }

    /// A chunk's entry, instructions and literals.
    pub fn chunk(&self, id: ChunkId) -> Option<(&ChunkEntry, &[u8], &[u8])> {
        let (entry, instructions, literals) = self.chunks.get(&id)?;
        Some((
            entry,
            &self.instructions[*instructions..][..entry.instruction_bytes as usize],
            &self.literals[*literals..][..entry.literal_bytes as usize],
        ))
    }

    /// A chunk in the form that it is stored in.
    pub fn stored(&self, id: ChunkId) -> Option<Stored> {
        self.chunk(id).map(|(entry, instructions, literals)| Stored {
            entry: entry.clone(),
            delta: Delta { instructions: instructions.to_vec(), literals: literals.to_vec() },
        })
    }

    pub fn last_id(&self) -> ChunkId {
        self.chunks.keys().copied().max().unwrap_or(ChunkId(0))
    }

    pub fn memory_bytes(&self) -> usize {
        self.instructions.len() + self.literals.len() + self.chunks.capacity() * 2 * ENTRY_BYTES
    }
}
