//! `mendfs health`: one line, and the exit code of a Nagios plugin.

use std::path::PathBuf;

use super::output::Format;
use super::target::Target;
use super::units::{bytes, instant};
use crate::daemon::Request;
use crate::error::Result;
use crate::upkeep::health::{self, Level};

pub const UNKNOWN: u8 = 3;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The store, or any path inside its mount
    target: PathBuf,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args) -> Result<u8> {
    let stats = Target::find(&args.target).and_then(|target| target.ask(Request::Stats));
    let (code, status, concerns) = match stats.as_ref().map(|stats| health::assess(stats, jiff::Timestamp::now())) {
        Ok((Level::Well, concerns)) => (0, "ok", concerns),
        Ok((Level::NeedsALook, concerns)) => (1, "warning", concerns),
        Ok((Level::Critical, concerns)) => (2, "critical", concerns),
        Err(error) => (UNKNOWN, "unknown", vec![error.to_string()]),
    };
    let detail = match stats {
        Ok(stats) if concerns.is_empty() => {
            format!(
                "{} files, {} free, last scrub {}",
                stats.files,
                bytes(stats.free_bytes),
                stats.last_scrub.map_or("never".to_owned(), instant)
            )
        }
        _ => concerns.join("; ").replace(char::is_control, " "),
    };
    args.format.print(&serde_json::json!({"status": status, "concerns": concerns}), || {
        format!("{}: {detail}\n", status.to_uppercase())
    })?;
    Ok(code)
}
