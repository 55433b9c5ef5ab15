//! The long part of `encrypt`: copies the chunks of each plain pack into sealed ones, as reclaiming would, and then
//! sees to it that no plain file is left. It takes room for about one pack, and goes on wherever it was stopped.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::configure::configure;
use super::repack::Repacker;
use super::{GoOn, Progress, Watch, reclaim};
use crate::chunks::{Reader, Repairs};
use crate::error::{Error, Result};
use crate::meta::{INDEX_FILE, Loss, Settings};
use crate::pack::{FileId, PackGrowth, SegmentId};
use crate::store::Store;

/// With volumes, the copies wait in the store's folder, and the plain packs on the volumes, until a round.
const PACKS_PER_ROUND: usize = 4;

/// A round or a mirror that is under way puts deleting off. It gets this many pauses to end.
const TIDYING_TRIES: usize = 20;
const TIDYING_PAUSE: Duration = Duration::from_millis(250);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Encrypted {
    /// The files that a recovery had set aside. Nothing reads or deletes them, so they stay as they were.
    pub set_aside: Vec<String>,
}

pub fn finish(store: &Store, watch: Watch<'_>) -> Result<Encrypted> {
    store.pack_store().require_writable()?;
    store.seal_journal()?;
    if !store.meta().settings().is_all_sealed() {
        store.replication.require_all_volumes()?;
        let reader = store.cold_reader(Repairs::Saved);
        seal_packs(store, &reader, watch)?;
        remove_plain_files(store, &reader, &mut || watch(Progress::default()))?;
        configure(store, |settings| Settings { is_encrypting: false, ..settings })?;
        store.sync_what_fits()?;
    }
    Ok(Encrypted { set_aside: store.pack_store().names_aside()? })
}

fn plain_packs(store: &Store) -> Vec<PackGrowth> {
    store.files().listing().packs.into_values().filter(|pack| pack.writer.is_none()).collect()
}

fn seal_packs(store: &Store, reader: &Reader, watch: Watch<'_>) -> Result<()> {
    let packs = plain_packs(store);
    let total = store.files().packs_bytes();
    let mut progress = Progress { done: total.saturating_sub(packs.iter().map(|pack| pack.len).sum()), total };
    let repacker = Repacker::new(store, reader, Loss::Refused)?;
    for (at, PackGrowth { pack, len, .. }) in packs.into_iter().enumerate() {
        watch(progress)?;
        if at % PACKS_PER_ROUND == 0 {
            store.replication.ship()?;
        }
        store.replication.ship_if_cramped()?;
        let _moving = store.files().lock_moving();
        // The daemon may have reclaimed the pack meanwhile.
        if store.files().pack(pack).is_some() {
            repacker.empty_pack(pack, &mut || watch(progress))?;
        }
        progress.done += len;
    }
    plain_packs(store).first().map_or(Ok(()), |left| {
        Err(Error::Failed(format!(
            "{} is damaged, and stays unencrypted; run `mendfs scrub`, restore or delete the files that it names, and \
             run `mendfs encrypt` again",
            left.pack.name()
        )))
    })
}

fn remove_plain_files(store: &Store, reader: &Reader, go_on: GoOn<'_>) -> Result<()> {
    // A crash may have left segments from before the journal was sealed, and a checkpoint takes those with it.
    store.meta().seal_journal()?;
    require_index_on_disk(store)?;
    store.pack_store().wipe_standbys()?;
    store.replication.remove_old_drafts()?;
    store.meta().keep_standbys();
    let mut left = None;
    for pause in std::iter::once(Duration::ZERO).chain([TIDYING_PAUSE; TIDYING_TRIES]) {
        std::thread::sleep(pause);
        go_on()?;
        reclaim::clear_strays(store, reader, Loss::Refused)?;
        store.sync_what_fits()?;
        store.replication.require_all_volumes()?;
        left = leftover(store)?;
        if left.is_none() {
            break;
        }
    }
    left.map_or(Ok(()), |name| {
        Err(Error::Failed(format!(
            "{name} is not encrypted, and cannot be deleted yet; let any mirror end, run `mendfs scrub`, and then \
             `mendfs encrypt` again"
        )))
    })
}

/// While the sealed index is in temporary files, the one on the disk may be the plain one.
fn require_index_on_disk(store: &Store) -> Result<()> {
    store.meta().save_index()?;
    if store.meta().query(|index| Ok(index.is_shadow))? {
        return Err(Error::Failed(format!(
            "{INDEX_FILE} is not encrypted yet, as the disk has no room for a second one; make room, and run \
             `mendfs encrypt` again"
        )));
    }
    Ok(())
}

/// A pack or a segment that is no longer part of the store, and is still there.
fn leftover(store: &Store) -> Result<Option<String>> {
    let first = store.files().segments().first().map(|&(segment, _)| segment);
    let segment = store.pack_store().list_everywhere::<SegmentId>()?.pop_first().filter(|&oldest| Some(oldest) < first);
    Ok(store.files().strays()?.0.first().map(|pack| pack.name()).or(segment.map(FileId::name)))
}
