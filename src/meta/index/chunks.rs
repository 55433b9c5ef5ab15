//! The rows of chunks: where each is, and who needs it.
//!
//! A delta counts as a reference to its bases only while something needs the delta. A chunk may be
//! referenced before its place is known or after its pack is gone, so the counts do not depend on
//! the order in which things are learned.

use serde::{Deserialize, Serialize};

use super::hints::{Living, Reach};
use super::summary::count;
use super::{Index, from_blob, to_blob};
use crate::budget::Budget;
use crate::error::Result;
use crate::pack::frame::{ChunkEntry, Coding, Placed};
use crate::pack::identity::Feature;
use crate::pack::{ChunkHash, ChunkId, PackId, Place};
use crate::reduce::sketch::Sketch;

/// A pack's chunks have neighbouring ids. So it lists the stretches of this many ids in which it has any, not each id.
const STRETCH_IDS: u64 = 64;

/// Hints are pruned once those of one chunk in this many are dead.
const DEAD_HINTS_SHARE: u64 = 8;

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
    pub coding: Coding,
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
            coding: entry.coding(),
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

/// The `facts` column.
type Facts = (Refs, Form);

/// How a chunk is stored. The first release knew only the first two, as an `Option`.
#[derive(Serialize, Deserialize)]
enum Form {
    Nowhere,
    Any { offset: u64, len: u32, payload: u32, cost: u32, distances_to_bases: Vec<u64> },
    Whole { offset: u64, len: u32, cost: u32 },
    Piece { offset: u64, len: u32, payload: u32, cost: u32, distances_to_bases: Vec<u64> },
    Slice { offset: u64, len: u32, payload: u32, cost: u32, piece: ChunkId },
}

fn chunk_from(row: &rusqlite::Row<'_>) -> Result<(ChunkId, ChunkRow)> {
    let id: u64 = row.get(0)?;
    let (refs, form): Facts = from_blob(row, 3)?;
    let below = |distances: Vec<u64>| -> Vec<ChunkId> {
        distances.iter().filter_map(|&distance| id.checked_sub(distance.max(1)).map(ChunkId)).collect()
    };
    let (offset, len, payload, cost, bases, coding) = match form {
        Form::Nowhere => return Ok((ChunkId(id), ChunkRow { location: None, refs })),
        Form::Any { offset, len, payload, cost, distances_to_bases } => {
            (offset, len, payload, cost, below(distances_to_bases), Coding::Delta)
        }
        Form::Piece { offset, len, payload, cost, distances_to_bases } => {
            (offset, len, payload, cost, below(distances_to_bases), Coding::Piece)
        }
        Form::Slice { offset, len, payload, cost, piece } => {
            (offset, len, payload, cost, vec![piece.min(ChunkId::END)], Coding::Slice)
        }
        Form::Whole { offset, len, cost } => (offset, len, len, cost, Vec::new(), Coding::Delta),
    };
    let place = Place { pack: PackId(row.get(2)?), offset };
    let location = Some(Location { hash: ChunkHash(row.get(1)?), place, len, payload, cost, bases, coding });
    Ok((ChunkId(id), ChunkRow { location, refs }))
}

impl ChunkRow {
    pub fn bases(&self) -> &[ChunkId] {
        self.location.as_ref().map_or(&[], |location| &location.bases)
    }

    pub fn coding(&self) -> Coding {
        self.location.as_ref().map_or(Coding::Delta, |location| location.coding)
    }

    fn facts(&self, id: ChunkId) -> Vec<u8> {
        let form = |&Location { place: Place { offset, .. }, len, payload, cost, ref bases, coding, .. }: &Location| {
            let distances_to_bases = bases.iter().map(|base| id.0.saturating_sub(base.0)).collect();
            match (coding, &bases[..]) {
                (_, []) if payload == len => Form::Whole { offset, len, cost },
                (Coding::Slice, &[piece]) => Form::Slice { offset, len, payload, cost, piece },
                (Coding::Piece, _) => Form::Piece { offset, len, payload, cost, distances_to_bases },
                _ => Form::Any { offset, len, payload, cost, distances_to_bases },
            }
        };
        to_blob::<Facts>(&(self.refs, self.location.as_ref().map_or(Form::Nowhere, form)))
    }
}

impl Index {
    pub fn chunk(&self, id: ChunkId) -> Result<ChunkRow> {
        let found = self.one("SELECT * FROM chunks WHERE id = ?", [id.0], chunk_from)?;
        Ok(found.map(|(_, row)| row).unwrap_or_default())
    }

    /// The chunks with this content, the newest last.
    pub fn chunks_with_hash(&mut self, hash: ChunkHash, reach: Reach) -> Result<Vec<ChunkId>> {
        let mut found = Vec::new();
        for id in self.hints.with_hash(&self.db.sql, hash, reach)? {
            found.extend(self.chunk(id)?.location.filter(|location| location.hash == hash).map(|_| id));
        }
        Ok(found)
    }

    /// The newest chunk that had this super-fingerprint. It is a hint, and may be gone.
    pub fn chunk_with_print(&mut self, print: u32, reach: Reach) -> Result<Option<ChunkId>> {
        self.hints.with_print(&self.db.sql, print, reach)
    }

    /// Up to `limit` chunks after `after`, in order.
    pub fn chunks_after(&self, after: ChunkId, limit: usize) -> Result<Vec<(ChunkId, ChunkRow)>> {
        self.all("SELECT * FROM chunks WHERE id > ? ORDER BY id LIMIT ?", (after.0, limit), chunk_from)
    }

