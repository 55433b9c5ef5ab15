//! A group's aggregate: the OR of its members' filters, at a lower precision.
//!
//! Any member may update it at any time. Its links only add bits, so each version of it has all
//! the bits of every filter that it lists. If two updates race, one is lost, and the members that
//! it would have covered are probed directly until the next.

use jiff::Timestamp;

use super::chain::{Chain, Cover};
use super::listing::{GroupId, Listing, MemberVersions, Owner};
use super::objects::{Catalog, CatalogError, MAX_NAMES, Source};
use super::sizing::{GROUP, MIN_NAMES, STORE};
use crate::codes::bloom::Filter;

/// How often a publisher tries to get its update in against those of others.
const MAX_TRIES: usize = 3;

/// The filters of members, and what an aggregate says of each.
#[derive(Default)]
struct Parts {
    filters: Vec<Filter>,
    covers: Vec<Cover>,
}

impl Catalog {
    /// Brings the aggregate up to date with all its members. Returns the bytes sent.
    pub(super) fn refresh_group(&self, group: GroupId, now: Timestamp) -> Result<u64, CatalogError> {
        let owner = Owner::Group(group);
        let mut sent = 0;
        let mut written = None;
        for _ in 0..MAX_TRIES {
            let listing = self.list()?;
            let listed = listing.objects_of(owner);
            let Some(members) = listing.groups().remove(&group) else {
                self.delete_parts(listed, &[])?;
                break;
            };
            if written.is_some_and(|(chain, seen): (Chain, MemberVersions)| chain.is_current(listed) && seen == members)
            {
                break;
            }
            let Some(chain) = self.updated(owner, &listing, &members)? else {
                break;
            };
            sent += self.write_chain(owner, listed, &chain, None, now)?;
            written = Some((chain, members));
        }
        Ok(sent)
    }

    /// What the aggregate should become, if it should change.
    fn updated(
        &self,
        owner: Owner,
        listing: &Listing,
        members: &MemberVersions,
    ) -> Result<Option<Chain>, CatalogError> {
        if let Ok(mut chain) = self.read_chain(owner, listing.objects_of(owner), Source::Catalog)? {
            let mut uncovered = members.clone();
            let mut names = 0;
            for cover in chain.covers() {
                if uncovered.get(&cover.id) == Some(&cover.version) {
                    uncovered.remove(&cover.id);
                    names += cover.names as usize;
                }
            }
            let new = self.read_parts(listing, &uncovered)?;
            names += new.names();
            if names <= MAX_NAMES && GROUP.width(names, Some(chain.width())) == chain.width() {
                let added = Filter::union(chain.width(), &new.filters).without(&chain.parts());
                let set = added.count() + chain.parts().into_iter().map(Filter::count).sum::<usize>();
                // Links only add bits, so those of deleted names pile up. Live names account for one bit each, plus
                // what narrow members spread over. With many more than that set, the aggregate is made afresh.
                let spread = members.len() * STORE.most_bits(chain.width());
                if set <= names.max(MIN_NAMES) * 3 / 2 + spread {
                    if new.covers.is_empty() {
                        return Ok(None);
                    }
                    chain.push(added, new.covers);
                    return Ok(Some(chain));
                }
            }
        }
        let all = self.read_parts(listing, members)?;
        let filter = Filter::union(GROUP.width(all.names(), None), &all.filters);
        Ok(Some(Chain::whole(filter, all.covers)))
    }

    /// Leaves out members that cannot be read, so that searches try them and report them.
    fn read_parts(&self, listing: &Listing, members: &MemberVersions) -> Result<Parts, CatalogError> {
        let mut parts = Parts::default();
        for (&id, &version) in members {
            let owner = Owner::Store(id);
            let Ok(chain) = self.read_chain(owner, listing.objects_of(owner), Source::CacheFirst)? else {
                continue;
            };
            let filter = Filter::xor(chain.width(), &chain.parts());
            // No publisher makes a filter denser than this, and widening a forged one could take any amount of memory.
            if filter.count() <= STORE.most_bits(filter.width()) {
                parts.covers.push(Cover { id, version, names: filter.count() as u32 });
                parts.filters.push(filter);
            }
            if parts.names() > MAX_NAMES {
                return Err(CatalogError::TooManyNames);
            }
        }
        Ok(parts)
    }
}

impl Parts {
    fn names(&self) -> usize {
        self.filters.iter().map(Filter::count).sum()
    }
}
