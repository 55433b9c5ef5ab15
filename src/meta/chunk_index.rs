//! Where each chunk is, which chunks have a hash or a sketch, and who needs them.
//!
//! Workers look up here without the namespace's lock. A chunk leaves `unindexed` only after the
//! index has it, so each lookup asks in that order.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Condvar, Mutex};

use super::database::Database;
use super::index::{ChunkRow, Index, Reach};
use super::unindexed::{RecentPrints, Unindexed, Whereabouts};
use crate::error::Result;
use crate::pack::frame::{Placed, Stored};
use crate::pack::{ChunkHash, ChunkId};
use crate::reduce::sketch::Sketch;

pub struct ChunkIndex {
    db: Arc<Database>,
    unindexed: Mutex<Unindexed>,
    added: Condvar,
    counted_below: AtomicU64,
}

impl ChunkIndex {
    pub(super) fn new(db: &Arc<Database>) -> Self {
        let counted_below = db.peek(|index| index.summary.next.chunk).into();
        Self { db: Arc::clone(db), unindexed: Mutex::default(), added: Condvar::new(), counted_below }
    }

    /// `None` if no pack is known to hold it.
    pub fn locate(&self, id: ChunkId) -> Result<Option<Whereabouts>> {
        let unindexed = self.unindexed.lock().get(id);
        match unindexed {
            None => Ok(self.row(id)?.location.map(Whereabouts::Pack)),
            found => Ok(found),
        }
    }

    /// Where a chunk is that has no row yet. It waits for one that is announced and not yet added.
    pub fn unindexed_once_added(&self, id: ChunkId) -> Option<Whereabouts> {
        let mut unindexed = self.unindexed.lock();
        self.added.wait_while(&mut unindexed, |unindexed| unindexed.is_announced(id));
        unindexed.get(id)
    }

    /// Waits until each announced chunk below `id` is added.
    pub fn await_added_below(&self, id: ChunkId) {
        self.added.wait_while(&mut self.unindexed.lock(), |unindexed| unindexed.has_announced_below(id));
    }

    pub fn unindexed_with_hash(&self, hash: ChunkHash) -> Option<ChunkId> {
        self.unindexed.lock().with_hash(hash)
    }

    pub fn unindexed_count(&self) -> usize {
        self.unindexed.lock().len()
    }

    pub fn row(&self, id: ChunkId) -> Result<ChunkRow> {
        self.db.run(|index| index.chunk(id))
    }

    /// The rows of these chunks, and of all that they lean on.
    pub fn with_ancestors(&self, ids: &[ChunkId]) -> Result<BTreeMap<ChunkId, ChunkRow>> {
        let mut rows = BTreeMap::new();
        let mut wanted = ids.to_vec();
        while let Some(id) = wanted.pop() {
            if let Entry::Vacant(entry) = rows.entry(id) {
                wanted.extend(entry.insert(self.row(id)?).bases());
            }
        }
        Ok(rows)
    }

    /// A chunk from this id on may have a row, and no count yet of the extent that it was written for.
    pub fn counted_below(&self) -> ChunkId {
        ChunkId(self.counted_below.load(Ordering::SeqCst))
    }

    pub(super) fn note_counted_below(&self, id: u64) {
        self.counted_below.fetch_max(id, Ordering::SeqCst);
    }

    /// The chunks with this content that have rows, the newest last.
    pub fn indexed_with_hash(&self, hash: ChunkHash, reach: Reach) -> Result<Vec<ChunkId>> {
        self.db.run(|index| index.chunks_with_hash(hash, reach))
    }

    /// For each super-fingerprint of a sketch, the newest chunk that had it. They are hints, and may be gone.
    pub fn resembling(&self, sketch: &Sketch, recent: &RecentPrints, reach: Reach) -> Result<Vec<ChunkId>> {
        self.db.run(|index| {
            let look_up = |(print, hit): (u32, &Option<ChunkId>)| {
                hit.map(Ok).or_else(|| index.chunk_with_print(print, reach).transpose())
            };
            sketch.super_fingerprints().into_iter().zip(recent).filter_map(look_up).collect()
        })
    }

    /// No later chunk takes a lookup of [`Reach::Far`] to find. `None` if no chunk does.
    pub fn newest_far(&self) -> Option<ChunkId> {
        self.db.peek(Index::newest_far_chunk)
    }

    /// The index is incomplete while a needed chunk may lie in a pack that could not be read. No chunk
    /// below this id may then be given up, whatever its counts say. It is 0 while the index is complete.
    pub fn incomplete_below(&self) -> Result<ChunkId> {
        self.db.run(|index| index.bases_unknown_below())
    }

    /// Lets a new chunk be found by its hash and its sketch. [`ChunkIndex::add`] must follow.
    pub fn announce(&self, id: ChunkId, hash: ChunkHash, sketch: Option<Sketch>) -> RecentPrints {
        self.unindexed.lock().announce(id, hash, sketch)
    }

    /// Takes in a new chunk, which is read from memory until it is placed.
    pub fn add(&self, stored: &Arc<Stored>) {
        self.unindexed.lock().add(stored);
        self.added.notify_all();
    }

    /// Records that these unindexed chunks are in a pack now, which frees their bytes from memory.
    pub fn place(&self, chunks: &[Placed]) {
        let mut unindexed = self.unindexed.lock();
        chunks.iter().for_each(|chunk| unindexed.place(chunk));
    }

    /// Forgets these chunks as unindexed, now that the index has rows for them.
    pub(super) fn retire(&self, chunks: &[Placed]) {
        let mut unindexed = self.unindexed.lock();
        chunks.iter().for_each(|chunk| unindexed.retire(chunk));
    }
}
