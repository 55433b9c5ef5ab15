//! The small part of the index that is kept in memory: settings, counters and running totals.

use serde::{Deserialize, Serialize};

use crate::meta::batch::{Counters, Health};
use crate::meta::item::{Epoch, Time};
use crate::meta::settings::{Settings, as_json};
use crate::pack::{Position, SegmentId, StoreId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Summary {
    pub store: StoreId,
    pub position: Position,
    /// The time of the last batch.
    pub time: Time,
    pub next: Counters,
    #[serde(with = "as_json")]
    pub settings: Settings,
    #[serde(with = "as_json")]
    pub health: Health,
    pub totals: Totals,
    /// The segments since the newest whole checkpoint began, with their lengths.
    pub segments: Vec<(SegmentId, u64)>,
    /// Where the newest checkpoint began, whole or not.
    pub checkpoint_begun: SegmentId,
    /// The journal's length, less its summaries, and the number of rows when the last checkpoint ended.
    pub checkpointed: (u64, u64),
    /// The last epoch in which the tree changed.
    pub changed_in: Epoch,
    /// Whether rows may be left that no snapshot sees.
    pub is_purge_due: bool,
    /// Rows added or removed since the database was last packed tight.
    pub churn: u64,
}

impl Summary {
    pub fn new(store: StoreId) -> Self {
        Self {
            store,
            position: Position::default(),
            time: Time::default(),
            next: Counters::default(),
            settings: Settings::default(),
            health: Health::default(),
            totals: Totals::default(),
            segments: Vec::new(),
            checkpoint_begun: SegmentId::default(),
            checkpointed: (0, 0),
            changed_in: Epoch::default(),
            is_purge_due: false,
            churn: 0,
        }
    }

    pub fn journal_bytes(&self) -> u64 {
        self.segments.iter().map(|(_, len)| len).sum()
    }
}

/// Sums that change in the same transaction as the rows that they count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    /// The rows of the live tree and of the past together.
    pub rows: u64,
    pub inodes: u64,
    /// Regular files that have a name, their sizes, and the part of those that is not holes.
    pub files: u64,
    pub logical_bytes: u128,
    pub mapped_bytes: u64,
    pub chunks: u64,
    /// Chunks that something needs and no pack is known to hold.
    pub unlocated: u64,
    /// The chunks that live extents name, at their full length.
    pub unique_bytes: u64,
    /// The size of the live chunks and their bases: after delta coding (`payload_bytes`), and as stored (`live_cost`).
    pub payload_bytes: u64,
    pub live_cost: u64,
    /// Stored bytes that only snapshots need.
    pub past_cost: u64,
    /// Stored bytes that only deltas need.
    pub base_cost: u64,
}

/// Adds `amount` to `total`, or takes it away if `sign` is -1.
pub(super) fn count(total: &mut u64, amount: u64, sign: i64) {
    *total = total.wrapping_add(amount.wrapping_mul(sign as u64));
}
