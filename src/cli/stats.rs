//! `mendfs stats`.

use std::path::PathBuf;

use super::metrics;
use super::output::{self, Colour, Format, paint};
use super::savings::Savings;
use super::target::Target;
use super::units::{bytes, instant};
use crate::daemon::Request;
use crate::error::Result;
use crate::pack::Coverage;
use crate::upkeep::health::{self, Level};
use crate::upkeep::stats::{Encryption, Stats};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The store, or any path inside its mount
    target: PathBuf,
    /// Print metrics in the text format of Prometheus
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args) -> Result<u8> {
    let target = Target::find(&args.target)?;
    let stats: Stats = target.ask(Request::Stats)?;
    if args.prometheus {
        return output::print(metrics::text(&stats, target.store()).as_bytes()).map(|()| 0);
    }
    let Stats { logical_bytes, stored_bytes, saved, overhead, incompressible_bytes, .. } = stats;
    let savings = Savings { logical_bytes, stored_bytes, saved, overhead, incompressible_bytes };
    args.format.print(&stats, || format!("{}\n{}", state(&stats), savings.text()))?;
    Ok(0)
}

fn state(stats: &Stats) -> String {
    let (level, concerns) = health::assess(stats, jiff::Timestamp::now());
    let state = match level {
        Level::Well => paint("well", Colour::Green),
        Level::NeedsALook => paint("needs a look", Colour::Yellow),
        Level::Critical if stats.lost_file_count == 0 && stats.missing_packs.is_empty() => {
            paint("files are out of reach", Colour::Red)
        }
        Level::Critical => paint("files are lost", Colour::Red),
    };
    let mut lines = vec![("state", state)];
    lines.extend(concerns.into_iter().map(|concern| ("", concern)));
    lines.extend([
        ("files", stats.files.to_string()),
        ("snapshots", stats.snapshot_count.to_string()),
        (
            "repairs",
            format!(
                "{}{}",
                stats.repairs,
                stats.last_repair.map(|time| format!(", the last at {}", instant(time))).unwrap_or_default()
            ),
        ),
        ("last scrub", stats.last_scrub.map_or("never".to_owned(), instant)),
        ("free space", bytes(stats.free_bytes)),
        ("spares", spares(&stats.spares)),
    ]);
    lines.extend(match stats.encryption {
        Encryption::Off => None,
        Encryption::Unfinished => Some(("encrypted", "in part".to_owned())),
        Encryption::On => Some(("encrypted", "yes".to_owned())),
    });
    lines.extend(stats.volumes.iter().map(|volumes| ("volumes", super::scheme::describe(volumes.description))));
    lines.extend(stats.mirrors.iter().map(|mirror| ("mirror", super::mirror::describe_mirror(mirror))));
    lines.iter().map(|(label, value)| format!("{label:<14} {value}\n")).collect()
}

fn spares(&Coverage { every, covered_bytes, total_bytes, .. }: &Coverage) -> String {
    // Rounded down, so that 100% means all.
    let percent = u128::from(covered_bytes) * 100 / u128::from(total_bytes.max(1));
    match every {
        None => "none".to_owned(),
        Some(1) => format!("cover {percent}% of the store, one for each pack"),
        Some(every) => format!("cover {percent}% of the store, one for every {every} packs"),
    }
}
