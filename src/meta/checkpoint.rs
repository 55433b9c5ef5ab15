//! Checkpoints: the journal restates the whole index, after which what came before can go.
//!
//! The rows are restated a batch at a time, between ordinary commits, so nothing waits for long.
//! That is sound because a replay applies both in order: a row that changes before its turn is
//! restated as changed, and one that changes afterwards is changed by the replay too. The past
//! goes last, as rows only ever move from the live tree to it.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;

use super::batch::{Batch, Change};
use super::commit::Committer;
use super::index::{Index, Summary};
use super::item::{Epoch, Key, Time};
use super::parts::Meta;
use super::record::Role;
use crate::error::{Error, Result};
use crate::locks;
use crate::pack::{FileId, Proof, SegmentId};
use crate::progress::GoOn;
use crate::reduce::compress::Compression;
use crate::volume::local::PAGE_BYTES;

const ROWS_PER_QUERY: usize = 64;
const BATCH_WEIGHT: usize = 4 << 20;

/// What a row takes in the journal, until a checkpoint has shown better.
const GUESSED_ROW_BYTES: u64 = 12;

/// How far the journal may outgrow a checkpoint before a new one is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Slack {
    /// For a store in use, where checkpoints compete with work.
    Loose,
    Tight,
}

/// What becomes of the segments that a checkpoint replaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OldSegments {
    Delete,
    /// For the remains of a damaged journal, which may have records that the index lacks.
    SetAside,
}

#[derive(Clone, Copy, Debug)]
enum Cursor {
    Basis,
    Live(Key),
    Past(Key, Epoch),
    Done,
}

impl Meta {
    /// Brings the store's standbys to the size that it calls for now.
    pub fn keep_standbys(&self) {
        self.reserve().keep_standbys(self.files.packs_bytes(), self.settings().parity, self.checkpoint_bytes());
    }

    /// Writes a checkpoint if the journal has grown to several times the size of one, or is damaged.
    pub fn trim_journal(&self, slack: Slack) -> Result<()> {
        let is_damaged = || self.is_journal_damaged.load(Ordering::Relaxed);
        // On a full disk a commit may need `rewriting` to make room, so take it only if a checkpoint will be written.
        let is_wanted = is_damaged() || (self.is_checkpoint_due(slack) && self.has_room_for_checkpoint());
        match is_wanted.then(|| self.rewriting.try_lock()).flatten() {
            Some(_rewriting) if is_damaged() => self.rewrite_journal(OldSegments::SetAside),
            Some(_rewriting) => self.write_checkpoint(OldSegments::Delete),
            None => Ok(()),
        }
    }

    /// Writes a checkpoint whose rows are compressed at `level`, if the disk has room.
    pub fn compact_journal(&self, level: u8, go_on: GoOn<'_>) -> Result<()> {
        let _rewriting = self.rewriting.lock();
        if self.is_journal_damaged.load(Ordering::Relaxed) || !self.has_room_for_checkpoint() {
            return Ok(());
        }
        // An unfinished checkpoint would only make the journal longer, so one that is to stop ends quickly instead.
        let compression = || go_on().map_or(Compression::DEFAULT, |()| Compression::Zstd(level));
        self.write_checkpoint_with(OldSegments::Delete, compression)
    }

    /// Whether a good part of the journal has been added since its last checkpoint.
    pub fn has_journal_grown(&self) -> bool {
        let summary = self.summary();
        let restated = summary.checkpointed.0 + self.db.peek(Index::summary_bytes);
        summary.journal_bytes() > restated + restated / 16 + (32 << 10)
    }

    fn is_checkpoint_due(&self, slack: Slack) -> bool {
        let estimate = self.checkpoint_bytes();
        let summary = self.summary();
        let summaries = self.db.peek(Index::summary_bytes);
        let allowed = match slack {
            Slack::Loose => 4 * estimate + 2 * summaries + (1 << 20),
            Slack::Tight => estimate + estimate / 2 + summaries + summaries / 2 + (32 << 10),
        };
        summary.journal_bytes() > allowed || summary.segments.len() as u64 > 64 + (allowed >> 20)
    }

    /// Roughly what a checkpoint would take, without the summaries of packs.
    fn checkpoint_bytes(&self) -> u64 {
        let Summary { checkpointed: (bytes, rows), totals, .. } = self.summary();
        let row_bytes = if rows > 10_000 { bytes.div_ceil(rows).min(4096) } else { GUESSED_ROW_BYTES };
        (totals.rows * row_bytes).max(if rows <= totals.rows { bytes } else { 0 })
    }

