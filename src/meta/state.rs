//! The open metadata of a store, and the rule that a failing index is replaced, never trusted.
//!
//! Locks are taken in this order: `rewriting`, `journal`, `state`.

use std::sync::Arc;

use parking_lot::Mutex;

use super::index::{INDEX_FILE, Index};
use super::journal::Journal;
use super::names::NameWatch;
use super::pending::Pending;
use super::record::Position;
use super::replay::Source;
use crate::error::{Error, Result};
use crate::pack::{Reserve, Shelf, StoreId};

pub struct Meta {
    pub(super) source: Source,
    pub(super) reserve: Reserve,
    /// Held to write a checkpoint, and to keep one from dropping segments.
    pub(super) rewriting: Mutex<()>,
    /// Held from the cut of a commit until the index has it.
    pub(super) journal: Mutex<Journal>,
    pub(super) state: Mutex<State>,
    /// Whether the store was left open by a crash and is read-only, so that its newest files may
    /// rightly lack parity.
    pub(super) is_unsettled: bool,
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
}

impl Meta {
    pub fn store_id(&self) -> StoreId {
        self.source.store
    }

    pub fn shelf(&self) -> &Arc<Shelf> {
        &self.source.shelf
    }

    pub fn reserve(&self) -> &Reserve {
        &self.reserve
    }

    pub fn is_unsettled(&self) -> bool {
        self.is_unsettled
    }

    pub fn is_edited(&self) -> bool {
        self.state.lock().is_edited
    }

    /// Runs `work` on the index, and once more on a new index if that one fails.
    pub(super) fn on_index<T>(
        &self,
        state: &mut State,
        mut work: impl FnMut(&mut Index, &Pending) -> Result<T>,
    ) -> Result<T> {
        if state.is_broken {
            self.reload_index(state)?;
        }
        match work(&mut state.index, &state.pending) {
            Err(Error::Full) => {
                self.reserve.release();
                self.reload_index(state)?;
            }
            Err(error @ (Error::Index(_) | Error::Io { .. })) => self.rebuild_index(state, &error)?,
            outcome => return outcome,
        }
        work(&mut state.index, &state.pending).inspect_err(|_| state.is_broken = true)
    }

    pub(super) fn rebuild_index(&self, state: &mut State, why: &Error) -> Result<()> {
        log::warn!("rebuilding the index from the journal: {why}");
        state.is_broken = true;
        let index: Index = self.reserve.spend(|| self.source.rebuild_to(state.durable))?;
        (state.index, state.is_broken) = (index, false);
        self.source.note_rewritten(INDEX_FILE);
        Ok(())
    }

    /// Throws away what the index had not saved, and applies it again from the journal.
    fn reload_index(&self, state: &mut State) -> Result<()> {
        state.is_broken = true;
        match self.source.reopen_at(state.durable) {
            Ok(index) => (state.index, state.is_broken) = (index, false),
            Err(error) => self.rebuild_index(state, &error)?,
        }
        Ok(())
    }
}
