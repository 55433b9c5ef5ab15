//! The one place where a pack or a segment is deleted: from the store's folder, its volumes, or a mirror.
//!
//! A file is deleted only when the file set does not name it, no spare lists it and no copy is being made of it. Its
//! caller says why nothing needs its bytes. A file that nothing explains is set aside instead.
//!
//! On volumes a file also waits until the newest manifest is ours and does not name it, and the
//! lease has been renewed since both were seen. Whoever takes the lease later finds that manifest,
//! so a writer that is paused at any point deletes nothing that the next one needs.

use super::file_set::FileSet;
use super::{FileId, Manifest, PackId, PackStore, Remote, SegmentId, parity_name};
use crate::error::{Error, Result};

/// Why nothing needs a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proof {
    /// The journal has dropped the pack, and it holds no chunk that the store lacks, or the user has given that up.
    Dropped,
    /// A later checkpoint says all that the segment does.
    Restated,
    /// The file lies beyond the journal's end, where a crash or an unfinished mirroring has left it.
    NeverCommitted,
}

/// While a `Pin` is held, deletions of packs and segments are put off.
pub struct Pin<'a>(&'a FileSet);

impl FileSet {
    /// Deletes a file and its parity, once no spare needs it. Its fragments on the volumes go at a later
    /// [`FileSet::sweep`].
    pub fn delete(&self, name: &str, proof: Proof) -> Result<()> {
        let agrees = match proof {
            Proof::Dropped => PackId::in_path(name).is_some(),
            Proof::Restated => SegmentId::in_path(name).is_some(),
            Proof::NeverCommitted => true,
        };
        require(agrees && !self.names(name), name)?;
        // Only what was committed is in a spare, and only the name of what was not is ever used again.
        if proof != Proof::NeverCommitted && self.keep_for_spares(name)? { Ok(()) } else { self.delete_uncovered(name) }
    }

    /// The second half of [`FileSet::delete`], for a file that no spare lists.
    pub(super) fn delete_uncovered(&self, name: &str) -> Result<()> {
        require(!self.names(name), name)?;
        self.pack_store.remote().inspect(|remote| remote.condemn(name));
        self.remove_unless_pinned(name.to_owned())
    }

    /// Moves a file and its parity to where nothing reads or deletes them.
    pub fn set_aside(&self, name: &str) -> Result<()> {
        require(!self.names(name), name)?;
        self.disown_spares(name)?;
        self.pack_store.set_aside(name)
    }

    /// Deletes the copy in the store's folder of a file that is empty, or that the volumes were seen to have.
    pub fn delete_local_copy(&self, name: &str) -> Result<()> {
        require(!self.pack_store.is_local(name), name)?;
        self.pack_store.remove_local(name)
    }

    /// As [`FileSet::delete_local_copy`], for a copy that may hold more than the volumes do.
    pub fn set_aside_local_copy(&self, name: &str) -> Result<()> {
        require(!self.pack_store.is_local(name), name)?;
        self.pack_store.set_aside_local(name)
    }

    /// Deletes from the store's volumes, or from a mirror's, the old manifests and the files that the newest
    /// does not name. `next` is the manifest that the caller has pinned and is about to publish.
    pub fn sweep(&self, volumes: &Remote, next: Option<&Manifest>) -> Result<()> {
        // A mirror may have the last copy of a chunk that the store has lost. That is known only when all is sent, so
        // its older packs stay until then.
        let is_own = self.pack_store.remote().is_some_and(|own| std::ptr::eq(&**own, volumes));
        let is_pinned_by_others = || self.pins.lock().count > usize::from(next.is_some());
        let last_pack = next.filter(|_| !is_own).map(|_| volumes.manifest().last_pack);
        let is_wanted = |name: &str| {
            next.is_some_and(|next| next.names(name))
                || PackId::in_path(name).is_some_and(|pack| Some(pack) <= last_pack)
                || (is_own && (volumes.may_be_needed(name) || is_pinned_by_others()))
        };
        volumes.remove(volumes.garbage(is_wanted))
    }

    /// Deletes a pack from the volumes although their manifest still names it. This is the way out
    /// for volumes that are too full to take a new manifest.
    pub fn delete_before_manifest(&self, pack: PackId) -> Result<()> {
        let name = pack.name();
        require(self.awaits_sweep(pack) && !self.names(&name), &name)?;
        self.pack_store.remote().map_or(Ok(()), |volumes| volumes.remove(vec![parity_name(&name), name]))
    }

    /// Whether a pack has been deleted, and only its fragments on the volumes are left.
    pub fn awaits_sweep(&self, pack: PackId) -> bool {
        self.pack_store.remote().is_some_and(|remote| !remote.may_be_needed(&pack.name()))
    }

    pub fn pin(&self) -> Pin<'_> {
        self.pins.lock().count += 1;
        Pin(self)
    }

    pub fn is_pinned(&self) -> bool {
        self.pins.lock().count > 0
    }

    /// Whether a file has been deleted, and is still there only because of a pin or a spare.
    pub fn awaits_removal(&self, name: &str) -> bool {
        self.awaits_spares(name) || self.pins.lock().deferred.iter().any(|deferred| deferred == name)
    }

    fn remove_unless_pinned(&self, name: String) -> Result<()> {
        let mut pins = self.pins.lock();
        if pins.count > 0 {
            pins.deferred.push(name);
            return Ok(());
        }
        drop(pins);
        self.pack_store.remove_local(&name)
    }
}

impl PackStore {
    /// Sets aside any file that has this name, so that a new file never overwrites one.
    pub(super) fn clear_the_way(&self, name: &str) -> Result<()> {
        self.require_writable()?;
        self.folder.move_aside(name)
    }

    /// Deletes a file that a writer has made and never added a byte to, so that no record can name it.
    pub(super) fn discard_unwritten(&self, name: &str) -> Result<()> {
        self.remove_local(name)
    }
}

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        let mut pins = self.0.pins.lock();
        pins.count -= 1;
        let deferred = std::mem::take(&mut pins.deferred);
        drop(pins);
        for name in deferred {
            if let Err(error) = self.0.remove_unless_pinned(name) {
                log::warn!("{error}");
            }
        }
    }
}

/// Fails unless `is_proved`. A proof that the file set contradicts is our own bug: a debug build panics, and a release
/// build keeps the file and returns an error, as a panic would lose what is not saved yet.
#[track_caller]
fn require(is_proved: bool, name: &str) -> Result<()> {
    debug_assert!(is_proved, "{name} was to be deleted without proof");
    if is_proved { Ok(()) } else { Err(Error::Unproved(name.to_owned())) }
}
