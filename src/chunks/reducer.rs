//! Decides what each new chunk is: a hole, a duplicate, a delta or a whole chunk.
//!
//! Chunks pass through here one at a time, so each can lean on all that came before it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::bases::{BaseFinder, Found, MatchCursor, Matched};
use super::patience::Patience;
use super::reader::Reader;
use super::verified::VerifiedChunks;
use crate::error::Result;
use crate::meta::Mark;
use crate::pack::frame::{ChunkEntry, Stored};
use crate::pack::{ChunkHash, ChunkId};
use crate::reduce::delta::Delta;
use crate::reduce::sketch::Sketch;

/// What can be learned of a chunk on any thread.
#[derive(Clone, Copy, Debug)]
pub struct Digest {
    hash: ChunkHash,
    /// `None` if the sketch has not been computed, and `Some(None)` if the chunk has none.
    sketch: Option<Option<Sketch>>,
}

impl Digest {
    /// `None` for zeros, which are not stored.
    pub fn of(chunk: &[u8]) -> Option<Self> {
        let is_zero = chunk.chunks(256).all(|block| block.iter().fold(0, |any, byte| any | byte) == 0);
        (!is_zero).then(|| Self { hash: ChunkHash::of(chunk), sketch: None })
    }

    /// Sketches the chunk now, unless it looks like a duplicate, which needs none.
    pub fn sketch_ahead(&mut self, reader: &Reader, chunk: &[u8]) {
        let chunks = &reader.meta.chunks;
        if chunks.unindexed_with_hash(self.hash).is_none()
            && chunks.indexed_with_hash(self.hash).is_ok_and(|copies| copies.is_empty())
        {
            self.sketch = Some(Sketch::of(chunk));
        }
    }
}

pub struct Reducer {
    reader: Arc<Reader>,
    verified: VerifiedChunks,
    bases: BaseFinder,
    next_id: Arc<AtomicU64>,
}

impl Reducer {
    pub fn new(reader: &Arc<Reader>, patience: &Arc<Patience>, next_id: &Arc<AtomicU64>) -> Self {
        Self {
            reader: Arc::clone(reader),
            verified: VerifiedChunks::new(reader, patience),
            bases: BaseFinder::new(reader.meta.budget().followers()),
            next_id: Arc::clone(next_id),
        }
    }

    pub fn forget_verified(&mut self) {
        self.verified.forget();
    }

    /// The chunk's id. Whatever has to be stored for it is passed to `store`.
    pub fn reduce(
        &mut self,
        chunk: &[u8],
        digest: Digest,
        wants_delta: bool,
        cursor: &mut MatchCursor,
        store: &mut impl FnMut(Arc<Stored>),
    ) -> Result<ChunkId> {
        let (known, lost) = self.look_up(digest.hash)?;
        let sketch = || wants_delta.then(|| digest.sketch.unwrap_or_else(|| Sketch::of(chunk))).flatten();
        let mut keep = |reader: &Reader, id: ChunkId, sketch: Option<Sketch>, found: Option<Found>| {
            let (bases, delta) =
                found.map_or_else(|| (Vec::new(), Delta::whole(chunk)), |found| (found.bases, found.delta));
            let instruction_bytes = delta.instructions.len() as u32;
            let literal_bytes = delta.literals.len() as u32;
            let entry = ChunkEntry {
                id,
                hash: digest.hash,
                len: chunk.len() as u32,
                sketch,
                bases,
                instruction_bytes,
                literal_bytes,
            };
            let stored = Arc::new(Stored { entry, delta });
            reader.meta.chunks.add(&stored);
            reader.remember(id, chunk, digest.hash);
            store(stored);
        };
        // Store a lost chunk again under its old id: that heals every file that needs it.
        for &id in &lost {
            self.reader.meta.lock_tree().set_mark(Mark::LostChunk, id.0, false)?;
            keep(&self.reader, id, sketch(), None);
        }
        if let Some(id) = known.or(lost.last().copied()) {
            self.bases.advance(cursor, id, Some(Matched::Whole(id)));
            return Ok(id);
        }
        let sketch = sketch();
        let found = match &sketch {
            Some(sketch) => self.bases.find(&self.reader, &mut self.verified, chunk, sketch, cursor)?,
            None => None,
        };
        let id = ChunkId(self.next_id.fetch_add(1, Ordering::SeqCst));
        self.bases.advance(cursor, id, found.as_ref().map(|found| found.matched));
        if let Some(found) = &found {
            self.bases.supersede(&self.reader, &found.bases);
        }
        keep(&self.reader, id, sketch, found);
        Ok(id)
    }

    /// A chunk with this content that can be relied on, and those that cannot.
    fn look_up(&mut self, hash: ChunkHash) -> Result<(Option<ChunkId>, Vec<ChunkId>)> {
        let mut known = self.reader.meta.chunks.unindexed_with_hash(hash);
        let mut lost = Vec::new();
        if known.is_none() {
            for id in self.reader.meta.chunks.indexed_with_hash(hash)? {
                match self.verified.lineage(id)? {
                    Some(_) => known = Some(id),
                    None => lost.push(id),
                }
            }
        }
        Ok((known, lost))
    }
}
