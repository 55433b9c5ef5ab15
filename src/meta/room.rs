//! Keeps the journal able to take the records that free space, however full the disk is.
//!
//! When the disk has no free space, the journal moves into room that the store has kept: a standby, a slab, or as a
//! last resort the index's file, while the index lives in temporary files (the shadow). When there may be no later
//! chance, a checkpoint is written into that room, and a segment that it replaces becomes the next standby. So the
//! journal can go to and fro without ever needing a free block.

use std::sync::atomic::Ordering;

use super::commit::Committer;
use super::index::INDEX_FILE;
use super::replay::Site;
use crate::error::{Doing, Error, Result};
use crate::locks;
use crate::pack::FileId;

impl Committer<'_> {
    /// Moves the journal into room for a record of `bytes`, or fails with [`Error::Full`].
    pub(super) fn make_room(&mut self, bytes: u64) -> Result<()> {
        let meta = self.meta;
        // A checkpoint restates the index, which must therefore have all that the journal does.
        meta.catch_up()?;
        let parity = self.parity();
        let rewriting = meta.rewriting.try_lock();
        if rewriting.is_none() && meta.pack_store().local_len(INDEX_FILE)?.is_none() {
            // The index's file is used up, so any room that is left is needed for a checkpoint. None can be written
            // now, as an audit or another checkpoint holds `rewriting`.
            return Err(Error::Full);
        }
        let may_restate = rewriting.is_some() && !meta.is_journal_damaged.load(Ordering::Relaxed);
        let mut room = self.journal.move_into_room(bytes, parity, meta.reserve())?;
        if room.is_none() && may_restate && self.give_up_index()? {
            room = self.journal.move_into_room(bytes, parity, meta.reserve())?;
        }
        let room = room.ok_or(Error::Full)?;
        if !may_restate || !self.is_time_to_restate(room, bytes)? {
            return Ok(());
        }
        match self.write_checkpoint_at_once() {
            Ok(()) | Err(Error::Full) => {}
            failed => return failed,
        }
        // The old segment that became the standby may be just too small for the next checkpoint. Grow it into the space
        // that the other old segments have freed.
        meta.pack_store().widen_standby();
        Ok(())
    }

    fn is_time_to_restate(&self, room: u64, record_bytes: u64) -> Result<bool> {
        let pack_store = self.meta.pack_store();
        let Some(checkpoint) = self.measure_checkpoint(room)? else { return Ok(false) };
        // Put the checkpoint off while the index's file could still take one: written now, it would have no parity, and
        // would delete the records that the saved index needs to catch up.
        let can_wait = pack_store.room_in(INDEX_FILE) >= 2 * checkpoint + record_bytes;
        let segments = self.meta.files.segments();
        let next_standby = segments.iter().map(|(segment, _)| pack_store.room_in(&segment.name())).max().unwrap_or(0);
        Ok(!can_wait && checkpoint + record_bytes <= room.max(next_standby))
    }

    /// Makes the index's file the journal's standby, and returns whether that gave it more room.
    fn give_up_index(&self) -> Result<bool> {
        let meta = self.meta;
        if meta.pack_store().local_len(INDEX_FILE)?.is_none() {
            return Ok(false);
        }
        let _indexer = meta.lock_indexer()?;
        let mut db = meta.db.lock();
        // The index is the only other copy of what the journal holds, so give it up only if the journal is whole.
        let mut reader = meta.db.source.reader()?;
        if locks::while_recovering(|| reader.require_chain_to(self.end())).is_err() {
            return Ok(false);
        }
        if !db.is_shadow() {
            db.reload(Site::Shadow)?;
        }
        if !db.run(|index| if index.is_shadow { index.detach().map(|()| true) } else { Ok(false) })? {
            return Ok(false);
        }
        log::warn!("the disk is full, so the index gives its space to the journal until there is room again");
        meta.pack_store().turn_into_standby(INDEX_FILE).doing("reuse", INDEX_FILE)
    }
}
