//! Appends frames to the open pack, and starts another when it is full.
//!
//! A pack has its parity before the next one is begun, so after a crash only the newest pack that
//! the journal names can be without.

use std::sync::Arc;

use super::frame::Encoded;
use super::{Appender, FileId, PackId, Place, Shelf, StoreId};
use crate::error::Result;

/// A pack is full at this size, or at a share of a small disk, where reclaiming must be able to
/// copy one into the reserve.
const PACK_BYTES: u64 = 16 << 20;
const MIN_PACK_BYTES: u64 = 256 << 10;
const PACKS_PER_DISK: u64 = 64;

/// A pack is durable up to a new length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct PackGrowth {
    pub pack: PackId,
    pub len: u64,
    /// The percentage of parity that it has, or is about to get.
    pub parity: u8,
}

pub struct PackWriter {
    shelf: Arc<Shelf>,
    store: StoreId,
    generation: u32,
    full_bytes: u64,
    /// The highest id in use.
    newest: PackId,
    /// The last writer's pack, to go on with when there is something to add.
    resumable: Option<PackGrowth>,
    open: Option<(PackId, u8, Appender)>,
    /// Packs that were closed since the last `committed`.
    closed: Vec<PackGrowth>,
}

impl PackWriter {
    pub fn new(shelf: Arc<Shelf>, store: StoreId, generation: u32, newest: PackId, last: Option<PackGrowth>) -> Self {
        let disk_bytes: u64 = shelf.smallest_disk_bytes();
        let full_bytes: u64 = (disk_bytes / PACKS_PER_DISK).clamp(MIN_PACK_BYTES, PACK_BYTES);
        let resumable: Option<PackGrowth> = last.filter(|last| last.len < full_bytes);
        Self { shelf, store, generation, full_bytes, newest, resumable, open: None, closed: Vec::new() }
    }

    pub fn full_bytes(&self) -> u64 {
        self.full_bytes
    }

    /// The pack that the next frame would be added to, if that exists already.
    pub fn open_pack(&self) -> Option<PackId> {
        self.open.as_ref().map(|(pack, ..)| *pack).or(self.resumable.map(|last| last.pack))
    }

    /// Adds a frame, or fails and may be tried again.
    pub fn append(&mut self, frame: &mut Encoded, parity: u8) -> Result<Place> {
        if self.open.as_ref().is_some_and(|(_, percent, file)| file.len() >= self.full_bytes || *percent != parity) {
            self.close()?;
        }
        let (pack, _, file): &(PackId, u8, Appender) = match self.open {
            Some(ref open) => open,
            None => {
                let (pack, file): (PackId, Appender) = self.begin(parity)?;
                self.open.insert((pack, parity, file))
            }
        };
        let place: Place = Place { pack: *pack, offset: file.len() };
        file.append(frame.bytes_for(self.store, place))?;
        Ok(place)
    }

    fn begin(&mut self, parity: u8) -> Result<(PackId, Appender)> {
        if let Some(last) = self.resumable.take().filter(|last| last.parity == parity)
            && let Some(file) = Appender::resume(&self.shelf, last.pack.name(), last.len)?
        {
            return Ok((last.pack, file));
        }
        self.newest = self.newest.next(self.generation);
        Ok((self.newest, Appender::create(&self.shelf, self.newest.name())?))
    }

    /// Makes every frame durable, and says how far the packs now reach.
    pub fn sync(&mut self) -> Result<Vec<PackGrowth>> {
        let mut growth: Vec<PackGrowth> = self.closed.clone();
        if let Some((pack, parity, file)) = &self.open {
            growth.push(PackGrowth { pack: *pack, len: file.sync()?, parity: *parity });
        }
        Ok(growth)
    }

    /// Says that the journal holds what `sync` returned.
    pub fn committed(&mut self, growth: &[PackGrowth]) {
        self.closed.retain(|closed| !growth.contains(closed));
    }

    /// Puts all of the open pack under parity.
    pub fn guard(&self) -> Result<()> {
        self.open.as_ref().map_or(Ok(()), |(_, parity, file)| file.guard(*parity).map(drop))
    }

    /// Finishes the open pack: nothing more is ever added to it.
    pub fn close(&mut self) -> Result<()> {
        if let Some((pack, parity, file)) = &self.open {
            self.closed.push(PackGrowth { pack: *pack, len: file.guard(*parity)?, parity: *parity });
        }
        (self.open, self.resumable) = (None, None);
        Ok(())
    }
}
