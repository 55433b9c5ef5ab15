//! Turns a chunk's id into its bytes.
//!
//! No byte leaves here before its BLAKE3 hash has agreed with the index.

use std::collections::HashMap;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, OnceLock};

use super::cache::Cache;
use super::frames::{Frames, Locks, Repairs};
use super::lingering::Lingering;
use super::pieces::Pieces;
use crate::budget::ReaderBudget;
use crate::error::{Damage, Doing, Error, Result};
use crate::meta::{Mark, Meta, Whereabouts};
use crate::pack::frame::{ChunkEntry, Coding, Stored};
use crate::pack::identity::Feature;
use crate::pack::{ChunkHash, ChunkId, Place, Wait};
use crate::reduce::delta;
use crate::reduce::gzip::Recipe;
use crate::reduce::gzip::helper::MAX_TEXT_BYTES;

pub type Bytes = Arc<Vec<u8>>;

/// Far more than a writer makes one chunk need; it bounds the work that a forged store can ask for.
pub(super) const MAX_VISITS: usize = 64;

/// What a read may lean on. The text of a piece leans on no piece, which bounds the work of a forged store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Needs {
    Anything,
    NoPiece,
}

/// A chunk's bytes, which are hashed when they are first read for their own sake. A chunk that only serves as a base is
/// not hashed: the hash of the delta that is built on it covers it.
struct Decoded {
    bytes: Bytes,
    hash: ChunkHash,
    is_right: OnceLock<bool>,
    /// What it was decoded from.
    bases: Vec<ChunkId>,
}

pub struct Reader {
    pub(super) meta: Arc<Meta>,
    chunks: Cache<ChunkId, Decoded>,
    pub frames: Frames,
    chunk_locks: Locks,
    lingering: Lingering,
    pieces: Pieces<Decoded>,
    hits: AtomicI64,
    misses: AtomicI64,
}

fn damaged(id: ChunkId) -> Error {
    Error::Damaged(Damage::Chunk(id.0))
}

fn waiting_if_need_be<T>(read: impl Fn(Wait) -> Result<T>) -> Result<T> {
    match read(Wait::Never) {
        Err(Error::WouldWait) => read(Wait::ForVolumes),
        outcome => outcome,
    }
}

impl Reader {
    pub(super) fn new(meta: &Arc<Meta>, budget: ReaderBudget, repairs: Repairs) -> Self {
        Self {
            meta: Arc::clone(meta),
            chunks: Cache::new(budget.chunk_bytes()),
            frames: Frames::new(meta, budget, repairs),
            chunk_locks: Locks::new(),
            lingering: Lingering::new(),
            pieces: Pieces::new(budget.piece_bytes()),
            hits: AtomicI64::new(0),
            misses: AtomicI64::new(0),
        }
    }

    /// How many of the chunks that files were read from were in the cache, and how many were not.
    pub fn hits_and_misses(&self) -> [u64; 2] {
        [&self.hits, &self.misses].map(|count| count.load(Ordering::Relaxed).try_into().unwrap_or(0))
    }

    /// The chunk's bytes, or [`Error::Damaged`] if they are lost.
    pub fn read(&self, id: ChunkId) -> Result<Bytes> {
        waiting_if_need_be(|wait| self.read_chunk(id, wait))
    }

    /// Brings a chunk of a stream into the cache. The stream's next version will need this chunk, and not its bases.
    /// For a slice whose piece is yet to be rebuilt, it returns that piece instead.
    pub(super) fn fetch(&self, id: ChunkId) -> Option<ChunkId> {
        let fetched = match self.checked(id, Wait::Never, Needs::Anything) {
            Err(Error::WouldWait) => match self.locate(id) {
                Ok(slice) if slice.coding() == Coding::Slice => return slice.bases().first().copied(),
                _ => self.checked(id, Wait::ForVolumes, Needs::Anything),
            },
            fetched => fetched,
        };
        // Errors are ignored here: the read that needs a chunk reports what is wrong with it.
        if let Ok(decoded) = fetched {
            self.lingering.remove(id);
            self.lingering.add(&decoded.bases, |base| self.chunks.demote(&base));
        }
        None
    }

    /// A frame that is worth decoding ahead.
    pub(super) fn take_wanted_frame(&self) -> Option<Place> {
        self.frames.take_wanted().filter(|(_, first)| self.chunks.get(first).is_none()).map(|(place, _)| place)
    }

