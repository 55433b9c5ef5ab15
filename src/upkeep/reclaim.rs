//! Gives back the space of what was deleted: decides what is worth doing, and in which order.

use serde::{Deserialize, Serialize};

use super::{GoOn, Progress, Watch, lost, recode, repack, stats};
use crate::chunks::{Reader, Repairs};
use crate::error::Result;
use crate::meta::{Committer, Meta, PackInfo, Slack};
use crate::pack::PackId;
use crate::store::Store;
use crate::volume::local::PAGE_BYTES;

/// Making deltas whole changes what the others keep alive, so it is repeated a few times.
const UNDELTA_ROUNDS: usize = 3;

/// The super-fingerprints looked through in one step.
const PRINTS_PER_STEP: u64 = 1 << 22;

/// A store with volumes finishes a pack each time that it sends, so a trickle of writes leaves many.
const MANY_SMALL_PACKS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    /// Next to no copying, as somebody waits for the unmount.
    Closing,
    /// Packs that are mostly dead. Its cost does not grow with the store.
    Routine,
    /// Everything that frees space. It looks at every row.
    Full,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reclaimed {
    pub freed_bytes: u64,
    pub stored_bytes: u64,
}

pub fn reclaim(store: &Store, effort: Effort, watch: Watch<'_>) -> Result<Reclaimed> {
    let meta: &Meta = store.meta();
    store.shelf().require_writable()?;
    let before: u64 = stats::stored_bytes(store)?;
    let go_on: GoOn<'_> = &mut || watch(Progress::default());
    store.fs.sweep(go_on)?;
    store.fs.commit()?;
    meta.purge(go_on)?;
    lost::recheck(store)?;
    let reader: Reader = store.fs.chunks.cold_reader(Repairs::Saved);
    if effort == Effort::Full {
        // First what needs no room, in case the disk is full.
        repack(store, &reader, Effort::Closing, &mut |_| go_on())?;
        recode::rechunk(store, go_on)?;
        store.fs.commit()?;
        let _moving = store.moving.lock();
        for _ in 0..UNDELTA_ROUNDS {
            if recode::undelta(store, &reader, go_on)? == 0 {
                break;
            }
            store.fs.commit()?;
        }
    }
    repack(store, &reader, effort, watch)?;
    if effort == Effort::Full {
        tidy_metadata(store, &mut || watch(Progress::default()))?;
    }
    let stored_bytes: u64 = stats::stored_bytes(store)?;
    Ok(Reclaimed { freed_bytes: before.saturating_sub(stored_bytes), stored_bytes })
}

fn repack(store: &Store, reader: &Reader, effort: Effort, watch: Watch<'_>) -> Result<()> {
    let packs: Vec<(PackId, PackInfo)> = choose(store, effort);
    let mut progress: Progress = Progress { done: 0, total: packs.iter().map(|(_, info)| info.len).sum() };
    // So that nothing is copied into a pack that is about to be emptied.
    packs.iter().try_for_each(|&(pack, _)| store.fs.chunks.packer().finish(pack))?;
    for (pack, info) in packs {
        watch(progress)?;
        if info.needed > 0 {
            store.ship_if_cramped()?;
        }
        let _moving = store.moving.lock();
        if store.meta().tree().packs().contains_key(&pack) {
            repack::empty_pack(store, reader, pack, &mut || watch(progress))?;
        }
        progress.done += info.len;
    }
    Ok(())
}

/// The packs to empty, those that need the least room first.
fn choose(store: &Store, effort: Effort) -> Vec<(PackId, PackInfo)> {
    let (full_bytes, open): (u64, Option<PackId>) =
        (store.fs.chunks.packer().full_pack_bytes(), store.fs.chunks.packer().open_pack());
    let tree = store.meta().tree();
    let is_small = |info: &PackInfo| info.len < full_bytes / 8;
    let small_ones: usize = tree.packs().values().filter(|info| is_small(info)).count();
    let is_worth_it = |pack: PackId, info: &PackInfo| -> bool {
        let dead: u64 = info.len.saturating_sub(info.needed);
        let is_mostly_dead: bool = dead > info.len / 2 && (dead > full_bytes / 16 || open != Some(pack));
        match effort {
            Effort::Closing => {
                is_mostly_dead && info.needed < full_bytes / 16 && (info.needed == 0 || open == Some(pack))
            }
            Effort::Routine => {
                (is_mostly_dead && (info.needed == 0 || dead > 4 * PAGE_BYTES as u64))
                    || (small_ones > MANY_SMALL_PACKS && is_small(info))
            }
            // Copying leaves up to a page of padding at each of its two commits.
            Effort::Full => {
                info.needed == 0
                    || dead > (info.len / 50).max(2 * PAGE_BYTES as u64)
                    || (small_ones > 1 && is_small(info))
            }
        }
    };
    let mut packs: Vec<(PackId, PackInfo)> = tree
        .packs()
        .iter()
        .map(|(&pack, &info)| (pack, info))
        .filter(|(pack, info)| is_worth_it(*pack, info))
        .collect();
    // Otherwise in the order in which they were written, which keeps neighbours together.
    packs.sort_by_key(|(_, info)| info.needed > 0);
    packs
}

fn tidy_metadata(store: &Store, go_on: GoOn<'_>) -> Result<()> {
    for first in (0..=u64::from(u32::MAX)).step_by(PRINTS_PER_STEP as usize) {
        go_on()?;
        store.meta().tree().index(|index| index.sweep_sketches(first..first + PRINTS_PER_STEP))?;
    }
    store.fs.commit()?;
    store.meta().trim_journal(Slack::Tight)?;
    let committer: Committer<'_> = store.meta().committer();
    committer.pack_index()?;
    drop(committer);
    store.sync()
}
