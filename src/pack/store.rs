//! The store's packs, journal segments and control file, each with its parity beside it.
//!
//! This file finds, reads and writes them. What it reads is unchecked: callers verify it, and
//! turn to `mend.rs` when that fails. With volumes, a file is in the store's folder until a manifest
//! covers it, and on the volumes from then on.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Instant;

use hashlink::LruCache;
use parking_lot::Mutex;

use super::findings::Findings;
use super::folder::{ASIDE_FOLDER, Folder, SPARES_FOLDER, Salvaged};
use super::open_file::OpenFile;
use super::spares::Spares;
use super::{FileId, PackId, Remote, SegmentId, Wait, parity_name};
use crate::codes::parity;
use crate::error::{Doing, Error, Result};
use crate::volume::local::Disk;

/// How many whole files are kept in memory because their repair failed or could not be written.
const KEPT_IMAGES: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Nothing at all is written; repairs are made in memory.
    ReadOnly,
    ReadWrite,
}

/// The bytes of a whole file, and when they were read.
type Image = (Instant, Arc<Vec<u8>>);

pub struct PackStore {
    pub(super) folder: Arc<Folder>,
    pub findings: Arc<Findings>,
    is_writable: AtomicBool,
    remote: Option<Arc<Remote>>,

    /// Files that are being appended to.
    pub(super) growing: Mutex<HashMap<String, Weak<Mutex<OpenFile>>>>,
    pub(super) images: Mutex<LruCache<String, Image>>,
    /// Held while a file is examined or removed, so that a repair never brings back a removed file.
    pub(super) mending: Mutex<()>,
    /// A lock for each file in which reads have met damage, so that they repair it once.
    pub(super) repair_locks: Mutex<HashMap<String, Arc<Mutex<()>>>>,
    pub(super) spares: Spares,
    /// The sizes that the standbys should have.
    pub(super) standby_bytes: AtomicU64,
    pub(super) standby_pack_bytes: AtomicU64,
}

impl PackStore {
    pub fn new(disk: Arc<dyn Disk>, access: Access) -> Self {
        Self {
            folder: Arc::new(Folder::new(disk)),
            findings: Arc::default(),
            is_writable: AtomicBool::new(access == Access::ReadWrite),
            remote: None,

            growing: Mutex::default(),
            images: Mutex::new(LruCache::new(KEPT_IMAGES)),
            mending: Mutex::new(()),
            repair_locks: Mutex::default(),
            spares: Spares::default(),
            standby_bytes: super::standby::MIN_BYTES.into(),
            standby_pack_bytes: 0.into(),
        }
    }

    pub fn disk(&self) -> &Arc<dyn Disk> {
        &self.folder.disk
    }

    pub fn with_remote(self, remote: Remote) -> Self {
        Self { remote: Some(Arc::new(remote)), ..self }
    }

    /// The volumes, if the store has any. Only `pack` and `replication` may call this; other layers use `placement.rs`.
    pub fn remote(&self) -> Option<&Arc<Remote>> {
        self.remote.as_ref()
    }

    /// The volumes, if they are where `name` belongs.
    pub fn remote_for(&self, name: &str) -> Option<&Remote> {
        self.remote.as_deref().filter(|remote| remote.covers(name))
    }

    /// The size of the store's disk, or of its volumes if that is less.
    pub(super) fn smallest_disk_bytes(&self) -> u64 {
        let spaces = [self.disk().space().ok(), self.remote().and_then(|remote| remote.space())];
        spaces.into_iter().flatten().fold(u64::MAX, |least, space| least.min(space.total))
    }

    pub fn access(&self) -> Access {
        if self.is_writable() { Access::ReadWrite } else { Access::ReadOnly }
    }

    pub fn is_writable(&self) -> bool {
        self.is_writable.load(Ordering::Relaxed)
    }

    /// Refuses all later writes. A read may still be waiting for a volume when the store is closed, and must repair
    /// nothing afterwards.
    pub fn stop_writing(&self) {
        self.is_writable.store(false, Ordering::Relaxed);
    }

    pub fn require_writable(&self) -> Result<()> {
        if self.is_writable() { Ok(()) } else { Err(Error::ReadOnly) }
    }

    /// Every file of a kind, also one of which only the parity is left. A segment may be left in a spare alone.
    pub fn list<Id: FileId>(&self) -> Result<BTreeSet<Id>> {
        let mut names = self.names_in(Id::FOLDER)?;
        if let Some(remote) = self.remote() {
            names.retain(|name| !remote.covers(name));
            names.extend(remote.file_names());
        }
        let is_in_doubt = Id::FOLDER == SegmentId::FOLDER && self.is_local(SPARES_FOLDER);
        let spared = if is_in_doubt { self.in_spares()? } else { BTreeSet::new() };
        Ok(names.iter().filter_map(|name| Id::in_path(name)).chain(spared).collect())
    }

