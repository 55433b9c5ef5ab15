//! What deleting files, folders or snapshots would give back.
//!
//! It takes their references away from a copy of the counts, and adds up the chunks that nothing
//! would then need: neither another file, nor a snapshot, nor a delta.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::{Deserialize, Serialize};

use super::paths::TreePath;
use super::{GoOn, walk};
use crate::error::{Error, Result};
use crate::fs::{Attr, Node};
use crate::meta::{ChunkRow, Epoch, Inode, InodeId, Item, Key, Kind, Meta, Row, View};
use crate::pack::ChunkId;
use crate::store::Store;

/// What a row of the tree and a chunk take in the journal and the index, on average.
const ROW_BYTES: u64 = 30;
const CHUNK_BYTES: u64 = 180;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub logical_bytes: u128,
    pub freed_bytes: u64,
}

struct Tally<'a> {
    store: &'a Store,
    logical_bytes: u128,
    /// The snapshots that go.
    snapshots: BTreeSet<Epoch>,
    /// For each file with several names, how many have been met.
    names_met: HashMap<Node, u32>,
    rows: u64,
    /// For each chunk, how many extents and deltas would let go of it.
    released: BTreeMap<ChunkId, u64>,
}

/// For all of `paths` together.
pub fn usage(store: &Store, paths: &[TreePath], go_on: GoOn<'_>) -> Result<Usage> {
    // What is deleted already must not count as holding on to a chunk.
    store.fs.delete_orphans(go_on)?;
    store.fs.commit()?;
    if store.is_writable() {
        store.meta().purge(go_on)?;
    }
    let mut tally = Tally {
        store,
        logical_bytes: 0,
        snapshots: BTreeSet::new(),
        names_met: HashMap::new(),
        rows: 0,
        released: BTreeMap::new(),
    };
    let mut tops = Vec::new();
    for path in outermost(paths) {
        let top = store
            .fs
            .resolve(path)
            .map_err(|error| Error::Failed(format!("{}: {error}", String::from_utf8_lossy(path))))?
            .node;
        match top.view {
            _ if top == Node::SNAPSHOTS => tally.snapshots.extend(store.meta().snapshots().keys()),
            View::Snapshot(epoch) if top.ino == InodeId::ROOT => drop(tally.snapshots.insert(epoch)),
            _ => {}
        }
        tops.push(top);
    }
    tops.into_iter().try_for_each(|top| tally.add_tree(top, go_on))?;
    if !tally.snapshots.is_empty() {
        walk::past_rows(store.meta(), Key::MIN).try_for_each(|row| go_on().and_then(|()| tally.add_row(&row?)))?;
    }
    Ok(Usage {
        logical_bytes: tally.logical_bytes,
        freed_bytes: tally.rows * ROW_BYTES + freed_by(store.meta(), tally.released)?,
    })
}

/// Leaves out each path that lies in another. The root does not hold the snapshots.
fn outermost(paths: &[TreePath]) -> Vec<&[u8]> {
    let paths: BTreeSet<&[u8]> = paths.iter().map(|path| path.strip_suffix(b"/").unwrap_or(path)).collect();
    let is_inner = |path: &[u8]| {
        let in_snapshots = path.split(|&byte| byte == b'/').nth(1) == Some(crate::fs::SNAPSHOTS_NAME.as_bytes());
        (usize::from(in_snapshots)..path.len()).any(|at| path[at] == b'/' && paths.contains(&path[..at]))
    };
    paths.iter().copied().filter(|path| !is_inner(path)).collect()
}

impl Tally<'_> {
    fn add_tree(&mut self, top: Node, go_on: GoOn<'_>) -> Result<()> {
        let mut folders = Vec::from_iter(self.add_node(top)?);
        while let Some(folder) = folders.pop() {
            for entry in self.store.fs.entries(folder) {
                go_on()?;
                match entry.and_then(|entry| self.add_node(entry.node)) {
                    // It has just been deleted.
                    Err(Error::Refused(_)) => {}
                    subfolder => folders.extend(subfolder?),
                }
            }
        }
        Ok(())
    }

    /// Returns the node if it is a folder.
    fn add_node(&mut self, node: Node) -> Result<Option<Node>> {
        let Attr { inode: Inode { kind, links, size, .. }, .. } = self.store.fs.attr(node)?;
        let (is_first, is_last) = if kind == Kind::Folder || links <= 1 {
            (true, true)
        } else {
            let met = self.names_met.entry(node).or_default();
            *met += 1;
            (*met == 1, *met == links)
        };
        if is_first && kind == Kind::File {
            self.logical_bytes += u128::from(size);
        }
        if is_last && node.view == View::Live {
            let mut after = Key { ino: node.ino, slot: i64::MIN };
            // Most inodes have a few rows, so the pages start small.
            for limit in (2..).map(|doublings: u32| 1 << doublings.min(9)) {
                let rows = self.store.meta().query(|index| index.live_rows(after, limit))?;
                rows.iter().take_while(|row| row.key.ino == node.ino).try_for_each(|row| self.add_row(row))?;
                let Some(last) = rows.last().filter(|last| last.key.ino == node.ino) else { break };
                after = last.key;
            }
        }
        Ok((kind == Kind::Folder).then_some(node))
    }

    fn add_row(&mut self, row: &Row) -> Result<()> {
        if self.store.meta().query(|index| Ok(index.seen_by(row).all(|epoch| self.snapshots.contains(&epoch))))? {
            self.rows += 1;
            if let Item::Extent(extent) = row.item {
                *self.released.entry(extent.chunk).or_default() += 1;
            }
        }
        Ok(())
    }
}

fn freed_by(meta: &Meta, mut released: BTreeMap<ChunkId, u64>) -> Result<u64> {
    let mut bytes = 0;
    // From the top, as a delta's id is above those of its bases.
    while let Some((id, count)) = released.pop_last() {
        let mut tree = meta.lock_tree();
        let ChunkRow { location, refs } = tree.index(|index| index.chunk(id))?;
        if let Some(location) = location.filter(|_| count >= refs.extents().saturating_add(refs.deltas())) {
            let parity =
                tree.index(|index| Ok(index.packs.get(&location.place.pack).map_or(0, |pack| pack.parity.into())))?;
            bytes += u64::from(location.cost) * (100 + parity) / 100 + CHUNK_BYTES;
            location.bases.iter().for_each(|&base| *released.entry(base).or_default() += 1);
        }
    }
    Ok(bytes)
}
