//! Whether a store needs a person to look at it.

use jiff::{SignedDuration, Timestamp};

use super::stats::{Encryption, Stats};
use crate::size;

pub const UNFINISHED: &str = "part of the store is not encrypted or authenticated yet (run `mendfs encrypt` again)";

const DAY: SignedDuration = SignedDuration::from_hours(24);
const RECENT_DAYS: i32 = 7;

/// A scrub is overdue after this many days, which a monthly one never reaches.
const OVERDUE_DAYS: i32 = 35;

/// Space is low when less than one part in `LITTLE_SPACE_SHARE` of the disk is free, and less than `PLENTY_BYTES`.
const LITTLE_SPACE_SHARE: u64 = 20;
const PLENTY_BYTES: u64 = 50 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Well,
    NeedsALook,
    /// Data is lost, or cannot be read until volumes come back.
    Critical,
}

/// How bad the store's state is, and a line for each concern that says what it is and what to do.
pub fn assess(stats: &Stats, now: Timestamp) -> (Level, Vec<String>) {
    let days_since = |time: Timestamp| now.duration_since(time).as_secs() / DAY.as_secs();
    let mut concerns = Vec::new();
    if stats.lost_file_count > 0 {
        concerns.push(format!("lost files: {} (`mendfs scrub` names them)", stats.lost_file_count));
    }
    if let Some(packs) = some_of(&stats.missing_packs) {
        concerns
            .push(format!("missing or cut short: {packs} (put it back; `mendfs scrub` names the files that need it)"));
    }
    let is_critical = !concerns.is_empty() || stats.volumes.as_ref().is_some_and(|volumes| volumes.are_too_few());
    if let Some(files) = some_of(&stats.damaged_store_files) {
        concerns.push(format!("damaged or missing: {files} (run `mendfs scrub`)"));
    } else if stats.scrub_left_damage {
        concerns.push("a scrub has left damage (run `mendfs scrub` to see why)".to_owned());
    }
    if let Some(why) = &stats.spares.trouble {
        let uncovered = size::bytes(stats.spares.total_bytes - stats.spares.covered_bytes);
        concerns.push(format!("{uncovered} of the store has no spare ({why})"));
    }
    if stats.encryption == Encryption::Unfinished {
        concerns.push(UNFINISHED.to_owned());
    }
    concerns.extend(stats.trouble.iter().map(|why| format!("changes are not being saved: {why}")));
    concerns.extend(stats.volumes.iter().flat_map(|volumes| volumes.concerns()));
    if stats.last_repair.is_some_and(|time| days_since(time) < RECENT_DAYS.into()) {
        concerns.push(format!("damage was repaired in the last {RECENT_DAYS} days (check the disk)"));
    }
    let unscrubbed_days = days_since(stats.last_scrub.unwrap_or(stats.created));
    if unscrubbed_days >= OVERDUE_DAYS.into() {
        concerns.push(format!("no scrub for {unscrubbed_days} days (run `mendfs scrub`)"));
    }
    if unscrubbed_days < 0 {
        concerns
            .push("a clock was wrong, so a scrub may be overdue (check the clock, and run `mendfs scrub`)".to_owned());
    }
    if stats.free_bytes < (stats.disk_bytes / LITTLE_SPACE_SHARE).min(PLENTY_BYTES) {
        concerns.push("little space is left (delete files or snapshots, and run `mendfs reclaim`)".to_owned());
    }
    let level = match concerns.len() {
        0 => Level::Well,
        _ if is_critical => Level::Critical,
        _ => Level::NeedsALook,
    };
    (level, concerns)
}

fn some_of(names: &[String]) -> Option<String> {
    let (first, rest) = names.split_first()?;
    Some(if rest.is_empty() { first.clone() } else { format!("{first} and {} more", rest.len()) })
}
