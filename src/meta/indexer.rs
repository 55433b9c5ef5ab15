//! Applies the backlog to the index, a slice at a time, and saves the index between batches.
//!
//! The work is done by whichever thread needs it done: a timer, a command, or a writer that has got too far ahead.

use std::sync::Arc;

use super::backlog::{Begun, Unapplied, Urgency};
use super::batch::Change;
use super::index::{INDEX_FILE, Index};
use super::parts::Meta;
use super::record::Role;
use crate::error::Result;
use crate::locks::Guard;

/// What is applied before other calls get a turn. A chunk takes a row and seven hints.
const CHANGES_PER_SLICE: usize = 128;
const CHUNKS_PER_SLICE: usize = 32;

/// The right to change the index, which is between batches while this is held.
pub struct Indexer<'a> {
    meta: &'a Meta,
    begun: Guard<'a, Option<Begun>>,
}

impl Meta {
    /// Returns once the index has every commit that was made before the call.
    pub fn catch_up(&self) -> Result<()> {
        self.catch_up_while(|| true)
    }

    /// As [`Meta::catch_up`], but stops early once `is_wanted` returns false.
    pub fn catch_up_while(&self, mut is_wanted: impl FnMut() -> bool) -> Result<()> {
        let last = self.db.durable().number;
        while is_wanted() {
            let mut indexer = Indexer { meta: self, begun: self.backlog.lock() };
            if indexer.begun.is_none() {
                *indexer.begun = self.backlog.pop(last);
            }
            if indexer.begun.as_ref().is_none_or(|begun| begun.unapplied.end.number > last) {
                break;
            }
            indexer.apply_slice()?;
            indexer.begun.unlock_fair();
        }
        Ok(())
    }

    #[track_caller]
    pub fn lock_indexer(&self) -> Result<Indexer<'_>> {
        let mut indexer = Indexer { meta: self, begun: self.backlog.lock() };
        while indexer.begun.is_some() {
            indexer.apply_slice()?;
        }
        Ok(indexer)
    }

    /// Runs `look` while the index's counts are those of one commit. Within a batch they may be too low.
    #[track_caller]
    pub fn between_batches<T>(&self, look: impl FnOnce() -> Result<T>) -> Result<T> {
        let _indexer = self.lock_indexer()?;
        look()
    }

    pub fn save_index(&self) -> Result<()> {
        self.lock_indexer()?.save_index()
    }

    /// Runs the part of a commit that waits for the reducer. The index takes no changes meanwhile.
    pub fn with_indexing_paused<T>(&self, drain: impl FnOnce() -> T) -> T {
        let _paused = self.backlog.pause();
        drain()
    }

    /// Asks writers to leave little for the index to do, so that catching up comes to an end.
    pub fn urge_indexing(&self) -> Urgency<'_> {
        self.backlog.urge()
    }

    pub fn is_indexing_urgent(&self) -> bool {
        self.backlog.is_urgent()
    }
}

