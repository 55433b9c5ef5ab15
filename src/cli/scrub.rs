//! `mendfs scrub`, with the exit codes of fsck(8).

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::Serialize;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

use super::listing::{JsonList, Listing};
use super::output::{Format, is_quiet};
use super::target::Target;
use super::verdict::{text, verdict};
use super::{addresses, progress, units};
use crate::daemon::{List, Request};
use crate::error::{Doing, Error, Result};
use crate::replication::Sources;
use crate::store::Keyless;
use crate::upkeep::scrub::{Plan, Report, keyless};
use crate::volume::{Address, Caller};

pub const COULD_NOT_RUN: u8 = 8;
pub const USAGE: u8 = 16;
const STOPPED: u8 = 32;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The store, or any path inside its mount
    target: PathBuf,
    /// Change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Read at most this many bytes a second, such as 50M
    #[arg(long, value_name = "RATE", value_parser = units::parse_rate)]
    limit: Option<u64>,
    /// Stop after this long; the next scrub goes on from there
    #[arg(long = "for", value_name = "TIME", value_parser = units::parse_time)]
    seconds: Option<u64>,
    /// Fetch what parity cannot mend from the mirror on these volumes, and not from those that the store remembers
    #[arg(long, value_name = "V", num_args = 1.., conflicts_with = "dry_run")]
    from: Vec<OsString>,
    /// Write the paths of the lost files here, each ended by NUL, for `rsync --from0 --files-from`
    #[arg(long, value_name = "FILE")]
    lost_list: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Json<'a> {
    checked_bytes: u64,
    complete: bool,
    damaged: Vec<Damaged<'a>>,
    lost_files: JsonList<'a>,
    /// Only there, and false, for a scrub without the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    contents_checked: Option<bool>,
}

#[derive(Serialize)]
struct Damaged<'a> {
    file: &'a str,
    repaired: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    missing: bool,
}

pub fn run(args: &Args) -> Result<u8> {
    let target = Target::find(&args.target)?;
    // Create the list's file first, so that a mistyped path fails now and not after a long scrub.
    let create = |path: &PathBuf| File::create(path).doing("create", path.display());
    let list = args.lost_list.as_ref().map(create).transpose()?;
    let is_interrupted = catch_signals()?;
    let plan =
        Plan { is_dry: args.dry_run, bytes_per_second: args.limit, time_limit: args.seconds.map(Duration::from_secs) };
    let mut bar = progress::bar("scrubbing");
    let mut watch =
        move |progress| if is_interrupted.load(Ordering::Relaxed) { Err(Error::Stopped) } else { bar(progress) };
    let from = addresses::volumes(&args.from, target.store())?;
    // A store that does not say which mirrors it has is scrubbed all the same.
    let remembered = Vec::from_iter(target.mirrors().into_iter().flatten().flat_map(|mirror| mirror.volumes));
    let caller = if from.is_empty() { caller_for(&target, &remembered)? } else { Caller::naming(&from, false) };
    let request = match args.dry_run || (from.is_empty() && remembered.is_empty()) {
        true => Request::Scrub(plan),
        false => Request::ScrubFrom(plan, from.clone(), caller.clone()),
    };
    let access = request.access();
    let ((mut report, ahead), has_key) = match target.ask_for_paths::<Report>(request, &mut watch) {
        Err(Error::Locked) => {
            let scrub = |store: &Keyless| {
                let mirrors = Sources::new(&store.pack_store, store.id, &from, &store.connector(caller))?;
                keyless::run(store, plan, mirrors, &mut watch)
            };
            ((target.without_key(access, scrub)?, Listing::default()), false)
        }
        outcome => (outcome?, true),
    };
    drop(watch);
    let lost = ahead.complete([(List::Lost, std::mem::take(&mut report.lost_files))]);
    if let Some((file, path)) = list.zip(args.lost_list.as_ref()) {
        write_list(file, &lost).doing("write", path.display())?;
    }
    let json = Json {
        checked_bytes: report.checked_bytes,
        complete: report.is_complete,
        damaged: report
            .damaged
            .iter()
            .map(|(file, &repaired)| Damaged { file, repaired, missing: report.missing.contains(file) })
            .collect(),
        lost_files: lost.json(List::Lost),
        contents_checked: (!has_key).then_some(false),
    };
    let verdict = verdict(&report, &lost);
    let lines = text(&report, &lost, &args.target, args.dry_run, has_key).filter(|_| verdict != 0 || !is_quiet());
    args.format.print_lines(&json, lines)?;
    Ok(verdict | if report.is_complete { 0 } else { STOPPED })
}

/// Returns the flag that the first signal sets, which lets the scrub record how far it got. A second signal ends it.
fn catch_signals() -> Result<Arc<AtomicBool>> {
    let is_interrupted = Arc::default();
    for signal in [SIGINT, SIGTERM] {
        flag::register_conditional_default(signal, Arc::clone(&is_interrupted)).doing("catch", "signals")?;
        flag::register(signal, Arc::clone(&is_interrupted)).doing("catch", "signals")?;
    }
    Ok(is_interrupted)
}

fn write_list(file: File, lost: &Listing) -> io::Result<()> {
    let mut file = BufWriter::new(file);
    for path in lost.paths(List::Lost) {
        file.write_all(path)?;
        file.write_all(b"\0")?;
    }
    file.flush()
}

/// Another user's daemon is lent no keys for buckets that only its own store names.
fn caller_for(target: &Target, remembered: &[Address]) -> Result<Caller> {
    let is_own = target.store().metadata().is_ok_and(|store| store.uid() == rustix::process::geteuid().as_raw());
    Ok(Caller::naming(if is_own || !target.has_daemon()? { remembered } else { &[] }, false).later())
}
