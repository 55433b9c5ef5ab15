//! Checks a whole file against its parity, and repairs either from the other.
//!
//! What the parity cannot repair comes from a spare, or from a mirror. A repair counts only if the hash of the whole
//! file agrees, and it replaces the file atomically.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::examined::{Condition, Examined, judge, overlay};
use super::folder::Salvaged;
use super::replica::Replica;
use super::{FileId, PackId, PackStore, Remote, SegmentId, parity_name};
use crate::codes::parity::{self, Header};
use crate::error::Result;
use crate::locks;
use crate::volume::local::PAGE_BYTES;

/// How long reads are served from a failed or unwritten repair before it is tried again.
const IMAGE_LIFE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    /// Checks the data, and the parity only if the data was damaged.
    Data,
    /// Checks every byte of both.
    Scrub,
    /// As `Scrub`, but writes nothing.
    DryScrub,
}

/// Is given a file as its parity leaves it, and returns a better start for it if there is one.
type Supply<'a> = &'a mut dyn FnMut(&Examined) -> Result<Option<Replica>>;

impl PackStore {
    /// Whether a check of this depth writes its repairs.
    pub(super) fn may_repair(&self, depth: Depth) -> bool {
        self.is_writable() && depth != Depth::DryScrub
    }

    pub fn examine(&self, name: &str, depth: Depth) -> Result<Examined> {
        self.examine_with_spares(name, depth, |found| !matches!(found, Condition::Sound | Condition::Repairable))
    }

    /// As [`PackStore::examine`], for a file that is known to lack something. A pack that agrees with its parity may
    /// still be an older copy, or another pack.
    pub fn examine_suspect(&self, name: &str, depth: Depth) -> Result<Examined> {
        if PackId::in_path(name).is_some() {
            self.examine_with_spares(name, depth, |_| true)
        } else {
            self.examine(name, depth)
        }
    }

    fn examine_with_spares(&self, name: &str, depth: Depth, is_due: impl Fn(Condition) -> bool) -> Result<Examined> {
        let mut hurt = Vec::new();
        let examined = self.examine_with(name, depth, &mut |found| match is_due(found.data) {
            true => locks::while_recovering(|| self.rebuild(name, &found.bytes, &mut hurt)),
            false => Ok(None),
        })?;
        let repair = |name: &String| self.examine_with(name, Depth::Scrub, &mut |_| Ok(None)).map(drop);
        if examined.data == Condition::Repaired {
            locks::while_recovering(|| hurt.iter().try_for_each(repair))?;
        }
        Ok(examined)
    }

    /// Repairs a file from bytes that the caller has checked.
    pub fn mend_from(&self, name: &str, replica: Replica, depth: Depth) -> Result<Examined> {
        let mut replica = Some(replica);
        self.examine_with(name, depth, &mut |found| Ok(replica.take().filter(|it| !found.bytes.starts_with(&it.bytes))))
    }

    fn examine_with(&self, name: &str, depth: Depth, supply: Supply<'_>) -> Result<Examined> {
        let may_write = self.may_repair(depth);
        if may_write {
            self.give_back_carried(name)?;
        }
        // Take no lock for a file on the volumes, as a slow volume must not hold up writers. If a repair there brings
        // back a deleted file, a later sweep deletes it again.
        let is_remote = self.remote_for(name).is_some();
        let _mending = (!is_remote).then(|| self.mending.lock());
        let read = |name: &str, max_bytes: usize| -> Result<Salvaged> {
            let is_checked = is_remote && depth != Depth::Data;
            let checked = if is_checked { self.check_fragments_once(name, may_write)? } else { None };
            match checked.filter(|bytes| bytes.len() <= max_bytes) {
                Some(bytes) => Ok(Salvaged { bytes, exists: true, unread: None }),
                None => self.salvage(name, max_bytes),
            }
        };
        let growing = self.growing.lock().get(name).and_then(Weak::upgrade);
        let mut growing = growing.as_ref().map(|file| file.lock());

        let data = read(name, parity::MAX_DATA_LEN)?;
        let parity_file = read(&parity_name(name), parity::MAX_ENCODED_LEN)?;
        let mut examined = match &growing {
            Some(file) => Examined {
                bytes: file.image().to_vec(),
                data: if file.agrees_with(&data) { Condition::Sound } else { Condition::Repairable },
                parity: Condition::Sound,
                covered: file.covered,
                unread: None,
                is_growing: true,
                is_partly_mended: false,
            },
            None => judge(data, &parity_file.bytes),
        };
        let mut is_stranger = false;
        if !examined.is_growing
            && let Some(replica) = supply(&examined)?.filter(|it| !it.is_contradicted_by(name, &examined.bytes))
        {
            // A segment's records cannot be judged here, so one that may be another than the replica's is kept.
            is_stranger = !is_remote
                && examined.data == Condition::NoParity
                && SegmentId::in_path(name).is_some()
                && !replica.bytes.starts_with(&examined.bytes);
            examined = overlay(replica, examined, &parity_file.bytes);
        }
        if examined.data == Condition::Repairable {
            let write = || match &mut growing {
                Some(file) => file.rewrite(),
                None if is_stranger => self.folder.move_aside(name).and_then(|()| self.replace(name, &examined.bytes)),
                None => self.replace(name, &examined.bytes),
            };
            examined.data = self.note_saving(name, may_write.then(write));
        }
        // A segment's start is of no use without the rest, which may only be away.
        if examined.is_partly_mended && may_write && PackId::in_path(name).is_some() {
            self.note_saving(name, Some(self.replace(name, &examined.bytes)));
            self.findings.note_damage(name);
        }
        let is_due = depth != Depth::Data || examined.data != Condition::Sound;
        if let Some((len, percent)) = examined.covered.filter(|_| is_due && !examined.data.lacks_bytes()) {
            let right = parity::encode(&examined.bytes[..len], percent);
            if !parity_file.is_complete() || parity_file.bytes != right {
                let name = parity_name(name);
                examined.parity = self.note_saving(&name, may_write.then(|| self.replace(&name, &right)));
            }
        }
        self.folder.forget(name);
        Ok(examined)
    }

