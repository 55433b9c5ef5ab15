//! Sizes, percentages and times, as people type and read them.

use std::ops::RangeInclusive;

use crate::size::UNITS;
pub use crate::size::bytes;

const TIME_UNITS: [(char, u64); 5] = [('w', 7 * 86_400), ('d', 86_400), ('h', 3600), ('m', 60), ('s', 1)];

/// `32K`, `32k`, `32KiB`, `1.5M` or `32768`. Every unit is a power of 1024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) = lower.split_at(lower.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(lower.len()));
    let is_unit = |name: &&str| {
        let name = name.to_ascii_lowercase();
        let letter = name[..1].to_owned();
        [name, format!("{}b", letter.trim_end_matches('b')), letter].contains(&unit.trim_start().to_owned())
    };
    let power = if unit.is_empty() { Some(0) } else { UNITS.iter().position(is_unit) };
    let bytes = number.parse::<f64>().ok().zip(power).map(|(number, power)| number * 1024f64.powi(power as i32));
    bytes
        .filter(|bytes| (1.0..2f64.powi(62)).contains(bytes))
        .map(|bytes| bytes as u64)
        .ok_or_else(|| "use a size such as 32K, 32KiB, 1.5G or 32768".to_owned())
}

pub fn parse_size_in(text: &str, range: RangeInclusive<usize>) -> Result<usize, String> {
    let size = usize::try_from(parse_size(text)?).ok().filter(|size| range.contains(size));
    size.ok_or_else(|| format!("use a size from {} to {}", bytes(*range.start() as u64), bytes(*range.end() as u64)))
}

/// A size, with or without `/s`.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    parse_size(text.strip_suffix("/s").unwrap_or(text))
}

pub fn parse_percent(text: &str) -> Result<u8, String> {
    let percent: Option<u8> = text.strip_suffix('%').unwrap_or(text).trim().parse().ok();
    percent
        .filter(|percent| (1..=100).contains(percent))
        .ok_or_else(|| "use a whole percentage from 1 to 100, such as 5 or 5%".to_owned())
}

/// Seconds, from `90s`, `30m`, `2h`, `7d`, `4w`, `6mo`, `1y`, `1h30m` or `2 days`. `0` and `off` are none.
pub fn parse_time(text: &str) -> Result<u64, String> {
    if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
        return Err("M could mean minutes or months; write 6m for minutes and 6mo for months".to_owned());
    }
    // Count from a 1st of July, so that one month and two have their longest lengths, 31 and 62 days.
    let seconds = |span: jiff::Span| span.to_duration(jiff::civil::date(2001, 7, 1)).ok().map(|time| time.as_secs());
    let seconds = match text.trim().to_ascii_lowercase().as_str() {
        "0" | "0s" | "off" => Some(0),
        typed => typed.parse().ok().and_then(seconds).filter(|&seconds| seconds > 0).map(i64::unsigned_abs),
    };
    seconds.ok_or_else(|| "use a time with its unit, such as 90s, 30m, 2h, 7d, 4w, 6mo or 1y".to_owned())
}

/// Parses a span that is often months long, and warns of a bare `m`. That is minutes here but months in restic, so
/// a rule that is copied from there would prune nearly everything.
pub fn parse_span(text: &str) -> Result<u64, String> {
    let seconds = parse_time(text)?;
    let has_unit = |unit: &str| text.split(|c: char| !c.is_alphabetic()).any(|typed| typed == unit);
    if has_unit("m") && !has_unit("h") && !has_unit("s") {
        log::warn!("warning: in {text}, m is minutes; write mo for months, or min to end this warning");
    }
    Ok(seconds)
}

/// As [`parse_time`], or a word such as `daily`.
pub fn parse_period(text: &str) -> Result<u64, String> {
    parse_time(match text.trim().to_ascii_lowercase().trim_start_matches('@') {
        "hourly" => "1h",
        "daily" | "nightly" => "1d",
        "weekly" => "1w",
        "monthly" => "1mo",
        "yearly" | "annually" => "1y",
        _ => text,
    })
}

/// RFC 3339, or a date with or without a time in the local zone.
pub fn parse_date(text: &str) -> Result<jiff::Timestamp, String> {
    let text = text.trim();
    let local = || jiff::tz::TimeZone::system().to_timestamp(text.parse()?);
    (text.parse().or_else(|_| local()).ok().filter(|date| *date >= jiff::Timestamp::UNIX_EPOCH)).ok_or_else(|| {
        "use a date from 1970 on, such as 2026-02-15T02:00:00Z, or in local time '2026-02-15 02:00' or 2026-02-15"
            .to_owned()
    })
}

/// A number of seconds as text, in the largest unit that is exact.
pub fn time(seconds: u64) -> String {
    let (unit, length) = TIME_UNITS.into_iter().find(|(_, length)| seconds.is_multiple_of(*length)).unwrap_or(('s', 1));
    format!("{}{unit}", seconds / length)
}

/// The time from `since` to `now` as text, rounded down to the largest unit that it reaches.
pub fn age(since: jiff::Timestamp, now: jiff::Timestamp) -> String {
    let seconds = now.duration_since(since).as_secs().max(0).unsigned_abs();
    let (unit, length) = TIME_UNITS.into_iter().find(|(_, length)| seconds >= *length).unwrap_or(('s', 1));
    format!("{}{unit}", seconds / length)
}

/// RFC 3339 in UTC, to the second.
pub fn instant(time: jiff::Timestamp) -> String {
    format!("{time:.0}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_size_means_the_same() {
        for text in ["32K", "32k", "32KiB", "32kb", "32 KiB", "32768", "32768B", "0.03125M"] {
            assert_eq!(parse_size(text), Ok(32768), "{text}");
        }
        for text in ["", "K", "0", "-1", "32Q", "32iB", "32bb", "1.2.3M", "1e9", "99999999P", "३२K"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn times_need_their_unit() {
        assert_eq!(
            ["90s", "30m", "2H", "7d", "4w", "1h30m", "off"].map(|text| parse_time(text).unwrap()),
            [90, 1800, 7200, 604_800, 2_419_200, 5400, 0]
        );
        assert_eq!(
            ["1.5h", "1h 30min", "2 Days", "1mo", "1y"].map(|text| parse_time(text).unwrap() / 1800),
            [3, 3, 96, 31 * 48, 365 * 48]
        );
        for text in ["", "5", "h", "6M", "-1h", "1h5", "500ms", "99999999999w"] {
            assert!(parse_time(text).is_err(), "{text}");
        }
    }
}
