//! Looking names up and listing them.
//!
//! An entry keeps the slot that it was made in, so a name that stays is listed exactly once, and
//! files are listed in the order in which they were written. A listing stops at the last slot that
//! the folder had when it began, so it ends even while the folder grows.

use std::ops::RangeInclusive;

use super::node::{Attr, MAX_NAME_BYTES, Node};
use super::{Fs, SNAPSHOTS_NAME, snapshots};
use crate::error::{Error, Result};
use crate::meta::{Entry, Epoch, Inode, InodeId, Item, Kind, Order, Tree};

/// The positions after `.` and `..`. After an entry, a position is its slot plus two, which a
/// 32-bit program can hold.
const AFTER_SELF: u64 = 1;
const AFTER_PARENT: u64 = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub name: Vec<u8>,
    pub node: Node,
    pub kind: Kind,
    /// The position from which a listing goes on after this entry.
    pub position: u64,
}

pub(super) fn entry(tree: &mut Tree<'_>, folder: Node, name: &[u8]) -> Result<Option<(i64, Entry)>> {
    if name.len() > MAX_NAME_BYTES {
        Err(Error::Refused(libc::ENAMETOOLONG))
    } else {
        tree.entry_named(folder.view, folder.ino, name)
    }
}

fn parent_of(tree: &mut Tree<'_>, folder: Node) -> Result<Node> {
    if folder == Node::SNAPSHOTS {
        return Ok(Node::ROOT);
    }
    let Inode { detail, .. } = folder.folder(tree)?;
    Ok(if folder.ino == InodeId::ROOT && folder != Node::ROOT { Node::SNAPSHOTS } else { folder.with(InodeId(detail)) })
}

impl Fs {
    pub fn lookup(&self, folder: Node, name: &[u8]) -> Result<Attr> {
        let mut tree = self.meta.lock_tree();
        let found = match folder {
            Node::ROOT if name == SNAPSHOTS_NAME.as_bytes() => Some(Node::SNAPSHOTS),
            Node::SNAPSHOTS => snapshots::lookup(&tree, name),
            _ => entry(&mut tree, folder, name)?.map(|(_, entry)| folder.with(entry.ino)),
        };
        self.attr_in(&mut tree, found.ok_or(Error::Refused(libc::ENOENT))?)
    }

    /// The folder that holds a folder.
    pub fn parent(&self, folder: Node) -> Result<Attr> {
        let mut tree = self.meta.lock_tree();
        let parent = parent_of(&mut tree, folder)?;
        self.attr_in(&mut tree, parent)
    }

    /// What a path from the root names. No symbolic link is followed.
    pub fn resolve(&self, path: &[u8]) -> Result<Attr> {
        self.resolve_from(Node::ROOT, path)
    }

    pub fn resolve_from(&self, root: Node, path: &[u8]) -> Result<Attr> {
        path.split(|&byte| byte == b'/')
            .filter(|name| !name.is_empty())
            .try_fold(self.attr(root)?, |folder, name| self.lookup(folder.node, name))
    }

    /// The positions of a listing that begins now.
    pub fn positions(&self, folder: Node) -> Result<RangeInclusive<u64>> {
        let mut tree = self.meta.lock_tree();
        let last_slot = match folder {
            Node::SNAPSHOTS => tree.summary().next.epoch.0.into(),
            _ => folder.inode(&mut tree)?.size,
        };
        Ok(0..=last_slot.saturating_add(AFTER_PARENT))
    }

    /// Up to `limit` entries after the first of `positions`, besides `.` and `..`.
    pub fn list(&self, folder: Node, positions: RangeInclusive<u64>, limit: usize) -> Result<Vec<Listed>> {
        let mut tree = self.meta.lock_tree();
        let parent = parent_of(&mut tree, folder)?;
        let subfolder =
            |name: &[u8], node: Node, position: u64| Listed { name: name.to_vec(), node, kind: Kind::Folder, position };
        let mut listed = vec![subfolder(b".", folder, AFTER_SELF), subfolder(b"..", parent, AFTER_PARENT)];
        listed.retain(|dots| dots.position > *positions.start());
        let slot_at = |position: u64| position.min(i64::MAX as u64).saturating_sub(AFTER_PARENT) as i64;
        let slots = slot_at(*positions.start()) + 1..=slot_at(*positions.end());
        if folder == Node::SNAPSHOTS {
            let first = Epoch((*slots.start()).try_into().unwrap_or(u32::MAX));
            listed.extend(tree.snapshots().range(first..).take(limit).map(|(&epoch, snapshot)| {
                subfolder(snapshot.name.as_bytes(), Node::root_of(epoch), u64::from(epoch.0) + AFTER_PARENT)
            }));
            return Ok(listed);
        }
        for (slot, item) in tree.scan(folder.view, folder.ino, slots, Order::Ascending, limit, |_, _| true)? {
            if let Item::Entry(Entry { name, ino, kind }) = item {
                listed.push(Listed { name, node: folder.with(ino), kind, position: slot as u64 + AFTER_PARENT });
            }
        }
        Ok(listed)
    }

    /// Every entry of a folder but `.` and `..`, fetched a few at a time.
    pub fn entries(&self, folder: Node) -> impl Iterator<Item = Result<Listed>> {
        let mut left = Some(self.positions(folder).map(|all| AFTER_PARENT..=*all.end()));
        let pages = std::iter::from_fn(move || {
            Some(left.take()?.and_then(|positions| {
                let page = self.list(folder, positions.clone(), 256)?;
                left = page.last().map(|last| Ok(last.position..=*positions.end()));
                Ok(page)
            }))
        });
        itertools::Itertools::flatten_ok(pages)
    }
}
