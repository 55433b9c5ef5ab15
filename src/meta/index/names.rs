//! Goes through the names of all entries, in the live tree and in snapshots, decoding no more than it must.

use serde::{Deserialize, Serialize};

use super::Index;
use super::items::row_from;
use crate::error::Result;
use crate::meta::batch::Row;
use crate::meta::item::{Epoch, Key};

const PAGE_ROWS: usize = 4096;

const LIVE: &str = "SELECT ino, slot, born, NULL, item FROM items
    WHERE (ino, slot) > (?1, ?2) AND slot > 0 AND ?3 IS NULL ORDER BY ino, slot";
const PAST: &str = "SELECT ino, slot, born, died, item FROM past
    WHERE (ino, slot, died) > (?1, ?2, ?3) AND slot > 0 ORDER BY ino, slot, died";

/// The row after which a search goes on. The past comes last, as rows only ever move to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NameCursor(Key, Option<Epoch>);

impl NameCursor {
    pub const START: Self = Self(Key::MIN, None);

    pub fn after(row: &Row) -> Self {
        Self(row.key, row.died)
    }
}

/// The start of an encoded `Item`.
#[derive(Deserialize)]
enum Named<'a> {
    Inode,
    Entry(&'a [u8]),
}

impl Index {
    /// Shows `is_wanted` the next few names. Returns the rows of those that it wants, and where to go on.
    pub fn names_after(
        &self,
        NameCursor(key, died): NameCursor,
        mut is_wanted: impl FnMut(&[u8]) -> bool,
    ) -> Result<(Vec<Row>, Option<NameCursor>)> {
        let mut wanted = Vec::new();
        let mut count = 0;
        let mut next = died.is_none().then_some(NameCursor(Key::MIN, Some(Epoch(0))));
        let sql = if died.is_none() { LIVE } else { PAST };
        self.each(sql, (key.ino.0, key.slot, died.map(|died| died.0)), |row| {
            if let Some(Named::Entry(name)) =
                row.get_ref(4)?.as_blob().ok().and_then(|blob| postcard::from_bytes(blob).ok())
                // Rows of the past stay until they are purged, so skip those that no snapshot sees any more.
                && (died.is_none() || self.seen_by(&row_from(row)?).next().is_some())
                && is_wanted(name)
            {
                wanted.push(row_from(row)?);
            }
            count += 1;
            if count == PAGE_ROWS {
                next = Some(NameCursor::after(&row_from(row)?));
            }
            Ok(count < PAGE_ROWS)
        })?;
        Ok((wanted, next))
    }
}
