//! Paths in the tree as they are typed: from its root, or as the shell completes them, through the mount.

use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};

use super::output::quoted;
use super::target::Target;
use crate::error::{Error, Result};
use crate::fs::SNAPSHOTS_NAME;
use crate::upkeep::paths::TreePath;

pub fn parse(target: &Target, typed: &Path) -> Result<TreePath> {
    if typed.as_os_str().is_empty() || typed.components().any(|part| part == Component::ParentDir) {
        return Err(Error::Usage(format!("{typed:?} is no path from the root of the mount; give one with no `..`")));
    }
    let from_root = names(typed);
    let through = |dir: PathBuf| Some((names(std::path::absolute(typed).ok()?.strip_prefix(&dir).ok()?), dir));
    let path = match target.mount_point()?.and_then(through) {
        Some((through, dir)) if through != from_root => match [&from_root, &through].map(|it| was_ever(&dir, it)) {
            [true, true] => {
                let [first, second] = [from_root, through].map(|it| quoted(&Path::new("/").join(it)));
                return Err(Error::Usage(format!(
                    "{} could be {first} or {second} in the tree; write the full path that it has in the mount",
                    quoted(typed)
                )));
            }
            [false, true] => through,
            // Root may not be let into a user's mount.
            [false, false] if typed.is_absolute() => through,
            [_, false] => from_root,
        },
        _ => from_root,
    };
    if path.starts_with(SNAPSHOTS_NAME) {
        return Err(Error::Usage(format!("{} is in a snapshot; give the path that follows its name", quoted(typed))));
    }
    Ok(Path::new("/").join(path).into_os_string().into_vec())
}

fn names(path: &Path) -> PathBuf {
    path.components().filter(|part| matches!(part, Component::Normal(_))).collect()
}

/// Whether the live tree or a snapshot of the mount on `dir` has this path.
fn was_ever(dir: &Path, path: &Path) -> bool {
    let snapshots = dir.join(SNAPSHOTS_NAME).read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    std::iter::once(dir.to_owned()).chain(snapshots).any(|root| root.join(path).symlink_metadata().is_ok())
}
