//! The namespace as its users see it: the index, with the pending changes laid over it.
//!
//! Holding a [`Tree`] is a transaction: no commit can freeze between its changes. Reads can fail and
//! changes cannot, so an operation that reads first is all or nothing.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::database::Database;
use super::index::{Index, Order, Summary};
use super::item::{Entry, Epoch, InodeId, Item, Key, Mark, View};
use super::pending::{Generation, Pending};
use super::snapshot::Snapshot;
use crate::error::{Error, Result};
use crate::locks::{Guard, Lock, Rank};

/// More inodes than can be made between two commits, as the pending changes have a limit on their weight.
const MAX_UNCOMMITTED_INODES: u64 = 1 << 18;

pub(super) struct Namespace {
    db: Arc<Database>,
    state: Lock<State>,
}

pub(super) struct State {
    pub pending: Pending,
    pub next_inode: u64,
    /// The index has no rows for inodes from this id on, so looking them up needs no query.
    pub first_unindexed_inode: u64,
    /// The snapshots that can be read. One is added here after the index has it, and removed before the index drops it.
    pub snapshots: Arc<BTreeMap<Epoch, Snapshot>>,
}

pub struct Tree<'a> {
    db: &'a Database,
    pub(super) state: Guard<'a, State>,
    is_amending: bool,
}

impl Namespace {
    pub fn new(db: &Arc<Database>) -> Self {
        let state = db.peek(|index| State {
            pending: Pending::default(),
            next_inode: index.summary.next.inode,
            first_unindexed_inode: index.summary.next.inode,
            snapshots: Arc::new(index.snapshots.clone()),
        });
        Self { db: Arc::clone(db), state: Lock::new(Rank::Tree, state) }
    }

    #[track_caller]
    pub fn lock(&self) -> Tree<'_> {
        Tree { db: &self.db, state: self.state.lock(), is_amending: false }
    }
}

impl Tree<'_> {
    pub fn summary(&self) -> Summary {
        self.db.peek(|index| index.summary.clone())
    }

    pub fn snapshots(&self) -> &Arc<BTreeMap<Epoch, Snapshot>> {
        &self.state.snapshots
    }

    /// Roughly the memory of the changes that the index does not have yet.
    pub fn pending_weight(&self) -> usize {
        self.state.pending.weight()
    }

    /// The generation that a change made now would be committed in.
    pub fn open_generation(&self) -> Generation {
        self.state.pending.open_generation()
    }

    /// Ends the open generation, and returns it. The caller holds the journal, and has closed the gate.
    pub fn freeze(&mut self) -> Generation {
        self.state.pending.freeze()
    }

    /// Makes further changes through this `Tree` join the frozen generation. They may only be to extents and their
    /// inode.
    pub fn amend_frozen(&mut self) {
        self.is_amending = true;
    }

    /// The next inode id to give out, which is also an upper bound on the number of inodes.
    pub fn next_inode(&self) -> u64 {
        self.state.next_inode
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
        let pending = &self.state.pending;
        let merge = |index: Option<&Index>| {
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
            if let Some(index) = index {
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
        };
        if ino.0 < self.state.first_unindexed_inode { self.db.run(|index| merge(Some(index))) } else { merge(None) }
    }

    /// An entry of a folder, and its slot.
    pub fn entry_named(&mut self, view: View, folder: InodeId, name: &[u8]) -> Result<Option<(i64, Entry)>> {
        let pending = &self.state.pending;
        let is_live = view == View::Live;
        match pending.entry_named(folder, name).filter(|_| is_live) {
            None if folder.0 < self.state.first_unindexed_inode => {
                let is_current = |slot: i64| !is_live || pending.get(Key { ino: folder, slot }).is_none();
                self.db.run(|index| index.entry_named(view, folder, name, is_current))
            }
            changed => Ok(changed),
        }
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
        self.set(key, Some(item));
    }

    pub fn remove(&mut self, key: Key) {
        self.set(key, None);
    }

    fn set(&mut self, key: Key, item: Option<Item>) {
        if self.is_amending { self.state.pending.amend(key, item) } else { self.state.pending.set(key, item) }
    }

    /// Passes over the ids that a crashed writer may have given out. Programs may still hold file handles with those,
    /// which must not come to name other files.
    pub fn skip_uncommitted_inodes(&mut self) {
        self.state.next_inode = self.state.next_inode.saturating_add(MAX_UNCOMMITTED_INODES);
    }

    pub fn new_inode_id(&mut self) -> Result<InodeId> {
        let ino = InodeId(self.state.next_inode);
        if ino >= InodeId::LATEST {
            return Err(Error::Refused(libc::ENOSPC));
        }
        self.state.next_inode += 1;
        Ok(ino)
    }
}
