//! Tells when one part of a store has gone back in time and the rest has not.
//!
//! An old journal looks just as a crash leaves it, and old volumes as if nothing had been sent. So
//! a plain store notes beside its packs how far the journal has got, and a store on volumes notes
//! in its folder how far they have. A note is written after what it tells of is durable, and may
//! be lost: it can only ever be behind.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::{FileId, FileSet, PackStore, Position, Remote, SegmentId, StoreId, note};
use crate::error::{Doing, Result};
use crate::volume::VolumeError;
use crate::volume::local::folder_of;

/// The note of the last record that both the journal and the saved index hold, and that so outlives the loss of either.
const RECORD_FILE: &str = "packs/.last-record";
/// The note of the last record that was appended to the journal.
const COMMIT_FILE: &str = "packs/.last-commit";
const MANIFEST_FILE: &str = "last-head";

pub struct Witness {
    pack_store: Arc<PackStore>,
    store: StoreId,
    /// What [`Witness::note_saved`] was last told.
    saved: AtomicU64,
}

fn noted(pack_store: &PackStore, store: StoreId, name: &str) -> Option<u64> {
    let (of, number): (StoreId, u64) = note::read(&**pack_store.disk(), name)?;
    (of == store).then_some(number)
}

/// The number of the last manifest that this folder is known to have published.
pub fn last_manifest(pack_store: &PackStore, store: StoreId) -> Option<u64> {
    noted(pack_store, store, MANIFEST_FILE)
}

/// Fails if this folder has published a later manifest than the one that is found now.
pub fn require_latest_manifest(pack_store: &PackStore, store: StoreId) -> Result<()> {
    let Some(remote) = pack_store.remote() else { return Ok(()) };
    if remote.manifest_number().is_some_and(|found| Some(found) < last_manifest(pack_store, store)) {
        remote.require_overview(&remote.manifest_name())?;
        return Err(VolumeError::OlderThanFolder.into());
    }
    Ok(())
}

impl FileSet {
    pub fn witness(&self, store: StoreId) -> Witness {
        Witness::new(&self.pack_store, store)
    }
}

impl Witness {
    pub fn new(pack_store: &Arc<PackStore>, store: StoreId) -> Self {
        Self { pack_store: Arc::clone(pack_store), store, saved: AtomicU64::new(0) }
    }

    fn note_durably(&self, name: &str, number: u64) {
        let disk = self.pack_store.disk();
        let is_new = disk.status(name).is_ok_and(|status| status.is_none());
        let told = note::write(&**disk, name, &(self.store, number)).and_then(|file| {
            file.sync()
                .and_then(|()| if is_new { disk.sync_folder(folder_of(name)) } else { Ok(()) })
                .doing("sync", name)
        });
        if let Err(error) = told {
            log::debug!("{error}");
        }
    }

    /// Notes that the journal has reached `end`. This note is not synced, as that would double the cost of a commit.
    pub fn note_commit(&self, end: Position) {
        if self.pack_store.remote().is_none()
            && let Err(error) = note::write(&**self.pack_store.disk(), COMMIT_FILE, &(self.store, end.number))
        {
            log::debug!("{error}");
        }
    }

    /// Notes that the index on the disk has reached `record`.
    pub fn note_saved(&self, record: u64) {
        let is_news = self.saved.swap(record, Ordering::Relaxed) != record;
        if is_news && self.pack_store.remote().is_none() {
            self.note_durably(RECORD_FILE, record);
        }
    }

    /// Notes the number of the manifest that has just been published on the store's own `volumes`.
    pub fn note_manifest(&self, volumes: &Remote) {
        if let Some(number) = volumes.manifest_number() {
            self.note_durably(MANIFEST_FILE, number);
        }
    }

    /// Erases the note of the last saved record, for when the user has given up on what lies beyond the journal.
    pub fn dismiss(&self) -> Result<()> {
        note::erase(&**self.pack_store.disk(), RECORD_FILE)
    }

    /// Why the store is known to have gone beyond `end`.
    pub fn evidence_beyond(&self, end: Position) -> Option<String> {
        match self.pack_store.remote() {
            Some(remote) => (remote.manifest().segments.last())
                .filter(|&&sent| sent > (end.segment, end.end))
                .map(|(segment, _)| format!("it does not reach the end of {}", segment.name())),
            None => noted(&self.pack_store, self.store, RECORD_FILE)
                .filter(|&record| record > end.number)
                .map(|record| format!("it has {} of at least {record} commits", end.number)),
        }
    }

    /// Whether no later index than one that reaches `end` is known to have been saved.
    pub fn is_last_saved(&self, end: Position) -> bool {
        noted(&self.pack_store, self.store, RECORD_FILE) <= Some(end.number)
    }

    /// Whether a commit was made after `end`, although the index may never have had it.
    pub fn has_committed_after(&self, end: Position) -> bool {
        noted(&self.pack_store, self.store, COMMIT_FILE) > Some(end.number)
    }

    /// Whether another writer has taken the journal elsewhere, so that an index which ends in `segment` is
    /// no spare for it, however far that reaches. The journal has the segments in `found`, and leads to
    /// `end`. It fails if the journal may only seem to be behind the index.
    pub fn is_superseded(
        &self,
        segment: SegmentId,
        found: &BTreeSet<SegmentId>,
        end: Option<Position>,
    ) -> Result<bool> {
        let Some(remote) = self.pack_store.remote() else { return Ok(false) };
        let is_left_behind = !found.contains(&segment) && remote.has_writer_after(segment);
        let is_whole_there = |end| remote.covers(&segment.name()) && self.evidence_beyond(end).is_none();
        if end.is_some_and(|end| is_left_behind || is_whole_there(end)) {
            return Ok(true);
        }
        remote.require_overview(&segment.name()).map(|()| false)
    }

    /// For an index that was made from segments of which `missing` are not found: fails if the manifest
    /// is older than that index. `None` if the store keeps no manifests, so that only its packs can tell.
    pub fn judge_by_manifest(&self, mut missing: impl Iterator<Item = SegmentId>) -> Option<Result<()>> {
        let remote = self.pack_store.remote()?;
        // A segment that is lost from the folder leaves its parity there, and so counts as found.
        let is_older = remote.manifest_number().is_some() && missing.any(|segment| !remote.covers(&segment.name()));
        Some(if is_older { Err(VolumeError::OlderThanFolder.into()) } else { Ok(()) })
    }
}
