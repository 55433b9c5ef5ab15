//! `mendfs snapshot`.

use std::path::PathBuf;

use itertools::Itertools;
use serde::Serialize;
use serde_json::{Value, json};

use super::output::{Format, JsonName, escaped, json_names};
use super::target::Target;
use super::{prune, units};
use crate::daemon::Request;
use crate::error::Result;
use crate::meta::Snapshot;
use crate::upkeep::diff::Diff;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Take a snapshot, and print its name
    Create {
        /// The store, or any path inside its mount
        target: PathBuf,
        /// Up to 255 bytes, with no slash [default: auto-YYYYMMDD-HHMMSS, in UTC]
        name: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// List the snapshots, the oldest first
    List {
        /// The store, or any path inside its mount
        target: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// Delete snapshots: all that are named, or none
    Delete {
        /// The store, or the root of its mount
        target: PathBuf,
        /// A snapshot
        #[arg(value_name = "NAME", required = true, value_parser = existing_name)]
        names: Vec<String>,
    },
    /// List what was added (+), removed (-) and changed (M)
    Diff {
        /// The store, or any path inside its mount
        target: PathBuf,
        /// A snapshot
        #[arg(value_parser = existing_name)]
        old: String,
        /// A snapshot [default: the files as they are now]
        #[arg(value_parser = existing_name)]
        new: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Delete the automatic snapshots that no keep rule keeps
    Prune(prune::Args),
}

#[derive(Serialize)]
struct JsonDiff<'a> {
    added: Vec<JsonName<'a>>,
    removed: Vec<JsonName<'a>>,
    changed: Vec<JsonName<'a>>,
}

/// A shell completes the name of a folder with a slash.
fn existing_name(typed: &str) -> Result<String> {
    Ok(typed.trim_end_matches('/').to_owned())
}

pub fn run(command: &Command) -> Result<u8> {
    match command {
        Command::Create { target, name, format } => {
            let name: String = Target::find(target)?.ask(Request::CreateSnapshot(name.clone()))?;
            format.print(&json!({"name": name}), || format!("{name}\n"))?;
        }
        Command::List { target, format } => {
            let snapshots: Vec<Snapshot> = Target::find(target)?.ask(Request::Snapshots)?;
            let created = |snapshot: &Snapshot| units::instant(snapshot.created.timestamp());
            let listed: Vec<Value> =
                snapshots.iter().map(|snapshot| json!({"name": snapshot.name, "created": created(snapshot)})).collect();
            format.print(&json!({"snapshots": listed}), || {
                snapshots.iter().map(|snapshot| format!("{}  {}\n", created(snapshot), snapshot.name)).collect()
            })?;
        }
        Command::Delete { target, names } => Target::whole(target)?.ask(Request::DeleteSnapshots(names.clone()))?,
        Command::Diff { target, old, new, format } => {
            let Diff { added, removed, changed } =
                Target::find(target)?.ask(Request::Diff { old: old.clone(), new: new.clone() })?;
            let signed = [('+', &added), ('-', &removed), ('M', &changed)]
                .into_iter()
                .flat_map(|(sign, paths)| paths.iter().map(move |path| (path, sign)));
            let json =
                JsonDiff { added: json_names(&added), removed: json_names(&removed), changed: json_names(&changed) };
            format
                .print(&json, || signed.sorted().map(|(path, sign)| format!("{sign} {}\n", escaped(path))).collect())?;
        }
        Command::Prune(args) => return prune::run(args),
    }
    Ok(0)
}
