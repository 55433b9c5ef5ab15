//! Which files need a chunk that is lost, and the marks that remember it.

use std::collections::{BTreeSet, HashSet};

use super::paths::{Paths, TreePath, views_of};
use super::{GoOn, walk};
use crate::chunks::{Reader, Repairs};
use crate::error::Result;
use crate::fs::Node;
use crate::meta::{InodeId, Item, Key, Mark, Meta, Need, Retry, Row};
use crate::pack::{ChunkId, FileId, PackId, Wait};
use crate::store::Store;

pub fn marked(meta: &Meta, mark: Mark) -> Result<Vec<u64>> {
    meta.lock_tree().marked(mark, 0, usize::MAX)
}

/// Sets or clears the mark of each of `ids`.
pub(super) fn set_marks(store: &Store, mark: Mark, ids: impl IntoIterator<Item = u64>, is_set: bool) -> Result<()> {
    for (count, id) in ids.into_iter().enumerate() {
        store.meta().lock_tree().set_mark(mark, id, is_set)?;
        if count % 50_000 == 49_999 {
            store.fs.commit()?;
        }
    }
    Ok(())
}

/// Tells a store that was opened anew what reads had found, which a read-only one has only in memory.
pub fn carry_over(old: &Store, new: &Store) -> Result<()> {
    let packs = old.pack_store().findings.unrepaired().into_iter().filter(|name| PackId::in_path(name).is_some());
    packs.for_each(|name| new.pack_store().findings.note_damage(&name));
    for mark in [Mark::LostChunk, Mark::LostFile] {
        marked(old.meta(), mark)?.into_iter().try_for_each(|id| new.meta().lock_tree().set_mark(mark, id, true))?;
    }
    Ok(())
}

/// The files that need any of `chunks`: their inodes, and every path that they have, sorted.
fn files_needing(store: &Store, chunks: &BTreeSet<ChunkId>) -> Result<(BTreeSet<InodeId>, Vec<TreePath>)> {
    let (mut inodes, mut found): (BTreeSet<InodeId>, Vec<TreePath>) = Default::default();
    if chunks.is_empty() {
        return Ok((inodes, found));
    }
    let mut nodes = HashSet::new();
    for row in walk::all_rows(store.meta()) {
        let row = row?;
        if matches!(row.item, Item::Extent(extent) if chunks.contains(&extent.chunk)) {
            nodes.extend(
                views_of(&mut store.meta().lock_tree(), &row)?.into_iter().map(|view| Node { view, ino: row.key.ino }),
            );
        }
    }
    let suspects: HashSet<InodeId> = nodes.iter().map(|node| node.ino).collect();
    let mut paths = Paths::new(&store.fs);
    for row in walk::all_rows(store.meta()) {
        let row = row?;
        if let Item::Entry(entry) = &row.item
            && suspects.contains(&entry.ino)
        {
            let views = views_of(&mut store.meta().lock_tree(), &row)?;
            for view in views.into_iter().filter(|&view| nodes.contains(&Node { view, ino: entry.ino })) {
                inodes.insert(entry.ino);
                found.extend(paths.of_entry(view, &row)?);
            }
        }
    }
    found.sort();
    found.dedup();
    Ok((inodes, found))
}

/// The needed chunks that cannot be read now, among `known`, the packs of those, the packs that are away, and the
/// deltas that lean on any of them.
fn doomed_chunks(
    store: &Store,
    known: &BTreeSet<ChunkId>,
    repairs: Repairs,
    go_on: GoOn<'_>,
) -> Result<BTreeSet<ChunkId>> {
    let meta = store.meta();
    let reader = store.cold_reader(repairs);
    store.pack_store().reopen_files();
    meta.reindex(Retry::Now)?;
    let doubt = meta.doubt()?;
    let mut doomed = BTreeSet::new();
    if !doubt.exists() && known.is_empty() {
        return Ok(doomed);
    }
    // Any chunk of a pack in which one is lost may be lost too. What a delta lacks may be one of its bases.
    let mut suspect_packs = doubt.absent;
    let mut suspects = known.clone();
    while let Some(id) = suspects.pop_last() {
        let location = meta.query(|index| index.chunk(id))?.location;
        if let Some(location) = location {
            suspect_packs.insert(location.place.pack);
            for base in location.bases.into_iter().filter(|&base| base < id) {
                suspects.extend(reader.read_unless_lost(base)?.is_none().then_some(base));
            }
        }
    }
    // In the order of their ids, bases come before their deltas.
    for chunk in walk::chunks(meta) {
        let (id, row) = chunk?;
        go_on()?;
        let is_suspect = row.location.as_ref().is_none_or(|location| suspect_packs.contains(&location.place.pack))
            || row.bases().iter().any(|base| doomed.contains(base));
        if is_suspect && row.refs.need() != Need::None && reader.read_unless_lost(id)?.is_none() {
            doomed.insert(id);
        }
    }
    Ok(doomed)
}

