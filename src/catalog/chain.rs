//! A filter as it is stored: a whole one, then the bits that changed, each in a link.
//!
//! A link is named by its hash and never changes. It is written before the pointer that makes it
//! current, and what that replaces is deleted last, so a crash leaves the old filter or the new.

use jiff::Timestamp;
use xxhash_rust::xxh3::xxh3_64;

use super::listing::{GroupId, NO_PARENT, Owner, OwnerObjects, Pointer, Version};
use super::objects::{Catalog, CatalogError, Flaw, Loaded, Source};
use crate::codes::bloom::Filter;

/// Bounds the reads that one filter takes.
pub const MAX_LINKS: usize = 16;
/// The largest whole filter, and as much again in changes, fit in this.
const MAX_CHAIN_BYTES: u64 = 384 << 20;

/// An aggregate's word that it has all the bits of this version of a store's filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Cover {
    pub id: [u8; 16],
    pub version: Version,
    pub names: u32,
}

#[derive(Debug)]
struct Link {
    version: Version,
    parent: Version,
    covers: Vec<Cover>,
    bits: Filter,
    /// The object, if it has yet to be written.
    unsent: Option<Vec<u8>>,
}

impl Link {
    fn new(parent: Version, covers: Vec<Cover>, bits: Filter) -> Self {
        let mut bytes = postcard::to_stdvec(&(parent, &covers)).expect("numbers can always be put in a vector");
        bits.write(&mut bytes);
        Self { version: xxh3_64(&bytes), parent, covers, bits, unsent: Some(bytes) }
    }

    fn decode(bytes: &[u8], version: Version) -> Option<Self> {
        if xxh3_64(bytes) != version {
            return None;
        }
        let ((parent, covers), rest): ((Version, Vec<Cover>), &[u8]) = postcard::take_from_bytes(bytes).ok()?;
        Some(Self { version, parent, covers, bits: Filter::read(rest)?, unsent: None })
    }
}

/// One link or more, all of one width, oldest first. The filter is their XOR.
#[derive(Debug)]
pub struct Chain(Vec<Link>);

impl Chain {
    pub fn whole(filter: Filter, covers: Vec<Cover>) -> Self {
        Self(vec![Link::new(NO_PARENT, covers, filter)])
    }

    /// Adds a change. A full chain first merges its latest changes, up to one that is much
    /// larger, so that a changed bit is sent again only a logarithmic number of times.
    pub fn push(&mut self, mut change: Filter, mut covers: Vec<Cover>) {
        if self.0.len() >= MAX_LINKS {
            while self.0.len() > 1 {
                let full = self.0.len() >= MAX_LINKS;
                let small = |last: &mut Link| last.bits.encoded_len() <= 2 * change.encoded_len();
                let Some(last) = self.0.pop_if(|last| full || small(last)) else {
                    break;
                };
                change = Filter::xor(change.width(), &[&last.bits, &change]);
                for older in last.covers {
                    if covers.iter().all(|newer| newer.id != older.id) {
                        covers.push(older);
                    }
                }
            }
        }
        self.0.push(Link::new(self.version(), covers, change));
    }

    pub fn version(&self) -> Version {
        self.0.last().map_or(NO_PARENT, |link| link.version)
    }

    /// Whether the listed pointer names this chain, and all its links are there.
    pub fn is_current(&self, listed: &OwnerObjects) -> bool {
        listed.pointer.is_some_and(|pointer| pointer.version == self.version())
            && self.0.iter().all(|link| listed.links.contains_key(&link.version))
    }

    pub fn width(&self) -> u32 {
        self.0[0].bits.width()
    }

    /// The whole filter that it starts with, then the changes.
    pub fn parts(&self) -> Vec<&Filter> {
        self.0.iter().map(|link| &link.bits).collect()
    }

    pub fn covers(&self) -> impl Iterator<Item = &Cover> {
        self.0.iter().flat_map(|link| &link.covers)
    }

    pub fn contains(&self, hash: u64) -> bool {
        self.0.iter().filter(|link| link.bits.contains(hash)).count() % 2 == 1
    }
}

impl Catalog {
    /// The chain that the listed pointer names.
    pub(super) fn read_chain(&self, owner: Owner, listed: &OwnerObjects, source: Source) -> Loaded<Chain> {
        let mut next = listed.pointer.map(|pointer| pointer.version);
        let mut links = Vec::new();
        let mut room = MAX_CHAIN_BYTES;
        while let Some((&version, &(parent, size))) = next.and_then(|next| listed.links.get_key_value(&next)) {
            let name = owner.link_name(version, parent);
            if size > room || links.len() == MAX_LINKS {
                return Ok(Err(Flaw::Damaged(name)));
            }
            room -= size;
            let fits = |link: &Link| {
                link.parent == parent && links.iter().all(|later: &Link| later.bits.width() == link.bits.width())
            };
            match self.fetch(&name, size as usize, source, |bytes| Link::decode(bytes, version).filter(fits))? {
                Ok(link) => links.insert(0, link),
                Err(flaw) => return Ok(Err(flaw)),
            }
            if parent == NO_PARENT {
                return Ok(Ok(Chain(links)));
            }
            next = Some(parent);
        }
        Ok(Err(Flaw::Missing))
    }

    /// Makes `chain` current in place of all that `listed` lists. Returns the bytes sent. A pointer is empty,
    /// so it counts as the length of its name.
    pub(super) fn write_chain(
        &self,
        owner: Owner,
        listed: &OwnerObjects,
        chain: &Chain,
        group: Option<GroupId>,
        time: Timestamp,
    ) -> Result<u64, CatalogError> {
        let mut sent = 0;
        let mut keep = Vec::new();
        for link in &chain.0 {
            let name = owner.link_name(link.version, link.parent);
            if let Some(bytes) = &link.unsent {
                self.volume.put(&name, bytes)?;
                sent += bytes.len();
            }
            keep.push(name);
        }
        let serial = listed.pointer.map_or(0, |pointer| pointer.serial.saturating_add(1));
        let pointer = owner.pointer_name(Pointer { serial, version: chain.version(), time, group });
        self.volume.put(&pointer, &[])?;
        sent += pointer.len();
        keep.push(pointer);
        self.delete_parts(listed, &keep)?;
        Ok(sent as u64)
    }

    pub(super) fn delete_parts(&self, listed: &OwnerObjects, keep: &[String]) -> Result<(), CatalogError> {
        for name in listed.parts.iter().filter(|name| !keep.contains(name)) {
            self.volume.delete(name)?;
        }
        Ok(())
    }
}
