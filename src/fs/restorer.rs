//! The steps by which the live tree is made like a snapshot, while all other changes wait.
//!
//! Each step leaves a valid tree, so a commit may fall between any two. A file is never changed in place: its copy is
//! made with no name, and then takes the name as by a rename. So no file is half restored after a crash, a program that
//! has the old one open keeps it, and the kernel has no pages of the new one.

use std::sync::atomic::Ordering;

use super::commit::Quiesced;
use super::edit::Edit;
use super::extents::{self, STEP, Span};
use super::node::{self, Node};
use super::{Fs, snapshots, xattrs};
use crate::error::Result;
use crate::meta::{
    Change, Entry, Epoch, Health, Inode, InodeId, Item, Key, Kind, Mark, Order, Restoring, Snapshot, Time, UNDO_PREFIX,
};
use crate::progress::GoOn;

/// What a name or an inode may cost in the journal and the index.
const ROW_BYTES: u64 = 512;

/// What the kernel may have cached, and is no longer true.
#[derive(Clone, Debug)]
pub enum Stale {
    /// What a name in a folder stands for, or that it is not there.
    Name(InodeId, Vec<u8>),
    Attributes(InodeId),
    /// The inode has lost its last name, and is kept until [`Fs::forget`] is called for it.
    Orphan(InodeId),
}

pub struct Restorer<'a> {
    quiesced: Quiesced<'a>,
    /// Is told of each change once it is made. It must not wait for the kernel, whose calls are waiting for us.
    stale: &'a dyn Fn(Stale),
    /// An earlier restore of other paths, which stays unfinished.
    left: Option<Restoring>,
}

impl Fs {
    /// Whether a restore is holding all changes and commits back.
    pub fn is_restoring(&self) -> bool {
        self.is_restoring.load(Ordering::Relaxed)
    }

    /// The restore that is running or was cut short, with its snapshot and the one that undoes it. Deleting either is a
    /// way to settle for the tree as it is.
    pub fn unfinished_restore(&self) -> Option<(Restoring, [String; 2])> {
        let restoring = self.meta.summary().health.restoring?;
        let snapshots = self.meta.snapshots();
        let [source, undo] = [restoring.source, restoring.undo].map(|epoch| Some(snapshots.get(&epoch)?.name.clone()));
        Some((restoring, [source?, undo?]))
    }

    /// Stops all changes, takes a snapshot of the present, and records that a restore of `source` has begun. `paths` is
    /// a hash of its paths, or `None` for the whole tree. `check` may refuse it first.
    pub fn begin_restore<'a>(
        &'a self,
        (source, paths): (Epoch, Option<u64>),
        check: impl FnOnce() -> Result<()>,
        stale: &'a dyn Fn(Stale),
    ) -> Result<(Restorer<'a>, Snapshot)> {
        self.admit_change()?;
        let quiesced = self.quiesce()?;
        check()?;
        let meta = &self.meta;
        let undo = snapshots::next(meta, Some(&snapshots::free_name(meta, UNDO_PREFIX, Time::now())), None)?;
        let (restoring, left) = match self.unfinished_restore().map(|(earlier, _)| earlier) {
            Some(earlier) if paths.is_some() && paths != earlier.paths => {
                (Restoring { paths: None, ..earlier }, Some(earlier))
            }
            // The earlier snapshot stays the one that undoes it, as the new one has a tree that is half restored.
            Some(earlier) if earlier.source == source => (Restoring { paths, ..earlier }, None),
            _ => (Restoring { source, undo: undo.epoch, paths }, None),
        };
        let mut changes = snapshots::stating(meta, std::slice::from_ref(&undo));
        changes.push(Change::Health(Health { restoring: Some(restoring), ..meta.summary().health }));
        self.is_restoring.store(true, Ordering::Relaxed);
        let mut restorer = Restorer { quiesced, stale, left };
        restorer.quiesced.commit(changes).map(|()| (restorer, undo))
    }
}

impl Drop for Restorer<'_> {
    fn drop(&mut self) {
        self.quiesced.fs.is_restoring.store(false, Ordering::Relaxed);
    }
}

