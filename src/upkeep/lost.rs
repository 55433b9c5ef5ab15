//! Which files need a chunk that is lost, and the marks that remember it.

use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

use itertools::Itertools;

use super::dense::{Id, IdSet};
use super::paths::{PathSink, Paths, views_of};
use super::{GoOn, walk};
use crate::chunks::{Reader, Repairs};
use crate::error::Result;
use crate::meta::{InodeId, Item, Mark, Meta, Need, Retry, Row, View};
use crate::pack::identity::Feature;
use crate::pack::{ChunkId, FileId, PackId, Wait};
use crate::store::Store;

/// Marks wait in memory like any other change, so a commit is made after this many.
const MARKS_PER_COMMIT: usize = 10_000;

/// What was learned of a file with more rows than this is kept for its other names, up to `CACHED_VIEWS` in all.
const FEW_ROWS: usize = 16;
const CACHED_VIEWS: usize = 1 << 17;

/// A cached file takes as much memory as this many of its views.
const FILE_WEIGHT: usize = 16;

pub fn marked(meta: &Meta, mark: Mark) -> Result<IdSet<u64>> {
    walk::marked(meta, mark).collect()
}

pub(super) fn marked_chunks(meta: &Meta) -> Result<IdSet<ChunkId>> {
    walk::marked(meta, Mark::LostChunk).map_ok(ChunkId).collect()
}

/// Sets or clears the mark of each of `ids`.
pub(super) fn set_marks(store: &Store, mark: Mark, ids: impl Iterator<Item = impl Id>, is_set: bool) -> Result<()> {
    for (count, id) in (1..).zip(ids) {
        store.meta().lock_tree().set_mark(mark, id.number(), is_set)?;
        if count % MARKS_PER_COMMIT == 0 {
            store.fs.commit()?;
        }
    }
    Ok(())
}

/// Copies the losses that reads have found from `old` to `new`, the same store opened anew. A read-only store has them
/// only in memory.
pub fn carry_over(old: &Store, new: &Store) -> Result<()> {
    let packs = old.pack_store().findings.unrepaired().into_iter().filter(|name| PackId::in_path(name).is_some());
    packs.for_each(|name| new.pack_store().findings.note_damage(&name));
    for mark in [Mark::LostChunk, Mark::LostFile] {
        marked(old.meta(), mark)?.iter().try_for_each(|id| new.meta().lock_tree().set_mark(mark, id, true))?;
    }
    Ok(())
}

/// Chunks that cannot be read, and the files that need them and have a name.
pub(super) struct LostFiles {
    chunks: IdSet<ChunkId>,
    inodes: IdSet<InodeId>,
}

impl LostFiles {
    fn needing(meta: &Meta, chunks: IdSet<ChunkId>) -> Result<Self> {
        let mut suspects = Self { chunks, inodes: IdSet::default() };
        if !suspects.chunks.is_empty() {
            for row in walk::all_rows(meta) {
                let row = row?;
                if suspects.is_lost_extent(&row) {
                    suspects.inodes.insert(row.key.ino);
                }
            }
        }
        let mut inodes = IdSet::default();
        suspects.each_name(meta, |ino, _, _| {
            inodes.insert(ino);
            Ok(())
        })?;
        Ok(Self { inodes, ..suspects })
    }

    pub fn is_empty(&self) -> bool {
        self.inodes.is_empty()
    }

    /// Passes `sink` every path of the lost files, in the live tree and in snapshots.
    pub fn list(&self, store: &Store, sink: PathSink<'_>) -> Result<()> {
        let mut paths = Paths::new(&store.fs);
        self.each_name(store.meta(), |_, view, row| paths.of_entry(view, row)?.map_or(Ok(()), &mut *sink))
    }

    fn is_lost_extent(&self, row: &Row) -> bool {
        matches!(row.item, Item::Extent(extent) if self.chunks.contains(&extent.chunk))
    }

    /// Visits the row of each entry of these files, once for each view that shows it and a lost part of its file.
    fn each_name(&self, meta: &Meta, mut visit: impl FnMut(InodeId, View, &Row) -> Result<()>) -> Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        let mut cache = ViewCache::default();
        for row in walk::all_rows(meta) {
            let row = row?;
            if let Item::Entry(entry) = &row.item
                && self.inodes.contains(&entry.ino)
            {
                let lost_in = self.views_with_loss(meta, entry.ino, &mut cache)?;
                let mut views = views_of(meta, &row)?.into_iter().filter(|view| lost_in.contains(view));
                views.try_for_each(|view| visit(entry.ino, view, &row))?;
            }
        }
        Ok(())
    }

    fn views_with_loss(&self, meta: &Meta, ino: InodeId, cache: &mut ViewCache) -> Result<Rc<BTreeSet<View>>> {
        if let Some(views) = cache.files.get(&ino) {
            return Ok(Rc::clone(views));
        }
        let mut views = BTreeSet::new();
        let mut rows = 0;
        for row in walk::all_rows_of(meta, ino) {
            let row = row?;
            rows += 1;
            if self.is_lost_extent(&row) {
                views.extend(views_of(meta, &row)?);
            }
        }
        let views = Rc::new(views);
        if rows > FEW_ROWS {
            if cache.weight > CACHED_VIEWS {
                *cache = ViewCache::default();
            }
            cache.weight += FILE_WEIGHT + views.len();
            cache.files.insert(ino, Rc::clone(&views));
        }
        Ok(views)
    }
}

