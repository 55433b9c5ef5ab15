//! The state that a mirror keeps when its source has lost a pack, as that may have older versions of the lost files.
//!
//! While it is kept, no pack or segment is deleted from the mirror.

use super::Remote;
use crate::error::{Error, Result};
use crate::pack::Manifest;

const KEPT_FILE: &str = "kept/before-loss.head";

impl Remote {
    pub fn has_kept_state(&self) -> bool {
        let is_mirror = self.view.read().manifest.mirrored.is_some();
        is_mirror && self.size_of(KEPT_FILE).is_some()
    }

    /// Keeps the current state, unless there is none, or an earlier one is kept.
    pub fn keep_state(&self) -> Result<()> {
        let manifest = self.manifest();
        let is_due = !manifest.segments.is_empty() && self.size_of(KEPT_FILE).is_none();
        if is_due { self.put(KEPT_FILE, &manifest.to_bytes()) } else { Ok(()) }
    }

    pub fn drop_kept_state(&self) -> Result<()> {
        self.remove(self.names_under(KEPT_FILE))
    }

    /// For a reader, who then sees the kept state in place of the newest.
    pub fn go_back_to_kept(&self) -> Result<()> {
        let file = self.has_kept_state().then(|| self.stripe.get(KEPT_FILE)).transpose()?;
        let none = || Error::NoStore("these volumes keep no state from before a loss; attach them as usual".to_owned());
        self.view.write().manifest = file.and_then(|file| Manifest::from_bytes(&file.bytes)).ok_or_else(none)?;
        Ok(())
    }
}
