//! An inode as one view of the tree shows it.

use crate::error::{Error, Result};
use crate::meta::{Epoch, Inode, InodeId, Item, Key, Kind, Tree, View};

pub const MAX_NAME_BYTES: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Node {
    pub view: View,
    pub ino: InodeId,
}

impl Node {
    pub const ROOT: Self = Self::live(InodeId::ROOT);
    /// The folder that holds the snapshots. No row has its id.
    pub const SNAPSHOTS: Self = Self { view: View::Snapshot(Epoch(1)), ino: InodeId(0) };
    pub const MAX_EPOCH: Epoch = Epoch((u64::MAX >> InodeId::BITS) as u32);

    pub const fn live(ino: InodeId) -> Self {
        Self { view: View::Live, ino }
    }

    pub const fn root_of(snapshot: Epoch) -> Self {
        Self { view: View::Snapshot(snapshot), ino: InodeId::ROOT }
    }

    /// Another inode of the same view.
    pub fn with(self, ino: InodeId) -> Self {
        Self { ino, ..self }
    }

    /// The inode number that programs see. Each snapshot has numbers of its own, as the kernel keys
    /// its caches by them.
    pub fn number(self) -> u64 {
        match self.view {
            View::Live => self.ino.0,
            View::Snapshot(epoch) => u64::from(epoch.0) << InodeId::BITS | self.ino.0,
        }
    }

    pub fn from_number(number: u64) -> Self {
        let ino = InodeId(number & ((1 << InodeId::BITS) - 1));
        match (number >> InodeId::BITS) as u32 {
            0 => Self::live(ino),
            epoch => Self { view: View::Snapshot(Epoch(epoch)), ino },
        }
    }

    /// The inode's id, for changing it. Fails with `EROFS` for a node of a snapshot.
    pub(super) fn changeable(self) -> Result<InodeId> {
        if self.view == View::Live { Ok(self.ino) } else { Err(Error::Refused(libc::EROFS)) }
    }

    pub fn inode(self, tree: &mut Tree<'_>) -> Result<Inode> {
        let is_shown = match self.view {
            View::Live => true,
            View::Snapshot(epoch) => tree.snapshots().contains_key(&epoch),
        };
        match tree.get(self.view, Key::inode(self.ino))? {
            Some(Item::Inode(inode)) if is_shown => Ok(inode),
            _ => Err(Error::Refused(libc::ESTALE)),
        }
    }

    pub(super) fn folder(self, tree: &mut Tree<'_>) -> Result<Inode> {
        match self.inode(tree)? {
            Inode { kind: Kind::Folder, links: 0, .. } => Err(Error::Refused(libc::ENOENT)),
            inode @ Inode { kind: Kind::Folder, .. } => Ok(inode),
            _ => Err(Error::Refused(libc::ENOTDIR)),
        }
    }

    pub(super) fn file(self, tree: &mut Tree<'_>) -> Result<Inode> {
        match self.inode(tree)? {
            inode @ Inode { kind: Kind::File, .. } => Ok(inode),
            Inode { kind: Kind::Folder, .. } => Err(Error::Refused(libc::EISDIR)),
            _ => Err(Error::Refused(libc::EINVAL)),
        }
    }
}

pub(super) fn save(tree: &mut Tree<'_>, ino: InodeId, inode: Inode) {
    tree.put(Key::inode(ino), Item::Inode(inode));
}

/// What `stat` tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attr {
    pub node: Node,
    pub inode: Inode,
    /// The bytes of a file that are not holes, before deduplication and compression.
    pub used_bytes: u64,
}
