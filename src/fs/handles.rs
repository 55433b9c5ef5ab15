//! Which files are open, and which orphans the kernel still knows.

use std::collections::{BTreeSet, HashMap};

use super::Fs;
use super::node::{Attr, Node};
use crate::error::{Error, Result};
use crate::meta::{Change, InodeId, View};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    Read,
    Write,
    /// The only intent that allows a shared writable mapping.
    ReadWrite,
}

#[derive(Debug, Default)]
pub struct Handles {
    open: HashMap<Node, Counts>,
    /// Orphans that the kernel may still ask about.
    pub remembered: BTreeSet<InodeId>,
}

/// The handles of one open node.
#[derive(Debug, Default)]
struct Counts {
    all: u32,
    /// Those for both reading and writing.
    mappable: u32,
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
        let counts = handles.open.entry(node).or_default();
        counts.all += 1;
        counts.mappable += u32::from(intent == Intent::ReadWrite);
        Ok(())
    }

    pub fn release(&self, node: Node, intent: Intent) {
        let mut handles = self.handles.lock();
        if let Some(counts) = handles.open.get_mut(&node).filter(|counts| counts.all > 1) {
            counts.all -= 1;
            counts.mappable = counts.mappable.saturating_sub((intent == Intent::ReadWrite).into());
        } else {
            handles.open.remove(&node);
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
        self.handles.lock().open.get(&node).is_some_and(|counts| counts.mappable > 0)
    }

    /// The files that a program may have changed through a mapping, unknown to us.
    pub fn mappable_files(&self) -> Vec<Node> {
        self.handles.lock().open.iter().filter(|(_, counts)| counts.mappable > 0).map(|(&node, _)| node).collect()
    }
}
