//! Reaches the store that a TARGET names: through its daemon, or by opening it.

use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;

use super::listing::Listing;
use super::output::quoted;
use super::unlock;
use crate::crypto::KeyFile;
use crate::daemon::mounts::{self, Mount};
use crate::daemon::{Client, Context, PageSink, Reply, Request};
use crate::error::{Error, Result};
use crate::pack::Access;
use crate::replication::{Report, no_volumes};
use crate::store::folder::{self, Contents, Folder};
use crate::store::{Keyless, Store};
use crate::upkeep::paths::TreePath;
use crate::upkeep::publish::Publisher;
use crate::upkeep::{self, Watch};
use crate::volume::local::{Disk, Sharing};
use crate::volume::{Connector, Mirror};

/// How long another command, or a daemon that is starting, gets to finish with a store.
pub const LOCK_PATIENCE: Duration = Duration::from_secs(5);
pub const LOCK_RETRY: Duration = Duration::from_millis(10);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Place {
    Mount(Mount),
    Folder(PathBuf),
}

#[derive(Clone, Debug)]
pub struct Target {
    pub place: Place,
    /// Where in the tree the path that was given lies.
    pub inner: TreePath,
}

impl Target {
    /// A store's folder, or any path inside its mount.
    pub fn find(path: &Path) -> Result<Self> {
        let resolved = mounts::resolve(path)?;
        let mount = Mount::holding(&resolved)?;
        match mount.filter(|mount| mount.dir == resolved || !is_store(&resolved)) {
            Some(_) if resolved.symlink_metadata().is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound) => {
                Err(folder::no_store(path, Contents::Missing))
            }
            Some(mount) => Ok(Self::inside(mount, &resolved)),
            None => Folder::open(path).map(|folder| Self { place: Place::Folder(folder.path), inner: b"/".to_vec() }),
        }
    }

    /// A path in a mount, or STORE/PATH, which need not exist. A symbolic link in a mount stands for itself.
    pub fn of_file(path: &Path) -> Result<Self> {
        let link = match (path.is_symlink(), path.parent(), path.file_name()) {
            (true, Some(parent), Some(name)) => Some(mounts::resolve(&Path::new(".").join(parent))?.join(name)),
            _ => None,
        };
        let resolved = mounts::resolve(path)?;
        for candidate in link.iter().chain([&resolved]) {
            if let Some(mount) = Mount::holding(candidate)? {
                return Ok(Self::inside(mount, candidate));
            }
        }
        match resolved.ancestors().find(|folder| is_store(folder)) {
            Some(store) => {
                let inner = Path::new("/").join(resolved.strip_prefix(store).unwrap_or(&resolved));
                Ok(Self { place: Place::Folder(store.to_owned()), inner: inner.into_os_string().into_vec() })
            }
            None if resolved.symlink_metadata().is_err_and(|it| it.kind() == std::io::ErrorKind::PermissionDenied) => {
                Err(Error::NoStore(format!(
                    "cannot reach {}: permission denied; a store admits only its owner and root",
                    path.display()
                )))
            }
            None => Err(Error::NoStore(format!(
                "{} is not in a mendfs mount or store; give a path that is",
                path.display()
            ))),
        }
    }

    fn inside(mount: Mount, resolved: &Path) -> Self {
        let inner =
            PathBuf::from_iter(mount.root.join(resolved.strip_prefix(&mount.dir).unwrap_or(resolved)).components());
        Self { place: Place::Mount(Client::locate(mount)), inner: inner.into_os_string().into_vec() }
    }

    /// As [`Target::find`], but refuses a path below the root of a mount. A command that deletes or changes settings
    /// acts on the whole store, and must not seem limited to a subfolder.
    pub fn whole(path: &Path) -> Result<Self> {
        match Self::find(path)? {
            Self { place: Place::Mount(mount), inner } if inner != b"/" => Err(Error::Usage(format!(
                "this acts on the whole store, not on {}; give the store, {}, or the root of its mount",
                quoted(path),
                quoted(&mount.store)
            ))),
            target => Ok(target),
        }
    }

    /// The store's folder.
    pub fn store(&self) -> &Path {
        let (Place::Folder(store) | Place::Mount(Mount { store, .. })) = &self.place;
        store
    }

    /// The mirrors that the store remembers. Only a daemon whose store cannot be seen from here is asked.
    pub fn mirrors(&self) -> Result<Vec<Mirror>> {
        match Folder::open(self.store()) {
            Ok(folder) => Store::remembered_mirrors(folder.disk),
            Err(_) => self.ask(Request::Mirrors),
        }
    }

    /// The state of the store's volumes, which takes no key.
    pub fn volumes(&self) -> Result<Report> {
        match self.ask(Request::Volumes) {
            Err(Error::Locked) => {
                self.without_key(Access::ReadOnly, |store| Report::of(&store.pack_store, None))?.ok_or_else(no_volumes)
            }
            outcome => outcome,
        }
    }

    /// Fails if a flag names a password for a store that is plain.
    pub fn refuse_needless_password(&self) -> Result<()> {
        if unlock::is_demanded() && self.ask::<Option<KeyFile>>(Request::KeyFile)?.is_none() {
            unlock::allow_plain(self.store())?;
        }
        Ok(())
    }

    pub fn daemon(&self) -> Result<Option<Client>> {
        match &self.place {
            Place::Mount(mount) => Client::to_mount(mount),
            Place::Folder(path) => Client::to_store(&Folder::open(path)?),
        }
    }

    pub fn has_daemon(&self) -> Result<bool> {
        Ok(self.daemon()?.is_some())
    }

    /// The folder in which the root of the tree shows, if the store is mounted whole where we can see it.
    pub fn mount_point(&self) -> Result<Option<PathBuf>> {
        let is_whole = |mount: &Mount| mount.root == Path::new("/");
        let device = match &self.place {
            Place::Mount(mount) if is_whole(mount) => return Ok(Some(mount.dir.clone())),
            Place::Mount(mount) => Some(mount.device.clone()),
            Place::Folder(_) => self.daemon()?.map(|daemon| daemon.mount),
        };
        let is_wanted = |mount: &Mount| is_whole(mount) && Some(&mount.device) == device.as_ref();
        Ok(Mount::all()?.into_iter().find(is_wanted).map(|mount| mount.dir))
    }

    pub fn ask<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        self.ask_and_watch(request, &mut |_| Ok(()))
    }

    pub fn ask_and_watch<T: DeserializeOwned>(&self, request: Request, watch: Watch<'_>) -> Result<T> {
        let (answer, listing) = self.ask_for_paths(request, watch)?;
        debug_assert!(listing.is_empty(), "a request that lists paths goes through `ask_for_paths`");
        Ok(answer)
    }

    /// For a request that lists paths: its reply, and the paths that came ahead of that.
    pub fn ask_for_paths<T: DeserializeOwned>(&self, request: Request, watch: Watch<'_>) -> Result<(T, Listing)> {
        let mut listing = Listing::default();
        let pages = &mut |page| {
            listing.add(page);
            Ok(())
        };
        let answer = match &self.place {
            Place::Folder(path) => ask_store(&Folder::open(path)?, request, pages, watch)?,
            Place::Mount(mount) => {
                let asked = Client::to_mount(mount)?.map(|daemon| daemon.perform(request.clone(), pages, watch));
                match asked.transpose()?.flatten() {
                    Some(answer) => answer,
                    None if mount.is_stale() => return Err(has_died(mount)),
                    None => ask_store(&Folder::open(&mount.store)?, request, pages, watch)?,
                }
            }
        };
        answer.read().map(|answer| (answer, listing)).ok_or_else(|| {
            Error::Failed("the daemon is of another version of mendfs; unmount, and mount again".to_owned())
        })
    }

    /// For an encrypted store that is not mounted, when there is no password.
    pub fn without_key<T>(&self, access: Access, work: impl FnOnce(&Keyless) -> Result<T>) -> Result<T> {
        let (folder, access) = self.lock(access)?;
        Keyless::with(folder.disk.clone(), access, &Connector::default(), work)
    }

    /// Locks a store that is not mounted, and says which access its disk allows.
    pub fn lock(&self, access: Access) -> Result<(Folder, Access)> {
        let folder = Folder::open(self.store())?;
        let access = if folder.disk.is_writable() { access } else { Access::ReadOnly };
        let deadline = Instant::now() + LOCK_PATIENCE;
        while !folder.try_lock(sharing(access))? {
            if Instant::now() > deadline {
                return Err(in_use(&folder));
            }
            std::thread::sleep(LOCK_RETRY);
        }
        Ok((folder, access))
    }
}

