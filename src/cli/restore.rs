//! `mendfs snapshot restore`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::listing::JsonDiff;
use super::output::{Format, note};
use super::target::Target;
use super::{snapshot_names, tree_paths};
use crate::daemon::Request;
use crate::error::Result;
use crate::upkeep::restore::{Plan, Restored};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The store, or the root of its mount
    target: PathBuf,
    /// A snapshot, by its name or its path, or `latest`
    name: Option<OsString>,
    /// Files and folders, from the root of the mount [default: the whole tree]
    #[arg(value_name = "PATH")]
    paths: Vec<OsString>,
    /// List what would be added (+), removed (-) and changed (M), and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Json<'a> {
    dry_run: bool,
    restored: &'a str,
    name: Option<&'a str>,
    #[serde(flatten)]
    plan: Option<JsonDiff<'a>>,
}

pub fn run(args: &Args) -> Result<u8> {
    let mut words = args.name.iter().chain(&args.paths);
    let (target, snapshot) = match snapshot_names::in_target(&args.target) {
        Some(both) => both,
        None => {
            let target = Target::whole(&args.target)?;
            let typed = words.next().ok_or_else(snapshot_names::missing)?;
            let name = snapshot_names::name(&target, &typed.to_string_lossy())?;
            (target, name)
        }
    };
    let mut paths: Vec<_> = words.map(|path| tree_paths::parse(&target, Path::new(path))).collect::<Result<_>>()?;
    paths.extend(paths.is_empty().then(|| b"/".to_vec()));
    let request = Request::Restore(Plan { snapshot, paths, is_dry: args.dry_run });
    let ((Restored { source, undo, first_undo, added, removed, changed }, rest), ahead) =
        target.ask_for_paths(request, &mut |_| Ok(()))?;
    let plan = ahead.complete_diff(rest);
    let json = Json {
        dry_run: args.dry_run,
        restored: &source,
        name: undo.as_deref(),
        plan: args.dry_run.then(|| plan.json_diff()),
    };
    match &undo {
        None => args.format.print_lines(&json, plan.diff_lines())?,
        Some(undo) => {
            args.format.print(&json, || format!("{undo}\n"))?;
            let undo = first_undo.as_ref().unwrap_or(undo);
            note(format_args!(
                "restored {source}: {added} added, {removed} removed, {changed} changed; restoring {undo} undoes it"
            ));
        }
    }
    Ok(0)
}
