//! Chooses the bases of a delta, and keeps chains short enough to read quickly.

use std::cell::RefCell;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use hashlink::LruCache;
use itertools::Itertools;
use parking_lot::Mutex;

use super::lingering::Lingering;
use super::patience::Patience;
use super::reader::Reader;
use super::verified::{Lineage, VerifiedChunks, ancestors_through};
use crate::error::Result;
use crate::meta::{Reach, RecentPrints};
use crate::pack::ChunkId;
use crate::pack::frame::MAX_BASES;
use crate::reduce::delta::{Delta, Encoded, Encoder};
use crate::reduce::sketch::Sketch;

/// Reading one chunk needs at most this many others.
const MAX_ANCESTORS: usize = 16;

/// A chain that has reached `MAX_ANCESTORS` starts again from an ancestor that needs fewer chunks than this.
const RESTART_ANCESTORS: usize = 8;

/// A delta is kept if it is this many times smaller than its chunk. Weak ones make poor bases.
const MIN_GAIN: usize = 3;

/// A delta that is this many times smaller than its chunk leaves little for a better base to save.
const GOOD_GAIN: usize = 32;

const MAX_OFFERED: usize = 4;

/// Among millions of super-fingerprints, one of a chunk's often agrees by chance, and trying that base reads the disk.
/// After this many such hits with no delta between them, only one in as many is tried.
const FRUITLESS_HITS: u64 = 16;

thread_local! {
    static ENCODER: RefCell<Encoder> = RefCell::default();
}

/// The base that the end of a run was copied from, once a worker has got there.
pub type RunEnd = OnceLock<Option<ChunkId>>;

/// What the chunk before a new one says of where to find its bases.
#[derive(Debug, Default)]
pub enum Lead {
    #[default]
    None,
    /// It was a duplicate, which this chunk used to follow.
    Chunk(ChunkId),
    /// It was new too, and in the same run.
    Before,
    /// It was new too, and ended another run.
    AfterRun(Arc<RunEnd>),
}

/// A chunk that wants a delta.
pub struct Wanted<'a> {
    pub id: ChunkId,
    pub bytes: &'a [u8],
    pub sketch: Sketch,
    pub recent: RecentPrints,
    pub reach: Reach,
}

pub struct Found {
    pub bases: Vec<ChunkId>,
    pub delta: Delta,
    /// The base that the end of the chunk was copied from.
    pub last_base: ChunkId,
}

pub struct BaseFinder {
    reader: Arc<Reader>,
    pub verified: VerifiedChunks,
    /// Which chunk came after each, the last time that it was written.
    followers: Mutex<LruCache<ChunkId, ChunkId>>,
    lingering: Lingering,
    /// The chunks since the last delta of which just one super-fingerprint was known.
    lone_hits: AtomicU64,
}

impl BaseFinder {
    pub fn new(reader: &Arc<Reader>, patience: &Arc<Patience>) -> Self {
        Self {
            reader: Arc::clone(reader),
            verified: VerifiedChunks::new(reader, patience),
            followers: Mutex::new(LruCache::new(reader.meta.budget().followers())),
            lingering: Lingering::new(),
            lone_hits: AtomicU64::new(0),
        }
    }

    /// Notes that a stream went on from `previous` with `id`.
    pub fn note_order(&self, previous: Option<ChunkId>, id: ChunkId) {
        match previous {
            Some(previous) if previous.0 + 1 == id.0 => drop(self.followers.lock().remove(&previous)),
            Some(previous) => drop(self.followers.lock().insert(previous, id)),
            None => {}
        }
    }

    /// The chunk that is likely to come after `id`. New data gets ids in order, so the next id is the guess when
    /// nothing is remembered.
    pub fn follower(&self, id: ChunkId) -> ChunkId {
        self.followers.lock().peek(&id).copied().unwrap_or(ChunkId(id.0 + 1))
    }

    /// As [`BaseFinder::follower`], among the chunks before `wanted`. The reducer may have noted later ones by now.
    fn earlier_follower(&self, id: ChunkId, wanted: &Wanted<'_>) -> ChunkId {
        Some(self.follower(id)).filter(|&follower| follower < wanted.id).unwrap_or(ChunkId(id.0 + 1))
    }

