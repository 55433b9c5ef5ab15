//! From an entry back to its path, in the live tree and in each snapshot that has it.

use std::collections::HashMap;

use crate::error::{Error, Result};
use crate::fs::{Fs, Listed, Node, SNAPSHOTS_NAME};
use crate::meta::{InodeId, Item, Kind, Row, Tree, View};

/// Bytes that start with a slash, which stands for the root of the mount.
pub type TreePath = Vec<u8>;

/// More folders than this are not remembered, and no path is deeper.
const MAX_FOLDERS: usize = 1 << 18;

pub fn join(folder: &[u8], name: &[u8]) -> TreePath {
    [folder, b"/", name].concat()
}

/// The views that show a row.
pub fn views_of(tree: &mut Tree<'_>, row: &Row) -> Result<Vec<View>> {
    let live = row.died.is_none().then_some(View::Live);
    tree.index(|index| Ok(live.into_iter().chain(index.seen_by(row).map(View::Snapshot)).collect()))
}

pub struct Paths<'a> {
    fs: &'a Fs,
    /// Each folder's parent and name.
    folders: HashMap<Node, (InodeId, Vec<u8>)>,
}

impl<'a> Paths<'a> {
    pub fn new(fs: &'a Fs) -> Self {
        Self { fs, folders: HashMap::new() }
    }

    /// The path of the entry in `row`, or `None` if its folder has just been deleted.
    pub fn of_entry(&mut self, view: View, row: &Row) -> Result<Option<TreePath>> {
        let Item::Entry(entry) = &row.item else { return Ok(None) };
        let mut names = vec![entry.name.clone()];
        let mut folder = Node { view, ino: row.key.ino };
        while folder.ino != InodeId::ROOT {
            let (parent, name) = match self.place_of(folder) {
                Ok(Some(place)) if names.len() < MAX_FOLDERS => place,
                Ok(_) | Err(Error::Refused(_)) => return Ok(None),
                Err(error) => return Err(error),
            };
            names.push(name);
            folder = folder.with(parent);
        }
        if let View::Snapshot(epoch) = view {
            let Some(snapshot) = self.fs.meta.snapshots().get(&epoch).cloned() else { return Ok(None) };
            names.extend([snapshot.name.into_bytes(), SNAPSHOTS_NAME.into()]);
        }
        Ok(Some(names.iter().rev().flat_map(|name| join(b"", name)).collect()))
    }

    fn place_of(&mut self, folder: Node) -> Result<Option<(InodeId, Vec<u8>)>> {
        if !self.folders.contains_key(&folder) {
            if self.folders.len() > MAX_FOLDERS {
                self.folders.clear();
            }
            let parent = InodeId(self.fs.attr(folder)?.inode.detail);
            for listed in self.fs.entries(folder.with(parent)) {
                if let Listed { name, node, kind: Kind::Folder, .. } = listed? {
                    self.folders.insert(node, (parent, name));
                }
            }
        }
        Ok(self.folders.get(&folder).cloned())
    }
}
