//! The ordered stage of the pipeline: finds the duplicates, and gives every other chunk its id.
//!
//! Chunks pass through here one at a time, so each can lean on all that came before it. All that takes long is left to
//! the workers: hashing before this stage, and making deltas after it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use super::bases::{BaseFinder, Lead, RunEnd};
use super::encoding::{Decisions, NewChunk, Verdict};
use super::reader::Reader;
use super::trail::Trail;
use crate::error::Result;
use crate::meta::{Mark, Reach};
use crate::pack::{ChunkHash, ChunkId};
use crate::reduce::sketch::Sketch;

/// What can be learned of a chunk on any thread.
#[derive(Clone, Copy, Debug)]
pub struct Digest {
    hash: ChunkHash,
    /// `None` if the sketch has not been computed, and `Some(None)` if the chunk has none.
    sketch: Option<Option<Sketch>>,
}

impl Digest {
    /// `None` for zeros, which are not stored.
    pub fn of(chunk: &[u8]) -> Option<Self> {
        let is_zero = chunk.chunks(256).all(|block| block.iter().fold(0, |any, byte| any | byte) == 0);
        (!is_zero).then(|| Self { hash: ChunkHash::of(chunk), sketch: None })
    }

    /// Does now what the reducer would have to: checks the chunk that this one seems to duplicate, or else sketches it.
    pub fn prepare(&mut self, reader: &Reader, bases: &BaseFinder, chunk: &[u8], wants_delta: bool) {
        let chunks = &reader.meta.chunks;
        if chunks.unindexed_with_hash(self.hash).is_none() {
            match chunks.indexed_with_hash(self.hash, Reach::Near).unwrap_or_default().pop() {
                Some(copy) => drop(bases.verified.lineage(copy)),
                None => self.sketch = wants_delta.then(|| Sketch::of(chunk)),
            }
        }
    }
}

/// Where a file's stream of chunks has got to.
#[derive(Debug, Default)]
pub struct MatchCursor {
    previous: Option<ChunkId>,
    lead: Lead,
    trail: Trail,
    /// Set by a worker that has made a delta against old data, which the stream's next chunks may duplicate.
    has_met_far_data: Arc<AtomicBool>,
}

pub struct Reducer {
    reader: Arc<Reader>,
    bases: Arc<BaseFinder>,
    next_id: Arc<AtomicU64>,
    /// Where the last stream left off. A copy of many small files takes each from where the one before it was.
    trail: Trail,
    expected: Option<ChunkId>,
    /// The chunks of earlier runs have lower ids.
    first_of_run: ChunkId,
}

impl Reducer {
    pub fn new(reader: &Arc<Reader>, bases: &Arc<BaseFinder>, next_id: &Arc<AtomicU64>) -> Self {
        Self {
            reader: Arc::clone(reader),
            bases: Arc::clone(bases),
            next_id: Arc::clone(next_id),
            trail: Trail::default(),
            expected: None,
            first_of_run: ChunkId(0),
        }
    }

    /// Decides on the chunks of a run, each with its digest. The result must be encoded, as others may wait for that.
    pub fn reduce<'a>(
        &mut self,
        chunks: impl Iterator<Item = (&'a [u8], Option<Digest>)>,
        cursor: &mut MatchCursor,
    ) -> Decisions {
        let wants_delta = self.reader.meta.settings().delta;
        self.first_of_run = ChunkId(self.next_id.load(Ordering::SeqCst));
        let newest_far = self.reader.meta.chunks.newest_far();
        if cursor.previous.is_none() {
            cursor.trail = self.trail.for_a_new_file(newest_far);
        }
        cursor.trail.newest_far = newest_far;
        if cursor.has_met_far_data.swap(false, Ordering::Relaxed) {
            cursor.trail.warm_up();
        }
        let decide = |(chunk, digest): (&[u8], Option<Digest>)| match digest {
            None => Verdict::Hole,
            Some(digest) => self.decide(chunk, digest, wants_delta, cursor),
        };
        let verdicts = chunks.map(decide).collect();
        let end = Arc::new(RunEnd::new());
        if matches!(cursor.lead, Lead::Before) {
            cursor.lead = Lead::AfterRun(Arc::clone(&end));
        }
        self.trail = cursor.trail;
        Decisions { verdicts, end, newest_far, has_met_far_data: Arc::clone(&cursor.has_met_far_data) }
    }

    fn decide(&mut self, chunk: &[u8], digest: Digest, wants_delta: bool, cursor: &mut MatchCursor) -> Verdict {
        let hash = digest.hash;
        let sketch = || wants_delta.then(|| digest.sketch.unwrap_or_else(|| Sketch::of(chunk))).flatten();
        let meta = &self.reader.meta;
        let reach = cursor.trail.reach(hash);
        let expected = if let Lead::Chunk(id) = cursor.lead { Some(id) } else { self.expected };
        // New data can always be stored by itself. The commit reports an index that does not work.
        let (known, lost) = self.look_up(hash, reach, expected).unwrap_or_default();
        // Store a lost chunk again under its old id: that heals every file that needs it. That is not left to a worker,
        // as those of earlier runs would then wait for a later one.
        let mut healed = Vec::new();
        for id in lost {
            // No earlier run may lean on it: that run's commit might come before this chunk is in a pack.
            meta.chunks.await_added_below(self.first_of_run);
            if meta.lock_tree().set_mark(Mark::LostChunk, id.0, false).is_ok() {
                healed.push(NewChunk::announce(meta, id, hash, sketch()).keep(&self.reader, chunk, None));
            }
        }
        let known = known.or(healed.last().map(|stored| stored.entry.id));
        let id = known.unwrap_or_else(|| ChunkId(self.next_id.fetch_add(1, Ordering::SeqCst)));
        self.bases.note_order(cursor.previous.replace(id), id);
        cursor.trail.advance(known);
        if known.is_some() {
            let follower = self.bases.follower(id);
            (cursor.lead, self.expected) = (Lead::Chunk(follower), Some(follower));
            return Verdict::Known(id, healed);
        }
        let lead = std::mem::replace(&mut cursor.lead, Lead::Before);
        Verdict::New(NewChunk::announce(meta, id, hash, sketch()), lead, reach)
    }

    /// A chunk with this content that can be relied on, and those that cannot.
    fn look_up(
        &self,
        hash: ChunkHash,
        reach: Reach,
        expected: Option<ChunkId>,
    ) -> Result<(Option<ChunkId>, Vec<ChunkId>)> {
        let chunks = &self.reader.meta.chunks;
        let verified = &self.bases.verified;
        let mut known = chunks.unindexed_with_hash(hash);
        if known.is_some() {
            return Ok((known, Vec::new()));
        }
        // The row that follows the last duplicate's is at hand, and a far lookup reads the disk.
        let has_lost_chunks = verified.has_lost_chunks()?;
        let copies = match expected.filter(|_| reach == Reach::Far && !has_lost_chunks) {
            Some(id) if chunks.row(id)?.location.is_some_and(|location| location.hash == hash) => vec![id],
            _ => chunks.indexed_with_hash(hash, if has_lost_chunks { Reach::Far } else { reach })?,
        };
        let mut lost = Vec::new();
        for id in copies {
            match verified.lineage(id)? {
                Some(_) => known = Some(id),
                None => lost.push(id),
            }
        }
        Ok((known, lost))
    }
}
