//! A folder as a volume: one file per object.
//!
//! An object is written under a hidden name, synced, and renamed, and then its folder is synced.
//! Only `prepare` makes the root, so a disk that has gone is never replaced by a folder on the disk
//! beneath it.

use std::collections::HashSet;
use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::error::VolumeError;
use super::local::{Disk, DiskFile, LocalDisk, Space, read_around_bad_sectors};
use super::mounts;
use super::object::{Object, Site, Volume, check_name};
use super::ownership::{self, Privacy};
use super::slot::SECOND_PREFIX;

const DRAFT_PREFIX: &str = ".mendfs-unfinished-";
/// A draft that has not grown for this long was left by a crash.
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);

pub(super) struct Folder {
    root: PathBuf,
    privacy: Privacy,
    /// The user and the group of the store.
    owner: Option<(u32, u32)>,
    /// The folders whose old drafts have been removed.
    tidied: Mutex<HashSet<PathBuf>>,
    /// Starts the names of this writer's drafts.
    draft_prefix: String,
}

impl Folder {
    pub(super) fn new(root: PathBuf, privacy: Privacy, owner: Option<(u32, u32)>) -> Self {
        let draft_prefix = format!("{DRAFT_PREFIX}{:x}-", jiff::Timestamp::now().as_nanosecond());
        Self { root, privacy, owner, tidied: Mutex::default(), draft_prefix }
    }

    fn path(&self, name: &str) -> Result<PathBuf, VolumeError> {
        check_name(name)?;
        Ok(self.root.join(name))
    }

    /// [`VolumeError::Io`] is taken for damage to the object, so it is kept from causes that lie elsewhere.
    fn explain(&self, name: &str, cause: io::Error) -> VolumeError {
        use libc::{EHOSTDOWN, EHOSTUNREACH, EMFILE, ENFILE, ENOMEM, ENOTCONN, ESTALE, ETIMEDOUT};
        let path = if name.is_empty() { self.root.clone() } else { self.root.join(name) };
        match (cause.kind(), cause.raw_os_error()) {
            (ErrorKind::NotFound, _) if !self.root.exists() => VolumeError::NoFolder(self.root.clone()),
            (ErrorKind::NotFound, _) => VolumeError::NotFound(name.to_owned()),
            (ErrorKind::PermissionDenied, errno) if errno != Some(libc::EPERM) => VolumeError::Denied(path),
            (_, Some(EMFILE | ENFILE | ENOMEM | ESTALE | ETIMEDOUT | ENOTCONN | EHOSTDOWN | EHOSTUNREACH)) => {
                VolumeError::Unreachable { volume: self.root.display().to_string(), reason: cause.to_string() }
            }
            _ => VolumeError::Io { path, cause },
        }
    }

    /// Makes the folder durably unless it exists, and returns whether it was missing.
    fn make_folder(&self, path: &Path, heir: Option<(u32, u32)>) -> io::Result<bool> {
        match DirBuilder::new().mode(self.privacy.widest_mode()).create(path) {
            Err(cause) if cause.kind() == ErrorKind::AlreadyExists => return Ok(false),
            made => made?,
        }
        let folder = ownership::open_folder(path)?;
        self.privacy.apply(&folder, path.parent().unwrap_or(path), heir)?;
        sync_parent(path).map(|()| true)
    }

    /// Makes the folders between the root and `name`, and returns the last.
    fn make_parents(&self, name: &str, heir: (u32, u32)) -> io::Result<PathBuf> {
        // The lock is held throughout, so that nobody relies on a new folder before it is synced.
        let mut tidied = self.tidied.lock();
        let mut folder = self.root.clone();
        for (slash, _) in name.match_indices('/') {
            folder = self.root.join(&name[..slash]);
            // A listing follows no link, and one could lead root's writes out of the volume.
            if !self.make_folder(&folder, Some(heir))? && folder.is_symlink() {
                return Err(ErrorKind::NotADirectory.into());
            }
        }
        if tidied.insert(folder.clone()) {
            remove_old_drafts(&folder);
        }
        Ok(folder)
    }

