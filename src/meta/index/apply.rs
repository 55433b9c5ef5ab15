//! The one way in which a batch changes the index, live and in replay alike.
//!
//! A batch is applied as `open_batch`, `apply` for each change, and `close_batch`. It lists no chunks: the caller
//! places those at any time after the `Grow` of their pack.

use super::{Index, to_blob};
use crate::error::Result;
use crate::meta::batch::{Batch, Change, Counters, Row};
use crate::meta::item::{Epoch, InodeId, Item, Key};
use crate::meta::record::Role;
use crate::pack::{ChunkId, PackId, Position};

impl Index {
    pub fn open_batch(&mut self, batch: &Batch) {
        self.summary.next.epoch = batch.next.epoch;
        self.summary.time = batch.time;
    }

    pub fn apply(&mut self, change: &Change) -> Result<()> {
        let epoch = self.summary.next.epoch;
        match change {
            Change::Put(key, item) => self.change_tree(*key, Some(item), epoch)?,
            Change::Remove(key) => self.change_tree(*key, None, epoch)?,
            Change::Restate(Row { key, born, died: None, item }) => self.change_tree(*key, Some(item), *born)?,
            Change::Restate(row @ Row { died: Some(died), .. }) => {
                self.summary.changed_in = self.summary.changed_in.max(*died);
                self.summary.is_purge_due = true;
                self.add_past_row(row)?;
            }
            Change::Grow(growth) => {
                let pack = self.packs.entry(growth.pack).or_default();
                if growth.len > pack.len {
                    pack.written = self.summary.time.seconds;
                }
                (pack.len, pack.parity, pack.writer) = (pack.len.max(growth.len), growth.parity, growth.writer);
                self.changed_packs.insert(growth.pack);
            }
            Change::DropPack(pack) => self.drop_pack(*pack)?,
            Change::AddSnapshot(snapshot) | Change::PutSnapshot(snapshot) => {
                self.change("REPLACE INTO snapshots VALUES (?, ?)", (snapshot.epoch.0, to_blob(snapshot)))?;
                self.snapshots.insert(snapshot.epoch, snapshot.clone());
                self.summary.next.epoch = epoch.max(snapshot.epoch.next());
            }
            Change::DropSnapshot(epoch) => {
                self.change("DELETE FROM snapshots WHERE epoch = ?", [epoch.0])?;
                self.snapshots.remove(epoch);
                self.summary.is_purge_due = true;
            }
            Change::Settings(settings) => {
                settings.version.require_known()?;
                self.summary.settings = (**settings).clone();
            }
            Change::Health(health) => self.summary.health = *health,
            Change::Summarise(summary) => self.note_summary(summary),
            Change::Carry(_) => {}
            Change::Compacted(pack, level) => {
                if let Some(info) = self.packs.get_mut(pack) {
                    info.level = Some(*level);
                    self.changed_packs.insert(*pack);
                }
            }
        }
        Ok(())
    }

    pub fn close_batch(&mut self, batch: &Batch, role: Role, position: Position) {
        self.unsaved_rows += 1;
        self.follow_checkpoint(role);
        let summary_bytes = self.summary_bytes();
        let summary = &mut self.summary;
        summary.position = position;
        summary.next = Counters { epoch: summary.next.epoch, ..batch.next };
        role.extend(&mut summary.segments, &mut summary.checkpoint_begun, position);
        if role == Role::Ends {
            summary.checkpointed = (summary.journal_bytes().saturating_sub(summary_bytes), summary.totals.rows);
        }
    }

    fn change_tree(&mut self, key: Key, item: Option<&Item>, born: Epoch) -> Result<()> {
        if key.ino != InodeId::MARKS {
            self.summary.changed_in = self.summary.changed_in.max(born);
        }
        self.set_item(key, item, born)
    }

    fn drop_pack(&mut self, pack: PackId) -> Result<()> {
        let mut after = ChunkId(0);
        while let chunks @ [.., (last, _)] = &self.chunks_in(pack, after, 1024)?[..] {
            chunks.iter().try_for_each(|(id, _)| self.set_location(*id, None).map(drop))?;
            after = *last;
        }
        self.change("DELETE FROM stretches WHERE pack = ?", [pack.0])?;
        self.last_stretch = None;
        self.set_summarised(pack, Default::default());
        self.packs.remove(&pack);
        self.unread_packs.remove(&pack);
        self.changed_packs.insert(pack);
        Ok(())
    }
}
