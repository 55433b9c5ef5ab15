//! Moves a store's files to a new set of volumes, while it is in use and with or without its key. It goes on wherever
//! it was stopped.
//!
//! Files of an earlier set go one by one. A plain store's packs go in batches, the oldest first, each with a manifest
//! that names no journal; the ordinary round that follows the last batch brings that.

use std::ops::Bound;

use xxhash_rust::xxh3::xxh3_128;

use super::Replication;
use super::protocol::{PinnedFiles, Sender};
use crate::error::{Error, Result};
use crate::meta::Outline;
use crate::pack::{Depth, FileId, IfDamaged, Link, Manifest, PackId, PackStore, Remote, SegmentId, full_pack_bytes};
use crate::progress::{Progress, Watch};
use crate::volume::Address;

/// A batch has this many packs, or in a large store one part in `MAX_BATCHES`, as each ends in a look at every name.
const BATCH_PACKS: u64 = 4;
const MAX_BATCHES: u64 = 256;

/// How much is on both sides at once, at most, when a store of `bytes` moves.
pub(super) fn batch_bytes(pack_store: &PackStore, bytes: u64) -> u64 {
    (BATCH_PACKS * full_pack_bytes(pack_store)).max(bytes / MAX_BATCHES)
}

impl<'a> Sender<'a> {
    /// The next batch of a plain store that is moving to volumes. `None` if one round can take all that is left.
    pub(super) fn next_batch(&self, sent: &Manifest) -> Option<PinnedFiles<'a>> {
        if !sent.segments.is_empty() {
            return None;
        }
        let pinned = PinnedFiles::new(self.files.pin(), self.files, 0, 0, Some(sent));
        let listing = self.files.listing();
        let mut room = batch_bytes(self.files.pack_store(), self.files.packs_bytes());
        let mut later = listing.packs.range((Bound::Excluded(sent.last_pack), Bound::Unbounded));
        let (&last, _) = later.find(|(_, pack)| {
            room = room.saturating_sub(pack.len);
            room == 0
        })?;
        // The newest pack may still grow.
        (last < pinned.manifest.last_pack).then(|| pinned.up_to(last, &listing))
    }

    /// Empties the former set, if there is one. The newest manifest is this writer's.
    fn empty_former(&self, remote: &Remote, watch: Watch<'_>) -> Result<()> {
        let pack_store = self.files.pack_store();
        let mut progress = Progress { done: 0, total: remote.unmoved_bytes() };
        let mut name = String::new();
        while let Some((next, len)) = remote.next_unmoved(&name) {
            name = next;
            watch(progress)?;
            remote.keep_lease()?;
            if !remote.move_file(&name, IfDamaged::Stay)? {
                // A file that its parity or its spare repairs is written to the new set.
                let file = PackId::in_path(&name).map(FileId::name).or(SegmentId::in_path(&name).map(FileId::name));
                match file.map(|file| pack_store.examine(&file, Depth::Scrub)) {
                    None | Some(Ok(_) | Err(Error::Volumes(_))) => remote.move_file(&name, IfDamaged::Move)?,
                    Some(Err(error)) => return Err(error),
                };
            }
            progress.done += len;
        }
        remote.next_unmoved("").map_or(Ok(()), |(name, _)| {
            Err(Error::Failed(format!(
                "all else is moved, but {name} needs one of the earlier volumes that is away; bring that back, or delete \
                 the files that `mendfs scrub` names and run `mendfs reclaim`; then run the command again"
            )))
        })
    }

    /// As [`Replication::finish_move`]. `outline` is that of a store which was closed in good order.
    pub fn finish_move_without_key(&self, outline: &Outline, watch: Watch<'_>) -> Result<Vec<String>> {
        let pack_store = self.files.pack_store();
        let Some(remote) = pack_store.remote().filter(|remote| remote.is_moving()) else { return Ok(Vec::new()) };
        pack_store.require_writable()?;
        let witness = self.files.witness(self.store);
        let total = pack_store.unsent_bytes()?;
        while !remote.has_journal() {
            watch(Progress { done: total.saturating_sub(pack_store.unsent_bytes()?), total })?;
            let sent = remote.manifest();
            let rest = || PinnedFiles::new(self.files.pin(), self.files, outline.journal_parity, 0, Some(&sent));
            remote.renew()?;
            let pinned = self.next_batch(&sent).unwrap_or_else(rest).with_whole_packs(pack_store)?;
            self.replicate(Some(pinned), remote)?;
            witness.note_manifest(remote);
            self.evict_exact_copies(remote)?;
        }
        remote.publish(remote.manifest())?;
        witness.note_manifest(remote);
        self.empty_former(remote, watch)?;
        // The old manifests stay for a writer with the key, as a sweep would also take segments that it may set aside.
        let unerased = remote.leave_former()?;
        witness.note_manifest(remote);
        Ok(warn_of(&unerased))
    }

    /// Without the key, a file leaves the store's folder only if the volumes have the same bytes.
    fn evict_exact_copies(&self, remote: &Remote) -> Result<()> {
        let pack_store = self.files.pack_store();
        let listing = self.files.listing();
        let segments = listing.segments.iter().map(|(segment, _)| segment.name());
        for name in listing.packs.keys().map(|pack| pack.name()).chain(segments).filter(|name| remote.names(name)) {
            let Some((len, hash)) = pack_store.local_len(&name)?.and(remote.whole(&name)) else { continue };
            let bytes = pack_store.examine_local(&name)?.bytes;
            if bytes.len() as u64 == len && xxh3_128(&bytes) == hash {
                self.files.delete_local_copy(&name)?;
            }
        }
        Ok(())
    }
}

fn warn_of(unerased: &[Address]) -> Vec<String> {
    unerased
        .iter()
        .map(|volume| format!("{volume} is no longer used, and could not be emptied; erase it by hand"))
        .collect()
}

impl Replication {
    pub fn is_moving(&self) -> bool {
        self.pack_store().remote().is_some_and(|remote| remote.is_moving())
    }

    pub fn take_move_warnings(&self) -> Vec<String> {
        std::mem::take(&mut self.move_warnings.lock())
    }

    /// Returns when every file is on the store's current volumes and any former set is erased.
    pub fn finish_move(&self, watch: Watch<'_>) -> Result<()> {
        let Some(remote) = self.pack_store().remote().filter(|remote| remote.is_moving()) else {
            return Ok(());
        };
        self.pack_store().require_writable()?;
        remote.stripe.probe();
        let total = self.pack_store().unsent_bytes()?;
        self.ship()?;
        while !remote.has_journal() {
            watch(Progress { done: total.saturating_sub(self.pack_store().unsent_bytes()?), total })?;
            self.ship()?;
        }
        self.sender().empty_former(remote, watch)?;
        let _alone = self.round.lock();
        if !matches!(remote.link(), Some(Link::Former(_) | Link::Emptied(_))) {
            return Ok(());
        }
        let unerased = remote.leave_former()?;
        self.meta().witness().note_manifest(remote);
        self.files().sweep(remote, None)?;
        remote.measure_space();
        let warnings = warn_of(&unerased);
        warnings.iter().for_each(|warning| log::info!("{warning}"));
        log::info!("the store is now on {}", Address::list(&remote.stripe.addresses()));
        *self.move_warnings.lock() = warnings;
        Ok(())
    }
}