    /// Notes how the saving of a repair went, which is `None` if nothing may be written, and returns what that leaves.
    fn note_saving(&self, name: &str, saved: Option<Result<()>>) -> Condition {
        match saved {
            Some(Ok(())) => {
                self.findings.note_repair(name);
                return Condition::Repaired;
            }
            Some(Err(error)) => log::error!("{name} is damaged, and its repair could not be saved: {error}"),
            None => log::info!("{name} is damaged, and is repaired in memory only"),
        }
        self.findings.note_damage(name);
        Condition::Repairable
    }

    /// What the store's folder has under a name, even if the volumes have taken that over. It writes nothing.
    pub fn examine_local(&self, name: &str) -> Result<Examined> {
        let parity_file = self.folder.salvage(&parity_name(name), parity::MAX_ENCODED_LEN)?;
        Ok(judge(self.folder.salvage(name, parity::MAX_DATA_LEN)?, &parity_file.bytes))
    }

    /// A file as its parity alone leaves it. It writes nothing, and takes no lock.
    pub fn judged(&self, name: &str) -> Result<Examined> {
        self.remote_for(name).map_or_else(|| self.examine_local(name), |remote| remote.judged(name))
    }

    /// What a file's parity says of it, by any copy of its header.
    pub fn parity_header(&self, name: &str) -> Result<Option<Header>> {
        let first = self.first_parity_header(name)?;
        let name = parity_name(name);
        self.folder.forget(&name);
        if first.is_some() {
            return Ok(first);
        }
        Ok(parity::header(&self.salvage(&name, parity::MAX_ENCODED_LEN)?.bytes))
    }

    /// As [`PackStore::parity_header`], by the first page of the parity alone.
    pub fn first_parity_header(&self, name: &str) -> Result<Option<Header>> {
        Ok(parity::header(&self.read_at(&parity_name(name), 0, PAGE_BYTES)?))
    }

    /// A file that may be no part of the store, from the folder or else from the volumes. It repairs nothing.
    pub fn examine_stray(&self, name: &str) -> Result<Examined> {
        self.give_back_carried(name)?;
        let here = self.examine_local(name)?;
        self.remote().filter(|_| here.data == Condition::Missing).map_or(Ok(here), |remote| remote.judged(name))
    }

    /// How much of a file its parity covers, by the parity's header alone.
    pub fn covered_len(&self, name: &str) -> Result<Option<u64>> {
        Ok(self.first_parity_header(name)?.map(|header| header.data_len as u64))
    }

    /// The best bytes of a file in which a read has just met damage.
    pub fn mended(&self, name: &str) -> Result<Arc<Vec<u8>>> {
        let repair_lock = {
            let mut all = self.repair_locks.lock();
            all.retain(|_, lock| Arc::strong_count(lock) > 1);
            Arc::clone(all.entry(name.to_owned()).or_default())
        };
        let _alone = repair_lock.lock();
        if let Some((_, image)) = self.images.lock().get(name).filter(|(made, _)| made.elapsed() < IMAGE_LIFE) {
            return Ok(Arc::clone(image));
        }
        let Examined { bytes, data, is_growing, covered, .. } = self.examine_suspect(name, Depth::Data)?;
        let image = Arc::new(bytes);
        let trouble = match data {
            Condition::Beyond => Some("is damaged beyond its parity"),
            Condition::Unreadable => Some("cannot be read in full"),
            // A replay also looks for packs that were reclaimed, which is no damage. Those left no parity behind, so
            // report a missing file only if its parity is there.
            Condition::Missing => covered.map(|_| "is missing"),
            _ => None,
        };
        if let Some(trouble) = trouble {
            log::error!("{name} {trouble}; run `mendfs scrub` to list the files to restore");
        }
        if !is_growing && !matches!(data, Condition::Sound | Condition::Repaired) {
            self.images.lock().insert(name.to_owned(), (Instant::now(), Arc::clone(&image)));
        }
        Ok(image)
    }
}

impl Remote {
    /// As [`PackStore::judged`], for whatever these volumes have under a name.
    pub fn judged(&self, name: &str) -> Result<Examined> {
        let parity_file = self.salvage(&parity_name(name), parity::MAX_ENCODED_LEN)?;
        Ok(judge(self.salvage(name, parity::MAX_DATA_LEN)?, &parity_file.bytes))
    }
}
