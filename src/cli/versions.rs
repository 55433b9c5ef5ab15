//! `mendfs versions`.

use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::output::{Format, JsonName, escaped, quoted};
use super::target::Target;
use super::units::{bytes, instant};
use crate::daemon::Request;
use crate::error::{Error, Result};
use crate::fs::SNAPSHOTS_NAME;
use crate::upkeep::versions::Version;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A file in a mount, which may have been deleted. For a store that is not mounted, STORE/PATH
    path: PathBuf,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Json<'a> {
    versions: Vec<Line<'a>>,
}

#[derive(Serialize)]
struct Line<'a> {
    path: JsonName<'a>,
    size: u64,
    modified: String,
    snapshots: &'a [String],
    live: bool,
}

pub fn run(args: &Args) -> Result<u8> {
    let target = Target::of_file(&args.path)?;
    let inner = Path::new(OsStr::from_bytes(&target.inner));
    let inner = inner.strip_prefix("/").unwrap_or(inner);
    // A file in a snapshot stands for its path in all of them.
    let path = inner.strip_prefix(SNAPSHOTS_NAME).map_or(inner.to_owned(), |rest| rest.iter().skip(1).collect());
    let versions: Vec<Version> = target.ask(Request::Versions(path.as_os_str().as_bytes().to_vec()))?;
    if versions.is_empty() {
        return Err(Error::Failed(format!(
            "neither a snapshot nor the present tree has {}; `mendfs find` searches by name",
            quoted(&args.path)
        )));
    }
    let root = target.mount_point()?.unwrap_or_else(|| "/".into());
    // The newest snapshot that has a version is the last to be pruned, and unlike the live file does not change.
    let place = |version: &Version| {
        let view = version.snapshots.last().map_or(root.clone(), |name| root.join(SNAPSHOTS_NAME).join(name));
        view.join(&path).into_os_string().into_vec()
    };
    let places = Vec::from_iter(versions.iter().map(place));
    let lines = versions.iter().zip(&places).map(|(version, place)| Line {
        path: JsonName(place),
        size: version.size,
        modified: instant(version.modified.timestamp()),
        snapshots: &version.snapshots,
        live: version.is_live,
    });
    let json = Json { versions: lines.collect() };
    let heading = format!("{:<20}  {:>10}  {:<10}  path\n", "modified", "size", "snapshots");
    let row = |Line { path, size, modified, snapshots, live }: &Line<'_>| {
        let seen = format!("{}{}", snapshots.len(), if *live { " + now" } else { "" });
        format!("{modified:<20}  {:>10}  {seen:<10}  {}\n", bytes(*size), escaped(path.0))
    };
    args.format.print_lines(&json, std::iter::once(heading).chain(json.versions.iter().map(row)))?;
    Ok(0)
}
