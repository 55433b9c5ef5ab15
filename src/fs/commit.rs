//! When changes become durable.
//!
//! Every change is made inside the gate. A commit closes the gate, stores all unsaved data, and cuts
//! the pending changes. So each commit is a true instant of the tree, and no size or name is ever
//! durable ahead of its data.

use std::sync::atomic::Ordering;

use parking_lot::{RwLockReadGuard, RwLockWriteGuard};

use super::Fs;
use super::buffer::Stream;
use super::node::Node;
use crate::error::{Error, Result};
use crate::meta::{Change, Committer, Cut, Tree};
use crate::pack::Access;
use crate::reduce::chunker::Chunker;

const MAX_PENDING_WEIGHT: u64 = 24 << 20;
/// Deletions are gathered up to this much even on a small disk, as each commit takes a page of the journal's room.
const MIN_FREEING_WEIGHT: u64 = 8 << 20;
const MAX_BUFFERED_WEIGHT: u64 = 32 << 20;

/// How much of the room for pending changes a caller may fill before it has to commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pace {
    Call = 1,
    /// One step of a long operation. It leaves room, so that other calls need not wait.
    Bulk = 8,
}

/// Nothing changes, and nothing is in flight, while this is held.
pub struct Quiesced<'a> {
    fs: &'a Fs,
    committer: Committer<'a>,
    gate: RwLockWriteGuard<'a, ()>,
}

impl Quiesced<'_> {
    /// Commits every change so far, followed by `events`, and stays paused.
    pub fn commit(&mut self, events: Vec<Change>) -> Result<()> {
        let cut = self.committer.cut();
        self.fs.record(&mut self.committer, cut, events)
    }
}

impl Fs {
    /// Admits one change. The caller holds no lock.
    pub(super) fn enter(&self, pace: Pace) -> Result<RwLockReadGuard<'_, ()>> {
        self.enter_within(self.meta.reserve().covers_bytes(), pace)
    }

    /// As [`Fs::enter`], for a deletion.
    pub(super) fn enter_to_free(&self, pace: Pace) -> Result<RwLockReadGuard<'_, ()>> {
        self.enter_within(self.meta.reserve().covers_bytes().max(MIN_FREEING_WEIGHT), pace)
    }

    fn enter_within(&self, room: u64, pace: Pace) -> Result<RwLockReadGuard<'_, ()>> {
        self.meta.pack_store().require_writable()?;
        if self.meta.lock_tree().pending_weight() as u64 > room.min(MAX_PENDING_WEIGHT) / pace as u64 {
            self.commit()?;
        }
        let gate = self.gate.read();
        if self.is_shut.load(Ordering::Relaxed) { Err(Error::ReadOnly) } else { Ok(gate) }
    }

    /// Hands buffers on if they hold too much: first those of closed files, which will not grow.
    pub(super) fn relieve_buffers(&self) {
        let limit = self.meta.reserve().covers_bytes().min(MAX_BUFFERED_WEIGHT) as usize;
        for of_open_files in [None, Some(Stream::GoesOn), Some(Stream::Ends)] {
            if self.unsaved.weight() > limit {
                self.flush_buffers(of_open_files);
            }
        }
    }

    /// Writes unsaved data out if the reserve could not take it. Data that finds no room holds up
    /// every commit, also those that would free some.
    pub(super) fn stay_within_reserve(&self) {
        if (self.unsaved.weight() + self.chunks.bytes_in_flight()) as u64 > self.meta.reserve().covers_bytes() {
            self.flush_buffers(Some(Stream::GoesOn));
            // The data stays in line, and the next write or sync reports why.
            drop(self.chunks.drain());
        }
    }

    /// Hands on the buffers of closed files, and of open ones if told how.
    fn flush_buffers(&self, of_open_files: Option<Stream>) {
        let chunker = self.chunker();
        for file in self.unsaved.all() {
            let is_open = self.handles.lock().is_open(Node::live(file.ino));
            if let Some(stream) = if is_open { of_open_files } else { Some(Stream::Ends) } {
                file.lock().flush(&self.chunks, chunker, stream);
            }
        }
        self.unsaved.prune();
    }

    pub(super) fn chunker(&self) -> Chunker {
        Chunker::new(self.meta.settings().chunk_size)
    }

    pub fn quiesce(&self) -> Result<Quiesced<'_>> {
        self.meta.pack_store().require_writable()?;
        let committer = self.meta.committer();
        committer.require_index()?;
        // Most of the work is done with the gate still open.
        self.flush_buffers(None);
        self.chunks.drain()?;
        let gate = self.gate.write();
        self.flush_buffers(Some(Stream::GoesOn));
        self.chunks.drain()?;
        self.unsaved.prune();
        Ok(Quiesced { fs: self, committer, gate })
    }

    /// Makes every change so far durable. On a read-only store there is none.
    pub fn commit(&self) -> Result<()> {
        if self.meta.pack_store().access() == Access::ReadOnly { Ok(()) } else { self.commit_with(|_| Ok(Vec::new())) }
    }

    /// As [`Fs::commit`], followed by `events`. No other commit comes between their making and theirs.
    pub fn commit_with(&self, events: impl FnOnce(&mut Tree<'_>) -> Result<Vec<Change>>) -> Result<()> {
        let Quiesced { mut committer, gate, .. } =
            self.quiesce().inspect_err(|error| self.note_trouble(Some(error)))?;
        let events = events(&mut self.meta.lock_tree())?;
        let cut = committer.cut();
        drop(gate);
        self.record(&mut committer, cut, events)
    }

    /// As [`Fs::commit_with`], for events that free nothing, and so must not take the reserve.
    pub fn commit_change(&self, events: impl FnOnce(&mut Tree<'_>) -> Result<Vec<Change>>) -> Result<()> {
        self.admit_change()?;
        self.commit_with(events)
    }

    /// Fails if the disk is too full for a change that frees nothing.
    pub(super) fn admit_change(&self) -> Result<()> {
        self.meta.pack_store().require_writable()?;
        self.meta.reserve().admit_change()
    }

    fn record(&self, committer: &mut Committer<'_>, cut: Cut, events: Vec<Change>) -> Result<()> {
        let drops_a_pack = events.iter().any(|event| matches!(event, Change::DropPack(_)));
        let committed = self.chunks.commit(committer, cut, events);
        self.pack_drops.fetch_add(drops_a_pack.into(), Ordering::SeqCst);
        self.note_trouble(committed.as_ref().err());
        committed
    }

    fn note_trouble(&self, error: Option<&Error>) {
        *self.trouble.lock() = error.filter(|error| !matches!(error, Error::ReadOnly)).map(Error::to_string);
    }

    /// Why the last commit failed, if it did.
    pub fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
    }

    /// Commits, puts everything under parity, and saves the index.
    pub fn protect(&self) -> Result<()> {
        if self.meta.pack_store().access() == Access::ReadOnly {
            return Ok(());
        }
        self.commit()?;
        let mut committer = self.meta.committer();
        // On a full disk one may have room when the one before it had not.
        [self.chunks.packer().write_parity(), committer.write_journal_parity(), committer.save_index()]
            .into_iter()
            .collect()
    }

    /// Refuses every later change, as if the store were read-only.
    pub fn shut(&self) {
        let _gate = self.gate.write();
        self.is_shut.store(true, Ordering::Relaxed);
    }
}
