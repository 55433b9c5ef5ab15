//! `mendfs snapshot`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde_json::json;

use super::output::Format;
use super::target::Target;
use super::units::{self, bytes, instant};
use super::{lock, prune, restore, snapshot_names, tree_paths};
use crate::daemon::Request;
use crate::error::Result;
use crate::meta::{Epoch, Snapshot, Time};
use crate::upkeep::du::Usage;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Take a snapshot, and print its name
    Create {
        /// The store, or any path inside its mount
        target: PathBuf,
        /// Up to 255 bytes, with no slash [default: auto-YYYYMMDD-HHMMSS, in UTC]
        name: Option<String>,
        /// Date it so, for an import: RFC 3339, or a local '2026-02-15 02:00' or 2026-02-15
        #[arg(long, value_name = "WHEN", value_parser = units::parse_date)]
        time: Option<jiff::Timestamp>,
        #[command(flatten)]
        format: Format,
    },
    /// List the snapshots, the oldest first
    #[command(visible_alias = "ls")]
    List {
        /// The store, or any path inside its mount
        target: PathBuf,
        /// Add the size of each one's files, and what deleting it alone would free
        #[arg(long)]
        sizes: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Delete snapshots: all that are named, or none
    #[command(visible_alias = "rm")]
    Delete {
        /// The store, or the root of its mount
        target: PathBuf,
        /// A snapshot, by its name or its path
        #[arg(value_name = "NAME")]
        names: Vec<String>,
    },
    /// List what was added (+), removed (-) and changed (M)
    Diff {
        /// The store, or any path inside its mount
        target: PathBuf,
        /// A snapshot, by its name or its path, or `latest`
        old: Option<String>,
        /// A snapshot [default: the files as they are now]
        new: Option<String>,
        /// Keep to this file or folder, from the root of the mount
        #[arg(long)]
        path: Option<PathBuf>,
        #[command(flatten)]
        format: Format,
    },
    /// Make the tree, or some paths, as they were. First takes a snapshot of the present, and prints its name
    Restore(restore::Args),
    /// Keep snapshots from being deleted or pruned for a time
    Lock(lock::Lock),
    /// End a lock that was a mistake; only while the store is not mounted
    Unlock(lock::Unlock),
    /// Delete the automatic snapshots that no keep rule keeps
    Prune(prune::Args),
}

#[derive(Serialize)]
struct Json<'a> {
    snapshots: Vec<Line<'a>>,
}

#[derive(Serialize)]
struct Line<'a> {
    name: &'a str,
    created: String,
    locked_until: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    logical_bytes: Option<u128>,
    #[serde(skip_serializing_if = "Option::is_none")]
    would_free_bytes: Option<u64>,
}

pub fn run(command: &Command) -> Result<u8> {
    match command {
        Command::Create { target, name, time, format } => create(target, name.clone(), *time, *format)?,
        Command::List { target, sizes, format } => list(&Target::find(target)?, *sizes, *format)?,
        Command::Delete { target, names } => {
            let (target, names) = snapshot_names::with_target(target, names)?;
            target.ask(Request::DeleteSnapshots(names))?
        }
        Command::Diff { target, old, new, path, format } => diff(target, [old, new], path.as_deref(), *format)?,
        Command::Restore(args) => return restore::run(args),
        Command::Lock(args) => return lock::lock(args),
        Command::Unlock(args) => return lock::unlock(args),
        Command::Prune(args) => return prune::run(args),
    }
    Ok(0)
}

fn create(target: &Path, name: Option<String>, date: Option<jiff::Timestamp>, format: Format) -> Result<()> {
    let request =
        match date.map(|date| Time { seconds: date.as_second(), nanos: date.subsec_nanosecond().unsigned_abs() }) {
            Some(date) => Request::CreateDatedSnapshot(name, date),
            None => Request::CreateSnapshot(name),
        };
    let name = Target::find(target)?.ask::<String>(request)?;
    if let Some(date) = date.filter(|date| *date > jiff::Timestamp::now()) {
        log::warn!("warning: {} is in the future, and until then no rule prunes the snapshot", instant(date));
    }
    format.report(&json!({"name": name}), || format!("{name}\n"))
}

fn list(target: &Target, has_sizes: bool, format: Format) -> Result<()> {
    let snapshots = target.ask::<Vec<Snapshot>>(Request::Snapshots)?;
    let sizes = has_sizes.then(|| target.ask::<Vec<(Epoch, Usage)>>(Request::SnapshotSizes)).transpose()?;
    let sizes = BTreeMap::from_iter(sizes.into_iter().flatten());
    let lines = snapshots.iter().map(|snapshot| Line {
        name: &snapshot.name,
        created: instant(snapshot.created.timestamp()),
        locked_until: snapshot.locked_until.map(|until| instant(until.timestamp())),
        logical_bytes: sizes.get(&snapshot.epoch).map(|usage| usage.logical_bytes),
        would_free_bytes: sizes.get(&snapshot.epoch).map(|usage| usage.freed_bytes),
    });
    let json = Json { snapshots: lines.collect() };
    let heading = has_sizes.then(|| format!("{:<20}  {:>10}  {:>10}  name\n", "created", "logical", "would free"));
    let row = |Line { name, created, locked_until, logical_bytes, would_free_bytes }: &Line<'_>| {
        let sizes =
            logical_bytes.zip(*would_free_bytes).map(|(all, own)| format!("{:>10}  {:>10}  ", bytes(all), bytes(own)));
        let lock = locked_until.as_ref().map(|until| format!("  (locked until {until})"));
        format!("{created}  {}{name}{}\n", sizes.unwrap_or_default(), lock.unwrap_or_default())
    };
    format.print_lines(&json, heading.into_iter().chain(json.snapshots.iter().map(row)))
}

fn diff(target: &Path, typed: [&Option<String>; 2], top: Option<&Path>, format: Format) -> Result<()> {
    let typed = Vec::from_iter(typed.into_iter().flatten());
    // A name after a snapshot's folder is OLD, as that folder is then only a path inside the mount.
    let is_old = typed.len() < 2 && typed.iter().all(|typed| snapshot_names::is_path(typed));
    let (target, first) = match snapshot_names::in_target(target).filter(|_| is_old) {
        Some((target, name)) => (target, Some(name)),
        None => (Target::find(target)?, None),
    };
    let mut names = first.into_iter().map(Ok).chain(typed.iter().map(|typed| snapshot_names::name(&target, typed)));
    let old = names.next().ok_or_else(snapshot_names::missing)??;
    let new = names.next().transpose()?;
    let request = match top {
        Some(top) => Request::DiffUnder(tree_paths::parse(&target, top)?, old, new),
        None => Request::Diff { old, new },
    };
    let (rest, ahead) = target.ask_for_paths(request, &mut |_| Ok(()))?;
    let listing = ahead.complete_diff(rest);
    format.print_lines(&listing.json_diff(), listing.diff_lines())
}