    /// A delta that is worth keeping, if there is one. `last_base` is that of the run's last new chunk.
    pub fn find(&self, wanted: &Wanted<'_>, lead: &Lead, last_base: Option<ChunkId>) -> Result<Option<Found>> {
        let hits = self.hits(wanted)?;
        let around =
            |base: Option<ChunkId>| base.map_or_else(Vec::new, |id| vec![self.earlier_follower(id, wanted), id]);
        let find_near = |neighbours| self.find_among(wanted.bytes, self.candidates(wanted, &hits, neighbours));
        let found = match lead {
            Lead::None => find_near(Vec::new())?,
            Lead::Chunk(id) => find_near(vec![*id])?,
            Lead::Before => find_near(around(last_base))?,
            Lead::AfterRun(end) => match end.get() {
                Some(base) => find_near(around(*base))?,
                // Waiting for the run before would put all runs in order, so do that only if it may pay.
                None => match find_near(Vec::new())? {
                    Some(found) if found.delta.len() * GOOD_GAIN < wanted.bytes.len() => Some(found),
                    found => end.wait().map_or(Ok(None), |base| find_near(around(Some(base))))?.or(found),
                },
            },
        };
        Ok(found.inspect(|found| {
            self.lone_hits.store(0, Ordering::Relaxed);
            // The next version of the data will use this delta as its base, so the cache need not keep the old one.
            self.lingering.add(&found.bases, |base| self.reader.forget(base));
        }))
    }

    /// The chunks that share a super-fingerprint with this one. Far lookups are few, so all their hits count.
    fn hits(&self, wanted: &Wanted<'_>) -> Result<Vec<ChunkId>> {
        let hits = self.reader.meta.chunks.resembling(&wanted.sketch, &wanted.recent, wanted.reach)?;
        let is_passed_over = hits.len() == 1 && wanted.reach == Reach::Near && {
            let before = self.lone_hits.fetch_add(1, Ordering::Relaxed);
            before > FRUITLESS_HITS && !before.is_multiple_of(FRUITLESS_HITS)
        };
        Ok(if is_passed_over { Vec::new() } else { hits })
    }

    fn find_among(&self, chunk: &[u8], candidates: Vec<ChunkId>) -> Result<Option<Found>> {
        let mut offered = Vec::new();
        for id in candidates {
            if offered.len() < MAX_OFFERED {
                offered.extend(self.verified.lineage(id)?.filter(|it| !it.is_dying && !it.is_inflated));
            }
        }
        let within_reach =
            |base: &Arc<Lineage>| if base.ancestors.len() < MAX_ANCESTORS { Arc::clone(base) } else { restart(base) };
        let first_choice: Vec<Arc<Lineage>> = offered.iter().map(within_reach).unique_by(|base| base.id).collect();
        match self.encode(chunk, first_choice)? {
            Some((_, used)) if ancestors_through(&used).len() > MAX_ANCESTORS => {
                let mut affordable = Vec::new();
                for base in used.iter().map(restart).unique_by(|base| base.id) {
                    if ancestors_through(affordable.iter().chain([&base])).len() <= MAX_ANCESTORS {
                        affordable.push(base);
                    }
                }
                Ok(self.encode(chunk, affordable)?.map(|(found, _)| found))
            }
            outcome => Ok(outcome.map(|(found, _)| found)),
        }
    }

    /// Chunks that may resemble this one, the likeliest first.
    fn candidates(&self, wanted: &Wanted<'_>, hits: &[ChunkId], neighbours: Vec<ChunkId>) -> Vec<ChunkId> {
        let mut candidates: Vec<ChunkId> =
            hits.iter().sorted().dedup_with_count().sorted().rev().map(|(_, &id)| id).collect();
        // Cut points move, so a chunk often straddles an old one and the next.
        let next = candidates.first().or(neighbours.first()).map(|&id| self.earlier_follower(id, wanted));
        let weak_hits = candidates.split_off(candidates.len().min(2));
        let all = candidates.into_iter().chain(neighbours).chain(next).chain(weak_hits);
        all.filter(|&id| id < wanted.id).unique().collect()
    }

    fn encode(&self, chunk: &[u8], offered: Vec<Arc<Lineage>>) -> Result<Option<(Found, Vec<Arc<Lineage>>)>> {
        let mut readable = Vec::new();
        for base in offered {
            readable.extend(self.verified.bytes(base.id)?.map(|bytes| (base, bytes)));
        }
        if readable.is_empty() {
            return Ok(None);
        }
        let bytes: Vec<&[u8]> = readable.iter().map(|(_, bytes)| bytes.as_slice()).collect();
        let encoded =
            ENCODER.with_borrow_mut(|encoder| encoder.encode(chunk, &bytes, MAX_BASES, chunk.len() / MIN_GAIN));
        Ok(encoded.map(|Encoded { delta, used, last_used }| {
            let used: Vec<Arc<Lineage>> = used.iter().map(|&at| Arc::clone(&readable[at].0)).collect();
            let bases = used.iter().map(|base| base.id).collect();
            (Found { bases, delta, last_base: readable[last_used].0.id }, used)
        }))
    }
}

fn restart(mut base: &Arc<Lineage>) -> Arc<Lineage> {
    while let Some(parent) = base.parent.as_ref().filter(|_| base.ancestors.len() >= RESTART_ANCESTORS) {
        base = parent;
    }
    Arc::clone(base)
}
