//! The only ways in which a pack or a segment leaves a store. Callers bring the proof.

use std::io;

use super::{FileId, PackId, PackStore, SegmentId, parity_name};
use crate::codes::parity;
use crate::error::{Doing, Result};
use crate::volume::local::DRAFT_SUFFIX;

/// Where files go that nothing explains. No command reads or deletes them.
pub const ASIDE_FOLDER: &str = "aside";

/// Many may be set aside in one second, and the clock may repeat itself.
fn name_aside(name: &str) -> Result<String> {
    let now = jiff::Timestamp::now().as_second();
    let nonce = super::StoreId::random()?.to_string();
    Ok(format!("{ASIDE_FOLDER}/{now}-{nonce:.8}-{}", name.replace('/', "-")))
}

impl PackStore {
    /// Deletes a file and its parity. A crash may bring them back. The volumes keep them until a
    /// manifest no longer names them.
    pub fn remove(&self, name: &str) -> Result<()> {
        self.remote().inspect(|remote| remote.condemn(name));
        if self.pins.lock().defer(name) { Ok(()) } else { self.remove_local(name) }
    }

    pub(super) fn remove_local(&self, name: &str) -> Result<()> {
        self.dispose(name, || {
            self.disk.remove(&parity_name(name)).doing("remove", name)?;
            self.recycle(name);
            self.disk.remove(name).doing("remove", name)
        })
    }

    /// Moves a file and its parity to where nothing reads or deletes them.
    pub fn set_aside(&self, name: &str) -> Result<()> {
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
        self.dispose(name, || self.move_aside(name))
    }

    /// Takes no lock, so the caller must own the name.
    pub(super) fn move_aside(&self, name: &str) -> Result<()> {
        let aside = name_aside(name)?;
        for (from, to) in [(name, &aside), (&parity_name(name), &parity_name(&aside))] {
            match self.local_len(from)?.map(|_| self.disk.rename(from, to)) {
                Some(Ok(())) => {
                    log::warn!("moved {from} to {to} in the store; delete it there when nothing is missing")
                }
                Some(Err(error)) if error.kind() != io::ErrorKind::NotFound => Err(error).doing("set aside", from)?,
                _ => {}
            }
        }
        Ok(())
    }

    fn dispose(&self, name: &str, how: impl FnOnce() -> Result<()>) -> Result<()> {
        self.require_writable()?;
        let _mending = self.mending.lock();
        // It may still be waiting for its parity, and must then not be written again.
        let growing = self.growing.lock().remove(name).and_then(|file| file.upgrade());
        growing.inspect(|file| file.lock().disown());
        let disposed = how();
        self.forget(name);
        disposed
    }

    /// Deletes the half-written files that a crash left.
    pub fn remove_drafts(&self) -> Result<()> {
        for folder in ["", PackId::FOLDER, SegmentId::FOLDER] {
            for name in self.disk.list(folder).doing("list", folder)?.iter().filter(|name| name.contains(DRAFT_SUFFIX))
            {
                self.disk.remove(format!("{folder}/{name}").trim_start_matches('/')).doing("remove", name)?;
            }
        }
        Ok(())
    }
}
