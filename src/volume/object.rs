//! The contract that every kind of volume keeps: named objects, written whole or not at all.

use std::path::PathBuf;
use std::sync::Arc;

use super::error::VolumeError;
use super::local::Space;
use super::server::Server;

const MAX_NAME_BYTES: usize = 512;

/// One entry of a listing.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Object {
    pub name: String,
    pub size: u64,
}

/// What an address leads to just now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Site {
    Unknown,
    /// A path with its links followed, and where its filesystem is mounted.
    Folder {
        path: PathBuf,
        mount_point: PathBuf,
    },
    Bucket(Server),
}

/// A place that keeps objects under names such as `packs/01.pack`.
///
/// A volume does not vouch for bytes: they may have rotted, and a sector that cannot be read comes
/// back as zeros, so that it costs no more than it covers. Callers keep checksums. A write that
/// fails may still have happened, but never in part.
pub trait Volume: Send + Sync {
    /// The whole volume, if this is only a part of it.
    fn outer(&self) -> Option<Arc<dyn Volume>> {
        None
    }

    /// Makes the volume's own folder if it is missing. No other call ever does.
    fn prepare(&self) -> Result<(), VolumeError> {
        Ok(())
    }

    /// `None` if it has no limit, or does not say.
    fn space(&self) -> Option<Space> {
        None
    }

    fn site(&self) -> Site {
        Site::Unknown
    }

    /// Whether it is known to keep, and charge for, what is deleted.
    fn keeps_deleted(&self) -> bool {
        false
    }

    /// Removes what other writers have left unfinished in a folder. Only the holder of the lease may.
    fn remove_others_drafts(&self, _folder: &str) -> Result<(), VolumeError> {
        Ok(())
    }

    /// Removes the drafts and the empty folders of a set that has been erased, whose names started with `prefix`.
    fn clear_up(&self, _prefix: &str) {}

    /// Writes or replaces an object. It is durable once this returns.
    fn put(&self, name: &str, bytes: &[u8]) -> Result<(), VolumeError>;

    /// A whole object, or [`VolumeError::TooLarge`] if it has more than `limit` bytes.
    fn get(&self, name: &str, limit: usize) -> Result<Vec<u8>, VolumeError> {
        let bytes = self.read_at(name, 0, limit.saturating_add(1))?;
        if bytes.len() > limit {
            return Err(VolumeError::TooLarge { name: name.to_owned(), limit });
        }
        Ok(bytes)
    }

    /// `len` bytes from `offset` on; fewer, or none, only where the object ends.
    fn read_at(&self, name: &str, offset: u64, len: usize) -> Result<Vec<u8>, VolumeError>;

    /// Every object whose name starts with `prefix`, sorted by name.
    fn list(&self, prefix: &str) -> Result<Vec<Object>, VolumeError>;

    /// Removes an object for good. One that is not there is no error.
    fn delete(&self, name: &str) -> Result<(), VolumeError>;
}

/// Refuses names that could leave the volume, or that not every kind of volume can hold.
pub(super) fn check_name(name: &str) -> Result<(), VolumeError> {
    let fits = name.len() <= MAX_NAME_BYTES
        && !name.contains(char::is_control)
        && name.split('/').all(|part| !matches!(part, "" | "." | ".."));
    if fits { Ok(()) } else { Err(VolumeError::BadName(name.to_owned())) }
}
