//! Changes to the live tree that the index does not have yet. They hide what the index says.
//!
//! Changes belong to generations. One is open, and takes every new change. A commit freezes it, and
//! waits for the file data that was on its way at that instant, which still joins it. It then goes
//! to the journal as one batch, and each of its changes is forgotten here when the index has it.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;

use super::batch::Change;
use super::item::{Entry, InodeId, Item, Key};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Generation(u64);

#[derive(Debug, Default)]
pub(super) struct Pending {
    /// The newest version of each item, whatever its generation.
    items: BTreeMap<Key, Version>,
    /// The slot of each entry in `items`, by its folder and name.
    names: HashMap<(InodeId, Vec<u8>), i64>,
    open: Generation,
    /// The keys that have changed in the open generation.
    changed: Vec<Key>,
    /// What the journal is to get next. It grows by a generation with each commit that fails.
    frozen: BTreeMap<Key, Option<Item>>,
    weight: usize,
}

#[derive(Debug)]
struct Version {
    /// `None` if the item is removed.
    item: Option<Item>,
    generation: Generation,
}

impl Version {
    fn weight(&self) -> usize {
        self.item.as_ref().unwrap_or(&Item::Mark).weight()
    }
}

impl Pending {
    /// Roughly the memory that the pending changes take.
    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn open_generation(&self) -> Generation {
        self.open
    }

    /// `None` if the item has not changed; `Some(None)` if it is removed.
    pub fn get(&self, key: Key) -> Option<Option<&Item>> {
        self.items.get(&key).map(|version| version.item.as_ref())
    }

    pub fn range(
        &self,
        ino: InodeId,
        slots: &RangeInclusive<i64>,
    ) -> impl DoubleEndedIterator<Item = (i64, Option<&Item>)> + use<'_> {
        let keys = Key { ino, slot: *slots.start() }..=Key { ino, slot: *slots.end() };
        self.items.range(keys).map(|(key, version)| (key.slot, version.item.as_ref()))
    }

    pub fn entry_named(&self, folder: InodeId, name: &[u8]) -> Option<(i64, Entry)> {
        let slot = *self.names.get(&(folder, name.to_vec()))?;
        match self.get(Key { ino: folder, slot })?? {
            Item::Entry(entry) => Some((slot, entry.clone())),
            _ => None,
        }
    }

    pub fn set(&mut self, key: Key, item: Option<Item>) {
        if self.insert(key, Version { item, generation: self.open }) != Some(self.open) {
            self.changed.push(key);
        }
    }

    /// Sets an item in the frozen generation, and in the live tree. This is for the extents of data that was in flight
    /// at the freeze, and for their inode. The live inode may have changed since the freeze, so the frozen one takes
    /// only its count of mapped bytes.
    pub fn amend(&mut self, key: Key, item: Option<Item>) {
        if let Some(Item::Inode(live)) = &item {
            let (Some(Some(Item::Inode(frozen))), Some(version)) =
                (self.frozen.get_mut(&key), self.items.get_mut(&key))
            else {
                panic!("an inode is frozen together with its data");
            };
            frozen.detail = live.detail;
            version.item = item;
        } else {
            self.frozen.insert(key, item.clone());
            let replaced = self.insert(key, Version { item, generation: Generation(self.open.0 - 1) });
            assert!(replaced < Some(self.open), "no extent changes while data of its file is on its way");
        }
    }

    /// Sets an item's newest version, and returns the generation of the version that it replaces.
    fn insert(&mut self, key: Key, version: Version) -> Option<Generation> {
        let replaced = self.remove(key);
        if let Some(Item::Entry(entry)) = &version.item {
            self.names.insert((key.ino, entry.name.clone()), key.slot);
        }
        self.weight += version.weight();
        self.items.insert(key, version);
        replaced
    }

    fn remove(&mut self, key: Key) -> Option<Generation> {
        let old = self.items.remove(&key)?;
        self.weight -= old.weight();
        if let Some(Item::Entry(entry)) = old.item {
            let name = (key.ino, entry.name);
            if self.names.get(&name) == Some(&key.slot) {
                self.names.remove(&name);
            }
        }
        Some(old.generation)
    }

    /// Ends the open generation, and returns it.
    pub fn freeze(&mut self) -> Generation {
        for key in std::mem::take(&mut self.changed) {
            self.frozen.insert(key, self.items[&key].item.clone());
        }
        let frozen = self.open;
        self.open.0 += 1;
        frozen
    }

    /// The frozen changes in the order of their keys. If the journal does not take them, they must be put back.
    pub fn take_frozen(&mut self) -> Vec<Change> {
        let change = |(key, item): (Key, Option<Item>)| item.map_or(Change::Remove(key), |item| Change::Put(key, item));
        std::mem::take(&mut self.frozen).into_iter().map(change).collect()
    }

    pub fn put_back(&mut self, changes: Vec<Change>) {
        assert!(self.frozen.is_empty(), "nothing joins a generation that is being written");
        self.frozen.extend(changes.into_iter().filter_map(|change| match change {
            Change::Put(key, item) => Some((key, Some(item))),
            Change::Remove(key) => Some((key, None)),
            _ => None,
        }));
    }

    /// Forgets changes of `generation` that the index has now, unless their items have changed again.
    pub fn retire(&mut self, changes: &[Change], generation: Generation) {
        for change in changes {
            if let Change::Put(key, _) | Change::Remove(key) = change
                && self.items.get(key).is_some_and(|version| version.generation <= generation)
            {
                self.remove(*key);
            }
        }
    }
}
