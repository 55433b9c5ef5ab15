//! The rows of chunks: where each is, and who needs it.
//!
//! A delta counts as a reference to its bases only while something needs the delta. A chunk may be
//! referenced before its place is known or after its pack is gone, so the counts do not depend on
//! the order in which things are learned.

use serde::{Deserialize, Serialize};

use super::summary::count;
use super::{Index, from_blob, to_blob};
use crate::error::Result;
use crate::pack::frame::Placed;
use crate::pack::{ChunkHash, ChunkId, PackId, Place};
use crate::reduce::sketch::Sketch;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ChunkRow {
    /// `None` if no pack is known to hold it.
    pub location: Option<Location>,
    pub refs: Refs,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    pub hash: ChunkHash,
    pub place: Place,
    pub len: u32,
    pub payload: u32,
    pub cost: u32,
    pub bases: Vec<ChunkId>,
}

impl From<&Placed> for Location {
    fn from(Placed { entry, place, cost }: &Placed) -> Self {
        Self {
            hash: entry.hash,
            place: *place,
            len: entry.len,
            payload: entry.payload_bytes() as u32,
            cost: *cost,
            bases: entry.bases.clone(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refs {
    /// Extents of the live tree, and extents that only snapshots see.
    pub live: u64,
    pub past: u64,
    /// Deltas that the live tree needs, and deltas that only snapshots need.
    pub live_deltas: u64,
    pub past_deltas: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    Live,
    Past,
    None,
}

impl Refs {
    pub fn extents(&self) -> u64 {
        self.live.saturating_add(self.past)
    }

    pub fn deltas(&self) -> u64 {
        self.live_deltas.saturating_add(self.past_deltas)
    }

    pub fn need(&self) -> Need {
        match (self.live | self.live_deltas, self.past | self.past_deltas) {
            (0, 0) => Need::None,
            (0, _) => Need::Past,
            _ => Need::Live,
        }
    }
}

/// The `facts` column: references, then offset, length, payload, cost and the distance to each base.
type Facts = (Refs, Option<(u64, u32, u32, u32, Vec<u64>)>);

fn chunk_from(row: &rusqlite::Row<'_>) -> Result<(ChunkId, ChunkRow)> {
    let id: u64 = row.get(0)?;
    let (refs, stored): Facts = from_blob(row, 3)?;
    let mut location = None;
    if let Some((offset, len, payload, cost, distances)) = stored {
        let bases: Vec<ChunkId> =
            distances.iter().filter_map(|&distance| id.checked_sub(distance.max(1)).map(ChunkId)).collect();
        location = Some(Location {
            hash: ChunkHash(row.get(1)?),
            place: Place { pack: PackId(row.get(2)?), offset },
            len,
            payload,
            cost,
            bases,
        });
    }
    Ok((ChunkId(id), ChunkRow { location, refs }))
}

impl ChunkRow {
    pub fn bases(&self) -> &[ChunkId] {
        self.location.as_ref().map_or(&[], |location| &location.bases)
    }

    fn facts(&self, id: ChunkId) -> Vec<u8> {
        let stored = |location: &Location| {
            (
                location.place.offset,
                location.len,
                location.payload,
                location.cost,
                location.bases.iter().map(|base| id.0.saturating_sub(base.0)).collect(),
            )
        };
        to_blob::<Facts>(&(self.refs, self.location.as_ref().map(stored)))
    }
}

impl Index {
    pub fn chunk(&self, id: ChunkId) -> Result<ChunkRow> {
        let found = self.one("SELECT * FROM chunks WHERE id = ?", [id.0], chunk_from)?;
        Ok(found.map(|(_, row)| row).unwrap_or_default())
    }

    /// Every chunk with this content, the newest last.
    pub fn chunks_with_hash(&self, hash: ChunkHash) -> Result<Vec<(ChunkId, ChunkRow)>> {
        self.all(
            "SELECT * FROM chunks WHERE substr(hash, 1, 4) = substr(?1, 1, 4) AND hash = ?1 ORDER BY id",
            [hash.0],
            chunk_from,
        )
    }

    /// The newest chunk that had this super-fingerprint. It is a hint, and may be gone.
    pub fn chunk_with_print(&self, print: u32) -> Result<Option<ChunkId>> {
        self.one("SELECT chunk FROM sketches WHERE print = ?", [print], |row| Ok(ChunkId(row.get(0)?)))
    }

    /// Up to `limit` chunks after `after`, in order.
    pub fn chunks_after(&self, after: ChunkId, limit: usize) -> Result<Vec<(ChunkId, ChunkRow)>> {
        self.all("SELECT * FROM chunks WHERE id > ? ORDER BY id LIMIT ?", (after.0, limit), chunk_from)
    }

    /// Up to `limit` chunks of one pack after `after`, in order.
    pub fn chunks_in(&self, pack: PackId, after: ChunkId, limit: usize) -> Result<Vec<(ChunkId, ChunkRow)>> {
        self.all(
            "SELECT * FROM chunks WHERE pack = ? AND id > ? ORDER BY id LIMIT ?",
            (pack.0, after.0, limit),
            chunk_from,
        )
    }

    /// While a needed chunk may lie in a pack that is not indexed, its bases are unknown, and any chunk
    /// with a lower id may be one of them. This is the highest such id, or 0 if the picture is complete.
    pub fn bases_unknown_below(&self) -> Result<ChunkId> {
        if self.unread_packs.is_empty() {
            return Ok(ChunkId(0));
        }
        let sql = "SELECT id FROM chunks WHERE pack IS NULL ORDER BY id DESC LIMIT 1";
        Ok(ChunkId(self.one(sql, [], |row| Ok(row.get(0)?))?.unwrap_or(0)))
    }

    /// Records the newest copy of a chunk.
    pub fn place_chunk(&mut self, chunk: &Placed) -> Result<()> {
        for print in chunk.entry.sketch.iter().flat_map(Sketch::super_fingerprints) {
            self.change(
                "INSERT INTO sketches VALUES (?, ?) ON CONFLICT DO UPDATE SET chunk = max(chunk, excluded.chunk)",
                (print, chunk.entry.id.0),
            )?;
        }
        self.set_location(chunk.entry.id, Some(chunk.into()))
    }

    pub fn set_location(&mut self, id: ChunkId, location: Option<Location>) -> Result<()> {
        self.summary.churn += 1;
        self.update_chunk(id, |row| row.location = location)
    }

    /// Looks at `limit` hints from the super-fingerprint `first` on, and forgets those that lead to chunks which are
    /// gone. Returns where to go on.
    pub fn prune_sketches(&mut self, first: i64, limit: usize) -> Result<Option<i64>> {
        let sql = "SELECT print FROM sketches WHERE print >= ? ORDER BY print LIMIT 1 OFFSET ?";
        let next = self.one(sql, (first, limit), |row| Ok(row.get(0)?))?;
        let sql = "DELETE FROM sketches WHERE print >= ? AND print < ? AND NOT EXISTS (SELECT 1 FROM chunks WHERE id = chunk)";
        self.summary.churn += self.change(sql, (first, next.unwrap_or(i64::MAX)))? as u64;
        Ok(next.filter(|&next| next > first))
    }

    pub(super) fn count_reference(&mut self, id: ChunkId, counter: fn(&mut Refs) -> &mut u64, sign: i64) -> Result<()> {
        self.update_chunk(id, |row| count(counter(&mut row.refs), 1, sign))
    }

    fn update_chunk(&mut self, id: ChunkId, edit: impl FnOnce(&mut ChunkRow)) -> Result<()> {
        // Each step goes to a lower id, so this ends.
        let mut steps = self.rewrite_chunk(id, edit)?;
        while let Some((base, from, to)) = steps.pop() {
            steps.extend(self.rewrite_chunk(base, |row| {
                for (need, sign) in [(to, 1), (from, -1)] {
                    match need {
                        Need::Live => count(&mut row.refs.live_deltas, 1, sign),
                        Need::Past => count(&mut row.refs.past_deltas, 1, sign),
                        Need::None => {}
                    }
                }
            })?);
        }
        Ok(())
    }

    /// Changes one row, and returns what follows for its bases.
    fn rewrite_chunk(&mut self, id: ChunkId, edit: impl FnOnce(&mut ChunkRow)) -> Result<Vec<Step>> {
        let old = self.chunk(id)?;
        let mut new = old.clone();
        edit(&mut new);
        self.count_chunk(&old, -1);
        self.count_chunk(&new, 1);
        if new == ChunkRow::default() {
            self.change("DELETE FROM chunks WHERE id = ?", [id.0])?;
        } else if new.location == old.location && old != ChunkRow::default() {
            self.change("UPDATE chunks SET facts = ? WHERE id = ?", (new.facts(id), id.0))?;
        } else {
            let location = new.location.as_ref();
            self.change(
                "REPLACE INTO chunks VALUES (?, ?, ?, ?)",
                (
                    id.0,
                    location.map(|location| location.hash.0),
                    location.map(|location| location.place.pack.0),
                    new.facts(id),
                ),
            )?;
        }
        let from = old.refs.need();
        let to = new.refs.need();
        let mut steps = Vec::new();
        if old.bases() == new.bases() {
            steps.extend(new.bases().iter().map(|&base| (base, from, to)));
        } else {
            steps.extend(old.bases().iter().map(|&base| (base, from, Need::None)));
            steps.extend(new.bases().iter().map(|&base| (base, Need::None, to)));
        }
        steps.retain(|(_, from, to)| from != to);
        Ok(steps)
    }

    fn count_chunk(&mut self, row: &ChunkRow, sign: i64) {
        let Some(location) = &row.location else {
            return count(&mut self.summary.totals.unlocated, (row.refs.need() != Need::None).into(), sign);
        };
        let totals = &mut self.summary.totals;
        let cost: u64 = location.cost.into();
        count(&mut totals.chunks, 1, sign);
        match row.refs.need() {
            Need::None => return,
            Need::Past => count(&mut totals.past_cost, cost, sign),
            Need::Live => {
                count(&mut totals.live_cost, cost, sign);
                count(&mut totals.payload_bytes, location.payload.into(), sign);
            }
        }
        if row.refs.live > 0 {
            count(&mut totals.unique_bytes, location.len.into(), sign);
        }
        if row.refs.extents() == 0 {
            count(&mut totals.base_cost, cost, sign);
        }
        if let Some(pack) = self.packs.get_mut(&location.place.pack) {
            count(&mut pack.needed, cost, sign);
            self.changed_packs.insert(location.place.pack);
        }
    }
}

/// A base, and how much one of its deltas was needed before and is now.
type Step = (ChunkId, Need, Need);
