//! A level: one run, or several that are being merged into one, a step at a time in the order of their keys.

use rusqlite::Connection;
use serde::{Deserialize, Serialize};

use super::block::{Hint, Key};
use super::filter::{Filter, Probe};
use super::living::Living;
use super::run::Run;
use crate::error::Result;
use crate::pack::ChunkId;

/// A step of a merge takes up to this many blocks of each run, which is a few milliseconds of work.
const BLOCKS_PER_STEP: usize = 24;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Level {
    /// Has the keys below `merged_below`.
    run: Run,
    merged_below: Key,
    /// Have the other keys; the oldest first.
    sources: Vec<Run>,
    /// The hints that the merge has taken beyond its due. Below zero, it is behind.
    pub lead: i64,
    /// The merge drops the hints of other chunks than these.
    #[serde(skip)]
    pub living: Option<Living>,
}

/// Sorts hints, and keeps only the newest chunk of each super-fingerprint.
pub(super) fn tidy(hints: &mut Vec<Hint>) {
    hints.sort();
    hints.dedup_by(|later, kept| {
        let is_same = later.0 == kept.0 && (later.1 == kept.1 || !later.0.is_hash());
        if is_same {
            kept.1 = later.1;
        }
        is_same
    });
}

impl Level {
    /// A level of all these hints, which are tidy.
    pub fn write(sql: &Connection, number: u16, hints: &[Hint]) -> Result<Self> {
        let mut run = Run { filter: Some(Filter::for_keys(hints.len() as u64)), ..Run::new(number) };
        let merged_below = run.extend(sql, Key(0)..Key::END, hints)?;
        Ok(Self { run, merged_below, sources: Vec::new(), lead: 0, living: None })
    }

    /// Begins to merge levels, none of which is merging.
    pub fn joining(number: u16, levels: impl Iterator<Item = Self>) -> Self {
        let sources = levels.map(|level| level.run).collect();
        Self { run: Run::new(number), merged_below: Key(0), sources, lead: 0, living: None }
    }

    pub fn is_merging(&self) -> bool {
        !self.sources.is_empty()
    }

    pub fn runs(&self) -> impl Iterator<Item = &Run> {
        self.sources.iter().chain([&self.run])
    }

    pub fn hints(&self) -> u64 {
        self.sources.iter().fold(0, |sum: u64, run| sum.saturating_add(run.hints)).max(self.run.hints)
    }

    pub fn is_filtered(&self) -> bool {
        self.run.filter.is_some()
    }

    pub fn set_filtered(&mut self, is_filtered: bool) {
        let set = |run: &mut Run, keys: u64| {
            run.filter = is_filtered.then(|| run.filter.take().unwrap_or_else(|| Filter::for_keys(keys)));
        };
        let all = self.hints();
        set(&mut self.run, all);
        self.sources.iter_mut().for_each(|run| set(run, run.hints));
    }

    /// Adds the chunks that it has for a key to `found`.
    pub fn look_up(&mut self, sql: &Connection, probe: &Probe, found: &mut Vec<ChunkId>) -> Result<()> {
        if probe.key < self.merged_below {
            return self.run.look_up(sql, Key(0)..self.merged_below, probe, found);
        }
        self.sources.iter_mut().try_for_each(|run| run.look_up(sql, self.merged_below..Key::END, probe, found))
    }

    /// Goes on with the merge, and returns how many hints it took. Chunks below `young` keep only their lasting hints.
    pub fn step(&mut self, sql: &Connection, young: ChunkId) -> Result<usize> {
        let mut keys = self.merged_below..Key::END;
        let mut hints = Vec::new();
        for run in &self.sources {
            let mut more_blocks = 1..BLOCKS_PER_STEP;
            run.each_block(sql, keys.start, |block| {
                if more_blocks.next().is_none() {
                    keys.end = keys.end.min(block.keys.end);
                }
                hints.extend(block.within(keys.clone()));
                block.keys.end < keys.end
            })?;
        }
        hints.retain(|(key, _)| keys.contains(key));
        let taken = hints.len();
        let living = self.living.as_ref();
        hints.retain(|&(key, id)| (id >= young || key.is_lasting()) && living.is_none_or(|it| it.may_have(id)));
        tidy(&mut hints);
        self.merged_below = self.run.extend(sql, keys, &hints)?;
        self.sources.iter().try_for_each(|run| run.cut_below(sql, self.merged_below))?;
        if self.merged_below == Key::END {
            (self.sources, self.living) = (Vec::new(), None);
        }
        Ok(taken)
    }
}
