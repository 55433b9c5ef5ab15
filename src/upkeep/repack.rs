//! Empties packs into newer ones, and deletes them.
//!
//! Invariant: every chunk that something may need is in a durable pack. So we copy, commit the new
//! places, give the copies their parity, and drop the pack only with the store quiesced and
//! nothing needing it. A crash in between wastes space and loses nothing.

use std::cell::Cell;
use std::collections::HashMap;
use std::sync::Arc;

use super::squeeze::{self, NOTICEABLE_SHARE};
use super::{GoOn, walk};
use crate::chunks::{Gathering, Reader};
use crate::error::{Error, Result};
use crate::fs::Quiesced;
use crate::locks;
use crate::meta::{Change, ChunkRow, Doubt, Loss, Mark, Need};
use crate::pack::frame::{Placed, Stored};
use crate::pack::identity::Feature;
use crate::pack::{ChunkId, FileId, PackId, Proof, Wait};
use crate::store::Store;

/// Chunks that were read before the store was quiesced, as nothing may wait for a volume while it is. `None` for a lost
/// one.
type Fetched = HashMap<ChunkId, Option<Stored>>;

/// Each change of a group writes its spare anew, so where there is room this many packs are emptied before any is
/// dropped.
const EMPTIED_AT_ONCE: usize = 8;

/// By how much packs must shrink to be written anew.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gain {
    Any,
    Noticeable,
}

/// Whether the space of dropped packs is needed at once.
pub fn is_cramped(store: &Store) -> Result<bool> {
    let reserve = store.meta().reserve();
    let wanted = 2 * EMPTIED_AT_ONCE as u64 * reserve.pack_bytes();
    Ok(!reserve.has_room(wanted) || reserve.space()?.free < wanted)
}

/// Whether `count` emptied packs are to be dropped before another is emptied.
pub fn is_time_to_drop(store: &Store, count: usize, has_spares: bool) -> Result<bool> {
    Ok(!has_spares || count >= EMPTIED_AT_ONCE || is_cramped(store)?)
}

/// Moves chunks out of packs, and drops the packs. The caller of any method holds `FileSet::lock_moving`.
pub struct Repacker<'a> {
    store: &'a Store,
    reader: &'a Reader,
    loss: Loss,
    doubt: Doubt,
    /// Whether chunks were copied since packs were last dropped.
    has_copied: Cell<bool>,
}

impl<'a> Repacker<'a> {
    pub fn new(store: &'a Store, reader: &'a Reader, loss: Loss) -> Result<Self> {
        // Inflating leaves packs dead whose data is at a new place, as copying does.
        let has_copied = store.meta().settings().version.has(Feature::Inflated).into();
        Ok(Self { store, reader, loss, doubt: store.meta().doubt()?, has_copied })
    }

    pub fn doubt(&self) -> &Doubt {
        &self.doubt
    }

    /// The chunks of a pack that must outlive it: those that are needed, and those that may be.
    pub fn kept(&self, pack: PackId) -> Result<Vec<(ChunkId, ChunkRow)>> {
        let meta = self.store.meta();
        let unknown_below = if self.loss == Loss::Accepted { ChunkId(0) } else { meta.chunks.incomplete_below()? };
        let is_kept = |(id, row): &(ChunkId, ChunkRow)| row.refs.need() != Need::None || *id < unknown_below;
        walk::chunks_in(meta, pack).filter(|chunk| chunk.as_ref().map_or(true, is_kept)).collect()
    }

    /// Whether the part of a pack that could not be indexed may hold a needed chunk.
    pub fn may_hide_chunks(&self, pack: PackId) -> Result<bool> {
        let meta = self.store.meta();
        let hides = meta.query(|index| Ok(index.summary.totals.unlocated > 0 && index.unread_packs.contains(&pack)))?;
        Ok(hides && self.loss == Loss::Refused)
    }

