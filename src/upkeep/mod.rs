//! Looking after a store. Everything here runs the same in the daemon and on an unmounted store.

mod acknowledge;
pub mod compact;
pub mod configure;
pub mod dense;
pub mod diff;
pub mod du;
pub mod encrypt;
pub mod estimate;
pub mod find;
pub mod health;
mod incompressible;
mod judge;
pub mod lost;
pub mod mirror;
mod pairs;
mod parallel;
pub mod paths;
mod presence;
pub mod prune;
pub mod publish;
pub mod reclaim;
mod recode;
pub mod repack;
pub mod restore;
pub mod scrub;
mod squeeze;
pub mod stats;
pub mod summarise;
pub mod versions;
mod walk;
pub mod zone;

use std::time::Duration;

use crate::error::{Error, Result};
use crate::meta::Time;
use crate::progress::until;
pub use crate::progress::{GoOn, Progress, Watch};
use crate::store::Store;

/// How long closing a store may spend on summaries. A store that is mounted only for moments has no other time.
const SUMMARISING_TIME: Duration = Duration::from_secs(5);

/// Makes everything so far durable, under parity, and known to `stats`.
pub fn sync(store: &Store) -> Result<()> {
    store.fs.commit()?;
    lost::recheck(store)?;
    store.sync()
}

/// Moves the files to the store's current volumes, and gives it the spares that those call for. Returns warnings.
pub fn finish_move(store: &Store, watch: Watch<'_>) -> Result<Vec<String>> {
    store.replication.finish_move(watch)?;
    store.sync_what_fits().map(|()| store.replication.take_move_warnings())
}

/// Takes a snapshot, and returns its name. It is dated now, unless a date is given.
pub fn take_snapshot(store: &Store, name: Option<&str>, date: Option<Time>) -> Result<String> {
    delete_orphans_briefly(store)?;
    store.fs.create_snapshot(name, date)
}

/// Comes before a snapshot, which would keep the orphans' data. It takes only a moment, so that a huge one is no delay.
fn delete_orphans_briefly(store: &Store) -> Result<()> {
    match store.fs.delete_orphans(&mut until(Duration::from_millis(200))) {
        Err(Error::Stopped) => Ok(()),
        deleted => deleted,
    }
}

/// Frees what it quickly can of a store that is about to be closed.
pub fn tidy(store: &Store) {
    if let Err(error) = reclaim::before_closing(store) {
        log::warn!("deleted files still take space: {error}");
    }
    match summarise::add_missing(store, &mut until(SUMMARISING_TIME)) {
        Ok(()) | Err(Error::Stopped | Error::Full) => {}
        Err(error) => log::info!("some packs have no summary yet: {error}"),
    }
}

/// Closes a store that no kernel uses any more.
pub fn close(store: &Store) -> Result<()> {
    if store.is_writable() {
        store.fs.forget_all();
        tidy(store);
    }
    store.close()
}
