//! Turns an index of the first release into one of today's layout.
//!
//! A rebuild would forget what only the index knows: the chunks of a lost pack, and the tree if the journal is damaged.
//! All of it is one transaction, so after a crash the old index is found whole, and is upgraded again.

use super::Index;
use crate::budget::Budget;
use crate::error::Result;
use crate::pack::ChunkId;
use crate::progress::Meter;

const ROWS_PER_QUERY: usize = 4096;

/// Enough for long first runs, whatever the cache.
const UPGRADE_BUDGET: Budget = Budget { cache_bytes: 64 << 20 };

impl Index {
    /// `tables` makes what the old layout lacks.
    pub(super) fn upgrade(&mut self, tables: &str) -> Result<()> {
        self.db.sql.execute_batch(&format!("DROP INDEX chunks_by_hash; DROP INDEX chunks_by_pack; {tables}"))?;
        self.set_budget(UPGRADE_BUDGET);
        let mut meter = Meter::new("upgrading the index");
        let last = self.summary.next.chunk;
        let mut after = ChunkId(0);
        while let chunks @ [.., (reached, _)] = &self.chunks_after(after, ROWS_PER_QUERY)?[..] {
            for (id, location) in chunks.iter().filter_map(|(id, row)| Some((*id, row.location.as_ref()?))) {
                self.hints.add_hash(&self.db.sql, location.hash, id)?;
                self.list_in_pack(location.place.pack, id)?;
            }
            after = *reached;
            meter.show(after.0 as f64 / last as f64 / 3.0);
        }
        let mut first: u64 = 0;
        let sql = "SELECT print, chunk FROM sketches WHERE print >= ? ORDER BY print LIMIT ?";
        while let prints @ [.., (reached, _)] =
            &self.all(sql, (first, ROWS_PER_QUERY), |row| Ok((row.get::<_, u32>(0)?, ChunkId(row.get(1)?))))?[..]
        {
            prints.iter().try_for_each(|&(print, id)| self.hints.add_print(&self.db.sql, print, id))?;
            // Delete as it goes, so that the hints take the pages of the old table.
            self.change("DELETE FROM sketches WHERE print <= ?", [reached])?;
            first = u64::from(*reached) + 1;
            meter.show((1.0 + 2.0 * f64::from(*reached) / f64::from(u32::MAX)) / 3.0);
        }
        self.db.sql.execute_batch("DROP TABLE sketches")?;
        self.change("DELETE FROM summary", [])?;
        self.summary.churn += self.summary.totals.chunks;
        self.save()
    }
}
