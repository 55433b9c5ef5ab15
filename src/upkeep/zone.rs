//! A time zone in a form that a command can hand to a daemon, whose own may be another.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::{Offset, TimeZone};
use serde::{Deserialize, Serialize};

/// Rules for summer time go on for ever, so the list stops after about 500 years.
const MAX_CHANGES: usize = 1000;

/// Each offset from UTC since 1970, after the time at which it begins; both in seconds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Zone(Vec<(i64, i32)>);

impl Zone {
    pub fn local() -> Self {
        Self::from(&TimeZone::system())
    }

    pub fn date_and_time(&self, time: Timestamp) -> DateTime {
        let last = self.0.partition_point(|&(start, _)| start <= time.as_second()).saturating_sub(1);
        let offset = self.0.get(last).and_then(|&(_, seconds)| Offset::from_seconds(seconds).ok());
        offset.unwrap_or(Offset::UTC).to_datetime(time)
    }
}

impl From<&TimeZone> for Zone {
    fn from(zone: &TimeZone) -> Self {
        let later = zone.following(Timestamp::UNIX_EPOCH).take(MAX_CHANGES).map(|change| change.timestamp());
        let starts = [Timestamp::UNIX_EPOCH].into_iter().chain(later);
        Self(starts.map(|start| (start.as_second(), zone.to_offset(start).seconds())).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_gives_the_same_times_as_its_rules_do_in_summer_and_in_winter() {
        let rules = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let zone = Zone::from(&rules);
        for time in (0..100 * 365 * 24).map(|hour| Timestamp::from_second(hour * 3600).unwrap()) {
            assert_eq!(zone.date_and_time(time), rules.to_datetime(time));
        }
    }
}
