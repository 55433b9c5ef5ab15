//! What differs between two views of the tree. It compares metadata and reads no file data.
//!
//! It goes depth first, through both sides of a folder in the order of their slots, and keeps only a page of
//! each folder above. An entry that has stayed is in the same slot on both sides; any other is looked up by name.

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::GoOn;
use super::paths::TreePath;
use super::walk::{self, unless_gone};
use crate::error::{Error, Result};
use crate::fs::{Fs, Node, snapshot_named};
use crate::meta::{Entry, Inode, InodeId, Kind, Order, View};

const PAGE_ITEMS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Difference {
    Added,
    Removed,
    Changed,
}

/// Each list is sorted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Diff {
    pub added: Vec<TreePath>,
    pub removed: Vec<TreePath>,
    pub changed: Vec<TreePath>,
}

/// Receives each difference, in no particular order and with no lock held. An error ends the comparison.
pub type DiffSink<'a> = &'a mut dyn FnMut(Difference, TreePath) -> Result<()>;

/// What one name stands for in the old view and in the new.
type Pair = [Option<Entry>; 2];

/// A path that is a folder in one view or both, and whose entries have not all been compared yet.
struct Folder<'a> {
    name: Vec<u8>,
    /// The length of its parent's path.
    parent_len: usize,
    sides: [Option<Node>; 2],
    /// What each slot that is still to come holds on both sides.
    slots: Box<dyn Iterator<Item = Result<Pair>> + 'a>,
}

struct Comparison<'a> {
    fs: &'a Fs,
    roots: [Node; 2],
    /// The path of the folder that is being read. It is empty for the root.
    path: TreePath,
    sink: DiffSink<'a>,
}

/// Passes `sink` the differences from the snapshot `old` to the snapshot `new`, or to the live tree. Everything under a
/// folder that was added or removed is reported too.
pub fn compare(fs: &Fs, old: &str, new: Option<&str>, sink: DiffSink<'_>, go_on: GoOn<'_>) -> Result<()> {
    fs.commit()?;
    let root = |name: &str| {
        snapshot_named(&fs.meta.lock_tree(), name).map(|epoch| Node { view: View::Snapshot(epoch), ino: InodeId::ROOT })
    };
    let roots = [root(old)?, new.map_or(Ok(Node::ROOT), root)?];
    if !is_same(fs, roots[0], roots[1])? {
        sink(Difference::Changed, b"/".to_vec())?;
    }
    let mut comparison = Comparison { fs, roots, path: TreePath::new(), sink };
    let mut folders = Vec::from_iter(comparison.open(Vec::new(), roots.map(Some)));
    while let Some(mut folder) = folders.pop() {
        let subfolders = comparison.advance(&mut folder, go_on)?;
        if !subfolders.is_empty() {
            folders.push(folder);
            folders.extend(subfolders);
        }
    }
    if roots.iter().any(|&root| fs.attr(root).is_err()) {
        return Err(Error::Failed("a snapshot was deleted while it was being compared; choose another".to_owned()));
    }
    Ok(())
}

/// Runs a comparison and discards the differences, to see whether it fails.
#[cfg(any(test, feature = "fuzz"))]
pub fn diff(fs: &Fs, old: &str, new: Option<&str>, go_on: GoOn<'_>) -> Result<()> {
    compare(fs, old, new, &mut |_, _| Ok(()), go_on)
}

