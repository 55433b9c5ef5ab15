//! A change of names that keeps the counts of links true, and happens in full or not at all.

use std::collections::{BTreeMap, btree_map};

use super::node::{self, Node};
use super::{Fs, SNAPSHOTS_NAME, folders};
use crate::error::{Error, Result};
use crate::meta::{Entry, Inode, InodeId, Item, Key, Kind, Order, Time, Tree, View};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Removal {
    Unlink,
    Rmdir,
}

/// Changes that take effect together, in `finish`.
pub(super) struct Edit<'a> {
    fs: &'a Fs,
    pub tree: Tree<'a>,
    pub now: Time,
    pub inodes: BTreeMap<InodeId, Inode>,
    entries: Vec<(Key, Option<Entry>)>,
}

pub(super) fn refuse<T>(errno: i32) -> Result<T> {
    Err(Error::Refused(errno))
}

impl<'a> Edit<'a> {
    pub fn new(fs: &'a Fs) -> Self {
        Self { fs, tree: fs.meta.lock_tree(), now: Time::now(), inodes: BTreeMap::new(), entries: Vec::new() }
    }

    /// An inode that is going to change.
    fn inode(&mut self, ino: InodeId) -> Result<&mut Inode> {
        Ok(match self.inodes.entry(ino) {
            btree_map::Entry::Occupied(known) => known.into_mut(),
            btree_map::Entry::Vacant(new) => {
                new.insert(Inode { ctime: self.now, ..Node::live(ino).inode(&mut self.tree)? })
            }
        })
    }

    /// Looks up a name that is about to change, and adds its folder to the edit with new times.
    pub fn find(&mut self, folder: Node, name: &[u8]) -> Result<Option<(Key, Entry)>> {
        let ino = folder.changeable()?;
        if folder == Node::ROOT && name == SNAPSHOTS_NAME.as_bytes() {
            return refuse(libc::EROFS);
        }
        if !self.inodes.contains_key(&ino) {
            self.inodes.insert(ino, Inode { ctime: self.now, mtime: self.now, ..folder.folder(&mut self.tree)? });
        }
        Ok(folders::entry(&mut self.tree, folder, name)?.map(|(slot, entry)| (Key { ino, slot }, entry)))
    }

    pub fn new_slot(&mut self, folder: InodeId) -> Result<Key> {
        let inode = self.inode(folder)?;
        inode.size += 1;
        Ok(Key { ino: folder, slot: inode.size as i64 })
    }

    pub fn attach(&mut self, key: Key, entry: Entry) -> Result<()> {
        let child = self.inode(entry.ino)?;
        if entry.kind == Kind::Folder {
            (child.links, child.detail) = (child.links + 2, key.ino.0);
            self.inode(key.ino)?.links += 1;
        } else {
            child.links += 1;
        }
        self.entries.push((key, Some(entry)));
        Ok(())
    }

    pub fn detach(&mut self, key: Key, entry: &Entry) -> Result<()> {
        let is_folder: u32 = (entry.kind == Kind::Folder).into();
        for (ino, links) in [(entry.ino, 1 + is_folder), (key.ino, is_folder)] {
            let inode = self.inode(ino)?;
            inode.links = inode.links.saturating_sub(links);
        }
        self.entries.push((key, None));
        Ok(())
    }

    pub fn require_removable(&mut self, entry: &Entry, how: Removal) -> Result<()> {
        match (entry.kind, how) {
            (Kind::Folder, Removal::Unlink) => refuse(libc::EISDIR),
            (Kind::Folder, Removal::Rmdir) => {
                let is_empty =
                    self.tree.scan(View::Live, entry.ino, Key::CONTENTS, Order::Ascending, 1, |_, _| true)?.is_empty();
                if is_empty { Ok(()) } else { refuse(libc::ENOTEMPTY) }
            }
            (_, Removal::Rmdir) => refuse(libc::ENOTDIR),
            (_, Removal::Unlink) => Ok(()),
        }
    }

    /// Refuses to move a folder into itself.
    pub fn require_outside(&mut self, moved: &Entry, mut folder: InodeId) -> Result<()> {
        // The loop is bounded in case damage has made a cycle: no chain of parents is longer than there are inodes.
        for _ in 0..self.tree.next_inode() {
            if moved.kind != Kind::Folder || folder == InodeId::ROOT {
                return Ok(());
            } else if folder == moved.ino {
                break;
            }
            folder = InodeId(Node::live(folder).inode(&mut self.tree)?.detail);
        }
        refuse(libc::EINVAL)
    }

    pub fn finish(mut self) -> Tree<'a> {
        for (key, entry) in self.entries {
            match entry {
                Some(entry) => self.tree.put(key, Item::Entry(entry)),
                None => self.tree.remove(key),
            }
        }
        for (ino, inode) in self.inodes {
            node::save(&mut self.tree, ino, inode);
            if inode.links == 0 {
                self.fs.orphan(&mut self.tree, ino);
            }
        }
        self.tree
    }
}