impl Restorer<'_> {
    /// Accepts a step, after a commit if that many changes have gathered.
    fn admit(&mut self, bytes: u64) -> Result<()> {
        let fs = self.quiesced.fs;
        if fs.meta.lock_tree().pending_weight() > fs.commit_weight() {
            self.quiesced.commit(Vec::new())?;
        }
        fs.meta.reserve().admit(bytes)
    }

    /// Makes an inode with no name that shares all with `source`, but for the entries of a folder.
    pub fn copy(&mut self, source: Node, go_on: GoOn<'_>) -> Result<InodeId> {
        let meta = &self.quiesced.fs.meta;
        let extras = meta.lock_tree().scan(source.view, source.ino, i64::MIN..=-1, Order::Ascending, 2, |_, _| true)?;
        self.admit(ROW_BYTES + extras.iter().map(|(_, item)| item.weight() as u64).sum::<u64>())?;
        let mut tree = meta.lock_tree();
        let mut inode = Inode { links: 0, ctime: Time::now(), ..source.inode(&mut tree)? };
        match inode.kind {
            Kind::Folder => inode.size = 0,
            Kind::File => inode.detail = 0,
            _ => {}
        }
        let is_lost = tree.is_marked(Mark::LostFile, source.ino.0)?;
        let ino = tree.new_inode_id()?;
        node::save(&mut tree, ino, inode);
        extras.into_iter().for_each(|(slot, item)| tree.put(Key { ino, slot }, item));
        tree.put(Mark::Orphan.key(ino.0), Item::Mark);
        if is_lost {
            tree.put(Mark::LostFile.key(ino.0), Item::Mark);
        }
        drop(tree);
        let mut next = (inode.kind == Kind::File).then_some(1);
        while let Some(first) = next {
            let page =
                meta.lock_tree()
                    .scan(source.view, source.ino, first..=i64::MAX, Order::Ascending, STEP, |_, _| true)?;
            next = page.get(STEP - 1).and_then(|(slot, _)| slot.checked_add(1));
            go_on()?;
            self.admit(extents::COST_BYTES * page.len() as u64)?;
            let mut tree = meta.lock_tree();
            for (slot, item) in page {
                inode.detail += Span::from_item(slot, &item).map_or(0, |span| u64::from(span.extent.len));
                tree.put(Key { ino, slot }, item);
            }
            node::save(&mut tree, ino, inode);
        }
        Ok(ino)
    }

    /// Makes a name in a folder stand for this inode, or for nothing. A folder that loses its name must be empty.
    pub fn set_name(&mut self, folder: InodeId, name: &[u8], new: Option<(InodeId, Kind)>) -> Result<()> {
        self.admit(ROW_BYTES)?;
        let fs = self.quiesced.fs;
        let mut edit = Edit::new(fs);
        let old = edit.find(Node::live(folder), name)?;
        if let Some((key, entry)) = &old {
            edit.detach(*key, entry)?;
        }
        let mut adopted = None;
        if let Some((ino, kind)) = new {
            let key = old.as_ref().map_or_else(|| edit.new_slot(folder), |(key, _)| Ok(*key))?;
            adopted = (Node::live(ino).inode(&mut edit.tree)?.links == 0).then_some(ino);
            edit.attach(key, Entry { name: name.to_vec(), ino, kind })?;
        }
        let stale = |(&ino, inode): (&InodeId, &Inode)| {
            if inode.links == 0 { Stale::Orphan(ino) } else { Stale::Attributes(ino) }
        };
        let inodes = Vec::from_iter(edit.inodes.iter().map(stale));
        let mut tree = edit.finish();
        if let Some(ino) = adopted {
            fs.adopt(&mut tree, ino);
        }
        drop(tree);
        std::iter::once(Stale::Name(folder, name.to_vec())).chain(inodes).for_each(self.stale);
        Ok(())
    }

    /// Gives a folder the mode, the owner, the times and the extended attributes of `source`.
    pub fn copy_attributes(&mut self, source: Node, folder: InodeId) -> Result<()> {
        let meta = &self.quiesced.fs.meta;
        let wanted = xattrs::load(&mut meta.lock_tree(), source)?;
        self.admit(ROW_BYTES + Item::Xattrs(wanted.clone()).weight() as u64)?;
        let mut tree = meta.lock_tree();
        let Inode { links, size, detail, .. } = Node::live(folder).inode(&mut tree)?;
        let inode = Inode { links, size, detail, ctime: Time::now(), ..source.inode(&mut tree)? };
        node::save(&mut tree, folder, inode);
        xattrs::save(&mut tree, folder, wanted);
        drop(tree);
        (self.stale)(Stale::Attributes(folder));
        Ok(())
    }

    /// Makes the restore durable, records that it is whole, and lets other changes go on.
    pub fn finish(mut self) -> Result<()> {
        let health = self.quiesced.fs.meta.summary().health;
        self.quiesced.commit(vec![Change::Health(Health { restoring: self.left, ..health })])
    }
}