fn is_store(path: &Path) -> bool {
    folder::inspect(path).is_ok_and(|contents| contents == Contents::Store)
}

fn sharing(access: Access) -> Sharing {
    if access == Access::ReadOnly { Sharing::WithReaders } else { Sharing::Alone }
}

fn ask_store(folder: &Folder, request: Request, pages: PageSink<'_>, watch: Watch<'_>) -> Result<Reply> {
    let access = if folder.disk.is_writable() { request.access() } else { Access::ReadOnly };
    let mut deadline = Instant::now() + LOCK_PATIENCE;
    while !folder.try_lock(sharing(access))? {
        match Client::to_store(folder)?.map(|daemon| daemon.perform(request.clone(), pages, watch)).transpose()? {
            Some(Some(answer)) => return Ok(answer),
            // A daemon that is closing the store gets as long as it needs.
            Some(None) => deadline = Instant::now() + LOCK_PATIENCE,
            None if Instant::now() > deadline => return Err(in_use(folder)),
            None => {}
        }
        std::thread::sleep(LOCK_RETRY);
    }
    let store = unlock::opening(folder, |unlocked| request.open_store(folder.disk.clone(), access, unlocked))?;
    let context = Context { publisher: &Publisher::new(&folder.path), pages, stale: &drop };
    let answer = request.clone().perform(&store, context, watch);
    let closed = upkeep::close(&store);
    drop(store);
    answer.and_then(|answer| closed.and_then(|()| request.conclude(folder.disk.clone(), answer)))
}

pub fn has_died(mount: &Mount) -> Error {
    Error::Failed(format!(
        "the daemon of {0} has died; mount the store again, or run `mendfs unmount {0}`",
        quoted(&mount.dir)
    ))
}

pub fn in_use(folder: &Folder) -> Error {
    Error::InUse(format!(
        "{} is in use by another mendfs: a command, or a mount that cannot be seen from here; try again when \
         that has ended",
        quoted(&folder.path)
    ))
}