    /// Copies a pack's chunks out and drops it, and returns whether it is gone. It stays if it holds a needed chunk
    /// that is lost, so that a good copy of the data, or of the pack, can still heal it.
    pub fn empty_pack(&self, pack: PackId, go_on: GoOn<'_>) -> Result<bool> {
        Ok(self.copy_out(pack, go_on)? && self.drop_packs(&[pack])? == 1)
    }

    /// The first half of [`Repacker::empty_pack`]. Returns whether the pack is ready to be dropped.
    pub fn copy_out(&self, pack: PackId, go_on: GoOn<'_>) -> Result<bool> {
        self.between_commits(&[pack], || match self.store.meta().pack(pack).and_then(|info| info.level) {
            // Copying a compacted pack in the quick way would make it larger.
            Some(level) => self.copy_compacted(&[pack], level, Gain::Any, go_on),
            None => self.copy_readable(pack, go_on),
        })
    }

    /// As [`Repacker::copy_out`], compacting at `level`. Packs that would not shrink by `gain` stay, and are marked as
    /// compacted. If it is stopped, it keeps what it has done.
    pub fn compact_out(&self, packs: &[PackId], level: u8, gain: Gain, go_on: GoOn<'_>) -> Result<bool> {
        self.between_commits(packs, || self.copy_compacted(packs, level, gain, go_on))
    }

    /// Finishes `packs`, so that the index knows all their chunks, and runs `copy`.
    fn between_commits(&self, packs: &[PackId], copy: impl FnOnce() -> Result<bool>) -> Result<bool> {
        self.has_copied.set(true);
        packs.iter().try_for_each(|&pack| self.store.packer().finish(pack))?;
        self.store.fs.commit()?;
        let copied = copy();
        // Commit even if the copying failed, to keep what it had copied until then.
        self.store.fs.commit()?;
        copied
    }

    fn copy_compacted(&self, packs: &[PackId], level: u8, gain: Gain, go_on: GoOn<'_>) -> Result<bool> {
        let meta = self.store.meta();
        let mut chunks = Vec::new();
        for &pack in packs {
            chunks.extend(self.kept(pack)?);
        }
        let mut is_complete = true;
        let readable = chunks.iter().filter_map(|(id, row)| self.readable(*id, row, &mut is_complete).transpose());
        let (frames, stopped) = squeeze::frames(meta, self.reader, &chunks, readable, level, go_on)?;
        let old_bytes: u64 = packs.iter().filter_map(|&pack| meta.pack(pack)).map(|info| info.len).sum();
        let new_bytes: u64 = frames.iter().map(|frame| frame.len() as u64).sum();
        let is_whole = stopped.is_ok() && is_complete;
        let stays = is_whole && gain == Gain::Noticeable && new_bytes > old_bytes - old_bytes / NOTICEABLE_SHARE;
        let marked =
            if stays { packs.iter().copied().collect() } else { self.store.packer().add_compacted(frames, level)? };
        self.store.fs.commit_with(|_| Ok(marked.into_iter().map(|pack| Change::Compacted(pack, level)).collect()))?;
        stopped.map(|()| !stays && (is_complete || self.loss == Loss::Accepted))
    }

    /// A kept chunk, if it decodes. One that does not is marked as lost, and clears `is_complete` if its frame is lost.
    fn readable(&self, id: ChunkId, row: &ChunkRow, is_complete: &mut bool) -> Result<Option<Stored>> {
        let stored = self.reader.stored(id)?;
        if stored.is_none() {
            if row.refs.need() != Need::None {
                self.store.meta().lock_tree().set_mark(Mark::LostChunk, id.0, true)?;
            }
            *is_complete &= self.reader.stored_as_is(id, Wait::ForVolumes)?.is_some();
        }
        Ok(stored)
    }

    /// Copies the kept chunks that decode. Returns false if the frame of a kept chunk cannot be read, unless the loss
    /// is accepted.
    fn copy_readable(&self, pack: PackId, go_on: GoOn<'_>) -> Result<bool> {
        let mut is_complete = true;
        let chunks = self.kept(pack)?.into_iter().map(|(id, row)| {
            go_on()?;
            self.readable(id, &row, &mut is_complete)
        });
        self.copy(chunks)?;
        Ok(is_complete || self.loss == Loss::Accepted)
    }

