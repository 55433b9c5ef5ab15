//! Where an encrypted store keeps its key file: twice in its folder, each time under parity, and twice on its volumes.
//!
//! With the keys, every copy is brought to the newest that is authentic. Without them a forged copy cannot be told from
//! a newer one, so only what is missing or fails its checksum is written, and nothing is deleted.

use std::sync::Arc;

use itertools::Itertools;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::remote::KEYS_PREFIX;
use super::{Depth, Listing, PackStore, Remote, Reserve, StoreId, parity_name};
use crate::codes::parity;
use crate::crypto::{KeyFile, Keys, MAX_FILE_BYTES, Unlocked};
use crate::error::{Error, Result};
use crate::volume::Stripe;
use crate::volume::stripe::Presence;

pub const NAMES: [&str; 2] = ["keys-1.slots", "keys-2.slots"];

/// A key file is so small that its parity is a whole second copy.
const PARITY_PERCENT: u8 = 100;
/// Each file that is read from the volumes may cost a try of the password, so their number is bounded.
const MAX_READ_FROM_VOLUMES: usize = 8;

/// What one of the two names in the folder holds.
struct Local {
    /// The file as it lies there, and as its parity has it. They differ after a crash in the middle of a change.
    versions: Vec<KeyFile>,
    is_sound: bool,
}

impl Local {
    fn read(pack_store: &PackStore, name: &str) -> Result<Self> {
        match Self::read_files(pack_store, name) {
            Err(error) if is_in_the_way(&error) => Ok(Self { versions: Vec::new(), is_sound: false }),
            read => read,
        }
    }

    fn read_files(pack_store: &PackStore, name: &str) -> Result<Self> {
        let mut examined = pack_store.examine_local(name)?;
        examined.bytes.truncate(examined.covered.map_or(0, |(len, _)| len));
        let file = pack_store.salvage(name, MAX_FILE_BYTES)?;
        let versions =
            [&file.bytes, &examined.bytes].iter().filter_map(|bytes| KeyFile::from_bytes(bytes)).dedup().collect();
        let parity_file = pack_store.salvage(&parity_name(name), 4 * MAX_FILE_BYTES)?;
        let is_sound = file.is_complete()
            && parity_file.is_complete()
            && parity_file.bytes == parity::encode(&file.bytes, PARITY_PERCENT);
        Ok(Self { versions, is_sound })
    }
}

/// Whether a folder has taken the name of a file.
fn is_in_the_way(error: &Error) -> bool {
    matches!(error, Error::Io { source, .. } if source.kind() == std::io::ErrorKind::IsADirectory)
}

/// Every key file in the store's folder whose checksum holds.
pub fn in_folder(pack_store: &PackStore) -> Result<Vec<KeyFile>> {
    let found: Vec<Local> = NAMES.iter().map(|name| Local::read(pack_store, name)).try_collect()?;
    Ok(found.into_iter().flat_map(|local| local.versions).collect())
}

/// The newest key files on some volumes whose checksums hold.
pub fn on_volumes(stripe: &Stripe) -> Result<Vec<KeyFile>> {
    let listed = stripe.list(KEYS_PREFIX)?;
    let readable = listed.iter().filter(|file| file.presence == Presence::Whole && file.size <= MAX_FILE_BYTES as u64);
    let read = |name: &str| KeyFile::from_bytes(&stripe.get(name).ok()?.bytes);
    Ok(readable.rev().take(MAX_READ_FROM_VOLUMES).filter_map(|file| read(&file.name)).dedup().collect())
}

/// Writes both copies in the folder, one after the other, so that a crash leaves one of them whole.
pub fn write(pack_store: &PackStore, file: &KeyFile) -> Result<()> {
    NAMES.iter().try_for_each(|name| pack_store.write(name, &file.to_bytes(), PARITY_PERCENT))
}

/// A file's names on volumes. They hold its generation and its checksum, so that no other file is ever written over.
fn remote_names(file: &KeyFile) -> [String; 2] {
    [1, 2].map(|copy| format!("{KEYS_PREFIX}{:016x}-{:016x}-{copy}.slots", file.generation, xxh3_64(&file.to_bytes())))
}

fn generation_in(name: &str) -> Option<u64> {
    u64::from_str_radix(name.strip_prefix(KEYS_PREFIX)?.split_once('-')?.0, 16).ok()
}

