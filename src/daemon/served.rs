//! The store that the kernel's calls go to.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::{RwLock, RwLockWriteGuard};

use super::activity::Activity;
use super::lookups::Lookups;
use crate::crypto::Unlocked;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::store::folder::Folder;
use crate::store::{Options, Store};
use crate::volume::Connector;

/// What it takes to open the store again.
pub struct Opener {
    pub folder: Folder,
    pub options: Options,
    pub connector: Connector,
}

impl Opener {
    pub fn open(&self, options: Options, unlocked: Option<&Unlocked>) -> Result<Store> {
        Store::open(self.folder.disk.clone(), options, unlocked, &self.connector)
    }

    /// Opens the store that `old` is, or was, over the same connections to its volumes.
    pub fn reopen(&self, old: &Store, options: Options, unlocked: Option<&Unlocked>) -> Result<Store> {
        Store::open(self.folder.disk.clone(), options, unlocked, &old.replication.reconnector(&self.connector))
    }
}

pub struct Served {
    store: RwLock<Option<Arc<Store>>>,
    /// With `sync` or `dirsync`, FUSE leaves it to us to make each change of a folder durable.
    pub syncs_folders: AtomicBool,
    pub lookups: Lookups,
    pub activity: Activity,
}

impl Served {
    pub fn new(store: Store, syncs_folders: bool) -> Self {
        Self {
            store: RwLock::new(Some(Arc::new(store))),
            syncs_folders: syncs_folders.into(),
            lookups: Lookups::default(),
            activity: Activity::default(),
        }
    }

    /// Runs one call of the kernel's. `work` must not wait for the kernel, nor call this again: either could deadlock
    /// with a `pause`.
    pub fn call<T>(&self, work: impl FnOnce(&Fs) -> Result<T>) -> Result<T> {
        self.store.read().as_ref().map_or(Err(Error::Refused(libc::ENOTCONN)), |store| work(&store.fs))
    }

    /// As [`Served::call`], for a read that may wait for volumes. No remount or unmount waits for it, so
    /// it may fail because its store was closed, and is then tried on the next.
    pub fn call_at_length<T>(&self, work: impl Fn(&Fs) -> Result<T>) -> Result<T> {
        loop {
            let store = self.store().ok_or(Error::Refused(libc::ENOTCONN))?;
            match work(&store.fs) {
                Err(_) if self.store().is_some_and(|now| !Arc::ptr_eq(&now, &store)) => {}
                outcome => return outcome,
            }
        }
    }

    /// As [`Served::call`], for the kernel's messages that cannot fail, such as `forget` and `release`.
    pub fn tell(&self, news: impl FnOnce(&Fs)) {
        if let Some(store) = &*self.store.read() {
            news(&store.fs);
        }
    }

    /// The store, or `None` once the daemon has taken it in order to close it.
    pub fn store(&self) -> Option<Arc<Store>> {
        self.store.read().clone()
    }

    /// Waits for the calls that are under way, and holds the others back.
    pub fn pause(&self) -> RwLockWriteGuard<'_, Option<Arc<Store>>> {
        self.store.write()
    }
}
