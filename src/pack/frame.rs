//! Frames: a table of chunks, then their instructions and their literals, each compressed.
//!
//! A frame describes itself and is checksummed for its place, so the chunks of a pack can be found
//! with no index, also beyond a stretch that is lost.

use std::collections::HashMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{ChunkHash, ChunkId, PackId, Place, StoreId};
use crate::reduce::Malformed;
use crate::reduce::chunker::MAX_CHUNK_BYTES;
use crate::reduce::compress::{self, Compression};
use crate::reduce::delta::Delta;
use crate::reduce::sketch::Sketch;

const MAGIC: [u8; 4] = *b"MFRM";
pub const HEADER_BYTES: usize = 32;

/// A frame is closed when it holds this much, before compression.
const TARGET_BYTES: usize = 256 << 10;
const MAX_BYTES: usize = 2 * TARGET_BYTES + MAX_CHUNK_BYTES;

/// Roughly what a chunk takes in the table.
const ENTRY_BYTES: usize = 64;

pub const MAX_BASES: usize = 3;

/// What the table says of one chunk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkEntry {
    pub id: ChunkId,
    pub hash: ChunkHash,
    pub len: u32,
    pub sketch: Option<Sketch>,
    /// Empty for a whole chunk. Each is lower than `id`, so there are no cycles.
    pub bases: Vec<ChunkId>,
    pub instruction_bytes: u32,
    pub literal_bytes: u32,
}

impl ChunkEntry {
    /// The chunk's size after delta coding and before compression.
    pub fn payload_bytes(&self) -> u64 {
        u64::from(self.instruction_bytes) + u64::from(self.literal_bytes)
    }

    fn weight(&self) -> u64 {
        self.payload_bytes() + ENTRY_BYTES as u64
    }

    fn is_plausible(&self) -> bool {
        self.id.0 < 1 << 56
            && self.len as usize <= MAX_CHUNK_BYTES
            && self.bases.len() <= MAX_BASES
            && self.bases.iter().all(|&base| base < self.id)
    }
}

/// A chunk in the form that it is stored in. A whole one is all literals.
#[derive(Clone, Debug)]
pub struct Stored {
    pub entry: ChunkEntry,
    pub delta: Delta,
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
}

/// A compressed frame that has no place yet.
#[derive(Debug)]
pub struct Encoded {
    bytes: Vec<u8>,
    entries: Vec<ChunkEntry>,
}

impl Encoded {
    pub fn new<'a>(chunks: impl Iterator<Item = &'a Stored> + Clone, compression: Compression) -> Self {
        let entries: Vec<ChunkEntry> = chunks.clone().map(|chunk| chunk.entry.clone()).collect();
        let section = |part: fn(&Delta) -> &[u8]| -> Vec<u8> {
            compress::pack(
                &chunks.clone().map(|chunk| part(&chunk.delta)).collect::<Vec<&[u8]>>().concat(),
                compression,
            )
        };
        let table = postcard::to_stdvec(&entries).expect("entries always serialise");
        let sections = [table, section(|delta| &delta.instructions), section(|delta| &delta.literals)];
        let mut bytes = Vec::with_capacity(HEADER_BYTES + sections.iter().map(Vec::len).sum::<usize>());
        bytes.extend(MAGIC);
        sections.iter().for_each(|section| bytes.extend((section.len() as u32).to_le_bytes()));
        bytes.resize(HEADER_BYTES, 0);
        sections.iter().for_each(|section| bytes.extend_from_slice(section));
        let body_sum = xxh3_64(&bytes[HEADER_BYTES..]);
        bytes[16..24].copy_from_slice(&body_sum.to_le_bytes());
        Self { bytes, entries }
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// The bytes to write at `place`.
    pub fn bytes_for(&mut self, store: StoreId, place: Place) -> &[u8] {
        let sum = header_sum(&self.bytes, store, place);
        self.bytes[24..HEADER_BYTES].copy_from_slice(&sum.to_le_bytes());
        &self.bytes
    }

    pub fn placed(&self, place: Place) -> Vec<Placed> {
        share_out(self.entries.clone(), place, self.bytes.len())
    }
}

fn header_sum(header: &[u8], store: StoreId, place: Place) -> u64 {
    xxh3_64_with_seed(&header[..24], store.seed(place.pack.0, place.offset))
}

