//! The last ordered stage of the pipeline: gathers the new chunks into frames, and gives each run's ids to its file.
//!
//! A run that fails to land stays first in the queue, and nothing passes it until it succeeds.
//!
//! Frames are compressed side by side, but written in order. So the chunks of a run lie together, and a stretch of
//! damage takes few files.

use std::collections::VecDeque;
use std::sync::Arc;

use crossbeam::sync::WaitGroup;
use parking_lot::Mutex;

use super::encoding::Reduced;
use super::flight::{Flight, MAX_FRAMING_BYTES};
use super::packer::{Gathering, Packer};
use super::pool::Pool;
use super::reducer::MatchCursor;
use crate::error::Result;
use crate::meta::Meta;
use crate::pack::ChunkId;
use crate::pack::frame::Stored;

/// Whoever submits a run.
pub trait Sink: Send + Sync {
    fn cursor(&self) -> &Mutex<MatchCursor>;

    /// Takes the chunk ids of the sink's oldest run that has not landed, with `None` for a chunk of zeros. If this
    /// fails, it is called again for the same run.
    fn land(&self, chunks: &[Option<ChunkId>]) -> Result<()>;
}

struct Landing {
    sink: Arc<dyn Sink>,
    ids: Vec<Option<ChunkId>>,
}

pub struct Lander {
    meta: Arc<Meta>,
    packer: Arc<Packer>,
    flight: Arc<Flight>,
    /// A pool apart from the workers, so that hashing goes on while frames wait for the disk.
    framers: Pool,
    waiting: VecDeque<Landing>,
    frame: Gathering,
    /// The framer of the last frame holds a clone of this until that frame, and so every earlier one, is written.
    last_frame: WaitGroup,
}

impl Lander {
    pub fn new(meta: &Arc<Meta>, packer: &Arc<Packer>, flight: &Arc<Flight>, framers: Pool) -> Self {
        Self {
            meta: Arc::clone(meta),
            packer: Arc::clone(packer),
            flight: Arc::clone(flight),
            framers,
            waiting: VecDeque::new(),
            frame: Gathering::default(),
            last_frame: WaitGroup::new(),
        }
    }

    pub fn take(&mut self, sink: Arc<dyn Sink>, Reduced { ids, stored }: Reduced) {
        let add = if self.packer.is_data_dense() { Gathering::add_dense } else { Gathering::add };
        for chunk in stored {
            if let Some(chunks) = add(&mut self.frame, chunk) {
                self.write_frame(chunks);
            }
        }
        self.waiting.push_back(Landing { sink, ids });
        if self.waiting.len() == 1
            && let Err(error) = self.work_off()
        {
            log::error!("new data waits in memory: {error}");
        }
    }

    pub fn is_stalled(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn work_off(&mut self) -> Result<()> {
        while let Some(Landing { sink, ids }) = self.waiting.front() {
            sink.land(ids)?;
            self.waiting.pop_front();
        }
        Ok(())
    }

    /// Returns once the packer has every chunk so far, the last of them in a short frame if need be.
    pub fn flush(&mut self) -> Result<()> {
        let frame = self.packer.encode_new(&self.frame.take());
        std::mem::take(&mut self.last_frame).wait();
        self.packer.add(frame)
    }

    /// A frame that cannot be written waits in the packer, and the next write or sync reports why.
    fn write_frame(&mut self, chunks: Vec<Arc<Stored>>) {
        // On a small disk the reserve cannot cover frames that wait, so each is written before its run counts as ended.
        if self.meta.reserve().covers_bytes() < MAX_FRAMING_BYTES as u64 {
            return drop(self.packer.add(self.packer.encode_new(&chunks)));
        }
        self.flight.begin_frame();
        let (packer, flight) = (Arc::clone(&self.packer), Arc::clone(&self.flight));
        let earlier = std::mem::take(&mut self.last_frame);
        let unwritten = self.last_frame.clone();
        self.framers.run(move || {
            let frame = packer.encode_new(&chunks);
            // The pool begins its tasks in order, so another framer is at work on the earlier frame.
            earlier.wait();
            drop(packer.add(frame));
            drop(unwritten);
            flight.end_frame();
        });
    }
}
