//! Sets and counts over inode and chunk ids, in a few bits for each id.
//!
//! Ids are given out in order, so those that a walk meets lie close together and share pages.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::marker::PhantomData;

use crate::meta::InodeId;
use crate::pack::ChunkId;

const PAGE_WORDS: usize = 8;
const PAGE_IDS: u64 = 64 * PAGE_WORDS as u64;

pub trait Id: Copy {
    fn number(self) -> u64;
    fn from_number(number: u64) -> Self;
}

impl Id for u64 {
    fn number(self) -> u64 {
        self
    }

    fn from_number(number: u64) -> Self {
        number
    }
}

impl Id for InodeId {
    fn number(self) -> u64 {
        self.0
    }

    fn from_number(number: u64) -> Self {
        Self(number)
    }
}

impl Id for ChunkId {
    fn number(self) -> u64 {
        self.0
    }

    fn from_number(number: u64) -> Self {
        Self(number)
    }
}

/// The values of `PAGE_IDS` ids. Bitmap `n` holds bit `n` of each value. The last bitmap is never blank, so a page is
/// as wide as its largest value.
#[derive(Clone, Debug, Default)]
struct Page(Vec<[u64; PAGE_WORDS]>);

impl Page {
    fn get(&self, at: u64) -> u64 {
        self.0.iter().rev().fold(0, |value, bitmap| value << 1 | bitmap[at as usize / 64] >> (at % 64) & 1)
    }

    fn set(&mut self, at: u64, value: u64) {
        let width = (u64::BITS - value.leading_zeros()) as usize;
        if width > self.0.len() {
            self.0.reserve_exact(width - self.0.len());
            self.0.resize(width, [0; PAGE_WORDS]);
        }
        for (bit, bitmap) in self.0.iter_mut().enumerate() {
            let word = &mut bitmap[at as usize / 64];
            *word = *word & !(1 << (at % 64)) | (value >> bit & 1) << (at % 64);
        }
        while self.0.pop_if(|bitmap| *bitmap == [0; PAGE_WORDS]).is_some() {}
    }

    /// The places whose value is not zero, in order.
    fn used(&self) -> impl DoubleEndedIterator<Item = u64> {
        (0..PAGE_WORDS).flat_map(|word| {
            let bits = self.0.iter().fold(0, |bits, bitmap| bits | bitmap[word]);
            let span = bits.trailing_zeros()..u64::BITS - bits.leading_zeros();
            span.filter(move |bit| bits >> bit & 1 == 1).map(move |bit| 64 * word as u64 + u64::from(bit))
        })
    }
}

/// A number for each id, which is zero until it is set.
#[derive(Clone, Debug)]
pub struct IdMap<I> {
    pages: BTreeMap<u64, Page>,
    ids: PhantomData<I>,
}

impl<I> Default for IdMap<I> {
    fn default() -> Self {
        Self { pages: BTreeMap::new(), ids: PhantomData }
    }
}

impl<I: Id> IdMap<I> {
    pub fn get(&self, id: I) -> u64 {
        self.pages.get(&(id.number() / PAGE_IDS)).map_or(0, |page| page.get(id.number() % PAGE_IDS))
    }

    /// Changes an id's value, and returns the old one.
    pub fn update(&mut self, id: I, change: impl FnOnce(u64) -> u64) -> u64 {
        let mut page = match self.pages.entry(id.number() / PAGE_IDS) {
            Entry::Occupied(page) => page,
            vacant => vacant.insert_entry(Page::default()),
        };
        let at = id.number() % PAGE_IDS;
        let old = page.get().get(at);
        page.get_mut().set(at, change(old));
        if page.get().0.is_empty() {
            page.remove();
        }
        old
    }

    /// Returns the new value.
    pub fn increment(&mut self, id: I) -> u64 {
        self.update(id, |count| count + 1) + 1
    }

    /// Takes out the highest id whose value is not zero.
    pub fn pop_last(&mut self) -> Option<(I, u64)> {
        let id = self.ids().next_back()?;
        Some((id, self.update(id, |_| 0)))
    }

    fn ids(&self) -> impl DoubleEndedIterator<Item = I> {
        self.pages.iter().flat_map(|(number, page)| page.used().map(move |at| I::from_number(number * PAGE_IDS + at)))
    }
}

#[derive(Clone, Debug)]
pub struct IdSet<I>(IdMap<I>);

impl<I> Default for IdSet<I> {
    fn default() -> Self {
        Self(IdMap::default())
    }
}

impl<I: Id> IdSet<I> {
    pub fn contains(&self, id: &I) -> bool {
        self.0.get(*id) != 0
    }

    /// Returns whether it is new.
    pub fn insert(&mut self, id: I) -> bool {
        self.0.update(id, |_| 1) == 0
    }

    /// Returns whether it was there.
    pub fn remove(&mut self, id: &I) -> bool {
        self.0.update(*id, |_| 0) != 0
    }

    pub fn pop_last(&mut self) -> Option<I> {
        self.0.pop_last().map(|(id, _)| id)
    }

    /// In order.
    pub fn iter(&self) -> impl Iterator<Item = I> {
        self.0.ids()
    }

    pub fn len(&self) -> usize {
        self.iter().count()
    }

    pub fn is_empty(&self) -> bool {
        self.0.pages.is_empty()
    }
}

impl<I: Id> Extend<I> for IdSet<I> {
    fn extend<T: IntoIterator<Item = I>>(&mut self, ids: T) {
        for id in ids {
            self.insert(id);
        }
    }
}

impl<I: Id> FromIterator<I> for IdSet<I> {
    fn from_iter<T: IntoIterator<Item = I>>(ids: T) -> Self {
        let mut set = Self::default();
        set.extend(ids);
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bitmaps(map: &IdMap<u64>) -> usize {
        map.pages.values().map(|page| page.0.len()).sum()
    }

    #[test]
    fn it_agrees_with_a_plain_map_for_ids_and_values_of_any_size() {
        let mut dense = IdMap::default();
        let mut plain = BTreeMap::new();
        for step in 0..20_000_u64 {
            let random = xxhash_rust::xxh3::xxh3_64(&step.to_le_bytes());
            let id = if step % 7 == 0 { u64::MAX - random % 600 } else { random % 2000 };
            let value = random.checked_shr((random >> 20) as u32 % 90).unwrap_or(0);
            assert_eq!(dense.update(id, |_| value), plain.insert(id, value).unwrap_or(0));
        }
        plain.retain(|_, value| *value != 0);
        assert!(dense.ids().eq(plain.keys().copied()));
        assert!(std::iter::from_fn(|| dense.pop_last()).eq(plain.into_iter().rev()));
        assert!(dense.pages.is_empty());
    }

    #[test]
    fn a_large_value_widens_only_its_own_page_and_only_while_it_lasts() {
        let mut counts = IdMap::default();
        (0..100 * PAGE_IDS).for_each(|id| assert_eq!(counts.increment(id), 1));
        assert_eq!(bitmaps(&counts), 100);
        counts.update(7, |_| u64::MAX);
        assert_eq!(bitmaps(&counts), 99 + 64);
        counts.update(7, |_| 0);
        assert_eq!(bitmaps(&counts), 100);
    }
}
