//! What deleting files, folders or snapshots would give back.
//!
//! It takes their references away from a copy of the counts, and adds up the chunks that nothing
//! would then need: neither another file, nor a snapshot, nor a delta.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::GoOn;
use super::dense::{IdMap, IdSet};
use super::paths::{TreePath, outermost};
use super::walk::{self, unless_gone};
use crate::error::{Error, Result};
use crate::fs::{Attr, Node};
use crate::meta::{ChunkRow, Epoch, Inode, InodeId, Item, Key, Kind, Meta, Row, View};
use crate::pack::ChunkId;
use crate::store::Store;

/// What a row of the tree and a chunk take in the journal and the index, on average.
const ROW_BYTES: u64 = 30;
pub(super) const CHUNK_BYTES: u64 = 180;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub logical_bytes: u128,
    pub freed_bytes: u64,
}

struct Tally<'a> {
    store: &'a Store,
    logical_bytes: u128,
    /// The snapshots that would be deleted.
    snapshots: BTreeSet<Epoch>,
    /// The view that is being walked. A file's names all lie in one view, so `names_met` is of this one alone.
    view: View,
    /// For each file with several names, how many have been met.
    names_met: IdMap<InodeId>,
    rows: u64,
    /// For each chunk, how many extents and deltas would let go of it.
    released: IdMap<ChunkId>,
}

/// What deleting all of `paths` together would free.
pub fn usage(store: &Store, paths: &[TreePath], go_on: GoOn<'_>) -> Result<Usage> {
    forget_deleted(store, go_on)?;
    let mut tally = Tally {
        store,
        logical_bytes: 0,
        snapshots: BTreeSet::new(),
        view: View::Live,
        names_met: IdMap::default(),
        rows: 0,
        released: IdMap::default(),
    };
    let mut tops = Vec::new();
    for path in outermost(paths) {
        let top = store
            .fs
            .resolve(path)
            .map_err(|error| Error::Failed(format!("{}: {error}", String::from_utf8_lossy(path))))?
            .node;
        if top == Node::SNAPSHOTS {
            tops.extend(store.meta().snapshots().keys().copied().map(Node::root_of));
        } else {
            tops.push(top);
        }
    }
    tally.snapshots.extend(tops.iter().filter_map(|top| match top.view {
        View::Snapshot(epoch) if top.ino == InodeId::ROOT => Some(epoch),
        _ => None,
    }));
    tops.sort_by_key(|top| top.view);
    tops.into_iter().try_for_each(|top| tally.add_tree(top, go_on))?;
    if !tally.snapshots.is_empty() {
        walk::past_rows(store.meta(), Key::MIN).try_for_each(|row| go_on().and_then(|()| tally.add_row(&row?)))?;
    }
    Ok(Usage {
        logical_bytes: tally.logical_bytes,
        freed_bytes: tally.rows * ROW_BYTES + freed_by(store.meta(), tally.released)?,
    })
}

/// For each snapshot, the size of its files and what deleting it alone would free. One pass serves them all.
pub fn of_each_snapshot(store: &Store, go_on: GoOn<'_>) -> Result<Vec<(Epoch, Usage)>> {
    forget_deleted(store, go_on)?;
    let epochs = Vec::from_iter(store.meta().snapshots().keys().copied());
    // By how much each snapshot's files are larger than those of the one before.
    let mut growth = vec![0_i128; epochs.len() + 1];
    let mut own = vec![(0, IdMap::default()); epochs.len()];
    for row in walk::all_rows(store.meta()) {
        go_on()?;
        let row = row?;
        let first = epochs.partition_point(|&epoch| epoch < row.born);
        let end = row.died.map_or(epochs.len(), |died| epochs.partition_point(|&epoch| epoch < died)).max(first);
        if let Item::Inode(Inode { kind: Kind::File, links: 1.., size, .. }) = row.item {
            growth[first] += i128::from(size);
            growth[end] -= i128::from(size);
        }
        if row.died.is_some() && end == first + 1 {
            let (rows, released) = &mut own[first];
            *rows += 1;
            if let Item::Extent(extent) = row.item {
                released.increment(extent.chunk);
            }
        }
    }
    let mut logical_bytes = 0_u128;
    let usage = |(epoch, growth, (rows, released)): (Epoch, i128, (u64, IdMap<ChunkId>))| {
        logical_bytes = logical_bytes.wrapping_add_signed(growth);
        Ok((epoch, Usage { logical_bytes, freed_bytes: rows * ROW_BYTES + freed_by(store.meta(), released)? }))
    };
    itertools::izip!(epochs, growth, own).map(usage).collect()
}

