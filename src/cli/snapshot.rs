//! `mendfs snapshot`.

use std::path::PathBuf;

use serde::Serialize;
use serde_json::json;

use super::listing::JsonList;
use super::output::{Format, escaped};
use super::target::Target;
use super::{prune, units};
use crate::daemon::{List, Request};
use crate::error::Result;
use crate::meta::Snapshot;
use crate::upkeep::diff::{Diff, Difference};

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
    added: JsonList<'a>,
    removed: JsonList<'a>,
    changed: JsonList<'a>,
}

/// A snapshot's name without the slash that a shell adds when it completes the name of its folder.
fn existing_name(typed: &str) -> Result<String> {
    Ok(typed.trim_end_matches('/').to_owned())
}

fn print_diff(target: &Target, request: Request, format: Format) -> Result<()> {
    const ADDED: List = List::Diff(Difference::Added);
    const REMOVED: List = List::Diff(Difference::Removed);
    const CHANGED: List = List::Diff(Difference::Changed);
    let (Diff { added, removed, changed }, ahead) = target.ask_for_paths(request, &mut |_| Ok(()))?;
    let listing = ahead.complete([(ADDED, added), (REMOVED, removed), (CHANGED, changed)]);
    let json = JsonDiff { added: listing.json(ADDED), removed: listing.json(REMOVED), changed: listing.json(CHANGED) };
    let sign = |list| match list {
        ADDED => '+',
        REMOVED => '-',
        _ => 'M',
    };
    format.print_lines(&json, listing.all().map(|(path, list)| format!("{} {}\n", sign(list), escaped(path))))
}

pub fn run(command: &Command) -> Result<u8> {
    match command {
        Command::Create { target, name, format } => {
            let name = Target::find(target)?.ask::<String>(Request::CreateSnapshot(name.clone()))?;
            format.print(&json!({"name": name}), || format!("{name}\n"))?;
        }
        Command::List { target, format } => {
            let snapshots = Target::find(target)?.ask::<Vec<Snapshot>>(Request::Snapshots)?;
            let created = |snapshot: &Snapshot| units::instant(snapshot.created.timestamp());
            let listed = Vec::from_iter(
                snapshots.iter().map(|snapshot| json!({"name": snapshot.name, "created": created(snapshot)})),
            );
            format.print(&json!({"snapshots": listed}), || {
                snapshots.iter().map(|snapshot| format!("{}  {}\n", created(snapshot), snapshot.name)).collect()
            })?;
        }
        Command::Delete { target, names } => Target::whole(target)?.ask(Request::DeleteSnapshots(names.clone()))?,
        Command::Diff { target, old, new, format } => {
            print_diff(&Target::find(target)?, Request::Diff { old: old.clone(), new: new.clone() }, *format)?;
        }
        Command::Prune(args) => return prune::run(args),
    }
    Ok(0)
}
