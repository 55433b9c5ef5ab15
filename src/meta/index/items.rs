//! The rows of the namespace. `items` is the live tree. A row that a snapshot sees moves to `past`
//! when it changes, so snapshots cost nothing to take and do not slow the live tree.

use std::ops::RangeInclusive;

use super::summary::count;
use super::{Index, from_blob, to_blob};
use crate::error::Result;
use crate::meta::batch::Row;
use crate::meta::item::{Entry, Epoch, InodeId, Item, Key, Kind, Mark, View};
use crate::pack::ChunkId;

/// Entries up to this slot are found by reading them all, so most folders need no row in the index of names.
const UNHASHED_SLOTS: i64 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Ascending,
    Descending,
}

/// Selects `slot, item` from the live rows and the past, and whether the snapshot of the epoch `?3` sees each.
///
/// To merge the two in order, SQLite needs the next row of both. If it left out the unseen rows itself, each
/// page of a listing would run through all of them on one side to find that row.
macro_rules! with_visibility {
    ($items:literal, $past:literal, $filter:literal, $order:literal) => {
        concat!(
            "SELECT slot, item, born <= ?3 FROM items ",
            $items,
            " WHERE ino = ?1 AND ",
            $filter,
            " UNION ALL SELECT slot, item, born <= ?3 AND died > ?3 FROM past ",
            $past,
            " WHERE ino = ?1 AND ",
            $filter,
            $order
        )
    };
}

fn snapshot_scan(order: Order) -> &'static str {
    match order {
        Order::Ascending => with_visibility!("", "", "slot BETWEEN ?2 AND ?4", " ORDER BY slot"),
        Order::Descending => with_visibility!("", "", "slot BETWEEN ?2 AND ?4", " ORDER BY slot DESC"),
    }
}