/// What is deleted already must not count as holding on to a chunk.
fn forget_deleted(store: &Store, go_on: GoOn<'_>) -> Result<()> {
    store.fs.delete_orphans(go_on)?;
    store.fs.commit()?;
    if store.is_writable() { store.meta().purge(go_on) } else { Ok(()) }
}

impl Tally<'_> {
    fn add_tree(&mut self, top: Node, go_on: GoOn<'_>) -> Result<()> {
        if top.view != self.view {
            self.view = top.view;
            self.names_met = IdMap::default();
        }
        let mut folders = IdSet::default();
        unless_gone(self.add_node(top, &mut folders))?;
        while let Some(folder) = folders.pop_last() {
            for entry in self.store.fs.entries(top.with(folder)) {
                go_on()?;
                unless_gone(entry.and_then(|entry| self.add_node(entry.node, &mut folders)))?;
            }
        }
        Ok(())
    }

    /// Counts a node, and adds it to `folders` if it is a folder.
    fn add_node(&mut self, node: Node, folders: &mut IdSet<InodeId>) -> Result<()> {
        let Attr { inode: Inode { kind, links, size, .. }, .. } = self.store.fs.attr(node)?;
        let (is_first, is_last) = if kind == Kind::Folder || links <= 1 {
            (true, true)
        } else {
            let met = self.names_met.increment(node.ino);
            (met == 1, met == u64::from(links))
        };
        if is_first && kind == Kind::File {
            self.logical_bytes += u128::from(size);
        }
        if is_last && node.view == View::Live {
            walk::live_rows_of(self.store.meta(), node.ino).try_for_each(|row| self.add_row(&row?))?;
        }
        folders.extend((kind == Kind::Folder).then_some(node.ino));
        Ok(())
    }

    fn add_row(&mut self, row: &Row) -> Result<()> {
        if self.store.meta().query(|index| Ok(index.seen_by(row).all(|epoch| self.snapshots.contains(&epoch))))? {
            self.rows += 1;
            if let Item::Extent(extent) = row.item {
                self.released.increment(extent.chunk);
            }
        }
        Ok(())
    }
}

fn freed_by(meta: &Meta, mut released: IdMap<ChunkId>) -> Result<u64> {
    let packs = meta.packs();
    let mut bytes = 0;
    // Go from the highest id down, so that a base's count is mostly complete by its turn. A slice's base is newer, so
    // the counts that fall short are kept for another turn.
    let mut short = IdMap::default();
    let mut freed = IdSet::default();
    while let Some((id, count)) = released.pop_last() {
        let ChunkRow { location, refs } = meta.query(|index| index.chunk(id))?;
        let count = count + short.update(id, |_| 0);
        if count < refs.extents().saturating_add(refs.deltas()) {
            short.update(id, |_| count);
        } else if let Some(location) = location.filter(|_| freed.insert(id)) {
            let parity = packs.get(&location.place.pack).map_or(0, |pack| pack.parity.into());
            bytes += u64::from(location.cost) * (100 + parity) / 100 + CHUNK_BYTES;
            for base in location.bases {
                released.increment(base);
            }
        }
    }
    Ok(bytes)
}
