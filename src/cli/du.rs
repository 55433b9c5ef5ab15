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
    let targets = args.paths.iter().map(|path| locate(path)).collect::<Result<Vec<_>>>()?;
    if targets.iter().any(|target| target.place != targets[0].place) {
        return Err(Error::Usage("the paths are in more than one store; give those of one at a time".to_owned()));
    }
    let all = Vec::from_iter(targets.iter().map(|target| target.inner.clone()));
    let groups = all.iter().map(|path| vec![path.clone()]).chain((all.len() > 1).then(|| all.clone())).collect();
    let usages = targets[0].ask::<Vec<Usage>>(Request::Usage(groups))?;
    let lines = args.paths.iter().map(|path| path.as_os_str().as_bytes()).zip(usages.iter().copied());
    let total = usages.last().copied().unwrap_or_default();
    let line = |(path, Usage { logical_bytes, freed_bytes })| Line { path: JsonName(path), logical_bytes, freed_bytes };
    let json = Json { paths: lines.clone().map(line).collect(), total };
    let rows = lines.chain((all.len() > 1).then_some((&b"together"[..], total))).map(|(name, usage)| {
        format!("{:>10}  {:>10}  {}\n", bytes(usage.logical_bytes), bytes(usage.freed_bytes), escaped(name))
    });
    let heading = format!("{:>10}  {:>10}  path\n", "logical", "would free");
    args.format.print_lines(&json, std::iter::once(heading).chain(rows))?;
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
