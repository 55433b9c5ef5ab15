//! The SQLite index of the journal and the packs. The only SQL.
//!
//! The index always has a transaction open, and saves it together with the journal position that it has reached.
//! Whatever it finds wrong with itself is [`Error::Index`], which its owner answers with a rebuild.

mod apply;
mod chunks;
mod file;
mod hints;
mod items;
mod names;
mod packs;
mod sealed;
mod summary;
mod touched;
mod upgrade;
mod vfs;

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use chunks::{ChunkRow, Location, Need};
pub use file::WAL_FILE;
pub use hints::{Living, Reach};
pub use items::Order;
pub use names::NameCursor;
pub use packs::PackInfo;
pub use summary::{Summary, Totals};
pub use vfs::INDEX_FILE;

use super::item::Epoch;
use super::snapshot::Snapshot;
use crate::error::{Error, Result};
use crate::pack::{Listing, PackGrowth, PackId};

pub struct Index {
    db: file::Sqlite,
    pub summary: Summary,
    pub packs: BTreeMap<PackId, PackInfo>,
    pub snapshots: BTreeMap<Epoch, Snapshot>,
    /// Packs that could not be read in full when they were indexed, and so may hold unknown chunks.
    pub unread_packs: BTreeSet<PackId>,
    /// Whether the index is "in the shadow": kept in temporary files, so that what it saves ends with the process.
    pub is_shadow: bool,
    /// Packs whose entry in `packs` has changed since their row was last saved.
    changed_packs: BTreeSet<PackId>,
    lists: packs::Lists,
    hints: hints::Hints,
    /// The row of `stretches` that was added last, which the next chunk most likely needs too.
    last_stretch: Option<(u64, u64)>,
    /// Rows changed since the last save.
    unsaved_rows: u64,
}

fn to_blob<T: Serialize>(value: &T) -> Vec<u8> {
    postcard::to_extend(value, Vec::with_capacity(64)).expect("rows always serialise")
}

fn from_blob<T: DeserializeOwned>(row: &rusqlite::Row<'_>, column: usize) -> Result<T> {
    let value: Option<T> = row.get_ref(column)?.as_blob().ok().and_then(|blob| postcard::from_bytes(blob).ok());
    value.ok_or_else(|| Error::Index("a row does not decode".to_owned()))
}

impl Index {
    /// The store's files, as of the last batch that the index has applied.
    pub fn listing(&self) -> Listing {
        let mut listing = Listing::default();
        (listing.last_pack, listing.segments) = (self.summary.next.last_pack, self.summary.segments.clone());
        for (&pack, &PackInfo { len, parity, writer, .. }) in &self.packs {
            listing.grow(PackGrowth { pack, len, parity, writer });
        }
        listing
    }

    /// Calls `visit` with each row of a query until it returns false.
    fn each(
        &self,
        sql: &str,
        parameters: impl rusqlite::Params,
        mut visit: impl FnMut(&rusqlite::Row<'_>) -> Result<bool>,
    ) -> Result<()> {
        let mut statement = self.db.sql.prepare_cached(sql)?;
        let mut rows = statement.query(parameters)?;
        while let Some(row) = rows.next()?
            && visit(row)?
        {}
        Ok(())
    }

    fn all<T>(
        &self,
        sql: &str,
        parameters: impl rusqlite::Params,
        mut convert: impl FnMut(&rusqlite::Row<'_>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut values = Vec::new();
        self.each(sql, parameters, |row| {
            values.push(convert(row)?);
            Ok(true)
        })?;
        Ok(values)
    }

    fn one<T>(
        &self,
        sql: &str,
        parameters: impl rusqlite::Params,
        convert: impl FnMut(&rusqlite::Row<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        Ok(self.all(sql, parameters, convert)?.pop())
    }

    /// Runs a statement that writes, and returns the number of rows changed.
    fn change(&mut self, sql: &str, parameters: impl rusqlite::Params) -> Result<usize> {
        self.unsaved_rows += 1;
        Ok(self.db.sql.prepare_cached(sql)?.execute(parameters)?)
    }
}
