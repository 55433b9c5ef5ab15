//! Stores data again in a better form, so that what it leaned on can be freed.

use std::ops::Range;
use std::sync::Arc;

use super::dense::IdSet;
use super::{GoOn, walk};
use crate::chunks::{Gathering, Reader};
use crate::error::{Error, Result};
use crate::fs::Span;
use crate::meta::{ChunkRow, Index, InodeId, Key, Meta, Need, Row};
use crate::pack::ChunkId;
use crate::pack::frame::{ChunkEntry, Coding, Stored};
use crate::pack::identity::Feature;
use crate::reduce::delta::Delta;
use crate::store::Store;

/// A file is judged, and written again, in stretches of about this size.
const STRETCH_BYTES: u64 = 2 << 20;

/// A delta is made whole if it and what it alone keeps alive take more than this many times its size when whole.
const MIN_EXCESS: f64 = 1.1;

/// A chunk that is made whole is not compacted, and takes about this many times what it would if it were.
const UNCOMPACTED_GROWTH: f64 = 1.25;

/// The bases looked at for one delta, which is more than a writer gives it.
const MAX_VISITS: u32 = 64;

/// Extents of one file that follow each other with no hole.
struct Stretch {
    ino: InodeId,
    range: Range<u64>,
    chunks: Vec<ChunkId>,
}

/// Cuts by content again the parts of files that small writes have shredded. What a snapshot sees
/// is left alone, as it would then be stored twice, and so is what is inflated.
pub fn rechunk(store: &Store, go_on: GoOn<'_>) -> Result<()> {
    if store.meta().is_unedited_mirror() {
        return Ok(());
    }
    let average = store.meta().settings().chunk_size as u64;
    let newest_snapshot = store.meta().snapshots().keys().next_back().copied();
    let finish = |stretch: Option<Stretch>| -> Result<()> {
        let is_shredded = |it: &Stretch| it.chunks.len() as u64 > 2 + 2 * (it.range.end - it.range.start) / average;
        let Some(Stretch { ino, range, chunks }) = stretch.filter(is_shredded) else { return Ok(()) };
        for id in chunks {
            if store.fs.chunks.reader().is_inflated(id)? {
                return Ok(());
            }
        }
        match store.fs.rewrite(ino, range) {
            Err(Error::Full | Error::Refused(_) | Error::Damaged(_)) => Ok(()),
            outcome => outcome,
        }
    };
    let mut open = None;
    for row in walk::live_rows(store.meta(), Key::MIN) {
        let Row { key, born, item, .. } = row?;
        go_on()?;
        let Some(span) = Span::from_item(key.slot, &item).filter(|_| Some(born) > newest_snapshot) else { continue };
        let ends_here = |stretch: &mut Stretch| {
            stretch.ino != key.ino
                || stretch.range.end != span.start
                || span.start - stretch.range.start >= STRETCH_BYTES
        };
        finish(open.take_if(ends_here))?;
        let stretch = open.get_or_insert(Stretch { ino: key.ino, range: span.start..span.start, chunks: Vec::new() });
        stretch.range.end = span.end();
        stretch.chunks.push(span.extent.chunk);
    }
    finish(open)
}

/// Stores whole each delta that keeps more old data alive than it saves, and returns how many.
pub fn undelta(store: &Store, reader: &Reader, go_on: GoOn<'_>) -> Result<u64> {
    let meta = store.meta();
    if meta.summary().totals.base_cost == 0 {
        return Ok(0);
    }
    let texts = texts_of_pieces(meta, go_on)?;
    let is_used = |id: ChunkId, row: &ChunkRow| row.refs.extents() > 0 || texts.contains(&id);
    let mut frame = Gathering::default();
    let mut count = 0;
    for chunk in walk::chunks(meta) {
        let (id, row) = chunk?;
        go_on()?;
        let is_delta = row.coding() == Coding::Delta && !row.bases().is_empty();
        if !is_delta || !is_used(id, &row) || !meta.query(|index| is_burdensome(index, &row, &is_used))? {
            continue;
        }
        let (Some(Stored { entry, .. }), Some(bytes)) = (reader.stored(id)?, reader.read_unless_lost(id)?) else {
            continue;
        };
        if meta.reserve().admit(bytes.len() as u64).is_err() {
            break;
        }
        // The rest of the entry stays, so that the chunk keeps its sketch and can still be found as a base.
        let entry = ChunkEntry { bases: Vec::new(), instruction_bytes: 0, literal_bytes: entry.len, ..entry };
        frame
            .add(Arc::new(Stored { entry, delta: Delta::whole(&bytes) }))
            .map_or(Ok(()), |full| store.packer().add_copies(&full))?;
        count += 1;
    }
    store.packer().add_copies(&frame.take())?;
    Ok(count)
}

/// Whether a chunk is needed for its own bytes, and not only as the base of deltas.
type IsUsed<'a> = &'a dyn Fn(ChunkId, &ChunkRow) -> bool;

/// The chunks that inflated files are made of.
fn texts_of_pieces(meta: &Meta, go_on: GoOn<'_>) -> Result<IdSet<ChunkId>> {
    let mut texts = IdSet::default();
    if meta.settings().version.has(Feature::Inflated) {
        for chunk in walk::chunks(meta) {
            let (_, row) = chunk?;
            go_on()?;
            if row.coding() == Coding::Piece && row.refs.need() != Need::None {
                texts.extend(row.bases().iter().copied());
            }
        }
    }
    Ok(texts)
}

fn is_burdensome(index: &Index, row: &ChunkRow, is_used: IsUsed<'_>) -> Result<bool> {
    let Some(location) = &row.location else { return Ok(false) };
    let kept_alive = burden(index, row, is_used, &mut { MAX_VISITS })?;
    if kept_alive == 0.0 {
        return Ok(false);
    }
    // Estimate the delta's size when whole: it would compress about as well as the chunk at the root of its chain.
    let mut root = row.clone();
    while let Some(&parent) = root.bases().first().filter(|_| root.coding() == Coding::Delta) {
        root = index.chunk(parent)?;
    }
    let ratio = root.location.map_or(1.0, |root| {
        let is_compacted = index.packs.get(&root.place.pack).is_some_and(|pack| pack.level.is_some());
        f64::from(root.cost) / f64::from(root.len.max(1)) * if is_compacted { UNCOMPACTED_GROWTH } else { 1.0 }
    });
    Ok(f64::from(location.cost) + kept_alive > MIN_EXCESS * ratio * f64::from(location.len))
}

/// A delta's share of the stored bytes that only deltas need.
fn burden(index: &Index, delta: &ChunkRow, is_used: IsUsed<'_>, visits_left: &mut u32) -> Result<f64> {
    let mut bytes = 0.0;
    for &id in delta.bases() {
        let base = index.chunk(id)?;
        if let Some(location) = base.location.as_ref().filter(|_| !is_used(id, &base) && *visits_left > 0) {
            *visits_left -= 1;
            bytes += (f64::from(location.cost) + burden(index, &base, is_used, visits_left)?)
                / base.refs.deltas().max(1) as f64;
        }
    }
    Ok(bytes)
}
