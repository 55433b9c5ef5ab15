//! What an open store keeps in memory about its spares.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use parking_lot::Mutex;

use super::list::{Family, Spare, SpareId};
use crate::pack::StoreId;

#[derive(Default)]
pub struct Spares {
    /// Once this is known, the spares of any other store count as damaged.
    pub(super) store: Option<StoreId>,
    /// The lists that have been read.
    pub(super) lists: Mutex<BTreeMap<SpareId, Arc<Spare>>>,
    /// Held while spares are written or deleted. It comes before the lock on mending, and after all ranked ones.
    pub(super) updating: Mutex<Updates>,
    /// Whether spares are there or are being made, so that deleting has to wait for an update.
    pub(super) is_in_use: AtomicBool,
    /// The files that the store has dropped, and that a spare may still list.
    pub(super) leaving: Mutex<BTreeSet<(Family, u64)>>,
    /// Why the last update has left some files without a spare.
    pub(super) trouble: Mutex<Option<String>>,
}

#[derive(Default)]
pub(super) struct Updates {
    /// The highest serial that has been seen or given out.
    pub serial: u64,
    /// The files that could not be read, and when.
    pub passed_over: BTreeMap<(Family, u64), Instant>,
    /// A hash of what the last update went by, if it left nothing to do.
    pub settled: Option<u64>,
}
