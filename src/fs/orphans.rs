//! Files that have lost their last name, and their deletion.
//!
//! An orphan stays whole until the kernel has forgotten it and nothing has it open. It bears a mark meanwhile, so that
//! it is still deleted after a crash.

use super::Fs;
use super::extents::STEP;
use super::node::Node;
use super::throttle::Pace;
use crate::error::{Error, Result};
use crate::meta::{InodeId, Item, Key, Mark, Order, Tree, View};
use crate::progress::GoOn;

impl Fs {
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
