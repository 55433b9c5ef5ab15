//! Looking names up and listing them.
//!
//! An entry keeps the slot that it was made in, so a name that stays is listed exactly once, and
//! files are listed in the order in which they were written. A listing stops at the last slot that
//! the folder had when it began, so it ends even while the folder grows.

use super::node::{Attr, MAX_NAME_BYTES, Node};
use super::{Fs, SNAPSHOTS_NAME};
use crate::error::{Error, Result};
use crate::meta::{Entry, Epoch, Inode, InodeId, Item, Kind, Order, Tree, View};

/// The positions after `.` and `..`. After an entry, a position is its slot plus two, and above
/// that as many of the low bits of the listing's last slot as fit.
const AFTER_SELF: u64 = 1;
const AFTER_PARENT: u64 = 2;
const SLOT_BITS: u32 = 42;
const LAST_SLOT_MASK: u64 = (1 << (i64::BITS - 1 - SLOT_BITS)) - 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub name: Vec<u8>,
    pub node: Node,
    pub kind: Kind,
    /// Where a listing goes on after it.
    pub position: u64,
}

pub(super) fn entry(tree: &mut Tree<'_>, folder: Node, name: &[u8]) -> Result<Option<(i64, Entry)>> {
    if name.len() > MAX_NAME_BYTES {
        Err(Error::Refused(libc::ENAMETOOLONG))
    } else {
        tree.entry_named(folder.view, folder.ino, name)
    }
}

fn snapshot_root(epoch: Epoch) -> Node {
    Node { view: View::Snapshot(epoch), ino: InodeId::ROOT }
}

impl Fs {
    pub fn lookup(&self, folder: Node, name: &[u8]) -> Result<Attr> {
        let mut tree: Tree<'_> = self.meta.tree();
        let found: Option<Node> = match folder {
            Node::ROOT if name == SNAPSHOTS_NAME.as_bytes() => Some(Node::SNAPSHOTS),
            Node::SNAPSHOTS => tree
                .snapshots()
                .values()
                .find(|snapshot| snapshot.name.as_bytes() == name)
                .map(|snapshot| snapshot_root(snapshot.epoch)),
            _ => entry(&mut tree, folder, name)?.map(|(_, entry)| folder.with(entry.ino)),
        };
        self.attr_in(&mut tree, found.ok_or(Error::Refused(libc::ENOENT))?)
    }

    /// What a path from the root names. No symbolic link is followed.
    pub fn resolve(&self, path: &[u8]) -> Result<Attr> {
        path.split(|&byte| byte == b'/')
            .filter(|name| !name.is_empty())
            .try_fold(self.attr(Node::ROOT)?, |folder, name| self.lookup(folder.node, name))
    }

    /// Up to `limit` entries from `position` on, after `.` and `..` at the start, which is 0.
    pub fn list(&self, folder: Node, position: u64, limit: usize) -> Result<Vec<Listed>> {
        let mut tree: Tree<'_> = self.meta.tree();
        let (parent, newest): (Node, u64) = match folder {
            Node::SNAPSHOTS => (Node::ROOT, tree.summary().next.epoch.0.into()),
            _ => match folder.folder(&mut tree)? {
                Inode { size, .. } if folder.ino == InodeId::ROOT && folder != Node::ROOT => (Node::SNAPSHOTS, size),
                Inode { size, detail, .. } => (folder.with(InodeId(detail)), size),
            },
        };
        let subfolder =
            |name: &[u8], node: Node, position: u64| Listed { name: name.to_vec(), node, kind: Kind::Folder, position };
        let mut listed: Vec<Listed> = vec![subfolder(b".", folder, AFTER_SELF), subfolder(b"..", parent, AFTER_PARENT)];
        listed.retain(|dots| dots.position > position);
        let first: u64 = (position & ((1 << SLOT_BITS) - 1)).saturating_sub(AFTER_PARENT) + 1;
        let added_since: u64 =
            if position > AFTER_PARENT { newest.wrapping_sub(position >> SLOT_BITS) & LAST_SLOT_MASK } else { 0 };
        let last: u64 = newest.saturating_sub(added_since);
        let after = |slot: u64| (last & LAST_SLOT_MASK) << SLOT_BITS | (slot + AFTER_PARENT);
        if folder == Node::SNAPSHOTS {
            let snapshots = tree.snapshots().range(Epoch(first.try_into().unwrap_or(u32::MAX))..).take(limit);
            listed.extend(snapshots.map(|(&epoch, snapshot)| {
                subfolder(snapshot.name.as_bytes(), snapshot_root(epoch), after(epoch.0.into()))
            }));
            return Ok(listed);
        }
        for (slot, item) in
            tree.scan(folder.view, folder.ino, first as i64..=last as i64, Order::Ascending, limit, |_, _| true)?
        {
            if let Item::Entry(Entry { name, ino, kind }) = item {
                listed.push(Listed { name, node: folder.with(ino), kind, position: after(slot as u64) });
            }
        }
        Ok(listed)
    }

    /// Every entry of a folder but `.` and `..`, fetched a few at a time.
    pub fn entries(&self, folder: Node) -> impl Iterator<Item = Result<Listed>> {
        let mut position: Option<u64> = Some(AFTER_PARENT);
        let pages = std::iter::from_fn(move || {
            let page: Result<Vec<Listed>> = self.list(folder, position?, 256);
            position = page.as_ref().ok().and_then(|page| page.last()).map(|last| last.position);
            Some(page)
        });
        itertools::Itertools::flatten_ok(pages)
    }
}
