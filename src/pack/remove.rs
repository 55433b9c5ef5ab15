//! How a file is unlinked or moved aside. `delete.rs` decides whether that may be done to a pack or a segment.

use super::folder::name_aside;
use super::{FileId, PackId, PackStore, SPARES_FOLDER, SegmentId, parity_name};
use crate::codes::parity;
use crate::error::{Doing, Result};
use crate::volume::local::DRAFT_SUFFIX;

impl PackStore {
    /// Deletes a file and its parity from the store's folder. A crash may bring them back.
    pub(super) fn remove_local(&self, name: &str) -> Result<()> {
        self.dispose(name, || {
            self.disk().remove(&parity_name(name)).doing("remove", name)?;
            self.recycle(name);
            self.disk().remove(name).doing("remove", name)
        })
    }

    /// Moves a file and its parity to where nothing reads or deletes them.
    pub(super) fn set_aside(&self, name: &str) -> Result<()> {
        self.set_aside_local(name)?;
        let Some(remote) = self.remote() else { return Ok(()) };
        let aside = name_aside(name)?;
        for (from, to) in [(name, &aside), (&parity_name(name), &parity_name(&aside))] {
            let found = remote.salvage(from, parity::MAX_ENCODED_LEN)?;
            if found.exists {
                log::warn!("moving {from} to {to} on the volumes; delete it there when nothing is missing");
                remote.put(to, &found.bytes)?;
            }
        }
        remote.condemn(name);
        Ok(())
    }

    pub(super) fn set_aside_local(&self, name: &str) -> Result<()> {
        self.dispose(name, || self.folder.move_aside(name))
    }

    fn dispose(&self, name: &str, how: impl FnOnce() -> Result<()>) -> Result<()> {
        self.require_writable()?;
        let _mending = self.mending.lock();
        // An appender may still hold the file, waiting to write its parity. Disown it, or that would bring the file
        // back.
        let growing = self.growing.lock().remove(name).and_then(|file| file.upgrade());
        growing.inspect(|file| file.lock().disown());
        let disposed = how();
        self.forget(name);
        disposed
    }

    /// Deletes the half-written files that a crash left.
    pub fn remove_drafts(&self) -> Result<()> {
        for folder in ["", PackId::FOLDER, SegmentId::FOLDER, SPARES_FOLDER] {
            self.disk()
                .remove_drafts(folder, &|name| name.contains(DRAFT_SUFFIX))
                .doing("remove the drafts in", folder)?;
        }
        Ok(())
    }
}
