//! Which chunks have a hash or a super-fingerprint. These are hints: the chunk's row has the last word, so a hint may
//! outlive its chunk, and one that is missed costs only space.
//!
//! New hints gather in memory and are written as a sorted run, so no chunk touches the index at a random place. Runs
//! are merged until each is over twice as large as all the newer ones together. The newest are near: they have filters
//! in memory. The others are far, and a lookup reads them only if it asks to. Near and far runs are merged apart.

mod block;
mod filter;
mod level;
mod living;
mod run;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use hashlink::DefaultHashBuilder;
use rusqlite::Connection;
use serde::{Deserialize, Serialize};

use self::block::{Hint, Key};
use self::filter::Probe;
use self::level::Level;
pub use self::living::Living;
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::pack::{ChunkHash, ChunkId};

/// A level joins a merge unless it is more than this many times as large as the newer ones.
const GROWTH: u64 = 2;

/// No near run grows beyond this share of the filters, so that most of them stay in use when one turns far.
const NEAR_RUN_SHARE: u64 = 4;

/// Each merge takes this many hints for each that is added, and so ends long before its run is wanted for the next.
const MERGE_PACE: i64 = 8;

/// The newest chunks keep all their super-fingerprints: so many, or one in `YOUNG_SHARE` if that is more.
const YOUNG_CHUNKS: u64 = 1 << 20;
const YOUNG_SHARE: u64 = 16;

/// One chunk in this many is looked for in the far runs although nothing suggests that it is there.
const SAMPLED_CHUNKS: u8 = 64;

/// The most that a hint takes in a block.
const HINT_BYTES: u64 = 12;

/// How far a lookup goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    /// The runs that have filters, where a miss reads nothing.
    Near,
    /// Every run, at a read from the disk for each far one.
    Far,
}

