//! Decides whether new data may lean on a chunk: only if it and all that it needs are on the disk.
//!
//! A verdict is cached only until the next commit, as a commit may drop packs, and disks rot.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::patience::Patience;
use super::reader::{Bytes, MAX_VISITS, Reader};
use crate::error::{Error, Result};
use crate::meta::{ChunkRow, Mark, Need};
use crate::pack::frame::Coding;
use crate::pack::{ChunkId, FileId, Place};

/// The most chunks whose verdict is cached. Duplicates pass so quickly that a great many are met between two commits.
const MAX_KNOWN: usize = 1 << 15;

/// The other chunks that reading a chunk takes.
#[derive(Debug)]
pub struct Lineage {
    pub id: ChunkId,
    /// Every other chunk that it needs, sorted.
    pub ancestors: Vec<ChunkId>,
    /// The base that supplied most of its bytes.
    pub parent: Option<Arc<Lineage>>,
    /// Whether nothing needs it, so that leaning on it would keep its space from coming back.
    pub is_dying: bool,
    /// Whether it is, or leans on, a piece of a gzip file. Such a chunk is never a base, and lists no ancestors.
    pub is_inflated: bool,
}

pub struct VerifiedChunks {
    reader: Arc<Reader>,
    patience: Arc<Patience>,
    /// Never held while the disk is read.
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    sound: HashMap<ChunkId, Arc<Lineage>>,
    frames: HashMap<Place, bool>,
    has_lost_chunks: Option<bool>,
}

/// The chunks that a delta against `bases` needs, sorted.
pub fn ancestors_through<'a>(bases: impl IntoIterator<Item = &'a Arc<Lineage>>) -> Vec<ChunkId> {
    let mut all: Vec<ChunkId> =
        bases.into_iter().flat_map(|base| base.ancestors.iter().copied().chain([base.id])).collect();
    all.sort_unstable();
    all.dedup();
    all
}

impl VerifiedChunks {
    pub fn new(reader: &Arc<Reader>, patience: &Arc<Patience>) -> Self {
        Self { reader: Arc::clone(reader), patience: Arc::clone(patience), known: Mutex::default() }
    }

    pub fn forget(&self) {
        *self.known.lock() = Known::default();
    }

    pub fn has_lost_chunks(&self) -> Result<bool> {
        if let Some(has_any) = self.known.lock().has_lost_chunks {
            return Ok(has_any);
        }
        let has_any = !self.reader.meta.lock_tree().marked(Mark::LostChunk, 0, 1)?.is_empty();
        self.known.lock().has_lost_chunks = Some(has_any);
        Ok(has_any)
    }

    /// A chunk's bytes, or `None` if they are lost or not to be had in time.
    pub fn bytes(&self, id: ChunkId) -> Result<Option<Bytes>> {
        match self.patience.get(&self.reader, move |reader, wait| reader.read_or_refuse(id, wait)) {
            Err(Error::Damaged(_)) => Ok(None),
            outcome => outcome,
        }
    }

    /// `None` if the chunk cannot be relied on. It waits for a chunk that a worker has yet to encode.
    pub fn lineage(&self, id: ChunkId) -> Result<Option<Arc<Lineage>>> {
        if self.known.lock().sound.len() > MAX_KNOWN {
            self.forget();
        }
        self.trace(id, MAX_VISITS)
    }

    fn trace(&self, id: ChunkId, depth_left: usize) -> Result<Option<Arc<Lineage>>> {
        if let Some(known) = self.known.lock().sound.get(&id) {
            return Ok(Some(Arc::clone(known)));
        }
        let unindexed = self.reader.meta.chunks.unindexed_once_added(id);
        let (base_ids, coding, is_dying) = match unindexed {
            Some(whereabouts) => (whereabouts.bases().to_vec(), whereabouts.coding(), false),
            None => {
                let is_counted = id < self.reader.meta.chunks.counted_below();
                let ChunkRow { location, refs } = self.reader.meta.chunks.row(id)?;
                match location {
                    Some(location) if self.is_present(id, location.place)? => {
                        (location.bases, location.coding, is_counted && refs.need() == Need::None)
                    }
                    _ => return Ok(None),
                }
            }
        };
        let mut bases = Vec::new();
        for base in base_ids {
            let Some(depth_left) = depth_left.checked_sub(1) else { return Ok(None) };
            let Some(base) = self.trace(base, depth_left)? else { return Ok(None) };
            bases.push(base);
        }
        let has_inflated_base = bases.iter().any(|base| base.is_inflated);
        if coding == Coding::Piece && has_inflated_base {
            // No read follows a piece into another piece. The text of this one was inflated while nothing needed it.
            return Ok(None);
        }
        let is_inflated = coding != Coding::Delta || has_inflated_base;
        bases.retain(|_| !is_inflated);
        let ancestors = ancestors_through(&bases);
        let parent = bases.first().cloned();
        let lineage = Arc::new(Lineage { id, ancestors, parent, is_dying, is_inflated });
        self.known.lock().sound.insert(id, Arc::clone(&lineage));
        Ok(Some(lineage))
    }

    fn is_present(&self, id: ChunkId, place: Place) -> Result<bool> {
        if self.has_lost_chunks()? && self.reader.meta.lock_tree().is_marked(Mark::LostChunk, id.0)? {
            return Ok(false);
        }
        let known = self.known.lock();
        if known.frames.is_empty() {
            // At the first check since the verdicts were forgotten, reopen the packs: an open descriptor would still
            // read a pack that another program has deleted.
            self.reader.meta.pack_store().reopen_files();
        }
        if let Some(&is_there) = known.frames.get(&place) {
            return Ok(is_there);
        }
        drop(known);
        let is_there = match self.reader.meta.pack_store().vouches_for(&place.pack.name()) {
            Some(verdict) => verdict,
            // If the volumes are away or slow, count the chunk as absent. Writing then goes on, and only saves less
            // space.
            None => self
                .patience
                .get(&self.reader, move |reader, wait| reader.frames.is_on_disk(place, wait))?
                .unwrap_or(false),
        };
        Ok(*self.known.lock().frames.entry(place).or_insert(is_there))
    }
}
