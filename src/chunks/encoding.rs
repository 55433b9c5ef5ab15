//! The stage after the reducer, on any worker: gives each new chunk of a run the form that it is stored in.
//!
//! It may wait for the chunks of earlier runs, and never for later ones. Workers take runs in order, so none waits for
//! a run that nobody has begun.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::bases::{BaseFinder, Found, Lead, RunEnd, Wanted};
use super::reader::Reader;
use super::trail::Trail;
use crate::meta::{Meta, Reach, RecentPrints};
use crate::pack::frame::Stored;
use crate::pack::{ChunkHash, ChunkId};
use crate::reduce::delta::Delta;
use crate::reduce::sketch::Sketch;

/// A chunk that has an id, and is yet to be stored.
pub struct NewChunk {
    id: ChunkId,
    hash: ChunkHash,
    sketch: Option<Sketch>,
    recent: RecentPrints,
}

pub enum Verdict {
    Hole,
    /// A duplicate, and the lost chunks that it heals.
    Known(ChunkId, Vec<Arc<Stored>>),
    New(NewChunk, Lead, Reach),
}

/// What the reducer has decided on a run.
pub struct Decisions {
    pub verdicts: Vec<Verdict>,
    pub end: Arc<RunEnd>,
    pub newest_far: Option<ChunkId>,
    pub has_met_far_data: Arc<AtomicBool>,
}

/// A run that is ready to land.
pub struct Reduced {
    /// `None` for a chunk of zeros.
    pub ids: Vec<Option<ChunkId>>,
    pub stored: Vec<Arc<Stored>>,
}

impl NewChunk {
    /// From now on later chunks can duplicate it, or wait to use it as a base.
    pub fn announce(meta: &Meta, id: ChunkId, hash: ChunkHash, sketch: Option<Sketch>) -> Self {
        Self { id, hash, sketch, recent: meta.chunks.announce(id, hash, sketch) }
    }

    pub fn keep(&self, reader: &Reader, chunk: &[u8], found: Option<Found>) -> Arc<Stored> {
        let (bases, delta) =
            found.map_or_else(|| (Vec::new(), Delta::whole(chunk)), |found| (found.bases, found.delta));
        let mut stored = Stored::new(self.id, self.hash, chunk.len(), bases, delta);
        stored.entry.sketch = self.sketch;
        let stored = Arc::new(stored);
        reader.remember(self.id, chunk, self.hash);
        reader.meta.chunks.add(&stored);
        stored
    }
}

impl Decisions {
    pub fn has_work(&self) -> bool {
        self.verdicts.iter().any(|verdict| matches!(verdict, Verdict::New(..)))
    }

    pub fn encode<'a>(self, reader: &Reader, bases: &BaseFinder, chunks: impl Iterator<Item = &'a [u8]>) -> Reduced {
        let mut reduced = Reduced { ids: Vec::with_capacity(self.verdicts.len()), stored: Vec::new() };
        let mut trail = Trail::new(self.newest_far);
        let mut last_base = None;
        for (chunk, verdict) in chunks.zip(self.verdicts) {
            reduced.ids.push(match verdict {
                Verdict::Hole => None,
                Verdict::Known(id, healed) => {
                    reduced.stored.extend(healed);
                    Some(id)
                }
                Verdict::New(new, lead, reach) => {
                    let reach = reach.max(trail.reach(new.hash));
                    let wanted = |sketch| Wanted { id: new.id, bytes: chunk, sketch, recent: new.recent, reach };
                    // An error only costs the delta. The commit reports an index that does not work.
                    let found = new.sketch.and_then(|it| bases.find(&wanted(it), &lead, last_base).unwrap_or_default());
                    last_base = found.as_ref().map(|found| found.last_base);
                    trail.advance(last_base);
                    if last_base.is_some_and(|base| trail.is_far(base)) {
                        self.has_met_far_data.store(true, Ordering::Relaxed);
                    }
                    reduced.stored.push(new.keep(reader, chunk, found));
                    Some(new.id)
                }
            });
        }
        self.end.get_or_init(|| last_base);
        reduced
    }
}