impl<'a> Comparison<'a> {
    /// Compares entries up to the next slot that has subfolders, and returns those. At the end it returns none.
    fn advance(&mut self, folder: &mut Folder<'a>, go_on: GoOn<'_>) -> Result<Vec<Folder<'a>>> {
        self.path.truncate(folder.parent_len);
        if !folder.name.is_empty() {
            self.path.push(b'/');
            self.path.extend(&folder.name);
        }
        while let Some(entries) = folder.slots.next() {
            go_on()?;
            let mut subfolders = Vec::new();
            for pair in self.pair_by_name(folder, entries?)? {
                subfolders.extend(self.compare_pair(pair)?);
            }
            if !subfolders.is_empty() {
                return Ok(subfolders);
            }
        }
        Ok(Vec::new())
    }

    /// The names to compare at a slot with these entries. One that both sides have is compared at its old slot.
    fn pair_by_name(&self, folder: &Folder<'a>, [old, new]: [Option<Entry>; 2]) -> Result<Vec<Pair>> {
        if old.as_ref().map(|old| &old.name) == new.as_ref().map(|new| &new.name) {
            return Ok(vec![[old, new]]);
        }
        let look_up = |side: usize, name: &[u8]| -> Result<Option<Entry>> {
            let Some(node) = folder.sides[side] else { return Ok(None) };
            Ok(self.fs.meta.lock_tree().entry_named(node.view, node.ino, name)?.map(|(_, entry)| entry))
        };
        let mut pairs = Vec::new();
        if let Some(old) = old {
            let namesake = look_up(1, &old.name)?;
            pairs.push([Some(old), namesake]);
        }
        if let Some(new) = new
            && look_up(0, &new.name)?.is_none()
        {
            pairs.push([None, Some(new)]);
        }
        Ok(pairs)
    }

    /// Tells how the two differ, and returns the subfolder if either is one.
    fn compare_pair(&mut self, pair: Pair) -> Result<Option<Folder<'a>>> {
        let node = |side: usize| pair[side].as_ref().map(|entry| self.roots[side].with(entry.ino));
        let difference = match [0, 1].map(node) {
            [Some(old), Some(new)] => match unless_gone(is_same(self.fs, old, new))? {
                Some(true) => None,
                Some(false) => Some(Difference::Changed),
                None => Some(Difference::Removed),
            },
            [Some(_), None] => Some(Difference::Removed),
            [None, _] => Some(Difference::Added),
        };
        let is_folder = |side: usize| pair[side].as_ref().is_some_and(|entry| entry.kind == Kind::Folder);
        let subfolders = [0, 1].map(|side| node(side).filter(|_| is_folder(side)));
        let Some(Entry { name, .. }) = pair.into_iter().flatten().next() else { return Ok(None) };
        if let Some(difference) = difference {
            (self.sink)(difference, [&self.path[..], b"/", &name].concat())?;
        }
        Ok(self.open(name, subfolders))
    }

    /// Begins the comparison of a folder. `None` if neither side has a folder there.
    fn open(&self, name: Vec<u8>, sides: [Option<Node>; 2]) -> Option<Folder<'a>> {
        let fs = self.fs;
        sides.iter().any(Option::is_some).then(|| {
            let [old, new] = sides.map(|side| side.into_iter().flat_map(move |node| entries_of(fs, node)));
            // An error has no slot, and so comes out first.
            let slot_of = |entry: &Result<(i64, Entry)>| entry.as_ref().ok().map(|(slot, _)| *slot);
            let slots = old.merge_join_by(new, move |old, new| slot_of(old).cmp(&slot_of(new))).map(|both| {
                let (old, new) = both.left_and_right();
                Ok([old.transpose()?, new.transpose()?].map(|side| side.map(|(_, entry)| entry)))
            });
            Folder { name, parent_len: self.path.len(), sides, slots: Box::new(slots) }
        })
    }
}

/// A folder's entries, and then those that were made while the first were read: a file that is saved anew moves to
/// a later slot. It looks for those only once, so that it ends even while the folder grows.
fn entries_of(fs: &Fs, folder: Node) -> impl Iterator<Item = Result<(i64, Entry)>> {
    let mut last_read = 0_i64;
    let round = move |_| -> Result<_> {
        let last = unless_gone(walk::slots_of(fs, folder))?.map_or(0, |slots| *slots.end());
        let first = std::mem::replace(&mut last_read, last).saturating_add(1);
        Ok((first <= last).then(|| walk::entries(&fs.meta, folder, first..=last)).into_iter().flatten())
    };
    (0..2).map(round).flatten_ok().map(|entry| entry?)
}

/// Whether two nodes are the same. A folder is compared by its own attributes, not its entries, and ctime and atime
/// never count.
fn is_same(fs: &Fs, old: Node, new: Node) -> Result<bool> {
    let before = fs.attr(old)?.inode;
    let after = fs.attr(new)?.inode;
    if old.ino == new.ino && before == after {
        return Ok(true);
    }
    let is_folder = before.kind == Kind::Folder;
    let face = |inode: Inode| {
        (
            inode.kind,
            inode.permissions,
            inode.uid,
            inode.gid,
            (!is_folder).then_some((inode.size, inode.detail, inode.mtime)),
        )
    };
    Ok(face(before) == face(after)
        && has_same_items(fs, old, new, i64::MIN, -1)?
        && (is_folder || has_same_items(fs, old, new, 1, i64::MAX)?))
}

fn has_same_items(fs: &Fs, old: Node, new: Node, mut first: i64, last: i64) -> Result<bool> {
    loop {
        let page = |node: Node| {
            fs.meta.lock_tree().scan(node.view, node.ino, first..=last, Order::Ascending, PAGE_ITEMS, |_, _| true)
        };
        let items = page(old)?;
        match (items == page(new)?, items.get(PAGE_ITEMS - 1)) {
            (true, Some((slot, _))) if *slot < last => first = slot + 1,
            (is_same, _) => return Ok(is_same),
        }
    }
}
