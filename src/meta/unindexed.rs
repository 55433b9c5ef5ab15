//! Chunks that the index does not have yet. They can be read, reused and leaned on like any other.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::index::Location;
use crate::pack::frame::{ChunkEntry, Coding, Placed, Stored};
use crate::pack::{ChunkHash, ChunkId};
use crate::reduce::sketch::{SUPER_FINGERPRINTS, Sketch};

/// For each super-fingerprint of a chunk, the last unindexed chunk before it that had the same.
pub type RecentPrints = [Option<ChunkId>; SUPER_FINGERPRINTS];

#[derive(Clone, Debug)]
pub enum Whereabouts {
    Memory(Arc<Stored>),
    Pack(Location),
}

impl Whereabouts {
    pub fn bases(&self) -> &[ChunkId] {
        match self {
            Self::Memory(stored) => &stored.entry.bases,
            Self::Pack(location) => &location.bases,
        }
    }

    pub fn coding(&self) -> Coding {
        match self {
            Self::Memory(stored) => stored.entry.coding(),
            Self::Pack(location) => location.coding,
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Unindexed {
    chunks: HashMap<ChunkId, Whereabouts>,
    /// Chunks that have their ids, hashes and prints here, and are still being encoded.
    announced: HashSet<ChunkId>,
    hashes: HashMap<ChunkHash, ChunkId>,
    prints: HashMap<u32, ChunkId>,
}

fn prints(entry: &ChunkEntry) -> impl Iterator<Item = u32> {
    entry.sketch.iter().flat_map(Sketch::super_fingerprints)
}

impl Unindexed {
    pub fn len(&self) -> usize {
        self.chunks.len()
    }

    pub fn get(&self, id: ChunkId) -> Option<Whereabouts> {
        self.chunks.get(&id).cloned()
    }

    pub fn with_hash(&self, hash: ChunkHash) -> Option<ChunkId> {
        self.hashes.get(&hash).copied()
    }

    fn with_print(&self, print: u32) -> Option<ChunkId> {
        self.prints.get(&print).copied()
    }

    pub fn is_announced(&self, id: ChunkId) -> bool {
        self.announced.contains(&id)
    }

    pub fn has_announced_below(&self, id: ChunkId) -> bool {
        self.announced.iter().any(|&announced| announced < id)
    }

    pub fn announce(&mut self, id: ChunkId, hash: ChunkHash, sketch: Option<Sketch>) -> RecentPrints {
        self.announced.insert(id);
        self.hashes.insert(hash, id);
        sketch.map(|it| it.super_fingerprints().map(|print| self.prints.insert(print, id))).unwrap_or_default()
    }

    pub fn add(&mut self, stored: &Arc<Stored>) {
        self.announced.remove(&stored.entry.id);
        self.chunks.insert(stored.entry.id, Whereabouts::Memory(Arc::clone(stored)));
    }

    /// Lets go of the bytes of a chunk that is now in a pack.
    pub fn place(&mut self, placed: &Placed) {
        if let Some(whereabouts) = self.chunks.get_mut(&placed.entry.id) {
            *whereabouts = Whereabouts::Pack(placed.into());
        }
    }

    /// Forgets a chunk that the index now has, unless a newer copy is on its way.
    pub fn retire(&mut self, Placed { entry, place, .. }: &Placed) {
        if matches!(self.chunks.get(&entry.id), Some(Whereabouts::Pack(location)) if location.place == *place) {
            self.chunks.remove(&entry.id);
            self.hashes.remove(&entry.hash);
            for print in prints(entry) {
                if self.with_print(print) == Some(entry.id) {
                    self.prints.remove(&print);
                }
            }
        }
    }
}