    /// Stores copies of the chunks that could be read, and returns how many there were.
    fn copy(&self, chunks: impl Iterator<Item = Result<Option<Stored>>>) -> Result<usize> {
        let packer = self.store.packer();
        let mut frame = Gathering::default();
        let mut count = 0;
        for stored in chunks.filter_map(Result::transpose) {
            frame.add(Arc::new(stored?)).map_or(Ok(()), |full| packer.add_copies(&full))?;
            count += 1;
        }
        packer.add_copies(&frame.take()).map(|()| count)
    }

    /// Drops those of these finished packs that nothing needs, in one commit, and returns how many.
    pub fn drop_packs(&self, packs: &[PackId]) -> Result<usize> {
        if packs.is_empty() {
            return Ok(0);
        }
        let meta = self.store.meta();
        let fs = &self.store.fs;
        let mut spent = Vec::new();
        for &pack in packs {
            // Even a dead pack may hold an older copy of a chunk whose newer copy is missing, so rescue those first.
            let is_read = !self.doubt.exists() || self.rescue(pack)?;
            spent.extend((is_read || self.loss == Loss::Accepted).then_some(pack));
        }
        // Write the copies' parity now, while writers can go on, so that little is left to do once the store is
        // quiesced.
        let mut has_parity = match self.store.packer().write_parity() {
            Err(Error::Full) => false,
            protected => protected.map(|()| true)?,
        };
        // Data that had a spare must have one at its new place before the store forgets the old.
        if self.has_copied.take() && self.store.pack_store().may_resume_files() {
            self.store.update_spares_briefly()?;
        }
        let mut fetched = Fetched::new();
        let dropped = loop {
            let outcome = self.drop_in(&mut fs.quiesce()?, &spent, has_parity, &fetched);
            match outcome {
                // Each round fetches at least one more of the packs' chunks, so this ends.
                Err(Error::WouldWait) => self.fetch_kept(&spent, &mut fetched)?,
                outcome => break outcome?,
            }
            // The failed round may have made copies, which have no parity yet.
            has_parity = false;
        };
        if !dropped.is_empty() {
            // If the journal were lost, a stale index would name the packs that are removed next.
            meta.save_index()?;
            dropped.iter().try_for_each(|&(pack, len)| match self.loss {
                Loss::Refused => meta.remove_pack(pack, len),
                Loss::Accepted => meta.files.delete(&pack.name(), Proof::Dropped),
            })?;
            if is_cramped(self.store)? {
                self.store.update_spares_briefly()?;
            }
        }
        Ok(dropped.len())
    }

    fn fetch_kept(&self, packs: &[PackId], fetched: &mut Fetched) -> Result<()> {
        for &pack in packs {
            for (id, _) in self.kept(pack)? {
                fetched.insert(id, self.reader.stored_as_is(id, Wait::ForVolumes)?);
            }
        }
        Ok(())
    }

