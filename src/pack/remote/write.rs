//! Changes the volumes: files first, then the manifest that names them, and only then deletions.

use std::time::{Duration, Instant};

use xxhash_rust::xxh3::xxh3_128;

use super::{Remote, View};
use crate::error::Result;
use crate::locks;
use crate::pack::{FileId, Manifest, ManifestId, PackId, SegmentId, parity_name};
use crate::volume::stripe::{ListedFile, Presence};

const RENEW_EVERY: Duration = Duration::from_secs(10);

impl Remote {
    pub fn renew(&self) -> Result<()> {
        locks::assert_may_wait_for_volumes();
        self.stripe.renew()?;
        *self.renewed.lock() = Instant::now();
        Ok(())
    }

    /// Renews the lease if that is due. Call it often during long work.
    pub fn keep_lease(&self) -> Result<()> {
        let is_due = self.renewed.lock().elapsed() > RENEW_EVERY;
        if is_due { self.renew() } else { Ok(()) }
    }

    /// Whether a renewal has been under way for so long that the volumes must be hung.
    pub(in crate::pack) fn is_silent(&self) -> bool {
        self.renewed.lock().elapsed() > 2 * RENEW_EVERY
    }

    pub fn measure_space(&self) {
        let space = self.stripe.space();
        *self.space.lock() = space;
    }

    pub fn put(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let _still = self.hold_still(name);
        self.put_on_stripe(name, bytes)
    }

    /// Puts a file unless every volume that is online has its part of these very bytes. Returns whether it did.
    pub fn put_unless_complete(&self, name: &str, bytes: &[u8]) -> Result<bool> {
        if self.complete(name) == Some((bytes.len() as u64, xxh3_128(bytes))) {
            return Ok(false);
        }
        self.put(name, bytes).map(|()| true)
    }

    pub(super) fn put_on_stripe(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let size = bytes.len() as u64;
        let hash = xxh3_128(bytes);
        let mut entry = ListedFile {
            name: name.to_owned(),
            size,
            hash,
            presence: Presence::Partial,
            lagging: false,
            lacking: 0,
            cut_to: None,
            sole_stamp: None,
        };
        let online = self.online();
        let is_new = {
            let view = &mut *self.view.write();
            let is_new = view.online == online && !view.files.contains_key(name) && !view.manifest.covers(name);
            // List the file before sending it, so that a sweep finds whatever a failed put leaves behind.
            view.files.entry(name.to_owned()).or_insert_with(|| entry.clone()).sole_stamp = None;
            is_new
        };
        locks::assert_may_wait_for_volumes();
        let put = if is_new { self.stripe.put_new(name, bytes) } else { self.stripe.put(name, bytes).map(|()| None) };
        self.forget_spooled(name);
        entry.sole_stamp = put?;
        entry.presence = Presence::Whole;
        let online = self.online();
        let view = &mut *self.view.write();
        view.online.retain(|volume| online.contains(volume));
        view.distrusted.remove(name);
        view.note_moved(name);
        view.files.insert(name.to_owned(), entry);
        Ok(())
    }

    pub(in crate::pack) fn condemn(&self, name: &str) {
        self.view.write().condemned.extend(PackId::in_path(name));
    }

    /// Whether the file is a pack, or its parity, that has not been proved to be unneeded.
    pub(in crate::pack) fn may_be_needed(&self, name: &str) -> bool {
        PackId::in_path(name).is_some_and(|pack| !self.view.read().condemned.contains(&pack))
    }

    pub fn note_delivery(&self, name: &str, is_sound: bool) {
        let mut view = self.view.write();
        if is_sound {
            view.delivered.extend(PackId::in_path(name));
        } else {
            // The file was sent damaged. Condemned packs may be unneeded only because their chunks were copied into it,
            // so keep them all.
            view.condemned.clear();
        }
    }

    pub fn take_delivered(&self, name: &str) -> bool {
        PackId::in_path(name).is_some_and(|pack| self.view.write().delivered.remove(&pack))
    }

    /// Whether the newest manifest that anyone may find is the one that we go by, bears our generation,
    /// and is on every volume that is online.
    pub fn is_fenced(&self) -> bool {
        let is_complete = self.complete(&self.manifest_name()).is_some();
        let view = self.view.read();
        is_complete && view.manifest_id == view.last_manifest_id && view.manifest_id.generation() == self.generation
    }

    /// Makes `manifest` the state of the store. Every file that it names is on the volumes.
    pub fn publish(&self, mut manifest: Manifest) -> Result<()> {
        manifest.link = self.link();
        let id = {
            let mut view = self.view.write();
            view.last_manifest_id = view.last_manifest_id.next(self.generation);
            view.last_manifest_id
        };
        self.put(&id.name(), &manifest.to_bytes())?;
        self.renew()?;
        let mut view = self.view.write();
        (view.manifest_id, view.manifest) = (id, manifest);
        Ok(())
    }

    /// The old manifests, and the files that neither the manifest names nor `is_wanted` keeps. There
    /// are none until the newest manifest is ours.
    pub(in crate::pack) fn garbage(&self, is_wanted: impl Fn(&str) -> bool) -> Vec<String> {
        if !self.is_fenced() {
            return Vec::new();
        }
        let (unnamed, manifest_id) = {
            let view = self.view.read();
            (Vec::from_iter(view.unnamed().cloned()), view.manifest_id)
        };
        let keeps_all = self.has_kept_state();
        let is_garbage = |file: &ListedFile| -> bool {
            let name = &file.name;
            let is_data = PackId::in_path(name).is_some() || SegmentId::in_path(name).is_some();
            let is_left_over = file.presence == Presence::Deleted;
            let is_unused = is_data && (is_left_over || !(keeps_all || is_wanted(name)));
            (!is_left_over || file.lagging)
                && (is_unused || ManifestId::in_path(name).is_some_and(|id| id < manifest_id))
        };
        let garbage = Vec::from_iter(unnamed.into_iter().filter(is_garbage).map(|file| file.name));
        // A manifest that was published meanwhile may name some of them.
        if self.view.read().manifest_id == manifest_id { garbage } else { Vec::new() }
    }

    /// Deletes files from the volumes. The lease is renewed first, so that a writer who has lost it deletes nothing.
    pub(in crate::pack) fn remove(&self, names: Vec<String>) -> Result<()> {
        if !names.is_empty() {
            self.renew()?;
        }
        for name in names {
            self.keep_lease()?;
            let _still = self.hold_still(&name);
            let is_unmoved = self.former_for(&name).is_some();
            let listed = self.view.read().files.get(&name).cloned().filter(|_| !is_unmoved);
            self.remove_from_former(&name)?;
            listed.map_or_else(|| self.stripe.delete(&name), |file| self.stripe.delete_listed(&file))?;
            self.forget_spooled(&name);
            self.view.write().files.remove(&name);
        }
        let View { condemned, files, .. } = &mut *self.view.write();
        condemned.retain(|pack| [pack.name(), parity_name(&pack.name())].iter().any(|name| files.contains_key(name)));
        Ok(())
    }
}
