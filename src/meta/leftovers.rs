//! Packs and segments that the journal does not name.
//!
//! A crash leaves such files, and so does putting back a copy of the store. One is deleted only if we know why it is
//! there, and it holds no chunk that the store lacks. No new file is ever written over one.

use std::collections::BTreeSet;

use super::backlog::Written;
use super::doubt::Doubt;
use super::journal;
use super::load::Loss;
use super::parts::Meta;
use crate::error::{Doing, Error, Result};
use crate::pack::frame::Placed;
use crate::pack::{ChunkId, FileId, PackGrowth, PackId, Proof, SegmentId, Tail, WriterId};
use crate::volume::local::{Open, PAGE_BYTES};

/// On a full disk, up to this many of the newest packs may be waiting for their parity.
const MAX_PACKS_WITHOUT_PARITY: usize = 16;

/// Turns a full disk or absent volumes into a warning, for tidying that can be done later.
fn unless_prevented(outcome: Result<()>) -> Result<()> {
    match outcome {
        Err(why @ (Error::Full | Error::Volumes(_))) => {
            log::warn!("the store is not tidied in full; run `mendfs scrub` later: {why}");
            Ok(())
        }
        outcome => outcome,
    }
}

impl Meta {
    /// Deletes the files of dropped packs, but for those that may have the only copy of a chunk.
    pub fn clear_dropped(&self, dropped: &[PackId], loss: Loss) -> Result<()> {
        if dropped.is_empty() {
            return Ok(());
        }
        // If the journal were lost, a stale index would name the packs that are removed next.
        self.save_index()?;
        let doubt = self.doubt()?;
        let clear = |pack: PackId| -> Result<()> {
            // An old page among the index's can make a pack seem dropped. Its chunks then still have rows.
            if !self.query(|index| index.chunks_in(pack, ChunkId(0), 1))?.is_empty() {
                log::warn!("the index contradicts itself about {}, which stays; run `mendfs scrub`", pack.name());
                return Ok(());
            }
            let is_of_value = doubt.exists() && {
                let (file, chunks) = self.survey_file(pack)?;
                file.unread.is_some() || !self.lacking(&doubt, &chunks)?.is_empty()
            };
            match (is_of_value, loss) {
                (false, _) => self.files.delete(&pack.name(), Proof::Dropped),
                (true, Loss::Accepted) => self.files.set_aside(&pack.name()),
                (true, Loss::Refused) => {
                    log::warn!("{} is no longer part of the store, and stays as it may hold lost data", pack.name());
                    Ok(())
                }
            }
        };
        dropped.iter().try_for_each(|&pack| unless_prevented(clear(pack)))
    }

    /// Whether what lies beyond the journal's end was committed once, so that no crash explains it.
    pub(super) fn has_gone_further(&self) -> Result<bool> {
        let pack_store = self.pack_store();
        let end = self.db.durable();
        let last_named = self.files.last_pack();
        if self.witness().has_committed_after(end) {
            return Ok(true);
        }
        let Some(newest) = pack_store.list::<PackId>()?.pop_last().filter(|&pack| pack >= last_named) else {
            return Ok(false);
        };
        let named_len = self.files.pack(newest).map_or(if newest == last_named { u64::MAX } else { 0 }, |it| it.len);
        // A pack that is not full gets its parity only after a commit. So parity that covers more of such a pack than
        // the journal names shows that there was a later commit.
        let is_beyond = |len: u64| len > named_len && len < self.reserve().pack_bytes();
        let covered = pack_store.is_local(&newest.name()).then(|| pack_store.covered_len(&newest.name()));
        Ok(covered.transpose()?.flatten().is_some_and(is_beyond))
    }

    /// Deletes the file of a pack that was dropped at this length. Frames beyond that belong to
    /// commits which the journal has lost, so with those it is set aside.
    pub fn remove_pack(&self, pack: PackId, len: u64) -> Result<()> {
        let pack_store = self.pack_store();
        let name = pack.name();
        let has_more = pack_store.len_of(&name)? > Some(len)
            && self.survey_file(pack)?.1.iter().any(|chunk| chunk.place.offset >= len);
        if has_more { self.files.set_aside(&name) } else { self.files.delete(&name, Proof::Dropped) }
    }

