//! What a store remembers of the places that it has used: its volumes, mirrors and catalogs.
//!
//! An address alone does not say which server or disk it means, and the wrong one looks like an
//! empty place that is ready for a new copy. All of this is advice: a store opens without it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::server::Server;
use super::{Address, Site, VolumeError, mounts};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Places {
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    servers: BTreeMap<Address, Server>,
    /// Where the filesystems of its folders were mounted.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    mount_points: BTreeSet<PathBuf>,
    /// For each folder that is a catalog, the umask of the `publish` that named it.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub umasks: BTreeMap<Address, u32>,
    #[serde(rename = "mirrored_to", skip_serializing_if = "Vec::is_empty")]
    pub mirrors: Vec<Mirror>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mirror {
    pub volumes: Vec<Address>,
    /// The id of those volumes as a set.
    pub set: String,
    /// The instant of the store that it holds. `None` until a run has ended.
    pub updated: Option<jiff::Timestamp>,
}

impl Mirror {
    pub fn is_on_any(&self, volumes: &[Address]) -> bool {
        self.volumes.iter().any(|volume| volumes.contains(volume))
    }
}

/// Which filesystems must be mounted before a folder below their mount point is written to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    /// The filesystems that the store has used.
    Known,
    /// For a folder that is new to the store, also those in fstab.
    KnownAndListed,
}

impl Places {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The server of this address, or else of another in the same bucket.
    pub fn server(&self, address: &Address) -> Option<&Server> {
        let Address::S3 { bucket, .. } = address else { return None };
        let is_beside = |other: &Address| matches!(other, Address::S3 { bucket: same, .. } if same == bucket);
        self.servers
            .get(address)
            .or_else(|| self.servers.iter().find(|(other, _)| is_beside(other)).map(|known| known.1))
    }

    /// Takes note that `address` has been used at `site`.
    pub fn learn(&mut self, address: &Address, site: &Site) {
        match site {
            Site::Unknown => {}
            Site::Bucket(server) => drop(self.servers.insert(address.clone(), server.clone())),
            Site::Folder { mount_point, .. } => {
                self.mount_points.retain(|known| !lacks(site, known));
                if mount_point.parent().is_some() && mount_point.to_str().is_some() {
                    self.mount_points.insert(mount_point.clone());
                }
            }
        }
    }

    /// Takes note of a mirror, in place of any that had the same set or one of its volumes. What `mirror` does not say
    /// of a known one stays as it was: its age, and a volume that was left out.
    pub fn learn_mirror(&mut self, mut mirror: Mirror) {
        if let Some(known) = self.mirrors.iter().find(|known| known.set == mirror.set) {
            mirror.updated = mirror.updated.or(known.updated);
            if mirror.volumes.iter().all(|volume| known.volumes.contains(volume)) {
                mirror.volumes.clone_from(&known.volumes);
            }
        }
        let is_replaced = |known: &Mirror| known.set == mirror.set || known.is_on_any(&mirror.volumes);
        let at = self.mirrors.iter().position(is_replaced).unwrap_or(self.mirrors.len());
        self.mirrors.retain(|known| !is_replaced(known));
        self.mirrors.insert(at, mirror);
    }

    pub fn require_mounted(&self, address: &Address, site: &Site, expect: Expect) -> Result<(), VolumeError> {
        let Address::Folder(folder) = address else { return Ok(()) };
        let listed = if expect == Expect::KnownAndListed { mounts::listed_in_fstab(folder) } else { Vec::new() };
        match self.mount_points.iter().chain(&listed).find(|point| lacks(site, point)) {
            Some(point) => Err(VolumeError::NotMounted { folder: folder.clone(), mount_point: point.clone() }),
            None => Ok(()),
        }
    }
}

/// A mount point above `folder` that fstab lists, and at which nothing is mounted.
pub fn missing_mount_point(folder: &Path) -> Option<PathBuf> {
    let site = mounts::site(folder);
    mounts::listed_in_fstab(folder).into_iter().find(|point| lacks(&site, point))
}

/// Whether a folder would be on another filesystem if one were mounted at `point`.
fn lacks(site: &Site, point: &Path) -> bool {
    matches!(site, Site::Folder { path, mount_point } if path.starts_with(point) && !mount_point.starts_with(point))
}