impl Reach {
    /// For a chunk of which nothing is known but its hash.
    pub fn sampled(hash: ChunkHash) -> Self {
        if hash.0[31].is_multiple_of(SAMPLED_CHUNKS) { Self::Far } else { Self::Near }
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Hints {
    /// The oldest first.
    levels: Vec<Level>,
    /// Chunks that have lost their rows since the hints were last pruned.
    pub gone: u64,
    /// The hints that are in no run yet: one for each key, and then any more for the same hash.
    #[serde(skip)]
    fresh: HashMap<Key, ChunkId, DefaultHashBuilder>,
    #[serde(skip)]
    more_fresh: BTreeSet<Hint>,
    #[serde(skip)]
    budget: Budget,
    /// Written since the last [`Hints::flush`].
    #[serde(skip)]
    merged_hints: u64,
}

impl Hints {
    pub fn set_budget(&mut self, budget: Budget) {
        self.budget = budget;
        self.deal_filters();
    }

    fn near_hints(&self) -> u64 {
        self.budget.filter_bytes() as u64 * 8 / filter::BITS_PER_KEY
    }

    fn far_levels(&self) -> usize {
        self.levels.iter().take_while(|level| !level.is_filtered()).count()
    }

    fn fresh_count(&self) -> usize {
        self.fresh.len() + self.more_fresh.len()
    }

    fn deal_filters(&mut self) {
        let room = self.near_hints();
        let mut hints: u64 = 0;
        for level in self.levels.iter_mut().rev() {
            hints = hints.saturating_add(level.hints());
            level.set_filtered(hints <= room);
        }
    }

    /// No chunk after this one is in a far run. `None` if there is no such run.
    pub fn newest_far(&self) -> Option<ChunkId> {
        self.levels.iter().filter(|level| !level.is_filtered()).flat_map(Level::runs).map(|run| run.newest).max()
    }

    /// The share of the hints that are near.
    #[cfg(any(test, feature = "lab"))]
    pub fn near_share(&self) -> f64 {
        let far: u64 = self.levels.iter().filter(|level| !level.is_filtered()).map(Level::hints).sum();
        1.0 - far as f64 / (self.levels.iter().map(Level::hints).sum::<u64>() + self.fresh_count() as u64) as f64
    }

    /// The most that the next save writes for the hints.
    pub fn unsaved_bytes(&self) -> u64 {
        (self.fresh_count() as u64 + self.merged_hints) * HINT_BYTES
    }

    fn levels_within(&mut self, reach: Reach) -> impl Iterator<Item = &mut Level> {
        self.levels.iter_mut().rev().take_while(move |level| reach == Reach::Far || level.is_filtered())
    }

    fn probe(&self, key: Key) -> Probe {
        let probe = Probe::of(key);
        self.levels.iter().flat_map(Level::runs).flat_map(|run| &run.filter).for_each(|filter| filter.touch(&probe));
        probe
    }

    /// The chunks that may have this hash, the newest last.
    pub fn with_hash(&mut self, sql: &Connection, hash: ChunkHash, reach: Reach) -> Result<Vec<ChunkId>> {
        let key = Key::of_hash(hash);
        let probe = self.probe(key);
        let mut found = Vec::from_iter(self.fresh.get(&key).copied());
        found.extend(self.more_fresh.range((key, ChunkId(0))..=(key, ChunkId(u64::MAX))).map(|(_, id)| *id));
        self.levels_within(reach).try_for_each(|level| level.look_up(sql, &probe, &mut found))?;
        found.sort_unstable();
        found.dedup();
        Ok(found)
    }

    /// The newest chunk that had this super-fingerprint.
    pub fn with_print(&mut self, sql: &Connection, print: u32, reach: Reach) -> Result<Option<ChunkId>> {
        let key = Key::of_print(print);
        let probe = self.probe(key);
        let mut found = Vec::from_iter(self.fresh.get(&key).copied());
        for level in self.levels_within(if key.is_lasting() { reach } else { Reach::Near }) {
            if !found.is_empty() {
                break;
            }
            level.look_up(sql, &probe, &mut found)?;
        }
        Ok(found.into_iter().max())
    }

    pub fn add_hash(&mut self, sql: &Connection, hash: ChunkHash, id: ChunkId) -> Result<()> {
        self.add(sql, (Key::of_hash(hash), id))
    }

    pub fn add_print(&mut self, sql: &Connection, print: u32, id: ChunkId) -> Result<()> {
        self.add(sql, (Key::of_print(print), id))
    }

    fn add(&mut self, sql: &Connection, (key, id): Hint) -> Result<()> {
        let newest = self.fresh.entry(key).or_insert(id);
        if key.is_hash() && *newest != id {
            self.more_fresh.insert((key, id.min(*newest)));
        }
        *newest = id.max(*newest);
        for at in 0..self.levels.len() {
            let level = &mut self.levels[at];
            if level.is_merging() {
                level.lead = level.lead.saturating_sub(MERGE_PACE);
                if level.lead < 0 {
                    self.step(sql, at)?;
                }
            }
        }
        if self.fresh_count() >= self.budget.fresh_hints() { self.write_fresh(sql) } else { Ok(()) }
    }

    fn step(&mut self, sql: &Connection, at: usize) -> Result<()> {
        let newest = self.levels.iter().flat_map(Level::runs).map(|run| run.newest.0).max().unwrap_or(0);
        let young = ChunkId(newest.saturating_sub(YOUNG_CHUNKS.max(newest / YOUNG_SHARE)));
        let level = &mut self.levels[at];
        let taken = level.step(sql, young)?;
        level.lead = level.lead.saturating_add(taken as i64);
        self.merged_hints += taken as u64;
        if !level.is_merging() {
            self.deal_filters();
        }
        Ok(())
    }

    fn unused_number(&self) -> Result<u16> {
        let is_unused = |number: &u16| self.levels.iter().flat_map(Level::runs).all(|run| run.number != *number);
        (0..=u16::MAX).find(is_unused).ok_or_else(|| Error::Index("it has too many runs of hints".to_owned()))
    }

    /// Writes the fresh hints as a level, and returns whether there were any.
    fn write_level(&mut self, sql: &Connection) -> Result<bool> {
        if self.fresh.is_empty() {
            return Ok(false);
        }
        let mut hints = Vec::from_iter(self.fresh.drain().chain(std::mem::take(&mut self.more_fresh)));
        hints.sort_unstable();
        level::tidy(&mut hints);
        self.merged_hints += hints.len() as u64;
        self.levels.push(Level::write(sql, self.unused_number()?, &hints)?);
        self.deal_filters();
        Ok(true)
    }

    /// As [`Hints::write_level`], and begins the merge that this calls for.
    fn write_fresh(&mut self, sql: &Connection) -> Result<()> {
        if !self.write_level(sql)? {
            return Ok(());
        }
        let far = self.far_levels();
        self.join_newest(far..self.levels.len(), self.near_hints() / NEAR_RUN_SHARE, sql)?;
        self.join_newest(0..far, u64::MAX, sql)
    }

    /// Merges the newest of `levels` as far as they are alike in size, into a run of no more than `limit` hints.
    fn join_newest(&mut self, levels: Range<usize>, limit: u64, sql: &Connection) -> Result<()> {
        let mut newer: u64 = 0;
        let joins = |level: &&Level| {
            let is_alike = newer == 0 || level.hints() / GROWTH <= newer;
            newer = newer.saturating_add(level.hints());
            is_alike && newer <= limit && !level.is_merging()
        };
        let first = levels.end - self.levels[levels.clone()].iter().rev().take_while(joins).count();
        if levels.end - first < 2 {
            return Ok(());
        }
        self.join(first..levels.end)?;
        // One step ends a small merge, which would otherwise keep the runs of a trickle of writes apart.
        self.step(sql, first)
    }

    fn join(&mut self, levels: Range<usize>) -> Result<()> {
        let joined = Level::joining(self.unused_number()?, self.levels.drain(levels.clone()));
        self.levels.insert(levels.start, joined);
        self.deal_filters();
        Ok(())
    }

    /// Writes the hints that are only in memory, before a save.
    pub fn flush(&mut self, sql: &Connection) -> Result<()> {
        self.write_fresh(sql)?;
        self.merged_hints = 0;
        Ok(())
    }

    /// Takes a step of some merge, and returns false if none is left.
    pub fn merge_some(&mut self, sql: &Connection) -> Result<bool> {
        let merging = self.levels.iter().position(Level::is_merging);
        merging.map_or(Ok(false), |at| self.step(sql, at).map(|()| true))
    }

    /// Begins to merge the near runs into one and the far ones into another, less the hints of chunks that are not
    /// `living`. It does nothing while a merge is under way.
    pub fn prune(&mut self, sql: &Connection, living: &Living) -> Result<()> {
        self.write_level(sql)?;
        if self.levels.iter().any(Level::is_merging) {
            return Ok(());
        }
        let far = self.far_levels();
        for levels in [far..self.levels.len(), 0..far].into_iter().filter(|levels| !levels.is_empty()) {
            self.join(levels.clone())?;
            self.levels[levels.start].living = Some(living.clone());
        }
        self.gone = 0;
        Ok(())
    }
}
