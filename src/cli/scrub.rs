//! `mendfs scrub`, with the exit codes of fsck(8).

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use serde::Serialize;
use signal_hook::consts::{SIGINT, SIGTERM};

use super::listing::{JsonList, Listing};
use super::output::{Colour, Format, escaped, paint, quoted};
use super::target::Target;
use super::{progress, units};
use crate::daemon::{List, Request};
use crate::error::{Doing, Error, Result};
use crate::upkeep::scrub::{Plan, Report, keyless};

const REPAIRED: u8 = 1;
const DAMAGE_REMAINS: u8 = 4;
pub const COULD_NOT_RUN: u8 = 8;
pub const USAGE: u8 = 16;
const STOPPED: u8 = 32;

const RESTORE: &str = "rsync -aI --from0 --files-from=lost --exclude=/.snapshots --ignore-missing-args BACKUP/ MOUNT/";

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
}

pub fn run(args: &Args) -> Result<u8> {
    let target = Target::find(&args.target)?;
    // Create the list's file first, so that a mistyped path fails now and not after a long scrub.
    let list = args
        .lost_list
        .as_ref()
        .map(|path| File::create(path).map(|file| (file, path)).doing("create", path.display()))
        .transpose()?;
    let is_interrupted = Arc::default();
    for signal in [SIGINT, SIGTERM] {
        // The first signal lets the scrub record how far it got, and a second ends it.
        signal_hook::flag::register_conditional_default(signal, Arc::clone(&is_interrupted))
            .doing("catch", "signals")?;
        signal_hook::flag::register(signal, Arc::clone(&is_interrupted)).doing("catch", "signals")?;
    }
    let plan =
        Plan { is_dry: args.dry_run, bytes_per_second: args.limit, time_limit: args.seconds.map(Duration::from_secs) };
    let mut bar = progress::bar("scrubbing");
    let mut watch =
        move |progress| if is_interrupted.load(Ordering::Relaxed) { Err(Error::Stopped) } else { bar(progress) };
    let request = Request::Scrub(plan);
    let access = request.access();
    let ((mut report, ahead), has_key) = match target.ask_for_paths::<Report>(request, &mut watch) {
        Err(Error::Locked) => {
            ((target.without_key(access, |store| keyless::run(store, plan, &mut watch))?, Listing::default()), false)
        }
        outcome => (outcome?, true),
    };
    drop(watch);
    let lost = ahead.complete([(List::Lost, std::mem::take(&mut report.lost_files))]);
    if let Some((file, path)) = list {
        let mut file = BufWriter::new(file);
        let written =
            lost.paths(List::Lost).try_for_each(|lost| file.write_all(lost).and_then(|()| file.write_all(b"\0")));
        written.and_then(|()| file.flush()).doing("write", path.display())?;
    }
    let json = Json {
        checked_bytes: report.checked_bytes,
        complete: report.is_complete,
        damaged: report.damaged.iter().map(|(file, &repaired)| Damaged { file, repaired }).collect(),
        lost_files: lost.json(List::Lost),
        contents_checked: (!has_key).then_some(false),
    };
    args.format.print_lines(&json, text(&report, &lost, &args.target, args.dry_run, has_key))?;
    Ok(verdict(&report, &lost) | if report.is_complete { 0 } else { STOPPED })
}

fn verdict(report: &Report, lost: &Listing) -> u8 {
    if !lost.is_empty() || report.damaged.values().any(|is_repaired| !is_repaired) {
        DAMAGE_REMAINS
    } else if report.damaged.is_empty() {
        0
    } else {
        REPAIRED
    }
}

fn text(report: &Report, lost: &Listing, target: &Path, is_dry: bool, has_key: bool) -> impl Iterator<Item = String> {
    let state = match verdict(report, lost) {
        0 => paint("clean", Colour::Green),
        REPAIRED => paint("damage found, and all of it repaired", Colour::Yellow),
        _ => paint("damage remains", Colour::Red),
    };
    let mut lines = vec![("state", state), ("checked", units::bytes(report.checked_bytes))];
    for (label, wanted) in [("repaired", true), ("damaged", false)] {
        lines.extend(
            report
                .damaged
                .iter()
                .filter(|(_, is_repaired)| **is_repaired == wanted)
                .map(|(file, _)| (label, file.clone())),
        );
    }
    let mut advice = Vec::new();
    let target = quoted(target);
    if !has_key {
        let why = "the contents and the index; with the password, a scrub checks those and names lost files";
        advice.push(("unchecked", why.to_owned()));
    }
    if !report.is_complete {
        advice.push((
            "stopped",
            if is_dry {
                "before the end".to_owned()
            } else {
                format!("before the end; to go on: mendfs scrub {target}")
            },
        ));
    }
    if !lost.is_empty() {
        advice.push(("to restore", format!("mendfs scrub {target} --lost-list lost; {RESTORE}")));
    } else if is_dry && !report.damaged.is_empty() {
        advice.push(("to repair", format!("mendfs scrub {target}")));
    }
    let lost = lost.paths(List::Lost).map(|path| ("lost", escaped(path)));
    lines.into_iter().chain(lost).chain(advice).map(|(label, value)| format!("{label:<11} {value}\n"))
}
