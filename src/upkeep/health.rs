//! Whether a store needs a person to look at it.

use jiff::{SignedDuration, Timestamp};

use super::restore;
use super::stats::{Encryption, Stats};
use crate::meta::CLOCK_SLACK;
use crate::size;
use crate::volume::Address;

pub const UNFINISHED: &str = "part of the store is not encrypted or authenticated yet (run `mendfs encrypt` again)";

const DAY: SignedDuration = SignedDuration::from_hours(24);
const RECENT_DAYS: i32 = 7;

/// A scrub is overdue after this many days, which a monthly one never reaches.
const OVERDUE_DAYS: i32 = 35;

/// Space is low when less than one part in `LITTLE_SPACE_SHARE` of the disk is free, and less than `PLENTY_BYTES`.
const LITTLE_SPACE_SHARE: u64 = 20;
const PLENTY_BYTES: u64 = 50 << 30;

/// The numbers are the exit codes of `health`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Well = 0,
    NeedsALook = 1,
    /// Data is lost, or cannot be read until volumes come back.
    Critical = 2,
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
    concerns.extend(stats.unfinished_restore.iter().map(|[source, undo]| restore::unfinished(source, undo)));
    concerns.extend(stats.trouble.iter().map(|why| format!("changes are not being saved: {why}")));
    concerns.extend(stats.volumes.iter().flat_map(|volumes| volumes.concerns()));
    if let Some(last) = stats.last_repair.filter(|&time| days_since(time) < RECENT_DAYS.into())
        && !stats.repairs_acknowledged
    {
        // Without the key the count is not known.
        let count = if stats.repairs > 0 { format!(", repairs in all: {}", stats.repairs) } else { String::new() };
        concerns.push(format!(
            "damage was repaired in the last {RECENT_DAYS} days, at {last:.0}{count} (check the disk, and end this \
             warning with `mendfs health --acknowledge`)"
        ));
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
        concerns.push(format!(
            "little space is left: {} of {} (delete files or snapshots, and run `mendfs reclaim`)",
            size::bytes(stats.free_bytes),
            size::bytes(stats.disk_bytes)
        ));
    }
    let level = match concerns.len() {
        0 => Level::Well,
        _ if is_critical => Level::Critical,
        _ => Level::NeedsALook,
    };
    (level, concerns)
}

/// A concern for the newest snapshot and for each mirror, if it is older than `max_age` seconds.
pub fn lateness(stats: &Stats, sees_snapshots: bool, max_age: u64, now: Timestamp) -> Vec<String> {
    let how_late = |time: Timestamp| match now.duration_since(time).as_secs() {
        age if age < -CLOCK_SLACK => Some(format!("is dated in the future, at {time:.0}")),
        age => (age > 0 && age.unsigned_abs() > max_age).then(|| format!("is too old, from {time:.0}")),
    };
    let snapshot = match stats.newest_snapshot {
        Some(time) => how_late(time).map(|how| format!("the newest snapshot {how} (check that backups still run)")),
        None if !sees_snapshots => Some("the age of the snapshots is not known (give the password)".to_owned()),
        // A store may be backed up by its mirrors alone.
        None => stats.mirrors.is_empty().then(|| "there is no snapshot (check that backups run)".to_owned()),
    };
    let mirrors = stats.mirrors.iter().filter_map(|mirror| {
        let how = mirror.updated.map_or(Some("is unfinished".to_owned()), how_late)?;
        Some(format!("the mirror on {} {how} (run `mendfs mirror`)", Address::list(&mirror.volumes)))
    });
    snapshot.into_iter().chain(mirrors).collect()
}

fn some_of(names: &[String]) -> Option<String> {
    let (first, rest) = names.split_first()?;
    Some(if rest.is_empty() { first.clone() } else { format!("{first} and {} more", rest.len()) })
}