    /// As [`PackStore::list`], with those that no manifest names, and those that have not left the folder.
    pub fn list_everywhere<Id: FileId>(&self) -> Result<BTreeSet<Id>> {
        let mut names = self.names_in(Id::FOLDER)?;
        names.extend(self.remote().into_iter().flat_map(|remote| remote.all_names()));
        Ok(names.iter().filter_map(|name| Id::in_path(name)).collect())
    }

    pub(super) fn names_in(&self, folder: &str) -> Result<Vec<String>> {
        Ok(self.disk().list(folder).doing("list", folder)?.iter().map(|name| format!("{folder}/{name}")).collect())
    }

    /// The packs, segments and parity in the store's folder.
    pub fn local_names(&self) -> Result<Vec<String>> {
        let mut names = [self.names_in(PackId::FOLDER)?, self.names_in(SegmentId::FOLDER)?].concat();
        names.retain(|name| PackId::in_path(name).is_some() || SegmentId::in_path(name).is_some());
        Ok(names)
    }

    /// The files that were set aside, in the store's folder and on its volumes.
    pub fn names_aside(&self) -> Result<Vec<String>> {
        let elsewhere = self.remote().into_iter().flat_map(|remote| remote.all_names());
        let elsewhere = elsewhere.filter(|name| name.starts_with(ASIDE_FOLDER)).map(|name| name + " on the volumes");
        Ok(self.names_in(ASIDE_FOLDER)?.into_iter().chain(elsewhere).collect())
    }

    /// Whether a file is still being appended to, and so may be ahead of its parity.
    pub fn is_growing(&self, name: &str) -> bool {
        self.growing.lock().get(name).is_some_and(|file| file.strong_count() > 0)
    }

    /// Whether a pack can be relied on, if that is better told without reading it. One that still grows is in
    /// memory too, and is repaired from there.
    pub fn vouches_for(&self, name: &str) -> Option<bool> {
        if self.is_growing(name) { Some(true) } else { self.remote_for(name)?.vouches_for(name) }
    }

    /// Up to `len` bytes. A short read does not say why: [`PackStore::examine`] tells whether the file ends there, is
    /// missing, or cannot be read.
    pub fn read_at(&self, name: &str, offset: u64, len: usize) -> Result<Vec<u8>> {
        self.read_or_refuse(name, offset, len, Wait::ForVolumes)
    }

    /// As [`PackStore::read_at`], for a caller that may not wait.
    pub fn read_or_refuse(&self, name: &str, offset: u64, len: usize, wait: Wait) -> Result<Vec<u8>> {
        match self.remote_for(name) {
            Some(remote) => remote.read_at(name, offset, len, wait),
            None => self.folder.read_at(name, offset, len),
        }
    }

    pub fn salvage(&self, name: &str, max_bytes: usize) -> Result<Salvaged> {
        match self.remote_for(name) {
            Some(remote) => remote.salvage(name, max_bytes),
            None => self.folder.salvage(name, max_bytes),
        }
    }

    /// Drops what is cached of a file that has changed.
    pub(super) fn forget(&self, name: &str) {
        self.folder.forget(name);
        self.images.lock().remove(name);
    }

    /// The length of a file in the store's folder; `None` if it is not there.
    pub fn local_len(&self, name: &str) -> Result<Option<u64>> {
        self.folder.len_of(name)
    }

    /// The length of a file, wherever it is.
    pub fn len_of(&self, name: &str) -> Result<Option<u64>> {
        self.remote_for(name).map_or_else(|| self.local_len(name), |remote| Ok(remote.len_of(name)))
    }

    /// Closes every cached descriptor, so that a file deleted from outside is seen to be gone.
    pub fn reopen_files(&self) {
        self.folder.forget_all();
    }

    /// Writes a whole file and its parity.
    pub fn write(&self, name: &str, bytes: &[u8], percent: u8) -> Result<()> {
        // Write the parity first: after a crash in between, a repair from it turns the old file into the new one.
        self.write_parity(name, bytes, percent)?;
        self.replace(name, bytes)
    }

    /// Writes the parity of `name`, which starts with `bytes`.
    pub fn write_parity(&self, name: &str, bytes: &[u8], percent: u8) -> Result<()> {
        self.replace(&parity_name(name), &parity::encode(bytes, percent))
    }

    pub(super) fn replace(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.require_writable()?;
        let replaced = match self.remote_for(name) {
            Some(remote) => remote.put(name, bytes),
            None => self.folder.replace(name, bytes),
        };
        self.forget(name);
        replaced
    }

    /// Returns the findings and clears them. A read-only store keeps them, as it repairs nothing and they stay true.
    pub fn take_findings(&self) -> BTreeMap<String, bool> {
        if self.is_writable() { self.findings.take() } else { self.findings.all() }
    }
}
