//! Keeps room on the store's disk, so that a full disk stops new data and nothing else.
//!
//! While there is room, part of it is held so that no other program can take it, and new data is
//! accepted only then. When the disk runs short, half is let go, for whatever needs it. Another
//! program may take that first, so the other half is in slabs, which become packs or segments
//! without ever being free. The standbys of `standby.rs` do the same for a store that was closed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::{PackStore, standby};
use crate::codes::parity;
use crate::error::{Doing, Error, Result};
use crate::volume::local::{PAGE_BYTES, Room, Space};

const MIN_BYTES: u64 = 1 << 20;
const MAX_BYTES: u64 = 192 << 20;
const SHARE_OF_DISK: u64 = 12;

/// A slab is at least this large, so that it holds any frame made of chunks of the usual size.
const MIN_SLAB_BYTES: u64 = 512 << 10;

/// A disk is cramped if it is no larger than `SMALL_DISK_BYTES`, or has less free than `CRAMPED_RESERVES` times the
/// reserve. There the standbys are at their largest.
const SMALL_DISK_BYTES: u64 = 256 << 20;
const CRAMPED_RESERVES: u64 = 4;
/// On a disk that is not cramped, a standby pack is kept only once the store has `PACKS_PER_STANDBY` packs' worth of
/// data, and the journal's standby grows by one part in `JOURNAL_STANDBY_SHARE` of the packs' size.
const PACKS_PER_STANDBY: u64 = 64;
const JOURNAL_STANDBY_SHARE: u64 = 1024;
const MAX_JOURNAL_STANDBY_BYTES: u64 = 32 << 20;

/// A pack is full at this size, or at a share of a small disk, where reclaiming must be able to
/// copy one into the reserve.
const PACK_BYTES: u64 = 16 << 20;
const MIN_PACK_BYTES: u64 = 256 << 10;
const PACKS_PER_DISK: u64 = 64;

pub fn full_pack_bytes(pack_store: &PackStore) -> u64 {
    // So that a benchmark can have very many packs on a disk of the usual size.
    #[cfg(feature = "lab")]
    if let Some(bytes) = std::env::var("MENDFS_LAB_PACK_BYTES").ok().and_then(|bytes| bytes.parse().ok()) {
        return bytes;
    }
    (pack_store.smallest_disk_bytes() / PACKS_PER_DISK).clamp(MIN_PACK_BYTES, PACK_BYTES)
}

/// What a new file is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Journal,
    Pack,
}

pub struct Reserve {
    pack_store: Arc<PackStore>,
    bytes: u64,
    pack_bytes: u64,
    slab_bytes: u64,
    held: Mutex<Held>,
    /// The sum of `held`, which can be read without its lock.
    held_bytes: AtomicU64,
}

#[derive(Default)]
struct Held {
    loose: Option<Box<dyn Room>>,
    slabs: Vec<Box<dyn Room>>,
    /// Set where the filesystem cannot allocate ahead.
    is_impossible: bool,
    /// What may still be accepted before the disk is asked again.
    credit: u64,
}

impl Reserve {
    pub fn new(pack_store: &Arc<PackStore>) -> Self {
        let pack_bytes = full_pack_bytes(pack_store);
        Self {
            pack_store: Arc::clone(pack_store),
            bytes: (pack_store.smallest_disk_bytes() / SHARE_OF_DISK).clamp(MIN_BYTES, MAX_BYTES),
            pack_bytes,
            slab_bytes: pack_bytes.max(MIN_SLAB_BYTES),
            held: Mutex::default(),
            held_bytes: AtomicU64::new(0),
        }
    }

    /// The size at which a pack is finished.
    pub fn pack_bytes(&self) -> u64 {
        self.pack_bytes
    }

    fn slab_count(&self) -> u64 {
        self.bytes / 2 / self.slab_bytes
    }

    fn loose_bytes(&self) -> u64 {
        self.bytes - self.slab_count() * self.slab_bytes
    }

    /// How much may be accepted and not yet written, for the slabs to be sure to take it. No frame
    /// spans two of them, so they cannot be filled to the end.
    pub fn covers_bytes(&self) -> u64 {
        self.slab_count() * self.slab_bytes / 2
    }

    /// The size of the disk, or of the volumes if they are disks, and what new data may take of it.
    pub fn space(&self) -> Result<Space> {
        let margin = self.bytes / 2;
        self.space_on_volumes(margin).map_or_else(|| self.space_here(margin), Ok)
    }

