//! `mendfs health`: one line, and the exit code of a Nagios plugin.

use std::path::PathBuf;

use super::mirror::describe_mirror;
use super::output::Format;
use super::target::Target;
use super::units::{bytes, instant};
use crate::daemon::Request;
use crate::error::{Error, Result};
use crate::pack::Access;
use crate::upkeep::health::{self, Level};
use crate::upkeep::stats;

pub const UNKNOWN: u8 = 3;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The store, or any path inside its mount
    target: PathBuf,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args) -> Result<u8> {
    let mut sees_files = true;
    let stats = Target::find(&args.target).and_then(|target| match target.ask(Request::Stats) {
        Err(Error::Locked) => {
            sees_files = false;
            target.without_key(Access::ReadOnly, stats::without_key)
        }
        outcome => outcome,
    });
    let (code, status, concerns) = match stats.as_ref().map(|stats| health::assess(stats, jiff::Timestamp::now())) {
        Ok((Level::Well, concerns)) => (0, "ok", concerns),
        Ok((Level::NeedsALook, concerns)) => (1, "warning", concerns),
        Ok((Level::Critical, concerns)) => (2, "critical", concerns),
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
    args.format.print(&json, || format!("{}: {detail}\n", status.to_uppercase()))?;
    Ok(code)
}
