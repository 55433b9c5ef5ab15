//! Tells when one part of a store has gone back in time and the rest has not.
//!
//! An old journal looks just as a crash leaves it, and old volumes as if nothing had been sent. So
//! a plain store notes beside its packs how far the journal has got, and a store on volumes notes
//! in its folder how far they have. A note is written after what it tells of is durable, and may
//! be lost: it can only ever be behind.

use super::record::Position;
use super::replay::Source;
use super::state::Meta;
use crate::error::{Doing, Result};
use crate::pack::{FileId, PackStore, StoreId, note};
use crate::volume::VolumeError;
use crate::volume::local::folder_of;

/// Has the last record that both the journal and the index hold, so that either may be lost.
const RECORD_FILE: &str = "packs/.last-record";
/// Has the last record that the journal was given.
const COMMIT_FILE: &str = "packs/.last-commit";
const MANIFEST_FILE: &str = "last-head";

fn witnessed(pack_store: &PackStore, store: StoreId, name: &str) -> Option<u64> {
    let (of, number): (StoreId, u64) = note::read(&**pack_store.disk(), name)?;
    (of == store).then_some(number)
}

/// The number of the last manifest that this folder is known to have published.
pub fn last_manifest(pack_store: &PackStore, store: StoreId) -> Option<u64> {
    witnessed(pack_store, store, MANIFEST_FILE)
}

impl Source {
    fn tell_witness(&self, name: &str, number: u64) {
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

    /// Why the store is known to have gone beyond `end`.
    pub fn evidence_beyond(&self, end: Position) -> Option<String> {
        match self.pack_store.remote() {
            Some(remote) => (remote.manifest().segments.last())
                .filter(|&&sent| sent > (end.segment, end.end))
                .map(|(segment, _)| format!("it does not reach the end of {}", segment.name())),
            None => witnessed(&self.pack_store, self.store, RECORD_FILE)
                .filter(|&record| record > end.number)
                .map(|record| format!("it has {} of at least {record} commits", end.number)),
        }
    }

    /// Whether no later index than one that reaches `end` is known to have been saved.
    pub fn is_last_saved(&self, end: Position) -> bool {
        witnessed(&self.pack_store, self.store, RECORD_FILE) <= Some(end.number)
    }

    /// Whether a commit was made after `end`, although the index may never have had it.
    pub fn has_committed_after(&self, end: Position) -> bool {
        witnessed(&self.pack_store, self.store, COMMIT_FILE) > Some(end.number)
    }

    /// This note is not synced, as that would double the cost of a commit.
    pub fn witness_commit(&self, end: Position) {
        if self.pack_store.remote().is_none()
            && let Err(error) = note::write(&**self.pack_store.disk(), COMMIT_FILE, &(self.store, end.number))
        {
            log::debug!("{error}");
        }
    }

    /// For when the user has given up on what lies beyond the journal.
    pub fn dismiss_witness(&self) -> Result<()> {
        note::erase(&**self.pack_store.disk(), RECORD_FILE)
    }

    /// Fails if this folder has published a later manifest than the volumes have now.
    pub fn require_latest_volumes(&self) -> Result<()> {
        let Some(remote) = self.pack_store.remote() else { return Ok(()) };
        if remote.manifest_number().is_some_and(|manifest| Some(manifest) < last_manifest(&self.pack_store, self.store))
        {
            remote.require_overview(&remote.manifest_name())?;
            return Err(VolumeError::OlderThanFolder.into());
        }
        Ok(())
    }
}

impl Meta {
    /// Notes that the index on the disk has reached `record`.
    pub(super) fn witness(&self, record: u64) {
        let is_news = std::mem::replace(&mut self.state.lock().witnessed, record) != record;
        if is_news && self.pack_store().remote().is_none() {
            self.source.tell_witness(RECORD_FILE, record);
        }
    }

    /// Notes the manifest that has just been published.
    pub fn witness_manifest(&self) {
        if let Some(manifest) = self.pack_store().remote().and_then(|remote| remote.manifest_number()) {
            self.source.tell_witness(MANIFEST_FILE, manifest);
        }
    }
}
