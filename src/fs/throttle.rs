//! The one place where a write, or any other change, waits: before it enters the gate, holding no lock.
//!
//! A change waits for four things, each of which is bounded so that a commit has little left to do: the upload to the
//! volumes, the pipeline, the index, and on a small disk the reserve. A stream of data is held back sooner than a small
//! write, which therefore gets past it.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::Fs;
use super::buffer::Stream;
use super::node::Node;
use crate::chunks::Haste;
use crate::error::{Error, Result};
use crate::locks::{self, Inside, Rank};

/// A write is part of a stream if it is this long, or if its file has four times as much unsaved.
const STREAM_BYTES: usize = 64 << 10;
/// How far small writes may take the pipeline beyond the limit for streams.
const SMALL_WRITES_EXCESS_BYTES: usize = 2 << 20;
/// However slow the upload is, it holds no writer to less than this.
const MIN_BYTES_PER_SECOND: f64 = (64 << 10) as f64;
/// Deletions are gathered up to this much even on a small disk, as each commit takes a page of the journal's room.
const MIN_FREEING_WEIGHT: usize = 8 << 20;
/// How much work for the pipeline may wait in buffers: in those of closed files, and in all of them. With what is in
/// the pipeline already, a closed file is then durable within the promised 5 s, whatever the codec.
const CLOSED_FILES_TIME: Duration = Duration::from_millis(100);
const ALL_FILES_TIME: Duration = Duration::from_secs(1);
const MIN_CLOSED_FILES_BYTES: usize = 256 << 10;
/// Handing on an open file's buffer early costs space, so the limit always has room for the buffers of two streams.
const MIN_ALL_FILES_BYTES: usize = 3 << 20;

/// How many sixteenths of the room for pending changes a caller may fill.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pace {
    Call = 16,
    Stream = 12,
    /// One step of a long operation.
    Bulk = 2,
}

/// A write that asks for room.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    node: Node,
    len: usize,
    since: Instant,
}

impl Ticket {
    pub fn new(node: Node, len: usize) -> Self {
        Self { node, len, since: Instant::now() }
    }
}

/// What has been accepted, and is not stored yet.
#[derive(Clone, Copy, Debug)]
pub struct Backlog {
    /// File data in buffers and in the pipeline.
    pub unstored_bytes: u64,
    /// Roughly the memory of the changes to the tree that the index does not have.
    pub unindexed_bytes: u64,
}

impl Fs {
    pub fn backlog(&self) -> Backlog {
        Backlog {
            unstored_bytes: (self.unsaved.unstored_bytes() + self.chunks.pipeline.bytes_in_flight()) as u64,
            unindexed_bytes: self.meta.lock_tree().pending_weight() as u64,
        }
    }

    /// Waits up to `patience` for the upload and the pipeline, and returns whether the write may go on.
    pub fn await_room(&self, Ticket { node, len, since }: Ticket, patience: Duration) -> bool {
        locks::assert_none_from(Rank::Journal, "waiting for room");
        let deadline = Instant::now() + patience;
        let release = since + Duration::from_secs_f64(len as f64 / MIN_BYTES_PER_SECOND);
        let excess = if self.pace_of(node, len) == Pace::Stream { 0 } else { SMALL_WRITES_EXCESS_BYTES };
        (self.meta.pack_store().await_upload(deadline.min(release)) || release <= deadline)
            && self.chunks.pipeline.await_room(excess, deadline)
    }

    pub(super) fn pace_of(&self, node: Node, len: usize) -> Pace {
        let is_stream =
            len >= STREAM_BYTES || self.unsaved.get(node).is_some_and(|file| file.bytes() >= 4 * STREAM_BYTES);
        if is_stream { Pace::Stream } else { Pace::Call }
    }

