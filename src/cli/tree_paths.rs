//! Paths in the tree as they are typed: from its root, or as the shell completes them, through the mount.

use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};

use super::output::quoted;
use super::target::{Place, Target};
use crate::error::{Error, Result};
use crate::fs::SNAPSHOTS_NAME;
use crate::upkeep::paths::TreePath;

pub fn parse(target: &Target, typed: &Path) -> Result<TreePath> {
    if typed.as_os_str().is_empty() || typed.components().any(|part| part == Component::ParentDir) {
        return Err(Error::Usage(format!("{typed:?} is no path from the root of the mount; give one with no `..`")));
    }
    if typed.starts_with(".") && std::env::current_dir().is_err() {
        return Err(Error::Usage("the current folder is gone; give the path from the root of the mount".to_owned()));
    }
    let from_root = names(typed);
    let through =
        Target::of_file(typed).ok().filter(|it| matches!(it.place, Place::Mount(_)) && it.store() == target.store());
    let path = match through.map(|it| names(Path::new(OsStr::from_bytes(&it.inner)))).filter(|it| *it != from_root) {
        None => from_root,
        Some(through) => match [&from_root, &through].map(|path| may_have_been(target, path)) {
            [true, true] if !through.starts_with(SNAPSHOTS_NAME) || typed.starts_with(".") => {
                let [first, second] = [from_root, through].map(|path| quoted(&Path::new("/").join(path)));
                let way_out = if typed.is_absolute() { ", with the mount point before the first" } else { "" };
                return Err(Error::Usage(format!(
                    "{} could be {first} or {second} in the tree; write one of those{way_out}",
                    quoted(typed)
                )));
            }
            [false, true] => through,
            // Root may not be let into a user's mount.
            [false, false] if typed.is_absolute() || typed.starts_with(".") => through,
            _ => from_root,
        },
    };
    if path.starts_with(SNAPSHOTS_NAME) {
        return Err(Error::Usage(format!("{} is in a snapshot; give the path that follows its name", quoted(typed))));
    }
    Ok(Path::new("/").join(path).into_os_string().into_vec())
}

fn names(path: &Path) -> PathBuf {
    path.components().filter(|part| matches!(part, Component::Normal(_))).collect()
}

/// Whether the live tree or a snapshot has this path, or only a part of the tree is mounted where we can look.
fn may_have_been(target: &Target, path: &Path) -> bool {
    let Ok(Some(dir)) = target.mount_point() else { return true };
    let snapshots = dir.join(SNAPSHOTS_NAME).read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    std::iter::once(dir).chain(snapshots).any(|root| root.join(path).symlink_metadata().is_ok())
}