    /// Deals with all that lies beyond the journal's end. `is_crash` says that a crash explains it.
    pub(super) fn clear_leftovers(&self, is_crash: bool) -> Result<()> {
        let pack_store = self.pack_store();
        let (dropped, mut unwritten) = self.files.strays()?;
        let mut unproved = BTreeSet::new();
        let taken = self.take_in(&unwritten, &mut unproved)?;
        if !pack_store.is_writable() {
            return Ok(());
        }
        unwritten.retain(|pack| !taken.contains(pack));
        // In a mirror, uncommitted packs on the volumes come from a mirroring that was cut short. The source has all
        // their data, so they can be deleted.
        let is_mirror = pack_store.is_mirror();
        for pack in unwritten {
            let name = pack.name();
            let is_explained = pack_store.local_len(&name)?.map_or(is_mirror, |len| is_crash || len == 0);
            unless_prevented(if is_explained && !unproved.contains(&pack) {
                self.files.delete(&name, Proof::NeverCommitted)
            } else {
                self.files.set_aside(&name)
            })?;
        }
        let end = self.summary().position.segment;
        let unpublished = &pack_store.list_everywhere::<SegmentId>()? - &pack_store.list()?;
        for segment in unpublished.into_iter().filter(|&segment| segment > end && !is_mirror) {
            unless_prevented(self.files.set_aside(&segment.name()))?;
        }
        self.clear_dropped(&dropped, Loss::Refused)
    }

    /// Makes part of the store each pack beyond the journal's end, and the uncommitted rest of its last pack, if it
    /// holds a chunk that the store lacks. That happens when a reclaim moved the chunk there and its record was lost.
    /// `unproved` gets the packs that seem to hold such a chunk, and may be forged.
    fn take_in(&self, unwritten: &[PackId], unproved: &mut BTreeSet<PackId>) -> Result<BTreeSet<PackId>> {
        let pack_store = self.pack_store();
        let next = self.summary().next;
        let parity = self.settings().parity;
        let beyond = self.uncommitted_parts(next.last_pack, unwritten)?;
        let doubt = if beyond.is_empty() { Doubt::default() } else { self.doubt()? };
        let mut written = Written { next_chunk: next.chunk, ..Written::default() };
        for (pack, start) in beyond.into_iter().filter(|_| doubt.exists()) {
            let bytes = pack_store.examine_stray(&pack.name())?.bytes;
            let rest = bytes.get(start as usize..).unwrap_or_default();
            let found = self.framing_of(pack).survey(rest, start..bytes.len() as u64, pack);
            let lacking = self.lacking(&doubt, &found.chunks)?;
            if lacking.is_empty() || self.contradicts(&found.chunks)? {
                continue;
            }
            if !self.can_vouch_for(found.writer, &lacking)? {
                unproved.insert(pack);
                continue;
            }
            if !pack_store.is_writable() {
                self.edit_index(|index| lacking.iter().try_for_each(|chunk| index.place_chunk(chunk)))?;
                continue;
            }
            log::warn!("{} has data that is missing elsewhere, and becomes part of the store", pack.name());
            let len = found.end.next_multiple_of(PAGE_BYTES as u64);
            let file = pack_store.disk().open(&pack.name(), Open::Write).doing("open", pack.name())?;
            file.set_len(len.max(bytes.len() as u64)).and_then(|()| file.sync()).doing("sync", pack.name())?;
            pack_store.disk().sync_folder(PackId::FOLDER).doing("sync", PackId::FOLDER)?;
            written.growth.push(PackGrowth { pack, len, parity, writer: found.writer });
            written.next_chunk =
                found.chunks.iter().map(|chunk| chunk.entry.id.0 + 1).fold(written.next_chunk, u64::max);
            written.chunks.extend(found.chunks);
        }
        if !written.growth.is_empty() {
            let mut committer = self.lock_journal();
            let generation = self.lock_tree().freeze();
            committer.commit(generation, &mut written, Vec::new())?;
            self.catch_up()?;
        }
        Ok(written.growth.iter().map(|growth| growth.pack).collect())
    }

