//! When changes become durable.
//!
//! Every change is made inside the gate. A commit closes the gate only to hand the buffers to the
//! pipeline and freeze the pending changes. With the gate open again it waits for that data, whose
//! extents join the frozen changes. So each commit is a true instant of the tree, and no size or name
//! is ever durable ahead of its data.

use std::sync::atomic::Ordering;

use parking_lot::Mutex;

use super::Fs;
use super::buffer::Stream;
use crate::chunks::Haste;
use crate::error::{Error, Result};
use crate::locks::Closed;
use crate::meta::{Change, Committer, Generation, Meta};

/// Some commits hold the journal until the index has applied them. If more than this is pending, an ordinary commit
/// goes first, so that the journal is held only briefly.
const QUICK_TO_INDEX_WEIGHT: usize = 256 << 10;

/// Nothing changes, and nothing is in flight, while this is held.
pub struct Quiesced<'a> {
    pub(super) fs: &'a Fs,
    committer: Committer<'a>,
    gate: Closed<'a>,
}

impl Quiesced<'_> {
    /// Commits every change so far, followed by `events`. The index then has all of it.
    pub fn commit(&mut self, events: Vec<Change>) -> Result<()> {
        let fs = self.fs;
        let frozen = fs.freeze(&self.gate);
        noting(&fs.trouble, frozen.and_then(|frozen| fs.record(&mut self.committer, frozen, events, Haste::Utmost)))
    }
}

impl Fs {
    /// Makes every change so far durable. On a read-only store there is none.
    pub fn make_durable(&self) -> Result<()> {
        let wanted = self.meta.lock_tree().open_generation();
        self.make_durable_by(self.meta.lock_journal(), wanted)
    }

    /// As [`Fs::make_durable`], but fails with [`Error::WouldWait`] rather than queue behind another commit.
    pub fn try_make_durable(&self) -> Result<()> {
        let wanted = self.meta.lock_tree().open_generation();
        self.make_durable_by(self.meta.try_lock_journal().ok_or(Error::WouldWait)?, wanted)
    }

    fn make_durable_by(&self, mut committer: Committer<'_>, wanted: Generation) -> Result<()> {
        // A commit that began while this one waited for the journal has done the work of both.
        if !self.meta.pack_store().is_writable() || committer.has(wanted) {
            return Ok(());
        }
        noting(&self.trouble, self.commit_by(&mut committer, Vec::new()))
    }

    /// As [`Fs::make_durable`], and returns once the index has it too.
    pub fn commit(&self) -> Result<()> {
        self.make_durable()?;
        self.catch_up()
    }

    /// Applies every commit so far to the index.
    pub fn catch_up(&self) -> Result<()> {
        noting(&self.index_trouble, self.meta.catch_up())
    }

    /// As [`Fs::commit`], followed by the changes that `events` returns. No other commit comes between that call and
    /// this commit.
    pub fn commit_with(&self, events: impl FnOnce(&Meta) -> Result<Vec<Change>>) -> Result<()> {
        let _urgency = self.meta.urge_indexing();
        let mut committer = self.lock_journal_with_little_pending()?;
        let events = events(&self.meta)?;
        noting(&self.trouble, self.commit_by(&mut committer, events))
    }

    /// As [`Fs::commit_with`], for events that free nothing, and so must not take the reserve.
    pub fn commit_change(&self, events: impl FnOnce(&Meta) -> Result<Vec<Change>>) -> Result<()> {
        self.admit_change()?;
        self.commit_with(events)
    }

    /// Stops all changes, for work that must see the counts of the index stand still.
    pub fn quiesce(&self) -> Result<Quiesced<'_>> {
        let _urgency = self.meta.urge_indexing();
        let committer = self.lock_journal_with_little_pending()?;
        // Nearly all of the draining is done with the gate still open.
        self.flush_buffers(Some(Stream::GoesOn));
        self.chunks.pipeline.drain(Haste::Usual)?;
        let gate = self.gate.close();
        self.flush_buffers(Some(Stream::GoesOn));
        self.chunks.pipeline.drain(Haste::Utmost)?;
        Ok(Quiesced { fs: self, committer, gate })
    }

    fn lock_journal_with_little_pending(&self) -> Result<Committer<'_>> {
        self.meta.pack_store().require_writable()?;
        let pending = self.meta.lock_tree().pending_weight();
        if pending > QUICK_TO_INDEX_WEIGHT && !self.meta.reserve().is_full() {
            self.commit()?;
        }
        noting(&self.index_trouble, self.meta.lock_journal_caught_up())
    }

    fn commit_by(&self, committer: &mut Committer<'_>, events: Vec<Change>) -> Result<()> {
        // Closed files are cut into chunks while the gate is still open.
        self.flush_buffers(None);
        let frozen = self.freeze(&self.gate.close())?;
        self.record(committer, frozen, events, Haste::Usual)
    }

    /// Fixes the instant of a commit. It waits for nothing but the tree's lock.
    fn freeze(&self, _gate: &Closed<'_>) -> Result<Generation> {
        self.flush_buffers(Some(Stream::GoesOn));
        self.chunks.pipeline.mark_instant();
        self.unsaved.freeze(&mut self.meta.lock_tree())
    }

    /// Commits the frozen changes and `events`. Events change what later commits build on, so the index gets them
    /// before the journal is let go.
    fn record(
        &self,
        committer: &mut Committer<'_>,
        frozen: Generation,
        events: Vec<Change>,
        haste: Haste,
    ) -> Result<()> {
        let needs_index = !events.is_empty() || haste == Haste::Utmost;
        let drops_a_pack = events.iter().any(|event| matches!(event, Change::DropPack(_)));
        self.chunks.commit(committer, frozen, events, haste)?;
        self.unsaved.prune();
        let applied = if needs_index { self.meta.catch_up() } else { Ok(()) };
        self.pack_drops.fetch_add(drops_a_pack.into(), Ordering::SeqCst);
        applied
    }

    /// How many files the next commit has to look at.
    #[cfg(test)]
    pub fn files_to_commit(&self) -> usize {
        self.unsaved.active_count()
    }

    /// Why the last commit failed, or the index did not take it.
    pub fn trouble(&self) -> Option<String> {
        [&self.trouble, &self.index_trouble].into_iter().find_map(|trouble| trouble.lock().clone())
    }

    /// Commits, puts everything under parity, and saves the index.
    pub fn protect(&self) -> Result<()> {
        if !self.meta.pack_store().is_writable() {
            return Ok(());
        }
        self.make_durable()?;
        // Try every step even if one fails: on a full disk a later step may have room when an earlier one had not.
        let mut committer = self.meta.lock_journal();
        let parity = [self.chunks.packer().write_parity(), committer.write_journal_parity()];
        drop(committer);
        parity.into_iter().chain([self.meta.catch_up().and_then(|()| self.meta.save_index())]).collect()
    }

    /// Refuses every later change, as if the store were read-only.
    pub fn shut(&self) {
        let _gate = self.gate.close();
        self.is_shut.store(true, Ordering::Relaxed);
    }
}

/// Keeps an error for `health`, until the same kind of work succeeds.
fn noting<T>(trouble: &Mutex<Option<String>>, outcome: Result<T>) -> Result<T> {
    *trouble.lock() = outcome.as_ref().err().filter(|error| !matches!(error, Error::ReadOnly)).map(Error::to_string);
    outcome
}
