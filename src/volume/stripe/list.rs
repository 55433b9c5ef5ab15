//! Lists the volumes, and tells from the names and sizes of their fragments how each file stands.

use std::collections::HashMap;

use itertools::Itertools;

use super::member::OnlineMember;
use super::version::{Presence, Survey, Version};
use super::{Stripe, check_file_name, mask};
use crate::volume::{Object, SECOND_PREFIX, VolumeError};

/// A listing of many files is given the time that this many bytes would be.
pub(super) const LISTING_BYTES: usize = 4 << 20;

/// One file of a listing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListedFile {
    pub name: String,
    pub size: u64,
    /// XXH3-128 of its bytes.
    pub hash: u128,
    pub presence: Presence,
    /// Some volume that is online lacks its fragment or has leftovers: `check` has work to do.
    pub lagging: bool,
    /// A bit for the position of each volume that is online and lacks its fragment.
    pub lacking: u64,
    /// If a fragment is cut short, how many bytes of the file enough of them still reach to.
    pub cut_to: Option<u64>,
    /// The stamp of its version, if the volumes are known to have nothing else under this name.
    pub sole_stamp: Option<u64>,
}

/// For each fragment name, how many bytes of the file are in each copy that is cut short.
type ShortFragments = HashMap<String, Vec<u64>>;

impl Stripe {
    /// Every name under `prefix` of which anything is on a volume, sorted. Only those that are
    /// [`Presence::Whole`] can be read.
    pub fn list(&self, prefix: &str) -> Result<Vec<ListedFile>, VolumeError> {
        let listings = self.listings(prefix)?;
        let short = self.short_fragments(&listings);
        let survey = Survey::new(listings, self.layout());
        let names = survey.files.keys().filter(|name| name.starts_with(prefix));
        Ok(names.filter_map(|name| self.describe(name, &survey, &short)).collect())
    }

    /// Also brings the cached version of the file up to date.
    fn describe(&self, name: &str, survey: &Survey, short: &ShortFragments) -> Option<ListedFile> {
        let (presence, version) = survey.current(name)?;
        match presence {
            Presence::Whole => self.current.lock().insert(name.to_owned(), version),
            _ => self.current.lock().remove(name),
        };
        let online = mask(&survey.online);
        let are_all_online = survey.online.len() == self.layout().volumes;
        let lagging = survey.versions(name).any(|(other, holders)| {
            if other == version && presence != Presence::Deleted {
                holders.fragments != online
            } else {
                holders.fragments != 0 || are_all_online
            }
        });
        let size = version.len as u64;
        let lacking = online & !survey.files[name][&version].fragments;
        let cut_to = short.get(&version.fragment(name)).map(|lengths| {
            let tolerated = self.layout().tolerate.saturating_sub(lacking.count_ones() as usize);
            lengths.iter().copied().sorted().nth(tolerated).unwrap_or(size)
        });
        let is_sole = presence == Presence::Whole && are_all_online && survey.versions(name).count() == 1;
        let sole_stamp = is_sole.then_some(version.stamp);
        let Version { hash, .. } = version;
        Some(ListedFile { name: name.to_owned(), size, hash, presence, lagging, lacking, cut_to, sole_stamp })
    }

    fn short_fragments(&self, listings: &[(OnlineMember, Vec<Object>)]) -> ShortFragments {
        let usable_bytes = |object: &Object| {
            let (name, version, is_tombstone) = Version::parse(&object.name)?;
            let bytes = self.cut(name, version).bytes_within(object.size);
            (!is_tombstone && bytes < version.len as u64).then(|| (object.name.clone(), bytes))
        };
        listings.iter().flat_map(|(_, objects)| objects).filter_map(usable_bytes).into_group_map()
    }

    pub(super) fn listings(&self, prefix: &str) -> Result<Vec<(OnlineMember, Vec<Object>)>, VolumeError> {
        let bytes = if prefix.ends_with('@') { 0 } else { LISTING_BYTES };
        let prefix = prefix.to_owned();
        self.members.quorum(self.layout().needed(), bytes, move |member| {
            let mut objects = member.volume.list(&prefix)?;
            objects.retain(|object| !object.name.starts_with(SECOND_PREFIX));
            // The label is checked after the listing: a disk that was unmounted just before it lists as empty, and
            // would seem to have lost everything.
            member.confirmed().map(|_| objects)
        })
    }

    pub(super) fn survey(&self, prefix: &str) -> Result<Survey, VolumeError> {
        Ok(Survey::new(self.listings(prefix)?, self.layout()))
    }

    pub(super) fn survey_file(&self, name: &str) -> Result<Survey, VolumeError> {
        check_file_name(name)?;
        self.survey(&format!("{name}@"))
    }
}
