//! What the daemon's threads share, and how they learn that it is ending.

use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam::channel::Sender;
use parking_lot::{Mutex, RwLock};

use super::mappings::Mappings;
use super::mounts::Mount;
use super::served::{Opener, Served};
use crate::error::{Error, Result};
use crate::store::Store;
use crate::upkeep::publish::Publisher;

/// Why the daemon stops serving.
pub enum End {
    Unmounted,
    /// By a signal or a command, while the kernel may still have the mount.
    Asked,
}

pub struct Daemon {
    pub served: Arc<Served>,
    pub mount: Mount,
    pub opener: Opener,
    pub publisher: Publisher,
    pub mappings: Arc<Mappings>,
    ends: Sender<End>,
    is_ending: Arc<AtomicBool>,
    /// Held for reading by all work on the store other than the kernel's calls.
    working: RwLock<()>,
    /// Set while that work has to stop, because a remount needs the store alone.
    is_clearing: AtomicBool,
    /// Held from a look at the mount's flag until the store has followed it.
    pub remounting: Mutex<()>,
    /// The commands that wait for the end.
    pub waiting: Mutex<Vec<UnixStream>>,
}

impl Daemon {
    pub fn new(
        served: Arc<Served>,
        opener: Opener,
        mount: Mount,
        mappings: Arc<Mappings>,
        ends: Sender<End>,
        is_ending: Arc<AtomicBool>,
    ) -> Self {
        Self {
            served,
            publisher: Publisher::new(&opener.folder.path),
            opener,
            mount,
            mappings,
            ends,
            is_ending,
            working: RwLock::new(()),
            is_clearing: AtomicBool::new(false),
            remounting: Mutex::new(()),
            waiting: Mutex::default(),
        }
    }

    pub fn end(&self, why: End) {
        self.is_ending.store(true, Ordering::Relaxed);
        // The daemon acts on the first reason only, so it does not matter if nobody receives this one.
        drop(self.ends.send(why));
    }

    pub fn is_ending(&self) -> bool {
        self.is_ending.load(Ordering::Relaxed)
    }

    pub fn go_on(&self) -> Result<()> {
        if self.is_ending() || self.is_clearing.load(Ordering::Relaxed) { Err(Error::Stopped) } else { Ok(()) }
    }

    /// Stops all other work, and runs this unless the daemon is ending. The caller holds `remounting`.
    pub fn work_alone(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        self.is_clearing.store(true, Ordering::Relaxed);
        let _alone = self.working.write();
        self.is_clearing.store(false, Ordering::Relaxed);
        self.go_on().and_then(|()| work())
    }

    /// Runs `work`, or returns `None` if the daemon is ending or remounting. An end or a remount that begins meanwhile
    /// waits for it.
    pub fn work<T>(&self, work: impl FnOnce(&Store) -> T) -> Option<T> {
        let _working = self.working.try_read()?;
        self.served.store().filter(|_| self.go_on().is_ok()).map(|store| work(&store))
    }

    /// Waits for the work that [`Daemon::end`] has told to stop.
    pub fn await_work(&self) {
        drop(self.working.write());
    }

    /// Makes the kernel hand over what programs have written to mapped files. The caller holds no lock.
    pub fn collect_mappings(&self) {
        self.mappings.collect_all();
    }
}
