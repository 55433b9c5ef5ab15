//! Reads frames from the packs, and keeps the last ones decoded.
//!
//! A frame that fails its checksum sends its pack to be repaired, and is then read from the result.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use hashlink::LruCache;
use parking_lot::{Mutex, MutexGuard};

use super::cache::Cache;
use crate::budget::ReaderBudget;
use crate::error::{Damage, Error, Result};
use crate::meta::{Location, Meta};
use crate::pack::frame::Frame;
use crate::pack::{ChunkId, Depth, Encoded, FileId, Framing, HEADER_BYTES, Header, PackId, Place, Wait};
use crate::reduce::Malformed;

const LOCKS: usize = 64;

/// Compacting makes frames this long. Decoding one would hold a reader up.
const LONG_BYTES: usize = 1 << 20;

/// How many runs of long frames are followed at once.
const RUNS: usize = 16;

/// Whether a repair that a read makes is written back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repairs {
    Saved,
    Dry,
}

/// Keep two threads from decoding the same thing. Unrelated keys share a lock, so a read that may wait for a volume
/// takes none.
pub struct Locks([Mutex<()>; LOCKS]);

impl Locks {
    pub fn new() -> Self {
        Self(std::array::from_fn(|_| Mutex::new(())))
    }

    pub fn lock(&self, key: u64, wait: Wait) -> Option<MutexGuard<'_, ()>> {
        (wait == Wait::Never).then(|| self.0[key as usize % LOCKS].lock())
    }
}

pub struct Frames {
    meta: Arc<Meta>,
    budget: ReaderBudget,
    cache: Cache<Place, Frame>,
    locks: Locks,
    /// With [`Repairs::Dry`], the packs that were repaired in memory.
    dry_images: Option<Cache<PackId, Vec<u8>>>,
    loaded_bytes: AtomicU64,
    /// The long frames that were used lately, each with the frame that follows it.
    followers: Mutex<LruCache<Place, Option<Place>>>,
    /// The frame that is likely to be needed next, and its first chunk.
    wanted: Mutex<Option<(Place, ChunkId)>>,
}

impl Frames {
    pub(super) fn new(meta: &Arc<Meta>, budget: ReaderBudget, repairs: Repairs) -> Self {
        Self {
            meta: Arc::clone(meta),
            budget,
            cache: Cache::new(budget.frame_bytes()),
            locks: Locks::new(),
            dry_images: (repairs == Repairs::Dry).then(|| Cache::new(budget.dry_repair_bytes())),
            loaded_bytes: AtomicU64::new(0),
            followers: Mutex::new(LruCache::new(RUNS)),
            wanted: Mutex::new(None),
        }
    }

    /// The size of all the frames that it has read from packs.
    pub fn loaded_bytes(&self) -> u64 {
        self.loaded_bytes.load(Ordering::Relaxed)
    }

    pub(super) fn get(&self, place: Place, wait: Wait) -> Result<Arc<Frame>> {
        let frame = self.decoded(place, wait)?;
        if frame.memory_bytes() >= LONG_BYTES && self.followers.lock().get(&place).is_none() {
            self.note_first_use(place, &frame)?;
        }
        Ok(frame)
    }

    /// If a long frame follows one that was used lately, the one after it is wanted.
    fn note_first_use(&self, place: Place, frame: &Frame) -> Result<()> {
        let after = self.meta.query(|index| index.chunks_after(frame.last_id(), 1))?.pop();
        let follower = after.and_then(|(id, row)| Some((row.location?.place, id)));
        let mut followers = self.followers.lock();
        if followers.iter().any(|(_, follower)| *follower == Some(place)) {
            *self.wanted.lock() = follower;
        }
        followers.insert(place, follower.map(|(place, _)| place));
        Ok(())
    }

    pub(super) fn take_wanted(&self) -> Option<(Place, ChunkId)> {
        self.wanted.lock().take()
    }

