//! `mendfs status`.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::Duration;

use jiff::Timestamp;

use super::output::{self, Format, escaped};
use super::target::{self, Place, Target};
use super::units::{age, bytes, instant};
use crate::daemon::{CacheUse, Client, Rates, Status, Task, Waiting};
use crate::error::Result;
use crate::upkeep::Progress;

const WATCH_EVERY: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The store, or any path inside its mount
    target: PathBuf,
    /// Show it again every second, until the store is unmounted
    #[arg(long)]
    watch: bool,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args) -> Result<u8> {
    let target = Target::find(&args.target)?;
    let between = if std::io::stdout().is_terminal() { CLEAR_SCREEN } else { "\n" };
    let mut before = "";
    loop {
        let status = match (target.daemon()?.map(Client::status).transpose()?.flatten(), &target.place) {
            (None, Place::Mount(mount)) if mount.is_stale() => return Err(target::has_died(mount)),
            (status, _) => status.unwrap_or_default(),
        };
        args.format.print(&status, || format!("{before}{}", text(&status)))?;
        if !args.watch || !status.mounted || output::has_no_reader() {
            return Ok(0);
        }
        before = between;
        std::thread::sleep(WATCH_EVERY);
    }
}

fn text(status: &Status) -> String {
    let line = |(label, value): (&str, String)| format!("{label:<9} {value}\n");
    if !status.mounted {
        return line(("state", "not mounted".to_owned()));
    }
    let Rates { read_bytes_per_second: read, written_bytes_per_second: written } = status.rates;
    let is_idle = status.tasks.is_empty() && read + written == 0;
    let mut lines = vec![("state", if is_idle { "mounted, idle" } else { "mounted, busy" }.to_owned())];
    lines.extend(status.tasks.iter().map(|task| ("task", describe(task))));
    lines.extend([
        ("reading", format!("{}/s", bytes(read))),
        ("writing", format!("{}/s", bytes(written))),
        ("waiting", waiting(status.waiting)),
        ("cache", cache(status.cache)),
    ]);
    lines.extend(
        status.recent.iter().map(|it| ("did", format!("{}  {}", instant(it.time), escaped(it.text.as_bytes())))),
    );
    lines.into_iter().map(line).collect()
}

fn describe(Task { name, progress: Progress { done, total }, started }: &Task) -> String {
    let time = age(*started, Timestamp::now());
    match (u128::from(*done) * 100).checked_div(u128::from(*total)) {
        Some(percent) => format!("{name}: {} of {} ({percent}%), for {time}", bytes(*done), bytes(*total)),
        None => format!("{name}, for {time}"),
    }
}

fn waiting(Waiting { unstored_bytes, unindexed_bytes, unsent_bytes, reads, writes, fsyncs }: Waiting) -> String {
    let data = [
        (unstored_bytes, "to be stored"),
        (unindexed_bytes, "of changes for the index"),
        (unsent_bytes, "for the volumes"),
    ];
    let data = data.into_iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{} {what}", bytes(count)));
    let calls = [(reads, "reads from volumes"), (writes, "writes"), (fsyncs, "fsyncs")];
    let calls = calls.into_iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{what}: {count}"));
    Some(itertools::join(data.chain(calls), ", ")).filter(|all| !all.is_empty()).unwrap_or("nothing".to_owned())
}

fn cache(CacheUse { hits, misses, hit_rate }: CacheUse) -> String {
    hit_rate
        .map_or("no reads yet".to_owned(), |rate| format!("{:.0}% hits of {} chunks read", rate * 100.0, hits + misses))
}
