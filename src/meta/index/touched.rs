//! Finds what has changed in the live tree since a snapshot, in one pass over its rows.

use serde::Deserialize;

use super::Index;
use crate::error::Result;
use crate::meta::item::{Epoch, InodeId, Key};

const PAGE_ROWS: usize = 2048;

/// The start of an encoded `Item`.
#[derive(Deserialize)]
enum Start<'a> {
    Inode,
    Entry(#[allow(dead_code)] &'a [u8], InodeId),
}

impl Index {
    /// Goes through some rows below `before`, from the highest key down, and returns where to go on. It calls `visit`
    /// with each inode that has changed since `snapshot`, and with each folder together with an inode that it names.
    pub fn changes_and_names_before(
        &self,
        before: Key,
        snapshot: Epoch,
        mut visit: impl FnMut(InodeId, Option<InodeId>),
    ) -> Result<Option<Key>> {
        let sql = "SELECT ino, slot, born, item FROM items WHERE (ino, slot) < (?, ?) ORDER BY ino DESC, slot DESC";
        let mut count = 0;
        let mut next = None;
        self.each(sql, (before.ino.0, before.slot), |row| {
            let slot: i64 = row.get(1)?;
            let mut is_extent = false;
            // Whatever changes an inode's other rows also saves its own.
            if slot == 0 && Epoch(row.get(2)?) > snapshot {
                visit(InodeId(row.get(0)?), None);
            } else if slot > 0 {
                match row.get_ref(3)?.as_blob().ok().and_then(|blob| postcard::from_bytes(blob).ok()) {
                    Some(Start::Entry(_, named)) => visit(InodeId(row.get(0)?), Some(named)),
                    _ => is_extent = true,
                }
            }
            count += 1;
            if count == PAGE_ROWS {
                // The rest of a large file's extents are passed over.
                next = Some(Key { ino: InodeId(row.get(0)?), slot: if is_extent { 1 } else { slot } });
            }
            Ok(count < PAGE_ROWS)
        })?;
        Ok(next)
    }
}
