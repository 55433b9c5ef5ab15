//! Which snapshots the keep rules keep, as restic and borg have them.
//!
//! A rule for a period keeps the newest snapshot of each of the last N periods that have one, in
//! local time, and the oldest snapshot too while there are fewer such periods. A snapshot stays if
//! any rule keeps it.
//!
//! Only the order in which snapshots were taken is certain. Their dates come from a clock that may
//! have been wrong, so no one date decides what becomes of the others. A date that a
//! person gave is taken as it is.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::zone::Zone;
use crate::catalog::name::Pattern;
use crate::error::{Error, Result};
use crate::fs::{AUTO_PREFIX, Fs};
use crate::meta::{Keep, Snapshot, Time};

/// Stands in `kept_by` in the place of a rule, for a snapshot that is dated after the present.
pub const IN_THE_FUTURE: &str = "dated in the future";
const BEFORE_A_JUMP: &str = "within, if the clock has jumped";

/// A gap between snapshots may be a jump of the clock if it has this many seconds, and is this
/// many times the gap before it.
const MIN_JUMP: u64 = 100 * 86_400;
const MIN_JUMP_RATIO: u64 = 10;

/// The snapshots that pruning may touch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Scope {
    /// Those that nobody named.
    Unnamed,
    /// Those whose name starts with [`AUTO_PREFIX`], whoever named them.
    Auto,
    Matching(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Verdict {
    pub snapshot: Snapshot,
    /// The rules that keep the snapshot. If there are none, it is pruned.
    pub kept_by: Vec<String>,
}

impl Verdict {
    pub fn is_kept(&self) -> bool {
        !self.kept_by.is_empty()
    }
}

/// The names of the snapshots that no rule keeps.
pub fn pruned(verdicts: &[Verdict]) -> Vec<String> {
    verdicts.iter().filter(|verdict| !verdict.is_kept()).map(|verdict| verdict.snapshot.name.clone()).collect()
}

/// What the rules would do to each snapshot in scope, the newest first.
pub fn plan(fs: &Fs, keep: Keep, scope: &Scope, now: Time, zone: &Zone) -> Result<Vec<Verdict>> {
    if keep == Keep::default() {
        return Err(Error::Usage(
            "with no keep rule every snapshot would go; give one, such as --keep-last 7".to_owned(),
        ));
    }
    let mut snapshots = Vec::from_iter(Snapshot::by_age(fs.meta.snapshots().values()).into_iter().rev().cloned());
    match scope {
        Scope::Unnamed => snapshots.retain(|snapshot| !snapshot.is_named),
        Scope::Auto => snapshots.retain(|snapshot| snapshot.name.starts_with(AUTO_PREFIX)),
        Scope::Matching(glob) => {
            let pattern = Pattern::new(glob.as_bytes(), false).map_err(|error| Error::Usage(error.to_string()))?;
            snapshots.retain(|snapshot| pattern.matches(snapshot.name.as_bytes()));
        }
    }
    let mut verdicts = judge(snapshots, keep, [fs.meta.summary().health.created, now], zone);
    let restoring = fs.unfinished_restore().map_or(Vec::new(), |(it, _)| vec![it.source, it.undo]);
    for Verdict { snapshot, kept_by } in verdicts.iter_mut().filter(|verdict| !verdict.is_kept()) {
        kept_by.extend(restoring.contains(&snapshot.epoch).then(|| "unfinished restore".to_owned()));
        kept_by.extend(snapshot.lock_end().map(|_| "locked".to_owned()));
        kept_by.extend(fs.has_open_files(snapshot.epoch).then(|| "open files".to_owned()));
    }
    Ok(verdicts)
}

pub fn prune(fs: &Fs, keep: Keep, scope: &Scope, now: Time, zone: &Zone) -> Result<Vec<Verdict>> {
    let verdicts = plan(fs, keep, scope, now, zone)?;
    fs.delete_snapshots(&pruned(&verdicts))?;
    Ok(verdicts)
}

/// `born` is when the store was made.
fn judge(newest_first: Vec<Snapshot>, keep: Keep, [born, now]: [Time; 2], zone: &Zone) -> Vec<Verdict> {
    let is_ahead = |snapshot: &Snapshot| snapshot.is_ahead_of(now);
    // If every snapshot is ahead of the clock, they agree with each other, and the clock is behind.
    let trusts_now = !newest_first.iter().all(is_ahead);
    let verdict = |snapshot: Snapshot| Verdict {
        kept_by: Vec::from_iter((trusts_now && is_ahead(&snapshot)).then(|| IN_THE_FUTURE.to_owned())),
        snapshot,
    };
    let mut verdicts = Vec::from_iter(newest_first.into_iter().map(verdict));
    let mut judged = Vec::from_iter(verdicts.iter_mut().filter(|verdict| !verdict.is_kept()));
    judged.iter_mut().take(keep.last as usize).for_each(|verdict| verdict.kept_by.push("last".to_owned()));
    keep_within(&mut judged, keep.within, born);
    for (rule, count, format) in [
        ("hourly", keep.hourly, "%F %H"),
        ("daily", keep.daily, "%F"),
        ("weekly", keep.weekly, "%G-%V"),
        ("monthly", keep.monthly, "%Y-%m"),
        ("yearly", keep.yearly, "%Y"),
    ] {
        let mut periods = HashSet::new();
        let oldest = judged.len().saturating_sub(1);
        for (at, verdict) in judged.iter_mut().enumerate() {
            if periods.len() >= count as usize {
                break;
            }
            if periods.insert(zone.date_and_time(verdict.snapshot.created.timestamp()).strftime(format).to_string()) {
                verdict.kept_by.push(rule.to_owned());
            } else if at == oldest {
                verdict.kept_by.push(format!("{rule} (oldest)"));
            }
        }
    }
    verdicts
}

fn keep_within(newest_first: &mut [&mut Verdict], seconds: u64, born: Time) {
    // A snapshot is no older than one that was taken before it, whatever its date says.
    let mut times = Vec::from_iter(newest_first.iter().rev().scan(i64::MIN, |latest, verdict| {
        *latest = verdict.snapshot.created.seconds.max(*latest);
        Some(*latest)
    }));
    times.reverse();
    let recent = |times: &[i64]| times.iter().take_while(|time| times[0].abs_diff(**time) < seconds).count();
    let within = recent(&times);
    let is_dated = |at: usize| newest_first.get(at).is_some_and(|verdict| verdict.snapshot.is_dated);
    // A clock that leaps ahead looks like a long pause, so the old snapshots stay until new ones
    // have spanned the time themselves.
    let has_jumped = match times.get(within.saturating_sub(1)..) {
        _ if is_dated(within.saturating_sub(1)) => false,
        // The gap after an import is no jump if the clock said much the same when the store was made.
        Some(&[after, ..]) if is_dated(within) && after.abs_diff(born.seconds) < MIN_JUMP => false,
        Some(&[after, before, earlier, ..]) => {
            after.abs_diff(before) >= MIN_JUMP.max(before.abs_diff(earlier).saturating_mul(MIN_JUMP_RATIO))
        }
        _ => false,
    };
    let spared = if has_jumped { recent(&times[within..]) } else { 0 };
    for (at, verdict) in newest_first.iter_mut().enumerate().take(within + spared) {
        verdict.kept_by.push(if at < within { "within" } else { BEFORE_A_JUMP }.to_owned());
    }
}

#[cfg(test)]
mod tests {
    use jiff::tz::TimeZone;

    use super::*;
    use crate::meta::Epoch;

    /// The snapshots kept of those taken at 06:00 and 18:00 UTC on each day from 2025-12-20 to 2026-02-03.
    fn kept(keep: Keep, zone: &TimeZone) -> Vec<String> {
        let first = "2025-12-20T06:00Z".parse::<jiff::Timestamp>().unwrap();
        let snapshot = |number: u32| {
            let created = Time { seconds: first.as_second() + i64::from(number) * 12 * 3600, nanos: 0 };
            Snapshot {
                epoch: Epoch(number),
                name: created.timestamp().strftime("%m-%d %H").to_string(),
                created,
                ..Snapshot::default()
            }
        };
        let verdicts = judge((0..92).rev().map(snapshot).collect(), keep, [Time::now(); 2], &zone.into());
        verdicts.into_iter().filter(|verdict| verdict.is_kept()).map(|verdict| verdict.snapshot.name).collect()
    }

    #[test]
    fn each_rule_keeps_the_newest_of_its_periods() {
        let none = Keep::default();
        let utc = TimeZone::UTC;
        assert_eq!(kept(Keep { last: 3, ..none }, &utc), ["02-03 18", "02-03 06", "02-02 18"]);
        assert_eq!(kept(Keep { hourly: 2, ..none }, &utc), ["02-03 18", "02-03 06"]);
        assert_eq!(kept(Keep { daily: 2, ..none }, &utc), ["02-03 18", "02-02 18"]);
        assert_eq!(kept(Keep { weekly: 3, ..none }, &utc), ["02-03 18", "02-01 18", "01-25 18"]);
        assert_eq!(kept(Keep { monthly: 3, ..none }, &utc), ["02-03 18", "01-31 18", "12-31 18"]);
        assert_eq!(kept(Keep { within: 25 * 3600, ..none }, &utc), ["02-03 18", "02-03 06", "02-02 18"]);
    }

    #[test]
    fn rules_overlap_and_one_that_is_not_used_up_keeps_the_oldest() {
        let keep = Keep { last: 1, daily: 2, yearly: 5, ..Keep::default() };
        assert_eq!(kept(keep, &TimeZone::UTC), ["02-03 18", "02-02 18", "12-31 18", "12-20 06"]);
    }

    /// The days that are kept, of snapshots that were taken in this order.
    fn days_kept(days: &[i64], today: i64, keep: Keep) -> Vec<i64> {
        let time = |day: i64| Time { seconds: day * 86_400, nanos: 0 };
        let snapshot = |&day: &i64| Snapshot { created: time(day), ..Snapshot::default() };
        let verdicts =
            judge(days.iter().rev().map(snapshot).collect(), keep, [time(today); 2], &(&TimeZone::UTC).into());
        let kept = verdicts.iter().rev().filter(|verdict| verdict.is_kept());
        kept.map(|verdict| verdict.snapshot.created.seconds / 86_400).collect()
    }

    #[test]
    fn one_wrong_date_costs_no_other_snapshot() {
        let month = Keep { within: 30 * 86_400, ..Keep::default() };
        assert_eq!(days_kept(&[900, 997, 998, 1040, 999, 1000], 1000, month), [997, 998, 1040, 999, 1000]);
        assert_eq!(days_kept(&[900, 998, 999, 1400], 1000, month), [998, 999, 1400]);
        assert_eq!(days_kept(&[900, 998, 999, 0], 1000, month), [998, 999, 0]);
        let days = Keep { daily: 3, last: 1, ..Keep::default() };
        assert_eq!(days_kept(&[997, 998, 999, 1000, 1400, 1401], 1000, days), [998, 999, 1000, 1400, 1401]);
        assert_eq!(days_kept(&[998, 999, 1000, 0, 1000], 1000, days), [999, 0, 1000]);
    }

    #[test]
    fn a_clock_that_is_still_wrong_prunes_nothing_recent() {
        let month = Keep { within: 30 * 86_400, ..Keep::default() };
        assert_eq!(days_kept(&[900, 998, 999, 1400, 1401], 1401, month), [998, 999, 1400, 1401]);
        assert_eq!(days_kept(&[900, 998, 999], 0, month), [998, 999]);
    }

    #[test]
    fn a_real_pause_delays_pruning_only_until_new_snapshots_span_the_time() {
        let month = Keep { within: 30 * 86_400, ..Keep::default() };
        assert_eq!(days_kept(&[998, 999, 1400, 1430], 1430, month), [1430]);
        assert_eq!(days_kept(&[950, 951, 1000], 1000, month), [1000]);
        assert_eq!(days_kept(&[0, 365, 730], 730, month), [730]);
    }

    #[test]
    fn days_are_those_of_the_local_zone() {
        let east = TimeZone::fixed(jiff::tz::offset(9));
        assert_eq!(kept(Keep { daily: 3, ..Keep::default() }, &east), ["02-03 18", "02-03 06", "02-02 06"]);
    }
}
