//! A commit: the pending changes go to the journal as one batch, and then to the index.
//!
//! The caller has already made durable every frame that the changes refer to.

use parking_lot::MutexGuard;

use super::batch::{Batch, Change, Counters, Health};
use super::index::{INDEX_FILE, Index};
use super::item::Time;
use super::journal::Journal;
use super::pending::Cut;
use super::record::{Position, Role};
use super::state::Meta;
use crate::error::{Error, Result};
use crate::pack::frame::Placed;
use crate::pack::{Access, PackGrowth, PackId};

/// Changes applied to the index before other calls get a turn.
const SLICE: usize = 256;

/// Room that was kept may turn out to be none, as on btrfs, and may then be kept again.
const MAX_MOVES: usize = 16;

/// What the packs gained since the last commit. All of it is durable.
#[derive(Debug, Default)]
pub struct Written {
    pub growth: Vec<PackGrowth>,
    pub chunks: Vec<Placed>,
    pub next_chunk: u64,
}

/// The right to commit. While it is held and not committing, the index is between batches.
pub struct Committer<'a> {
    pub(super) meta: &'a Meta,
    pub(super) journal: MutexGuard<'a, Journal>,
}

impl Meta {
    pub fn committer(&self) -> Committer<'_> {
        Committer { meta: self, journal: self.journal.lock() }
    }
}