    /// Up to `limit` chunks of one pack after `after`, in order.
    pub fn chunks_in(&self, pack: PackId, after: ChunkId, limit: usize) -> Result<Vec<(ChunkId, ChunkRow)>> {
        let sql = "SELECT chunks.* FROM stretches CROSS JOIN chunks ON id BETWEEN max(first, ?2 + 1) AND first + ?4 - 1
            WHERE stretches.pack = ?1 AND first > ?2 - ?4 AND chunks.pack = ?1 ORDER BY first, id LIMIT ?3";
        self.all(sql, (pack.0, after.0, limit, STRETCH_IDS), chunk_from)
    }

    /// Notes that `pack` has the chunk `id`.
    pub(super) fn list_in_pack(&mut self, pack: PackId, id: ChunkId) -> Result<()> {
        let stretch = (pack.0, id.0 - id.0 % STRETCH_IDS);
        if self.last_stretch.replace(stretch) != Some(stretch) {
            self.change("INSERT OR IGNORE INTO stretches VALUES (?, ?)", stretch)?;
        }
        Ok(())
    }

    /// Whether [`Index::chunks_in`] finds the chunk `id` for `pack`, if its row is there.
    pub fn is_listed_in(&self, pack: PackId, id: ChunkId) -> Result<bool> {
        let sql = "SELECT 1 FROM stretches WHERE pack = ? AND first = ?";
        Ok(self.one(sql, (pack.0, id.0 - id.0 % STRETCH_IDS), |_| Ok(()))?.is_some())
    }

    /// While a needed chunk may lie in a pack that is not indexed, its bases are unknown, and any chunk
    /// with a lower id may be one of them. This is the highest such id, or 0 if the picture is complete.
    pub fn bases_unknown_below(&self) -> Result<ChunkId> {
        if self.unread_packs.is_empty() {
            return Ok(ChunkId(0));
        }
        // A slice needs newer chunks. It also needs more than the older copy that may stand in for it meanwhile.
        if self.summary.settings.version.has(Feature::Inflated) {
            return Ok(ChunkId::END);
        }
        let sql = "SELECT id FROM chunks WHERE pack IS NULL ORDER BY id DESC LIMIT 1";
        Ok(ChunkId(self.one(sql, [], |row| Ok(row.get(0)?))?.unwrap_or(0)))
    }

    /// Records the newest copy of a chunk.
    pub fn place_chunk(&mut self, chunk: &Placed) -> Result<()> {
        let ChunkEntry { id, hash, sketch, .. } = chunk.entry;
        let is_new = self.set_location(id, Some(chunk.into()))?.is_none_or(|old| old.hash != hash);
        // Files are made of a piece's slices, so nothing looks for the piece itself.
        if is_new && chunk.entry.coding() != Coding::Piece {
            self.hints.add_hash(&self.db.sql, hash, id)?;
            for print in sketch.iter().flat_map(Sketch::super_fingerprints) {
                self.hints.add_print(&self.db.sql, print, id)?;
            }
        }
        Ok(())
    }

    /// Returns the location that the chunk had.
    pub fn set_location(&mut self, id: ChunkId, mut location: Option<Location>) -> Result<Option<Location>> {
        self.summary.churn += 1;
        match &location {
            Some(location) => self.list_in_pack(location.place.pack, id)?,
            None => self.hints.gone += 1,
        }
        self.update_chunk(id, |row| std::mem::swap(&mut row.location, &mut location))?;
        Ok(location)
    }

    /// Whether so many chunks have gone that their hints are worth a look at every row.
    pub fn has_many_dead_hints(&self) -> bool {
        self.hints.gone > self.summary.totals.chunks / DEAD_HINTS_SHARE
    }

    /// Begins to drop the hints of other chunks than these. [`Index::merge_hints`] goes on with it.
    pub fn prune_hints(&mut self, living: &Living) -> Result<()> {
        self.unsaved_rows += 1;
        self.summary.churn += self.hints.gone;
        self.hints.prune(&self.db.sql, living)
    }

    /// Takes a short step of a merge of hints, and returns false if none is left.
    pub fn merge_hints(&mut self) -> Result<bool> {
        self.hints.merge_some(&self.db.sql).inspect(|&has_merged| self.unsaved_rows += u64::from(has_merged))
    }

    /// Gives the hints their share of memory. Until then they have no filters.
    pub fn set_budget(&mut self, budget: Budget) {
        self.hints.set_budget(budget);
    }

    /// No later chunk takes a lookup of [`Reach::Far`] to find. `None` if no chunk does.
    pub fn newest_far_chunk(&self) -> Option<ChunkId> {
        self.hints.newest_far()
    }

    /// The share of the hints that have filters.
    #[cfg(any(test, feature = "lab"))]
    pub fn near_share(&self) -> f64 {
        self.hints.near_share()
    }

    pub(super) fn count_reference(&mut self, id: ChunkId, counter: fn(&mut Refs) -> &mut u64, sign: i64) -> Result<()> {
        self.update_chunk(id, |row| count(counter(&mut row.refs), 1, sign))
    }

    fn update_chunk(&mut self, id: ChunkId, edit: impl FnOnce(&mut ChunkRow)) -> Result<()> {
        // A step that raises a need leads only to such steps, and they all come before those that lower one. So this
        // ends even if forged slices form a cycle.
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
