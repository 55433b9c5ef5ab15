//! What the store cannot vouch for: packs that are away, and chunks with no known place.
//!
//! The index's reference counts prove that nothing needs a file only while no pack is away and no chunk is lost.

use std::collections::{BTreeSet, HashMap};
use std::hash::Hash;

use super::index::{ChunkRow, Location, Need};
use super::item::Mark;
use super::parts::Meta;
use crate::error::Result;
use crate::pack::frame::{Coding, Placed};
use crate::pack::{ChunkId, Depth, Examined, FileId, HEADER_BYTES, PackId, Place};

/// The copies that a reclaim has made and not yet covered with a spare are among this many of the newest packs.
const CHECKED_AFTER_CRASH: usize = 16;

#[derive(Clone, Debug, Default)]
pub struct Doubt {
    /// The store's packs that are missing or too short.
    pub absent: BTreeSet<PackId>,
    has_lost_chunks: bool,
}

impl Doubt {
    /// Whether a spare copy of some chunk could be the only one.
    pub fn exists(&self) -> bool {
        self.has_lost_chunks || !self.absent.is_empty()
    }
}

impl Meta {
    /// Finds what the store cannot vouch for now. This checks the length of every pack.
    pub fn doubt(&self) -> Result<Doubt> {
        let has_lost_chunks =
            self.summary().totals.unlocated > 0 || !self.lock_tree().marked(Mark::LostChunk, 0, 1)?.is_empty();
        let mut absent = BTreeSet::new();
        for (pack, info) in self.files.listing().packs {
            absent.extend((self.pack_store().len_of(&pack.name())? < Some(info.len)).then_some(pack));
        }
        Ok(Doubt { absent, has_lost_chunks })
    }

    /// Reads the newest packs that have no spare, and marks the chunks that they have lost. After a crash they may hold
    /// copies whose originals are still there, and the next reclaim would drop those unread.
    pub(super) fn check_newest_packs(&self) -> Result<()> {
        let pack_store = self.pack_store();
        // An original lies in an older pack, and counts as waste there.
        let Some(oldest) = self.loose_packs(0)?.into_iter().map(|(pack, _)| pack).min() else { return Ok(()) };
        let newest = self.files.listing().packs.into_iter().rev().take(CHECKED_AFTER_CRASH);
        for (pack, info) in newest.filter(|(pack, _)| *pack > oldest) {
            let (name, framing) = (pack.name(), self.framing_of(pack));
            // A pack that is missing or too short is in doubt anyway.
            if !pack_store.is_local(&name)
                || pack_store.local_len(&name)? < Some(info.len)
                || pack_store.restorable(&[(pack, info.len)].into())?.contains(&pack)
                || framing.is_whole(&pack_store.judged(&name)?.bytes, info.len, pack)
            {
                continue;
            }
            let found = framing.survey(&pack_store.examine(&name, Depth::Data)?.bytes, 0..info.len, pack).chunks;
            let sound = BTreeSet::from_iter(found.iter().map(|chunk| chunk.entry.id));
            for (id, row) in self.query(|index| index.chunks_in(pack, ChunkId(0), u32::MAX as usize))? {
                if row.refs.need() != Need::None && !sound.contains(&id) {
                    self.lock_tree().set_mark(Mark::LostChunk, id.0, true)?;
                }
            }
        }
        Ok(())
    }

    /// A pack's file, whether or not it is part of the store, and every chunk in it.
    pub fn survey_file(&self, pack: PackId) -> Result<(Examined, Vec<Placed>)> {
        let file = self.pack_store().examine_stray(&pack.name())?;
        let chunks = self.framing_of(pack).survey(&file.bytes, 0..file.bytes.len() as u64, pack).chunks;
        Ok((file, chunks))
    }

    /// Whether any chunk in a pack's file is needed, be it there or in a copy that was made of it.
    pub fn has_needed_chunks(&self, pack: PackId) -> Result<bool> {
        let (file, chunks) = self.survey_file(pack)?;
        Ok(file.unread.is_some() || self.rows_of(&chunks)?.iter().any(|row| row.refs.need() != Need::None))
    }

    fn rows_of(&self, chunks: &[Placed]) -> Result<Vec<ChunkRow>> {
        self.between_batches(|| chunks.iter().map(|chunk| self.chunks.row(chunk.entry.id)).collect())
    }

    /// Those of `copies` that stand for a chunk which the store may need, and cannot find where it should be.
    pub fn lacking(&self, doubt: &Doubt, copies: &[Placed]) -> Result<Vec<Placed>> {
        let unknown_below = self.chunks.incomplete_below()?;
        let mut lacking = Vec::new();
        let mut frames = HashMap::new();
        let mut pieces = HashMap::new();
        for (copy, ChunkRow { location, refs }) in copies.iter().zip(self.rows_of(copies)?) {
            let id = copy.entry.id;
            let is_lacking = match location {
                _ if refs.need() == Need::None && id >= unknown_below => false,
                None => true,
                // Ids that a crash kept from being committed are given out again, so the same id with another hash is
                // another chunk.
                Some(location) if location.hash != copy.entry.hash => false,
                // The copy from before a file was inflated needs none of what its slice does.
                Some(location) if location.coding == Coding::Slice && copy.entry.coding() == Coding::Delta => {
                    let piece = location.bases[0];
                    remembered(&mut pieces, piece, || self.lacks_any_for(piece, &mut frames))?
                        || self.lacks_frame(doubt, id, location.place, &mut frames)?
                }
                Some(location) if location.bases != copy.entry.bases && !copy.entry.bases.is_empty() => false,
                Some(location) => self.lacks_frame(doubt, id, location.place, &mut frames)?,
            };
            lacking.extend(is_lacking.then(|| copy.clone()));
        }
        Ok(lacking)
    }

    /// Whether a chunk is in doubt, and its frame is indeed gone. `frames` remembers which frames are there.
    fn lacks_frame(&self, doubt: &Doubt, id: ChunkId, place: Place, frames: &mut HashMap<Place, bool>) -> Result<bool> {
        let is_suspect = doubt.absent.contains(&place.pack) || self.lock_tree().is_marked(Mark::LostChunk, id.0)?;
        Ok(is_suspect && !remembered(frames, place, || self.has_frame(place))?)
    }

    /// Whether the frame of a piece is gone, or that of any chunk which it needs. A read marks only the slice that it
    /// fails on, so every frame is looked at.
    fn lacks_any_for(&self, piece: ChunkId, frames: &mut HashMap<Place, bool>) -> Result<bool> {
        for row in self.chunks.with_ancestors(&[piece])?.into_values() {
            let Some(Location { place, .. }) = row.location else { return Ok(true) };
            if !remembered(frames, place, || self.has_frame(place))? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn has_frame(&self, place: Place) -> Result<bool> {
        let read = |offset: u64, len: usize| self.pack_store().read_at(&place.pack.name(), offset, len);
        let framing = self.framing_of(place.pack);
        let Ok(header) = framing.header(&read(place.offset, HEADER_BYTES)?, place) else {
            return Ok(false);
        };
        Ok(framing.check(&header, read(place.offset + HEADER_BYTES as u64, header.body_bytes)?.into()).is_ok())
    }
}

fn remembered<K: Hash + Eq>(known: &mut HashMap<K, bool>, key: K, find: impl FnOnce() -> Result<bool>) -> Result<bool> {
    let answer = known.get(&key).copied().map_or_else(find, Ok)?;
    known.insert(key, answer);
    Ok(answer)
}
