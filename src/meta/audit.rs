//! Checks the journal and the index against each other, and makes the bad one anew.
//!
//! The journal is replayed into a scratch index, which counts every reference and total afresh,
//! and that is compared with a frozen copy of the real one. So the store stays in use meanwhile.

use std::sync::Arc;

use super::chain::{Chain, Reader};
use super::checkpoint::OldSegments;
use super::index::{INDEX_FILE, Index, Summary};
use super::item::{Epoch, Key};
use super::parts::Meta;
use super::replay::replay;
use crate::error::{Error, Result};
use crate::pack::{ChunkId, Condition, Depth, FileId, SegmentId, parity_name};
use crate::progress::GoOn;
use crate::volume::local::{Disk, ShadowDisk};

const ROWS_PER_QUERY: usize = 256;

impl Meta {
    /// Checks the journal and the index, notes damage and repairs in the pack store's findings, and returns the bytes
    /// checked.
    pub fn audit(&self, depth: Depth, go_on: GoOn<'_>) -> Result<u64> {
        let _rewriting = self.rewriting.lock();
        let (frozen, summary) = {
            let _indexer = self.lock_indexer()?;
            self.db.run(|index| Ok((index.freeze()?, index.summary.clone())))?
        };
        let is_dry = depth == Depth::DryScrub;
        let mut reader = self.db.source.reader_to(depth)?;
        // A crash may have left parts of the segments that the last checkpoint replaced.
        reader.segments.retain(|&segment| summary.segments.first().is_none_or(|&(first, _)| segment >= first));
        let chain = reader.chain_to(summary.position)?;
        let are_segments_sound = self.check_segments(&summary, depth, chain.is_some())?;

        match frozen
            .open_checked(self.budget().audit_bytes())
            .and_then(|index| chain.map_or(Ok(()), |chain| self.compare(index, &mut reader, chain, depth, go_on)))
        {
            Err(why @ Error::Index(_)) if is_dry => {
                log::warn!("{why}");
                self.pack_store().findings.note_damage(INDEX_FILE);
            }
            Err(why @ Error::Index(_)) => self.distrust_index(&why)?,
            outcome => outcome?,
        }
        drop(frozen);
        if chain.is_none() || !are_segments_sound {
            if is_dry {
                self.pack_store().findings.note_damage(SegmentId::FOLDER)
            } else {
                self.rewrite_journal(OldSegments::Delete)?
            }
        }
        Ok(summary.journal_bytes() + self.pack_store().disk().used(INDEX_FILE))
    }

    /// Rebuilds the index, and reloads what was copied from it when the store was opened: the file set, the settings,
    /// the snapshots, the epoch and the health.
    fn distrust_index(&self, why: &Error) -> Result<()> {
        let mut committer = self.lock_journal_caught_up()?;
        let _indexer = self.lock_indexer()?;
        let mut tree = self.lock_tree();
        self.db.lock().rebuild(why)?;
        self.db.peek(|index| {
            self.files.follow(|files| *files = index.listing());
            self.settings.store(Arc::new(index.summary.settings.clone()));
            tree.state.snapshots = Arc::new(index.snapshots.clone());
            (committer.journal.epoch, committer.journal.health) = (index.summary.next.epoch, index.summary.health);
        });
        Ok(())
    }

    /// Checks each segment against its parity, and returns false if one cannot be repaired. Missing parity is made anew
    /// if the records are whole.
    fn check_segments(&self, summary: &Summary, depth: Depth, are_records_whole: bool) -> Result<bool> {
        for &(segment, len) in &summary.segments {
            let name = segment.name();
            // Hold the journal, so that nothing is appended between examining the segment and writing its parity. A
            // segment that can never grow again needs no lock, and may be on a slow volume.
            let may_grow = || self.pack_store().is_growing(&name) || self.pack_store().may_resume_files();
            let _committer = Some(self.lock_journal()).filter(|_| may_grow());
            let examined = self.pack_store().examine(&name, depth)?;
            let is_excused = examined.is_growing || (self.is_unrecovered && segment == summary.position.segment);
            match examined.data {
                Condition::Beyond | Condition::Missing | Condition::Unreadable => return Ok(false),
                Condition::NoParity if is_excused || !are_records_whole => {}
                Condition::NoParity if depth == Depth::DryScrub => {
                    self.pack_store().findings.note_damage(&parity_name(&name))
                }
                Condition::NoParity => {
                    // The bytes after the records are preallocated room that later records overwrite, so parity must
                    // not cover them.
                    let records = &examined.bytes[..examined.bytes.len().min(len as usize)];
                    match self.pack_store().write_parity(&name, records, summary.settings.journal_parity()) {
                        Ok(()) => self.pack_store().findings.note_repair(&parity_name(&name)),
                        Err(Error::Full) => self.pack_store().findings.note_damage(&parity_name(&name)),
                        Err(error) => return Err(error),
                    }
                }
                Condition::Sound | Condition::Repaired | Condition::Repairable => {}
            }
        }
        Ok(true)
    }