/// Divides a frame's bytes among its chunks, leaving none over.
fn share_out(entries: Vec<ChunkEntry>, place: Place, frame_bytes: usize) -> Vec<Placed> {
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

/// A header that passed its checksum.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    sections: [usize; 3],
    body_sum: u64,
}

impl Header {
    pub fn parse(bytes: &[u8], store: StoreId, place: Place) -> Result<Self, Malformed> {
        let bytes: &[u8; HEADER_BYTES] = bytes.first_chunk().ok_or(Malformed)?;
        let words = bytes.as_chunks().0;
        let sums = bytes.as_chunks().0;
        if words[0] != MAGIC || u64::from_le_bytes(sums[3]) != header_sum(bytes, store, place) {
            return Err(Malformed);
        }
        let sections = [1, 2, 3].map(|at| (u32::from_le_bytes(words[at]) as usize).min(MAX_BYTES));
        let header = Self { sections, body_sum: u64::from_le_bytes(sums[2]) };
        if header.body_bytes() < MAX_BYTES { Ok(header) } else { Err(Malformed) }
    }

    pub fn body_bytes(&self) -> usize {
        self.sections.iter().sum()
    }

    /// Checks the bytes that follow the header, and splits them into their sections.
    pub fn check<'a>(&self, body: &'a [u8]) -> Result<[&'a [u8]; 3], Malformed> {
        let mut body = body.get(..self.body_bytes()).filter(|body| xxh3_64(body) == self.body_sum).ok_or(Malformed)?;
        Ok(self.sections.map(|len| body.split_off(..len).unwrap_or_default()))
    }
}

fn parse_table(table: &[u8]) -> Result<Vec<ChunkEntry>, Malformed> {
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
    pub fn decode(header: &Header, body: &[u8]) -> Result<Self, Malformed> {
        let [table, instructions, literals] = header.check(body)?;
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

    /// The frame at `place`, out of all the bytes of its pack.
    pub fn in_pack(bytes: &[u8], store: StoreId, place: Place) -> Result<Self, Malformed> {
        let bytes = bytes.get(place.offset as usize..).unwrap_or_default();
        Self::decode(&Header::parse(bytes, store, place)?, &bytes[HEADER_BYTES..])
    }

    pub fn memory_bytes(&self) -> usize {
        self.instructions.len() + self.literals.len() + self.chunks.capacity() * 2 * ENTRY_BYTES
    }
}

/// What a walk over the bytes of a pack found.
#[derive(Debug, Default)]
pub struct Survey {
    pub chunks: Vec<Placed>,
    /// Whether anything but frames and padding was met, or the bytes ended early.
    pub has_gaps: bool,
    /// Where in the pack the last good frame ends.
    pub end: u64,
}

/// Whether the first `len` bytes of a pack are all there, and are nothing but good frames and padding.
pub fn is_whole(bytes: &[u8], len: u64, store: StoreId, pack: PackId) -> bool {
    !survey(bytes, 0..len, store, pack).has_gaps
}

/// Lists the chunks of every good frame in `range` of a pack. `bytes` starts with the range.
pub fn survey(bytes: &[u8], range: Range<u64>, store: StoreId, pack: PackId) -> Survey {
    let wanted = range.end.saturating_sub(range.start) as usize;
    let bytes = &bytes[..wanted.min(bytes.len())];
    let mut found = Survey { chunks: Vec::new(), has_gaps: bytes.len() < wanted, end: range.start };
    let mut at = 0;
    while let Some(padding) = bytes[at..].iter().position(|&byte| byte != 0) {
        found.has_gaps |= padding >= crate::volume::local::PAGE_BYTES;
        at += padding;
        let place = Place { pack, offset: range.start + at as u64 };
        let Ok(header) = Header::parse(&bytes[at..], store, place) else {
            found.has_gaps = true;
            at += 1;
            continue;
        };
        let frame_bytes = HEADER_BYTES + header.body_bytes();
        match header.check(&bytes[at + HEADER_BYTES..]).and_then(|[table, ..]| parse_table(table)) {
            Ok(entries) => {
                found.chunks.extend(share_out(entries, place, frame_bytes));
                found.end = place.offset + frame_bytes as u64;
            }
            Err(Malformed) => found.has_gaps = true,
        }
        at = bytes.len().min(at + frame_bytes);
    }
    found.has_gaps |= bytes.len() - at >= crate::volume::local::PAGE_BYTES;
    found
}
