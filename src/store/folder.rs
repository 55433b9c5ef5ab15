//! A store as a folder on this machine: telling one from other folders, locking it, and making one.

use std::fs::{self, DirBuilder, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::{Doing, Error, Result};
use crate::meta::INDEX_FILE;
use crate::pack::identity::{self, Identity};
use crate::pack::{Access, FileId, PackId, PackStore, SegmentId, key_files, parity_name};
use crate::volume;
use crate::volume::local::{Disk, LOCK_FILE, LocalDisk, Sharing};

/// A disk's own folder, which does not count as contents.
const LOST_AND_FOUND: &str = "lost+found";

const ATTACH: &str = "`mendfs attach NEW-FOLDER --volume V...` gives a folder to the store on such volumes";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    Missing,
    Empty,
    Store,
    Other,
}

pub fn inspect(path: &Path) -> Result<Contents> {
    if !path.exists() && path.iter().any(|part| part.eq_ignore_ascii_case("s3:")) {
        return Err(Error::NoStore(format!(
            "a store's folder is never in a bucket; {ATTACH}, and `mendfs init NEW-FOLDER --volume V` makes a new one"
        )));
    }
    let disk = match LocalDisk::new(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Contents::Missing),
        Err(error) if error.kind() == ErrorKind::NotADirectory => return Ok(Contents::Other),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            return Err(Error::Failed(format!(
                "cannot open {}: permission denied; a store admits only its owner and root",
                path.display()
            )));
        }
        opened => opened.doing("open", path.display())?,
    };
    let names = disk.list("").doing("list", path.display())?;
    let has = |name: &str| names.iter().any(|known| known == name);
    let has_journal =
        || disk.list(SegmentId::FOLDER).is_ok_and(|names| names.iter().any(|name| SegmentId::parse(name).is_some()));
    Ok(
        if has(identity::FILE)
            || has(&parity_name(identity::FILE))
            || key_files::NAMES.into_iter().any(has)
            || has_journal()
            || (has(INDEX_FILE) && has(PackId::FOLDER))
        {
            Contents::Store
        } else if names.iter().all(|name| name == LOST_AND_FOUND || name == LOCK_FILE) {
            Contents::Empty
        } else {
            Contents::Other
        },
    )
}

fn is_volume(path: &Path) -> bool {
    volume::stripe::label::COPIES
        .iter()
        .any(|label| [path, &path.join(volume::SECOND_PREFIX)].iter().any(|it| it.join(label).is_file()))
}

pub fn no_store(path: &Path, contents: Contents) -> Error {
    let why = match contents {
        Contents::Other if is_volume(path) => &format!("is a mirror or a volume, and not a store's folder; {ATTACH}"),
        Contents::Missing => {
            "does not exist; check the path and that its disk is mounted, or make a store with `mendfs init`"
        }
        Contents::Empty => "is empty; check that its disk is mounted, or make a store with `mendfs init`",
        Contents::Store | Contents::Other => "is not a mendfs store; give a store, or for a new one an empty folder",
    };
    Error::NoStore(format!("{} {why}", path.display()))
}

#[derive(Clone)]
pub struct Folder {
    /// The folder's absolute path, with no symbolic link in it.
    pub path: PathBuf,
    pub disk: Arc<LocalDisk>,
}

impl Folder {
    /// The folder of an existing store.
    pub fn open(path: &Path) -> Result<Self> {
        match inspect(path)? {
            Contents::Store => Self::at(path),
            contents => Err(no_store(path, contents)),
        }
    }

    fn at(path: &Path) -> Result<Self> {
        let path = path.canonicalize().doing("find", path.display())?;
        Ok(Self { disk: Arc::new(LocalDisk::new(&path).doing("open", path.display())?), path })
    }

    /// The folder's device and inode, which are the same for every path that leads to it.
    pub fn key(&self) -> Result<(u64, u64)> {
        self.disk.metadata().map(|folder| (folder.dev(), folder.ino())).doing("examine", self.path.display())
    }

    pub fn owner(&self) -> Result<u32> {
        Ok(self.owner_and_group()?.0)
    }

