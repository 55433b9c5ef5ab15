//! Snapshots as they are typed: by name, or by the path of their folder.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use super::output::quoted;
use super::target::Target;
use crate::error::{Error, Result};
use crate::fs::SNAPSHOTS_NAME;

/// The name in a path from the root of the tree that is a snapshot's folder.
fn name_in(path: &Path) -> Option<String> {
    let names = path.components().filter(|part| !matches!(part, Component::RootDir | Component::CurDir));
    match Vec::from_iter(names)[..] {
        [folder, Component::Normal(name)] if folder.as_os_str() == SNAPSHOTS_NAME => Some(name.to_str()?.to_owned()),
        _ => None,
    }
}

/// The store that a path lies in, and the snapshot if it is the folder of one. The link to the newest is not followed.
fn locate(path: &Path) -> Result<(Target, Option<String>)> {
    let target = Target::of_file(path.components().as_path())?;
    let name = name_in(Path::new(OsStr::from_bytes(&target.inner)));
    Ok((target, name))
}

/// If TARGET is the folder of a snapshot, its store and its name.
pub fn in_target(target: &Path) -> Option<(Target, String)> {
    locate(target).ok().and_then(|(target, name)| Some((target, name?)))
}

/// The store and the snapshots of a command that acts on the whole store. TARGET may be the first of those itself,
/// if all are given by their paths: beside a name it could be meant as the store alone.
pub fn with_target(target: &Path, typed: &[String]) -> Result<(Target, Vec<String>)> {
    let (target, first) = match in_target(target).filter(|_| typed.iter().all(|typed| is_path(typed))) {
        Some((target, name)) => (target, Some(name)),
        None => (Target::whole(target)?, None),
    };
    let names: Vec<String> =
        first.into_iter().map(Ok).chain(typed.iter().map(|it| name(&target, it))).collect::<Result<_>>()?;
    if names.is_empty() { Err(missing()) } else { Ok((target, names)) }
}

pub fn missing() -> Error {
    Error::Usage("the snapshot is missing; give its name after the store, or the path of its folder".to_owned())
}

/// A slash at the end does not count, as a shell adds one when it completes the name of a folder.
pub fn is_path(typed: &str) -> bool {
    typed.trim_end_matches('/').contains('/')
}

/// The name of a snapshot of `target`.
pub fn name(target: &Target, typed: &str) -> Result<String> {
    let path = Path::new(typed);
    if !is_path(typed) {
        return Ok(typed.trim_end_matches('/').to_owned());
    }
    let name = match locate(path) {
        Ok((of, Some(_))) if of.store() != target.store() => {
            return Err(Error::Failed(format!("{} is in another store, {}", quoted(path), quoted(of.store()))));
        }
        Ok((_, Some(name))) => Some(name),
        // `find` and `scrub` print paths from the root of the tree.
        Ok((_, None)) | Err(_) => name_in(path),
    };
    name.ok_or_else(|| {
        Error::Failed(format!("there is no snapshot {typed:?}; give its name, or DIR/{SNAPSHOTS_NAME}/NAME"))
    })
}
