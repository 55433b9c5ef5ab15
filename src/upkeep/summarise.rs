//! Gives the journal the summaries that it lacks: those of a store's first packs, and of packs from an earlier release.

use super::GoOn;
use super::configure::begin_using;
use crate::error::{Error, Result};
use crate::meta::Change;
use crate::pack::identity::Feature;
use crate::pack::{PackId, PackSummary};
use crate::progress::Meter;
use crate::store::Store;

/// A commit takes summaries up to this size, or those of this many packs.
const COMMITTED_BYTES: usize = 512 << 10;
const COMMITTED_PACKS: usize = 32;

/// Summarises every finished pack that has no summary, if the store is large enough. Each commit keeps what it has
/// done, so it goes on wherever it was stopped. A damaged pack is passed over.
pub fn add_missing(store: &Store, go_on: GoOn<'_>) -> Result<()> {
    add_after(store, &mut PackId(0), go_on)
}

/// As [`add_missing`], for the packs after `done`, which it moves on. So a damaged pack is not read again and again.
pub fn add_after(store: &Store, done: &mut PackId, go_on: GoOn<'_>) -> Result<()> {
    let meta = store.meta();
    // A mirror gets its summaries from its source. Turning them on here would count as an edit, and end the mirroring.
    if store.pack_store().is_mirror() {
        return Ok(());
    }
    let is_in_use = meta.settings().version.has(Feature::Summaries);
    if !(is_in_use || store.files().pack_count() >= store.summarised_from) || !meta.has_room_for_summaries() {
        return Ok(());
    }
    begin_using(store, Feature::Summaries)?;
    // The commit that follows the end of a pack brings its summary, so leave alone all that is newer than the index.
    let open = store.packer().open_pack();
    let last = meta.summary().next.last_pack;
    let is_finished = |pack: &PackId| *pack < last || (*pack == last && open.is_none());
    let mut meter = Meter::new("summarising the packs");
    let (_, missing) = meta.next_unsummarised(*done)?;
    let mut reached = *done;
    let mut count = 0;
    let mut summaries: Vec<PackSummary> = Vec::new();
    loop {
        let next = meta.next_unsummarised(reached)?.0.filter(is_finished);
        let bytes: usize = summaries.iter().map(PackSummary::packed_bytes).sum();
        let going_on = go_on();
        if next.is_none() || going_on.is_err() || bytes >= COMMITTED_BYTES || summaries.len() >= COMMITTED_PACKS {
            match commit(store, std::mem::take(&mut summaries)) {
                Err(Error::Full) => return going_on,
                committed => committed?,
            }
            *done = reached;
        }
        going_on?;
        let Some(pack) = next else { return Ok(()) };
        summaries.extend(meta.summarise(pack)?);
        reached = pack;
        count += 1;
        meter.show(f64::from(count) / missing as f64);
    }
}

fn commit(store: &Store, mut summaries: Vec<PackSummary>) -> Result<()> {
    if summaries.is_empty() {
        return Ok(());
    }
    store.fs.commit_change(|meta| {
        summaries.retain(|summary| meta.pack(summary.pack).is_some_and(|info| info.len == summary.len));
        Ok(summaries.into_iter().map(Change::Summarise).collect())
    })
}