/// Passes over the rows of `with_visibility!` that the snapshot does not see.
fn if_visible(
    mut visit: impl FnMut(&rusqlite::Row<'_>) -> Result<bool>,
) -> impl FnMut(&rusqlite::Row<'_>) -> Result<bool> {
    move |row| if row.get(2)? { visit(row) } else { Ok(true) }
}

pub(super) fn row_from(row: &rusqlite::Row<'_>) -> Result<Row> {
    Ok(Row {
        key: Key { ino: InodeId(row.get(0)?), slot: row.get(1)? },
        born: Epoch(row.get(2)?),
        died: row.get::<_, Option<u32>>(3)?.map(Epoch),
        item: from_blob(row, 4)?,
    })
}

impl Index {
    /// Visits an inode's items in `slots` until `visit` returns false.
    pub fn scan(
        &self,
        view: View,
        ino: InodeId,
        slots: &RangeInclusive<i64>,
        order: Order,
        mut visit: impl FnMut(i64, Item) -> bool,
    ) -> Result<()> {
        let visit = |row: &rusqlite::Row<'_>| Ok(visit(row.get(0)?, from_blob(row, 1)?));
        match view {
            View::Live => {
                let sql = match order {
                    Order::Ascending => {
                        "SELECT slot, item FROM items WHERE ino = ? AND slot BETWEEN ? AND ? ORDER BY slot"
                    }
                    Order::Descending => {
                        "SELECT slot, item FROM items WHERE ino = ? AND slot BETWEEN ? AND ? ORDER BY slot DESC"
                    }
                };
                self.each(sql, (ino.0, slots.start(), slots.end()), visit)
            }
            View::Snapshot(epoch) => {
                self.each(snapshot_scan(order), (ino.0, slots.start(), epoch.0, slots.end()), if_visible(visit))
            }
        }
    }

    /// The entry of this name, among the slots that are `current`.
    pub fn entry_named(
        &self,
        view: View,
        folder: InodeId,
        name: &[u8],
        is_current: impl Fn(i64) -> bool,
    ) -> Result<Option<(i64, Entry)>> {
        let mut found = None;
        let mut visit = |slot: i64, item: Item| -> bool {
            match item {
                Item::Entry(entry) if entry.name == name && is_current(slot) => found = Some((slot, entry)),
                _ => {}
            }
            found.is_none()
        };
        let mut goes_on = true;
        let visit_row = |row: &rusqlite::Row<'_>| -> Result<bool> {
            goes_on = visit(row.get(0)?, from_blob(row, 1)?);
            Ok(goes_on)
        };
        let hash = self.name_hash(name);
        match view {
            View::Live => self.each(
                "SELECT slot, item FROM items INDEXED BY items_by_name WHERE ino = ? AND name = ?",
                (folder.0, hash),
                visit_row,
            )?,
            View::Snapshot(epoch) => {
                let sql = with_visibility!("INDEXED BY items_by_name", "INDEXED BY past_by_name", "name = ?2", "");
                self.each(sql, (folder.0, hash, epoch.0), if_visible(visit_row))?;
            }
        }
        if goes_on {
            self.scan(view, folder, &(1..=UNHASHED_SLOTS), Order::Ascending, visit)?;
        }
        Ok(found)
    }

    /// Every row that a folder has had for a name, in the live tree and in snapshots.
    pub fn rows_named(&self, folder: InodeId, name: &[u8]) -> Result<Vec<Row>> {
        let sql = "SELECT ino, slot, born, NULL, item FROM items INDEXED BY items_by_name WHERE ino = ?1 AND name = ?2
            UNION ALL SELECT ino, slot, born, died, item FROM past INDEXED BY past_by_name WHERE ino = ?1 AND name = ?2";
        let mut rows = self.all(sql, (folder.0, self.name_hash(name)), row_from)?;
        rows.extend(self.rows_in(folder, 1..=UNHASHED_SLOTS)?);
        rows.retain(|row| matches!(&row.item, Item::Entry(entry) if entry.name == name));
        Ok(rows)
    }

    /// Every row that an inode has had in a few slots.
    pub fn rows_in(&self, ino: InodeId, slots: RangeInclusive<i64>) -> Result<Vec<Row>> {
        let sql = "SELECT ino, slot, born, NULL, item FROM items WHERE ino = ?1 AND slot BETWEEN ?2 AND ?3
            UNION ALL SELECT ino, slot, born, died, item FROM past WHERE ino = ?1 AND slot BETWEEN ?2 AND ?3";
        self.all(sql, (ino.0, slots.start(), slots.end()), row_from)
    }

    /// A name's hash of 24 bits, keyed by the store's id so that nobody can choose names that collide.
    fn name_hash(&self, name: &[u8]) -> i32 {
        xxhash_rust::xxh3::xxh3_64_with_seed(name, u128::from_le_bytes(self.summary.store.0) as u64) as i32 >> 8
    }

    fn name_column(&self, row: &Row) -> Option<i32> {
        match &row.item {
            Item::Entry(entry) if row.key.slot > UNHASHED_SLOTS => Some(self.name_hash(&entry.name)),
            _ => None,
        }
    }

    /// Up to `limit` rows of the live tree after `after`, in order.
    pub fn live_rows(&self, after: Key, limit: usize) -> Result<Vec<Row>> {
        let sql = "SELECT ino, slot, born, NULL, item FROM items WHERE (ino, slot) > (?, ?) ORDER BY ino, slot LIMIT ?";
        self.all(sql, (after.ino.0, after.slot, limit), row_from)
    }

    /// Up to `limit` rows of the past after the one with this key and death, in order.
    pub fn past_rows(&self, (after, died): (Key, Epoch), limit: usize) -> Result<Vec<Row>> {
        let sql = "SELECT ino, slot, born, died, item FROM past
            WHERE (ino, slot, died) > (?, ?, ?) ORDER BY ino, slot, died LIMIT ?";
        self.all(sql, (after.ino.0, after.slot, died.0, limit), row_from)
    }

    fn live_row(&self, key: Key) -> Result<Option<Row>> {
        self.one(
            "SELECT ino, slot, born, NULL, item FROM items WHERE ino = ? AND slot = ?",
            (key.ino.0, key.slot),
            row_from,
        )
    }

    /// The epochs of the snapshots that see a row.
    pub fn seen_by(&self, row: &Row) -> impl Iterator<Item = Epoch> {
        let end = if row.key.ino == InodeId::MARKS { row.born } else { row.died.unwrap_or(Epoch::LIVE) };
        self.snapshots.range(row.born..end.max(row.born)).map(|(&epoch, _)| epoch)
    }

    /// Sets or removes an item of the live tree, in the epoch `born`.
    pub(super) fn set_item(&mut self, key: Key, item: Option<&Item>, born: Epoch) -> Result<()> {
        let old = self.live_row(key)?;
        if let Some(item) = item {
            let row = Row { key, born, died: None, item: item.clone() };
            self.change(
                "REPLACE INTO items VALUES (?, ?, ?, ?, ?)",
                (key.ino.0, key.slot, born.0, self.name_column(&row), to_blob(item)),
            )?;
            self.count_row(&row, 1)?;
        } else if old.is_some() {
            self.change("DELETE FROM items WHERE ino = ? AND slot = ?", (key.ino.0, key.slot))?;
        }
        self.summary.churn += u64::from(old.is_some() != item.is_some());
        if let Some(old) = old {
            let ended = Row { died: Some(born), ..old.clone() };
            if self.seen_by(&ended).next().is_some() {
                self.add_past_row(&ended)?;
            }
            self.count_row(&old, -1)?;
        }
        Ok(())
    }

    pub(super) fn add_past_row(&mut self, row: &Row) -> Result<()> {
        let died = row.died.map(|died| died.0);
        let values = (row.key.ino.0, row.key.slot, died, row.born.0, self.name_column(row), to_blob(&row.item));
        if self.change("INSERT OR IGNORE INTO past VALUES (?, ?, ?, ?, ?, ?)", values)? > 0 {
            self.summary.churn += 1;
            self.count_row(row, 1)?;
        }
        Ok(())
    }

    /// Deletes some rows after `after` that no snapshot sees, and says where to go on.
    pub fn purge_past(&mut self, after: (Key, Epoch), limit: usize) -> Result<Option<(Key, Epoch)>> {
        let mut last = None;
        for row in self.past_rows(after, limit)? {
            let died = row.died.unwrap_or_default();
            if self.seen_by(&row).next().is_none() {
                self.change(
                    "DELETE FROM past WHERE ino = ? AND slot = ? AND died = ?",
                    (row.key.ino.0, row.key.slot, died.0),
                )?;
                self.summary.churn += 1;
                self.count_row(&row, -1)?;
            }
            last = Some((row.key, died));
        }
        Ok(last)
    }

    /// Counts a row into the totals and the references, or out of them if `sign` is -1.
    fn count_row(&mut self, row: &Row, sign: i64) -> Result<()> {
        let totals = &mut self.summary.totals;
        count(&mut totals.rows, 1, sign);
        match (&row.item, row.died) {
            (Item::Extent(extent), None) => self.count_reference(extent.chunk, |refs| &mut refs.live, sign)?,
            (Item::Extent(extent), Some(_)) => self.count_reference(extent.chunk, |refs| &mut refs.past, sign)?,
            (Item::Mark, None) if row.key.ino == InodeId::MARKS && Mark::Pinned.slots().contains(&row.key.slot) => {
                self.count_reference(ChunkId(Mark::id_in(row.key.slot)), |refs| &mut refs.live, sign)?
            }
            (Item::Inode(inode), None) => {
                count(&mut totals.inodes, 1, sign);
                if inode.kind == Kind::File && inode.links > 0 {
                    count(&mut totals.files, 1, sign);
                    totals.logical_bytes =
                        totals.logical_bytes.wrapping_add_signed(i128::from(inode.size) * i128::from(sign));
                    count(&mut totals.mapped_bytes, inode.detail, sign);
                }
            }
            _ => {}
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rusqlite::StatementStatus;

    use super::*;
    use crate::pack::StoreId;
    use crate::testing::sim::disk::SimDisk;
    use crate::volume::local::Disk;

    /// The steps that SQLite takes for the first row of a snapshot's folder, all of whose `len` entries have
    /// been replaced since.
    fn steps_for_one_row(len: i64) -> i32 {
        let disk: Arc<dyn Disk> = Arc::new(SimDisk::new(0, 1 << 30));
        let mut index = Index::draft(&disk, StoreId([0; 16]), None, 1 << 20).unwrap();
        for slot in 1..=len {
            index.change("INSERT INTO past VALUES (1, ?, 2, 1, NULL, x'')", [slot]).unwrap();
            index.change("INSERT INTO items VALUES (1, ?, 2, NULL, x'')", [len + slot]).unwrap();
        }
        let sql = snapshot_scan(Order::Ascending);
        let mut first = None;
        let keep = |row: &rusqlite::Row<'_>| {
            first = Some(row.get::<_, i64>(0)?);
            Ok(false)
        };
        index.each(sql, (1, 1, 1, i64::MAX), if_visible(keep)).unwrap();
        assert_eq!(first, Some(1));
        index.db.sql.prepare_cached(sql).unwrap().get_status(StatementStatus::VmStep)
    }

    #[test]
    fn a_page_of_a_snapshots_folder_costs_the_same_however_large_the_folder_is() {
        assert_eq!(steps_for_one_row(2000), steps_for_one_row(20));
    }
}
