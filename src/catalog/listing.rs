//! The names of a catalog's objects. They say enough that one listing tells who the members are,
//! their groups and their current filters.

use std::collections::BTreeMap;

use itertools::Itertools;
use jiff::Timestamp;
use xxhash_rust::xxh3::xxh3_128;

use crate::volume::Object;

/// What the names of every format start with.
pub const FAMILY: &str = "mendfs-names-";
pub const ROOT: &str = "mendfs-names-1/";

/// The hash of a link's bytes. These hold its parent's version, so it stands for a whole chain.
pub type Version = u64;
/// The parent of a link that is a whole filter.
pub const NO_PARENT: Version = 0;

/// Whose filter it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Owner {
    Store([u8; 16]),
    Group(GroupId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct GroupId(u128);

impl GroupId {
    pub fn of(name: &str) -> Self {
        Self(xxh3_128(name.as_bytes()))
    }
}

/// An empty object, with `head` in its name, that makes a chain current. Of an owner's pointers the greatest counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pointer {
    pub serial: u64,
    pub version: Version,
    pub time: Timestamp,
    pub group: Option<GroupId>,
}

impl Owner {
    fn stem(self) -> String {
        match self {
            Self::Store(id) => format!("{ROOT}stores/{:032x}", u128::from_be_bytes(id)),
            Self::Group(GroupId(id)) => format!("{ROOT}groups/{id:032x}"),
        }
    }

    pub fn descriptor_name(self) -> String {
        format!("{}.card", self.stem())
    }

    pub fn link_name(self, version: Version, parent: Version) -> String {
        format!("{}.link.{version:016x}.{parent:016x}", self.stem())
    }

    pub fn pointer_name(self, pointer: Pointer) -> String {
        let Pointer { serial, version, time, group } = pointer;
        let group = group.map_or(0, |group| group.0);
        format!("{}.head.{serial}.{version:016x}.{}.{group:032x}", self.stem(), time.as_second())
    }
}

/// The objects of one owner.
#[derive(Clone, Debug, Default)]
pub struct OwnerObjects {
    pub pointer: Option<Pointer>,
    /// The parent and the size of each link.
    pub links: BTreeMap<Version, (Version, u64)>,
    /// The names of all its pointers and links.
    pub parts: Vec<String>,
}

#[derive(Debug, Default)]
pub struct Listing(BTreeMap<Owner, OwnerObjects>);

impl Listing {
    /// Objects with names of any other form are ignored.
    pub fn new(objects: Vec<Object>) -> Self {
        let mut listing = Self::default();
        for object in objects {
            listing.add(object);
        }
        listing
    }

    fn add(&mut self, object: Object) -> Option<()> {
        let (folder, file) = object.name.strip_prefix(ROOT)?.split_once('/')?;
        let wide = |hex: &str| u128::from_str_radix(hex, 16).ok();
        let narrow = |hex: &str| u64::from_str_radix(hex, 16).ok();
        let fields = file.split('.').collect_vec();
        let id = wide(fields.first()?)?;
        let owner = match folder {
            "stores" => Owner::Store(id.to_be_bytes()),
            "groups" => Owner::Group(GroupId(id)),
            _ => return None,
        };
        match fields[1..] {
            ["card"] => {
                self.0.entry(owner).or_default();
            }
            ["link", version, parent] => {
                let version = narrow(version)?;
                let parent = narrow(parent)?;
                let listed = self.0.entry(owner).or_default();
                listed.links.insert(version, (parent, object.size));
                listed.parts.push(object.name);
            }
            ["head", serial, version, time, group] => {
                let pointer = Pointer {
                    serial: serial.parse().ok()?,
                    version: narrow(version)?,
                    time: Timestamp::from_second(time.parse().ok()?).ok()?,
                    group: Some(GroupId(wide(group)?)).filter(|group| group.0 != 0),
                };
                let listed = self.0.entry(owner).or_default();
                listed.pointer = listed.pointer.max(Some(pointer));
                listed.parts.push(object.name);
            }
            _ => {}
        }
        Some(())
    }

    pub fn objects_of(&self, owner: Owner) -> &OwnerObjects {
        static NOTHING: OwnerObjects = OwnerObjects { pointer: None, links: BTreeMap::new(), parts: Vec::new() };
        self.0.get(&owner).unwrap_or(&NOTHING)
    }

    /// Every store of which any object is left, with its pointer.
    pub fn stores(&self) -> impl Iterator<Item = ([u8; 16], Option<Pointer>)> {
        self.0.iter().filter_map(|(owner, listed)| match owner {
            Owner::Store(id) => Some((*id, listed.pointer)),
            Owner::Group(_) => None,
        })
    }

    /// The current version of each member of each group.
    pub fn groups(&self) -> BTreeMap<GroupId, MemberVersions> {
        let mut groups: BTreeMap<GroupId, MemberVersions> = BTreeMap::new();
        for (id, pointer) in self.stores() {
            if let Some(Pointer { group: Some(group), version, .. }) = pointer {
                groups.entry(group).or_default().insert(id, version);
            }
        }
        groups
    }
}

pub type MemberVersions = BTreeMap<[u8; 16], Version>;
