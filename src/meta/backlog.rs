//! The batches that the journal has and the index has not. A commit only adds to them, so that an
//! fsync never waits for the index.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::{Mutex, MutexGuard};

use super::batch::Batch;
use super::pending::Generation;
use crate::locks::{Guard, Lock, Rank};
use crate::pack::frame::Placed;
use crate::pack::{Carried, PackGrowth, PackSummary, Position};

/// What the packs gained since the last commit. All of it is durable, but for what is `carried`.
#[derive(Debug, Default)]
pub struct Written {
    pub growth: Vec<PackGrowth>,
    pub chunks: Vec<Placed>,
    /// Of the packs that were finished.
    pub summaries: Vec<PackSummary>,
    pub carried: Option<Carried>,
    pub next_chunk: u64,
    /// Chunks from this id on were written after the commit's instant, so their extents come in a later batch.
    pub first_later_chunk: u64,
}

pub(super) struct Unapplied {
    pub batch: Batch,
    pub chunks: Vec<Placed>,
    pub first_later_chunk: u64,
    pub generation: Generation,
    pub end: Position,
}

/// The batch that is being applied to the index, and how much of it has been applied.
pub(super) struct Begun {
    pub unapplied: Unapplied,
    pub is_open: bool,
    pub chunks_done: usize,
    pub changes_done: usize,
}

pub(super) struct Backlog {
    waiting: Mutex<VecDeque<Unapplied>>,
    begun: Lock<Option<Begun>>,
    /// Held while a commit waits for the reducer, whose lookups would otherwise queue behind every slice.
    draining: Mutex<()>,
    /// How many threads want the index to have everything.
    urgent: AtomicUsize,
}

/// While an `Urgency` is held, streaming writers are throttled harder, so that the index can catch up.
pub struct Urgency<'a>(&'a AtomicUsize);

impl Backlog {
    pub fn new() -> Self {
        Self {
            waiting: Mutex::default(),
            begun: Lock::new(Rank::Indexing, None),
            draining: Mutex::default(),
            urgent: AtomicUsize::new(0),
        }
    }

    pub fn push(&self, unapplied: Unapplied) {
        self.waiting.lock().push_back(unapplied);
    }

    /// Takes the oldest waiting batch, unless its record's number is above `last`.
    pub fn pop(&self, last: u64) -> Option<Begun> {
        let unapplied = self.waiting.lock().pop_front_if(|oldest| oldest.end.number <= last)?;
        Some(Begun { unapplied, is_open: false, chunks_done: 0, changes_done: 0 })
    }

    /// The right to change the index.
    #[track_caller]
    pub fn lock(&self) -> Guard<'_, Option<Begun>> {
        self.begun.lock()
    }

    pub fn pause(&self) -> MutexGuard<'_, ()> {
        self.draining.lock()
    }

    pub fn urge(&self) -> Urgency<'_> {
        self.urgent.fetch_add(1, Ordering::Relaxed);
        Urgency(&self.urgent)
    }

    pub fn is_urgent(&self) -> bool {
        self.urgent.load(Ordering::Relaxed) > 0
    }
}

impl Drop for Urgency<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}
