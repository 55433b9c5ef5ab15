//! Stores bytes that no file has, and keeps their chunks from being reclaimed.
//!
//! A pinned chunk bears a mark, which counts as a reference and is in no snapshot. Only memory knows who wants it, so a
//! mark that a crash has left is removed like any other that nobody wants.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Fs;
use super::extents::STEP;
use super::node::Node;
use super::throttle::Pace;
use crate::chunks::{Haste, MatchCursor, Run, Sink};
use crate::error::{Error, Result};
use crate::meta::{Mark, Meta};
use crate::pack::ChunkId;

/// How often each chunk is pinned. Taken after the tree's lock.
pub type Pins = Mutex<HashMap<ChunkId, usize>>;

/// The chunks of a run, which are kept until this is dropped.
pub struct Pinned {
    meta: Arc<Meta>,
    pins: Arc<Pins>,
    cursor: Mutex<MatchCursor>,
    lens: Vec<usize>,
    /// Empty until the run has landed.
    ids: Mutex<Vec<Option<ChunkId>>>,
}

impl Fs {
    /// Stores a run in the background. The next commit waits for it.
    pub fn pin(&self, run: Run) -> Result<Arc<Pinned>> {
        self.await_room_forever(Node::ROOT, run.bytes.len());
        let gate = self.enter(Pace::Bulk)?;
        self.chunks.admit(run.bytes.len() as u64)?;
        let pinned = Arc::new(Pinned {
            meta: Arc::clone(&self.meta),
            pins: Arc::clone(&self.pins),
            cursor: Mutex::default(),
            lens: run.chunks().map(<[u8]>::len).collect(),
            ids: Mutex::default(),
        });
        self.chunks.pipeline.submit(Arc::new(run), Arc::clone(&pinned) as Arc<dyn Sink>);
        self.stay_within_reserve(gate);
        Ok(pinned)
    }

    /// Returns once every run that was pinned has its ids, and the index has its chunks and their marks.
    pub fn commit_pins(&self) -> Result<()> {
        self.chunks.pipeline.drain(Haste::Usual)?;
        self.commit()
    }

    /// Removes the marks of the chunks that are no longer pinned.
    pub(super) fn release_pins(&self) -> Result<()> {
        let mut first = 0;
        loop {
            let marked = self.meta.lock_tree().marked(Mark::Pinned, first, STEP)?;
            let Some(last) = marked.last() else { return Ok(()) };
            first = last + 1;
            let _gate = match self.enter_to_free(Pace::Bulk) {
                Err(Error::ReadOnly) => return Ok(()),
                entered => entered?,
            };
            let mut tree = self.meta.lock_tree();
            let pins = self.pins.lock();
            let unwanted = marked.into_iter().filter(|&id| !pins.contains_key(&ChunkId(id)));
            unwanted.for_each(|id| tree.remove(Mark::Pinned.key(id)));
        }
    }
}

impl Pinned {
    /// The id and the length of each chunk of the run, with no id for zeros. [`Fs::commit_pins`] must come first.
    pub fn chunks(&self) -> Vec<(Option<ChunkId>, usize)> {
        self.ids.lock().iter().copied().zip(self.lens.iter().copied()).collect()
    }
}

impl Sink for Pinned {
    fn cursor(&self) -> &Mutex<MatchCursor> {
        &self.cursor
    }

    fn land(&self, chunks: &[Option<ChunkId>]) -> Result<()> {
        let mut tree = self.meta.lock_tree();
        chunks.iter().flatten().try_for_each(|id| tree.set_mark(Mark::Pinned, id.0, true))?;
        let mut pins = self.pins.lock();
        chunks.iter().flatten().for_each(|&id| *pins.entry(id).or_default() += 1);
        *self.ids.lock() = chunks.to_vec();
        Ok(())
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let mut pins = self.pins.lock();
        for &id in self.ids.get_mut().iter().flatten() {
            if let Entry::Occupied(mut count) = pins.entry(id) {
                *count.get_mut() -= 1;
                if *count.get() == 0 {
                    count.remove();
                }
            }
        }
    }
}
