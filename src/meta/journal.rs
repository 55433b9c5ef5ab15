//! Appends records to the journal.
//!
//! A segment has its parity before the next one is begun, unless the disk is full. On a full disk
//! the next segment is made of room that the reserve has kept, and what is left of that room stays
//! in the file until the store has a standby and the disk has room again.
//!
//! A segment is finished or gets parity only when the packs have durably all that its records carry.

use std::sync::Arc;

use super::batch::{Batch, Health};
use super::index::{INDEX_FILE, Summary};
use super::item::Epoch;
use super::pending::Generation;
use super::record::{Destination, Encoder, Role};
use crate::crypto::Keys;
use crate::error::{Error, Result};
use crate::pack::{Appender, FileId, NoParity, PackStore, Position, Purpose, Reserve, SegmentId, Tail};
use crate::reduce::compress::Compression;

const SEGMENT_BYTES: u64 = 4 << 20;

pub struct Journal {
    pack_store: Arc<PackStore>,
    encoder: Encoder,
    /// The position after the last durable record.
    end: Position,
    /// The highest id in use.
    newest: SegmentId,
    /// Whether the segment that `end` is in may be added to.
    is_resumable: bool,
    open: Option<(SegmentId, Appender)>,
    without_parity: NoParity,
    /// Whether the last append failed. Its record may have reached the open segment all the same.
    has_failed: bool,
    // What the next batch builds on. The index has the same once it has caught up.
    pub epoch: Epoch,
    pub health: Health,
    pub checkpoint_begun: SegmentId,
    /// The last generation of changes that has been committed.
    pub generation: Option<Generation>,
}

impl Journal {
    /// A journal that goes on from where `summary` ends. That must be the summary of an index that has every record.
    pub fn new(
        pack_store: Arc<PackStore>,
        keys: Option<Keys>,
        summary: &Summary,
        newest: SegmentId,
        is_resumable: bool,
    ) -> Self {
        Self {
            pack_store,
            encoder: Encoder::new(summary.store, keys),
            end: summary.position,
            newest,
            is_resumable,
            open: None,
            without_parity: NoParity::default(),
            has_failed: false,
            epoch: summary.next.epoch,
            health: summary.health,
            checkpoint_begun: summary.checkpoint_begun,
            generation: None,
        }
    }

    /// Makes a batch durable. If that fails, the next append takes its place in the journal.
    pub fn append(
        &mut self,
        batch: &Batch,
        role: Role,
        compression: Compression,
        parity: u8,
        reserve: &Reserve,
    ) -> Result<Position> {
        reserve.spend(|| self.try_append(batch, role, compression, parity, reserve))
    }

    /// What a batch takes of a segment.
    pub fn room_for(&self, batch: &Batch, compression: Compression) -> Result<u64> {
        let to = Destination { after: self.end, segment: self.newest, offset: 0 };
        self.encoder.with_compression(compression).encode(batch, Role::Plain, 0, to).map(|(_, end)| end.end)
    }

    /// Begins a segment in reserved room that can hold `bytes`, and returns the size of that room, or `None` if there
    /// is no such room.
    pub fn move_into_room(&mut self, bytes: u64, parity: u8, reserve: &Reserve) -> Result<Option<u64>> {
        self.close(parity, reserve)?;
        self.newest = self.newest.next(self.pack_store.generation());
        let name = self.newest.name();
        if !reserve.provide(&name, Purpose::Journal, bytes)? {
            return Ok(None);
        }
        self.open = Some((self.newest, Appender::on_room(&self.pack_store, name.clone())?));
        Ok(Some(self.pack_store.room_in(&name)))
    }

    fn try_append(
        &mut self,
        batch: &Batch,
        role: Role,
        compression: Compression,
        parity: u8,
        reserve: &Reserve,
    ) -> Result<Position> {
        let len = match &self.open {
            Some((_, file)) => file.len(),
            None => self.end.end,
        };
        if len > 0 && (role == Role::Begins || (len >= SEGMENT_BYTES && tail(&self.pack_store, reserve) == Tail::Cut)) {
            self.close(parity, reserve)?;
        }
        let (segment, file) = match self.open {
            Some(ref open) => open,
            None => {
                let open = self.begin()?;
                self.open.insert(open)
            }
        };
        let to = Destination { after: self.end, segment: *segment, offset: file.len() };
        let (bytes, end) = self.encoder.with_compression(compression).encode(batch, role, parity, to)?;
        if file.would_outgrow(bytes.len()) {
            self.close(parity, reserve)?;
            return self.try_append(batch, role, compression, parity, reserve);
        }
        // Refuse a record that will not fit before writing any of it: a failed record would have to be cut off, and the
        // reserved room after it would go too.
        if file.would_overflow(bytes.len()) {
            return Err(Error::Full);
        }
        self.has_failed = true;
        file.append_durably(&bytes)?;
        (self.end, self.has_failed) = (end, false);
        Ok(end)
    }

    fn begin(&mut self) -> Result<(SegmentId, Appender)> {
        if std::mem::take(&mut self.is_resumable)
            && let Some(file) = Appender::resume(&self.pack_store, self.end.segment.name(), self.end.end, Tail::Keep)?
        {
            return Ok((self.end.segment, file));
        }
        self.newest = self.newest.next(self.pack_store.generation());
        Ok((self.newest, Appender::create(&self.pack_store, self.newest.name())?))
    }

    /// Puts every record under parity.
    pub fn write_parity(&mut self, parity: u8, reserve: &Reserve) -> Result<()> {
        self.pack_store.sync_carried()?;
        if let Some((_, file)) = self.open.as_ref().filter(|(_, file)| file.len() > 0) {
            file.write_parity(parity, tail(&self.pack_store, reserve))?;
        }
        self.without_parity.write_parity()
    }

    /// Finishes the open segment: nothing more is ever added to it.
    pub fn close(&mut self, parity: u8, reserve: &Reserve) -> Result<()> {
        self.pack_store.sync_carried()?;
        // A record whose append failed may be on the disk all the same. Cut it off, or a reader would follow it instead
        // of the next segment's first record.
        let tail = if self.has_failed { Tail::Cut } else { tail(&self.pack_store, reserve) };
        if let Some((_, file)) = &self.open {
            self.without_parity.finish(file, parity, tail)?;
        }
        (self.open, self.is_resumable, self.has_failed) = (None, false, false);
        Ok(())
    }
}

/// Whether to cut off the room after the last record. It is given up only if the journal has other room to turn to: a
/// standby, and after that the index's file or free space on the disk.
pub(super) fn tail(pack_store: &PackStore, reserve: &Reserve) -> Tail {
    let has_index = || pack_store.room_in(INDEX_FILE) > 0;
    if pack_store.has_standby() && !pack_store.is_crammed() && (has_index() || reserve.has_room(0)) {
        Tail::Cut
    } else {
        Tail::Keep
    }
}
