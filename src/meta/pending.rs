//! Changes to the live tree that the index does not have yet. They hide what the index says.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;

use super::batch::Change;
use super::item::{Entry, InodeId, Item, Key};

#[derive(Debug, Default)]
pub struct Pending {
    items: BTreeMap<Key, Version>,
    /// The slot of each entry in `items`, by its folder and name.
    names: HashMap<(InodeId, Vec<u8>), i64>,
    /// Counts changes.
    clock: u64,
    weight: usize,
}

#[derive(Debug)]
struct Version {
    /// `None` if it is removed.
    item: Option<Item>,
    made: u64,
}

impl Version {
    fn weight(&self) -> usize {
        self.item.as_ref().unwrap_or(&Item::Mark).weight()
    }
}

/// The pending changes at one instant.
#[derive(Debug, Default)]
pub struct Cut {
    pub(super) changes: Vec<Change>,
    pub(super) clock: u64,
}

impl Pending {
    /// Roughly the memory that it takes.
    pub fn weight(&self) -> usize {
        self.weight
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
        self.remove(key);
        if let Some(Item::Entry(entry)) = &item {
            self.names.insert((key.ino, entry.name.clone()), key.slot);
        }
        self.clock += 1;
        let version = Version { item, made: self.clock };
        self.weight += version.weight();
        self.items.insert(key, version);
    }

    fn remove(&mut self, key: Key) {
        let Some(old) = self.items.remove(&key) else { return };
        self.weight -= old.weight();
        if let Some(Item::Entry(entry)) = old.item {
            let name = (key.ino, entry.name);
            if self.names.get(&name) == Some(&key.slot) {
                self.names.remove(&name);
            }
        }
    }

    pub fn cut(&self) -> Cut {
        let change = |(&key, version): (&Key, &Version)| {
            version.item.clone().map_or(Change::Remove(key), |item| Change::Put(key, item))
        };
        Cut { changes: self.items.iter().map(change).collect(), clock: self.clock }
    }

    /// Forgets the changes of the cut made at `clock`, unless their items have changed again.
    pub fn retire(&mut self, changes: &[Change], clock: u64) {
        for change in changes {
            if let Change::Put(key, _) | Change::Remove(key) = change
                && self.items.get(key).is_some_and(|version| version.made <= clock)
            {
                self.remove(*key);
            }
        }
    }
}
