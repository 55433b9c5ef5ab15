//! How much of a store's data did not shrink, judged from a sample of its chunks' rows.

use crate::error::Result;
use crate::meta::{Meta, Need};
use crate::pack::ChunkId;
use crate::reduce::compress::Compression;

/// The sample is this many runs of neighbouring rows, spread evenly over the ids. A small store is read whole.
const RUNS: u64 = 128;
const ROWS_PER_RUN: usize = 8;

/// A chunk did not shrink if it takes this share of its length, or more.
const MIN_PERCENT: u64 = 95;
/// A shorter chunk's entry in its frame hides what compression has saved.
const MIN_CHUNK_BYTES: u32 = 1024;

/// 0 for a store that does not compress, where that says nothing of the data.
pub fn bytes(meta: &Meta) -> Result<u64> {
    let summary = meta.summary();
    if summary.settings.compress == Compression::None {
        return Ok(0);
    }
    let mut after = ChunkId(0);
    let (mut all, mut unshrunk) = (0_u64, 0_u64);
    for run in 0..RUNS {
        after = after.max(ChunkId(summary.next.chunk / RUNS * run));
        for (id, row) in meta.query(|index| index.chunks_after(after, ROWS_PER_RUN))? {
            after = id;
            let Some(location) = row.location.filter(|_| row.refs.need() != Need::None) else { continue };
            let cost = u64::from(location.cost);
            all += cost;
            if location.len >= MIN_CHUNK_BYTES && cost * 100 >= u64::from(location.len) * MIN_PERCENT {
                unshrunk += cost;
            }
        }
    }
    let stored = summary.totals.live_cost.saturating_add(summary.totals.past_cost);
    Ok((u128::from(stored) * u128::from(unshrunk) / u128::from(all.max(1))) as u64)
}
