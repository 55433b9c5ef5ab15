//! Which packs and journal segments make up the store, and how long each is.
//!
//! The file set follows the journal record by record, so it needs no index and is never behind. A file that it names is
//! never deleted; `delete.rs` has the rest of that rule.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::spares::Family;
use super::{FileId, PackId, PackStore, SegmentId, WriterId};
use crate::error::Result;
use crate::locks::{Guard, Lock, Rank};

/// A pack is durable up to a new length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct PackGrowth {
    pub pack: PackId,
    pub len: u64,
    /// The percentage of parity that it has, or is about to get.
    pub parity: u8,
    /// Who sealed its frames; `None` if they are plain. It stands in the clear part of a sealed record, not in the
    /// batch.
    #[serde(skip)]
    pub writer: Option<WriterId>,
}

/// The store's files as of one record of the journal.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Listing {
    /// Changed only by [`Listing::grow`] and [`Listing::drop_pack`], which keep the sum of their lengths.
    pub packs: BTreeMap<PackId, PackGrowth>,
    packs_bytes: u128,
    /// The highest id that a pack has had, even if that pack has been dropped.
    pub last_pack: PackId,
    /// The segments since the newest whole checkpoint began, in order, with their lengths.
    pub segments: Vec<(SegmentId, u64)>,
}

pub struct FileSet {
    pub(super) pack_store: Arc<PackStore>,
    listing: Mutex<Listing>,
    pub(super) pins: Mutex<Pins>,
    moving: Lock<()>,
}

#[derive(Default)]
pub(super) struct Pins {
    pub count: usize,
    /// The files whose deletion waits for the last pin to be released.
    pub deferred: Vec<String>,
}

impl Listing {
    /// Records a pack's new length and parity. A pack never shrinks, but its parity may change.
    pub fn grow(&mut self, growth: PackGrowth) {
        let known = self.packs.entry(growth.pack).or_insert(PackGrowth { len: 0, ..growth });
        self.packs_bytes += u128::from(growth.len.saturating_sub(known.len));
        *known = PackGrowth { len: known.len.max(growth.len), ..growth };
    }

    /// The length of each file of a family, by its number.
    pub(super) fn lens_of(&self, family: Family) -> BTreeMap<u64, u64> {
        match family {
            Family::Packs => self.packs.values().map(|pack| (pack.pack.0, pack.len)).collect(),
            Family::Journal => self.segments.iter().map(|(segment, len)| (segment.0, *len)).collect(),
        }
    }

    pub fn drop_pack(&mut self, pack: PackId) {
        self.packs_bytes -= self.packs.remove(&pack).map_or(0, |dropped| u128::from(dropped.len));
    }
}

impl FileSet {
    pub fn new(pack_store: &Arc<PackStore>, listing: Listing) -> Self {
        Self {
            pack_store: Arc::clone(pack_store),
            listing: Mutex::new(listing),
            pins: Mutex::default(),
            moving: Lock::new(Rank::Moving, ()),
        }
    }

    pub fn pack_store(&self) -> &PackStore {
        &self.pack_store
    }

    /// Makes the changes of one record, in one step.
    pub fn follow(&self, record: impl FnOnce(&mut Listing)) {
        record(&mut self.listing.lock());
    }

    pub fn listing(&self) -> Listing {
        self.listing.lock().clone()
    }

    pub fn pack(&self, pack: PackId) -> Option<PackGrowth> {
        self.listing.lock().packs.get(&pack).copied()
    }

    pub fn last_pack(&self) -> PackId {
        self.listing.lock().last_pack
    }

    pub fn segments(&self) -> Vec<(SegmentId, u64)> {
        self.listing.lock().segments.clone()
    }

    pub fn pack_count(&self) -> usize {
        self.listing.lock().packs.len()
    }

    pub fn packs_bytes(&self) -> u64 {
        self.listing.lock().packs_bytes.try_into().unwrap_or(u64::MAX)
    }

    /// Whether the file, or the one that it is the parity of, is part of the store.
    pub fn names(&self, name: &str) -> bool {
        let listing = self.listing.lock();
        PackId::in_path(name).is_some_and(|pack| listing.packs.contains_key(&pack))
            || SegmentId::in_path(name).is_some_and(|id| listing.segments.iter().any(|&(segment, _)| segment == id))
    }

    /// The files of packs that the store does not have: those that it has dropped, and those that
    /// were written after its last commit.
    pub fn strays(&self) -> Result<(Vec<PackId>, Vec<PackId>)> {
        let found = self.pack_store.list_everywhere::<PackId>()?;
        let listing = self.listing.lock();
        let unnamed = found.into_iter().filter(|pack| !listing.packs.contains_key(pack));
        Ok(unnamed.partition(|&pack| pack <= listing.last_pack))
    }

    /// The lock that is held to move chunks out of a pack, or to keep them from being moved.
    #[track_caller]
    pub fn lock_moving(&self) -> Guard<'_, ()> {
        self.moving.lock()
    }

    pub fn try_lock_moving(&self) -> Option<Guard<'_, ()>> {
        self.moving.try_lock()
    }
}