    pub(super) fn decoded(&self, place: Place, wait: Wait) -> Result<Arc<Frame>> {
        let _alone = self.locks.lock(place.pack.0 ^ place.offset ^ (place.offset >> 12), wait);
        if let Some(frame) = self.cache.get(&place) {
            return Ok(frame);
        }
        let frame = Arc::new(
            self.load(place, wait, Framing::decode)?.ok_or_else(|| Error::Damaged(Damage::File(place.pack.name())))?,
        );
        if frame.memory_bytes() >= LONG_BYTES && self.meta.pack(place.pack).is_some_and(|info| info.level.is_some()) {
            self.cache.raise_limit_to(self.budget.compacted_frame_bytes());
        }
        self.cache.insert(place, &frame, frame.memory_bytes());
        Ok(frame)
    }

    /// A chunk's bytes without the rest of its frame, if they lie there as they are. Nothing has checked them.
    pub(super) fn read_uncompressed(&self, id: ChunkId, location: &Location) -> Option<Vec<u8>> {
        let pack_store = self.meta.pack_store();
        let place = location.place;
        let name = place.pack.name();
        let may_be_raw = location.bases.is_empty() && location.cost >= location.len;
        if !may_be_raw || !pack_store.is_local(&name) || self.cache.get(&place).is_some() {
            return None;
        }
        let read =
            |offset: usize, len| pack_store.read_or_refuse(&name, place.offset + offset as u64, len, Wait::Never);
        let header = self.meta.framing_of(place.pack).header(&read(0, HEADER_BYTES).ok()?, place).ok()?;
        let table = read(HEADER_BYTES, header.clear_table_bytes()?).ok()?;
        read(header.offset_if_raw(&table, id)?, location.len as usize).ok()
    }

    /// A copy of a frame for the open pack, or `None` if it is lost.
    pub fn copy(&self, place: Place) -> Result<Option<Encoded>> {
        self.load(place, Wait::ForVolumes, |framing, header, body| {
            framing.reframe(header, body, self.meta.framing_of_new_packs())
        })
    }

    /// Whether the disk has a frame, whatever the cache holds.
    pub(super) fn is_on_disk(&self, place: Place, wait: Wait) -> Result<bool> {
        Ok(self.load(place, wait, Framing::check)?.is_some())
    }

    fn load<T>(
        &self,
        place: Place,
        wait: Wait,
        parse: impl Fn(&Framing, &Header, Cow<'_, [u8]>) -> std::result::Result<T, Malformed>,
    ) -> Result<Option<T>> {
        let pack_store = self.meta.pack_store();
        let name = place.pack.name();
        let framing = self.meta.framing_of(place.pack);
        let read = |offset, len| pack_store.read_or_refuse(&name, place.offset + offset, len, wait);
        if let Ok(header) = framing.header(&read(0, HEADER_BYTES)?, place)
            && let Ok(parsed) = parse(&framing, &header, read(HEADER_BYTES as u64, header.body_bytes)?.into())
        {
            self.loaded_bytes.fetch_add((HEADER_BYTES + header.body_bytes) as u64, Ordering::Relaxed);
            return Ok(Some(parsed));
        }
        if wait == Wait::Never && !pack_store.is_local(&name) {
            return Err(Error::WouldWait);
        }
        let image = self.mended(place.pack)?;
        Ok(framing.find(&image, place).and_then(|(header, body)| parse(&framing, &header, body)).ok())
    }

    fn mended(&self, pack: PackId) -> Result<Arc<Vec<u8>>> {
        let Some(images) = &self.dry_images else { return self.meta.pack_store().mended(&pack.name()) };
        if let Some(image) = images.get(&pack) {
            return Ok(image);
        }
        let image = Arc::new(self.meta.pack_store().examine_suspect(&pack.name(), Depth::DryScrub)?.bytes);
        images.insert(pack, &image, image.len());
        Ok(image)
    }
}