    pub fn owner_and_group(&self) -> Result<(u32, u32)> {
        self.disk.metadata().map(|folder| (folder.uid(), folder.gid())).doing("examine", self.path.display())
    }

    /// Takes the store's lock, or returns false if another process has it. The lock lasts as long as `disk` is held.
    pub fn try_lock(&self, sharing: Sharing) -> Result<bool> {
        if sharing == Sharing::Alone {
            // Check the format first: locking may make a file, and a store of a later version must be left untouched.
            Identity::read(&PackStore::new(self.disk.clone(), Access::ReadOnly))?;
        }
        self.disk.try_lock(sharing).doing("lock", self.path.display())
    }

    /// Makes our lock on the store a writer's, for a daemon that is remounted read-write.
    pub fn become_writer(&self) -> Result<()> {
        if self.disk.try_become_writer().doing("lock", self.path.display())? {
            return Ok(());
        }
        Err(Error::InUse(format!("{} is in use on another machine; end that first", self.path.display())))
    }
}

/// A locked folder that is becoming a store. Dropped before [`NewFolder::keep`], it is put back as it was.
pub struct NewFolder {
    pub folder: Folder,
    undo: Undo,
}

/// What puts a new store's folder back as it was, once it is emptied.
enum Undo {
    /// The store is kept, and so is all in the folder.
    Nothing,
    Remove,
    SetPermissions(Permissions),
}

impl NewFolder {
    /// Locks `path` for a new store. It must be an empty folder, or missing from a folder that exists.
    pub fn claim(path: &Path) -> Result<Self> {
        let shown = path.display();
        let undo = match inspect(path)? {
            Contents::Store => {
                return Err(Error::Failed(format!("{shown} is a store already; `mendfs set` changes its settings")));
            }
            Contents::Other if is_volume(path) => {
                return Err(Error::Failed(no_store(path, Contents::Other).to_string()));
            }
            Contents::Other => {
                return Err(Error::Failed(format!("{shown} is not an empty folder; a new store needs one")));
            }
            Contents::Empty => Undo::SetPermissions(fs::metadata(path).doing("examine", &shown)?.permissions()),
            Contents::Missing => match DirBuilder::new().mode(0o700).create(path) {
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    return Err(Error::NoStore(format!(
                        "the folder above {shown} does not exist; check the path, and that its disk is mounted"
                    )));
                }
                made => made.map(|()| Undo::Remove).doing("create", &shown)?,
            },
        };
        let folder = Folder::at(path)?;
        if !folder.try_lock(Sharing::Alone)? || inspect(path)? != Contents::Empty {
            return Err(Error::InUse(format!("another mendfs is making a store in {shown}; wait for it")));
        }
        let new = Self { folder, undo };
        if let Err(error) = fs::set_permissions(path, Permissions::from_mode(0o700)) {
            log::warn!("other users may be able to list {shown}, as its mode cannot be changed: {error}");
        }
        if let Some(point) = volume::missing_mount_point(&new.folder.path) {
            let point = point.display();
            log::warn!("warning: nothing is mounted at {point}, which fstab lists, so {shown} is on the disk beneath");
        }
        // Sync the parent, so that the store's own name outlives a power cut. Errors are ignored, as we may not be
        // allowed to read the parent.
        drop(fs::File::open(new.folder.path.join("..")).and_then(|parent| parent.sync_all()));
        Ok(new)
    }

    pub fn keep(mut self) {
        self.undo = Undo::Nothing;
    }
}

impl Drop for NewFolder {
    fn drop(&mut self) {
        if matches!(self.undo, Undo::Nothing) {
            return;
        }
        let path = &self.folder.path;
        // Errors in cleaning up are ignored: the failure that led here is the one to report.
        for name in self.folder.disk.list("").unwrap_or_default().iter().filter(|name| *name != LOST_AND_FOUND) {
            drop(fs::remove_file(path.join(name)).or_else(|_| fs::remove_dir_all(path.join(name))));
        }
        match &self.undo {
            Undo::Nothing => {}
            Undo::Remove => drop(fs::remove_dir(path)),
            Undo::SetPermissions(permissions) => drop(fs::set_permissions(path, permissions.clone())),
        }
    }
}
