//! How wide filters are. A filter keeps its width, and so can be updated by changes, until it
//! gives twice the false positives that it was made for, or is far wider than it needs to be.

use crate::codes::bloom::Filter;

/// Filters are sized for at least this many names, so that small ones do not keep growing.
pub const MIN_NAMES: usize = 1024;

/// A new filter gives a false positive at most once in 2 to this power.
#[derive(Clone, Copy, Debug)]
pub struct Precision(u32);

/// A false positive here may send someone to fetch an offline disk for nothing.
pub const STORE: Precision = Precision(16);
/// A false positive here only costs reading the members' filters.
pub const GROUP: Precision = Precision(9);

impl Precision {
    pub fn width(self, names: usize, present: Option<u32>) -> u32 {
        let fresh = Filter::width_for(names.max(MIN_NAMES), self.0);
        present.filter(|width| (fresh - 1..=fresh + 2).contains(width)).unwrap_or(fresh)
    }

    /// The most bits that a filter of this precision has set, at this width.
    pub fn most_bits(self, width: u32) -> usize {
        (2 << width) >> self.0
    }
}
