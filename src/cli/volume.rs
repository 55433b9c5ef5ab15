//! `mendfs volume`, and the flags that name volumes.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::addresses::{self, DiskFlag, VolumeFlag};
use super::handover::{Handover, Purpose};
use super::output::{Colour, Format, escaped, paint, warn};
use super::progress;
use super::target::{self, Target};
use super::units::bytes;
use crate::codes::erasure::Code;
use crate::daemon::Request;
use crate::error::{Error, Result};
use crate::replication::Description;
use crate::replication::{MORE_HAVE_MOVED, Report, Warned};
use crate::store::Store;
use crate::store::folder::Folder;
use crate::volume::local::Sharing;
use crate::volume::stripe::{Replaced, State};
use crate::volume::{Address, Caller, Connector, Scheme, VolumeError};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Show the state of each volume
    List {
        /// The store, or any path inside its mount
        target: PathBuf,
        #[command(flatten)]
        format: Format,
    },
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

#[derive(Clone, Debug, clap::Args)]
pub struct SchemeFlags {
    #[command(flatten)]
    pub volume: VolumeFlag,
    /// How many of the volumes may be lost [default: 1, or 0 for one volume]
    #[arg(long, value_name = "M", requires = "volume")]
    tolerate: Option<usize>,
    /// The erasure code [default: rs]
    #[arg(long, requires = "volume")]
    code: Option<Code>,
    #[command(flatten)]
    pub disk: DiskFlag,
}

impl SchemeFlags {
    pub fn for_store(&self, volumes: &[OsString], store: &Path) -> Result<Scheme> {
        Ok(Scheme { volumes: addresses::volumes(volumes, store)?, tolerate: self.tolerate, code: self.code })
    }
}

pub fn describe(Description { code, count, tolerate, overhead }: Description) -> String {
    match (count, tolerate) {
        (1, _) => "1 volume, which must not be lost".to_owned(),
        (_, 0) => format!("{count} volumes, none of which may be lost"),
        _ => format!(
            "{count} volumes, of which any {tolerate} may be lost; the {code} code adds {:.0}%",
            overhead * 100.0
        ),
    }
}

pub fn run(command: &Command) -> Result<u8> {
    match command {
        Command::List { target, format } => {
            let report = Target::find(target)?.ask(Request::Volumes)?;
            format.print(&report, || table(&report))?;
        }
        Command::Replace { target, old, new, disk, format } => {
            let target = Target::whole(target)?;
            let old: Address = old.parse()?;
            let named = addresses::volumes(std::slice::from_ref(new), target.store())?;
            let new = &named[0];
            let _handover = Handover::begin(target.store(), &named, Purpose::Volume);
            let Warned { outcome: replaced, warnings } = replace(&target, &old, new, disk.caller(&named))?;
            warn(&warnings);
            format.print(&replaced, || match replaced.adopted {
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

fn table(report: &Report) -> String {
    let mut lines = vec![describe(report.description)];
    for volume in &report.volumes {
        let colour = if volume.state == State::Online { Colour::Green } else { Colour::Red };
        let reason = volume.reason.as_ref().map(|reason| format!(" ({reason})")).unwrap_or_default();
        let state = paint(&format!("{:<10}", volume.state), colour);
        lines.push(format!("{state} {}", escaped(format!("{}{reason}", volume.name()).as_bytes())));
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
