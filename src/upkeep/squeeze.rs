//! Makes the frames of a compacted pack: long ones at a high level, except for what will not shrink or is done already.

use std::collections::HashMap;
use std::sync::Arc;

use itertools::Itertools;

use super::{GoOn, parallel};
use crate::chunks::{Gathering, Reader};
use crate::error::Result;
use crate::meta::{ChunkRow, Meta};
use crate::pack::frame::Stored;
use crate::pack::{ChunkId, Encoded, Place};
use crate::reduce::compress::Compression;

/// A longer frame compresses better, and a random read decodes all of it.
const FRAME_BYTES: u64 = 2 << 20;

/// A gain of less than one part in so many is not worth the work of compressing or copying.
pub const NOTICEABLE_SHARE: u64 = 50;

enum Job {
    Compress(Vec<Stored>),
    Keep(Encoded),
}

/// Frames for `readable`, which yields those of the `kept` chunks that decode, in order. If `go_on` stops it, it
/// returns that error beside the frames so far, of which there is at least one.
pub fn frames(
    meta: &Meta,
    reader: &Reader,
    kept: &[(ChunkId, ChunkRow)],
    readable: impl Iterator<Item = Result<Stored>>,
    level: u8,
    go_on: GoOn<'_>,
) -> Result<(Vec<Encoded>, Result<()>)> {
    let compacted_in: HashMap<ChunkId, Place> = (kept.iter())
        .filter_map(|(id, row)| Some((*id, row.location.as_ref()?.place)))
        .filter(|(_, place)| meta.pack(place.pack).is_some_and(|info| info.level >= Some(level)))
        .collect();
    let mut readable = readable.peekable();
    let mut open = Vec::new();
    let mut open_weight = 0;
    let mut next_job = || loop {
        let Some(first) = readable.next() else {
            return Ok((!open.is_empty()).then(|| Job::Compress(std::mem::take(&mut open))));
        };
        // A compacted frame is taken as a whole, so that it can stay as it is if all of it is kept.
        let mut group = vec![first?];
        let place = compacted_in.get(&group[0].entry.id);
        let belongs = |chunk: &Stored| place.is_some() && compacted_in.get(&chunk.entry.id) == place;
        while let Some(chunk) = readable.next_if(|chunk| chunk.as_ref().is_ok_and(belongs)) {
            group.push(chunk?);
        }
        let group_weight: u64 = group.iter().map(|chunk| chunk.entry.weight()).sum();
        if let Some(&place) = place.filter(|_| group_weight > FRAME_BYTES / 2)
            && let Some(frame) = reader.frames.copy(place)?
            && frame.entries().iter().eq(group.iter().map(|chunk| &chunk.entry))
        {
            return Ok(Some(Job::Keep(frame)));
        }
        open_weight += group_weight;
        if open_weight > FRAME_BYTES && !open.is_empty() {
            open_weight = group_weight;
            return Ok(Some(Job::Compress(std::mem::replace(&mut open, group))));
        }
        open.extend(group);
    };
    let work = |job| match job {
        Job::Compress(chunks) => compress(meta, chunks, level),
        Job::Keep(frame) => vec![frame],
    };
    let mut stopped = Ok(());
    let jobs = std::iter::from_fn(|| next_job().transpose()).enumerate().map_while(|(at, job)| {
        stopped = if at == 0 { Ok(()) } else { go_on() };
        stopped.is_ok().then_some(job)
    });
    let frames = parallel::map(jobs, work)?.into_iter().concat();
    Ok((frames, stopped))
}

/// One long frame. What a quick try cannot shrink gets short frames instead, as it did when it was written.
fn compress(meta: &Meta, chunks: Vec<Stored>, level: u8) -> Vec<Encoded> {
    let payload: u64 = chunks.iter().map(|chunk| chunk.entry.payload_bytes()).sum();
    let quick = meta.framing_of_new_packs().encode(chunks.iter(), Compression::DEFAULT);
    if quick.packed_bytes() < payload - payload / NOTICEABLE_SHARE {
        return vec![meta.framing_of_new_packs().encode(chunks.iter(), Compression::Zstd(level))];
    }
    let mut frame = Gathering::default();
    let mut short = Vec::from_iter(chunks.into_iter().filter_map(|chunk| frame.add_dense(Arc::new(chunk))));
    short.extend(Some(frame.take()).filter(|rest| !rest.is_empty()));
    let encode = |chunks: &Vec<Arc<Stored>>| {
        meta.framing_of_new_packs().encode(chunks.iter().map(Arc::as_ref), Compression::DEFAULT)
    };
    short.iter().map(encode).collect()
}
