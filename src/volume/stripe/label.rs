//! The label says whose a volume is and where it stands. A place without one is not a volume.

use super::record::{FILE_BYTES, Record};
use crate::codes::erasure::Layout;
use crate::volume::{Volume, VolumeError};

pub const COPIES: [&str; 2] = ["label", "label.spare"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Label {
    pub store: [u8; 16],
    /// Tells a store's volumes from those of its mirrors.
    pub set: [u8; 16],
    pub position: usize,
    /// The volume is being filled to replace another, and does not count yet.
    pub rebuilding: bool,
    pub layout: Layout,
}

impl Record for Label {
    const MAGIC: &[u8; 8] = b"mendfsVL";
    const SLOT_BYTES: usize = 128;
}

impl Label {
    /// `None` if the volume answers, but has no label that can be read.
    pub fn read(volume: &dyn Volume) -> Result<Option<Self>, VolumeError> {
        let mut failure = None;
        for name in COPIES {
            match volume.read_at(name, 0, FILE_BYTES).map(|file| Self::from_file(&file)) {
                Ok(Some(found)) => return found.map(Some).map_err(VolumeError::UnknownFormat),
                Ok(None) | Err(VolumeError::NotFound(_)) => {}
                Err(error @ (VolumeError::Io { .. } | VolumeError::Denied(_))) => failure = Some(error),
                Err(error) => return Err(error),
            }
        }
        failure.map_or(Ok(None), Err)
    }

    pub(super) fn write(&self, volume: &dyn Volume) -> Result<(), VolumeError> {
        COPIES.iter().try_for_each(|name| volume.put(name, &self.to_file()))
    }

    pub(super) fn is_sibling_of(&self, other: &Self) -> bool {
        (self.store, self.set, self.layout) == (other.store, other.set, other.layout)
            && self.position < self.layout.volumes
    }

    /// Fails unless `volume` still has this label: its disk may have been unmounted or swapped.
    pub(super) fn confirm(&self, volume: &dyn Volume) -> Result<(), VolumeError> {
        match Self::read(volume)? {
            Some(found) if found == *self => Ok(()),
            Some(_) => Err(VolumeError::WrongLabel),
            None => Err(VolumeError::NoLabel),
        }
    }
}
