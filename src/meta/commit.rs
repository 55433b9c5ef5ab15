//! A commit: the frozen changes go to the journal as one batch, and from there to the backlog.
//!
//! The caller has already made durable every frame that the changes refer to, or hands it over to be carried.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::backlog::{Unapplied, Written};
use super::batch::{Batch, Change, Counters, Health};
use super::item::Time;
use super::journal::Journal;
use super::parts::Meta;
use super::pending::Generation;
use super::record::Role;
use crate::error::{Error, Result};
use crate::locks::Guard;
use crate::pack::identity::Feature;
use crate::pack::{PackGrowth, PackId, Position};
use crate::reduce::compress::Compression;

/// How often one append may move the journal into reserved room. Such room may turn out to take no writes, as on btrfs,
/// and may then be reserved again, so the tries need a bound.
const MAX_MOVES: usize = 16;

/// The right to append to the journal.
pub struct Committer<'a> {
    pub(super) meta: &'a Meta,
    pub(super) journal: Guard<'a, Journal>,
}

impl Meta {
    #[track_caller]
    pub fn lock_journal(&self) -> Committer<'_> {
        Committer { meta: self, journal: self.journal.lock() }
    }

    pub fn try_lock_journal(&self) -> Option<Committer<'_>> {
        Some(Committer { meta: self, journal: self.journal.try_lock()? })
    }

    /// As [`Meta::lock_journal`], with an index that is sound and has every batch.
    #[track_caller]
    pub fn lock_journal_caught_up(&self) -> Result<Committer<'_>> {
        // Do most of the catching up before taking the lock, while others can still commit. The second pass applies
        // what they committed during the first.
        let _urgency = self.urge_indexing();
        self.catch_up()?;
        self.catch_up()?;
        let committer = self.lock_journal();
        self.catch_up()?;
        self.query(|_| Ok(()))?;
        Ok(committer)
    }
}

