//! What volumes can hold. Each gets an equal share, and those on one filesystem draw on the same room.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::local::{Disk, LocalDisk, Space};
use super::stripe::Warning;
use super::{Address, Site, Volume, VolumeError};

/// The smallest volume wastes the others if one of them is larger by more than one part in this many.
const UNEVEN_SHARE: u64 = 5;

/// The room on a volume's filesystem. For a folder that is not made yet, it is that of the one above.
#[derive(Clone, Debug)]
pub struct Capacity {
    pub address: Address,
    filesystem: PathBuf,
    space: Space,
}

impl Capacity {
    /// `None` for a volume with no limit.
    pub fn of(address: &Address, volume: &dyn Volume) -> Option<Self> {
        let (path, filesystem) = match volume.site() {
            Site::Folder { path, mount_point } => (Some(path), mount_point),
            _ => (None, address.to_string().into()),
        };
        let above = || LocalDisk::new(path?.parent()?).and_then(|disk| disk.space()).ok();
        Some(Self { address: address.clone(), filesystem, space: volume.space().or_else(above)? })
    }
}

/// Fails unless each filesystem can take `share` bytes for each of its `takers`. `freed` are the places that give up as
/// many bytes on the way, and `margin` is what each taker holds before those are free.
pub fn require_room(
    takers: &[Capacity],
    share: u64,
    margin: u64,
    freed: &[(Capacity, u64)],
) -> Result<(), VolumeError> {
    for taker in takers {
        let is_beside = |other: &Capacity| other.filesystem == taker.filesystem;
        let count = takers.iter().filter(|other| is_beside(other)).count() as u64;
        let gained: u64 = freed.iter().filter(|(other, _)| is_beside(other)).map(|(_, bytes)| bytes).sum();
        let needed = (count * share).saturating_sub(gained) + count * margin;
        if needed > taker.space.free {
            return Err(VolumeError::NoRoom { volume: taker.address.to_string(), needed, free: taker.space.free });
        }
    }
    Ok(())
}

/// Tells how much of the larger volumes can never be used, if that is much.
pub fn waste(capacities: &[Capacity]) -> Option<Warning> {
    let mut sharers: BTreeMap<&PathBuf, u64> = BTreeMap::new();
    capacities.iter().for_each(|capacity| *sharers.entry(&capacity.filesystem).or_default() += 1);
    let size = |capacity: &Capacity| capacity.space.total / sharers[&capacity.filesystem];
    let smallest = capacities.iter().min_by_key(|capacity| size(capacity))?;
    let each = size(smallest);
    capacities.iter().any(|capacity| size(capacity) - each > each / UNEVEN_SHARE).then(|| Warning::Uneven {
        smallest: smallest.address.clone(),
        each,
        unused: capacities.iter().map(|capacity| size(capacity) - each).sum(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn capacity(name: &str, filesystem: &str, total: u64, free: u64) -> Capacity {
        Capacity { address: Address::Folder(name.into()), filesystem: filesystem.into(), space: Space { total, free } }
    }

    #[test]
    fn volumes_on_one_filesystem_share_its_room_and_what_is_freed_there_counts() {
        let takers =
            [capacity("/a/1", "/a", 1000, 250), capacity("/a/2", "/a", 1000, 250), capacity("/b", "/b", 500, 200)];
        require_room(&takers, 100, 20, &[]).unwrap();
        let refusal = require_room(&takers, 150, 20, &[]).unwrap_err();
        assert!(matches!(refusal, VolumeError::NoRoom { needed: 340, free: 250, .. }), "{refusal}");
        require_room(&takers, 150, 20, &[(capacity("/a/old", "/a", 1000, 250), 90)]).unwrap();
        require_room(&takers, 150, 20, &[(capacity("/c", "/c", 1000, 250), 900)]).unwrap_err();
    }

    #[test]
    fn only_a_volume_that_is_much_smaller_is_warned_of() {
        let [small, similar, large] =
            [("/s", 1000), ("/m", 1100), ("/l", 4000)].map(|(it, size)| capacity(it, it, size, 0));
        assert_eq!(waste(&[small.clone(), similar.clone()]), None);
        let warning = Warning::Uneven { smallest: small.address.clone(), each: 1000, unused: 3100 };
        assert_eq!(waste(&[similar, small, large]), Some(warning));
    }
}
