//! The volumes that a store is moving from. They are only read and emptied: all that is written goes to the new set.
//!
//! A file leaves them only when every new volume has its fragment. So at each moment it is whole on one set, with all
//! the margin that this set gives.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::MutexGuard;

use super::{KEYS_PREFIX, Remote, View};
use crate::error::{Error, Result};
use crate::pack::{FileId, Link, ManifestId, PackId};
use crate::volume::stripe::{Connected, ListedFile, Presence, sets};
use crate::volume::{Address, Stripe, VolumeError, VolumeSet};

/// What a store has of the set that it is leaving.
#[derive(Clone)]
pub struct Former {
    pub volumes: Vec<Connected>,
    /// `None` once it holds no file, and if too few of its volumes were there when the store was opened. Its files then
    /// count as missing, as those of a plain store do that are away.
    pub stripe: Option<Arc<Stripe>>,
}

/// What a move does with a file that is damaged beyond what the former set can mend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IfDamaged {
    Stay,
    /// Moves what is left of it, unless a volume that is away might make up for the damage.
    Move,
}

/// What the former set has of the store's files.
#[derive(Default)]
pub(super) struct Left {
    files: BTreeMap<String, ListedFile>,
    /// Those of `files` that are read there, as the new set has no better copy.
    unmoved: BTreeSet<String>,
}

impl View {
    /// Adds the former set's listing to that of the new set.
    pub(super) fn add_former(&mut self, listed: Vec<ListedFile>) {
        self.left = Left::default();
        for file in listed {
            // The new set has had manifests and key files of its own from the start.
            let is_data = ManifestId::in_path(&file.name).is_none() && !file.name.starts_with(KEYS_PREFIX);
            if !is_data || !sets::is_in_own_folder(&file.name) || file.presence < Presence::Unreachable {
                continue;
            }
            // Other bytes under the same name are a repair, and the same bytes on too few volumes a copy that was cut
            // short.
            let is_better = |new: &ListedFile| {
                new.presence > file.presence
                    || (new.presence == Presence::Whole && (!new.lagging || new.hash != file.hash))
            };
            if !self.files.get(&file.name).is_some_and(is_better) {
                self.left.unmoved.insert(file.name.clone());
                self.files.insert(file.name.clone(), file.clone());
            }
            self.left.files.insert(file.name.clone(), file);
        }
    }

    /// The former set's files as they were last seen.
    pub(super) fn last_seen_in_former(&self) -> Vec<ListedFile> {
        self.left.files.values().cloned().collect()
    }

    pub(super) fn note_moved(&mut self, name: &str) {
        self.left.unmoved.remove(name);
    }
}

impl Remote {
    /// How this set stands to another, by the newest manifest.
    pub fn link(&self) -> Option<Link> {
        self.view.read().link.clone()
    }

    /// Sets what the next manifest says of another set.
    pub fn set_link(&self, link: Option<Link>) {
        self.view.write().link = link;
    }

    pub fn set_former(&self, former: Former) -> Result<()> {
        *self.former.write() = Some(former);
        self.relist()
    }

    pub fn former_stripe(&self) -> Option<Arc<Stripe>> {
        self.former.read().as_ref()?.stripe.clone()
    }

    pub fn former_volumes(&self) -> Vec<Connected> {
        self.former.read().as_ref().map(|former| former.volumes.clone()).unwrap_or_default()
    }

    /// Whether the store is still on its way here, from other volumes or from its own folder.
    pub fn is_moving(&self) -> bool {
        let view = self.view.read();
        view.link.is_some() || view.manifest.segments.is_empty()
    }

    /// The bytes that the former set still has.
    pub fn unmoved_bytes(&self) -> u64 {
        self.view.read().left.files.values().map(|file| file.size).sum()
    }

    /// The former set, if that is where a file is read.
    pub(super) fn former_for(&self, name: &str) -> Option<Arc<Stripe>> {
        self.former_stripe().filter(|_| self.view.read().left.unmoved.contains(name))
    }

    /// Reads a file where it is. It may have been moved since that was seen, here or by another machine.
    pub(super) fn read_either<T>(
        &self,
        name: &str,
        read: impl Fn(&Stripe) -> Result<T, VolumeError>,
    ) -> Result<T, VolumeError> {
        let Some(former) = self.former_for(name) else { return read(&self.stripe) };
        read(&former).or_else(|failure| read(&self.stripe).map_err(|_| failure))
    }

