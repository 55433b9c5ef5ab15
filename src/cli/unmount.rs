//! `mendfs unmount`.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::output::{self, quoted};
use super::target::{LOCK_RETRY, Place, Target};
use crate::daemon::mounts::{self, Force, Mount};
use crate::daemon::{Client, Request};
use crate::error::{Error, Result};

/// The kernel may take a moment to let go of files that have just been closed.
const BUSY_PATIENCE: Duration = Duration::from_millis(300);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The mount point, or the store that is mounted
    dir: PathBuf,
}

pub fn run(args: &Args) -> Result<u8> {
    let path = mounts::resolve(&args.dir)?;
    let all = Mount::all()?;
    let Some(mount) =
        all.iter().rfind(|mount| mount.dir == path).or_else(|| all.iter().rfind(|mount| mount.is_of(&path)))
    else {
        return Err(match Mount::holding(&path)? {
            Some(mount) => {
                Error::Usage(format!("{} is inside a mount; give its root, {}", quoted(&args.dir), quoted(&mount.dir)))
            }
            None => Error::NoStore(format!(
                "no mendfs store is mounted on {}; `findmnt -t fuse.mendfs` lists the mounts",
                quoted(&args.dir)
            )),
        });
    };
    // A working folder inside the mount would make this very command keep it busy.
    drop(std::env::set_current_dir("/"));
    if let Some(other) =
        all.iter().find(|other| other.device == mount.device && other.dir != mount.dir && !mount.is_stale())
    {
        return Err(Error::InUse(format!(
            "the store is also mounted on {}, which keeps it open; `umount` that first",
            quoted(&other.dir)
        )));
    }
    let warnings = match Client::to_mount(mount)? {
        Some(daemon) => daemon.await_end(|| unmount_when_idle(mount))?,
        None => {
            if mount.is_stale() {
                log::warn!(
                    "the daemon of {} had died; clearing its stale mount, and recovering the store",
                    quoted(&mount.dir)
                );
                mount.unmount(Force::Detach)?;
            } else {
                unmount_when_idle(mount)?;
            }
            // Syncing opens the store, which recovers it. If `fsname` hides the store's path, recovery waits until it
            // is next opened.
            let store = Target { place: Place::Folder(mount.store.clone()), inner: Vec::new() };
            match mount.store.is_absolute().then(|| store.ask(Request::Sync)) {
                None => Vec::new(),
                Some(Err(Error::Locked)) => {
                    vec!["recovery takes the password, and so waits for the next mount".to_owned()]
                }
                Some(synced) => synced?,
            }
        }
    };
    output::warn(&warnings);
    Ok(0)
}

fn unmount_when_idle(mount: &Mount) -> Result<()> {
    let deadline = Instant::now() + BUSY_PATIENCE;
    loop {
        match mount.unmount(Force::IfIdle) {
            Err(Error::InUse(_)) if Instant::now() < deadline => std::thread::sleep(LOCK_RETRY),
            outcome => return outcome,
        }
    }
}
