//! Takes pieces of gzip files apart, stores their text, and finds out what each would cost and free.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use itertools::Itertools;

use super::files::Original;
use crate::chunks::{Reader, Run};
use crate::error::{Doing, Error, Result};
use crate::fs::Pinned;
use crate::meta::{ChunkRow, Mark, Meta};
use crate::pack::frame::Coding;
use crate::pack::{ChunkHash, ChunkId, Wait};
use crate::reduce::compress::{self, Compression};
use crate::reduce::gzip::{Cut, MAX_TEXT_CHUNKS, Recipe, Source};
use crate::store::Store;
use crate::upkeep::du::CHUNK_BYTES;

/// What naming a chunk of its text, and becoming a slice, add to the packs and the index.
const BASE_BYTES: u64 = 8;
const SLICE_BYTES: u64 = 16;

/// A piece that was seen to be rebuilt from its text.
pub struct Apart {
    cut: Cut<Original>,
    recipe: Recipe,
    /// The share of its size that it takes in a pack as it is. That is less than all if its text is very repetitive.
    density: f64,
}

/// `None` if the piece cannot be rebuilt.
pub fn take_apart(mut cut: Cut<Original>) -> Result<Option<Apart>> {
    let density = (compress::pack(&cut.bytes, Compression::DEFAULT).len() as f64 / cut.bytes.len() as f64).min(1.0);
    Ok(cut.take_apart().doing("take apart", "a gzip file")?.map(|recipe| Apart { cut, recipe, density }))
}

/// A piece whose text is in the store.
pub struct Piece {
    pub hash: ChunkHash,
    pub len: usize,
    pub recipe: Recipe,
    pub bases: Vec<ChunkId>,
    /// The chunks that are to be its slices, and where each lies in it.
    pub originals: Vec<(Original, Range<usize>)>,
    density: f64,
    text_hash: ChunkHash,
    text: Arc<Pinned>,
}

impl Piece {
    /// Begins to store the text.
    pub fn new(store: &Store, Apart { cut, recipe, density }: Apart) -> Result<Self> {
        Ok(Self {
            hash: ChunkHash::of(&cut.bytes),
            len: cut.bytes.len(),
            recipe,
            bases: Vec::new(),
            originals: cut.chunks,
            density,
            text_hash: ChunkHash::of(&cut.text),
            text: store.fs.pin(Run { bytes: cut.text, ends: cut.text_ends })?,
        })
    }

    /// Names the chunks of the text in the recipe. Returns whether they read back as the text.
    pub fn learn_bases(&mut self, reader: &Reader) -> Result<bool> {
        let chunks = self.text.chunks();
        self.bases = chunks.iter().filter_map(|(id, _)| *id).sorted().dedup().collect();
        let source = |(id, len): (Option<ChunkId>, usize)| match id.and_then(|id| self.bases.binary_search(&id).ok()) {
            Some(at) => Source::Base(at as u32),
            None => Source::Zeros(len as u32),
        };
        self.recipe.sources = chunks.into_iter().map(source).collect();
        let text = match reader.text(&self.recipe, &self.bases) {
            Err(Error::Damaged(_)) => None,
            text => text?,
        };
        Ok((1..=MAX_TEXT_CHUNKS).contains(&self.bases.len())
            && text.is_some_and(|text| ChunkHash::of(&text) == self.text_hash))
    }

    /// The rows of all that the text leans on. `None` if one of those is lost, or is inflated itself.
    pub fn text_rows(&self, meta: &Meta) -> Result<Option<BTreeMap<ChunkId, ChunkRow>>> {
        let rows = meta.chunks.with_ancestors(&self.bases)?;
        Ok(rows.values().all(|row| row.location.is_some() && row.coding() == Coding::Delta).then_some(rows))
    }

    /// Keeps the originals that can become slices, and returns what they take now. One that something leans on cannot:
    /// it might come to lean on itself.
    pub fn keep_replaceable(&mut self, meta: &Meta, is_in_a_text: impl Fn(ChunkId) -> bool) -> Result<u64> {
        let mut payload = 0;
        for (original, range) in std::mem::take(&mut self.originals) {
            let ChunkRow { location, refs } = meta.chunks.row(original.id)?;
            let is_free = refs.extents() > 0 && refs.deltas() == 0 && !is_in_a_text(original.id);
            if let Some(location) =
                location.filter(|it| is_free && it.hash == original.hash && it.coding == Coding::Delta)
                && !meta.lock_tree().is_marked(Mark::LostChunk, original.id.0)?
            {
                payload += u64::from(location.payload);
                self.originals.push((original, range));
            }
        }
        Ok((payload as f64 * self.density) as u64)
    }

    /// What the piece and its slices take, without the text.
    pub fn overhead(&self) -> u64 {
        let recipe = compress::pack(&self.recipe.encode(), Compression::DEFAULT).len() as u64;
        recipe + CHUNK_BYTES + BASE_BYTES * self.bases.len() as u64 + SLICE_BYTES * self.originals.len() as u64
    }
}

/// What each of these chunks takes once compacted at `level`. A quick level answers if that comes to under `enough`.
pub fn costs(reader: &Reader, ids: &[ChunkId], level: u8, enough: u64) -> Result<Vec<(ChunkId, u64)>> {
    let mut chunks = Vec::new();
    for &id in ids {
        chunks.extend(reader.stored_as_is(id, Wait::ForVolumes)?);
    }
    let instructions = chunks.iter().map(|chunk| &chunk.delta.instructions[..]).collect_vec().concat();
    let literals = chunks.iter().map(|chunk| &chunk.delta.literals[..]).collect_vec().concat();
    let packed_at = |level| [&instructions, &literals].map(|it| compress::pack(it, level).len() as u64).iter().sum();
    let quick: u64 = packed_at(if level < 3 { Compression::Zstd(level) } else { Compression::DEFAULT });
    let rows = CHUNK_BYTES * chunks.len() as u64;
    let packed = if quick + rows < enough { quick } else { packed_at(Compression::Zstd(level)) };
    let payload = (instructions.len() + literals.len()).max(1) as u64;
    Ok(chunks
        .iter()
        .map(|it| (it.entry.id, (packed * it.entry.payload_bytes()).div_ceil(payload) + CHUNK_BYTES))
        .collect())
}
