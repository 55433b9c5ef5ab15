//! The open metadata of a store, and the rule that a failing index is replaced, never trusted.
//!
//! Locks are taken in this order: `rewriting`, `journal`, `state`.

use std::mem::take;
use std::sync::Arc;

use parking_lot::Mutex;

use super::doubt::Attempts;
use super::index::Index;
use super::journal::Journal;
use super::names::NameWatch;
use super::pending::Pending;
use super::record::Position;
use super::replay::{Site, Source};
use crate::error::{Error, Result};
use crate::pack::{PackStore, Reserve, StoreId};

pub struct Meta {
    pub(super) source: Source,
    /// Held to write a checkpoint, and to keep one from dropping segments.
    pub(super) rewriting: Mutex<()>,
    /// Held from the cut of a commit until the index has it.
    pub(super) journal: Mutex<Journal>,
    pub(super) state: Mutex<State>,
    pub(super) reindexing: Mutex<Attempts>,
    /// Why a read-only store is known to have gone further than its journal shows.
    pub(super) behind: Option<String>,
    /// Whether the store was left open by a crash and is read-only, so that its newest files may
    /// rightly lack parity.
    pub(super) is_unrecovered: bool,
}

pub(super) struct State {
    pub index: Index,
    /// Set when the index has failed, until it is replaced.
    pub is_broken: bool,
    pub pending: Pending,
    pub names: NameWatch,
    /// The end of the journal. The index may be in the middle of the last batch.
    pub durable: Position,
    pub next_inode: u64,
    /// Whether a commit since the opening was more than upkeep.
    pub is_edited: bool,
    /// Set while only the index has the whole store, as the disk has no room to write the journal anew.
    pub is_journal_damaged: bool,
    /// The record that the witness was last told of.
    pub witnessed: u64,
}

impl Meta {
    pub fn store_id(&self) -> StoreId {
        self.source.store
    }

    pub fn pack_store(&self) -> &Arc<PackStore> {
        &self.source.pack_store
    }

    pub fn reserve(&self) -> &Reserve {
        &self.source.reserve
    }

    pub fn is_unrecovered(&self) -> bool {
        self.is_unrecovered
    }

    /// Fails if the store is open although it has gone further than its journal shows.
    pub fn require_latest(&self) -> Result<()> {
        self.behind.clone().map_or(Ok(()), |why| Err(Error::JournalBehind(why)))
    }

    pub fn is_edited(&self) -> bool {
        self.state.lock().is_edited
    }

    /// Runs `work` on the index, and again on a new index if that one fails.
    pub(super) fn on_index<T>(
        &self,
        state: &mut State,
        mut work: impl FnMut(&mut Index, &Pending) -> Result<T>,
    ) -> Result<T> {
        if state.is_broken {
            self.reload_index(state, Site::Disk)?;
        }
        // Each remedy is tried once.
        let mut may_reload = true;
        let mut may_move = true;
        let mut may_rebuild = true;
        loop {
            let error = match work(&mut state.index, &state.pending) {
                Err(error @ (Error::Full | Error::FileTooLarge | Error::Index(_) | Error::Io { .. })) => error,
                outcome => return outcome,
            };
            let wants_room = matches!(error, Error::Full | Error::FileTooLarge);
            let is_disk_at_fault = !state.index.is_shadow && (wants_room || !self.pack_store().disk().is_writable());
            if wants_room && take(&mut may_reload) {
                self.reserve().release();
                self.reload_index(state, Site::Disk)?;
            } else if is_disk_at_fault && take(&mut may_move) {
                log::warn!("the index moves to temporary files until the store's disk takes it again: {error}");
                self.reload_index(state, Site::Shadow)?;
            } else if !wants_room && take(&mut may_rebuild) {
                self.rebuild_index(state, &error)?;
            } else {
                state.is_broken = true;
                return Err(error);
            }
        }
    }

    pub(super) fn rebuild_index(&self, state: &mut State, why: &Error) -> Result<()> {
        log::warn!("rebuilding the index from the journal: {why}");
        state.is_broken = true;
        let index = self.source.rebuild_to(state.durable)?;
        self.source.note_rebuilt(&index);
        (state.index, state.is_broken) = (index, false);
        Ok(())
    }

    /// Throws away what the index had not saved, and applies it again from the journal.
    pub(super) fn reload_index(&self, state: &mut State, site: Site) -> Result<()> {
        state.is_broken = true;
        match self.source.reopen_at(state.durable, site) {
            Ok(index) => (state.index, state.is_broken) = (index, false),
            Err(error) => self.rebuild_index(state, &error)?,
        }
        Ok(())
    }
}