    /// Adds what lies in `folder`, which is empty or ends in a slash, to `found`.
    fn walk(&self, folder: &str, prefix: &str, found: &mut Vec<Object>) -> io::Result<()> {
        for entry in fs::read_dir(self.root.join(folder))? {
            let entry = entry?;
            let name = format!("{folder}{}", entry.file_name().to_string_lossy());
            let below = format!("{name}/");
            let wanted = name.starts_with(prefix) || prefix.starts_with(&below);
            if !wanted || name == "lost+found" || name[folder.len()..].starts_with(DRAFT_PREFIX) {
                continue;
            }
            let mut visit = || -> io::Result<()> {
                let about = entry.metadata()?;
                if about.is_dir() {
                    self.walk(&below, prefix, found)?;
                } else if name.starts_with(prefix) {
                    found.push(Object { name: name.clone(), size: about.len() });
                }
                Ok(())
            };
            ignore_missing(visit())?;
        }
        Ok(())
    }
}

impl Volume for Folder {
    fn prepare(&self) -> Result<(), VolumeError> {
        self.make_folder(&self.root, None).map(drop).map_err(|cause| VolumeError::Io { path: self.root.clone(), cause })
    }

    fn site(&self) -> Site {
        mounts::site(&self.root)
    }

    fn space(&self) -> Option<Space> {
        LocalDisk::new(&self.root).and_then(|disk| disk.space()).ok()
    }

    fn remove_others_drafts(&self, folder: &str) -> Result<(), VolumeError> {
        let removed = remove_drafts(&self.path(folder)?, |name| !name.starts_with(&self.draft_prefix));
        ignore_missing(removed).map_err(|cause| self.explain(folder, cause))
    }

    fn clear_up(&self, prefix: &str) {
        let top = self.root.join(prefix);
        let is_own = |entry: &fs::DirEntry| {
            let is_others =
                ["lost+found", SECOND_PREFIX.trim_end_matches('/')].iter().any(|it| entry.file_name() == *it);
            !is_others && entry.file_type().is_ok_and(|kind| kind.is_dir())
        };
        let below = fs::read_dir(&top).into_iter().flatten().flatten().filter(is_own).map(|entry| entry.path());
        // What stays takes a little room, and is in nobody's way.
        for folder in below.chain([top.clone()]) {
            drop(remove_drafts(&folder, |_| true));
            if folder != self.root {
                drop(fs::remove_dir(&folder));
            }
        }
    }

    fn put(&self, name: &str, bytes: &[u8]) -> Result<(), VolumeError> {
        let path = self.path(name)?;
        let attempt = || -> io::Result<()> {
            let heir = ownership::heir(&self.root.metadata()?, self.owner);
            let folder = self.make_parents(name, heir)?;
            let disk = LocalDisk::new(&folder)?;
            // Writers of one name may race, so each has a draft with a name of its own.
            let (file, draft) = tempfile::Builder::new()
                .prefix(&self.draft_prefix)
                .permissions(Permissions::from_mode(self.privacy.widest_mode() & 0o666))
                .tempfile_in(&folder)?
                .keep()?;
            let file = self.privacy.apply(&file, &folder, Some(heir)).map(|()| Arc::new(file) as Arc<dyn DiskFile>);
            let [target, draft] = [&path, &draft].map(|path| path.file_name().unwrap_or_default().to_string_lossy());
            disk.replace_by_draft(&target, &draft, file, &|file| file.write_at(bytes, 0))
        };
        attempt().map_err(|cause| self.explain(name, cause))
    }