    fn has_room_for_checkpoint(&self) -> bool {
        self.reserve().make_room(2 * self.checkpoint_bytes() + (256 << 10))
    }

    /// Writes a checkpoint, after which no record of the journal is plain, and no plain one passes.
    pub fn seal_journal(&self) -> Result<()> {
        let _rewriting = self.rewriting.lock();
        if !self.has_room_for_checkpoint() {
            return Err(Error::Full);
        }
        let is_damaged = self.is_journal_damaged.load(Ordering::Relaxed);
        self.write_checkpoint(if is_damaged { OldSegments::SetAside } else { OldSegments::Delete })?;
        self.db.source.admits_plain.store(false, Ordering::Relaxed);
        Ok(())
    }

    /// Writes the journal anew from the index, for when that of an open store is found to be damaged.
    pub fn replace_journal(&self) -> Result<()> {
        let _rewriting = self.rewriting.lock();
        self.rewrite_journal(OldSegments::Delete)
    }

    /// Writes the journal anew from the index, as soon as the disk has room.
    pub(super) fn rewrite_journal(&self, old: OldSegments) -> Result<()> {
        self.is_journal_damaged.store(true, Ordering::Relaxed);
        self.pack_store().findings.note_damage(SegmentId::FOLDER);
        if self.pack_store().is_writable() && self.has_room_for_checkpoint() {
            log::warn!("the journal is damaged; writing it anew from the index");
            self.write_checkpoint(old)?;
            self.is_journal_damaged.store(false, Ordering::Relaxed);
            self.pack_store().findings.note_repair(SegmentId::FOLDER);
        }
        Ok(())
    }

    /// Writes a checkpoint, with other commits between its records. The caller holds `rewriting`, or has the store to
    /// itself.
    fn write_checkpoint(&self, old: OldSegments) -> Result<()> {
        self.write_checkpoint_with(old, || Compression::DEFAULT)
    }

    /// `compression` is asked before each record of rows.
    fn write_checkpoint_with(&self, old: OldSegments, mut compression: impl FnMut() -> Compression) -> Result<()> {
        let mut cursor = Cursor::Basis;
        self.lock_journal_caught_up()?.restate_next(&mut cursor, Compression::DEFAULT)?;
        // Before the rows, so that a rebuild meets the chunks in order and fills the index's pages.
        let summaries = self.db.peek(Index::summary_bytes);
        if summaries > 0 && self.reserve().has_room(2 * (summaries + self.checkpoint_bytes())) {
            self.restate_summaries()?;
        }
        while !matches!(cursor, Cursor::Done) {
            let compression = compression();
            self.lock_journal_caught_up()?.restate_next(&mut cursor, compression)?;
        }
        let kept = self.lock_journal_caught_up()?.end_checkpoint(old)?;
        // Outside the journal's lock, as a segment on the volumes is copied to be set aside.
        kept.iter().try_for_each(|name| self.files.set_aside(name))
    }

    /// The next record of a checkpoint, up to the one that ends it.
    fn next_record(&self, cursor: &mut Cursor) -> Result<Option<(Batch, Role)>> {
        if matches!(cursor, Cursor::Basis) {
            *cursor = Cursor::Live(Key::MIN);
            let changes = self.query(|index| Ok(basis(index)))?;
            return Ok(Some((self.restatement(changes), Role::Begins)));
        }
        let changes = self.next_rows(cursor)?;
        Ok((!changes.is_empty()).then(|| (self.restatement(changes), Role::Plain)))
    }

    pub(super) fn restatement(&self, changes: Vec<Change>) -> Batch {
        Batch { time: Time::now(), next: self.summary().next, changes }
    }

    fn next_rows(&self, cursor: &mut Cursor) -> Result<Vec<Change>> {
        let mut changes = Vec::new();
        let mut weight = 0;
        while weight < BATCH_WEIGHT {
            let (rows, then) = match *cursor {
                Cursor::Live(after) => {
                    (self.query(|index| index.live_rows(after, ROWS_PER_QUERY))?, Cursor::Past(Key::MIN, Epoch(0)))
                }
                Cursor::Past(after, died) => {
                    (self.query(|index| index.past_rows((after, died), ROWS_PER_QUERY))?, Cursor::Done)
                }
                Cursor::Basis | Cursor::Done => break,
            };
            *cursor = rows
                .last()
                .map_or(then, |last| last.died.map_or(Cursor::Live(last.key), |died| Cursor::Past(last.key, died)));
            weight += rows.iter().map(|row| row.item.weight()).sum::<usize>();
            changes.extend(rows.into_iter().map(Change::Restate));
        }
        Ok(changes)
    }
}

