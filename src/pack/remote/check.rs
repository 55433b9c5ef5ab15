//! Checks the files on the volumes fragment by fragment. A scrub goes on with the bytes that this has downloaded.

use std::ops::Range;
use std::thread;

use super::Remote;
use super::spool::Spool;
use crate::error::Result;
use crate::pack::{Depth, FileId, PackId, PackStore, SegmentId};
use crate::volume::local::roomiest_file;
use crate::volume::stripe::Checked;

/// While this is held, what a scrub reads twice is downloaded once.
pub struct Spooling<'a>(Option<&'a Remote>);

impl Drop for Spooling<'_> {
    fn drop(&mut self) {
        self.0.inspect(|remote| *remote.spool.lock() = None);
    }
}

impl Remote {
    /// Compares every fragment of a file with what it should be. `None` if the file is missing. The file comes with the
    /// verdict if its hash agrees.
    pub fn check(&self, name: &str, repair: bool) -> Result<Option<(Checked, Option<Vec<u8>>)>> {
        let _still = self.hold_still(name);
        let former = self.former_for(name);
        let listed = self.view.read().files.get(name).cloned();
        if let Some(sound) = listed.and_then(|file| former.as_deref().unwrap_or(&self.stripe).check_listed(&file)) {
            return Ok(Some(sound));
        }
        let checked = self.if_there(name, |stripe| stripe.check_and_get(name, repair))?;
        match &checked {
            None => self.require_same_manifest()?,
            Some((Checked { bad, missing, repaired, .. }, _)) => {
                if let Some(file) = self.view.write().files.get_mut(name) {
                    file.lagging = missing.iter().any(|volume| !repaired.contains(volume));
                }
                bad.iter().for_each(|volume| log::warn!("{name} is damaged on the volume {volume}"));
            }
        }
        Ok(checked)
    }

    pub(super) fn forget_spooled(&self, name: &str) {
        self.spool.lock().iter_mut().for_each(|(_, spool)| spool.forget(name));
    }

    /// Only the scrub's own thread sees the spool. Its bytes may be days old, and a writer that read them would take
    /// them for proof that the volumes still have a chunk.
    pub(super) fn with_spool<T>(&self, visit: impl FnOnce(&mut Spool) -> T) -> Option<T> {
        self.spool.lock().as_mut().filter(|(owner, _)| *owner == thread::current().id()).map(|(_, spool)| visit(spool))
    }
}

impl PackStore {
    /// For the one scrub that runs. A dry one takes no room on the store's disk.
    pub fn start_spooling(&self, depth: Depth) -> Spooling<'_> {
        let remote = self.remote().map(|remote| &**remote);
        let offered = || (depth != Depth::DryScrub).then(|| self.disk().nameless_file()).flatten();
        let spool = || Spool::new(roomiest_file(offered()));
        Spooling(remote.inspect(|remote| *remote.spool.lock() = Some((thread::current().id(), spool()))))
    }

    /// Checks a file on each volume, notes what is found, and returns the file if its hash agrees.
    pub fn check_fragments(&self, name: &str, repair: bool) -> Result<Option<Vec<u8>>> {
        let checked = self.remote().map(|remote| remote.check(name, repair)).transpose()?.flatten();
        Ok(checked.and_then(|(checked, bytes)| {
            self.findings.note_checked(name, &checked);
            bytes
        }))
    }

    /// As [`PackStore::check_fragments`], unless this scrub has done that already and has kept the file.
    pub(in crate::pack) fn check_fragments_once(&self, name: &str, repair: bool) -> Result<Option<Vec<u8>>> {
        let Some(remote) = self.remote() else { return Ok(None) };
        if let Some(bytes) = remote.with_spool(|spool| spool.whole(name)).flatten() {
            return Ok(Some(bytes));
        }
        let Some(bytes) = self.check_fragments(name, repair)? else { return Ok(None) };
        // A scrub goes through the journal several times, and through a pack once more for its chunks.
        if SegmentId::in_path(name).is_some() {
            remote.with_spool(|spool| spool.keep_whole(name, &bytes));
        } else if PackId::in_path(name).is_some_and(|pack| pack.name() == name) {
            remote.with_spool(|spool| spool.hold(name, &bytes));
        }
        Ok(Some(bytes))
    }

    /// Checks the fragments of a pack before the scrub gets to it, and keeps it until then. Returns the bytes that it
    /// has downloaded, which are none if there is no room for them.
    pub fn check_ahead(&self, pack: PackId, depth: Depth) -> Result<u64> {
        let name = pack.name();
        let Some((remote, (len, _))) = self.remote_for(&name).and_then(|it| Some((it, it.whole(&name)?))) else {
            return Ok(0);
        };
        if remote.with_spool(|spool| spool.has_room(len)) != Some(true) {
            return Ok(0);
        }
        if let Some(bytes) = self.check_fragments(&name, self.may_repair(depth))? {
            remote.with_spool(|spool| spool.keep_whole(&name, &bytes));
        }
        Ok(len)
    }

    /// Keeps parts of the pack that the scrub has just examined, and lets the rest go.
    pub fn keep_for_scrub(&self, pack: PackId, parts: &[Range<usize>]) {
        self.remote().and_then(|remote| remote.with_spool(|spool| spool.keep_parts(&pack.name(), parts)));
    }
}