/// A crash at the start of `encrypt` leaves a copy that was never written, which is no damage.
fn may_lack_a_copy(files: &[KeyFile]) -> bool {
    files.first().is_some_and(|file| file.admits_plain_journal)
}

pub struct KeyFiles {
    pack_store: Arc<PackStore>,
    reserve: Arc<Reserve>,
    keys: Option<Keys>,
    /// With the keys, the one file that counts. Without them, every file that may, the newest first. This lock is held
    /// while the folder's copies are read or written.
    files: Mutex<Vec<KeyFile>>,
}

impl KeyFiles {
    /// `known` is the file that the keys were found in. One that has been written since takes its place.
    pub fn newest(pack_store: &PackStore, known: &Unlocked) -> Result<Unlocked> {
        let mut copies = [vec![known.file.clone()], in_folder(pack_store)?].concat();
        if let Some(remote) = pack_store.remote()
            && remote.key_names().iter().any(|name| generation_in(name) > Some(known.file.generation))
        {
            copies.extend(on_volumes(&remote.stripe)?);
        }
        Ok(Unlocked {
            keys: known.keys.clone(),
            file: KeyFile::newest(&copies, &known.keys).unwrap_or(&known.file).clone(),
        })
    }

    pub fn new(pack_store: &Arc<PackStore>, reserve: &Arc<Reserve>, Unlocked { keys, file }: Unlocked) -> Self {
        let files = Mutex::new(vec![file]);
        Self { pack_store: Arc::clone(pack_store), reserve: Arc::clone(reserve), keys: Some(keys), files }
    }

    pub fn without_keys(pack_store: &Arc<PackStore>, reserve: &Arc<Reserve>, store: StoreId) -> Result<Self> {
        let mut files = in_folder(pack_store)?;
        files.extend(pack_store.remote().map(|remote| on_volumes(&remote.stripe)).transpose()?.into_iter().flatten());
        files.retain(|file| file.store == store.0);
        files.sort_by_key(|file| std::cmp::Reverse(file.generation));
        let files = Mutex::new(files.into_iter().unique_by(KeyFile::to_bytes).collect());
        Ok(Self { pack_store: Arc::clone(pack_store), reserve: Arc::clone(reserve), keys: None, files })
    }

    /// The file that counts; without the keys, the one that seems to.
    pub fn current(&self) -> Option<KeyFile> {
        self.files.lock().first().cloned()
    }

    pub fn unlocked(&self) -> Option<Unlocked> {
        Some(Unlocked { keys: self.keys.clone()?, file: self.current()? })
    }

    /// Whether `encrypt` has yet to seal the journal or one of the packs in `listing`.
    pub fn admits_plain(&self, listing: &Listing) -> bool {
        self.current().is_some_and(|file| file.admits_plain_journal)
            || listing.packs.values().any(|pack| pack.writer.is_none())
    }

    /// The names of the folder's copies that are missing or damaged.
    pub fn unsound(&self) -> Result<Vec<String>> {
        let files = self.files.lock();
        let mut names = Vec::new();
        for name in NAMES.into_iter().filter(|_| !may_lack_a_copy(&files)) {
            let local = Local::read(&self.pack_store, name)?;
            names.extend((!local.is_sound || local.versions.is_empty()).then(|| name.to_owned()));
        }
        Ok(names)
    }

    /// Writes anew each copy in the folder that is damaged or out of date. Where that cannot be done, damage is noted.
    pub fn check(&self, depth: Depth) -> Result<()> {
        let files = self.files.lock();
        let findings = &self.pack_store.findings;
        for name in NAMES {
            let Local { versions, is_sound } = Local::read(&self.pack_store, name)?;
            let ours = Vec::from_iter(versions.iter().filter(|file| match &self.keys {
                Some(keys) => file.is_authentic(keys),
                None => files.contains(file),
            }));
            let right = if self.keys.is_some() { files.first() } else { ours.first().copied().or(files.first()) };
            // A crash in the middle of a change leaves the old file, or the old one under the parity of the new.
            let is_damaged = ours.is_empty() || (!is_sound && ours.len() < 2);
            if !is_damaged && (self.keys.is_none() || (is_sound && ours.first().copied() == right)) {
                continue;
            }
            let is_damaged = is_damaged && !may_lack_a_copy(&files);
            let write =
                |file: &KeyFile| self.reserve.spend(|| self.pack_store.write(name, &file.to_bytes(), PARITY_PERCENT));
            match right.filter(|_| self.pack_store.may_repair(depth)).map(write) {
                Some(Ok(())) if is_damaged => findings.note_rewritten(name),
                None | Some(Err(Error::Full)) if is_damaged => findings.note_damage(name),
                None | Some(Ok(()) | Err(Error::Full)) => {}
                Some(Err(error)) if is_in_the_way(&error) => findings.note_damage(name),
                Some(Err(error)) => return Err(error),
            }
        }
        Ok(())
    }

