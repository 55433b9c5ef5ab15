//! Puts and deletes. A new version is on N - M volumes before any other is retired, so a crash
//! leaves the old file or the new one.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{MutexGuard, RwLockReadGuard};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::member::OnlineMember;
use super::version::{Holders, MAX_FILE_BYTES, Version};
use super::{ListedFile, NAME_LOCKS, Stripe, check_file_name};
use crate::volume::VolumeError;

impl Stripe {
    /// Writes or replaces a file, on all volumes at once. It is durable once this returns.
    pub fn put(&self, name: &str, bytes: &[u8]) -> Result<(), VolumeError> {
        let _locks = self.lock_for_write(name)?;
        self.put_over_any(name, bytes)
    }

    /// As [`Stripe::put`] without its listing, for a name that the caller's own listing lacked and that it has not
    /// written since. Returns [`ListedFile::sole_stamp`].
    pub fn put_new(&self, name: &str, bytes: &[u8]) -> Result<Option<u64>, VolumeError> {
        let _locks = self.lock_for_write(name)?;
        check_file_name(name)?;
        // A put that ran beside the caller's listing may be missing from it.
        let is_known = self.current.lock().contains_key(name);
        if is_known { self.put_over_any(name, bytes).map(|()| None) } else { self.put_over(name, bytes, &[]).map(Some) }
    }

    fn put_over_any(&self, name: &str, bytes: &[u8]) -> Result<(), VolumeError> {
        let older: Vec<(Version, Holders)> = self.survey_file(name)?.versions(name).collect();
        self.put_over(name, bytes, &older).map(drop)
    }

    /// Writes a version that is later than `older`, retires those, and returns its stamp.
    fn put_over(&self, name: &str, bytes: &[u8], older: &[(Version, Holders)]) -> Result<u64, VolumeError> {
        if bytes.len() > MAX_FILE_BYTES {
            return Err(VolumeError::TooLarge { name: name.to_owned(), limit: MAX_FILE_BYTES });
        }
        let now = self.now();
        let stamp = older.last().map_or(0, |(latest, _)| latest.stamp + 1).max(now.as_micros() as u64);
        let cut = self.cut(name, Version { stamp, len: bytes.len(), hash: xxh3_128(bytes) });
        assert!(older.iter().all(|(version, _)| *version < cut.version), "readers would prefer an older version");

        let object = cut.object.clone();
        let fragments = cut.fragments(bytes);
        let size = fragments[0].len();
        let written = self.members.quorum(self.layout().needed(), size, move |member| {
            member.lately_confirmed(now)?.put(&object, &fragments[member.position()])
        });
        match written {
            Ok(written) => written.iter().for_each(|(member, ())| member.forgive()),
            Err(error) => {
                // Take back what was written: each retry makes a new version, so one full volume would fill the others
                // too.
                self.remove(&self.members.online(0), vec![cut.object]);
                return Err(error);
            }
        }
        self.current.lock().insert(name.to_owned(), cut.version);
        self.retire(name, older).map(|()| stamp)
    }

    /// Removes a file for good. One that is not there is no error.
    pub fn delete(&self, name: &str) -> Result<(), VolumeError> {
        let _locks = self.lock_for_write(name)?;
        let versions: Vec<(Version, Holders)> = self.survey_to_read(name)?.versions(name).collect();
        let retired = self.retire(name, &versions);
        self.current.lock().remove(name);
        retired
    }

    /// As [`Stripe::delete`], without its listing if `file` says all that there is.
    pub fn delete_listed(&self, file: &ListedFile) -> Result<(), VolumeError> {
        let ListedFile { name, size, hash, sole_stamp, .. } = file;
        let locks = self.lock_for_write(name)?;
        let current = self.current.lock().remove(name);
        let listed = sole_stamp.map(|stamp| Version { stamp, len: *size as usize, hash: *hash });
        match listed.filter(|&listed| current.is_none_or(|current| current == listed)) {
            Some(version) => self.retire(name, &[(version, Holders::default())]),
            None => {
                drop(locks);
                self.delete(name)
            }
        }
    }

    pub(super) fn lock_for_write(
        &self,
        name: &str,
    ) -> Result<(MutexGuard<'_, ()>, RwLockReadGuard<'_, ()>), VolumeError> {
        let name_lock = self.name_lock(name);
        self.refuse_if_deposed()?;
        Ok((name_lock, self.gate.read()))
    }

    pub(super) fn name_lock(&self, name: &str) -> MutexGuard<'_, ()> {
        self.name_locks[xxh3_64(name.as_bytes()) as usize % NAME_LOCKS].lock()
    }

    /// Ends versions, oldest first: tombstones, then the fragments, and then, if no volume can
    /// still have one, the tombstones again.
    pub(super) fn retire(&self, name: &str, versions: &[(Version, Holders)]) -> Result<(), VolumeError> {
        if versions.is_empty() {
            return Ok(());
        }
        let owned = name.to_owned();
        let versions: Arc<[(Version, Holders)]> = versions.into();
        let fragments: Vec<String> = versions.iter().map(|(version, _)| version.fragment(name)).collect();
        let tombstones: Vec<String> = versions.iter().map(|(version, _)| version.tombstone(name)).collect();
        let now = self.now();
        if self.layout().volumes == 1 {
            // No other volume could bring a version back, so none needs a tombstone. Those that are there still go.
            let written =
                tombstones.into_iter().zip(versions.iter()).filter(|(_, (_, holders))| holders.tombstones != 0);
            let objects = Vec::from_iter(fragments.into_iter().chain(written.map(|(tombstone, _)| tombstone)));
            return self.members.quorum(1, 0, move |member| delete_all(member, &objects, now)).map(drop);
        }
        let marked = self.members.quorum(self.layout().needed(), 0, move |member| {
            let volume = member.lately_confirmed(now)?;
            for (version, _) in versions.iter().filter(|(_, holders)| holders.tombstones >> member.position() & 1 == 0)
            {
                match volume.put(&version.tombstone(&owned), &[]) {
                    // Deleting is the way out of a full disk, so it must work on one.
                    Err(error) if error.is_full() => volume.delete(&version.fragment(&owned))?,
                    other => other?,
                }
            }
            Ok(())
        })?;
        let online: Vec<OnlineMember> = marked.into_iter().map(|(member, ())| member).collect();
        if self.remove(&online, fragments) == self.layout().volumes {
            self.remove(&online, tombstones);
        }
        Ok(())
    }

    /// Deletes objects, and returns on how many volumes that worked.
    pub(super) fn remove(&self, online: &[OnlineMember], objects: Vec<String>) -> usize {
        let now = self.now();
        self.members.run(online, 1, 0, move |member| delete_all(member, &objects, now)).len()
    }
}

fn delete_all(member: &OnlineMember, objects: &[String], now: Duration) -> Result<(), VolumeError> {
    let volume = member.lately_confirmed(now)?;
    objects.iter().try_for_each(|object| volume.delete(object))
}