impl Committer<'_> {
    pub fn end(&self) -> Position {
        self.meta.db.durable()
    }

    /// Whether the journal has the changes of `generation`.
    pub fn has(&self, generation: Generation) -> bool {
        self.journal.generation >= Some(generation)
    }

    /// Commits the frozen changes, which end with `generation`, followed by `events`. On success the chunks are taken
    /// out of `written`. On failure they stay there, and the changes stay frozen.
    pub fn commit(&mut self, generation: Generation, written: &mut Written, events: Vec<Change>) -> Result<()> {
        let meta = self.meta;
        meta.pack_store().require_writable()?;
        let repairs = meta.pack_store().findings.uncounted_repairs();
        let batch = self.gather(written, events, repairs);
        if !batch.changes.is_empty() {
            let end = match self.append(&batch, Role::Plain, Compression::DEFAULT) {
                Ok(end) => end,
                Err(error) => {
                    meta.lock_tree().state.pending.put_back(batch.changes);
                    return Err(error);
                }
            };
            meta.pack_store().findings.repairs_counted(repairs);
            meta.names.lock().note(&batch, end.number);
            meta.is_edited.fetch_or(!batch.changes.iter().all(Change::is_upkeep), Ordering::Relaxed);
            meta.committed_changes.fetch_add(batch.changes.len() as u64, Ordering::Relaxed);
            let mut chunks = std::mem::take(&mut written.chunks);
            // Rows that come in order fill the index's pages. The sort is stable, so a chunk's newest copy stays last.
            chunks.sort_by_key(|chunk| chunk.entry.id);
            let first_later_chunk = written.first_later_chunk;
            meta.backlog.push(Unapplied { batch, chunks, first_later_chunk, generation, end });
        }
        self.journal.generation = Some(generation);
        Ok(())
    }

    /// What the journal has last recorded, which the index may not have yet.
    pub fn health(&self) -> Health {
        self.journal.health
    }

    fn gather(&self, written: &Written, events: Vec<Change>, repairs: u64) -> Batch {
        let files = &self.meta.files;
        let time = Time::now();
        let is_news = |growth: &&PackGrowth| growth.len > files.pack(growth.pack).map_or(0, |pack| pack.len);
        let mut changes = Vec::from_iter(written.growth.iter().filter(is_news).copied().map(Change::Grow));
        let settings = self.meta.settings();
        // A summary that is left out now is made from its pack later.
        if settings.version.has(Feature::Summaries)
            && !written.summaries.is_empty()
            && self.meta.has_room_for_summaries()
        {
            changes.extend(written.summaries.iter().cloned().map(Change::Summarise));
        }
        if let Some(carried) = &written.carried {
            if !settings.version.has(Feature::Carrying) {
                changes.push(Change::adding_feature(&settings, Feature::Carrying));
            }
            changes.push(Change::Carry(carried.clone()));
        }
        let mut tree = self.meta.lock_tree();
        changes.extend(tree.state.pending.take_frozen().into_iter().chain(events));
        if repairs > 0 {
            let health = match changes.pop_if(|change| matches!(change, Change::Health(_))) {
                Some(Change::Health(health)) => health,
                _ => self.health(),
            };
            changes.push(Change::Health(Health {
                repairs: health.repairs + repairs,
                last_repair: Some(time),
                ..health
            }));
        }
        let last_pack = written.growth.iter().map(|growth| growth.pack).fold(files.last_pack(), PackId::max);
        let next =
            Counters { inode: tree.next_inode(), chunk: written.next_chunk, last_pack, epoch: self.journal.epoch };
        Batch { time, next, changes }
    }

    pub(super) fn append(&mut self, batch: &Batch, role: Role, compression: Compression) -> Result<Position> {
        let meta = self.meta;
        let parity = self.parity();
        let mut moves = 0..MAX_MOVES;
        let end = loop {
            match self.journal.append(batch, role, compression, parity, meta.reserve()) {
                Err(Error::Full) if moves.next().is_some() => {
                    self.make_room(self.journal.room_for(batch, compression)?)?
                }
                appended => break appended?,
            }
        };
        meta.witness().note_commit(end);
        meta.reserve().note_commit();
        meta.db.note_durable(end);
        self.follow(batch, role, end);
        Ok(end)
    }

    /// Applies a record to the state that is kept outside the index: the file set, the settings, the epoch and the
    /// health.
    fn follow(&mut self, batch: &Batch, role: Role, end: Position) {
        let meta = self.meta;
        let journal = &mut *self.journal;
        meta.files.follow(|files| {
            for change in &batch.changes {
                match change {
                    Change::Grow(growth) => files.grow(*growth),
                    Change::DropPack(pack) => files.drop_pack(*pack),
                    Change::AddSnapshot(snapshot) | Change::PutSnapshot(snapshot) => {
                        journal.epoch = journal.epoch.max(snapshot.epoch.next())
                    }
                    Change::Settings(settings) => meta.settings.store(Arc::new((**settings).clone())),
                    Change::Health(health) => journal.health = *health,
                    Change::Put(..) | Change::Remove(_) | Change::Restate(_) | Change::DropSnapshot(_) => {}
                    Change::Summarise(_) | Change::Carry(_) | Change::Compacted(..) => {}
                }
            }
            files.last_pack = batch.next.last_pack;
            role.extend(&mut files.segments, &mut journal.checkpoint_begun, end);
        });
    }

    pub(super) fn parity(&self) -> u8 {
        self.meta.settings().journal_parity()
    }

    /// Puts the whole journal under parity.
    pub fn write_journal_parity(&mut self) -> Result<()> {
        let parity = self.parity();
        self.meta.keep_standbys();
        self.meta.reserve().spend(|| self.journal.write_parity(parity, self.meta.reserve()))
    }

    /// Finishes the open segment of the journal.
    pub fn close_segment(&mut self) -> Result<()> {
        let parity = self.parity();
        self.meta.reserve().spend(|| self.journal.close(parity, self.meta.reserve()))
    }
}