    /// Admits one change.
    pub(super) fn enter(&self, pace: Pace) -> Result<Inside<'_>> {
        self.enter_within(self.meta.reserve().covers_bytes() as usize, pace)
    }

    /// As [`Fs::enter`], for a deletion.
    pub(super) fn enter_to_free(&self, pace: Pace) -> Result<Inside<'_>> {
        self.enter_within((self.meta.reserve().covers_bytes() as usize).max(MIN_FREEING_WEIGHT), pace)
    }

    /// The weight of pending changes that one commit is sure to take.
    pub(super) fn commit_weight(&self) -> usize {
        (self.meta.reserve().covers_bytes() as usize).min(self.meta.budget().pending_bytes())
    }

    fn enter_within(&self, room: usize, pace: Pace) -> Result<Inside<'_>> {
        self.meta.pack_store().require_writable()?;
        self.await_index(room, pace)?;
        let gate = self.gate.enter();
        if self.is_shut.load(Ordering::Relaxed) { Err(Error::ReadOnly) } else { Ok(gate) }
    }

    /// A caller that is too far ahead of the index does the index's work until it no longer is.
    fn await_index(&self, room: usize, pace: Pace) -> Result<()> {
        let budget = self.meta.budget();
        let share = if pace == Pace::Stream && self.meta.is_indexing_urgent() { 1 } else { pace as usize };
        let is_ahead = || {
            let weight = self.meta.lock_tree().pending_weight();
            weight > room.min(budget.pending_bytes()) / 16 * share
                || self.meta.chunks.unindexed_count() > budget.unindexed_chunks() / 16 * share
        };
        match pace {
            _ if !is_ahead() => Ok(()),
            // On a full disk, what a step has deleted is freed only once the index has all of it.
            Pace::Bulk => self.commit(),
            Pace::Call | Pace::Stream => {
                self.meta.catch_up_while(is_ahead)?;
                if is_ahead() {
                    self.make_durable()?;
                }
                self.meta.catch_up_while(is_ahead)
            }
        }
    }

    /// Fails if the disk is too full for a change that frees nothing.
    pub(super) fn admit_change(&self) -> Result<()> {
        self.meta.pack_store().require_writable()?;
        self.meta.reserve().admit_change()
    }

    /// Hands buffers on if they hold too much: first those of closed files, which will not grow.
    pub(super) fn relieve_buffers(&self, _gate: &Inside<'_>) {
        let pipeline = &self.chunks.pipeline;
        let most = self.meta.budget().buffer_bytes().min(self.meta.reserve().covers_bytes() as usize);
        let has_too_much_work =
            || self.unsaved.unstored_bytes() > pipeline.bytes_within(ALL_FILES_TIME).max(MIN_ALL_FILES_BYTES);
        let closed_limit = pipeline.bytes_within(CLOSED_FILES_TIME).max(MIN_CLOSED_FILES_BYTES);
        if self.unsaved.weight() > most || self.unsaved.closed_bytes() > closed_limit || has_too_much_work() {
            self.flush_buffers(None);
        }
        if self.unsaved.weight() > most || has_too_much_work() {
            self.flush_buffers(Some(Stream::GoesOn));
        }
        if self.unsaved.weight() > most {
            self.unsaved.activate_all();
            self.flush_buffers(Some(Stream::Ends));
        }
    }

    /// Writes unsaved data out if the reserve could not take it. Data that finds no room holds up
    /// every commit, also those that would free some.
    pub(super) fn stay_within_reserve(&self, gate: Inside<'_>) {
        if (self.unsaved.weight() + self.chunks.pipeline.bytes_in_flight()) as u64 > self.meta.reserve().covers_bytes()
        {
            self.flush_buffers(Some(Stream::GoesOn));
            drop(gate);
            // An error is ignored here: the data stays in the queue, and the next write or sync reports why.
            drop(self.chunks.pipeline.drain(Haste::Usual));
        }
    }

    /// Returns once nothing of a file is in flight, so that its extents can be edited. Another call may
    /// hand on more before the caller has the file's lock.
    pub(super) fn await_landing(&self, node: Node) -> Result<()> {
        let is_in_flight = self.unsaved.get(node).is_some_and(|file| file.is_in_flight());
        if is_in_flight { self.chunks.pipeline.drain(Haste::Usual) } else { Ok(()) }
    }
}
