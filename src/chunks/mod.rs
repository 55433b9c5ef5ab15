//! Bytes in, chunk ids out, and back.

mod ahead;
mod bases;
mod cache;
mod encoding;
mod flight;
mod frames;
mod landing;
mod lane;
mod lingering;
mod packer;
mod patience;
mod pieces;
mod pipeline;
mod pool;
mod rate;
mod reader;
mod reducer;
mod trail;
mod verified;

use std::sync::Arc;
use std::time::Duration;

use ahead::Decoders;
pub use frames::Repairs;
pub use landing::Sink;
pub use packer::{Gathering, Packer};
pub use pipeline::{Haste, Pipeline, Run};
use pool::Pool;
pub use reader::{Bytes, Reader};
pub use reducer::MatchCursor;

use crate::budget::ReaderBudget;
use crate::error::Result;
use crate::meta::{Change, Committer, Generation, Meta};
use crate::pack::{ChunkId, Durability, PackWriter};

const QUEUED_FETCHES: usize = 32;

pub struct Chunks {
    pub pipeline: Pipeline,
    reader: Arc<Reader>,
    packer: Arc<Packer>,
    fetchers: Pool,
    decoders: Arc<Decoders>,
    pub budget: ReaderBudget,
}

impl Chunks {
    pub fn new(meta: &Arc<Meta>, writer: PackWriter, base_patience: Duration) -> Result<Self> {
        let budget = meta.budget().reader(meta.pack_store().cache_bytes());
        let reader = Arc::new(Reader::new(meta, budget, Repairs::Saved));
        let packer = Arc::new(Packer::new(meta, writer));
        // One core is left to the program that reads.
        let fetchers = Pool::new("fetcher", pool::cores() - 1)?;
        let pipeline = Pipeline::new(&reader, &packer, base_patience)?;
        Ok(Self { pipeline, reader, packer, fetchers, decoders: Arc::default(), budget })
    }

    pub fn reader(&self) -> &Reader {
        &self.reader
    }

    /// Brings chunks into the cache in the background, if there is time.
    pub fn fetch(&self, ids: Vec<ChunkId>) {
        if self.fetchers.queued() < QUEUED_FETCHES {
            let (reader, decoders) = (Arc::clone(&self.reader), Arc::clone(&self.decoders));
            self.fetchers.run(move || {
                for id in ids {
                    if let Some(piece) = reader.fetch(id) {
                        decoders.want_piece(&reader, piece);
                    }
                    decoders.want_next_frame(&reader);
                }
            });
        }
    }

    /// Follows a read. If reads are going through compacted frames in order, decodes the next one in the background.
    pub fn fetch_next_frame(&self) {
        self.decoders.want_next_frame(&self.reader);
    }

    /// A reader with an empty cache of its own, so that it sees what the disk holds.
    pub fn cold_reader(&self, repairs: Repairs) -> Reader {
        Reader::new(&self.reader.meta, self.reader.meta.budget().cold_reader(), repairs)
    }

    pub fn packer(&self) -> &Packer {
        &self.packer
    }

    /// Accepts `bytes` of new data, unless the disk is full or earlier data still cannot be written.
    pub fn admit(&self, bytes: u64) -> Result<()> {
        if self.pipeline.is_stalled() {
            self.pipeline.drain(Haste::Utmost)?;
        }
        if self.packer.is_stalled() {
            self.packer.add(None)?;
        }
        self.reader.meta.reserve().admit(bytes)
    }

    /// Waits for the runs that were submitted, makes their chunks durable, and then commits the frozen
    /// changes, which may refer to them.
    pub fn commit(
        &self,
        committer: &mut Committer<'_>,
        frozen: Generation,
        events: Vec<Change>,
        haste: Haste,
    ) -> Result<()> {
        self.reader.meta.with_indexing_paused(|| self.pipeline.flush(haste))?;
        // Events may drop packs or change the settings, and are rare, so their commit takes no short cut.
        let is_plain = events.is_empty() && haste == Haste::Usual;
        let mut written = self.packer.sync(if is_plain { Durability::MayBeCarried } else { Durability::Synced })?;
        // Read the next id after the sync, so that it is above every id in the packs.
        written.next_chunk = self.pipeline.next_id().0;
        written.first_later_chunk = self.pipeline.id_at_instant().0;
        match committer.commit(frozen, &mut written, events) {
            Ok(()) => self.packer.committed(&written),
            Err(error) => {
                self.packer.put_back(written);
                return Err(error);
            }
        }
        Ok(())
    }
}
