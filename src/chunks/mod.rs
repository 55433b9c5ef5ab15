//! Bytes in, chunk ids out, and back.

mod bases;
mod cache;
mod packer;
mod pipeline;
mod pool;
mod reader;
mod reducer;
mod unindexed;
mod verified;

use std::sync::Arc;

pub use bases::MatchCursor;
pub use packer::{Gathering, Packer};
use pipeline::Pipeline;
pub use pipeline::{Run, Sink};
use pool::Pool;
pub use reader::{Bytes, Reader, Repairs};

use crate::error::Result;
use crate::meta::{Change, Committer, Cut, Meta};
use crate::pack::{ChunkId, PackWriter};

const QUEUED_FETCHES: usize = 32;
const MAX_FLIGHT_BYTES: u64 = 12 << 20;

/// The cache of a reader that goes through the store once.
const PASSING_CACHE_BYTES: usize = 48 << 20;

pub struct Chunks {
    pipeline: Pipeline,
    reader: Arc<Reader>,
    packer: Arc<Packer>,
    fetchers: Pool,
    pub cache_bytes: usize,
}

impl Chunks {
    pub fn new(meta: &Arc<Meta>, writer: PackWriter, cache_bytes: usize) -> Result<Self> {
        let unindexed = Arc::default();
        let reader = Arc::new(Reader::new(meta, &unindexed, cache_bytes, Repairs::Saved));
        let packer = Arc::new(Packer::new(meta, &unindexed, writer));
        let next = meta.summary().next;
        // One core is left to the program that reads.
        let fetchers = Pool::new("fetcher", pool::cores() - 1, QUEUED_FETCHES)?;
        let flight_limit = meta.reserve().covers_bytes().min(MAX_FLIGHT_BYTES) as usize;
        Ok(Self {
            pipeline: Pipeline::new(&reader, &packer, ChunkId(next.chunk), flight_limit)?,
            reader,
            packer,
            fetchers,
            cache_bytes,
        })
    }

    pub fn reader(&self) -> &Reader {
        &self.reader
    }

    /// Brings chunks into the cache in the background, if there is time.
    pub fn fetch(&self, ids: Vec<ChunkId>) {
        let reader = Arc::clone(&self.reader);
        // The read that needs a chunk reports what is wrong with it.
        self.fetchers.offer(move || ids.into_iter().for_each(|id| drop(reader.read(id))));
    }

    /// A reader with an empty cache of its own, so that it sees what the disk holds.
    pub fn cold_reader(&self, repairs: Repairs) -> Reader {
        Reader::new(&self.reader.meta, &self.reader.unindexed, self.cache_bytes.min(PASSING_CACHE_BYTES), repairs)
    }

    pub fn packer(&self) -> &Packer {
        &self.packer
    }

    /// Accepts `bytes` of new data, unless the disk is full or earlier data still cannot be written.
    pub fn admit(&self, bytes: u64) -> Result<()> {
        if self.pipeline.is_stalled() {
            self.drain()?;
        }
        if self.packer.is_stalled() {
            self.packer.add(&[])?;
        }
        self.reader.meta.reserve().admit(bytes)
    }

    /// Stores a run in the background. Runs land in the order in which they were submitted.
    pub fn submit(&self, run: Arc<Run>, sink: Arc<dyn Sink>) {
        self.pipeline.submit(run, sink);
    }

    /// Of the runs that were submitted and have not had their turn.
    pub fn bytes_in_flight(&self) -> usize {
        self.pipeline.bytes_in_flight()
    }

    /// Returns once every run that was submitted has landed.
    pub fn drain(&self) -> Result<()> {
        self.pipeline.drain()
    }

    /// Makes every chunk that has landed durable, and then commits a cut that may refer to them.
    pub fn commit(&self, committer: &mut Committer<'_>, cut: Cut, events: Vec<Change>) -> Result<()> {
        self.pipeline.flush()?;
        let mut written = self.packer.sync()?;
        // Read after the sync, so that it is above every id in the packs.
        written.next_chunk = self.pipeline.with_reducer(|reducer| reducer.next_id.0);
        let committed = committer.commit(cut, &written, events).map(|()| self.packer.committed(&written));
        self.pipeline.with_reducer(|reducer| reducer.forget_verified());
        committed
    }
}
