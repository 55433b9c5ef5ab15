//! Compresses frames and appends them to the open pack.
//!
//! A frame that cannot be written waits in memory and is tried again. Until it is written, no sync
//! succeeds.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use crate::error::Result;
use crate::locks::{Lock, Rank};
use crate::meta::{Meta, Written};
use crate::pack::frame::{Fill, Placed, Stored};
use crate::pack::{Durability, Encoded, PackId, PackSummary, PackWriter};

/// After this many frames in a row that have hardly compressed, the next is expected to be like them.
const DENSE_STREAK: usize = 4;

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

    /// As [`Gathering::add`], with short frames for data that hardly compresses.
    pub fn add_dense(&mut self, chunk: Arc<Stored>) -> Option<Vec<Arc<Stored>>> {
        self.add(chunk).or_else(|| self.fill.is_enough_if_dense().then(|| self.take()))
    }

    pub fn take(&mut self) -> Vec<Arc<Stored>> {
        std::mem::take(self).chunks
    }
}

pub struct Packer {
    meta: Arc<Meta>,
    state: Lock<State>,
    is_stalled: AtomicBool,
    /// How many of the last frames in a row have hardly compressed.
    dense_frames: AtomicUsize,
}

struct State {
    writer: PackWriter,
    waiting: VecDeque<Encoded>,
    /// The chunks that are in the packs, and not yet committed.
    placed: Vec<Placed>,
    /// Of the packs that this writer has begun, until they are finished and committed.
    summaries: Vec<PackSummary>,
    /// The level at which the frames of the open pack were compacted. A pack has frames of one level only.
    level: Option<u8>,
}

impl Packer {
    pub(super) fn new(meta: &Arc<Meta>, writer: PackWriter) -> Self {
        let state = State { writer, waiting: VecDeque::new(), placed: Vec::new(), summaries: Vec::new(), level: None };
        Self {
            meta: Arc::clone(meta),
            state: Lock::new(Rank::Packer, state),
            is_stalled: AtomicBool::new(false),
            dense_frames: 0.into(),
        }
    }

    /// Makes one frame of new chunks, unless there are none.
    pub(super) fn encode_new(&self, chunks: &[Arc<Stored>]) -> Option<Encoded> {
        let frame = self.encode(chunks);
        let plain_bytes: usize = chunks.iter().map(|chunk| chunk.delta.len()).sum();
        match &frame {
            Some(frame) if frame.len() > plain_bytes / 8 * 7 => drop(self.dense_frames.fetch_add(1, Ordering::Relaxed)),
            Some(_) => self.dense_frames.store(0, Ordering::Relaxed),
            None => {}
        }
        frame
    }

    /// Stores a frame after any that are waiting. One that cannot be written waits too.
    pub(super) fn add(&self, frame: Option<Encoded>) -> Result<()> {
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
        self.write(&mut state, &mut frame, None).map(drop)
    }

    /// As [`Packer::add_copies`], for frames that were compacted at `level`. Returns the packs that they went to.
    pub fn add_compacted(&self, frames: Vec<Encoded>, level: u8) -> Result<BTreeSet<PackId>> {
        let mut state = self.state.lock();
        self.write_waiting(&mut state)?;
        frames.into_iter().map(|mut frame| self.write(&mut state, &mut frame, Some(level))).collect()
    }

    fn encode(&self, chunks: &[Arc<Stored>]) -> Option<Encoded> {
        let compression = self.meta.settings().compress;
        (!chunks.is_empty())
            .then(|| self.meta.framing_of_new_packs().encode(chunks.iter().map(Arc::as_ref), compression))
    }

    /// Whether the next frame is likely to hardly compress.
    pub(super) fn is_data_dense(&self) -> bool {
        self.dense_frames.load(Ordering::Relaxed) >= DENSE_STREAK
    }

    pub(super) fn is_stalled(&self) -> bool {
        self.is_stalled.load(Ordering::Relaxed)
    }

    fn write_waiting(&self, state: &mut State) -> Result<()> {
        while let Some(mut frame) = state.waiting.pop_front() {
            self.write(state, &mut frame, None).inspect_err(|_| state.waiting.push_front(frame))?;
        }
        Ok(())
    }

    fn write(&self, state: &mut State, frame: &mut Encoded, level: Option<u8>) -> Result<PackId> {
        if state.level != level {
            self.meta.reserve().spend(|| state.writer.close())?;
            state.level = level;
        }
        let State { writer, placed, summaries, .. } = state;
        let parity = self.meta.settings().parity;
        let place = writer.append(frame, parity, self.meta.reserve())?;
        let chunks = frame.placed(place);
        self.meta.chunks.place(&chunks);
        if place.offset == 0 {
            summaries.push(PackSummary::new(place.pack));
        }
        // A pack that an earlier writer began has no summary here, and gets one from its file later.
        if let Some(summary) = summaries.last_mut().filter(|summary| summary.pack == place.pack) {
            summary.add(&chunks);
        }
        placed.extend(chunks);
        Ok(place.pack)
    }

    /// Makes every frame durable. The caller sets `next_chunk` and `first_later_chunk` of the result.
    pub(super) fn sync(&self, durability: Durability) -> Result<Written> {
        let mut state = self.state.lock();
        self.write_waiting(&mut state)?;
        let (growth, carried) = self.meta.reserve().spend(|| state.writer.sync(durability))?;
        let open = state.writer.open_pack();
        let mut summaries = Vec::from_iter(state.summaries.extract_if(.., |summary| Some(summary.pack) != open));
        for summary in &mut summaries {
            summary.len = growth.iter().find(|it| it.pack == summary.pack).map_or(summary.len, |it| it.len);
        }
        Ok(Written { growth, carried, summaries, chunks: std::mem::take(&mut state.placed), ..Written::default() })
    }

    /// Says that the journal has what [`Packer::sync`] returned.
    pub(super) fn committed(&self, written: &Written) {
        self.state.lock().writer.committed(&written.growth);
    }

    /// Keeps what [`Packer::sync`] returned for the next commit.
    pub(super) fn put_back(&self, written: Written) {
        let mut state = self.state.lock();
        state.placed.splice(..0, written.chunks);
        state.summaries.splice(..0, written.summaries);
    }

    /// Puts every committed frame under parity.
    pub fn write_parity(&self) -> Result<()> {
        let mut state = self.state.lock();
        self.meta.reserve().spend(|| state.writer.write_parity())
    }

    /// Makes sure that nothing more is added to `pack`.
    pub fn finish(&self, pack: PackId) -> Result<()> {
        let mut state = self.state.lock();
        self.meta.reserve().spend(|| state.writer.finish(pack))
    }

    /// The pack that may still grow.
    pub fn open_pack(&self) -> Option<PackId> {
        self.state.lock().writer.open_pack()
    }

    /// Finishes the open pack, if there is one.
    pub fn finish_open(&self) -> Result<()> {
        let mut state = self.state.lock();
        self.meta.reserve().spend(|| state.writer.close())
    }
}
