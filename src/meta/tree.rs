//! The namespace as its users see it: the index, with the pending changes laid over it.
//!
//! Holding a [`Tree`] is a transaction: no commit can cut between its changes. Reads can fail and
//! changes cannot, so an operation that reads first is all or nothing.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use parking_lot::MutexGuard;

use super::batch::Snapshot;
use super::index::{Index, Order, PackInfo, Summary};
use super::item::{Entry, Epoch, InodeId, Item, Key, Mark, View};
use super::state::{Meta, State};
use crate::error::{Error, Result};
use crate::pack::PackId;

pub struct Tree<'a> {
    meta: &'a Meta,
    state: MutexGuard<'a, State>,
}

impl Meta {
    pub fn query<T>(&self, work: impl FnMut(&mut Index) -> Result<T>) -> Result<T> {
        self.lock_tree().index(work)
    }

    pub fn summary(&self) -> Summary {
        self.lock_tree().summary().clone()
    }

    pub fn settings(&self) -> super::Settings {
        self.lock_tree().summary().settings.clone()
    }

    pub fn snapshots(&self) -> BTreeMap<Epoch, Snapshot> {
        self.lock_tree().snapshots().clone()
    }

    pub fn packs(&self) -> BTreeMap<PackId, PackInfo> {
        self.lock_tree().packs().clone()
    }

    pub fn lock_tree(&self) -> Tree<'_> {
        Tree { meta: self, state: self.state.lock() }
    }

    /// Deletes the rows that no snapshot sees any more, a few at a time, while `go_on` says so.
    pub fn purge(&self, go_on: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        let snapshots = self.snapshots();
        let mut cursor = self.summary().is_purge_due.then_some((Key::MIN, Epoch(0)));
        while let Some(after) = cursor {
            go_on()?;
            cursor = self.query(|index| {
                let next = index.purge_past(after, 1024)?;
                if next.is_none() && snapshots.keys().all(|epoch| index.snapshots.contains_key(epoch)) {
                    index.summary.is_purge_due = false;
                }
                Ok(next)
            })?;
        }
        Ok(())
    }
}

impl Tree<'_> {
    /// Runs a query on what is committed. `work` runs again if the index had to be replaced.
    pub fn index<T>(&mut self, mut work: impl FnMut(&mut Index) -> Result<T>) -> Result<T> {
        self.meta.on_index(&mut self.state, |index, _| work(index))
    }

    pub fn summary(&self) -> &Summary {
        &self.state.index.summary
    }

    pub fn packs(&self) -> &BTreeMap<PackId, PackInfo> {
        &self.state.index.packs
    }

    pub fn snapshots(&self) -> &BTreeMap<Epoch, Snapshot> {
        &self.state.index.snapshots
    }

    /// Roughly the memory that uncommitted changes take.
    pub fn pending_weight(&self) -> usize {
        self.state.pending.weight()
    }

    pub fn get(&mut self, view: View, key: Key) -> Result<Option<Item>> {
        match self.state.pending.get(key).filter(|_| view == View::Live) {
            Some(changed) => Ok(changed.cloned()),
            None => Ok(self
                .scan(view, key.ino, key.slot..=key.slot, Order::Ascending, 1, |_, _| true)?
                .pop()
                .map(|(_, item)| item)),
        }
    }

    /// Up to `limit` items of an inode in `slots`, ending before the first that is not `wanted`.
    pub fn scan(
        &mut self,
        view: View,
        ino: InodeId,
        slots: RangeInclusive<i64>,
        order: Order,
        limit: usize,
        wanted: impl Fn(i64, &Item) -> bool,
    ) -> Result<Vec<(i64, Item)>> {
        if slots.is_empty() {
            return Ok(Vec::new());
        }
        self.meta.on_index(&mut self.state, |index, pending| {
            let mut found = Vec::new();
            let mut take = |slot: i64, item: Option<Item>| -> bool {
                let Some(item) = item else { return true };
                wanted(slot, &item) && {
                    found.push((slot, item));
                    found.len() < limit
                }
            };
            let mut range = pending.range(ino, &slots);
            let mut changes = std::iter::from_fn(|| match (view, order) {
                (View::Snapshot(_), _) => None,
                (View::Live, Order::Ascending) => range.next(),
                (View::Live, Order::Descending) => range.next_back(),
            })
            .peekable();
            let mut goes_on = true;
            if ino.0 < index.summary.next.inode {
                index.scan(view, ino, &slots, order, |slot, item| {
                    let is_reached =
                        |changed: i64| if order == Order::Ascending { changed <= slot } else { changed >= slot };
                    let mut is_hidden = false;
                    while goes_on && let Some((changed, item)) = changes.next_if(|&(changed, _)| is_reached(changed)) {
                        is_hidden = changed == slot;
                        goes_on = take(changed, item.cloned());
                    }
                    goes_on = goes_on && (is_hidden || take(slot, Some(item)));
                    goes_on
                })?;
            }
            while goes_on && let Some((changed, item)) = changes.next() {
                goes_on = take(changed, item.cloned());
            }
            Ok(found)
        })
    }

    /// An entry of a folder, and its slot.
    pub fn entry_named(&mut self, view: View, folder: InodeId, name: &[u8]) -> Result<Option<(i64, Entry)>> {
        self.meta.on_index(&mut self.state, |index, pending| {
            let is_live = view == View::Live;
            match pending.entry_named(folder, name).filter(|_| is_live) {
                None if folder.0 < index.summary.next.inode => {
                    let is_current = |slot: i64| !is_live || pending.get(Key { ino: folder, slot }).is_none();
                    index.entry_named(view, folder, name, is_current)
                }
                changed => Ok(changed),
            }
        })
    }

    /// Up to `limit` of the ids that bear a mark, from `first` on.
    pub fn marked(&mut self, mark: Mark, first: u64, limit: usize) -> Result<Vec<u64>> {
        let slots = mark.key(first).slot..=*mark.slots().end();
        Ok(self
            .scan(View::Live, InodeId::MARKS, slots, Order::Ascending, limit, |_, _| true)?
            .iter()
            .map(|(slot, _)| Mark::id_in(*slot))
            .collect())
    }

    pub fn is_marked(&mut self, mark: Mark, id: u64) -> Result<bool> {
        Ok(self.get(View::Live, mark.key(id))?.is_some())
    }

    /// Sets or clears a mark, and changes nothing if it is so already.
    pub fn set_mark(&mut self, mark: Mark, id: u64, is_set: bool) -> Result<()> {
        if self.is_marked(mark, id)? != is_set {
            self.state.pending.set(mark.key(id), is_set.then_some(Item::Mark));
        }
        Ok(())
    }

    pub fn put(&mut self, key: Key, item: Item) {
        self.state.pending.set(key, Some(item));
    }

    pub fn remove(&mut self, key: Key) {
        self.state.pending.set(key, None);
    }

    pub fn new_inode_id(&mut self) -> Result<InodeId> {
        let ino = InodeId(self.state.next_inode);
        if ino.0 >> InodeId::BITS > 0 {
            return Err(Error::Refused(libc::ENOSPC));
        }
        self.state.next_inode += 1;
        Ok(ino)
    }
}
