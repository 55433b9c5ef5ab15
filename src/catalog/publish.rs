//! Puts a store's names in the catalog, and takes them out.
//!
//! The catalog holds all the state: a publisher reads its last filter back from there, so any
//! publication also mends what was lost, damaged or left half done.

use jiff::{SignedDuration, Timestamp};

use super::chain::Chain;
use super::descriptor::Descriptor;
use super::listing::{GroupId, Owner, Pointer};
use super::name;
use super::objects::{Catalog, CatalogError, MAX_NAMES, Source};
use super::sizing::STORE;
use crate::codes::bloom::Filter;

/// A filter that has not changed is dated anew after this long, so that its age tells when the
/// store was last heard from.
const REDATE_AFTER: SignedDuration = SignedDuration::from_hours(1);

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Published {
    /// How many different names the filter holds.
    pub names: usize,
    pub bytes_sent: u64,
    pub warnings: Vec<String>,
}

impl Catalog {
    /// Makes the catalog hold these names for the member, and no others.
    pub fn publish(&self, member: &Descriptor, now: Timestamp, names: Names) -> Result<Published, CatalogError> {
        let descriptor = member.encode()?;
        let hashes = names.finish()?;
        let names = hashes.len();

        let owner = Owner::Store(member.id);
        let group = member.group.as_deref().map(GroupId::of);
        let listing = self.list()?;
        let listed = listing.objects_of(owner);
        let stored = self.read_chain(owner, listed, Source::Catalog)?.ok();
        let filter = Filter::of_sorted(STORE.width(names, stored.as_ref().map(Chain::width)), &hashes);
        drop(hashes);
        let (chain, changed) = advance(stored, filter);

        let mut bytes_sent = self.write_descriptor(member.id, &descriptor)?;
        let dated = |pointer: Pointer| pointer.group == group && now.duration_since(pointer.time).abs() < REDATE_AFTER;
        if changed || !listed.pointer.is_some_and(dated) {
            bytes_sent += self.write_chain(owner, listed, &chain, group, now)?;
        }

        let left = listed.pointer.and_then(|pointer| pointer.group).filter(|old| Some(*old) != group);
        let mut warnings = Vec::new();
        for group in group.into_iter().chain(left) {
            match self.refresh_group(group, now) {
                Ok(sent) => bytes_sent += sent,
                Err(error) => {
                    warnings.push(format!("the group's filter was not updated, which only slows searches: {error}"))
                }
            }
        }
        Ok(Published { names, bytes_sent, warnings })
    }

    /// Takes a store out of the catalog. One that is not there is no error.
    pub fn withdraw(&self, id: [u8; 16], now: Timestamp) -> Result<(), CatalogError> {
        let owner = Owner::Store(id);
        let listing = self.list()?;
        let listed = listing.objects_of(owner);
        self.delete_parts(listed, &[])?;
        self.volume.delete(&owner.descriptor_name())?;
        if let Some(group) = listed.pointer.and_then(|pointer| pointer.group) {
            self.refresh_group(group, now)?;
        }
        Ok(())
    }
}

/// The chain for `filter`, and whether that is another than `stored`. It starts afresh when all
/// the changes together would be larger than the whole filter.
fn advance(stored: Option<Chain>, filter: Filter) -> (Chain, bool) {
    if let Some(mut chain) = stored.filter(|chain| chain.width() == filter.width()) {
        let parts = chain.parts();
        let change = Filter::xor(filter.width(), &[&parts[..], &[&filter]].concat());
        if change.count() == 0 {
            return (chain, false);
        }
        let earlier: usize = parts[1..].iter().map(|part| part.encoded_len()).sum();
        if earlier + change.encoded_len() < filter.encoded_len() {
            chain.push(change, Vec::new());
            return (chain, true);
        }
    }
    (Chain::whole(filter, Vec::new()), true)
}

/// The hashes of names, in memory that grows with the different ones only.
#[derive(Clone, Default)]
pub struct Names {
    all: Vec<u64>,
    /// How many there were when repeats were last dropped.
    different: usize,
}

impl Names {
    pub fn add(&mut self, name: &[u8]) {
        if self.different <= MAX_NAMES {
            self.all.push(name::hash(name));
            if self.all.len() >= 2 * self.different.max(1 << 20) {
                self.drop_repeats();
            }
        }
    }

    fn drop_repeats(&mut self) {
        self.all.sort_unstable();
        self.all.dedup();
        self.different = self.all.len();
    }

    fn finish(mut self) -> Result<Vec<u64>, CatalogError> {
        self.drop_repeats();
        if self.different > MAX_NAMES { Err(CatalogError::TooManyNames) } else { Ok(self.all) }
    }
}

#[cfg(any(test, feature = "lab"))]
impl<T: AsRef<[u8]>> FromIterator<T> for Names {
    fn from_iter<I: IntoIterator<Item = T>>(all: I) -> Self {
        let mut names = Self::default();
        all.into_iter().for_each(|name| names.add(name.as_ref()));
        names
    }
}
