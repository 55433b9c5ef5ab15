//! What differs between two views of the tree. It compares metadata and reads no file data.
//!
//! It goes depth first, and keeps only a page of each folder above.

use serde::{Deserialize, Serialize};

use super::GoOn;
use super::pairs::{self, Pair, Pairs};
use super::paths::{TreePath, names_in};
use super::walk::unless_gone;
use crate::error::{Error, Result};
use crate::fs::{Fs, Node, snapshot_or_latest};
use crate::meta::{Entry, Inode, Kind};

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

/// Receives each difference, in no particular order and with no lock on the tree held. An error ends the comparison.
pub type DiffSink<'a> = &'a mut dyn FnMut(Difference, TreePath) -> Result<()>;

/// A path that is a folder in one view or both, and whose entries have not all been compared yet.
struct Folder<'a> {
    path_len: usize,
    pairs: Pairs<'a>,
}

struct Comparison<'a> {
    fs: &'a Fs,
    roots: [Node; 2],
    /// The path of what is being compared. It is empty for the root.
    path: TreePath,
    sink: DiffSink<'a>,
}

/// Passes `sink` the differences at and under `top`, from the snapshot `old` to the snapshot `new` or to the live tree.
/// Everything under a folder that was added or removed is reported too.
pub fn compare(
    fs: &Fs,
    (old, new): (&str, Option<&str>),
    top: &[u8],
    sink: DiffSink<'_>,
    go_on: GoOn<'_>,
) -> Result<()> {
    fs.commit()?;
    let root = |name: &str| snapshot_or_latest(&fs.meta.lock_tree(), name).map(Node::root_of);
    let roots = [root(old)?, new.map_or(Ok(Node::ROOT), root)?];
    let mut comparison = Comparison { fs, roots, path: TreePath::new(), sink };
    let mut folders = Vec::from_iter(comparison.begin(top)?);
    while let Some(folder) = folders.last_mut() {
        go_on()?;
        comparison.path.truncate(folder.path_len);
        match folder.pairs.next() {
            Some(pair) => folders.extend(comparison.compare_pair(pair?)?),
            None => drop(folders.pop()),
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
    compare(fs, (old, new), b"/", &mut |_, _| Ok(()), go_on)
}

impl<'a> Comparison<'a> {
    /// Compares what a path names, and returns the folder if it is one on either side.
    fn begin(&mut self, top: &[u8]) -> Result<Option<Folder<'a>>> {
        let names = Vec::from_iter(names_in(top));
        let mut sides = self.roots.map(Some);
        let Some((last, above)) = names.split_last() else {
            if !is_same(self.fs, self.roots)? {
                (self.sink)(Difference::Changed, b"/".to_vec())?;
            }
            return Ok(self.open(sides));
        };
        for name in above {
            sides = self.folders_in(&pairs::look_up_both(self.fs, sides, name)?);
            self.path.extend(b"/".iter().chain(*name));
        }
        match pairs::look_up_both(self.fs, sides, last)? {
            [None, None] => Err(Error::Failed(format!(
                "neither side has {}; give a path from the root of the mount",
                String::from_utf8_lossy(top)
            ))),
            pair => self.compare_pair(pair),
        }
    }

    fn folders_in(&self, pair: &Pair) -> [Option<Node>; 2] {
        let folder = |side: usize| pair[side].as_ref().filter(|entry| entry.kind == Kind::Folder);
        [0, 1].map(|side| folder(side).map(|entry| self.roots[side].with(entry.ino)))
    }

    /// Tells how the two differ, and returns the subfolder if either is one.
    fn compare_pair(&mut self, pair: Pair) -> Result<Option<Folder<'a>>> {
        let node = |side: usize| pair[side].as_ref().map(|entry| self.roots[side].with(entry.ino));
        let difference = match [0, 1].map(node) {
            [Some(old), Some(new)] => match unless_gone(is_same(self.fs, [old, new]))? {
                Some(true) => None,
                Some(false) => Some(Difference::Changed),
                None => Some(Difference::Removed),
            },
            [Some(_), None] => Some(Difference::Removed),
            [None, _] => Some(Difference::Added),
        };
        let subfolders = self.folders_in(&pair);
        let Some(Entry { name, .. }) = pair.into_iter().flatten().next() else { return Ok(None) };
        self.path.extend(b"/".iter().chain(&name));
        if let Some(difference) = difference {
            (self.sink)(difference, self.path.clone())?;
        }
        Ok(self.open(subfolders))
    }

    /// Begins the comparison of the folder at the path. `None` if neither side has a folder there.
    fn open(&self, sides: [Option<Node>; 2]) -> Option<Folder<'a>> {
        let open = || Folder { path_len: self.path.len(), pairs: pairs::of_folder(self.fs, sides) };
        sides.iter().any(Option::is_some).then(open)
    }
}

/// Whether two nodes are the same. A folder is compared by its own attributes, not its entries, and ctime and atime
/// never count.
pub(super) fn is_same(fs: &Fs, nodes @ [old, new]: [Node; 2]) -> Result<bool> {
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
        && pairs::have_same_extras(fs, nodes)?
        && (is_folder || pairs::have_same_extents(fs, nodes)?))
}
