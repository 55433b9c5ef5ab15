//! `mendfs stats`.

use std::path::PathBuf;

use super::output::{Colour, Format, paint};
use super::target::Target;
use super::units::{bytes, instant};
use crate::daemon::Request;
use crate::error::Result;
use crate::pack::Coverage;
use crate::upkeep::health::{self, Level};
use crate::upkeep::stats::{Encryption, Overhead, Saved, Stats};

const BAR_COLUMNS: u128 = 32;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The store, or any path inside its mount
    target: PathBuf,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args) -> Result<u8> {
    let stats = Target::find(&args.target)?.ask(Request::Stats)?;
    args.format.print(&stats, || format!("{}\n{}", state(&stats), savings(&stats)))?;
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

fn savings(stats: &Stats) -> String {
    let Saved { holes, duplicates, deltas, compression } = stats.saved;
    let Overhead { parity, metadata, snapshots, reclaimable } = stats.overhead;
    let line = |label: &str, count: u128, colour: Option<Colour>| -> String {
        let longest = stats.logical_bytes.max(stats.stored_bytes.into()).max(1);
        let eighths = count.saturating_mul(8 * BAR_COLUMNS).div_ceil(longest);
        let bar: String = std::iter::repeat_n('█', (eighths / 8) as usize)
            .chain(" ▏▎▍▌▋▊▉".chars().nth((eighths % 8) as usize).filter(|c| *c != ' '))
            .collect();
        let bar = colour.filter(|_| count > 0).map_or(bar.clone(), |colour| paint(&bar, colour));
        format!("{label:<14} {:>10}  {bar}", bytes(count)).trim_end().to_owned()
    };
    let mut lines = vec![line("logical", stats.logical_bytes, None)];
    let saved = [
        ("- holes", holes),
        ("- duplicates", duplicates.into()),
        ("- deltas", deltas.into()),
        ("- compression", compression.into()),
    ];
    lines.extend(saved.map(|(label, count)| line(label, count, Some(Colour::Green))));
    let overhead =
        [("+ parity", parity), ("+ metadata", metadata), ("+ snapshots", snapshots), ("+ reclaimable", reclaimable)];
    lines.extend(overhead.map(|(label, count)| line(label, count.into(), Some(Colour::Yellow))));
    let ratio = stats.logical_bytes as f64 / stats.stored_bytes.max(1) as f64;
    lines.push(
        line("= stored", stats.stored_bytes.into(), None)
            + &if ratio > 1.0 { format!("  {ratio:.1} times smaller") } else { String::new() },
    );
    lines.join("\n") + "\n"
}
