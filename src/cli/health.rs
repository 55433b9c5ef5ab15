//! `mendfs health`: one line, and the exit code of a Nagios plugin.

use std::path::PathBuf;

use super::mirror::describe_mirror;
use super::output::Format;
use super::target::Target;
use super::units::{bytes, instant, parse_period};
use crate::daemon::Request;
use crate::error::{Error, Result};
use crate::pack::Access;
use crate::store::Keyless;
use crate::upkeep::health::{self, Level};
use crate::upkeep::stats::{self, Stats};

pub const UNKNOWN: u8 = 3;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The store, or any path inside its mount
    target: PathBuf,
    /// Also warn if the newest snapshot, or a mirror, is older than this
    #[arg(long, value_name = "TIME", value_parser = parse_period)]
    max_age: Option<u64>,
    /// End the warning about the repairs so far
    #[arg(long)]
    acknowledge: bool,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args) -> Result<u8> {
    let mut sees_files = true;
    let request = if args.acknowledge { Request::Acknowledge } else { Request::Stats };
    let without_key = |store: &Keyless| {
        let stats = stats::without_key(store)?;
        if args.acknowledge { stats::acknowledge(&store.pack_store, store.id, stats) } else { Ok(stats) }
    };
    let stats = Target::find(&args.target).and_then(|target| match target.ask(request) {
        Err(Error::Locked) => {
            sees_files = false;
            target.without_key(Access::ReadOnly, without_key)
        }
        outcome => outcome,
    });
    let assess = |stats: &Stats| {
        let now = jiff::Timestamp::now();
        let (level, concerns) = health::assess(stats, now);
        let max_age = args.max_age.filter(|&seconds| seconds > 0);
        let late = max_age.map(|seconds| health::lateness(stats, sees_files, seconds, now)).unwrap_or_default();
        (if late.is_empty() { level } else { level.max(Level::NeedsALook) }, [concerns, late].concat())
    };
    let (code, status, concerns) = match stats.as_ref().map(assess) {
        Ok((level @ Level::Well, concerns)) => (level as u8, "ok", concerns),
        Ok((level @ Level::NeedsALook, concerns)) => (level as u8, "warning", concerns),
        Ok((level @ Level::Critical, concerns)) => (level as u8, "critical", concerns),
        Err(error) => (UNKNOWN, "unknown", vec![error.to_string()]),
    };
    let mirrors = stats.as_ref().map(|stats| stats.mirrors.clone()).unwrap_or_default();
    let mut detail = match stats {
        Ok(stats) if concerns.is_empty() => {
            format!(
                "{}{} free, last scrub {}",
                if sees_files { format!("{} files, ", stats.files) } else { String::new() },
                bytes(stats.free_bytes),
                stats.last_scrub.map_or("never".to_owned(), instant)
            )
        }
        _ => concerns.join("; ").replace(char::is_control, " "),
    };
    detail.extend(mirrors.iter().map(|mirror| format!("; mirror on {}", describe_mirror(mirror))));
    let mut json = serde_json::json!({"status": status, "concerns": concerns});
    if !mirrors.is_empty() {
        json["mirrors"] = serde_json::json!(mirrors);
    }
    if !sees_files {
        detail += "; with no password, it cannot see lost files";
        json["sees_lost_files"] = false.into();
    }
    let print = if code == 0 { Format::report } else { Format::print };
    print(args.format, &json, || format!("{}: {detail}\n", status.to_uppercase()))?;
    Ok(code)
}
