//! Appends records to the journal.
//!
//! A segment has its parity before the next one is begun, so after a crash only the newest can be
//! without.

use std::sync::Arc;

use super::batch::Batch;
use super::record::{self, Position, Role};
use crate::error::Result;
use crate::pack::{Appender, FileId, SegmentId, Shelf, StoreId};

const SEGMENT_BYTES: u64 = 4 << 20;

pub struct Journal {
    shelf: Arc<Shelf>,
    store: StoreId,
    generation: u32,
    /// After the last durable record.
    end: Position,
    /// The highest id in use.
    newest: SegmentId,
    /// Whether the segment that `end` is in may be added to.
    is_resumable: bool,
    open: Option<(SegmentId, Appender)>,
}

impl Journal {
    pub fn new(
        shelf: Arc<Shelf>,
        store: StoreId,
        generation: u32,
        end: Position,
        newest: SegmentId,
        is_resumable: bool,
    ) -> Self {
        Self { shelf, store, generation, end, newest, is_resumable, open: None }
    }

    /// Makes a batch durable, or fails and leaves its place to the next.
    pub fn append(&mut self, batch: &Batch, role: Role, parity: u8) -> Result<Position> {
        let len: u64 = self.open.as_ref().map_or(self.end.end, |(_, file)| file.len());
        // An empty segment stays: a record that failed may have reached it, and must be written over.
        if len > 0 && (role == Role::Begins || len >= SEGMENT_BYTES) {
            self.close(parity)?;
        }
        let (segment, file): &(SegmentId, Appender) = match self.open {
            Some(ref open) => open,
            None => {
                let open: (SegmentId, Appender) = self.begin()?;
                self.open.insert(open)
            }
        };
        let (bytes, end): (Vec<u8>, Position) =
            record::encode(batch, role, self.store, self.end, *segment, file.len())?;
        file.append_durably(&bytes)?;
        self.end = end;
        Ok(end)
    }

    fn begin(&mut self) -> Result<(SegmentId, Appender)> {
        if std::mem::take(&mut self.is_resumable)
            && let Some(file) = Appender::resume(&self.shelf, self.end.segment.name(), self.end.end)?
        {
            return Ok((self.end.segment, file));
        }
        self.newest = self.newest.next(self.generation);
        Ok((self.newest, Appender::create(&self.shelf, self.newest.name())?))
    }

    /// Puts every record under parity.
    pub fn guard(&self, parity: u8) -> Result<()> {
        self.open.as_ref().map_or(Ok(()), |(_, file)| file.guard(parity).map(drop))
    }

    /// Finishes the open segment: nothing more is ever added to it.
    pub fn close(&mut self, parity: u8) -> Result<()> {
        self.guard(parity)?;
        self.open.take_if(|(_, file)| file.len() > 0);
        self.is_resumable = false;
        Ok(())
    }
}
