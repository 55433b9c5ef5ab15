//! Keeps room on the store's disk, so that a full disk stops new data and nothing else.
//!
//! While there is room, part of it is held so that no other program can take it. It is let go when
//! the disk runs short, for the writes that were already accepted, for deletes and for reclaiming.
//! New data is accepted only while it is held.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::{Remote, Shelf};
use crate::error::{Doing, Error, Result};
use crate::volume::local::{Disk, Open, Space};

/// Stays while the store is closed: enough to delete and reclaim on a disk that filled up meanwhile.
const SPARE_FILE: &str = "spare-space";
const SPARE_BYTES: usize = 128 << 10;

const MIN_BYTES: u64 = 1 << 20;
const MAX_BYTES: u64 = 192 << 20;
const SHARE_OF_DISK: u64 = 12;

pub struct Reserve {
    disk: Arc<dyn Disk>,
    remote: Option<Arc<Remote>>,
    bytes: u64,
    is_held: AtomicBool,
    /// What may still be accepted before the disk is asked again.
    credit: Mutex<u64>,
}

impl Reserve {
    pub fn new(shelf: &Shelf) -> Self {
        let (disk, remote): (Arc<dyn Disk>, Option<Arc<Remote>>) = (Arc::clone(shelf.disk()), shelf.remote().cloned());
        let total: u64 = shelf.smallest_disk_bytes();
        let bytes: u64 = (total / SHARE_OF_DISK).clamp(MIN_BYTES, MAX_BYTES);
        Self { disk, remote, bytes, is_held: AtomicBool::new(false), credit: Mutex::new(0) }
    }

    /// How much may be accepted and not yet written, for the reserve to be sure to take it.
    pub fn covers_bytes(&self) -> u64 {
        self.bytes / 4
    }

    /// The size of the disk, or of the volumes if they are disks, and what new data may take of it.
    pub fn space(&self) -> Result<Space> {
        self.space_on_volumes().map_or_else(|| self.space_here(), Ok)
    }

    /// Deleting takes room on the volumes before it frees any.
    fn space_on_volumes(&self) -> Option<Space> {
        self.remote
            .as_ref()?
            .space()
            .map(|space| Space { free: space.free.saturating_sub(self.bytes * 3 / 2), ..space })
    }

    fn space_here(&self) -> Result<Space> {
        let space: Space = self.disk.space().doing("measure", "the store's disk")?;
        let missing: u64 = if self.is_held.load(Ordering::Relaxed) { 0 } else { self.bytes };
        Ok(Space { total: space.total, free: space.free.saturating_sub(missing + self.bytes / 2) })
    }

    /// Whether the store's own disk has more free than the reserve.
    pub fn has_room(&self) -> bool {
        self.space_here().is_ok_and(|space| space.free > 0)
    }

    /// Accepts `bytes` of new data, or fails with [`Error::Full`].
    pub fn admit(&self, bytes: u64) -> Result<()> {
        let mut credit = self.credit.lock();
        if *credit <= bytes {
            let free: u64 = self.space_here()?.free.min(self.space_on_volumes().map_or(u64::MAX, |space| space.free));
            if free <= bytes {
                return Err(Error::Full);
            }
            if !self.is_held.swap(true, Ordering::Relaxed)
                && let Err(error) = self.hold()
            {
                // Not every filesystem can allocate ahead; the margin in `space` still applies.
                log::info!("no space is reserved on the store's disk: {error}");
            }
            *credit = free.min(bytes + self.covers_bytes() / 8);
        }
        *credit -= bytes;
        Ok(())
    }

    fn hold(&self) -> std::io::Result<()> {
        if !self
            .disk
            .open(SPARE_FILE, Open::Read)
            .and_then(|file| file.len())
            .is_ok_and(|len| len == SPARE_BYTES as u64)
        {
            // Noise, as a filesystem that compresses would keep no room for zeros.
            let mut noise: Vec<u8> = vec![0; SPARE_BYTES];
            blake3::Hasher::new().finalize_xof().fill(&mut noise);
            self.disk.replace(SPARE_FILE, &noise)?;
        }
        self.disk.reserve(self.bytes)
    }

    /// Whether the disk has `bytes` free, after letting the reserve go if it had not.
    pub fn make_room(&self, bytes: u64) -> bool {
        let has_room = || self.disk.space().is_ok_and(|space| space.free >= bytes);
        has_room() || {
            self.release();
            has_room()
        }
    }

    pub fn release(&self) {
        let mut credit = self.credit.lock();
        *credit = 0;
        self.is_held.store(false, Ordering::Relaxed);
        let is_short = || self.disk.space().is_ok_and(|space| space.free < MIN_BYTES / 2);
        if let Err(error) =
            self.disk.reserve(0).and_then(|()| if is_short() { self.disk.remove(SPARE_FILE) } else { Ok(()) })
        {
            log::error!("cannot free the reserved space: {error}");
        }
    }

    /// Runs `write`, and again with the reserve let go if the disk was full.
    pub fn spend<T>(&self, mut write: impl FnMut() -> Result<T>) -> Result<T> {
        match write() {
            Err(Error::Full) => {
                self.release();
                write()
            }
            outcome => outcome,
        }
    }
}