    /// The volumes' space less a reserve, as deleting takes room on the volumes before it frees any.
    fn space_on_volumes(&self, margin: u64) -> Option<Space> {
        let space = self.pack_store.remote()?.space()?;
        Some(Space { free: space.free.saturating_sub(self.bytes + margin), ..space })
    }

    fn space_here(&self, margin: u64) -> Result<Space> {
        let space = self.pack_store.disk().space().doing("measure", "the store's disk")?;
        let missing = self.bytes - self.held_bytes.load(Ordering::Relaxed);
        Ok(Space { total: space.total, free: space.free.saturating_sub(missing + margin) })
    }

    /// What is free beyond the reserve and `margin`, both here and on the volumes.
    fn free_beyond(&self, margin: u64) -> Result<u64> {
        Ok(self.space_here(margin)?.free.min(self.space_on_volumes(margin).map_or(u64::MAX, |space| space.free)))
    }

    /// Whether the store's own disk has `bytes` more free than the reserve.
    pub fn has_room(&self, bytes: u64) -> bool {
        self.space_here(self.bytes / 2).is_ok_and(|space| space.free > bytes)
    }

    /// Whether new data is refused.
    pub fn is_full(&self) -> bool {
        self.free_beyond(self.bytes / 2).is_ok_and(|free| free == 0)
    }

    /// Accepts `bytes` of new data, or fails with [`Error::Full`].
    pub fn admit(&self, bytes: u64) -> Result<()> {
        let mut held = self.held.lock();
        if held.credit <= bytes {
            let free = self.free_beyond(self.bytes / 2)?;
            if free <= bytes {
                return Err(Error::Full);
            }
            self.hold(&mut held)?;
            held.credit = free.min(bytes + self.covers_bytes() / 8);
        }
        held.credit -= bytes;
        Ok(())
    }

    /// Accepts a change that stores no data and frees none. Such changes are still accepted for a while after new data
    /// has been refused, but never into the reserve.
    pub fn admit_change(&self) -> Result<()> {
        match self.admit(PAGE_BYTES as u64) {
            Err(Error::Full) if self.free_beyond(self.bytes / 8)? > 0 => Ok(()),
            admitted => admitted,
        }
    }

    /// Makes the next admission measure the disk again, as a commit takes whole pages, however little was admitted for
    /// it.
    pub fn note_commit(&self) {
        self.held.lock().credit = 0;
    }

    fn hold(&self, held: &mut Held) -> Result<()> {
        let mut top_up = || -> std::io::Result<()> {
            while !held.is_impossible && (held.slabs.len() as u64) < self.slab_count() {
                held.slabs.push(self.pack_store.disk().hold(self.slab_bytes)?);
            }
            if !held.is_impossible && held.loose.is_none() {
                held.loose = Some(self.pack_store.disk().hold(self.loose_bytes())?);
            }
            Ok(())
        };
        let topped_up = top_up().doing("reserve space on", "the store's disk");
        self.count(held);
        match topped_up {
            Ok(()) | Err(Error::Full) => topped_up,
            Err(error) => {
                // The filesystem cannot allocate ahead, so go on without. What is not held is still subtracted from the
                // free space, so new data stops just as early.
                log::info!("{error}");
                held.is_impossible = true;
                Ok(())
            }
        }
    }

    fn count(&self, held: &mut Held) {
        let loose = held.loose.as_ref().map_or(0, |_| self.loose_bytes());
        self.held_bytes.store(loose + held.slabs.len() as u64 * self.slab_bytes, Ordering::Relaxed);
        held.credit = 0;
    }

    /// Whether the disk has `bytes` free, after letting half of the reserve go if it had not.
    pub fn make_room(&self, bytes: u64) -> bool {
        let has_room = || self.pack_store.disk().space().is_ok_and(|space| space.free >= bytes);
        has_room() || {
            self.release();
            has_room()
        }
    }

    /// As [`Reserve::make_room`], for what can wait: it must leave enough to reclaim with.
    pub fn can_afford(&self, bytes: u64) -> bool {
        self.bytes_for_copies().is_ok_and(|room| room >= bytes + self.slab_bytes) && self.make_room(bytes)
    }

    /// Lets go of the half that is not in slabs.
    pub fn release(&self) {
        let mut held = self.held.lock();
        held.loose = None;
        self.count(&mut held);
    }

