//! What `init`, `set` and `publish` decide about a store.

use std::num::NonZeroU16;

use serde::{Deserialize, Serialize};

use crate::pack::identity::Version;
use crate::reduce::compress::Compression;
use crate::volume::Address;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    #[serde(flatten)]
    pub version: Version,
    /// The size of a pack's parity, as a percentage of the pack's size.
    pub parity: u8,
    pub compress: Compression,
    /// The average size of a chunk, in bytes.
    pub chunk_size: usize,
    pub delta: bool,
    /// The time between automatic snapshots, in seconds.
    pub snapshot_every: Option<u64>,
    pub keep: Keep,
    pub publish: Vec<Publication>,
    /// Set from when `encrypt` seals the journal until no plain file is left.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_encrypting: bool,
    #[serde(default, skip_serializing_if = "SpareEvery::is_auto")]
    pub spare_every: SpareEvery,
    /// For how many seconds each new snapshot is locked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lock_for: Option<u64>,
    /// The age, in seconds, at which an idle daemon compacts data.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub compact_after: Option<u64>,
}

/// How many packs share a spare.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SpareEvery {
    /// By the size of the store, and by where it is.
    #[default]
    Auto,
    Off,
    #[serde(untagged)]
    Packs(NonZeroU16),
}

impl SpareEvery {
    fn is_auto(&self) -> bool {
        *self == Self::Auto
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            version: Version::current(),
            parity: 5,
            compress: Compression::DEFAULT,
            chunk_size: 32 << 10,
            delta: true,
            snapshot_every: None,
            keep: Keep::default(),
            publish: Vec::new(),
            is_encrypting: false,
            spare_every: SpareEvery::Auto,
            lock_for: None,
            compact_after: None,
        }
    }
}

impl Settings {
    /// Whether the store is encrypted, and nothing plain is left of it.
    pub fn is_all_sealed(&self) -> bool {
        self.version.is_encrypted() && !self.is_encrypting
    }

    /// The journal's percentage of parity. The journal is small and every file depends on it, so it gets more than the
    /// packs do.
    pub fn journal_parity(&self) -> u8 {
        self.parity.saturating_mul(3).clamp(15, 100)
    }
}

/// Which snapshots pruning keeps. A zero is no rule.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keep {
    pub last: u32,
    pub hourly: u32,
    pub daily: u32,
    pub weekly: u32,
    pub monthly: u32,
    pub yearly: u32,
    /// Keeps every snapshot taken within this many seconds before the newest.
    pub within: u64,
}

impl Keep {
    /// As the count of a rule, keeps every period.
    pub const UNLIMITED: u32 = u32::MAX;
}

/// A catalog in which the store keeps its filter current.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Publication {
    pub catalog: Address,
    pub label: String,
    pub group: Option<String>,
}

/// Stores settings as JSON text inside binary records, so that later versions can add to them.
pub(super) mod as_json {
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

    pub fn serialize<T: Serialize, S: Serializer>(value: &T, out: S) -> Result<S::Ok, S::Error> {
        serde_json::to_string(value).map_err(ser::Error::custom)?.serialize(out)
    }

    pub fn deserialize<'de, T: de::DeserializeOwned, D: Deserializer<'de>>(input: D) -> Result<T, D::Error> {
        serde_json::from_str(&String::deserialize(input)?).map_err(de::Error::custom)
    }
}
