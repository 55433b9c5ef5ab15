//! From an entry back to its path, in the live tree and in each snapshot that has it.
//!
//! A folder records its parent but not its name, so the name has to be found among the parent's entries.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::dense::IdMap;
use super::walk::{self, unless_gone};
use crate::error::Result;
use crate::fs::{Fs, Node, SNAPSHOTS_NAME};
use crate::meta::{Epoch, InodeId, Item, Key, Kind, Meta, Row, Snapshot, View};

/// Bytes that start with a slash, which stands for the root of the mount.
pub type TreePath = Vec<u8>;

/// Receives paths one by one, in no particular order and with no lock on the tree held. An error ends the work.
pub type PathSink<'a> = &'a mut dyn FnMut(TreePath) -> Result<()>;

/// Ends the climb if damage has made a folder its own ancestor.
const MAX_DEPTH: usize = 1 << 18;

/// Bounds the memory of the cached names, each of which takes `PLACE_BYTES` besides its own.
const CACHE_BYTES: usize = 4 << 20;
const PLACE_BYTES: usize = 128;

/// Entries up to this slot are quick to read again, so most folders need no hint.
const UNHINTED_SLOTS: i64 = 32;

/// The names that a path is made of.
pub fn names_in(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !name.is_empty())
}

/// Leaves out each path that lies inside another. The snapshots do not count as inside the root, which comes out empty.
pub fn outermost(paths: &[TreePath]) -> Vec<&[u8]> {
    let paths = BTreeSet::from_iter(paths.iter().map(|path| path.strip_suffix(b"/").unwrap_or(path)));
    let is_inner = |path: &[u8]| {
        let in_snapshots = path.split(|&byte| byte == b'/').nth(1) == Some(SNAPSHOTS_NAME.as_bytes());
        (usize::from(in_snapshots)..path.len()).any(|at| path[at] == b'/' && paths.contains(&path[..at]))
    };
    paths.iter().copied().filter(|path| !is_inner(path)).collect()
}

/// The views that show a row.
pub fn views_of(meta: &Meta, row: &Row) -> Result<Vec<View>> {
    let live = row.died.is_none().then_some(View::Live);
    meta.query(|index| Ok(live.into_iter().chain(index.seen_by(row).map(View::Snapshot)).collect()))
}

pub struct Paths<'a> {
    fs: &'a Fs,
    snapshots: Arc<BTreeMap<Epoch, Snapshot>>,
    /// The parent and name of the folders that were needed last.
    places: HashMap<Node, (InodeId, Vec<u8>)>,
    cached_bytes: usize,
    /// The slots in which folders were seen, so that a large parent is read once and not for each subfolder.
    /// A renamed folder has different slots in different views, and each goes in a map of its own.
    hints: Vec<IdMap<InodeId>>,
}

impl<'a> Paths<'a> {
    pub fn new(fs: &'a Fs) -> Self {
        Self { fs, snapshots: Arc::default(), places: HashMap::new(), cached_bytes: 0, hints: Vec::new() }
    }

    /// The path of the entry in `row`, or `None` if its folder has just been deleted.
    pub fn of_entry(&mut self, view: View, row: &Row) -> Result<Option<TreePath>> {
        let Item::Entry(entry) = &row.item else { return Ok(None) };
        let mut names = vec![entry.name.clone()];
        let mut folder = Node { view, ino: row.key.ino };
        while folder.ino != InodeId::ROOT {
            let place = unless_gone(self.place_of(folder))?.flatten().filter(|_| names.len() < MAX_DEPTH);
            let Some((parent, name)) = place else { return Ok(None) };
            names.push(name);
            folder = folder.with(parent);
        }
        if let View::Snapshot(epoch) = view {
            if !self.snapshots.contains_key(&epoch) {
                self.snapshots = self.fs.meta.snapshots();
            }
            let Some(snapshot) = self.snapshots.get(&epoch) else { return Ok(None) };
            names.extend([snapshot.name.clone().into_bytes(), SNAPSHOTS_NAME.into()]);
        }
        Ok(Some(names.iter().rev().flat_map(|name| b"/".iter().chain(name)).copied().collect()))
    }

    fn place_of(&mut self, folder: Node) -> Result<Option<(InodeId, Vec<u8>)>> {
        if let Some(place) = self.places.get(&folder) {
            return Ok(Some(place.clone()));
        }
        let parent = InodeId(self.fs.attr(folder)?.inode.detail);
        let Some(name) = self.name_in(folder.with(parent), folder.ino)? else { return Ok(None) };
        if self.cached_bytes > CACHE_BYTES {
            self.places.clear();
            self.cached_bytes = 0;
        }
        self.cached_bytes += PLACE_BYTES + name.len();
        self.places.insert(folder, (parent, name.clone()));
        Ok(Some((parent, name)))
    }

    fn name_in(&mut self, parent: Node, folder: InodeId) -> Result<Option<Vec<u8>>> {
        let meta = &self.fs.meta;
        for slot in self.hints.iter().map(|hints| hints.get(folder)).take_while(|&slot| slot != 0) {
            if let Some(Item::Entry(entry)) =
                meta.lock_tree().get(parent.view, Key { ino: parent.ino, slot: slot as i64 })?
                && entry.ino == folder
            {
                return Ok(Some(entry.name));
            }
        }
        let mut name = None;
        for entry in walk::entries(meta, parent, walk::slots_of(self.fs, parent)?) {
            let (slot, entry) = entry?;
            if entry.kind == Kind::Folder && slot > UNHINTED_SLOTS {
                self.add_hint(entry.ino, slot as u64);
            }
            if entry.ino == folder {
                name = Some(entry.name);
                if slot <= UNHINTED_SLOTS {
                    break;
                }
            }
        }
        Ok(name)
    }

    fn add_hint(&mut self, folder: InodeId, slot: u64) {
        let at = self.hints.iter().take_while(|hints| ![0, slot].contains(&hints.get(folder))).count();
        if at == self.hints.len() {
            self.hints.push(IdMap::default());
        }
        self.hints[at].update(folder, |_| slot);
    }
}