    /// Keeps the mover from a file that the former set has.
    pub(super) fn hold_still(&self, name: &str) -> Option<MutexGuard<'_, ()>> {
        let is_left = self.view.read().left.files.contains_key(name);
        is_left.then(|| self.moving.lock())
    }

    /// The caller holds the file still.
    pub(super) fn remove_from_former(&self, name: &str) -> Result<()> {
        let listed = self.view.read().left.files.get(name).cloned();
        if let Some((former, file)) = self.former_stripe().zip(listed) {
            former.delete_listed(&file)?;
            let left = &mut self.view.write().left;
            left.files.remove(name);
            left.unmoved.remove(name);
        }
        Ok(())
    }

    /// The first file of the former set whose name comes after `name`, and its size.
    pub fn next_unmoved(&self, name: &str) -> Option<(String, u64)> {
        let view = self.view.read();
        let mut later = view.left.files.range(name.to_owned()..).filter(|(other, _)| *other != name);
        later.next().map(|(name, file)| (name.clone(), file.size))
    }

    /// Copies a file to the new set and deletes it from the former. Returns false, and does neither, if it is in doubt:
    /// out of reach, or damaged.
    pub fn move_file(&self, name: &str, if_damaged: IfDamaged) -> Result<bool> {
        self.notice_volumes()?;
        let (Some(_still), Some(former)) = (self.hold_still(name), self.former_stripe()) else { return Ok(true) };
        self.require_all_online()?;
        let is_left = self.view.read().left.files.contains_key(name);
        if is_left && (self.former_for(name).is_some() || self.complete(name).is_none()) {
            let fetched = match self.read_either(name, |stripe| stripe.get(name)) {
                Err(VolumeError::OutOfReach { .. }) => return Ok(false),
                fetched => fetched?,
            };
            let may_be_damaged = if_damaged == IfDamaged::Move && former.absent().is_empty();
            if !fetched.doubtful.is_empty() && !may_be_damaged {
                return Ok(false);
            }
            self.put_on_stripe(name, &fetched.bytes)?;
            if let Err(error) = self.require_all_online() {
                self.view.write().files.entry(name.to_owned()).and_modify(|file| file.lagging = true);
                return Err(error);
            }
        }
        self.remove_from_former(name).map(|()| true)
    }

    /// Fails unless every volume is online. One that has missed a write is not.
    pub fn require_all_online(&self) -> Result<()> {
        match self.stripe.absent().into_iter().next() {
            None => Ok(()),
            Some(volume) => Err(Error::Failed(format!(
                "the move waits for {} ({}); bring it back, make room on it or run `mendfs volume replace`, and then mount \
                 the store or run the command again",
                volume.name(),
                volume.reason.unwrap_or_default()
            ))),
        }
    }

    /// A former set that is out of reach may be given up only when the store needs nothing of it.
    fn require_all_files(&self, former: &VolumeSet) -> Result<()> {
        let manifest = self.manifest();
        let packs = manifest.runs().iter().flat_map(|run| run.start().0..=run.end().0).map(|pack| PackId(pack).name());
        let mut files = manifest.segments.iter().map(|(segment, _)| segment.name()).chain(packs);
        files.find(|name| self.whole(name).is_none()).map_or(Ok(()), |name| {
            Err(Error::Failed(format!(
                "{name} has not moved, and too few of the earlier volumes are there ({}); bring them back and open the \
                 store again, or give up the files that need them with `mendfs reclaim --accept-loss`",
                Address::list(&former.addresses)
            )))
        })
    }

    /// Lets go of a former set that has no file left, and returns the volumes on which some of it stays. The caller
    /// keeps other manifests from being published meanwhile.
    pub fn leave_former(&self) -> Result<Vec<Address>> {
        let (Some(Link::Former(set) | Link::Emptied(set)), None) = (self.link(), self.next_unmoved("")) else {
            return Ok(Vec::new());
        };
        if self.former_stripe().is_none() && self.link() != Some(Link::Emptied(set.clone())) {
            self.require_all_files(&set)?;
        }
        // A set that is half erased does not open, so every volume is first told that it need not.
        self.set_link(Some(Link::Emptied(set.clone())));
        self.publish(self.manifest())?;
        self.require_all_online()?;
        self.former.write().iter_mut().for_each(|former| former.stripe = None);
        let unerased = sets::erase(&self.former_volumes(), set.id(), self.stripe.timing());
        self.set_link(None);
        self.publish(self.manifest()).inspect_err(|_| self.set_link(Some(Link::Emptied(set))))?;
        *self.former.write() = None;
        Ok(unerased)
    }
}
