//! The daemon: serves a store to the kernel and to commands, from the mount to the last commit.

mod account;
mod activity;
mod allocator;
mod chores;
mod client;
mod control;
mod echo;
mod events;
mod fuse;
mod kernel_options;
mod listings;
mod lookups;
mod mappings;
pub mod mounts;
mod parked;
mod perform;
mod preload;
mod remount;
mod reply;
mod request;
mod served;
mod stale;
mod state;
mod translate;
mod wire;

use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::thread;

use crossbeam::channel::{self, Receiver};
use fuser::Session;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

pub use activity::{CacheUse, Rates, Status, Task, Waiting};
pub use allocator::fit_allocators_to;
pub use client::Client;
pub use echo::echo;
use fuse::Adapter;
pub use kernel_options::KernelOptions;
use mappings::Mappings;
use mounts::{Force, Mount};
pub use perform::Context;
pub use reply::{List, PageSink, Reply};
pub use request::Request;
pub use served::Opener;
use served::Served;
use state::{Daemon, End};

use crate::error::{Doing, Error, Result};
use crate::pack::Access;
use crate::store::Store;
use crate::upkeep;

/// A call that waits for the store's own disk holds one of these threads. One that waits for a volume moves to a thread
/// of its own (see `parked.rs`).
const FUSE_THREADS: usize = 8;

const SIGNALS: [i32; 3] = [SIGINT, SIGTERM, SIGHUP];

/// Mounts, calls `ready` once the mount is usable, and returns when the store is closed and released.
pub fn serve(store: Store, opener: Opener, dir: &Path, options: &KernelOptions, ready: impl FnOnce()) -> Result<()> {
    let access = store.pack_store().access();
    let served = Arc::new(Served::new(store, options.syncs_folders()));
    // Closing deletes the files that have no name, so take the store away from the kernel's calls before closing it.
    let take_store = || served.pause().take().expect("only the end takes the store");
    let (daemon, ends) = match start(&served, access, opener, dir, options) {
        Ok(started) => started,
        Err(error) => return take_store().close().and(Err(error)),
    };
    ready();
    if matches!(ends.recv(), Ok(End::Asked)) {
        daemon.collect_mappings();
        // Unmount only if the mount there is still ours: if ours was detached, the folder may have another by now.
        if Mount::holding(dir).is_ok_and(|current| current.as_ref() == Some(&daemon.mount))
            && let Err(error) = daemon.mount.unmount(Force::Detach)
        {
            log::error!("{error}");
        }
    }
    daemon.await_work();
    let store = take_store();
    let folder = &daemon.opener.folder;
    let closed = upkeep::close(&store).and_then(|()| {
        let warnings = daemon.publisher.refresh(&store, &mut || Ok(()));
        warnings.iter().for_each(|warning| log::warn!("{warning}"));
        store.pack_store().stop_writing();
        folder.disk.unlock().doing("release", folder.path.display())?;
        Reply::of(&warnings)
    });
    daemon.waiting.lock().iter().for_each(|stream| drop(wire::send(stream, &control::answer(&closed))));
    closed.map(|_| log::info!("unmounted {}", dir.display()))
}

fn start(
    served: &Arc<Served>,
    access: Access,
    opener: Opener,
    dir: &Path,
    options: &KernelOptions,
) -> Result<(Arc<Daemon>, Receiver<End>)> {
    let mut signals = Signals::new(SIGNALS).doing("catch", "signals")?;
    let is_ending = Arc::default();
    for signal in SIGNALS {
        // Set the flag in the signal handler itself, so that a `mendfs mount` right after `kill` finds the daemon
        // ending, and waits for it.
        signal_hook::flag::register(signal, Arc::clone(&is_ending)).doing("catch", "signals")?;
    }
    let mut config = options.config(&opener.folder.path, access);
    config.n_threads = Some(FUSE_THREADS);
    let mappings = Arc::new(Mappings::new(Arc::clone(served)));
    let adapter = Adapter::new(Arc::clone(served), Arc::clone(&mappings));
    let session = Session::new(adapter, dir, &config).map_err(|error| {
        Error::Failed(format!(
            "cannot mount on {}: {}; an ordinary user needs the fuse3 package, and to own the folder",
            dir.display(),
            error.to_string().trim()
        ))
    })?;
    options.complete(dir, access)?;
    let mount = Mount::holding(dir)?
        .ok_or_else(|| Error::Failed(format!("the mount on {} went away at once", dir.display())))?;
    kernel_options::widen_read_ahead(&mount);
    mappings.connect(session.notifier());
    let (end, ends) = channel::unbounded();
    let daemon = Arc::new(Daemon::new(Arc::clone(served), opener, mount, mappings, end, is_ending));
    control::listen(&daemon, session.as_fd().try_clone_to_owned().doing("keep", "the FUSE device")?)?;
    remount::watch(&daemon, access)?;
    chores::start(&daemon)?;

    let signalled = Arc::clone(&daemon);
    let unmounted = Arc::clone(&daemon);
    let catch = move || signals.forever().for_each(|_| signalled.end(End::Asked));
    let run = move || {
        if let Err(error) = session.run() {
            log::error!("the connection to the kernel failed: {error}");
        }
        unmounted.end(End::Unmounted);
    };
    spawn("signals", catch)?;
    spawn("fuse", run)?;
    Ok((daemon, ends))
}

/// Starts a thread that nobody joins.
fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    thread::Builder::new().name(name.to_owned()).spawn(work).map(drop).doing("start", "a thread")
}