/// Whether a search for lost files leaves its result behind, for `health` to tell of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Marks {
    Left,
    Updated,
}

/// The files that are lost, going by `known` and the marks. What a read finds meanwhile is taken in.
pub(super) fn find(
    store: &Store,
    mut known: BTreeSet<ChunkId>,
    repairs: Repairs,
    marks: Marks,
    go_on: GoOn<'_>,
) -> Result<Vec<TreePath>> {
    let marked_chunks = || marked(store.meta(), Mark::LostChunk).map(|ids| ids.into_iter().map(ChunkId));
    loop {
        let marked_files = marked(store.meta(), Mark::LostFile)?;
        known.extend(marked_chunks()?);
        let doomed = doomed_chunks(store, &known, repairs, go_on)?;
        let (inodes, paths) = files_needing(store, &doomed)?;
        if marks == Marks::Updated {
            set_marks(store, Mark::LostChunk, doomed.iter().map(|id| id.0), true)?;
            set_marks(store, Mark::LostFile, inodes.iter().map(|ino| ino.0), true)?;
            set_marks(store, Mark::LostChunk, known.difference(&doomed).map(|id| id.0), false)?;
            let found_files = marked_files.into_iter().filter(|&ino| !inodes.contains(&InodeId(ino)));
            set_marks(store, Mark::LostFile, found_files, false)?;
        }
        known.extend(doomed);
        if marked_chunks()?.all(|id| known.contains(&id)) {
            return Ok(paths);
        }
    }
}

/// The files that stay lost if the packs that are missing or damaged are given up.
pub fn doomed_files(store: &Store, go_on: GoOn<'_>) -> Result<Vec<TreePath>> {
    store.fs.commit()?;
    find(store, BTreeSet::new(), Repairs::Saved, Marks::Left, go_on)
}

/// Marks those files, so that `health` goes on telling of them.
pub(super) fn mark_doomed(store: &Store, go_on: GoOn<'_>) -> Result<()> {
    find(store, BTreeSet::new(), Repairs::Saved, Marks::Updated, go_on).map(drop)
}

/// The packs that are kept only in case they are healed: absent, not indexed in full, or with a lost frame.
pub(super) fn spoilt_packs(store: &Store, reader: &Reader) -> Result<BTreeSet<PackId>> {
    let meta = store.meta();
    let mut packs = meta.doubt()?.absent;
    packs.extend(meta.query(|index| Ok(index.unread_packs.clone()))?);
    for id in marked(meta, Mark::LostChunk)?.into_iter().map(ChunkId) {
        let location = meta.query(|index| index.chunk(id))?.location;
        if let Some(pack) = location.map(|location| location.place.pack).filter(|pack| !packs.contains(pack)) {
            packs.extend(reader.stored_as_is(id, Wait::ForVolumes)?.is_none().then_some(pack));
        }
    }
    Ok(packs)
}

/// Takes the mark off each lost file that has since been healed, overwritten or deleted.
pub fn recheck(store: &Store) -> Result<()> {
    let chunks = marked(store.meta(), Mark::LostChunk)?;
    let files = marked(store.meta(), Mark::LostFile)?;
    let reader = store.cold_reader(Repairs::Saved);
    let mut are_all_found = !files.is_empty();
    for ino in files {
        let is_lost = needs_lost_chunk(store.meta(), &reader, InodeId(ino))?;
        store.meta().lock_tree().set_mark(Mark::LostFile, ino, is_lost)?;
        are_all_found &= !is_lost;
    }
    if are_all_found { set_marks(store, Mark::LostChunk, chunks, false) } else { Ok(()) }
}

/// Tries the chunks that are marked as lost. A file with none of those that fail is well again.
fn needs_lost_chunk(meta: &Meta, reader: &Reader, ino: InodeId) -> Result<bool> {
    let of_file = |row: &Result<Row>| !row.as_ref().is_ok_and(|row| row.key.ino != ino);
    let first = Key::inode(ino);
    for row in walk::live_rows(meta, first).take_while(of_file).chain(walk::past_rows(meta, first).take_while(of_file))
    {
        let row = row?;
        let Item::Extent(extent) = row.item else { continue };
        let mut tree = meta.lock_tree();
        let is_suspect = tree.is_marked(Mark::LostChunk, extent.chunk.0)? && !views_of(&mut tree, &row)?.is_empty();
        drop(tree);
        if is_suspect && reader.read_unless_lost(extent.chunk)?.is_none() {
            return Ok(true);
        }
    }
    Ok(false)
}