    /// With the store quiesced, copies what is still kept in `packs` and drops those that are then empty. Returns the
    /// dropped packs with their lengths.
    fn drop_in(
        &self,
        quiesced: &mut Quiesced<'_>,
        packs: &[PackId],
        mut has_parity: bool,
        fetched: &Fetched,
    ) -> Result<Vec<(PackId, u64)>> {
        let meta = self.store.meta();
        quiesced.commit(Vec::new())?;
        let stored = |id| fetched.get(&id).cloned().map_or_else(|| self.reader.stored_as_is(id, Wait::Never), Ok);
        let mut empty = Vec::new();
        for &pack in packs {
            // Each round moves the chunks that a writer has come to need since the pack was copied, and the deltas
            // whose bases are lost. Those deltas are copied only now: a running writer could heal one, and our copy
            // would then replace the healed one.
            let mut left = self.kept(pack)?;
            while self.copy(left.iter().map(|(id, _)| stored(*id)))? > 0 {
                has_parity = false;
                quiesced.commit(Vec::new())?;
                let before = std::mem::replace(&mut left, self.kept(pack)?);
                if before == left {
                    break;
                }
            }
            let is_named = meta.files.pack(pack).is_some();
            // The pack's count of needed bytes is a second witness, apart from its list of chunks.
            let is_empty = left.is_empty() && meta.pack(pack).is_none_or(|info| info.needed == 0);
            let is_spent = (is_empty || self.loss == Loss::Accepted) && !self.may_hide_chunks(pack)?;
            empty.extend((is_named && is_spent).then_some(pack));
        }
        let dropped = if has_parity { empty } else { self.with_protected_copies(empty)? };
        let lens = dropped.iter().map(|pack| (*pack, meta.pack(*pack).map_or(0, |info| info.len))).collect();
        quiesced.commit(dropped.into_iter().map(Change::DropPack).collect())?;
        Ok(lens)
    }

    /// Those of `packs` that can go: copies get their parity before the originals lose theirs. The
    /// store is quiesced, with everything committed.
    fn with_protected_copies(&self, packs: Vec<PackId>) -> Result<Vec<PackId>> {
        let meta = self.store.meta();
        let packer = self.store.packer();
        match packer.write_parity() {
            Err(Error::Full) => {}
            protected => return protected.map(|()| packs),
        }
        let mut never_copied = Vec::new();
        for &pack in &packs {
            never_copied.extend((!locks::while_recovering(|| meta.has_needed_chunks(pack))?).then_some(pack));
        }
        if !never_copied.is_empty() || packs.is_empty() {
            return Ok(never_copied);
        }
        meta.reserve().release_all();
        packer.write_parity().map(|()| packs)
    }

    /// Stores again each chunk that the store lacks, of which a pack's file has another copy. False
    /// if part of the file could not be read.
    pub fn rescue(&self, pack: PackId) -> Result<bool> {
        let file = self.store.pack_store().examine_stray(&pack.name())?;
        self.rescue_from(pack, &file.bytes, "the store's own").map(|_| file.unread.is_none())
    }

    /// As [`Repacker::rescue`], from the bytes of `whose` pack. Returns the count of chunks.
    pub fn rescue_from(&self, pack: PackId, bytes: &[u8], whose: &str) -> Result<usize> {
        let meta = self.store.meta();
        let chunks = meta.framing_of(pack).survey(bytes, 0..bytes.len() as u64, pack).chunks;
        if meta.lacking(&self.doubt, &chunks)?.is_empty() {
            return Ok(0);
        }
        let mut quiesced = self.store.fs.quiesce()?;
        quiesced.commit(Vec::new())?;
        let lacking = locks::while_recovering(|| meta.lacking(&self.doubt, &chunks))?;
        let count = self.copy(lacking.iter().map(|chunk| self.other_copy(bytes, chunk)))?;
        if count > 0 {
            log::warn!("recovered {count} chunks from older copies in {whose} {}", pack.name());
        }
        quiesced.commit(Vec::new()).map(|()| count)
    }

    /// A chunk out of a pack's file, if its id is sure to mean this chunk. Ids that were never committed are given out
    /// again, so the frame must be committed, or the index must have a hash for the id (which the caller has compared).
    fn other_copy(&self, pack_bytes: &[u8], chunk: &Placed) -> Result<Option<Stored>> {
        let meta = self.store.meta();
        let id = chunk.entry.id;
        let is_committed = meta.pack(chunk.place.pack).is_some_and(|info| chunk.place.offset < info.len);
        if !is_committed && meta.chunks.row(id)?.location.is_none() {
            return Ok(None);
        }
        let framing = meta.framing_of(chunk.place.pack);
        let frame = framing.find(pack_bytes, chunk.place).and_then(|(header, body)| framing.decode(&header, body));
        Ok(frame.ok().and_then(|frame| frame.stored(id)))
    }
}
