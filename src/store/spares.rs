//! Whether a store is to have spares, and keeping them current.

use std::time::Duration;

use super::Store;
use crate::error::{Error, Result};
use crate::meta::{Change, SpareEvery};
use crate::pack::Covering;
use crate::pack::identity::Feature;
use crate::progress::{GoOn, until};

const USUAL_EVERY: usize = 32;
/// In a smaller store one spare would be too large a share.
const USUAL_FROM_PACKS: usize = 16;

/// How long a sync or an unmount spends on spares. That is ample for new data, which goes first; covering a large store
/// for the first time is left to the mount and to `reclaim`.
const COVERING_TIME: Duration = Duration::from_secs(30);

impl Store {
    /// How many packs are to share a spare now. `None` for no spares.
    pub fn spare_every(&self) -> Option<usize> {
        let pack_store = self.pack_store();
        match self.meta().settings().spare_every {
            // A mirror has its source to be healed from, and each mirroring would outdate its spares.
            _ if pack_store.is_mirror() => None,
            SpareEvery::Off => None,
            SpareEvery::Packs(count) => Some(usize::from(count.get()).min(crate::pack::MAX_GROUP)),
            SpareEvery::Auto => {
                (self.files().pack_count() >= USUAL_FROM_PACKS && !pack_store.is_redundant()).then_some(USUAL_EVERY)
            }
        }
    }

    /// Lists the feature before the first spare is written, as an earlier release would delete members without it.
    pub fn announce_spares(&self) -> Result<()> {
        if self.spare_every().is_none() || self.meta().settings().version.has(Feature::Spares) {
            return Ok(());
        }
        let announced =
            self.fs.commit_change(|meta| Ok(vec![Change::adding_feature(&meta.summary().settings, Feature::Spares)]));
        if matches!(announced, Err(Error::Full | Error::ReadOnly)) { Ok(()) } else { announced }
    }

    /// Gives spares to all that has parity, and deletes the dropped files that were kept for theirs. Returns whether
    /// there were any of those.
    pub fn update_spares(&self, go_on: GoOn<'_>) -> Result<bool> {
        let every = self.spare_every().filter(|_| self.meta().settings().version.has(Feature::Spares));
        self.files()
            .update_spares(Covering { store: self.meta().store_id(), every, reserve: self.meta().reserve() }, go_on)
    }

    /// As [`Store::update_spares`], for a caller who is waited for.
    pub fn update_spares_briefly(&self) -> Result<bool> {
        match self.update_spares(&mut until(COVERING_TIME)) {
            Err(Error::Stopped) => Ok(true),
            updated => updated,
        }
    }

    /// Sends everything so far to the volumes, and gives it spares.
    pub(super) fn ship_and_cover(&self) -> Result<()> {
        let shipped = self.replication.ship();
        // Go on even if that has failed: the volumes may be full of dropped files that are kept for their spares.
        match self.update_spares_briefly() {
            Ok(true) => self.replication.ship(),
            covered => shipped.and(covered.map(drop)),
        }
    }
}
