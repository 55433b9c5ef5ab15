//! Takes out of the index what nothing can reach any more. The journal needs no record of that.

use super::index::{Index, Living};
use super::item::{Epoch, Key};
use super::parts::Meta;
use crate::error::Result;
use crate::pack::ChunkId;
use crate::progress::GoOn;

const PURGED_AT_ONCE: usize = 1024;
const PRUNED_AT_ONCE: usize = 256;

impl Meta {
    /// Deletes the rows that no snapshot sees any more, a few at a time, while `go_on` says so.
    pub fn purge(&self, go_on: GoOn<'_>) -> Result<()> {
        let snapshots = self.db.peek(|index| index.snapshots.clone());
        let first = self.summary().is_purge_due.then_some((Key::MIN, Epoch(0)));
        self.edit_in_steps(first, go_on, |index, after| {
            let next = index.purge_past(after, PURGED_AT_ONCE)?;
            if next.is_none() && snapshots.keys().all(|epoch| index.snapshots.contains_key(epoch)) {
                index.summary.is_purge_due = false;
            }
            Ok(next)
        })
    }

    /// Forgets the hints that lead to chunks which are gone, if there are many, a few at a time while `go_on` says so.
    pub fn prune_hints(&self, go_on: GoOn<'_>) -> Result<()> {
        if !self.db.peek(Index::has_many_dead_hints) {
            return Ok(());
        }
        let merge = |index: &mut Index, ()| Ok(index.merge_hints()?.then_some(()));
        self.edit_in_steps(Some(()), go_on, merge)?;
        let mut living = Living::none_below(self.chunks.counted_below());
        self.edit_in_steps(Some(ChunkId(0)), go_on, |index, after| {
            let chunks = index.chunks_after(after, PRUNED_AT_ONCE)?;
            chunks.iter().for_each(|(id, _)| living.add(*id));
            Ok(chunks.last().map(|(id, _)| *id))
        })?;
        self.edit_index(|index| index.prune_hints(&living))?;
        self.edit_in_steps(Some(()), go_on, merge)
    }

    /// Runs `step` until it returns no cursor. A step must be short, as one call of a program makes dozens of queries
    /// and each may wait for a step.
    fn edit_in_steps<C: Copy>(
        &self,
        mut cursor: Option<C>,
        go_on: GoOn<'_>,
        mut step: impl FnMut(&mut Index, C) -> Result<Option<C>>,
    ) -> Result<()> {
        while let Some(at) = cursor {
            go_on()?;
            cursor = self.edit_index(|index| step(index, at))?;
            // A thread that wants the lock may be waiting for this core, and would otherwise always find it taken.
            std::thread::yield_now();
        }
        Ok(())
    }
}
