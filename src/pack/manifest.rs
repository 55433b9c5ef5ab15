//! The manifest: which packs and journal segments make up the store on its volumes.
//!
//! A manifest is written after the files that it names, and never changed, so the volumes go from one whole state to
//! the next in a single step. Its name carries the generation of its writer's lease, and the highest counts.

use std::ops::RangeInclusive;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::{FileId, PackId, SegmentId, checksum};
use crate::volume::VolumeSet;

const MAGIC: &[u8; 8] = b"mendfsHD";

/// How the set that a manifest is on stands to another, while the store's volumes are being changed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Link {
    /// The store has gone on to that set.
    Successor(VolumeSet),
    /// The store is to come from that set, once that names this one as its successor.
    Prepared(VolumeSet),
    /// That set has the files which this one lacks.
    Former(VolumeSet),
    /// That set has no file left, and is to be erased.
    Emptied(VolumeSet),
}

impl Link {
    pub fn set(&self) -> &VolumeSet {
        let (Self::Successor(set) | Self::Prepared(set) | Self::Former(set) | Self::Emptied(set)) = self;
        set
    }

    pub fn into_former(self) -> Option<VolumeSet> {
        (!matches!(self, Self::Successor(_))).then(|| self.set().clone())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    /// The journal's segments in order, with their lengths.
    pub segments: Vec<(SegmentId, u64)>,
    /// The packs in order, as runs of ids.
    packs: Vec<RangeInclusive<PackId>>,
    /// No pack up to this one will ever be written again.
    pub last_pack: PackId,
    /// The generation of the lease under which the files last changed.
    pub changed_by: u32,
    /// In a mirror whose files nobody has edited, the number of the source's last record.
    pub mirrored: Option<u64>,
    /// It follows the other fields as JSON, if there is one.
    #[serde(skip)]
    pub link: Option<Link>,
}

impl Manifest {
    /// `packs` are in order.
    pub fn new(segments: Vec<(SegmentId, u64)>, packs: impl Iterator<Item = PackId>, last_pack: PackId) -> Self {
        let join = |run: RangeInclusive<PackId>, next: RangeInclusive<PackId>| {
            if run.end().0 + 1 == next.start().0 { Ok(*run.start()..=*next.end()) } else { Err((run, next)) }
        };
        Self { segments, packs: packs.map(|pack| pack..=pack).coalesce(join).collect(), last_pack, ..Self::default() }
    }

    pub fn last_segment(&self) -> SegmentId {
        self.segments.last().map(|&(segment, _)| segment).unwrap_or_default()
    }

    pub fn newest_pack(&self) -> Option<PackId> {
        self.packs.last().map(|run| *run.end())
    }

    /// The packs in order, as runs of ids.
    pub(super) fn runs(&self) -> &[RangeInclusive<PackId>] {
        &self.packs
    }

    /// This manifest's journal, over the packs of a `newer` one.
    pub(super) fn with_packs_of(&self, newer: Self) -> Self {
        Self { packs: newer.packs, last_pack: newer.last_pack.max(self.last_pack), ..self.clone() }
    }

    /// Whether the file, or the one that it is the parity of, is part of the store.
    pub fn names(&self, name: &str) -> bool {
        if let Some(pack) = PackId::in_path(name) {
            return self
                .packs
                .get(self.packs.partition_point(|run| *run.end() < pack))
                .is_some_and(|run| run.contains(&pack));
        }
        SegmentId::in_path(name)
            .is_some_and(|segment| self.segments.binary_search_by_key(&segment, |&(id, _)| id).is_ok())
    }

    /// Whether the file's id is within this manifest's range, so that the file is on the volumes if it exists at all.
    /// Files with later ids are in the store's folder.
    pub fn covers(&self, name: &str) -> bool {
        PackId::in_path(name).is_some_and(|pack| pack <= self.last_pack)
            || SegmentId::in_path(name).is_some_and(|segment| segment <= self.last_segment())
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = postcard::to_extend(self, MAGIC.to_vec()).expect("a manifest always serialises");
        bytes.extend(self.link.iter().flat_map(|link| serde_json::to_vec(link).expect("a link always serialises")));
        checksum::append(bytes)
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let value = checksum::strip(bytes)?.strip_prefix(MAGIC)?;
        let is_plausible = |manifest: &Self| manifest.last_pack.0.max(manifest.last_segment().0) < 1 << 62;
        let (manifest, rest) = postcard::take_from_bytes(value).ok()?;
        let link = if rest.is_empty() { None } else { Some(serde_json::from_slice(rest).ok()?) };
        Some(Self { link, ..manifest }).filter(is_plausible)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Manifest {
        Manifest::new(
            vec![(SegmentId(2), 4096), (SegmentId(4), 8192)],
            [1, 2, 3, 7, 9].map(PackId).into_iter(),
            PackId(10),
        )
    }

    #[test]
    fn a_manifest_names_its_files_and_covers_those_that_were_dropped() {
        let manifest = sample();
        let packs =
            |test: fn(&Manifest, &str) -> bool| (0..13).filter(|&id| test(&manifest, &PackId(id).name())).collect_vec();
        assert_eq!(packs(Manifest::names), [1, 2, 3, 7, 9]);
        assert_eq!(packs(Manifest::covers), (0..=10).collect_vec());
        assert!(manifest.names("journal/0000000000000004.biff") && !manifest.names(&SegmentId(3).name()));
        assert!(
            manifest.covers(&SegmentId(3).name())
                && !manifest.covers(&SegmentId(5).name())
                && !manifest.covers("mendfs.json")
        );
    }

    #[test]
    fn a_manifest_with_any_bit_flipped_is_not_believed() {
        let bytes = sample().to_bytes();
        assert_eq!(Manifest::from_bytes(&bytes), Some(sample()));
        for bit in 0..bytes.len() * 8 {
            let mut bad = bytes.clone();
            bad[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(Manifest::from_bytes(&bad), None);
        }
    }
}
