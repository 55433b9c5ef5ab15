//! Chooses the bases of a delta, and keeps chains short enough to read quickly.

use std::sync::Arc;

use hashlink::LruCache;
use itertools::Itertools;

use super::reader::Reader;
use super::verified::{Lineage, VerifiedChunks, ancestors_through};
use crate::error::Result;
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

const MAX_OFFERED: usize = 4;

/// This many of the most recently used bases stay in the cache, as the chunks that follow often need them too.
const LINGERING_BASES: usize = 64;

/// Where a file's stream of chunks has got to.
#[derive(Clone, Copy, Debug, Default)]
pub struct MatchCursor {
    previous: Option<ChunkId>,
    matched: Option<Matched>,
}

/// The old chunk that a new one duplicated (`Whole`), or that the end of its delta was copied from (`Part`).
#[derive(Clone, Copy, Debug)]
pub enum Matched {
    Whole(ChunkId),
    Part(ChunkId),
}

pub struct Found {
    pub bases: Vec<ChunkId>,
    pub delta: Delta,
    pub matched: Matched,
}

pub struct BaseFinder {
    encoder: Encoder,
    /// Which chunk came after each, the last time that it was written.
    followers: LruCache<ChunkId, ChunkId>,
    lingering: LruCache<ChunkId, ()>,
}

impl BaseFinder {
    pub fn new(followers: usize) -> Self {
        Self { encoder: Encoder::default(), followers: LruCache::new(followers), lingering: LruCache::new_unbounded() }
    }

    /// Notes that the stream went on with `id`.
    pub fn advance(&mut self, cursor: &mut MatchCursor, id: ChunkId, matched: Option<Matched>) {
        match cursor.previous {
            Some(previous) if previous.0 + 1 == id.0 => drop(self.followers.remove(&previous)),
            Some(previous) => drop(self.followers.insert(previous, id)),
            None => {}
        }
        *cursor = MatchCursor { previous: Some(id), matched };
    }

    /// Notes that a delta was made against `bases`. The next version of the data will use that delta as its base, so
    /// these are soon dropped from the cache, which then holds only one version of the data.
    pub fn supersede(&mut self, reader: &Reader, bases: &[ChunkId]) {
        self.lingering.extend(bases.iter().map(|&base| (base, ())));
        while self.lingering.len() > LINGERING_BASES
            && let Some((base, ())) = self.lingering.remove_lru()
        {
            reader.forget(base);
        }
    }

    /// The chunk that is likely to come after `id`. New data gets ids in order, so the next id is the guess when
    /// nothing is remembered.
    fn follower(&self, id: ChunkId) -> ChunkId {
        self.followers.peek(&id).copied().unwrap_or(ChunkId(id.0 + 1))
    }

    /// A delta of `chunk` that is worth keeping, if there is one.
    pub fn find(
        &mut self,
        reader: &Reader,
        verified: &mut VerifiedChunks,
        chunk: &[u8],
        sketch: &Sketch,
        cursor: &MatchCursor,
    ) -> Result<Option<Found>> {
        let mut offered = Vec::new();
        for id in self.candidates(reader, sketch, cursor)? {
            if offered.len() < MAX_OFFERED {
                offered.extend(verified.lineage(id)?.filter(|lineage| !lineage.is_dying));
            }
        }
        let within_reach =
            |base: &Arc<Lineage>| if base.ancestors.len() < MAX_ANCESTORS { Arc::clone(base) } else { restart(base) };
        let first_choice: Vec<Arc<Lineage>> = offered.iter().map(within_reach).unique_by(|base| base.id).collect();
        match self.encode(verified, chunk, first_choice)? {
            Some((_, used)) if ancestors_through(&used).len() > MAX_ANCESTORS => {
                let mut affordable = Vec::new();
                for base in used.iter().map(restart).unique_by(|base| base.id) {
                    if ancestors_through(affordable.iter().chain([&base])).len() <= MAX_ANCESTORS {
                        affordable.push(base);
                    }
                }
                Ok(self.encode(verified, chunk, affordable)?.map(|(found, _)| found))
            }
            outcome => Ok(outcome.map(|(found, _)| found)),
        }
    }

    /// Chunks that may resemble this one, the likeliest first.
    fn candidates(&self, reader: &Reader, sketch: &Sketch, cursor: &MatchCursor) -> Result<Vec<ChunkId>> {
        let hits = reader.meta.chunks.resembling(sketch)?;
        let mut candidates: Vec<ChunkId> =
            hits.into_iter().sorted().dedup_with_count().sorted().rev().map(|(_, id)| id).collect();
        let neighbours = match cursor.matched {
            Some(Matched::Whole(id)) => vec![self.follower(id)],
            Some(Matched::Part(id)) => vec![self.follower(id), id],
            None => Vec::new(),
        };
        // Cut points move, so a chunk often straddles an old one and the next.
        let next = candidates.first().or(neighbours.first()).map(|&id| self.follower(id));
        let weak_hits = candidates.split_off(candidates.len().min(2));
        Ok(candidates.into_iter().chain(neighbours).chain(next).chain(weak_hits).unique().collect())
    }

    fn encode(
        &mut self,
        verified: &VerifiedChunks,
        chunk: &[u8],
        offered: Vec<Arc<Lineage>>,
    ) -> Result<Option<(Found, Vec<Arc<Lineage>>)>> {
        let mut readable = Vec::new();
        for base in offered {
            readable.extend(verified.bytes(base.id)?.map(|bytes| (base, bytes)));
        }
        if readable.is_empty() {
            return Ok(None);
        }
        let bytes: Vec<&[u8]> = readable.iter().map(|(_, bytes)| bytes.as_slice()).collect();
        Ok(self.encoder.encode(chunk, &bytes, MAX_BASES, chunk.len() / MIN_GAIN).map(
            |Encoded { delta, used, last_used }| {
                let used: Vec<Arc<Lineage>> = used.iter().map(|&at| Arc::clone(&readable[at].0)).collect();
                (
                    Found {
                        bases: used.iter().map(|base| base.id).collect(),
                        delta,
                        matched: Matched::Part(readable[last_used].0.id),
                    },
                    used,
                )
            },
        ))
    }
}

fn restart(mut base: &Arc<Lineage>) -> Arc<Lineage> {
    while let Some(parent) = base.parent.as_ref().filter(|_| base.ancestors.len() >= RESTART_ANCESTORS) {
        base = parent;
    }
    Arc::clone(base)
}
