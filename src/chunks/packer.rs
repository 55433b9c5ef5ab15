//! Compresses frames and appends them to the open pack.
//!
//! A frame that cannot be written waits in memory and is tried again. Until it is written, no sync
//! succeeds.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::error::Result;
use crate::locks::{Lock, Rank};
use crate::meta::{Meta, Written};
use crate::pack::frame::{Fill, Placed, Stored};
use crate::pack::{Encoded, PackId, PackWriter};

/// The chunks of the next frame.
#[derive(Debug, Default)]
pub struct Gathering {
    chunks: Vec<Arc<Stored>>,
    fill: Fill,
}

impl Gathering {
    /// Adds a chunk, and returns the frame's chunks if that fills it.
    pub fn add(&mut self, chunk: Arc<Stored>) -> Option<Vec<Arc<Stored>>> {
        let is_full = self.fill.add(&chunk.entry);
        self.chunks.push(chunk);
        is_full.then(|| self.take())
    }

    pub fn take(&mut self) -> Vec<Arc<Stored>> {
        std::mem::take(self).chunks
    }
}

pub struct Packer {
    meta: Arc<Meta>,
    state: Lock<State>,
    is_stalled: AtomicBool,
}

struct State {
    writer: PackWriter,
    waiting: VecDeque<Encoded>,
    /// The chunks that are in the packs, and not yet committed.
    placed: Vec<Placed>,
}

impl Packer {
    pub(super) fn new(meta: &Arc<Meta>, writer: PackWriter) -> Self {
        let state = State { writer, waiting: VecDeque::new(), placed: Vec::new() };
        Self { meta: Arc::clone(meta), state: Lock::new(Rank::Packer, state), is_stalled: AtomicBool::new(false) }
    }

    /// Stores new chunks as one frame, after any frames that are waiting. A frame that cannot be written waits too.
    pub(super) fn add(&self, chunks: &[Arc<Stored>]) -> Result<()> {
        let frame = self.encode(chunks);
        let mut state = self.state.lock();
        state.waiting.extend(frame);
        let written = self.write_waiting(&mut state);
        self.is_stalled.store(written.is_err(), Ordering::Relaxed);
        written
    }

    /// As [`Packer::add`], for chunks that are in a pack already. A frame that cannot be written is
    /// forgotten, so that it does not hold up the commits that would free space.
    pub fn add_copies(&self, chunks: &[Arc<Stored>]) -> Result<()> {
        let Some(mut frame) = self.encode(chunks) else { return Ok(()) };
        let mut state = self.state.lock();
        self.write_waiting(&mut state)?;
        let State { writer, placed, .. } = &mut *state;
        self.write(writer, placed, &mut frame)
    }

    fn encode(&self, chunks: &[Arc<Stored>]) -> Option<Encoded> {
        let compression = self.meta.settings().compress;
        (!chunks.is_empty())
            .then(|| self.meta.framing_of_new_packs().encode(chunks.iter().map(Arc::as_ref), compression))
    }

    pub(super) fn is_stalled(&self) -> bool {
        self.is_stalled.load(Ordering::Relaxed)
    }

    fn write_waiting(&self, State { writer, waiting, placed }: &mut State) -> Result<()> {
        while let Some(frame) = waiting.front_mut() {
            self.write(writer, placed, frame)?;
            waiting.pop_front();
        }
        Ok(())
    }

    fn write(&self, writer: &mut PackWriter, placed: &mut Vec<Placed>, frame: &mut Encoded) -> Result<()> {
        let parity = self.meta.settings().parity;
        let place = writer.append(frame, parity, self.meta.reserve())?;
        let chunks = frame.placed(place);
        self.meta.chunks.place(&chunks);
        placed.extend(chunks);
        Ok(())
    }

    /// Makes every frame durable. The caller fills in the ids.
    pub(super) fn sync(&self) -> Result<Written> {
        let mut state = self.state.lock();
        self.write_waiting(&mut state)?;
        Ok(Written {
            growth: self.meta.reserve().spend(|| state.writer.sync())?,
            chunks: std::mem::take(&mut state.placed),
            ..Written::default()
        })
    }

    /// Says that the journal has what [`Packer::sync`] returned.
    pub(super) fn committed(&self, written: &Written) {
        self.state.lock().writer.committed(&written.growth);
    }

    /// Keeps what [`Packer::sync`] returned for the next commit.
    pub(super) fn put_back(&self, written: Written) {
        self.state.lock().placed.splice(..0, written.chunks);
    }

    /// Puts every committed frame under parity.
    pub fn write_parity(&self) -> Result<()> {
        let mut state = self.state.lock();
        self.meta.reserve().spend(|| state.writer.write_parity())
    }

    /// Makes sure that nothing more is added to `pack`.
    pub fn finish(&self, pack: PackId) -> Result<()> {
        let mut state = self.state.lock();
        if state.writer.open_pack() == Some(pack) { self.meta.reserve().spend(|| state.writer.close()) } else { Ok(()) }
    }

    /// The pack that may still grow.
    pub fn open_pack(&self) -> Option<PackId> {
        self.state.lock().writer.open_pack()
    }

    /// Finishes the open pack, if there is one.
    pub fn finish_open(&self) -> Result<()> {
        self.open_pack().map_or(Ok(()), |pack| self.finish(pack))
    }
}
