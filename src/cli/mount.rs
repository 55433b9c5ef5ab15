//! `mendfs mount`. Everything that can be refused is refused before anything is changed.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Instant;

use super::background::{self, Forked, Readiness};
use super::mount_options::{self, MountOptions};
use super::output::{note, quoted};
use super::target::{LOCK_PATIENCE, LOCK_RETRY, Target, in_use};
use super::{init, logging, unlock};
use crate::daemon::mounts::{self, Force, Mount};
use crate::daemon::{self, Client, Opener};
use crate::error::{Doing, Error, Result};
use crate::meta::Settings;
use crate::pack::Access;
use crate::store::Store;
use crate::store::folder::{self, Contents, Folder, NewFolder};
use crate::upkeep::stats::{self, Encryption};
use crate::upkeep::{health, restore};
use crate::volume::Connector;
use crate::volume::local::{Disk, Sharing};

const FUSE_DEVICE: &str = "/dev/fuse";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The store's folder; an empty or missing one becomes a new store
    store: PathBuf,
    /// An empty or missing folder, where the files appear
    dir: PathBuf,
    /// Stay in the foreground, and log to stderr
    #[arg(short, long)]
    foreground: bool,
    /// Fail if STORE is not a store already
    #[arg(long)]
    no_create: bool,
    /// Succeed if the store is mounted on DIR already
    #[arg(long)]
    reuse: bool,
    /// The same as -o ro
    #[arg(short, long)]
    read_only: bool,
    /// Options, with commas between: ro, rw, remount, allow_other, allow_root, [no]exec, [no]suid, [no]dev,
    /// nosymfollow, sync, async, dirsync, noatime, auto_unmount, fsname=NAME, context=LABEL, cache=SIZE (default 160M),
    /// degraded, passfile=FILE
    #[arg(short, value_name = "OPTS")]
    options: Vec<String>,
}

pub fn run(args: &Args) -> Result<u8> {
    let mut options = mount_options::parse(&args.options)?;
    if args.read_only {
        options.store.access = Access::ReadOnly;
    }
    if options.is_remount {
        return remount(&mounts::resolve(&args.dir)?, &options).map(|()| 0);
    }
    let store = mounts::resolve(&args.store)?;
    let dir = mounts::resolve(&args.dir)?;
    if dir.starts_with(&store) || store.starts_with(&dir) {
        return Err(Error::Failed(format!(
            "neither of {} and {} may be inside the other; choose two separate folders",
            quoted(&store),
            quoted(&dir)
        )));
    }
    if let Some(path) = &options.password_file {
        unlock::use_file(path);
    }
    let contents = folder::inspect(&store)?;
    if matches!(contents, Contents::Missing | Contents::Empty) && unlock::is_demanded() {
        unlock::allow_plain(&args.store)?;
    }
    let is_new = match contents {
        Contents::Store => false,
        Contents::Missing | Contents::Empty if !args.no_create && options.store.access == Access::ReadWrite => true,
        contents => return Err(folder::no_store(&args.store, contents)),
    };
    if is_done_already(args, &store, &dir, &options)? {
        return Ok(0);
    }
    require_fuse()?;
    require_vacant(&dir)?;
    unlock::read_ahead()?;
    let readiness = match (!args.foreground).then(background::fork).transpose()? {
        Some(Forked::Parent(code)) => return Ok(code),
        Some(Forked::Child(readiness)) => Some(readiness),
        None => None,
    };
    let new = is_new.then(|| NewFolder::claim(&store)).transpose()?;
    new.iter().try_for_each(|new| init::create(new, Settings::default(), None))?;
    let folder = match &new {
        Some(new) => new.folder.clone(),
        None => lock(Folder::open(&store)?)?,
    };
    serve(&folder, &dir, options, || {
        if let Some(new) = new {
            note(format_args!("created a new store in {}", quoted(&new.folder.path)));
            new.keep();
        }
        logging::become_daemon(readiness.is_some());
        log::info!("mounted {} on {}", quoted(&store), quoted(&dir));
        readiness.into_iter().for_each(Readiness::announce);
    })?;
    Ok(0)
}