    /// Checks the copies on the store's volumes, and sends again those that are beyond repair.
    pub fn check_on_volumes(&self, repair: bool) -> Result<()> {
        let Some(remote) = self.pack_store.remote() else { return Ok(()) };
        let files = self.files.lock().clone();
        for (name, bytes) in files.iter().flat_map(|file| remote_names(file).map(|name| (name, file.to_bytes()))) {
            let is_named = remote.key_names().contains(&name);
            if remote.salvage(&name, MAX_FILE_BYTES)?.bytes == bytes {
                self.pack_store.check_fragments(&name, repair)?;
            } else if !is_named && bytes != files[0].to_bytes() {
                // An older file, which the volumes have rightly dropped.
            } else if repair {
                remote.put(&name, &bytes)?;
                self.pack_store.findings.note_repair(&name);
            } else {
                self.pack_store.findings.note_damage(&name);
            }
        }
        match files.first().filter(|_| repair && self.keys.is_some()) {
            Some(current) => remote.remove(self.outdated_on(remote, current)),
            None => Ok(()),
        }
    }

    /// Makes `next` the key file in the folder. It must follow the current one, so that no other change is undone.
    pub fn replace(&self, next: KeyFile) -> Result<()> {
        self.pack_store.require_writable()?;
        let mut files = self.files.lock();
        let follows = files.first().is_some_and(|current| next.generation == current.generation + 1);
        if !follows || !self.keys.as_ref().is_some_and(|keys| next.is_authentic(keys)) {
            return Err(Error::InUse("the store's passwords were changed meanwhile; run the command again".to_owned()));
        }
        let written = self.reserve.spend(|| write(&self.pack_store, &next));
        // If one copy was written, that is what the next opening goes by.
        if written.is_ok() || in_folder(&self.pack_store)?.contains(&next) {
            *files = vec![next];
        }
        written
    }

    /// Gives some volumes the key file, and with the keys deletes the older ones there.
    pub fn send(&self, to: &Remote) -> Result<()> {
        let files = self.files.lock().clone();
        let Some(newest) = files.first() else {
            return Err(Error::Failed("the store's key files are all lost; put one back from a copy".to_owned()));
        };
        let due = files.iter().filter(|file| file.generation == newest.generation);
        for (name, bytes) in due.flat_map(|file| remote_names(file).map(|name| (name, file.to_bytes()))) {
            to.put_unless_complete(&name, &bytes)?;
        }
        if self.keys.is_none() {
            return Ok(());
        }
        to.remove(self.outdated_on(to, newest))
    }

    /// Whether some volumes hold a copy of the store that was given other keys. Without the keys, that cannot be told
    /// from one whose passwords were changed there.
    pub fn are_others_on(&self, volumes: &Stripe) -> Result<bool> {
        let theirs = on_volumes(volumes)?;
        let ours = self.files.lock().clone();
        let is_known = |file: &KeyFile| match &self.keys {
            Some(keys) => file.is_authentic(keys),
            None => ours.contains(file),
        };
        let is_older = |file: &KeyFile| self.keys.is_none() && ours.iter().any(|it| it.generation > file.generation);
        Ok(!theirs.iter().any(is_known) && !theirs.iter().all(is_older))
    }

    /// Whether some volumes have the key file that counts, and no older one that could be read.
    pub fn is_current_on(&self, volumes: &Remote) -> bool {
        let is_whole = |name: &String| volumes.whole(name).is_some();
        self.current().is_some_and(|current| {
            remote_names(&current).iter().all(is_whole) && !self.outdated_on(volumes, &current).iter().any(is_whole)
        })
    }

    fn outdated_on(&self, volumes: &Remote, current: &KeyFile) -> Vec<String> {
        let is_outdated = |name: &String| {
            generation_in(name).is_some_and(|generation| generation <= current.generation)
                && !remote_names(current).contains(name)
        };
        volumes.key_names().into_iter().filter(is_outdated).collect()
    }
}