    /// The packs whose files in the folder have bytes that the journal does not name, and where those start.
    fn uncommitted_parts(&self, last: PackId, unwritten: &[PackId]) -> Result<Vec<(PackId, u64)>> {
        let pack_store = self.pack_store();
        let last = self.files.pack(last).map(|file| (file.pack, file.len));
        let mut parts = Vec::new();
        for (pack, start) in last.into_iter().chain(unwritten.iter().map(|&pack| (pack, 0))) {
            if pack_store.is_local(&pack.name()) && pack_store.local_len(&pack.name())? > Some(start) {
                parts.push((pack, start));
            }
        }
        Ok(parts)
    }

    /// Whether chunks from beyond the journal's end are sure to be what their ids mean here. In an encrypted store they
    /// must have hashes that the index knows, or be sealed by the last writer that the journal names.
    fn can_vouch_for(&self, writer: Option<WriterId>, chunks: &[Placed]) -> Result<bool> {
        let last_writer = self.files.pack(self.files.last_pack()).map(|pack| pack.writer);
        if self.keys().is_none() || last_writer == Some(writer) {
            return Ok(true);
        }
        let has_hash = |chunk: &Placed| Ok(self.chunks.row(chunk.entry.id)?.location.is_some());
        Ok(writer.is_some() && chunks.iter().map(has_hash).collect::<Result<Vec<bool>>>()?.into_iter().all(|has| has))
    }

    /// Whether any of these has the id of another chunk, as in a copy of the store that went its own way.
    pub fn contradicts(&self, chunks: &[Placed]) -> Result<bool> {
        for chunk in chunks {
            let location = self.chunks.row(chunk.entry.id)?.location;
            if location.is_some_and(|location| location.hash != chunk.entry.hash) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Gives the newest packs the parity that they lack, and after a crash cuts off what was not committed.
    pub(super) fn recover_packs(&self, is_crash: bool) -> Result<()> {
        let newest = self.files.listing().packs.into_iter().rev().take(MAX_PACKS_WITHOUT_PARITY);
        let tail = if is_crash { Tail::Cut } else { Tail::Keep };
        for (at, (pack, info)) in newest.enumerate() {
            // Only the newest pack can have an uncommitted tail, so an older one needs work only if it lacks parity.
            if at > 0
                && (!self.pack_store().is_local(&pack.name())
                    || self.pack_store().covered_len(&pack.name())? == Some(info.len))
            {
                continue;
            }
            let is_sound = |bytes: &[u8]| self.framing_of(pack).is_whole(bytes, info.len, pack);
            unless_prevented(self.pack_store().recover(&pack.name(), info.len, info.parity, tail, is_sound))?;
        }
        Ok(())
    }

    /// As [`Meta::recover_packs`], for the segments of a sound journal. Segments after its end are deleted, and after a
    /// crash so are those before its checkpoint.
    pub(super) fn recover_journal(&self, is_crash: bool) -> Result<()> {
        let summary = self.summary();
        let first = summary.segments.first().map(|(segment, _)| *segment).unwrap_or_default();
        let listed = self.pack_store().list::<SegmentId>()?;
        if is_crash && listed.first().is_some_and(|&oldest| oldest < first) {
            // Save first: the index on the disk may need the old segments to catch up, and they are deleted next.
            self.save_index()?;
        }
        for segment in listed {
            if segment > summary.position.segment {
                self.files.delete(&segment.name(), Proof::NeverCommitted)?;
            } else if is_crash && segment < first {
                self.files.delete(&segment.name(), Proof::Restated)?;
            }
        }
        let tail = journal::tail(self.pack_store(), self.reserve());
        let parity = summary.settings.journal_parity();
        for (segment, len) in summary.segments {
            unless_prevented(self.pack_store().recover(&segment.name(), len, parity, tail, |_| true))?;
        }
        Ok(())
    }
}
