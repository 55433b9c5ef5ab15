//! What differs between two views of the tree. It compares metadata and reads no file data.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::GoOn;
use super::paths::{TreePath, join};
use crate::error::{Error, Result};
use crate::fs::{Fs, Listed, Node, snapshot_named};
use crate::meta::{Inode, InodeId, Kind, Order, View};

const PAGE_ITEMS: usize = 256;

/// Each list is sorted, and has everything under a folder that came or went.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Diff {
    pub added: Vec<TreePath>,
    pub removed: Vec<TreePath>,
    pub changed: Vec<TreePath>,
}

/// From the snapshot `old` to the snapshot `new`, or to the live tree.
pub fn diff(fs: &Fs, old: &str, new: Option<&str>, go_on: GoOn<'_>) -> Result<Diff> {
    fs.commit()?;
    let root = |name: &str| {
        snapshot_named(&fs.meta.lock_tree(), name).map(|epoch| Node { view: View::Snapshot(epoch), ino: InodeId::ROOT })
    };
    let roots = [root(old)?, new.map_or(Ok(Node::ROOT), root)?];
    let mut folders = vec![(Vec::new(), roots.map(Some))];
    let mut diff = Diff::default();
    diff.changed.extend((!is_same(fs, roots[0], roots[1])?).then(|| b"/".to_vec()));
    while let Some((folder, sides)) = folders.pop() {
        for (name, pair) in entries_by_name(fs, sides)? {
            go_on()?;
            let path = join(&folder, &name);
            match pair {
                [Some((old, _)), Some((new, _))] => match unless_gone(is_same(fs, old, new))? {
                    Some(true) => {}
                    Some(false) => diff.changed.push(path.clone()),
                    None => diff.removed.push(path.clone()),
                },
                [Some(_), None] => diff.removed.push(path.clone()),
                [None, _] => diff.added.push(path.clone()),
            }
            let subfolders = pair.map(|side| side.filter(|(_, kind)| *kind == Kind::Folder).map(|(node, _)| node));
            folders.extend((subfolders != [None, None]).then_some((path, subfolders)));
        }
    }
    if roots.iter().any(|&root| fs.attr(root).is_err()) {
        return Err(Error::Failed("a snapshot was deleted while it was being compared; choose another".to_owned()));
    }
    [&mut diff.added, &mut diff.removed, &mut diff.changed].into_iter().for_each(|paths| paths.sort());
    Ok(diff)
}

/// `None` for what has been deleted since it was listed.
fn unless_gone<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::Refused(_)) => Ok(None),
        outcome => outcome.map(Some),
    }
}

type Pair = [Option<(Node, Kind)>; 2];

fn entries_by_name(fs: &Fs, folders: [Option<Node>; 2]) -> Result<BTreeMap<Vec<u8>, Pair>> {
    let mut pairs: BTreeMap<Vec<u8>, Pair> = BTreeMap::new();
    for (side, folder) in folders.into_iter().enumerate() {
        for entry in folder.into_iter().flat_map(|folder| fs.entries(folder)) {
            if let Some(Listed { name, node, kind, .. }) = unless_gone(entry)? {
                pairs.entry(name).or_default()[side] = Some((node, kind));
            }
        }
    }
    Ok(pairs)
}

/// A folder counts as changed by its own attributes only, and nothing does by its ctime or atime.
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
