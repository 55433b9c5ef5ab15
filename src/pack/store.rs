//! The store's packs, journal segments and control file, each with its parity beside it.
//!
//! This file finds, reads and writes them. What it reads is unchecked: callers verify it, and
//! turn to `mend.rs` when that fails. With volumes, a file is in the store's folder until a manifest
//! covers it, and on the volumes from then on.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};
use std::time::Instant;

use hashlink::LruCache;
use parking_lot::Mutex;

use super::appender::OpenFile;
use super::ids::PARITY_SUFFIX;
use super::pin::Pins;
use super::{FileId, PackId, Remote, SegmentId};
use crate::codes::parity;
use crate::error::{Doing, Error, Result};
use crate::volume::local::{Disk, DiskFile, Open, PAGE_BYTES};
use crate::volume::stripe::Checked;

const OPEN_DESCRIPTORS: usize = 128;

/// Whole files kept in memory because their repair could not be written, or they have none.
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
    pub(super) disk: Arc<dyn Disk>,
    pub(super) access: Access,
    remote: Option<Arc<Remote>>,
    pub(super) pins: Mutex<Pins>,
    pub(super) descriptors: Mutex<LruCache<String, Arc<dyn DiskFile>>>,
    /// Files that are being appended to.
    pub(super) growing: Mutex<HashMap<String, Weak<Mutex<OpenFile>>>>,
    pub(super) images: Mutex<LruCache<String, Image>>,
    /// Held while a file is examined or removed, so that a repair never brings one back.
    pub(super) mending: Mutex<()>,
    /// The sizes that the spares should have.
    pub(super) spare_bytes: AtomicU64,
    pub(super) spare_pack_bytes: AtomicU64,
    /// Repairs that the journal has not counted yet.
    repairs: Mutex<u64>,
    /// Files found damaged since the last `take_findings`, and whether each is repaired.
    findings: Mutex<BTreeMap<String, bool>>,
}

/// The bytes of a file, with zeros for what could not be read.
#[derive(Debug, Default)]
pub(super) struct Salvaged {
    pub bytes: Vec<u8>,
    pub exists: bool,
    /// From the first byte that could not be read to the last. They may be there on another day.
    pub unread: Option<Range<usize>>,
}

impl Salvaged {
    pub fn is_complete(&self) -> bool {
        self.exists && self.unread.is_none()
    }
}

pub fn parity_name(name: &str) -> String {
    format!("{}.{PARITY_SUFFIX}", name.rsplit_once('.').map_or(name, |(stem, _)| stem))
}

impl PackStore {
    pub fn new(disk: Arc<dyn Disk>, access: Access) -> Self {
        Self {
            disk,
            access,
            remote: None,
            pins: Mutex::default(),
            descriptors: Mutex::new(LruCache::new(OPEN_DESCRIPTORS)),
            growing: Mutex::default(),
            images: Mutex::new(LruCache::new(KEPT_IMAGES)),
            mending: Mutex::new(()),
            spare_bytes: super::spare::MIN_BYTES.into(),
            spare_pack_bytes: 0.into(),
            repairs: Mutex::new(0),
            findings: Mutex::default(),
        }
    }

    pub fn disk(&self) -> &Arc<dyn Disk> {
        &self.disk
    }

    pub fn with_remote(self, remote: Remote) -> Self {
        Self { remote: Some(Arc::new(remote)), ..self }
    }

    pub fn remote(&self) -> Option<&Arc<Remote>> {
        self.remote.as_ref()
    }

    /// The volumes, if they are where `name` belongs.
    pub fn remote_for(&self, name: &str) -> Option<&Remote> {
        self.remote.as_deref().filter(|remote| remote.covers(name))
    }

    /// The size of the store's disk, or of its volumes if that is less.
    pub(super) fn smallest_disk_bytes(&self) -> u64 {
        let spaces = [self.disk.space().ok(), self.remote().and_then(|remote| remote.space())];
        spaces.into_iter().flatten().fold(u64::MAX, |least, space| least.min(space.total))
    }

    pub fn access(&self) -> Access {
        self.access
    }

