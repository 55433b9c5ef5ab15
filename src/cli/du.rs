//! `mendfs du`.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use serde::Serialize;

use super::output::{Format, JsonName, escaped};
use super::target::Target;
use super::units::bytes;
use crate::daemon::Request;
use crate::error::{Error, Result};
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
    let targets = args.paths.iter().map(|path| Target::of_file(path)).collect::<Result<Vec<_>>>()?;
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
