//! A run: hints in sorted blocks, which never change. Its blocks cover every key, each from where the last one ends.

use std::ops::Range;

use rusqlite::Connection;
use serde::{Deserialize, Serialize};

use super::block::{self, Block, Hint, Key};
use super::filter::{Filter, Probe};
use crate::error::{Error, Result};
use crate::pack::ChunkId;

/// A lookup that a filter cannot answer yet fills it with this many blocks.
const BLOCKS_PER_FILLING: usize = 16;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Run {
    /// Tells its rows from those of the other runs. It is given out again when the run has gone.
    pub number: u16,
    pub hints: u64,
    pub newest: ChunkId,
    /// `None` if the run is beyond the memory for filters.
    #[serde(skip)]
    pub filter: Option<Filter>,
}

impl Run {
    pub fn new(number: u16) -> Self {
        Self { number, hints: 0, newest: ChunkId(0), filter: None }
    }

    fn row(&self, key: Key) -> u64 {
        u64::from(self.number) * Key::END.0 + key.0
    }

    /// Passes the blocks from the one that covers `key` on to `visit`, until that returns false.
    pub fn each_block(&self, sql: &Connection, key: Key, mut visit: impl FnMut(&Block<'_>) -> bool) -> Result<()> {
        let mut statement = sql.prepare_cached(
            "SELECT first, block FROM hints WHERE first >= (SELECT max(first) FROM hints WHERE first <= ?) ORDER BY first",
        )?;
        let mut rows = statement.query([self.row(key)])?;
        let mut wanted = key;
        while let Some(row) = rows.next()?
            && let Some(first) = row.get::<_, u64>(0)?.checked_sub(self.row(Key(0)))
            && let block = Block::parse(Key(first), row.get_ref(1)?.as_blob().unwrap_or_default())?
            && block.keys.contains(&wanted)
        {
            wanted = block.keys.end;
            if !visit(&block) || wanted == Key::END {
                return Ok(());
            }
        }
        Err(Error::Index("a run of hints has a gap".to_owned()))
    }

    /// Adds the chunks that it has for a key to `found`. It has blocks for `keys`, which include that.
    pub fn look_up(
        &mut self,
        sql: &Connection,
        keys: Range<Key>,
        probe: &Probe,
        found: &mut Vec<ChunkId>,
    ) -> Result<()> {
        let key = probe.key;
        if let Some(mut filter) = self.filter.take_if(|filter| filter.filled_below <= key) {
            let mut more_blocks = 1..BLOCKS_PER_FILLING;
            self.each_block(sql, filter.filled_below.max(keys.start), |block| {
                filter.fill_to(block.keys.end, block.within(block.keys.clone()).map(|(key, _)| key));
                more_blocks.next().is_some() && block.keys.end < keys.end
            })?;
            self.filter = Some(filter);
        }
        if self.filter.as_ref().is_some_and(|filter| filter.rules_out(probe)) {
            return Ok(());
        }
        self.each_block(sql, key, |block| {
            found.extend(block.within(key..Key(key.0 + 1)).map(|(_, id)| id));
            false
        })
    }

    /// Adds blocks for `keys`, of which `hints` are all, sorted. To keep blocks full it may leave the last keys out,
    /// so it returns the key that it has reached.
    pub fn extend(&mut self, sql: &Connection, keys: Range<Key>, mut hints: &[Hint]) -> Result<Key> {
        let mut first = keys.start;
        while first < keys.end {
            let (taken, rest) = hints.split_at(block::fitting(first, hints));
            if rest.is_empty() && first > keys.start && keys.end < Key::END {
                break;
            }
            let covered = first..rest.first().map_or(keys.end, |(key, _)| *key);
            let mut insert = sql.prepare_cached("INSERT INTO hints VALUES (?, ?)")?;
            insert.execute((self.row(first), block::encode(&covered, taken)))?;
            self.hints += taken.len() as u64;
            self.newest = taken.iter().map(|(_, id)| *id).fold(self.newest, ChunkId::max);
            if let Some(filter) = self.filter.as_mut().filter(|filter| filter.filled_below == first) {
                filter.fill_to(covered.end, taken.iter().map(|(key, _)| *key));
            }
            (first, hints) = (covered.end, rest);
        }
        Ok(first)
    }

    /// Deletes the blocks that lie wholly below `key`.
    pub fn cut_below(&self, sql: &Connection, key: Key) -> Result<()> {
        let mut first_kept = Key::END;
        if key < Key::END {
            self.each_block(sql, key, |block| {
                first_kept = block.keys.start;
                false
            })?;
        }
        let mut delete = sql.prepare_cached("DELETE FROM hints WHERE first >= ? AND first < ?")?;
        delete.execute((self.row(Key(0)), self.row(first_kept)))?;
        Ok(())
    }
}