    /// Brings a chunk into the cache without the rest of its frame, if that can be done. This is for a read whose
    /// neighbours are not wanted. What goes wrong is left to [`Reader::read`], which reads the frame and repairs it.
    pub fn fetch_alone(&self, id: ChunkId) {
        if self.chunks.get(&id).is_none()
            && let Ok(Whereabouts::Pack(location)) = self.locate(id)
            && let Some(bytes) = self.frames.read_uncompressed(id, &location)
            && ChunkHash::of(&bytes) == location.hash
        {
            self.keep(id, bytes, location.hash);
            // The read that follows finds the chunk in the cache, and counts that as a hit.
            self.hits.fetch_sub(1, Ordering::Relaxed);
            self.misses.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// As [`Reader::read`], for the read of a file, which may not be allowed to wait.
    pub fn read_or_refuse(&self, id: ChunkId, wait: Wait) -> Result<Bytes> {
        let count = if self.chunks.get(&id).is_some() { &self.hits } else { &self.misses };
        let bytes = if wait == Wait::Never { self.read_chunk(id, wait) } else { self.read(id) }?;
        count.fetch_add(1, Ordering::Relaxed);
        Ok(bytes)
    }

    fn read_chunk(&self, id: ChunkId, wait: Wait) -> Result<Bytes> {
        self.checked(id, wait, Needs::Anything).map(|decoded| Arc::clone(&decoded.bytes))
    }

    fn checked(&self, id: ChunkId, wait: Wait, needs: Needs) -> Result<Arc<Decoded>> {
        let decoded = match self.chunks.get(&id) {
            Some(decoded) => decoded,
            None => {
                let _alone = self.chunk_locks.lock(id.0, wait);
                self.decode(id, &mut HashMap::new(), wait, needs)?
            }
        };
        if *decoded.is_right.get_or_init(|| ChunkHash::of(&decoded.bytes) == decoded.hash) {
            Ok(decoded)
        } else {
            Err(damaged(id))
        }
    }

    /// As [`Reader::read`], with `None` for a chunk that is lost.
    pub fn read_unless_lost(&self, id: ChunkId) -> Result<Option<Bytes>> {
        match self.read(id) {
            Err(Error::Damaged(_)) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// Whether a chunk can be read. Rebuilding a piece is slow, and was seen to work when the piece was made. So of a
    /// piece and its slices this checks only all that they are made from, unless they are marked as lost.
    pub fn is_readable(&self, id: ChunkId) -> Result<bool> {
        let is_spared = self.is_inflated(id)? && !self.meta.lock_tree().is_marked(Mark::LostChunk, id.0)?;
        if !is_spared {
            return Ok(self.read_unless_lost(id)?.is_some());
        }
        let Some(stored) = self.stored_as_is(id, Wait::ForVolumes)? else { return Ok(false) };
        let piece = if stored.entry.coding() == Coding::Slice { stored.entry.bases[0] } else { id };
        self.pieces.remembering_last(piece, || match self.recipe_and_text(piece) {
            // It may be a piece that was lost and stored again whole.
            Err(Error::Damaged(_)) => Ok(self.read_unless_lost(id)?.is_some()),
            made_from => made_from.map(|_| true),
        })
    }

    /// Whether it is a piece of a gzip file, or a slice of one.
    pub fn is_inflated(&self, id: ChunkId) -> Result<bool> {
        Ok(self.meta.settings().version.has(Feature::Inflated)
            && self.meta.chunks.locate(id)?.is_some_and(|it| it.coding() != Coding::Delta))
    }

    /// What a piece is rebuilt from.
    pub fn recipe_and_text(&self, piece: ChunkId) -> Result<(Recipe, Vec<u8>)> {
        let stored = self.stored_as_is(piece, Wait::ForVolumes)?.filter(|it| it.entry.coding() == Coding::Piece);
        let Stored { entry, delta } = stored.ok_or_else(|| damaged(piece))?;
        let recipe = Recipe::parse(&delta.literals).map_err(|_| damaged(piece))?;
        let text = self.text(&recipe, &entry.bases)?.ok_or_else(|| damaged(piece))?;
        Ok((recipe, text))
    }

    /// The text that a recipe makes of these chunks, or `None` if they do not fit it.
    pub fn text(&self, recipe: &Recipe, bases: &[ChunkId]) -> Result<Option<Vec<u8>>> {
        let mut room = MAX_TEXT_BYTES;
        let mut chunks = Vec::new();
        for &base in bases {
            let chunk = waiting_if_need_be(|wait| self.checked(base, wait, Needs::NoPiece))?;
            let Some(left) = room.checked_sub(chunk.bytes.len()) else { return Ok(None) };
            room = left;
            chunks.push(chunk);
        }
        Ok(recipe.text(&Vec::from_iter(chunks.iter().map(|chunk| chunk.bytes.as_slice()))).ok())
    }

    fn piece(&self, id: ChunkId, hash: ChunkHash, wait: Wait) -> Result<Arc<Decoded>> {
        self.pieces.get_or_rebuild(id, wait, || {
            let (recipe, text) = self.recipe_and_text(id)?;
            let bytes = recipe.rebuild(&text).doing("rebuild", "part of a gzip file")?.ok_or_else(|| damaged(id))?;
            let len = bytes.len();
            Ok((Decoded { bytes: Arc::new(bytes), hash, is_right: OnceLock::new(), bases: Vec::new() }, len))
        })
    }

    /// A chunk in the form that it is stored in, or `None` if that does not decode to it.
    pub fn stored(&self, id: ChunkId) -> Result<Option<Stored>> {
        if self.is_readable(id)? { self.stored_as_is(id, Wait::ForVolumes) } else { Ok(None) }
    }

    /// As [`Reader::stored`], also for a delta whose bases are not to be had. Only its frame is checked.
    pub fn stored_as_is(&self, id: ChunkId, wait: Wait) -> Result<Option<Stored>> {
        let stored = self.locate(id).and_then(|whereabouts| match whereabouts {
            Whereabouts::Memory(stored) => Ok(Some((*stored).clone())),
            Whereabouts::Pack(location) => {
                Ok(self.frames.get(location.place, wait)?.stored(id).filter(|it| it.entry.hash == location.hash))
            }
        });
        match stored {
            Err(Error::Damaged(_)) => Ok(None),
            stored => stored,
        }
    }

    /// Caches bytes whose hash the caller has just taken.
    pub(super) fn remember(&self, id: ChunkId, bytes: &[u8], hash: ChunkHash) {
        self.keep(id, bytes.to_vec(), hash);
    }

    fn keep(&self, id: ChunkId, bytes: Vec<u8>, hash: ChunkHash) {
        let decoded = Arc::new(Decoded { bytes: Arc::new(bytes), hash, is_right: true.into(), bases: Vec::new() });
        self.chunks.insert(id, &decoded, decoded.bytes.len());
    }

    pub(super) fn forget(&self, id: ChunkId) {
        self.chunks.remove(&id);
    }

    fn locate(&self, id: ChunkId) -> Result<Whereabouts> {
        self.meta.chunks.locate(id)?.ok_or_else(|| damaged(id))
    }

    /// Decodes a chunk, and first its bases. `visited` holds the bases for the length of one read, as a small cache
    /// might drop them.
    fn decode(
        &self,
        id: ChunkId,
        visited: &mut HashMap<ChunkId, Option<Arc<Decoded>>>,
        wait: Wait,
        needs: Needs,
    ) -> Result<Arc<Decoded>> {
        if let Some(decoded) = self.chunks.get(&id).or_else(|| visited.get(&id).cloned().flatten()) {
            return Ok(decoded);
        }
        if visited.insert(id, None).is_some() || visited.len() > MAX_VISITS {
            return Err(damaged(id));
        }
        let whereabouts = self.locate(id)?;
        match (&whereabouts, whereabouts.coding(), needs) {
            (Whereabouts::Pack(location), Coding::Piece, Needs::Anything) => {
                let piece = self.piece(id, location.hash, wait)?;
                visited.insert(id, Some(Arc::clone(&piece)));
                return Ok(piece);
            }
            (_, Coding::Piece, _) => return Err(damaged(id)),
            _ => {}
        }
        let bases: Vec<Arc<Decoded>> =
            whereabouts.bases().iter().map(|&base| self.decode(base, visited, wait, needs)).collect::<Result<_>>()?;
        let bases: Vec<&[u8]> = bases.iter().map(|base| base.bytes.as_slice()).collect();
        let rebuild = |(entry, instructions, literals): (&ChunkEntry, &[u8], &[u8])| {
            delta::decode(instructions, literals, &bases, entry.len as usize).ok()
        };
        let (bytes, hash) = match &whereabouts {
            Whereabouts::Memory(stored) => {
                (rebuild((&stored.entry, &stored.delta.instructions, &stored.delta.literals)), stored.entry.hash)
            }
            Whereabouts::Pack(location) => {
                (self.frames.get(location.place, wait)?.chunk(id).and_then(rebuild), location.hash)
            }
        };
        let decoded = Arc::new(Decoded {
            bytes: Arc::new(bytes.ok_or_else(|| damaged(id))?),
            hash,
            is_right: OnceLock::new(),
            bases: whereabouts.bases().to_vec(),
        });
        self.chunks.insert(id, &decoded, decoded.bytes.len());
        visited.insert(id, Some(Arc::clone(&decoded)));
        Ok(decoded)
    }
}
