//! `mendfs compact`.

use std::path::PathBuf;
use std::time::Duration;

use serde::Serialize;

use super::output::{self, Format};
use super::progress;
use super::target::Target;
use super::units::{self, bytes};
use crate::daemon::Request;
use crate::error::Result;
use crate::reduce::compress::Compression;
use crate::replication::Warned;
use crate::upkeep::compact::{Compacted, DEFAULT_LEVEL, Plan};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The store, or any path inside its mount
    target: PathBuf,
    /// Leave what was written within this time, such as 30d
    #[arg(long, value_name = "TIME", value_parser = units::parse_span)]
    older_than: Option<u64>,
    /// The level of zstd, from 1 to 22; the default does a few MB/s on each core
    #[arg(long, value_name = "N", default_value_t = DEFAULT_LEVEL, value_parser = parse_level)]
    level: u8,
    /// Stop after this long; the next run goes on from there
    #[arg(long = "for", value_name = "TIME", value_parser = units::parse_time)]
    seconds: Option<u64>,
    /// Also look inside gzip files, so that versions share their contents; they then read at only 2 to 9 MB/s a core
    #[arg(long)]
    inflate: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Json {
    freed_bytes: u64,
    stored_bytes: u64,
    complete: bool,
    inflated_bytes: u64,
    left_gzip_bytes: u64,
}

fn parse_level(text: &str) -> Result<u8, String> {
    let level = text.trim().parse().ok().filter(|level| Compression::LEVELS.contains(level));
    level.ok_or_else(|| "give a whole number from 1 to 22".to_owned())
}

pub fn run(args: &Args) -> Result<u8> {
    let plan = Plan {
        older_than: args.older_than.unwrap_or(0),
        level: args.level,
        time_limit: args.seconds.map(Duration::from_secs),
        inflates: args.inflate,
    };
    let target = Target::find(&args.target)?;
    let Warned { outcome, warnings } =
        target.ask_and_watch(Request::Compact(plan), &mut progress::bar("compacting"))?;
    let Compacted {
        freed_bytes,
        stored_bytes,
        is_complete,
        damaged_bytes,
        stuck_bytes,
        inflated_bytes,
        left_gzip_bytes,
        ..
    } = outcome;
    output::warn(&warnings);
    if damaged_bytes > 0 {
        log::warn!("{} stay as they are, as packs are missing or damaged; run `mendfs scrub`", bytes(damaged_bytes));
    }
    if stuck_bytes > 0 {
        log::warn!("{} stay as they are until the disk has room for a copy of a pack", bytes(stuck_bytes));
    }
    if outcome.is_out_of_room {
        log::warn!("some gzip files stay as they are until the disk has room for their text");
    }
    let rest = if is_complete { "" } else { "; run it again to do the rest" };
    let gzip = match inflated_bytes + left_gzip_bytes {
        0 => String::new(),
        all => format!("inflated {} of {} of gzip files\n", bytes(inflated_bytes), bytes(all)),
    };
    let text = || format!("{gzip}freed {}; the store takes {}{rest}\n", bytes(freed_bytes), bytes(stored_bytes));
    args.format
        .report(&Json { freed_bytes, stored_bytes, complete: is_complete, inflated_bytes, left_gzip_bytes }, text)?;
    Ok(0)
}
