//! Checks one pack whole: its bytes, its parity, its chunks and what the index says of them.

use std::collections::{BTreeMap, BTreeSet};

use super::Scrub;
use crate::error::{Error, Result};
use crate::meta::{Change, INDEX_FILE, Index, Location, Loss, Mark, Need, PackInfo};
use crate::pack::frame::Placed;
use crate::pack::{ChunkId, Depth, Examined, FileId, PackGrowth, PackId, parity_name};
use crate::upkeep::repack::Repacker;
use crate::upkeep::walk;

impl Scrub<'_> {
    pub(super) fn check_pack(&mut self, pack: PackId) -> Result<()> {
        let store = self.store;
        let name = pack.name();
        let _moving = store.files().lock_moving();
        let Some(info) = store.meta().pack(pack) else { return Ok(()) };
        let survey_of = |examined: &Examined| store.meta().framing_of(pack).survey(&examined.bytes, 0..info.len, pack);
        let mut examined = store.pack_store().examine(&name, self.depth)?;
        let mut survey = survey_of(&examined);
        if survey.has_gaps && !examined.data.lacks_bytes() {
            examined = store.pack_store().examine_suspect(&name, self.depth)?;
            survey = survey_of(&examined);
        }
        if (survey.has_gaps || examined.data.lacks_bytes()) && self.fetch_pack(pack, info)? {
            examined = store.pack_store().examine(&name, self.depth)?;
            survey = survey_of(&examined);
        }
        self.checked_bytes += info.len + store.pack_store().len_of(&parity_name(&name))?.unwrap_or(0);
        let is_beyond = survey.has_gaps || examined.data.lacks_bytes();
        if is_beyond {
            store.pack_store().findings.note_damage(&name);
        } else {
            self.check_parity(pack, info, &examined)?;
        }
        drop(examined);
        self.check_locations(info, &survey.chunks)?;
        let mut frames_with_bases = BTreeSet::new();
        let mut has_rebuilt = false;
        for chunk in walk::chunks_in(store.meta(), pack) {
            let (id, row) = chunk?;
            frames_with_bases.extend(row.location.filter(|_| row.refs.deltas() > 0).map(|it| it.place.offset));
            (self.watch)(self.progress)?;
            if row.refs.need() != Need::None && !self.is_readable(id, &mut has_rebuilt)? {
                self.lost.insert(id);
            } else if self.lost.remove(&id) && !self.is_dry() {
                store.meta().lock_tree().set_mark(Mark::LostChunk, id.0, false)?;
            }
        }
        self.keep_bases(pack, &survey, &frames_with_bases);
        // The pack is damaged beyond its parity, which no longer protects the rest of it. Move the readable chunks to a
        // pack whose parity does.
        if is_beyond && !self.is_dry() {
            self.empty_damaged(pack)?;
        }
        Ok(())
    }

    /// Of the gzip pieces that a pack's chunks need, one is rebuilt, or more until one succeeds. That shows that the
    /// codec still works here. The others are checked by what they are made from.
    pub(super) fn is_readable(&self, id: ChunkId, has_rebuilt: &mut bool) -> Result<bool> {
        if *has_rebuilt || !self.reader.is_inflated(id)? {
            return self.reader.is_readable(id);
        }
        *has_rebuilt = self.reader.read_unless_lost(id)?.is_some();
        Ok(*has_rebuilt)
    }

    /// The caller holds the lock on moving chunks.
    pub(super) fn empty_damaged(&mut self, pack: PackId) -> Result<()> {
        let repacker = Repacker::new(self.store, &self.reader, Loss::Refused)?;
        match repacker.empty_pack(pack, &mut || (self.watch)(self.progress)) {
            Ok(true) => self.store.pack_store().findings.note_repair(&pack.name()),
            Ok(false) | Err(Error::Full) => self.unemptied.push(pack),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Gives a sound pack the parity that it should have.
    fn check_parity(&self, pack: PackId, info: PackInfo, examined: &Examined) -> Result<()> {
        let pack_store = self.store.pack_store();
        let name = pack.name();
        let wanted = self.store.meta().settings().parity;
        let is_newest = self.store.files().last_pack() == pack;
        let is_excused = examined.is_growing || (is_newest && self.store.meta().is_unrecovered());
        let is_missing = !is_excused && examined.covered.is_none_or(|(len, _)| (len as u64) < info.len);
        let is_outdated = info.parity != wanted || examined.covered.is_some_and(|(_, percent)| percent != wanted);
        if self.is_dry() {
            if is_missing {
                pack_store.findings.note_damage(&parity_name(&name));
            }
            return Ok(());
        }
        if is_missing || is_outdated {
            // Finish the pack first, so that it cannot grow and the new parity covers all of it.
            self.store.packer().finish(pack)?;
            self.store.fs.commit()?;
            let len = self.store.meta().pack(pack).map_or(info.len, |info| info.len);
            let grown = (len > info.len).then(|| pack_store.examine(&name, Depth::Data)).transpose()?;
            let bytes = &grown.as_ref().unwrap_or(examined).bytes;
            // Parity over bytes that were misread would later "repair" the right ones.
            let is_sound = grown.is_none() || self.store.meta().framing_of(pack).is_whole(bytes, len, pack);
            let write_parity = || pack_store.write_parity(&name, &bytes[..bytes.len().min(len as usize)], wanted);
            match is_sound.then(|| self.store.meta().reserve().spend(write_parity)) {
                Some(Ok(())) => {}
                None | Some(Err(Error::Full)) => {
                    pack_store.findings.note_damage(&parity_name(&name));
                    return Ok(());
                }
                Some(Err(error)) => return Err(error),
            }
            if is_missing {
                pack_store.findings.note_repair(&parity_name(&name));
            }
            let growth = PackGrowth { pack, len, parity: wanted, writer: info.writer };
            self.store.fs.commit_with(|_| Ok(vec![Change::Grow(growth)]))?;
        }
        Ok(())
    }

    /// Corrects the index where it does not know, or misstates, what the pack says of a chunk.
    fn check_locations(&self, info: PackInfo, chunks: &[Placed]) -> Result<()> {
        let newest_copies: BTreeMap<ChunkId, &Placed> = chunks.iter().map(|chunk| (chunk.entry.id, chunk)).collect();
        for (id, chunk) in newest_copies {
            let is_wrong = |index: &Index| {
                let row = index.chunk(id)?;
                Ok(match &row.location {
                    None => row.refs.need() != Need::None,
                    // If the hashes differ, the pack is from a copy of the store that went its own way, and the index
                    // is not at fault.
                    Some(location) => {
                        location.hash == chunk.entry.hash
                            && location.place.pack == chunk.place.pack
                            && location.place.offset <= chunk.place.offset.min(info.len)
                            && *location != Location::from(chunk)
                    }
                })
            };
            if !self.store.meta().query(is_wrong)? {
                continue;
            }
            if self.is_dry() {
                self.store.pack_store().findings.note_damage(INDEX_FILE);
            } else {
                // A commit may have placed a newer copy since the first look.
                self.store
                    .meta()
                    .edit_index(|index| if is_wrong(index)? { index.place_chunk(chunk) } else { Ok(()) })?;
                self.store.pack_store().findings.note_repair_once(INDEX_FILE);
            }
        }
        Ok(())
    }
}
