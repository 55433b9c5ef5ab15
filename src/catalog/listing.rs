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

/// An empty object that makes a chain current. The greatest counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Head {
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

    pub fn card_name(self) -> String {
        format!("{}.card", self.stem())
    }

    pub fn link_name(self, version: Version, parent: Version) -> String {
        format!("{}.link.{version:016x}.{parent:016x}", self.stem())
    }

    pub fn head_name(self, head: Head) -> String {
        let Head { serial, version, time, group } = head;
        let group = group.map_or(0, |group: GroupId| group.0);
        format!("{}.head.{serial}.{version:016x}.{}.{group:032x}", self.stem(), time.as_second())
    }
}

/// The objects of one owner.
#[derive(Clone, Debug, Default)]
pub struct Entry {
    pub head: Option<Head>,
    /// The parent and the size of each link.
    pub links: BTreeMap<Version, (Version, u64)>,
    /// The names of all its heads and links.
    pub parts: Vec<String>,
}

#[derive(Debug, Default)]
pub struct Listing(BTreeMap<Owner, Entry>);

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
                let entry = self.0.entry(owner).or_default();
                entry.links.insert(version, (parent, object.size));
                entry.parts.push(object.name);
            }
            ["head", serial, version, time, group] => {
                let head = Head {
                    serial: serial.parse().ok()?,
                    version: narrow(version)?,
                    time: Timestamp::from_second(time.parse().ok()?).ok()?,
                    group: Some(GroupId(wide(group)?)).filter(|group: &GroupId| group.0 != 0),
                };
                let entry = self.0.entry(owner).or_default();
                entry.head = entry.head.max(Some(head));
                entry.parts.push(object.name);
            }
            _ => {}
        }
        Some(())
    }

    pub fn entry(&self, owner: Owner) -> &Entry {
        static NOTHING: Entry = Entry { head: None, links: BTreeMap::new(), parts: Vec::new() };
        self.0.get(&owner).unwrap_or(&NOTHING)
    }

    /// Every store of which any object is left, with its head.
    pub fn stores(&self) -> impl Iterator<Item = ([u8; 16], Option<Head>)> {
        self.0.iter().filter_map(|(owner, entry): (&Owner, &Entry)| match owner {
            Owner::Store(id) => Some((*id, entry.head)),
            Owner::Group(_) => None,
        })
    }

    /// The current version of each member of each group.
    pub fn groups(&self) -> BTreeMap<GroupId, Members> {
        let mut groups: BTreeMap<GroupId, Members> = BTreeMap::new();
        for (id, head) in self.stores() {
            if let Some(Head { group: Some(group), version, .. }) = head {
                groups.entry(group).or_default().insert(id, version);
            }
        }
        groups
    }
}

pub type Members = BTreeMap<[u8; 16], Version>;
