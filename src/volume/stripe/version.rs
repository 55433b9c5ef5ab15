//! Versions of a file, told apart by the names of their fragments, so that a listing says all.
//!
//! Every put makes a new version. A version ends when any volume has its tombstone, which is
//! written before its fragments go and stays until every volume is known to be rid of them.

use std::collections::BTreeMap;

use super::member::OnlineMember;
use crate::codes::erasure::Layout;
use crate::volume::Object;

pub const MAX_FILE_BYTES: usize = 1 << 30;
const TOMBSTONE: &str = ".gone";

/// Later versions are greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct Version {
    /// Microseconds since 1970, or more if an earlier version had that.
    pub stamp: u64,
    pub len: usize,
    pub hash: u128,
}

impl Version {
    pub fn fragment(&self, name: &str) -> String {
        format!("{name}@{:016x}-{:08x}-{:032x}", self.stamp, self.len, self.hash)
    }

    pub fn tombstone(&self, name: &str) -> String {
        self.fragment(name) + TOMBSTONE
    }

    /// The file and version that an object is about, and whether it is a tombstone.
    pub fn parse(object: &str) -> Option<(&str, Self, bool)> {
        let fragment = object.strip_suffix(TOMBSTONE).unwrap_or(object);
        let (name, rest) = fragment.rsplit_once('@')?;
        let (stamp, rest) = rest.split_once('-')?;
        let (len, hash) = rest.split_once('-')?;
        let version = Self {
            stamp: u64::from_str_radix(stamp, 16).ok().filter(|&stamp| stamp < u64::MAX)?,
            len: usize::from_str_radix(len, 16).ok().filter(|&len| len <= MAX_FILE_BYTES)?,
            hash: u128::from_str_radix(hash, 16).ok()?,
        };
        (version.fragment(name) == fragment).then_some((name, version, fragment != object))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Presence {
    /// Only leftovers remain, which `check` clears.
    Deleted,
    /// Too few fragments, even if every volume that is away has one: its put was cut short, or
    /// more was lost than the code covers.
    Partial,
    /// Too few fragments within reach, but volumes that are away may have the rest.
    Unreachable,
    /// Enough fragments to read.
    Whole,
}

/// Sets of positions, as bit masks.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Holders {
    pub fragments: u64,
    pub tombstones: u64,
}

/// What the volumes that answered have under some prefix.
pub(super) struct Survey {
    pub online: Vec<OnlineMember>,
    pub files: BTreeMap<String, BTreeMap<Version, Holders>>,
    layout: Layout,
}

impl Survey {
    pub(super) fn new(listings: Vec<(OnlineMember, Vec<Object>)>, layout: Layout) -> Self {
        let mut survey = Self { online: Vec::new(), files: BTreeMap::new(), layout };
        for (member, objects) in listings {
            for (name, version, is_tombstone) in objects.iter().filter_map(|object| Version::parse(&object.name)) {
                let holders = survey.files.entry(name.to_owned()).or_default().entry(version).or_default();
                *(if is_tombstone { &mut holders.tombstones } else { &mut holders.fragments }) |=
                    1 << member.position();
            }
            survey.online.push(member);
        }
        survey
    }

    pub(super) fn presence(&self, holders: Holders) -> Presence {
        let seen = holders.fragments.count_ones() as usize;
        let away = self.layout.volumes - self.online.len();
        match self.layout.needed() {
            _ if holders.tombstones != 0 => Presence::Deleted,
            needed if seen >= needed => Presence::Whole,
            needed if seen + away >= needed => Presence::Unreachable,
            _ => Presence::Partial,
        }
    }

    pub(super) fn versions(&self, name: &str) -> impl Iterator<Item = (Version, Holders)> {
        self.files.get(name).into_iter().flatten().map(|(version, holders)| (*version, *holders))
    }

    /// The version that stands for a file: the latest of those that are most nearly whole.
    pub(super) fn current(&self, name: &str) -> Option<(Presence, Version)> {
        self.versions(name).map(|(version, holders)| (self.presence(holders), version)).max()
    }
}
