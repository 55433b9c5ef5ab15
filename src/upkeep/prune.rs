//! Which snapshots the keep rules keep, as restic and borg have them.
//!
//! A rule for a period keeps the newest snapshot of each of the last N periods that have one, in
//! local time, and the oldest snapshot too while there are fewer such periods. A snapshot stays if
//! any rule keeps it.

use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use crate::catalog::name::Pattern;
use crate::error::{Error, Result};
use crate::fs::{AUTO_PREFIX, Fs};
use crate::meta::{Keep, Snapshot};

/// The snapshots that pruning may touch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Scope {
    /// Those that nobody named.
    Unnamed,
    /// Those whose name starts as theirs do.
    Auto,
    Matching(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Verdict {
    pub snapshot: Snapshot,
    /// The rules that keep it. With none it goes.
    pub kept_by: Vec<String>,
}

/// What the rules would do to each snapshot in scope, the newest first.
pub fn plan(fs: &Fs, keep: Keep, scope: &Scope) -> Result<Vec<Verdict>> {
    if keep == Keep::default() {
        return Err(Error::Usage(
            "with no keep rule every snapshot would go; give one, such as --keep-last 7".to_owned(),
        ));
    }
    let mut snapshots: Vec<Snapshot> = fs.meta.tree().snapshots().values().rev().cloned().collect();
    match scope {
        Scope::Unnamed => snapshots.retain(|snapshot| !snapshot.is_named),
        Scope::Auto => snapshots.retain(|snapshot| snapshot.name.starts_with(AUTO_PREFIX)),
        Scope::Matching(glob) => {
            let pattern: Pattern =
                Pattern::new(glob.as_bytes(), false).map_err(|error| Error::Usage(error.to_string()))?;
            snapshots.retain(|snapshot| pattern.matches(snapshot.name.as_bytes()));
        }
    }
    let mut verdicts: Vec<Verdict> = judge(snapshots, keep, &TimeZone::system());
    for verdict in
        verdicts.iter_mut().filter(|verdict| verdict.kept_by.is_empty() && fs.has_open_files(verdict.snapshot.epoch))
    {
        verdict.kept_by.push("open files".to_owned());
    }
    Ok(verdicts)
}

pub fn prune(fs: &Fs, keep: Keep, scope: &Scope) -> Result<Vec<Verdict>> {
    let verdicts: Vec<Verdict> = plan(fs, keep, scope)?;
    let names: Vec<String> = verdicts
        .iter()
        .filter(|verdict| verdict.kept_by.is_empty())
        .map(|verdict| verdict.snapshot.name.clone())
        .collect();
    fs.delete_snapshots(&names)?;
    Ok(verdicts)
}

fn judge(newest_first: Vec<Snapshot>, keep: Keep, zone: &TimeZone) -> Vec<Verdict> {
    let newest: i64 = newest_first.iter().map(|snapshot| snapshot.created.seconds).max().unwrap_or_default();
    let mut verdicts: Vec<Verdict> =
        newest_first.into_iter().map(|snapshot| Verdict { snapshot, kept_by: Vec::new() }).collect();
    for (at, verdict) in verdicts.iter_mut().enumerate() {
        let is_recent: bool = newest.abs_diff(verdict.snapshot.created.seconds) < keep.within;
        verdict.kept_by.extend(
            [("last", at < keep.last as usize), ("within", is_recent)]
                .iter()
                .filter(|(_, holds)| *holds)
                .map(|(rule, _)| rule.to_string()),
        );
    }
    let periods: [(&str, u32, &str); 5] = [
        ("hourly", keep.hourly, "%F %H"),
        ("daily", keep.daily, "%F"),
        ("weekly", keep.weekly, "%G-%V"),
        ("monthly", keep.monthly, "%Y-%m"),
        ("yearly", keep.yearly, "%Y"),
    ];
    for (rule, mut left, format) in periods {
        let (mut previous, count): (Option<String>, usize) = (None, verdicts.len());
        for (at, verdict) in verdicts.iter_mut().enumerate() {
            let period: String = zone.to_datetime(verdict.snapshot.created.timestamp()).strftime(format).to_string();
            let is_new_period: bool = previous.replace(period.clone()) != Some(period);
            if left > 0 && (is_new_period || at + 1 == count) {
                verdict.kept_by.push(if is_new_period { rule.to_owned() } else { format!("{rule} (oldest)") });
                left -= 1;
            }
        }
    }
    verdicts
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::{Epoch, Time};

    /// The snapshots kept of those taken at 06:00 and 18:00 UTC on each day from 2025-12-20 to 2026-02-03.
    fn kept(keep: Keep, zone: &TimeZone) -> Vec<String> {
        let first: jiff::Timestamp = "2025-12-20T06:00Z".parse().unwrap();
        let snapshot = |number: u32| {
            let created = Time { seconds: first.as_second() + i64::from(number) * 12 * 3600, nanos: 0 };
            Snapshot {
                epoch: Epoch(number),
                name: created.timestamp().strftime("%m-%d %H").to_string(),
                created,
                is_named: false,
            }
        };
        let verdicts = judge((0..92).rev().map(snapshot).collect(), keep, zone);
        verdicts
            .into_iter()
            .filter(|verdict| !verdict.kept_by.is_empty())
            .map(|verdict| verdict.snapshot.name)
            .collect()
    }

    #[test]
    fn each_rule_keeps_the_newest_of_its_periods() {
        let (none, utc) = (Keep::default(), TimeZone::UTC);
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

    #[test]
    fn days_are_those_of_the_local_zone() {
        let east = TimeZone::fixed(jiff::tz::offset(9));
        assert_eq!(kept(Keep { daily: 3, ..Keep::default() }, &east), ["02-03 18", "02-03 06", "02-02 06"]);
    }
}