impl Committer<'_> {
    /// A checkpoint with no commit between its records. The caller holds `rewriting`.
    pub(super) fn write_checkpoint_at_once(&mut self) -> Result<()> {
        let mut cursor = Cursor::Basis;
        while self.restate_next(&mut cursor, Compression::DEFAULT)? {}
        let kept = self.end_checkpoint(OldSegments::Delete)?;
        locks::while_recovering(|| kept.iter().try_for_each(|name| self.meta.files.set_aside(name)))
    }

    /// What a checkpoint would take now, unless that is over `limit`.
    pub(super) fn measure_checkpoint(&self, limit: u64) -> Result<Option<u64>> {
        // Start with one page, for the empty record that ends a checkpoint.
        let mut cursor = Cursor::Basis;
        let mut bytes = PAGE_BYTES as u64;
        while bytes <= limit
            && let Some((batch, _)) = self.meta.next_record(&mut cursor)?
        {
            bytes += self.journal.room_for(&batch, Compression::DEFAULT)?;
        }
        Ok((bytes <= limit).then_some(bytes))
    }

    /// Appends the checkpoint's next record, or returns false if every row has been restated.
    fn restate_next(&mut self, cursor: &mut Cursor, compression: Compression) -> Result<bool> {
        let Some((batch, role)) = self.meta.next_record(cursor)? else { return Ok(false) };
        self.restate(&batch, role, compression).map(|()| true)
    }

    pub(super) fn restate(&mut self, batch: &Batch, role: Role, compression: Compression) -> Result<()> {
        let end = self.append(batch, role, compression)?;
        let _indexer = self.meta.lock_indexer()?;
        self.meta.db.apply(end, |index| {
            let mut summaries = batch.changes.iter().filter(|change| matches!(change, Change::Summarise(_)));
            summaries.try_for_each(|change| index.apply(change))?;
            index.close_batch(batch, role, end);
            Ok(())
        })
    }

    /// Appends the record that ends the checkpoint, and deletes the segments that the checkpoint replaces. Returns the
    /// names of those that are to be set aside instead.
    fn end_checkpoint(&mut self, old: OldSegments) -> Result<Vec<String>> {
        let meta = self.meta;
        let pack_store = self.meta.pack_store();
        let known = BTreeSet::from_iter(meta.files.segments().into_iter().map(|(segment, _)| segment));
        self.restate(&meta.restatement(Vec::new()), Role::Ends, Compression::DEFAULT)?;
        match self.write_journal_parity() {
            // A full disk must not stop us here: deleting the old segments is what makes room for the parity.
            Ok(()) | Err(Error::Full) => meta.save_index()?,
            Err(error) => return Err(error),
        }
        // Held so that no rebuild is reading the old segments.
        let _db = meta.db.lock();
        let mut kept = Vec::new();
        for segment in pack_store.list::<SegmentId>()?.range(..self.journal.checkpoint_begun) {
            let name = segment.name();
            if meta.files.awaits_removal(&name) {
                continue;
            }
            // A segment that was away when the store was opened may have records that the checkpoint lacks.
            let has_returned =
                !known.contains(segment) && pack_store.is_local(&name) && pack_store.local_len(&name)? > Some(0);
            if old == OldSegments::SetAside || has_returned {
                kept.push(name)
            } else {
                meta.files.delete(&name, Proof::Restated)?
            }
        }
        if !meta.reserve().has_room(meta.reserve().pack_bytes()) {
            meta.files.free_dropped_segments()?;
        }
        Ok(kept)
    }
}

/// The changes that begin a checkpoint: the settings, the health, the snapshots and the packs, but no rows.
fn basis(index: &Index) -> Vec<Change> {
    [Change::Settings(index.summary.settings.clone().into()), Change::Health(index.summary.health)]
        .into_iter()
        .chain(index.snapshots.values().cloned().map(Change::snapshot))
        .chain(index.listing().packs.into_values().map(Change::Grow))
        .chain(index.packs.iter().filter_map(|(&pack, info)| Some(Change::Compacted(pack, info.level?))))
        .collect()
}
