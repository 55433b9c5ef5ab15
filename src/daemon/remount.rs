//! Closes the store and opens it again while it stays mounted: for a remount, for `encrypt`, and to change its volumes.
//!
//! In a remount the kernel changes its own flag first, and does not tell a FUSE daemon. So the command asks afterwards,
//! and a thread watches the mount table for remounts that no command of ours made.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::state::{Daemon, End};
use super::{events, mounts, spawn};
use crate::crypto::Unlocked;
use crate::error::{Doing, Error, Result};
use crate::pack::Access;
use crate::replication::{Beginning, VolumeChange};
use crate::store::folder::Folder;
use crate::store::{Options, Store};
use crate::upkeep::{self, lost};
use crate::volume::local::Disk;
use crate::volume::{Caller, Connector};

pub fn watch(daemon: &Arc<Daemon>, mut seen: Access) -> Result<()> {
    let daemon = Arc::clone(daemon);
    let table = File::open(mounts::TABLE_FILE).doing("open", mounts::TABLE_FILE)?;
    let run = move || {
        while events::await_change(&table).is_ok() {
            let _alone = daemon.remounting.lock();
            follow_sync(&daemon);
            if let Ok(Some(access)) = daemon.mount.access()
                && std::mem::replace(&mut seen, access) != access
                && let Err(error) = switch(&daemon, access, false)
            {
                log::error!("the store cannot follow the remount of {}: {error}", daemon.mount.dir.display());
            }
        }
    };
    spawn("remount", run)
}

/// Returns once the store has that access. If it fails, the store has the one that it had.
pub fn remount(daemon: &Daemon, access: Access, degraded: bool) -> Result<()> {
    let _alone = daemon.remounting.lock();
    follow_sync(daemon);
    switch(daemon, access, degraded)
}

fn follow_sync(daemon: &Daemon) {
    if let Ok(Some(syncs)) = daemon.mount.syncs_folders() {
        daemon.served.syncs_folders.store(syncs, Ordering::Relaxed);
    }
}

fn switch(daemon: &Daemon, access: Access, degraded: bool) -> Result<()> {
    let Some(old) = daemon.served.store().filter(|store| store.pack_store().access() != access) else { return Ok(()) };
    let options = Options { access, degraded: degraded || daemon.opener.options.degraded, ..daemon.opener.options };
    daemon.work_alone(|| {
        if old.is_writable() {
            // Do the slow part of closing before the kernel's calls are paused, so that reads go on meanwhile.
            upkeep::tidy(&old);
            old.sync_what_fits()?;
            daemon.publisher.refresh(&old, &mut || Ok(())).iter().for_each(|warning| log::warn!("{warning}"));
        }
        let mut served = daemon.served.pause();
        let new = if old.is_writable() {
            reopen(daemon, &old, options, old.unlocked().as_ref())
        } else {
            to_write(daemon, &old, options)
        }?;
        *served = Some(take_over(&old, new));
        let state = if access == Access::ReadOnly { "read-only" } else { "writable" };
        log::info!("{} is {state} now", daemon.mount.dir.display());
        Ok(())
    })
}

/// Gives the plain store these keys, and serves it with them from then on. Open files stay open.
pub fn begin_encrypting(daemon: &Daemon, unlocked: &Unlocked) -> Result<()> {
    let _alone = daemon.remounting.lock();
    let old = daemon.served.store().ok_or(Error::Stopped)?;
    let options = Options { access: Access::ReadWrite, ..daemon.opener.options };
    daemon.work_alone(|| {
        old.pack_store().require_writable()?;
        old.sync_what_fits()?;
        let mut served = daemon.served.pause();
        // Programs have gone on writing, and nothing must be left to fail when the store is closed.
        old.fs.commit()?;
        old.begin_encrypting(&unlocked.file)?;
        *served = Some(take_over(&old, reopen(daemon, &old, options, Some(unlocked))?));
        Ok(())
    })
}

/// Ties the store to its new volumes, and serves it from those. Open files stay open.
pub fn change_volumes(daemon: &Daemon, change: &VolumeChange, caller: &Caller) -> Result<Beginning> {
    let _alone = daemon.remounting.lock();
    let old = daemon.served.store().ok_or(Error::Stopped)?;
    // New volumes are reached as the command would reach them, and the old ones as before.
    let asked = old.connector(caller.clone());
    let connector = old.replication.reconnector(&asked.through(change.add.iter().map(|address| asked.place(address))));
    if let Some(beginning) = daemon.work(|old| old.prepare_change(change, &connector)).ok_or(Error::Stopped)?? {
        return Ok(beginning);
    }
    let options = Options { access: Access::ReadWrite, ..daemon.opener.options };
    let mut begun = Err(Error::Stopped);
    daemon.work_alone(|| {
        old.sync_what_fits()?;
        let mut served = daemon.served.pause();
        old.fs.commit()?;
        let closed = old.close();
        old.pack_store().stop_writing();
        begun = closed.and_then(|()| Store::change_volumes(daemon.opener.folder.disk.clone(), change, &connector));
        let connector = Connector { substitute: connector.substitute.clone(), ..daemon.opener.connector.clone() };
        let new = Store::open(daemon.opener.folder.disk.clone(), options, old.unlocked().as_ref(), &connector);
        *served = Some(take_over(&old, new.map_err(|error| end_unopened(daemon, &error))?));
        Ok(())
    })?;
    begun
}

fn take_over(old: &Store, new: Store) -> Arc<Store> {
    new.fs.take_over_from(&old.fs);
    if let Err(error) = lost::carry_over(old, &new) {
        log::warn!("the losses that reads have met are forgotten; run `mendfs scrub`: {error}");
    }
    Arc::new(new)
}

/// Closes a writable store that has nothing left to save, and opens it again.
fn reopen(daemon: &Daemon, old: &Store, options: Options, unlocked: Option<&Unlocked>) -> Result<Store> {
    if let Err(error) = old.close() {
        log::warn!("everything is saved, but the store could not be closed in good order: {error}");
    }
    old.pack_store().stop_writing();
    daemon.opener.reopen(old, options, unlocked).map_err(|error| end_unopened(daemon, &error))
}

fn end_unopened(daemon: &Daemon, error: &Error) -> Error {
    daemon.end(End::Asked);
    Error::Failed(format!("everything is saved, but the store does not open again, and is unmounted: {error}"))
}

fn to_write(daemon: &Daemon, old: &Store, options: Options) -> Result<Store> {
    let folder @ Folder { path, disk } = &daemon.opener.folder;
    if !disk.is_writable() {
        return Err(Error::Failed(format!("{} cannot be written to; remount its disk first", path.display())));
    }
    folder.become_writer()?;
    let new = daemon.opener.reopen(old, options, old.unlocked().as_ref())?;
    if new.pack_store().published_segments() == old.pack_store().published_segments() {
        return Ok(new);
    }
    // Another writer has changed the volumes. Refuse, as the kernel would go on showing what it has cached of the old
    // files.
    new.close()?;
    Err(Error::Failed("another writer has changed the volumes since the mount; unmount, and mount again".to_owned()))
}
