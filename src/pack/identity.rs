//! The control file: which store a folder is, its format, and where its volumes are.

use serde::{Deserialize, Serialize};

use super::{Condition, Depth, PackStore, StoreId};
use crate::error::{Error, Result};
use crate::volume::{Places, VolumeSet};

pub const FILE: &str = "mendfs.json";

/// The format that this version writes, and the newest that it reads.
pub const FORMAT: u32 = 1;

/// A part of the format that a store uses from some time on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    Encryption,
    Summaries,
    Carrying,
    Spares,
    Sets,
    Terms,
    Compacted,
    Inflated,
}

impl Feature {
    const ALL: [Self; 8] = [
        Self::Encryption,
        Self::Summaries,
        Self::Carrying,
        Self::Spares,
        Self::Sets,
        Self::Terms,
        Self::Compacted,
        Self::Inflated,
    ];

    fn name(self) -> &'static str {
        match self {
            Self::Encryption => "encryption",
            Self::Summaries => "summaries",
            Self::Carrying => "carrying",
            Self::Spares => "spares",
            Self::Sets => "sets",
            Self::Terms => "terms",
            Self::Compacted => "compacted",
            Self::Inflated => "inflated",
        }
    }
}

/// The control file is so small that its parity is a whole second copy, whatever the store's setting.
const PARITY_PERCENT: u8 = 100;

/// What a reader must understand before it touches a store. Its fields never change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub format: u32,
    pub features: Vec<String>,
}

impl Version {
    pub fn current() -> Self {
        Self { format: FORMAT, features: Vec::new() }
    }

    pub fn new(is_encrypted: bool) -> Self {
        if is_encrypted { Self::encrypted() } else { Self::current() }
    }

    pub fn encrypted() -> Self {
        Self::current().with(Feature::Encryption)
    }

    pub fn is_encrypted(&self) -> bool {
        self.has(Feature::Encryption)
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.features.iter().any(|name| name == feature.name())
    }

    pub fn with(&self, feature: Feature) -> Self {
        let mut version = self.clone();
        version.features.extend((!self.has(feature)).then(|| feature.name().to_owned()));
        version
    }

    pub fn require_known(&self) -> Result<()> {
        let is_unknown = |name: &&String| Feature::ALL.iter().all(|feature| feature.name() != *name);
        let unknown = match self.features.iter().find(is_unknown) {
            _ if self.format != FORMAT => format!("format {}", self.format),
            Some(feature) => format!("the feature {feature:?}"),
            None => return Ok(()),
        };
        Err(Error::Failed(format!(
            "the store uses {unknown}, which this mendfs does not know (it reads format {FORMAT}); install a newer mendfs"
        )))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    #[serde(flatten)]
    pub version: Version,
    pub store_id: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub volumes: Option<Volumes>,
    #[serde(default, skip_serializing_if = "Places::is_empty")]
    pub places: Places,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Volumes {
    #[serde(flatten)]
    pub current: VolumeSet,
    /// A random id that tells this folder from others that are attached to the same volumes.
    pub holder: String,
    /// The set before the last change. Only the manifest tells whether it still has files.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub former: Option<VolumeSet>,
    /// Whether the folder shows the state that a mirror has kept from before its source lost a pack.
    #[serde(default, rename = "before_loss", skip_serializing_if = "std::ops::Not::not")]
    pub is_before_loss: bool,
}

impl Identity {
    pub fn new(store: StoreId) -> Self {
        Self { version: Version::current(), store_id: store.to_string(), volumes: None, places: Places::default() }
    }

    pub fn store(&self) -> Option<StoreId> {
        StoreId::parse(&self.store_id)
    }

    /// Reads the control file, or returns `None` if both its copies are lost. No repair is written, as the store may be
    /// of a newer format.
    pub fn read(pack_store: &PackStore) -> Result<Option<(Self, Condition)>> {
        let mut examined = pack_store.examine(FILE, Depth::DryScrub)?;
        if examined.data.lacks_bytes() {
            return Ok(None);
        }
        // A crash between the parity and the file leaves the end of a longer version behind the new one.
        if let Some((len, _)) = examined.covered.filter(|&(len, _)| len < examined.bytes.len()) {
            examined.bytes.truncate(len);
            examined.data = Condition::Repairable;
        }
        if let Ok(version) = serde_json::from_slice::<Version>(&examined.bytes) {
            version.require_known().map_err(|error| match examined.data {
                Condition::NoParity => Error::NewerOrDamaged { why: error.to_string(), file: FILE },
                _ => error,
            })?;
        }
        let condition = if examined.data == Condition::Sound { examined.parity } else { examined.data };
        let identity: Option<Self> = serde_json::from_slice(&examined.bytes).ok();
        Ok(identity.filter(|identity| identity.store().is_some()).map(|identity| (identity, condition)))
    }

    pub fn write(&self, pack_store: &PackStore) -> Result<()> {
        let text = serde_json::to_string_pretty(self).expect("an identity always serialises");
        pack_store.write(FILE, format!("{text}\n").as_bytes(), PARITY_PERCENT)
    }
}