/// Whether the store is mounted on `dir` as asked, for a caller to whom that counts as success.
fn is_done_already(args: &Args, store: &Path, dir: &Path, options: &MountOptions) -> Result<bool> {
    let is_this = |mount: &Mount| mount.dir == dir && mount.is_of(store) && !mount.is_stale();
    let has_access = |mount: &Mount| mount.access().is_ok_and(|access| access == Some(options.store.access));
    // `mount -a` recognises a mounted line of fstab by its source, which `fsname` changes. So it asks again for such a
    // mount although it is there, and that must succeed.
    let is_from_fstab = args.no_create && options.kernel.name.is_some();
    if is_from_fstab && Mount::holding(dir)?.is_some_and(|mount| is_this(&mount) && has_access(&mount)) {
        return Ok(true);
    }
    if args.reuse
        && let Some(mount) = Mount::holding(dir)?.map(Client::locate).filter(is_this)
        && can_reuse(dir)?
    {
        let other = if options.store.access == Access::ReadOnly { "writable" } else { "read-only" };
        let refusal = || Error::InUse(format!("the store is mounted {other} on {}; unmount it first", quoted(dir)));
        return has_access(&mount).then_some(true).ok_or_else(refusal);
    }
    Ok(false)
}

/// Whether the daemon of a mount is there to stay. A password that a flag names is refused as by a new mount.
fn can_reuse(dir: &Path) -> Result<bool> {
    let target = Target::find(dir)?;
    if target.daemon()?.is_none_or(Client::ask_if_ending) {
        return Ok(false);
    }
    target.refuse_needless_password().map(|()| true)
}

/// Changes the kernel's flags and then tells the daemon. The kernel goes first, as it knows whether a file is open for
/// writing.
fn remount(dir: &Path, options: &MountOptions) -> Result<()> {
    let not_mounted = || Error::NoStore(format!("no mendfs store is mounted on {}; mount it first", quoted(dir)));
    let mount = Mount::holding(dir)?.filter(|mount| mount.dir == dir).ok_or_else(not_mounted)?;
    let before = mount.access()?.ok_or_else(not_mounted)?;
    let daemon = Client::to_mount(&mount)?
        .ok_or_else(|| Error::Failed(format!("the daemon of {} does not answer; mount it again", quoted(dir))))?;
    options.kernel.remount(dir, options.store.access)?;
    // If the daemon refuses, the kernel's part is undone. The daemon's error is reported even if that fails too.
    daemon.remount(options.store).inspect_err(|_| drop(options.kernel.remount(dir, before)))
}

fn serve(folder: &Folder, dir: &Path, options: MountOptions, ready: impl FnOnce()) -> Result<()> {
    let MountOptions { store: mut options, kernel, .. } = options;
    if options.access == Access::ReadWrite && !folder.disk.is_writable() {
        log::warn!("{} cannot be written to, so it is mounted read-only", quoted(&folder.path));
        options.access = Access::ReadOnly;
    }
    daemon::fit_allocators_to(options.budget());
    let opener = Opener { folder: folder.clone(), options, connector: Connector::default() };
    let store = open(&opener);
    unlock::forget();
    let store = store?;
    let missing: Vec<&Path> = dir.ancestors().take_while(|folder| !folder.exists()).collect();
    if let Err(error) = fs::create_dir_all(dir).doing("create", dir.display()) {
        return store.close().and(Err(error));
    }
    // The daemon, and the helper that `auto_unmount` leaves running, must not keep the disk of the caller's working
    // folder busy.
    drop(std::env::set_current_dir("/"));
    let mut was_mounted = false;
    let served = daemon::serve(store, opener, dir, &kernel, || {
        was_mounted = true;
        ready();
    });
    missing.iter().filter(|_| !was_mounted).for_each(|made| drop(fs::remove_dir(made)));
    served
}

