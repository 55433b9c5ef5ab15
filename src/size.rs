//! Sizes as people read them.

pub const UNITS: [&str; 6] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

pub fn bytes(count: impl Into<u128>) -> String {
    let count = count.into();
    match (count.max(1).ilog2() as usize / 10).min(UNITS.len() - 1) {
        0 => format!("{count} B"),
        power => format!("{:.1} {}", count as f64 / 1024f64.powi(power as i32), UNITS[power]),
    }
}
