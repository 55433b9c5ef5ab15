//! Keeps the journal able to take the records that free space, however full the disk is.
//!
//! Once the reserve is spent, the journal is restated in its spare, and the segment that it leaves
//! becomes the next spare. If the spares are used up all the same, the index gives its file: it
//! moves to the shadow, and the journal is restated in the room that it had.

use super::checkpoint::Slack;
use super::index::INDEX_FILE;
use super::replay::Site;
use super::state::Meta;
use crate::error::{Doing, Error, Result};
use crate::pack::{Access, FileId};

/// With less room than this in its segment, the journal may be restated in the spare pack.
const LAST_ROOM_BYTES: u64 = 32 << 10;

impl Meta {
    /// Brings the store's spares to the size that it calls for now.
    pub fn keep_spares(&self) {
        let tree = self.tree();
        let packs_bytes = tree.packs().values().fold(0, |sum: u64, info| sum.saturating_add(info.len));
        let parity = tree.summary().settings.parity;
        drop(tree);
        self.reserve().keep_spares(packs_bytes, parity, self.checkpoint_bytes());
    }

    /// Runs `commit`, and once more if the journal had no room and some could be made. The caller holds no lock.
    pub fn with_journal_room<T>(&self, mut commit: impl FnMut() -> Result<T>) -> Result<T> {
        self.restate_in_spare()?;
        match commit() {
            Err(Error::Full) if self.make_journal_room()? => commit(),
            outcome => outcome,
        }
    }

    fn restate_in_spare(&self) -> Result<()> {
        let is_nearly_out = || {
            let end = self.state.lock().durable;
            self.shelf().local_len(&end.segment.name()).is_ok_and(|len| len < Some(end.end + LAST_ROOM_BYTES))
        };
        if self.shelf().access() == Access::ReadWrite
            && self.is_checkpoint_due(Slack::Tight)
            && self.reserve().has_only_spare_for(self.checkpoint_bytes() * 3 / 2 + 2 * LAST_ROOM_BYTES, is_nearly_out)
            && let Some(_rewriting) = self.rewriting.try_lock()
            && !self.state.lock().is_journal_damaged
        {
            match self.write_checkpoint(false) {
                Ok(()) | Err(Error::Full) => {}
                failed => return failed,
            }
        }
        Ok(())
    }

    fn make_journal_room(&self) -> Result<bool> {
        let Some(_rewriting) = self.rewriting.try_lock() else { return Ok(false) };
        let committer = self.committer();
        if !committer.journal.is_out_of_room() || self.shelf().local_len(INDEX_FILE)?.is_none() {
            return Ok(false);
        }
        let mut state = self.state.lock();
        // The index is the journal's only spare, so it goes only if the journal is whole.
        if self.source.chain_to(&mut self.source.reader()?, state.durable).is_err() {
            return Ok(false);
        }
        if !state.index.is_shadow {
            self.reload_index(&mut state, Site::Shadow)?;
        }
        if !self
            .on_index(&mut state, |index, _| if index.is_shadow { index.detach().map(|()| true) } else { Ok(false) })?
        {
            return Ok(false);
        }
        log::warn!("the disk is full, so the index gives its space to the journal until there is room again");
        let has_room = self.shelf().turn_into_spare(INDEX_FILE).doing("reuse", INDEX_FILE)?;
        drop((state, committer));
        if has_room && self.is_checkpoint_due(Slack::Tight) {
            self.write_checkpoint(false)?;
        }
        Ok(has_room)
    }
}
