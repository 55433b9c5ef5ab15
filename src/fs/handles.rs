//! Which files are open, and the deletion of those that have lost their last name.
//!
//! Such an orphan stays whole until the kernel has forgotten it and nothing has it open. It bears a
//! mark meanwhile, so that it is still deleted after a crash.

use std::collections::{BTreeSet, HashMap};

use super::Fs;
use super::extents::STEP;
use super::node::{Attr, Node};
use super::throttle::Pace;
use crate::error::{Error, Result};
use crate::meta::{Change, InodeId, Item, Key, Mark, Order, Tree, View};
use crate::progress::GoOn;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    Read,
    Write,
    /// The only intent that allows a shared writable mapping.
    ReadWrite,
}

#[derive(Debug, Default)]
pub struct Handles {
    /// For each open node, how many handles it has, and how many of those are for both reading and writing.
    open: HashMap<Node, (u32, u32)>,
    /// Orphans that the kernel may still ask about.
    remembered: BTreeSet<InodeId>,
}

impl Handles {
    pub fn is_open(&self, node: Node) -> bool {
        self.open.contains_key(&node)
    }

    pub fn any_open_in(&self, view: View) -> bool {
        self.open.keys().any(|node| node.view == view)
    }
}

impl Fs {
    pub fn open(&self, node: Node, intent: Intent) -> Result<()> {
        if intent != Intent::Read {
            node.changeable()?;
        }
        if node.view != View::Live {
            node.inode(&mut self.meta.lock_tree())?;
        }
        let mut handles = self.handles.lock();
        let (all, mappable) = handles.open.entry(node).or_default();
        (*all, *mappable) = (*all + 1, *mappable + u32::from(intent == Intent::ReadWrite));
        Ok(())
    }

    pub fn release(&self, node: Node, intent: Intent) {
        let mut handles = self.handles.lock();
        if let Some((all, mappable)) = handles.open.remove(&node).filter(|(all, _)| *all > 1) {
            handles.open.insert(node, (all - 1, mappable.saturating_sub((intent == Intent::ReadWrite).into())));
        } else {
            drop(handles);
            self.unsaved.close(node);
        }
    }

    /// What a file handle names, however long ago it was made. A file with no name is gone once the kernel has
    /// forgotten it, as it may be deleted at any moment.
    pub fn reconnect(&self, node: Node) -> Result<Attr> {
        Some(self.attr(node)?).filter(|attr| attr.inode.links > 0).ok_or(Error::Refused(libc::ESTALE))
    }

    /// After a crash, sees to it that the handle of a file which was not yet durable never names another.
    pub fn retire_lost_inode_numbers(&self) {
        self.meta.lock_tree().skip_uncommitted_inodes();
        // Any record states the next id. If the disk takes none now, the next commit does the same.
        drop(self.commit_change(|meta| Ok(vec![Change::Health(meta.summary().health)])));
    }

    /// Says that the kernel no longer knows a node.
    pub fn forget(&self, node: Node) {
        if let Ok(ino) = node.changeable() {
            self.handles.lock().remembered.remove(&ino);
        }
    }

    /// Says that the kernel has gone, and every open file with it.
    pub fn forget_all(&self) {
        *self.handles.lock() = Handles::default();
    }

    /// Takes over the open files of `old`, which is the same store as it was opened before a remount.
    pub fn take_over_from(&self, old: &Self) {
        *self.handles.lock() = std::mem::take(&mut old.handles.lock());
    }

    pub fn is_in_use(&self) -> bool {
        !self.handles.lock().open.is_empty()
    }

    /// Whether a program may have changed the file through a mapping, unknown to us.
    pub fn is_mappable(&self, node: Node) -> bool {
        self.handles.lock().open.get(&node).is_some_and(|(_, mappable)| *mappable > 0)
    }

    /// The files that a program may have changed through a mapping, unknown to us.
    pub fn mappable_files(&self) -> Vec<Node> {
        self.handles.lock().open.iter().filter(|(_, (_, mappable))| *mappable > 0).map(|(&node, _)| node).collect()
    }

    pub(super) fn orphan(&self, tree: &mut Tree<'_>, ino: InodeId) {
        self.handles.lock().remembered.insert(ino);
        tree.put(Mark::Orphan.key(ino.0), Item::Mark);
    }

    /// Says that an orphan has been given a name.
    pub(super) fn adopt(&self, tree: &mut Tree<'_>, ino: InodeId) {
        self.handles.lock().remembered.remove(&ino);
        tree.remove(Mark::Orphan.key(ino.0));
    }

    /// Deletes the orphans that nothing uses, a step at a time, while `go_on` says so. Pins go with them.
    pub fn delete_orphans(&self, go_on: GoOn<'_>) -> Result<()> {
        let mut first = 0;
        while self.meta.pack_store().is_writable() && !self.meta.is_unedited_mirror() {
            let orphans = self.meta.lock_tree().marked(Mark::Orphan, first, STEP)?;
            let Some(last) = orphans.last() else { return self.release_pins() };
            first = last + 1;
            for ino in orphans.into_iter().map(InodeId) {
                let handles = self.handles.lock();
                let mut is_done = handles.remembered.contains(&ino) || handles.is_open(Node::live(ino));
                drop(handles);
                while !is_done {
                    go_on()?;
                    is_done = self.delete_step(ino)?;
                }
            }
        }
        Ok(())
    }

    fn delete_step(&self, ino: InodeId) -> Result<bool> {
        let node = Node::live(ino);
        self.await_landing(node)?;
        let _gate = match self.enter_to_free(Pace::Bulk) {
            Err(Error::ReadOnly) => return Ok(true),
            entered => entered?,
        };
        // The orphan may have been given a name since it was listed.
        if !self.meta.lock_tree().is_marked(Mark::Orphan, ino.0)? {
            return Ok(true);
        }
        if self.unsaved.get(node).is_some() {
            let file = self.unsaved.activate(&self.meta, ino);
            let mut locked = file.lock();
            locked.buffer.discard(0..u64::MAX);
            if locked.is_in_flight() {
                return Ok(false);
            }
        }
        let mut tree = self.meta.lock_tree();
        let items = tree.scan(View::Live, ino, i64::MIN..=i64::MAX, Order::Descending, STEP, |_, _| true)?;
        items.iter().for_each(|&(slot, _)| tree.remove(Key { ino, slot }));
        if items.len() < STEP {
            tree.remove(Mark::Orphan.key(ino.0));
        }
        Ok(items.len() < STEP)
    }
}