    /// Fails with [`Error::Index`] unless a replay of `chain` gives what `real` holds.
    fn compare(
        &self,
        mut real: Index,
        reader: &mut Reader<'_>,
        chain: Chain,
        depth: Depth,
        go_on: GoOn<'_>,
    ) -> Result<()> {
        let shadow = ShadowDisk::new(Arc::clone(self.pack_store().disk()));
        let scratch: Arc<dyn Disk> = Arc::new(shadow.expecting(real.file_bytes()?, depth != Depth::DryScrub));
        let mut fresh = Index::draft(&scratch, self.store_id(), self.keys(), self.budget().audit_bytes())?;
        let mut at = chain.start;
        while at.number < chain.end.number {
            go_on()?;
            let from = at;
            at = replay(&mut fresh, reader, from, from.number + 1, None)?;
            if at == from {
                return Err(Error::JournalChanged);
            }
        }
        // The replay read no packs, so copy the chunks' locations from the real index. A scrub checks those later, as
        // it reads each pack.
        let mut after = ChunkId(0);
        while let chunks @ [.., (last, _)] = &real.chunks_after(after, ROWS_PER_QUERY)?[..] {
            go_on()?;
            for (id, row) in chunks {
                if !row.location.as_ref().map_or(Ok(true), |location| real.is_listed_in(location.place.pack, *id))? {
                    return Err(Error::Index("a pack's list lacks one of its chunks".to_owned()));
                }
                fresh.set_location(*id, row.location.clone())?;
            }
            after = *last;
        }
        for index in [&mut real, &mut fresh] {
            let mut cursor = Some((Key::MIN, Epoch(0)));
            while let Some(after) = cursor {
                cursor = index.purge_past(after, ROWS_PER_QUERY)?;
            }
        }
        if are_same([&real, &fresh])? { Ok(()) } else { Err(Error::Index("it disagrees with the journal".to_owned())) }
    }
}

fn are_same(both: [&Index; 2]) -> Result<bool> {
    let [left, right] = both.map(|Index { summary, packs, snapshots, .. }| {
        let packs = Vec::from_iter(packs.iter().map(|(&pack, &info)| (pack, info.undated())));
        (summary.totals, summary.next, summary.health, &summary.settings, packs, snapshots)
    });
    let live = |index: &Index, after| index.live_rows(after, ROWS_PER_QUERY);
    let past = |index: &Index, after| index.past_rows(after, ROWS_PER_QUERY);
    let chunks = |index: &Index, after| index.chunks_after(after, ROWS_PER_QUERY);
    Ok(left == right
        && same_rows(both, Key::MIN, live, |row| row.key)?
        && same_rows(both, (Key::MIN, Epoch(0)), past, |row| (row.key, row.died.unwrap_or_default()))?
        && same_rows(both, ChunkId(0), chunks, |(id, _)| *id)?)
}

fn same_rows<Cursor: Copy, Row: PartialEq>(
    [left, right]: [&Index; 2],
    mut after: Cursor,
    rows: impl Fn(&Index, Cursor) -> Result<Vec<Row>>,
    cursor_of: impl Fn(&Row) -> Cursor,
) -> Result<bool> {
    loop {
        let page = rows(left, after)?;
        match (page == rows(right, after)?, page.last()) {
            (true, Some(last)) => after = cursor_of(last),
            (is_same, _) => return Ok(is_same),
        }
    }
}