    pub fn require_writable(&self) -> Result<()> {
        if self.access == Access::ReadWrite { Ok(()) } else { Err(Error::ReadOnly) }
    }

    /// Every file of a kind, also one of which only the parity is left.
    pub fn list<Id: FileId>(&self) -> Result<BTreeSet<Id>> {
        let mut names = self.names_in(Id::FOLDER)?;
        if let Some(remote) = self.remote() {
            names.retain(|name| !remote.covers(name));
            names.extend(remote.file_names());
        }
        Ok(names.iter().filter_map(|name| Id::in_path(name)).collect())
    }

    /// As [`PackStore::list`], with those that no manifest names, and those that have not left the folder.
    pub fn list_everywhere<Id: FileId>(&self) -> Result<BTreeSet<Id>> {
        let mut names = self.names_in(Id::FOLDER)?;
        names.extend(self.remote().into_iter().flat_map(|remote| remote.all_names()));
        Ok(names.iter().filter_map(|name| Id::in_path(name)).collect())
    }

    fn names_in(&self, folder: &str) -> Result<Vec<String>> {
        Ok(self.disk.list(folder).doing("list", folder)?.iter().map(|name| format!("{folder}/{name}")).collect())
    }

    /// The packs, segments and parity in the store's folder.
    pub fn local_names(&self) -> Result<Vec<String>> {
        Ok([self.names_in(PackId::FOLDER)?, self.names_in(SegmentId::FOLDER)?].concat())
    }

    /// Whether a file is still being appended to, and so may be ahead of its parity.
    pub fn is_growing(&self, name: &str) -> bool {
        self.growing.lock().get(name).is_some_and(|file| file.strong_count() > 0)
    }

    /// Whether a pack can be relied on, if that is better told without reading it.
    pub fn vouches_for(&self, name: &str) -> Option<bool> {
        self.remote_for(name)?.vouches_for(name)
    }

    /// Up to `len` bytes. Fewer say nothing of the file: [`PackStore::examine`] tells whether it ends
    /// there, is missing, or cannot be read.
    pub fn read_at(&self, name: &str, offset: u64, len: usize) -> Result<Vec<u8>> {
        if let Some(remote) = self.remote_for(name) {
            return remote.read_at(name, offset, len);
        }
        let cached = self.descriptors.lock().get(name).cloned();
        let Some(file) = cached.map_or_else(|| self.open_and_keep(name), |file| Ok(Some(file)))? else {
            return Ok(Vec::new());
        };
        let mut bytes = vec![0; len];
        let count = file.read_at(&mut bytes, offset).unwrap_or(0);
        bytes.truncate(count);
        Ok(bytes)
    }

    fn open_and_keep(&self, name: &str) -> Result<Option<Arc<dyn DiskFile>>> {
        // Opened under the lock, so that `forget` cannot slip in before the insert.
        let mut descriptors = self.descriptors.lock();
        let file = self.open(name)?;
        if let Some(file) = &file {
            descriptors.insert(name.to_owned(), Arc::clone(file));
        }
        Ok(file)
    }

