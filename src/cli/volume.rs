//! `mendfs volume`.

use std::ffi::OsString;
use std::path::PathBuf;

use super::addresses::{self, DiskFlag};
use super::handover::{Handover, Purpose};
use super::output::{Colour, Format, escaped, paint, warn};
use super::scheme::describe;
use super::target::{self, Target};
use super::units::bytes;
use super::{change, progress};
use crate::daemon::Request;
use crate::error::{Error, Result};
use crate::replication::{MORE_HAVE_MOVED, Report, VolumeLine, Warned};
use crate::store::Store;
use crate::store::folder::Folder;
use crate::volume::local::Sharing;
use crate::volume::stripe::{Replaced, State};
use crate::volume::{Address, Caller, Connector, VolumeError};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Show the state, the size and the free space of each volume
    List {
        /// The store, or any path inside its mount
        target: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// Add empty volumes, and spread the files over all; a store without volumes moves onto them
    Add(change::Args),
    /// Move the files off some volumes, and empty those
    Remove(change::Args),
    /// Rebuild a volume onto an empty one, or adopt it where it has been moved to
    Replace {
        /// The store, or the root of its mount
        target: PathBuf,
        /// The volume as `volume list` names it
        old: String,
        /// An empty folder or s3://BUCKET/PREFIX, or where OLD is now
        new: OsString,
        #[command(flatten)]
        disk: DiskFlag,
        #[command(flatten)]
        format: Format,
    },
}

pub fn run(command: &Command) -> Result<u8> {
    match command {
        Command::List { target, format } => {
            let report = Target::find(target)?.volumes()?;
            format.print(&report, || table(&report))?;
        }
        Command::Add(args) => return change::add(args),
        Command::Remove(args) => return change::remove(args),
        Command::Replace { target, old, new, disk, format } => {
            let target = Target::whole(target)?;
            let old: Address = old.parse()?;
            let named = addresses::volumes(std::slice::from_ref(new), target.store())?;
            let new = &named[0];
            let _handover = Handover::begin(target.store(), &named, Purpose::Volume);
            let Warned { outcome: replaced, warnings } = replace(&target, &old, new, disk.caller(&named))?;
            warn(&warnings);
            format.report(&replaced, || match replaced.adopted {
                true => format!("{old} is now at {new}\n"),
                false if old == *new => format!("rebuilt {new}\n"),
                false => format!("rebuilt {old} onto {new}; erase the old one if it comes back\n"),
            })?;
            if !replaced.skipped.is_empty() {
                log::warn!("{} files could not be rebuilt; run `mendfs scrub`", replaced.skipped.len());
            }
        }
    }
    Ok(0)
}

/// A store cannot be opened while too many of its volumes have moved, so those are noted one by one until it can.
fn replace(target: &Target, old: &Address, new: &Address, caller: Caller) -> Result<Warned<Replaced>> {
    let ask = |old: &Address| {
        let request = Request::Replace { old: old.clone(), new: new.clone(), caller: caller.clone() };
        target.ask_and_watch(request, &mut progress::bar("rebuilding"))
    };
    let refusal = match ask(old) {
        Err(error) if lacks_volumes(&error) => error,
        outcome => return outcome,
    };
    let locked = || {
        let folder = Folder::open(target.store())?;
        if folder.try_lock(Sharing::Alone)? { Ok(folder.disk) } else { Err(target::in_use(&folder)) }
    };
    if !Store::note_move(locked()?, old, new, &Connector::default())? {
        return Err(refusal);
    }
    match ask(new) {
        Err(error) if lacks_volumes(&error) => {
            let outcome = Replaced { adopted: true, ..Replaced::default() };
            Ok(Warned { outcome, warnings: vec![MORE_HAVE_MOVED.to_owned()] })
        }
        // The volume at `new` may be an outdated copy, which has the right label too. Undo the move, so that the store
        // does not stay tied to it.
        Err(error) => Store::undo_move(locked()?, old, new).and(Err(error)),
        replaced => replaced,
    }
}

fn lacks_volumes(error: &Error) -> bool {
    use VolumeError::{Foreign, NoneAnswers, TooFew};
    matches!(error, Error::NoStore(_) | Error::Volumes(TooFew { .. } | NoneAnswers(_) | Foreign(_)))
}

fn line(VolumeLine { status: volume, size_bytes, free_bytes }: &VolumeLine) -> String {
    let colour = if volume.state == State::Online { Colour::Green } else { Colour::Red };
    let space = size_bytes.zip(*free_bytes).map(|(size, free)| format!("{} free of {}", bytes(free), bytes(size)));
    let detail = volume.reason.clone().or(space).map(|detail| format!(" ({detail})")).unwrap_or_default();
    let state = paint(&format!("{:<10}", volume.state), colour);
    format!("{state} {}", escaped(format!("{}{detail}", volume.name()).as_bytes()))
}

fn table(report: &Report) -> String {
    let mut lines = vec![describe(report.description)];
    lines.extend(report.volumes.iter().map(line));
    if let Some(moving) = &report.moving {
        let from = if moving.from.is_empty() { "the store's folder" } else { "these:" };
        lines.push(format!("{:<10} {} from {from}", "moving", bytes(moving.unmoved_bytes)));
        lines.extend(moving.from.iter().map(line));
    }
    if report.lagging_files > 0 {
        lines.push(format!("{:<10} {} files; `mendfs scrub` catches up", "lagging", report.lagging_files));
    }
    if report.unsent_bytes > 0 || report.trouble.is_some() {
        let why = report.trouble.as_ref().map(|why| format!(" ({why})")).unwrap_or_default();
        lines.push(format!("{:<10} {}{why}", "unsent", bytes(report.unsent_bytes)));
    }
    lines.join("\n") + "\n"
}