    fn read_at(&self, name: &str, offset: u64, len: usize) -> Result<Vec<u8>, VolumeError> {
        let path = self.path(name)?;
        let attempt = || -> io::Result<Vec<u8>> {
            // Someone may have left a FIFO or a link in a shared folder.
            let file = OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOFOLLOW).open(&path)?;
            let about = file.metadata()?;
            if !about.is_file() {
                return Err(io::Error::other("not a regular file"));
            }
            let len = about.len().saturating_sub(offset).min(len as u64) as usize;
            read_around_bad_sectors(&file, offset, len).map(|(bytes, _)| bytes)
        };
        attempt().map_err(|cause| self.explain(name, cause))
    }

    fn list(&self, prefix: &str) -> Result<Vec<Object>, VolumeError> {
        let mut found = Vec::new();
        self.walk("", prefix, &mut found).map_err(|cause| self.explain("", cause))?;
        found.sort_unstable();
        Ok(found)
    }

    fn delete(&self, name: &str) -> Result<(), VolumeError> {
        let path = self.path(name)?;
        let removed = fs::remove_file(&path).and_then(|()| sync_parent(&path));
        match removed.map_err(|cause| self.explain(name, cause)) {
            Err(VolumeError::NotFound(_)) => Ok(()),
            other => other,
        }
    }
}

fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(path.parent().unwrap_or(path))?.sync_all()
}

fn ignore_missing(result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

fn remove_drafts(folder: &Path, is_abandoned: impl Fn(&str) -> bool) -> io::Result<()> {
    LocalDisk::new(folder)?.remove_drafts("", &|name| name.starts_with(DRAFT_PREFIX) && is_abandoned(name))
}

/// Other machines may be writing to a volume, so only its old drafts are known to be abandoned.
fn remove_old_drafts(folder: &Path) {
    let age = |name: &str| folder.join(name).symlink_metadata().ok()?.modified().ok()?.elapsed().ok();
    if let Err(cause) = remove_drafts(folder, |name| age(name) > Some(ABANDONED_AFTER)) {
        log::debug!("cannot remove the drafts in {}: {cause}", folder.display());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_root_that_vanished_is_not_made_again() {
        let dir = tempfile::tempdir().unwrap();
        let root = dir.path().join("disk");
        let folder = Folder::new(root.clone(), Privacy::Private, None);
        folder.prepare().unwrap();
        folder.put("a/b", b"x").unwrap();
        fs::remove_dir_all(&root).unwrap();
        for result in
            [folder.put("a/b", b"x"), folder.delete("c"), folder.list("").map(drop), folder.get("a/b", 1).map(drop)]
        {
            assert!(matches!(result, Err(VolumeError::NoFolder(_))), "{result:?}");
        }
        assert!(!root.exists());
    }

    #[test]
    fn private_files_are_the_owners_and_shared_ones_follow_the_umask() {
        let dir = tempfile::tempdir().unwrap();
        let mode = |name: &str| fs::metadata(dir.path().join(name)).unwrap().permissions().mode() & 0o777;
        for (name, privacy) in [("private", Privacy::Private), ("shared", Privacy::Shared { umask: 0o007 })] {
            let folder = Folder::new(dir.path().join(name), privacy, None);
            folder.prepare().unwrap();
            folder.put("a/b", b"x").unwrap();
        }
        assert_eq!(["private", "private/a", "private/a/b"].map(mode), [0o700, 0o700, 0o600]);
        assert_eq!(["shared/a", "shared/a/b"].map(mode), [0o770, 0o660]);
    }

    #[test]
    fn what_a_crash_left_is_never_listed_and_goes_once_it_is_old() {
        let dir = tempfile::tempdir().unwrap();
        let [old, young] = ["old", "young"].map(|name| dir.path().join(format!("{DRAFT_PREFIX}{name}")));
        File::create(&old).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
        File::create(&young).unwrap();
        let folder = Folder::new(dir.path().to_owned(), Privacy::Private, None);
        assert_eq!(folder.list("").unwrap(), []);
        folder.put("a", b"x").unwrap();
        assert!(!old.exists() && young.exists());
    }
}
