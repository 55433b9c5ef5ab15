//! Changing a store's settings.

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::meta::{Change, Keep, Settings, SpareEvery};
use crate::pack::identity::Feature;
use crate::reduce::compress::Compression;
use crate::store::Store;

/// What is `None` stays as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Adjustment {
    pub parity: Option<u8>,
    pub compress: Option<Compression>,
    pub chunk_size: Option<usize>,
    pub delta: Option<bool>,
    #[serde(default)]
    pub spare_every: Option<SpareEvery>,
    /// The time between automatic snapshots, in seconds; 0 turns them off.
    pub snapshot_every: Option<u64>,
    pub keep: KeepAdjustment,
    /// For how many seconds each new snapshot is locked; 0 turns that off.
    #[serde(default)]
    pub lock_for: Option<u64>,
    /// The age, in seconds, at which an idle daemon compacts data; 0 turns that off.
    #[serde(default)]
    pub compact_after: Option<u64>,
}

/// Changes to the keep rules. `None` leaves a rule as it is, and a zero turns it off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeepAdjustment {
    pub last: Option<u32>,
    pub hourly: Option<u32>,
    pub daily: Option<u32>,
    pub weekly: Option<u32>,
    pub monthly: Option<u32>,
    pub yearly: Option<u32>,
    pub within: Option<u64>,
}

impl KeepAdjustment {
    pub fn applied_to(self, old: Keep) -> Keep {
        Keep {
            last: self.last.unwrap_or(old.last),
            hourly: self.hourly.unwrap_or(old.hourly),
            daily: self.daily.unwrap_or(old.daily),
            weekly: self.weekly.unwrap_or(old.weekly),
            monthly: self.monthly.unwrap_or(old.monthly),
            yearly: self.yearly.unwrap_or(old.yearly),
            within: self.within.unwrap_or(old.within),
        }
    }
}

impl Adjustment {
    pub fn applied_to(self, old: Settings) -> Settings {
        let lock_for = self.lock_for.or(old.lock_for).filter(|&seconds| seconds > 0);
        Settings {
            // An earlier release would forget the setting, and take snapshots with no lock.
            version: if lock_for.is_some() { old.version.with(Feature::Terms) } else { old.version },
            lock_for,
            compact_after: self.compact_after.or(old.compact_after).filter(|&seconds| seconds > 0),
            parity: self.parity.unwrap_or(old.parity),
            compress: self.compress.unwrap_or(old.compress),
            chunk_size: self.chunk_size.unwrap_or(old.chunk_size),
            delta: self.delta.unwrap_or(old.delta),
            spare_every: self.spare_every.unwrap_or(old.spare_every),
            snapshot_every: self.snapshot_every.or(old.snapshot_every).filter(|&seconds| seconds > 0),
            keep: self.keep.applied_to(old.keep),
            ..old
        }
    }
}

/// Lists a feature in the settings, unless it is there.
pub(super) fn begin_using(store: &Store, feature: Feature) -> Result<()> {
    if !store.meta().settings().version.has(feature) {
        configure(store, |settings| Settings { version: settings.version.with(feature), ..settings })?;
    }
    Ok(())
}

/// Commits new settings, which hold for what is written from now on, and returns them.
pub fn configure(store: &Store, change: impl Fn(Settings) -> Settings) -> Result<Settings> {
    store.fs.commit_change(|meta| Ok(vec![Change::Settings(change(meta.summary().settings).into())]))?;
    Ok(Settings::clone(&store.meta().settings()))
}
