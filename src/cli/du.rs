//! `mendfs du`.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::output::{Format, JsonName, escaped};
use super::target::{Place, Target};
use super::units::bytes;
use crate::daemon::Request;
use crate::daemon::mounts::{self, Mount};
use crate::error::{Error, Result};
use crate::store::folder::{self, Contents};
use crate::upkeep::du::Usage;
use crate::upkeep::paths::TreePath;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Files, folders or snapshots of one mount. For a store that is not mounted, STORE/PATH
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Json<'a> {
    paths: Vec<Line<'a>>,
    total: Usage,
}

#[derive(Serialize)]
struct Line<'a> {
    path: JsonName<'a>,
    logical_bytes: u128,
    freed_bytes: u64,
}

pub fn run(args: &Args) -> Result<u8> {
    let targets: Vec<Target> = args.paths.iter().map(|path| locate(path)).collect::<Result<_>>()?;
    if targets.iter().any(|target| target.place != targets[0].place) {
        return Err(Error::Usage("the paths are in more than one store; give those of one at a time".to_owned()));
    }
    let all: Vec<TreePath> = targets.iter().map(|target| target.inner.clone()).collect();
    let groups: Vec<Vec<TreePath>> =
        all.iter().map(|path| vec![path.clone()]).chain((all.len() > 1).then(|| all.clone())).collect();
    let usages: Vec<Usage> = targets[0].ask(Request::Usage(groups))?;
    let line = |(path, usage): (&'_ PathBuf, &Usage)| (path.as_os_str().as_bytes().to_vec(), *usage);
    let lines: Vec<(Vec<u8>, Usage)> = args.paths.iter().zip(&usages).map(line).collect();
    let total: Usage = usages.last().copied().unwrap_or_default();
    let paths: Vec<Line<'_>> = lines
        .iter()
        .map(|(path, Usage { logical_bytes, freed_bytes })| Line {
            path: JsonName(path),
            logical_bytes: *logical_bytes,
            freed_bytes: *freed_bytes,
        })
        .collect();
    args.format.print(&Json { paths, total }, || {
        let row = |name: &[u8], usage: Usage| {
            format!("{:>10}  {:>10}  {}\n", bytes(usage.logical_bytes), bytes(usage.freed_bytes), escaped(name))
        };
        let rows: String = lines
            .iter()
            .map(|(path, usage)| row(path, *usage))
            .chain((lines.len() > 1).then(|| row(b"together", total)))
            .collect();
        format!("{:>10}  {:>10}  path\n{rows}", "logical", "would free")
    })?;
    Ok(0)
}

/// A symbolic link in a mount stands for itself, as that is what deleting it would remove.
fn locate(path: &Path) -> Result<Target> {
    let link = match (path.is_symlink(), path.parent(), path.file_name()) {
        (true, Some(parent), Some(name)) => Some(mounts::resolve(&Path::new(".").join(parent))?.join(name)),
        _ => None,
    };
    let resolved = mounts::resolve(path)?;
    for candidate in link.iter().chain([&resolved]) {
        if let Some(mount) = Mount::holding(candidate)? {
            return Ok(Target::inside(mount, candidate));
        }
    }
    match resolved.ancestors().find(|folder| folder::inspect(folder).is_ok_and(|contents| contents == Contents::Store))
    {
        Some(store) => {
            let inner = Path::new("/").join(resolved.strip_prefix(store).unwrap_or(&resolved));
            Ok(Target { place: Place::Folder(store.to_owned()), inner: inner.as_os_str().as_bytes().to_vec() })
        }
        None => {
            Err(Error::NoStore(format!("{} is not in a mendfs mount or store; give a path that is", path.display())))
        }
    }
}