fn open(opener: &Opener) -> Result<Store> {
    let Opener { folder, options, connector } = opener;
    // A password that a flag names is never passed over, so that a store which was swapped for a plain one stays shut.
    let store = if unlock::is_demanded() {
        let copies = Store::find_key_files(folder.disk.clone(), connector)?;
        if copies.is_empty() && !Store::is_marked_encrypted(folder.disk.clone())? {
            unlock::allow_plain(&folder.path)?;
        }
        opener.open(*options, Some(&unlock::unlock(&folder.path, &copies)?.0))?
    } else {
        unlock::opening(folder, |unlocked| opener.open(*options, unlocked))?
    };
    if store.is_writable() && store.meta().is_unedited_mirror() {
        log::warn!(
            "warning: this is a mirror, and any change to its files ends that; to only read it, mount with -o ro"
        );
    }
    if let Some([source, undo]) = stats::unfinished_restore(&store) {
        log::warn!("warning: {}", restore::unfinished(&source, &undo));
    }
    match Encryption::of(&store) {
        Encryption::Off => unlock::allow_plain(&folder.path)?,
        Encryption::Unfinished => log::warn!("warning: {}", health::UNFINISHED),
        Encryption::On => {}
    }
    Ok(store)
}

fn require_fuse() -> Result<()> {
    let advice = match fs::File::options().read(true).write(true).open(FUSE_DEVICE).map_err(|error| error.kind()) {
        Ok(_) => return Ok(()),
        Err(ErrorKind::PermissionDenied) => {
            "may not be opened by this user; mount as root, or have root run `chmod 666 /dev/fuse`"
        }
        Err(_) => "is missing; load the module with `modprobe fuse`, or start the container with `--device /dev/fuse`",
    };
    Err(Error::Failed(format!("the FUSE device {FUSE_DEVICE} {advice}")))
}

/// Waits for a daemon that is going, and clears the mount of one that has died.
fn require_vacant(dir: &Path) -> Result<()> {
    while let Some(mount) = Mount::holding(dir)?.filter(|mount| mount.dir == dir) {
        if Client::to_mount(&mount)?.is_some_and(Client::ask_if_ending) {
            std::thread::sleep(LOCK_RETRY);
        } else if mount.is_stale() {
            log::warn!("clearing the stale mount on {}, whose daemon has died", quoted(dir));
            mount.unmount(Force::Detach)?;
        } else if mount.is_served()? {
            return Err(Error::InUse(format!(
                "{} is in use: {} is mounted there; unmount it first, or choose another folder",
                quoted(dir),
                quoted(&mount.store)
            )));
        }
    }
    match fs::read_dir(dir).map(|mut entries| entries.next().is_none()) {
        Ok(true) => Ok(()),
        Ok(false) => Err(Error::Failed(format!(
            "{} is not empty, and a mount would hide its files; choose an empty folder",
            quoted(dir)
        ))),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) => Err(Error::Failed(format!("cannot mount on {}: {error}; choose an empty folder", quoted(dir)))),
    }
}

/// Waits for a daemon that has been unmounted and is still saving, but not for one that is serving.
fn lock(folder: Folder) -> Result<Folder> {
    let mut deadline = Instant::now() + LOCK_PATIENCE;
    while !folder.try_lock(Sharing::Alone)? {
        if let Some(daemon) = Client::to_store(&folder)? {
            let mount = Mount::all()?.into_iter().find(|mount| mount.device == daemon.mount);
            if daemon.ask_if_ending() {
                deadline = Instant::now() + LOCK_PATIENCE;
            } else if let Some(mount) = mount
                && mount.is_served()?
            {
                return Err(Error::InUse(format!(
                    "{} is in use: it is mounted on {}; use it there, or unmount it first",
                    quoted(&folder.path),
                    quoted(&mount.dir)
                )));
            }
        }
        if Instant::now() > deadline {
            return Err(in_use(&folder));
        }
        std::thread::sleep(LOCK_RETRY);
    }
    Ok(folder)
}