    /// Lets go of the whole reserve. No accepted data may be waiting to be written.
    pub fn release_all(&self) {
        self.held.lock().slabs.clear();
        self.release();
    }

    /// Runs `write`, and again with half of the reserve let go if the disk was full.
    pub fn spend<T>(&self, mut write: impl FnMut() -> Result<T>) -> Result<T> {
        match write() {
            Err(Error::Full) => {
                self.release();
                self.pack_store.disk().refresh_space();
                write()
            }
            outcome => outcome,
        }
    }

    /// The most that reclaiming could write, with all of the reserve and the standby pack.
    fn bytes_for_copies(&self) -> Result<u64> {
        let free = self.pack_store.disk().space().doing("measure", "the store's disk")?.free;
        Ok(free + self.held_bytes.load(Ordering::Relaxed) + self.pack_store.room_in(standby::FOR_PACK))
    }

    /// Whether reclaiming can write `bytes`, here and on the volumes.
    pub fn can_copy(&self, bytes: u64) -> Result<bool> {
        if self.pack_store.remote().and_then(|remote| remote.space()).is_some_and(|space| space.free < bytes) {
            return Ok(false);
        }
        if self.bytes_for_copies()? >= bytes {
            return Ok(true);
        }
        self.pack_store.disk().refresh_space();
        Ok(self.bytes_for_copies()? >= bytes)
    }

    /// Makes `name` a file with room for `bytes`, without asking the disk for any. False if none is left.
    pub fn provide(&self, name: &str, purpose: Purpose, bytes: u64) -> Result<bool> {
        self.pack_store.clear_the_way(name)?;
        if purpose == Purpose::Journal && self.pack_store.take_standby(standby::FOR_JOURNAL, name, bytes)? {
            return Ok(true);
        }
        let mut held = self.held.lock();
        let slab = held.slabs.pop();
        self.count(&mut held);
        drop(held);
        match slab {
            // If the slab is too small or cannot be given a name, free it and make an empty file, which can use the
            // freed space unless another program takes it first.
            Some(slab) if bytes > self.slab_bytes || slab.name(name).is_err() => {
                drop(slab);
                self.pack_store.disk().replace(name, &[]).doing("make", name).map(|()| true)
            }
            Some(_) => Ok(true),
            None => self.pack_store.take_standby(standby::FOR_PACK, name, bytes),
        }
    }

    /// Sizes the standbys for packs and a checkpoint of these sizes, as far as the disk has room.
    pub fn keep_standbys(&self, packs_bytes: u64, parity_percent: u8, checkpoint_bytes: u64) {
        let Ok(space) = self.pack_store.disk().space() else { return };
        let is_cramped = space.total <= SMALL_DISK_BYTES || space.free < CRAMPED_RESERVES * self.bytes;
        let for_rows = (packs_bytes / JOURNAL_STANDBY_SHARE).max(if is_cramped { 2 * checkpoint_bytes } else { 0 });
        let for_journal = standby::MIN_BYTES + for_rows.min(MAX_JOURNAL_STANDBY_BYTES) / 8192 * 8192;
        self.pack_store.standby_bytes.store(for_journal, Ordering::Relaxed);
        // A pack can exceed its full size by one frame, so allow for that in the room for copying one.
        let copy = packs_bytes.min(self.pack_bytes + MIN_SLAB_BYTES);
        let wants_pack = packs_bytes > 0 && (is_cramped || packs_bytes >= PACKS_PER_STANDBY * self.pack_bytes);
        let for_pack = if wants_pack { copy + parity::encoded_len(copy as usize, parity_percent) as u64 } else { 0 };

        self.pack_store.standby_pack_bytes.store(for_pack.min(self.pack_bytes), Ordering::Relaxed);

        let size = |name: &str, bytes: u64| {
            let is_affordable =
                self.pack_store.disk().space().is_ok_and(|space| space.free + self.pack_store.room_in(name) >= bytes);
            if is_affordable && let Err(error) = self.pack_store.size_standby(name, bytes) {
                log::info!("{name} is not at its size: {error}");
            }
        };
        if !self.pack_store.has_standby() {
            size(standby::FOR_JOURNAL, standby::MIN_BYTES);
        }
        size(standby::FOR_JOURNAL, for_journal);
        size(standby::FOR_PACK, for_pack);
    }
}
