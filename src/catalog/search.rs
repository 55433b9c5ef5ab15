//! Finds the stores that may hold a name: aggregates first, then the members they leave open.
//!
//! A store that cannot be ruled out is a candidate, also when nothing of it can be read.

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::chain::Chain;
use super::listing::{Listing, Owner, Pointer};
use super::name::Pattern;
use super::objects::{Catalog, CatalogError, Flaw, Loaded, Source};

/// A publisher may replace objects between our listing and our reading them. One that is still
/// missing after this many listings is reported.
const MAX_LISTINGS: usize = 3;

/// A store that may hold the name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Candidate {
    pub id: [u8; 16],
    /// The id in hex, if the store's descriptor is lost.
    pub label: String,
    /// Where the store was when it published. Empty if its descriptor is lost.
    pub location: Vec<u8>,
    /// When the store last published, to within an hour, unless that is lost.
    pub published: Option<Timestamp>,
    /// Its filter could not be read, so it is listed for want of knowing better.
    pub damaged: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Found {
    /// Sorted by label.
    pub candidates: Vec<Candidate>,
    pub warnings: Vec<String>,
    /// The filters of stores and groups that were probed, cached or not.
    pub filters_read: usize,
    /// How many stores the catalog has.
    pub stores: usize,
}

impl Catalog {
    /// Every store that has published a name which the pattern matches, and rarely another.
    /// Filters know nothing of globs, so for one of those it is every store.
    pub fn search(&self, pattern: &Pattern) -> Result<Found, CatalogError> {
        let mut listings = 0;
        loop {
            let mut search = Search { catalog: self, listing: &self.list()?, found: Found::default(), missed: false };
            search.run(pattern.hash())?;
            listings += 1;
            if !search.missed || listings == MAX_LISTINGS {
                return Ok(search.found);
            }
        }
    }
}

/// One pass, over one listing.
struct Search<'a> {
    catalog: &'a Catalog,
    listing: &'a Listing,
    found: Found,
    /// Whether an object was missing.
    missed: bool,
}

impl Search<'_> {
    fn run(&mut self, hash: Option<u64>) -> Result<(), CatalogError> {
        let ruled_out = match hash {
            Some(hash) => self.ruled_out_by_groups(hash)?,
            None => BTreeSet::new(),
        };
        for (id, pointer) in self.listing.stores() {
            self.found.stores += 1;
            let flaw = match hash {
                _ if ruled_out.contains(&id) => continue,
                None => None,
                Some(hash) => match self.read(Owner::Store(id))? {
                    Ok(chain) if !chain.contains(hash) => continue,
                    outcome => outcome.err(),
                },
            };
            self.add_candidate(id, pointer, flaw)?;
        }
        self.found.candidates.sort_by(|a, b| a.label.cmp(&b.label));
        Ok(())
    }

    fn ruled_out_by_groups(&mut self, hash: u64) -> Result<BTreeSet<[u8; 16]>, CatalogError> {
        let mut ruled_out = BTreeSet::new();
        for (group, members) in self.listing.groups() {
            // The aggregate of a single store would cost a read to save one at best.
            if members.len() == 1 || self.listing.objects_of(Owner::Group(group)).pointer.is_none() {
                continue;
            }
            match self.read(Owner::Group(group))? {
                Ok(chain) if chain.contains(hash) => {}
                Ok(chain) => {
                    for cover in chain.covers() {
                        if members.get(&cover.id) == Some(&cover.version) {
                            ruled_out.insert(cover.id);
                        }
                    }
                }
                Err(flaw) => self.found.warnings.push(format!(
                    "a group's filter cannot be used ({flaw}), so those of its {} stores were read; \
                     `mendfs publish` on any of them renews it",
                    members.len()
                )),
            }
        }
        Ok(ruled_out)
    }

    fn read(&mut self, owner: Owner) -> Loaded<Chain> {
        let listed = self.listing.objects_of(owner);
        let chain = self.catalog.read_chain(owner, listed, Source::CacheFirst)?;
        self.found.filters_read += 1;
        self.missed |= matches!(chain, Err(Flaw::Missing));
        Ok(chain)
    }

    fn add_candidate(
        &mut self,
        id: [u8; 16],
        pointer: Option<Pointer>,
        flaw: Option<Flaw>,
    ) -> Result<(), CatalogError> {
        let (label, location) = match self.catalog.read_descriptor(id)? {
            Ok(member) => (member.label, member.location),
            Err(flaw) => {
                let label = format!("{:032x}", u128::from_be_bytes(id));
                self.missed |= flaw == Flaw::Missing;
                self.found.warnings.push(format!(
                    "the label and path of store {label} are lost ({flaw}); `mendfs publish` on it renews them"
                ));
                (label, Vec::new())
            }
        };
        if let Some(flaw) = &flaw {
            self.found.warnings.push(format!(
                "the filter of {label:?} cannot be used ({flaw}), so that store counts as possible; \
                 `mendfs publish` on it renews the filter"
            ));
        }
        let published = pointer.map(|pointer| pointer.time);
        self.found.candidates.push(Candidate { id, label, location, published, damaged: flaw.is_some() });
        Ok(())
    }
}