/// The views in which large files are lost, so that one with many names is not read for each.
#[derive(Default)]
struct ViewCache {
    files: HashMap<InodeId, Rc<BTreeSet<View>>>,
    weight: usize,
}

/// The needed chunks that cannot be read now, among `known`, the packs of those, the packs that are away, and the
/// deltas that lean on any of them.
fn doomed_chunks(store: &Store, known: &IdSet<ChunkId>, repairs: Repairs, go_on: GoOn<'_>) -> Result<IdSet<ChunkId>> {
    let meta = store.meta();
    let reader = store.cold_reader(repairs);
    store.pack_store().reopen_files();
    meta.reindex(Retry::Now)?;
    let doubt = meta.doubt()?;
    let mut doomed = IdSet::default();
    if !doubt.exists() && known.is_empty() {
        return Ok(doomed);
    }
    // Any chunk of a pack in which one is lost may be lost too. What a delta lacks may be one of its bases.
    let mut suspect_packs = doubt.absent;
    let mut suspects = known.clone();
    let mut met = known.clone();
    while let Some(id) = suspects.pop_last() {
        let location = meta.query(|index| index.chunk(id))?.location;
        if let Some(location) = location {
            suspect_packs.insert(location.place.pack);
            for base in location.bases.into_iter().filter(|&base| met.insert(base)) {
                suspects.extend((!reader.is_readable(base)?).then_some(base));
            }
        }
    }
    // In the order of their ids, bases come before their deltas. A slice comes before its piece, and takes a second
    // pass.
    let passes = if meta.settings().version.has(Feature::Inflated) { 2 } else { 1 };
    for chunk in (0..passes).flat_map(|_| walk::chunks(meta)) {
        let (id, row) = chunk?;
        go_on()?;
        let is_suspect = row.location.as_ref().is_none_or(|location| suspect_packs.contains(&location.place.pack))
            || row.bases().iter().any(|base| doomed.contains(base));
        if is_suspect && row.refs.need() != Need::None && !doomed.contains(&id) {
            let is_readable =
                if known.contains(&id) { reader.read_unless_lost(id)?.is_some() } else { reader.is_readable(id)? };
            doomed.extend((!is_readable).then_some(id));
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
    mut known: IdSet<ChunkId>,
    repairs: Repairs,
    marks: Marks,
    go_on: GoOn<'_>,
) -> Result<LostFiles> {
    let meta = store.meta();
    loop {
        let marked_files = marked(meta, Mark::LostFile)?;
        known.extend(marked_chunks(meta)?.iter());
        let lost = LostFiles::needing(meta, doomed_chunks(store, &known, repairs, go_on)?)?;
        if marks == Marks::Updated {
            set_marks(store, Mark::LostChunk, lost.chunks.iter(), true)?;
            set_marks(store, Mark::LostFile, lost.inodes.iter(), true)?;
            set_marks(store, Mark::LostChunk, known.iter().filter(|id| !lost.chunks.contains(id)), false)?;
            let found_files = marked_files.iter().filter(|&ino| !lost.inodes.contains(&InodeId(ino)));
            set_marks(store, Mark::LostFile, found_files, false)?;
        }
        known.extend(lost.chunks.iter());
        if marked_chunks(meta)?.iter().all(|id| known.contains(&id)) {
            return Ok(lost);
        }
    }
}

/// Passes `sink` the paths of the files that stay lost if the missing or damaged packs are given up.
pub fn doomed_files(store: &Store, sink: PathSink<'_>, go_on: GoOn<'_>) -> Result<()> {
    store.fs.commit()?;
    find(store, IdSet::default(), Repairs::Saved, Marks::Left, go_on)?.list(store, sink)
}

/// Marks the files of [`doomed_files`], so that `health` goes on telling of them.
pub(super) fn mark_doomed(store: &Store, go_on: GoOn<'_>) -> Result<()> {
    find(store, IdSet::default(), Repairs::Saved, Marks::Updated, go_on).map(drop)
}

/// The packs that are kept only in case they are healed: absent, not indexed in full, or with a lost frame.
pub(super) fn spoilt_packs(store: &Store, reader: &Reader) -> Result<BTreeSet<PackId>> {
    let meta = store.meta();
    let mut packs = meta.doubt()?.absent;
    packs.extend(meta.query(|index| Ok(index.unread_packs.clone()))?);
    for id in marked_chunks(meta)?.iter() {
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
    let mut found = 0;
    for ino in files.iter() {
        let is_lost = needs_lost_chunk(store.meta(), &reader, InodeId(ino))?;
        store.meta().lock_tree().set_mark(Mark::LostFile, ino, is_lost)?;
        found += usize::from(!is_lost);
        if !is_lost && found % MARKS_PER_COMMIT == 0 {
            store.fs.commit()?;
        }
    }
    let are_all_found = found > 0 && found == files.len();
    if are_all_found { set_marks(store, Mark::LostChunk, chunks.iter(), false) } else { Ok(()) }
}

/// Whether a file, in any view, needs a chunk that is marked as lost and still cannot be read.
fn needs_lost_chunk(meta: &Meta, reader: &Reader, ino: InodeId) -> Result<bool> {
    for row in walk::all_rows_of(meta, ino) {
        let row = row?;
        let Item::Extent(extent) = row.item else { continue };
        let is_marked = meta.lock_tree().is_marked(Mark::LostChunk, extent.chunk.0)?;
        if is_marked && !views_of(meta, &row)?.is_empty() && reader.read_unless_lost(extent.chunk)?.is_none() {
            return Ok(true);
        }
    }
    Ok(false)
}
