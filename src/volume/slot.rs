//! A volume has room for two sets, so that a store can move from one to the next on the same disks.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::local::Space;
use super::{Address, Object, Site, Volume, VolumeError};

/// The names of the second set's objects start with this. The first set's have no prefix.
pub const SECOND_PREFIX: &str = "second/";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Slot {
    #[default]
    First,
    Second,
}

/// All that it takes to find a set of volumes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeSet {
    pub addresses: Vec<Address>,
    /// The set's id, which tells it from a mirror of the same store, and from an earlier set on the same volumes.
    pub set: String,
    #[serde(default, skip_serializing_if = "Slot::is_first")]
    pub slot: Slot,
}

impl VolumeSet {
    /// Zeros, which no set has, if the text is no id.
    pub fn id(&self) -> [u8; 16] {
        u128::from_str_radix(&self.set, 16).unwrap_or_default().to_be_bytes()
    }
}

impl Slot {
    fn is_first(&self) -> bool {
        *self == Self::First
    }

    pub fn other(self) -> Self {
        if self.is_first() { Self::Second } else { Self::First }
    }

    pub(super) fn of(self, volume: Arc<dyn Volume>) -> Arc<dyn Volume> {
        if self.is_first() { volume } else { Arc::new(Second(volume)) }
    }
}

struct Second(Arc<dyn Volume>);

fn within(name: &str) -> String {
    format!("{SECOND_PREFIX}{name}")
}

impl Volume for Second {
    fn outer(&self) -> Option<Arc<dyn Volume>> {
        Some(Arc::clone(&self.0))
    }

    fn prepare(&self) -> Result<(), VolumeError> {
        self.0.prepare()
    }

    fn space(&self) -> Option<Space> {
        self.0.space()
    }

    fn site(&self) -> Site {
        self.0.site()
    }

    fn keeps_deleted(&self) -> bool {
        self.0.keeps_deleted()
    }

    fn remove_others_drafts(&self, folder: &str) -> Result<(), VolumeError> {
        self.0.remove_others_drafts(&within(folder))
    }

    fn clear_up(&self, prefix: &str) {
        self.0.clear_up(&within(prefix));
    }

    fn put(&self, name: &str, bytes: &[u8]) -> Result<(), VolumeError> {
        self.0.put(&within(name), bytes)
    }

    fn read_at(&self, name: &str, offset: u64, len: usize) -> Result<Vec<u8>, VolumeError> {
        self.0.read_at(&within(name), offset, len)
    }

    fn list(&self, prefix: &str) -> Result<Vec<Object>, VolumeError> {
        let inner =
            |object: Object| Some(Object { name: object.name.strip_prefix(SECOND_PREFIX)?.to_owned(), ..object });
        Ok(self.0.list(&within(prefix))?.into_iter().filter_map(inner).collect())
    }

    fn delete(&self, name: &str) -> Result<(), VolumeError> {
        self.0.delete(&within(name))
    }
}