impl Indexer<'_> {
    /// Goes on with the batch that is begun. A slice that fails is tried again by the next call.
    fn apply_slice(&mut self) -> Result<()> {
        let meta = self.meta;
        let Some(Begun { unapplied, is_open, chunks_done, changes_done }) = &mut *self.begun else { return Ok(()) };
        let Unapplied { batch, chunks, generation, end, .. } = &*unapplied;
        drop(meta.backlog.pause());
        if !*is_open {
            *changes_done = open_batch(meta, unapplied)?;
            *is_open = true;
        }
        if let Some(slice) = chunks[*chunks_done..].chunks(CHUNKS_PER_SLICE).next() {
            meta.db.apply(*end, |index| slice.iter().try_for_each(|chunk| index.place_chunk(chunk)))?;
            meta.chunks.retire(slice);
            *chunks_done += slice.len();
        } else if let Some(slice) = batch.changes[*changes_done..].chunks(CHANGES_PER_SLICE).next() {
            for change in slice {
                if let Change::DropSnapshot(epoch) = change {
                    Arc::make_mut(&mut meta.lock_tree().state.snapshots).remove(epoch);
                }
            }
            meta.db.apply(*end, |index| slice.iter().try_for_each(|change| index.apply(change)))?;
            meta.lock_tree().state.pending.retire(slice, *generation);
            *changes_done += slice.len();
        } else {
            close_batch(meta, unapplied)?;
            *self.begun = None;
            if let Err(error) = self.save_index_in_time() {
                log::warn!("the index is behind the journal: {error}");
            }
        }
        Ok(())
    }

    /// Saves the index early, before a save would need more disk space than the reserve is sure to have.
    fn save_index_in_time(&self) -> Result<()> {
        let bytes = self.meta.db.run(|index| index.save_bytes())?;
        if bytes > self.meta.reserve().covers_bytes() { self.save_index() } else { Ok(()) }
    }

    /// Saves the index if the disk has room. If not, the journal still has everything.
    pub fn save_index(&self) -> Result<()> {
        if !self.meta.pack_store().is_writable() {
            return Ok(());
        }
        // The index is the journal's spare, so it must name no frame that only the journal has durably.
        self.meta.pack_store().sync_carried()?;
        let saved = self.meta.db.run(|index| {
            if index.is_shadow {
                index.save()?;
                self.bring_back(index)?;
            } else if index.unsaved_rows() > 0 && self.has_room_for(index)? {
                index.save()?;
            }
            Ok((!index.is_shadow && index.unsaved_rows() == 0).then_some(index.summary.position.number))
        })?;
        if let Some(record) = saved {
            self.meta.witness().note_saved(record);
        }
        Ok(())
    }

    fn has_room_for(&self, index: &Index) -> Result<bool> {
        let log_bytes = index.save_bytes()?;
        let limit = self.meta.pack_store().disk().max_file_bytes();
        Ok(index.file_bytes()?.max(log_bytes) < limit && self.meta.reserve().can_afford(log_bytes))
    }

    /// Puts an index that is in the shadow back on the store's disk, once that has room for it.
    fn bring_back(&self, index: &mut Index) -> Result<()> {
        let disk = self.meta.pack_store().disk();
        let bytes = index.file_bytes()?;
        if index.is_frozen() || !self.meta.reserve().has_room(bytes) || bytes >= disk.max_file_bytes() {
            return Ok(());
        }
        index.fold_all()?;
        match index.copy_to(disk) {
            Ok(mut on_disk) => {
                on_disk.set_budget(self.meta.budget());
                *index = on_disk;
                self.meta.pack_store().findings.note_replaced(INDEX_FILE);
            }
            Err(error) => {
                log::info!("the index stays in temporary files: {error}");
                Index::discard_draft(&**disk);
            }
        }
        Ok(())
    }

    /// Takes the slack out of the index, if there is much and the disk has room for a copy.
    pub fn pack_index(&self) -> Result<()> {
        self.meta.db.run(|index| match index.worth_packing()? {
            Some(bytes) if self.has_room_for(index)? && self.meta.reserve().can_afford(bytes + index.save_bytes()?) => {
                index.pack_tight()
            }
            _ => Ok(()),
        })
    }

    /// Marks the store as closed in good order. Nothing may be committed afterwards.
    pub fn leave(&self) -> Result<()> {
        self.meta.db.run(|index| if index.unsaved_rows() == 0 { index.tidy() } else { Ok(()) })
    }
}

/// Begins to apply a batch, and returns how many of its changes that has applied.
fn open_batch(meta: &Meta, Unapplied { batch, end, .. }: &Unapplied) -> Result<usize> {
    // On a full disk the index's log must not take the room that reclaiming needs.
    let has_room = meta.reserve().has_room(0) && meta.pack_store().disk().max_file_bytes() == u64::MAX;
    // Apply the packs' growth first: a chunk counts towards its pack's needed bytes only if the index knows the pack.
    let growth = batch.changes.iter().take_while(|change| matches!(change, Change::Grow(_)));
    meta.db.apply(*end, |index| {
        index.set_spilling(has_room)?;
        index.open_batch(batch);
        growth.clone().try_for_each(|change| index.apply(change))
    })?;
    meta.lock_tree().state.first_unindexed_inode = batch.next.inode;
    Ok(growth.count())
}

/// Ends a batch of which the index has all chunks and changes, and lets its snapshots be read.
fn close_batch(meta: &Meta, Unapplied { batch, first_later_chunk, end, .. }: &Unapplied) -> Result<()> {
    meta.db.apply(*end, |index| {
        index.close_batch(batch, Role::Plain, *end);
        Ok(())
    })?;
    for change in &batch.changes {
        if let Change::AddSnapshot(snapshot) | Change::PutSnapshot(snapshot) = change {
            Arc::make_mut(&mut meta.lock_tree().state.snapshots).insert(snapshot.epoch, snapshot.clone());
        }
    }
    meta.chunks.note_counted_below(*first_later_chunk);
    Ok(())
}
