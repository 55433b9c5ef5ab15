//! The summaries of packs, which the journal holds so that the index can be made without reading the packs.
//!
//! A commit adds those of the packs that were just finished. This file adds those that are missing, and carries them
//! over a checkpoint. Each is a copy: losing one costs a read of its pack.

use std::collections::HashMap;
use std::ops::Range;

use super::batch::Change;
use super::parts::Meta;
use super::record::Role;
use crate::codes::parity::MAX_DATA_LEN;
use crate::error::Result;
use crate::pack::frame::Placed;
use crate::pack::{ChunkId, FileId, PackId, PackSummary};
use crate::reduce::compress::Compression;

/// A record of a checkpoint takes summaries up to this size.
const RESTATED_BYTES: usize = 1 << 20;

/// Writers may be at full speed meanwhile, so a pack is not held in memory whole.
const READ_BYTES: u64 = 2 << 20;

const ROWS_PER_QUERY: usize = 256;

impl Meta {
    /// Summaries are left out on a disk that is nearly full, where the journal's room is for what frees space.
    pub fn has_room_for_summaries(&self) -> bool {
        !self.reserve().is_full() && self.reserve().has_room(self.reserve().pack_bytes())
    }

    /// The first pack after `after` of which the journal has no whole summary, and the number of all such packs.
    pub fn next_unsummarised(&self, after: PackId) -> Result<(Option<PackId>, usize)> {
        self.db.run(|index| Ok(index.next_unsummarised(after)))
    }

    /// Reads a pack's summary from the pack. `None` if it is gone, damaged, or not the one that the index knows.
    pub fn summarise(&self, pack: PackId) -> Result<Option<PackSummary>> {
        let Some(file) = self.files.pack(pack).filter(|file| file.len <= MAX_DATA_LEN as u64) else { return Ok(None) };
        let read = |at: Range<u64>| self.pack_store().read_at(&pack.name(), at.start, (at.end - at.start) as usize);
        let Some(chunks) = self.framing_of(pack).chunks_if_whole(pack, file.len, READ_BYTES, read)? else {
            return Ok(None);
        };
        if !self.agrees_with(pack, &chunks)? {
            return Ok(None);
        }
        let mut summary = PackSummary::new(pack);
        summary.len = file.len;
        chunks.chunk_by(|left, right| left.place == right.place).for_each(|frame| summary.add(frame));
        Ok(Some(summary))
    }

    /// Whether a file's chunks include all that the index has in `pack`. The file may be from a copy of the store that
    /// went its own way, and its summary would outlast the return of the right one.
    fn agrees_with(&self, pack: PackId, chunks: &[Placed]) -> Result<bool> {
        let newest: HashMap<ChunkId, &Placed> = chunks.iter().map(|chunk| (chunk.entry.id, chunk)).collect();
        let mut after = ChunkId(0);
        while let rows @ [.., (last, _)] = &self.query(|index| index.chunks_in(pack, after, ROWS_PER_QUERY))?[..] {
            if rows.iter().any(|(id, row)| newest.get(id).map(|&chunk| chunk.into()) != row.location) {
                return Ok(false);
            }
            after = *last;
        }
        Ok(true)
    }

    /// Copies the summaries of the older segments into the checkpoint that has begun. The caller holds `rewriting`.
    pub(super) fn restate_summaries(&self) -> Result<()> {
        let summary = self.summary();
        let mut reader = self.db.source.reader()?;
        let Some(&(first, _)) = summary.segments.first() else { return Ok(()) };
        let (Some(start), Some(begun)) =
            (reader.checkpoint_in(first)?, reader.checkpoint_in(summary.checkpoint_begun)?)
        else {
            return Ok(());
        };
        // Only records that lead to the new checkpoint are sure to be about these packs.
        if reader.follow(start, begun.number, |_| Ok(()))?.checksum != begun.checksum {
            return Ok(());
        }
        let mut gathered = Vec::new();
        reader.follow(start, begun.number, |record| {
            for change in record.batch()?.changes {
                if let Change::Summarise(summary) = change {
                    gathered.push(summary);
                }
            }
            let is_enough = gathered.iter().map(PackSummary::packed_bytes).sum::<usize>() >= RESTATED_BYTES;
            if is_enough { self.restate_these(std::mem::take(&mut gathered)) } else { Ok(()) }
        })?;
        self.restate_these(gathered)
    }

    fn restate_these(&self, mut summaries: Vec<PackSummary>) -> Result<()> {
        let mut committer = self.lock_journal_caught_up()?;
        summaries.retain(|it| self.pack(it.pack).is_some_and(|info| info.awaits_restating() && info.len == it.len));
        if summaries.is_empty() {
            return Ok(());
        }
        let batch = self.restatement(summaries.into_iter().map(Change::Summarise).collect());
        committer.restate(&batch, Role::Plain, Compression::DEFAULT)
    }
}
