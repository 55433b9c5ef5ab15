//! The catalog's objects, and the local cache of those that never change.
//!
//! The cache is only ever a shortcut: what it holds is checked like the original, and its
//! failures are ignored.

use std::collections::HashSet;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::listing::{FAMILY, Listing, ROOT};
use crate::error::Error;
use crate::volume::{Address, Connector, Volume, VolumeError};

/// The most distinct names in a store, or in a group that has an aggregate.
pub const MAX_NAMES: usize = 1 << 26;

#[derive(Debug, thiserror::Error)]
pub enum CatalogError {
    #[error("the catalog cannot be used: {0}")]
    Volume(#[from] VolumeError),
    #[error("the catalog holds {0}, which is of a format that this mendfs does not know; use a newer one")]
    UnknownFormat(String),
    #[error("a filter holds at most {MAX_NAMES} different names; use smaller stores or groups")]
    TooManyNames,
    #[error("the label, group and path of the store are too long together; use shorter ones")]
    DescriptorTooLong,
}

impl From<CatalogError> for Error {
    fn from(error: CatalogError) -> Self {
        Self::Failed(error.to_string())
    }
}

/// Why an object could not be used, although the catalog answers.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Flaw {
    /// Lost, or replaced by a publisher since the listing was made.
    #[error("a part is missing")]
    Missing,
    #[error("{0} is damaged")]
    Damaged(String),
    #[error("{0}")]
    Unreadable(String),
}

/// The outer error ends the whole operation; the inner one concerns one store or group.
pub type Loaded<T> = Result<Result<T, Flaw>, CatalogError>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    CacheFirst,
    /// Skips the cache. A publisher would mend the catalog's copy, and so must see its damage.
    Catalog,
}

pub struct Catalog {
    pub(super) volume: Arc<dyn Volume>,
    cache: Option<Arc<dyn Volume>>,
}

impl Catalog {
    /// The catalog at `address`, which is not touched yet. Catalogs may share a cache folder.
    pub fn open(address: &Address, cache: Option<&Path>) -> Self {
        let cache = cache.and_then(|shared| {
            let own = shared.join(format!("{:016x}", xxh3_64(address.to_string().as_bytes())));
            let cache = Address::Folder(own).connect();
            (fs::create_dir_all(shared).is_ok() && cache.prepare().is_ok()).then_some(cache)
        });
        Self::new(Connector::default().connect_shared(address), cache)
    }

    pub fn new(volume: Arc<dyn Volume>, cache: Option<Arc<dyn Volume>>) -> Self {
        Self { volume, cache }
    }

    /// Makes the catalog's folder if it is missing. Publishing never does, so that a disk which
    /// is not mounted does not get a second catalog in its place.
    pub fn create(&self) -> Result<(), CatalogError> {
        Ok(self.volume.prepare()?)
    }

    /// What is in the catalog now. Whatever has left it leaves the cache too.
    pub(super) fn list(&self) -> Result<Listing, CatalogError> {
        let objects = self.volume.list(FAMILY)?;
        if let Some(other) = objects.iter().find(|object| !object.name.starts_with(ROOT)) {
            return Err(CatalogError::UnknownFormat(other.name.clone()));
        }
        if let Some(cache) = &self.cache {
            let current: HashSet<&str> = objects.iter().map(|object| object.name.as_str()).collect();
            for cached in cache.list(ROOT).unwrap_or_default() {
                if !current.contains(cached.name.as_str()) {
                    drop(cache.delete(&cached.name));
                }
            }
        }
        Ok(Listing::new(objects))
    }

    /// An object of at most `limit` bytes that `decode` accepts.
    pub(super) fn fetch<T>(
        &self,
        name: &str,
        limit: usize,
        source: Source,
        decode: impl Fn(&[u8]) -> Option<T>,
    ) -> Loaded<T> {
        let cache = self.cache.as_ref().filter(|_| source == Source::CacheFirst);
        if let Some(value) = cache.and_then(|cache| decode(&cache.get(name, limit).ok()?)) {
            return Ok(Ok(value));
        }
        let bytes = match self.volume.get(name, limit) {
            Ok(bytes) => bytes,
            Err(VolumeError::NotFound(_)) => return Ok(Err(Flaw::Missing)),
            Err(error @ (VolumeError::Io { .. } | VolumeError::Denied(_) | VolumeError::TooLarge { .. })) => {
                return Ok(Err(Flaw::Unreadable(error.to_string())));
            }
            Err(error) => return Err(error.into()),
        };
        let Some(value) = decode(&bytes) else {
            return Ok(Err(Flaw::Damaged(name.to_owned())));
        };
        if let Some(cache) = cache {
            drop(cache.put(name, &bytes));
        }
        Ok(Ok(value))
    }
}