impl Committer<'_> {
    pub fn cut(&self) -> Cut {
        self.meta.state.lock().pending.cut()
    }

    /// Commits a cut, followed by `events`. If it fails, the cut's changes are still pending.
    pub fn commit(&mut self, cut: Cut, written: &Written, events: Vec<Change>) -> Result<()> {
        self.meta.pack_store().require_writable()?;
        let repairs = self.meta.pack_store().uncounted_repairs();
        let batch = self.gather(cut.changes, written, events, repairs);
        if batch.changes.is_empty() {
            return Ok(());
        }
        let end = self.append(&batch, Role::Plain)?;
        self.meta.pack_store().repairs_counted(repairs);
        self.meta.state.lock().names.note(&batch, end.number);
        let is_upkeep = |change: &Change| matches!(change, Change::Grow(_) | Change::DropPack(_) | Change::Health(_));
        self.meta.state.lock().is_edited |= !batch.changes.iter().all(is_upkeep);

        let (growth, rest) =
            batch.changes.split_at(batch.changes.iter().take_while(|change| matches!(change, Change::Grow(_))).count());
        // On a full disk the index's log must not take the room that reclaiming needs.
        let has_room = self.meta.reserve().has_room(0) && self.meta.pack_store().disk().max_file_bytes() == u64::MAX;
        self.apply(end, |index| {
            index.set_spilling(has_room)?;
            index.open_batch(&batch);
            growth.iter().try_for_each(|change| index.apply(change))
        })?;
        for chunks in written.chunks.chunks(SLICE / 4) {
            self.apply(end, |index| chunks.iter().try_for_each(|chunk| index.place_chunk(chunk)))?;
        }
        for changes in rest.chunks(SLICE) {
            self.apply(end, |index| changes.iter().try_for_each(|change| index.apply(change)))?;
        }
        self.close(&batch, Role::Plain, end)?;
        for changes in rest.chunks(4 * SLICE) {
            self.meta.state.lock().pending.retire(changes, cut.clock);
        }
        if let Err(error) = self.save_index_in_time() {
            log::warn!("the index is behind the journal: {error}");
        }
        Ok(())
    }

    fn gather(&self, tree: Vec<Change>, written: &Written, events: Vec<Change>, repairs: u64) -> Batch {
        let state = self.meta.state.lock();
        let index = &state.index;
        let time = Time::now();
        let is_news = |growth: &&PackGrowth| growth.len > index.packs.get(&growth.pack).map_or(0, |pack| pack.len);
        let mut changes: Vec<Change> =
            written.growth.iter().filter(is_news).copied().map(Change::Grow).chain(tree).chain(events).collect();
        if repairs > 0 {
            let health = match changes.pop_if(|change| matches!(change, Change::Health(_))) {
                Some(Change::Health(health)) => health,
                _ => index.summary.health,
            };
            changes.push(Change::Health(Health {
                repairs: health.repairs + repairs,
                last_repair: Some(time),
                ..health
            }));
        }
        let Counters { last_pack, epoch, .. } = index.summary.next;
        let last_pack = written.growth.iter().map(|growth| growth.pack).fold(last_pack, PackId::max);
        Batch { time, next: Counters { inode: state.next_inode, chunk: written.next_chunk, last_pack, epoch }, changes }
    }

    /// Fails unless the index is sound and has every batch, as what is committed next builds on it.
    pub fn require_index(&self) -> Result<()> {
        self.meta.query(|_| Ok(()))
    }

    pub(super) fn append(&mut self, batch: &Batch, role: Role) -> Result<Position> {
        let parity = self.parity();
        let mut moves = 0..MAX_MOVES;
        let end = loop {
            match self.journal.append(batch, role, parity, self.meta.reserve()) {
                Err(Error::Full) if moves.next().is_some() => self.make_room(self.journal.room_for(batch)?)?,
                appended => break appended?,
            }
        };
        self.meta.source.witness_commit(end);
        self.meta.reserve().note_commit();
        self.meta.state.lock().durable = end;
        Ok(end)
    }

    /// Applies part of the batch that ends at `end`, unless a new index has replayed all of it.
    fn apply(&self, end: Position, mut part: impl FnMut(&mut Index) -> Result<()>) -> Result<()> {
        let mut state = self.meta.state.lock();
        let applied =
            self.meta.on_index(&mut state, |index, _| if index.summary.position == end { Ok(()) } else { part(index) });
        state.is_broken |= applied.is_err();
        MutexGuard::unlock_fair(state);
        applied
    }

    pub(super) fn close(&self, batch: &Batch, role: Role, end: Position) -> Result<()> {
        self.apply(end, |index| {
            index.close_batch(batch, role, end);
            Ok(())
        })
    }

    pub(super) fn parity(&self) -> u8 {
        self.meta.settings().journal_parity()
    }

    /// Puts the whole journal under parity.
    pub fn write_journal_parity(&mut self) -> Result<()> {
        let parity = self.parity();
        self.meta.keep_spares();
        self.meta.reserve().spend(|| self.journal.write_parity(parity, self.meta.reserve()))
    }

    /// Finishes the open segment of the journal.
    pub fn close_segment(&mut self) -> Result<()> {
        let parity = self.parity();
        self.meta.reserve().spend(|| self.journal.close(parity, self.meta.reserve()))
    }

    /// Saves the index before that takes more than the reserve is sure to have.
    fn save_index_in_time(&self) -> Result<()> {
        let bytes = self.meta.query(|index| index.save_bytes())?;
        if bytes > self.meta.reserve().covers_bytes() { self.save_index() } else { Ok(()) }
    }

    /// Saves the index if the disk has room. If not, the journal still has everything.
    pub fn save_index(&self) -> Result<()> {
        if self.meta.pack_store().access() == Access::ReadOnly {
            return Ok(());
        }
        let saved = self.meta.query(|index| {
            if index.is_shadow {
                index.save()?;
                self.bring_back(index)?;
            } else if index.unsaved_rows() > 0 && self.has_room_for(index)? {
                index.save()?;
            }
            Ok((!index.is_shadow && index.unsaved_rows() == 0).then_some(index.summary.position.number))
        })?;
        saved.inspect(|&record| self.meta.witness(record));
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
            Ok(on_disk) => {
                *index = on_disk;
                self.meta.pack_store().note_replaced(INDEX_FILE);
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
        self.meta.query(|index| match index.worth_packing()? {
            Some(bytes) if self.has_room_for(index)? && self.meta.reserve().can_afford(bytes + index.save_bytes()?) => {
                index.pack_tight()
            }
            _ => Ok(()),
        })
    }

    /// Marks the store as closed in good order. Nothing may be committed afterwards.
    pub fn leave(&self) -> Result<()> {
        self.meta.query(|index| if index.unsaved_rows() == 0 { index.tidy() } else { Ok(()) })
    }
}