    fn open(&self, name: &str) -> Result<Option<Arc<dyn DiskFile>>> {
        match self.disk.open(name, Open::Read) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            opened => opened.map(Some).doing("open", name),
        }
    }

    pub(super) fn salvage(&self, name: &str, max_bytes: usize) -> Result<Salvaged> {
        match self.remote_for(name) {
            Some(remote) => remote.salvage(name, max_bytes),
            None => self.salvage_local(name, max_bytes),
        }
    }

    pub(super) fn salvage_local(&self, name: &str, max_bytes: usize) -> Result<Salvaged> {
        let Some(file) = self.open(name)? else {
            return Ok(Salvaged::default());
        };
        let mut bytes = vec![0; file.len().doing("read", name)?.min(max_bytes as u64) as usize];
        let mut unread: Option<Range<usize>> = None;
        if file.read_at(&mut bytes, 0).is_err() {
            for (page, start) in bytes.chunks_mut(PAGE_BYTES).zip((0..).step_by(PAGE_BYTES)) {
                if file.read_page(page, start as u64).or_else(|_| file.read_page(page, start as u64)).is_err() {
                    page.fill(0);
                    unread = Some(unread.map_or(start, |earlier| earlier.start)..start + page.len());
                }
            }
        }
        Ok(Salvaged { bytes, exists: true, unread })
    }

    /// Drops what is cached of a file that has changed.
    pub(super) fn forget(&self, name: &str) {
        self.descriptors.lock().remove(name);
        self.images.lock().remove(name);
    }

    /// The length of a file in the store's folder; `None` if it is not there.
    pub fn local_len(&self, name: &str) -> Result<Option<u64>> {
        Ok(self.disk.status(name).doing("examine", name)?.map(|status| status.len))
    }

    /// The length of a file, wherever it is.
    pub fn len_of(&self, name: &str) -> Result<Option<u64>> {
        self.remote_for(name).map_or_else(|| self.local_len(name), |remote| Ok(remote.len_of(name)))
    }

    /// Closes every cached descriptor, so that a file deleted from outside is seen to be gone.
    pub fn reopen_files(&self) {
        self.descriptors.lock().clear();
    }

    /// Writes a whole file and its parity.
    pub fn write(&self, name: &str, bytes: &[u8], percent: u8) -> Result<()> {
        // The parity goes first: if a crash follows, it turns the old file into the new one.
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
            None => self.disk.replace(name, bytes).doing("write", name),
        };
        self.forget(name);
        replaced
    }

    /// As [`PackStore::note_repair`], for a file whose parity was written anew with it.
    pub fn note_rewritten(&self, name: &str) {
        self.note_replaced(&parity_name(name));
        self.note_repair(name);
    }

    /// Ends whatever damage was noted of a file that has been written anew.
    pub fn note_replaced(&self, name: &str) {
        self.findings.lock().entry(name.to_owned()).and_modify(|is_repaired| *is_repaired = true);
    }

    /// Logs and counts a repair that has been written.
    pub fn note_repair(&self, name: &str) {
        log::warn!("repaired {name}");
        *self.repairs.lock() += 1;
        self.findings.lock().insert(name.to_owned(), true);
    }

    /// As [`PackStore::note_repair`], for a repair that is made in many small steps.
    pub fn note_repair_once(&self, name: &str) {
        let is_noted = self.findings.lock().get(name) == Some(&true);
        if !is_noted {
            self.note_repair(name);
        }
    }

    /// Checks a file on each volume, and notes what is found.
    pub fn check_fragments(&self, name: &str, repair: bool) -> Result<()> {
        if let Some(checked) = self.remote().map(|remote| remote.check(name, repair)).transpose()?.flatten() {
            self.note_checked(name, &checked);
        }
        Ok(())
    }

    /// Catching up a volume that was away is reported, but is not counted as a repair.
    pub fn note_checked(&self, name: &str, Checked { bad, missing, repaired, .. }: &Checked) {
        if bad.len() + missing.len() > repaired.len() {
            self.note_damage(name);
        } else if !bad.is_empty() {
            self.note_repair(name);
        } else if !missing.is_empty() {
            self.findings.lock().insert(name.to_owned(), true);
        }
    }

    /// Notes damage that remains.
    pub fn note_damage(&self, name: &str) {
        self.findings.lock().insert(name.to_owned(), false);
    }

    /// The findings of a read-only store stay, as they stay true.
    pub fn take_findings(&self) -> BTreeMap<String, bool> {
        let mut findings = self.findings.lock();
        if self.access == Access::ReadOnly { findings.clone() } else { std::mem::take(&mut findings) }
    }

    pub fn was_found_damaged(&self, name: &str) -> bool {
        self.findings.lock().contains_key(name)
    }

    /// The files in which damage was found, and is still there.
    pub fn unrepaired(&self) -> Vec<String> {
        self.findings.lock().iter().filter(|(_, is_repaired)| !**is_repaired).map(|(name, _)| name.clone()).collect()
    }

    pub fn uncounted_repairs(&self) -> u64 {
        *self.repairs.lock()
    }

    /// Says that the journal now holds `count` of the uncounted repairs.
    pub fn repairs_counted(&self, count: u64) {
        *self.repairs.lock() -= count;
    }
}
