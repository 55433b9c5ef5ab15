//! Creates a store's metadata, and opens it after anything that may have happened to it.
//!
//! The index and the journal are each other's spare: whichever reaches further is believed, and the
//! other is made anew from it. In the usual case only the records after the index's last save are
//! read, so opening does not take longer as the store grows.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::batch::{Batch, Change, Counters, Health};
use super::chain::Reader;
use super::index::{INDEX_FILE, Index, WAL_FILE};
use super::item::{Epoch, Inode, InodeId, Item, Key, Time};
use super::journal::Journal;
use super::pending::Pending;
use super::record::{Position, Record, Role};
use super::replay::Source;
use super::settings::Settings;
use super::state::{Meta, State};
use crate::error::{Doing, Error, Result};
use crate::pack::{Access, Depth, FileId, PackId, Reserve, SegmentId, Shelf, StoreId};
use crate::volume::local::{Disk, Open, ShadowDisk};

#[derive(Clone, Copy, Debug)]
pub struct Opening {
    pub store: StoreId,
    /// Of the writer's lease; 0 for a store without volumes.
    pub generation: u32,
    pub cache_bytes: usize,
}

/// What loading found.
struct Loaded {
    index: Index,
    /// Whether the journal cannot rebuild this index.
    is_journal_damaged: bool,
    /// Whether the journal once went further than the index does.
    is_lossy: bool,
    /// Whether the index and the journal agreed, with no help.
    was_in_step: bool,
}

/// The id that the journal or the index carries, for when the control file is lost.
pub fn find_store_id(shelf: &Shelf) -> Result<Option<StoreId>> {
    for segment in shelf.list::<SegmentId>()?.into_iter().rev() {
        if let Some(record) = Record::parse(&shelf.examine(&segment.name(), Depth::DryScrub)?.bytes, segment, 0) {
            return Ok(Some(record.store));
        }
    }
    let shadow: Arc<dyn Disk> = Arc::new(ShadowDisk::new(Arc::clone(shelf.disk())));
    Ok(Index::open(&shadow, 1 << 20).ok().map(|index| index.summary.store))
}

impl Meta {
    /// Writes the journal of an empty store, and its index.
    pub fn create(shelf: &Arc<Shelf>, opening: Opening, settings: Settings, root: Inode) -> Result<()> {
        let (time, parity): (Time, u8) = (Time::now(), settings.journal_parity());
        let batch = |changes: Vec<Change>| Batch {
            time,
            next: Counters { inode: InodeId::ROOT.0 + 1, chunk: 1, last_pack: PackId(0), epoch: Epoch(1) },
            changes,
        };
        let mut journal: Journal = Journal::new(
            Arc::clone(shelf),
            opening.store,
            opening.generation,
            Position::default(),
            SegmentId(0),
            false,
        );
        let basis: Vec<Change> =
            vec![Change::Settings(settings.into()), Change::Health(Health { created: time, ..Health::default() })];
        journal.append(&batch(basis), Role::Begins, parity)?;
        let end: Position = journal.append(
            &batch(vec![Change::Put(Key::inode(InodeId::ROOT), Item::Inode(root))]),
            Role::Ends,
            parity,
        )?;
        journal.close(parity)?;
        source(shelf, opening).rebuild_to(end)?.tidy()
    }

    /// Makes the index of a store that has none yet. Nothing else is written.
    pub fn make_index(shelf: &Arc<Shelf>, opening: Opening) -> Result<()> {
        let source: Source = Source { index_disk: Arc::clone(shelf.disk()), ..source(shelf, opening) };
        let mut reader: Reader<'_> = source.reader()?;
        let chain = reader.newest_chain(u64::MAX)?.ok_or_else(|| {
            Error::Failed(
                "the journal on the volumes is damaged beyond repair; use the store's own folder, or a mirror"
                    .to_owned(),
            )
        })?;
        source.rebuild(&mut reader, chain)?.tidy()
    }

    pub fn open(shelf: &Arc<Shelf>, opening: Opening) -> Result<Self> {
        let source: Source = source(shelf, opening);
        let is_writable: bool = shelf.access() == Access::ReadWrite;
        let was_left_open: bool = shelf.local_len(WAL_FILE).is_some();
        let newest: SegmentId = shelf.list()?.pop_last().unwrap_or_default();
        if is_writable && was_left_open {
            // A killed writer's last record can be read, and may not be durable yet.
            if let Ok(file) = shelf.disk().open(&newest.name(), Open::Write) {
                file.sync().and_then(|()| shelf.disk().sync_folder(SegmentId::FOLDER)).doing("sync", newest.name())?;
            }
            shelf.sweep_drafts()?;
        }
        let loaded: Loaded = load(&source)?;
        let (end, next_inode): (Position, u64) = (loaded.index.summary.position, loaded.index.summary.next.inode);
        let needs_settling: bool = was_left_open || !loaded.was_in_step;
        // What may be on volumes never changes.
        let is_resumable: bool = !loaded.is_journal_damaged && shelf.remote().is_none();
        let meta: Self = Self {
            reserve: Reserve::new(shelf),
            rewriting: Mutex::new(()),
            journal: Mutex::new(Journal::new(
                Arc::clone(shelf),
                opening.store,
                opening.generation,
                end,
                newest.max(end.segment),
                is_resumable,
            )),
            state: Mutex::new(State {
                index: loaded.index,
                is_broken: false,
                pending: Pending::default(),
                names: Default::default(),
                durable: end,
                next_inode,
                is_edited: false,
            }),
            is_unsettled: needs_settling && !is_writable,
            source,
        };
        let time: jiff::Timestamp = meta.tree().summary().time.timestamp();
        if loaded.is_lossy {
            log::error!(
                "the end of the journal is damaged beyond repair; the store is as it was at {time:.0}, and later changes are lost"
            );
        } else if is_writable && (was_left_open || (needs_settling && shelf.remote().is_none())) {
            log::warn!("recovered the store as it was at its last commit, {time:.0}");
        }
        if is_writable {
            shelf.disk().sync_folder("").doing("sync", "the store's folder")?;
            if needs_settling {
                meta.settle(loaded.is_journal_damaged, loaded.is_lossy)?;
            }
        }
        if loaded.is_journal_damaged {
            meta.rewrite_journal(loaded.is_lossy)?;
        }
        Ok(meta)
    }

    /// Clears away what a crash left beyond the journal's end, and guards what it left unguarded.
    fn settle(&self, is_journal_damaged: bool, is_lossy: bool) -> Result<()> {
        let shelf: &Shelf = self.shelf();
        let tree = self.tree();
        let (end, parity): (Position, u8) = (tree.summary().position, tree.summary().settings.journal_parity());
        let named: BTreeSet<PackId> = tree.packs().keys().copied().collect();
        let last_pack = tree.packs().last_key_value().map(|(&pack, &info)| (pack, info));
        let is_in_doubt: bool = is_journal_damaged || tree.summary().totals.homeless > 0;
        drop(tree);

        let strays: BTreeSet<PackId> = &shelf.list::<PackId>()? - &named;
        if !strays.is_empty() {
            // Or a later replay would look for a pack that was dropped after the index was saved.
            self.committer().save_index()?;
        }
        for pack in strays {
            if is_in_doubt { shelf.set_aside(&pack.name())? } else { shelf.remove(&pack.name())? }
        }
        let mut unguarded: Vec<(String, u64, u8)> = Vec::new();
        unguarded.extend(last_pack.filter(|_| !is_lossy).map(|(pack, info)| (pack.name(), info.len, info.parity)));
        if !is_journal_damaged {
            shelf
                .list::<SegmentId>()?
                .iter()
                .filter(|&&segment| segment > end.segment)
                .try_for_each(|blank| shelf.remove(&blank.name()))?;
            unguarded.push((end.segment.name(), end.end, parity));
        }
        for (name, len, percent) in unguarded.into_iter().filter(|(name, ..)| shelf.local_len(name).is_some()) {
            match shelf.settle(&name, len, percent) {
                Err(Error::Full) => {
                    log::warn!("{name} has no parity, as the disk is full; free space and run `mendfs scrub`")
                }
                settled => settled?,
            }
        }
        Ok(())
    }

    /// For when the journal of an open store is found to be damaged.
    pub fn replace_journal(&self) -> Result<()> {
        let _rewriting = self.rewriting.lock();
        self.rewrite_journal(false)
    }

    /// Writes the journal anew from the index. With `keep_old`, its remains are set aside.
    pub(super) fn rewrite_journal(&self, keep_old: bool) -> Result<()> {
        if self.shelf().access() == Access::ReadWrite {
            log::warn!("the journal is damaged; writing it anew from the index");
            self.write_checkpoint(keep_old)?;
        }
        self.source.note_rewritten(SegmentId::FOLDER);
        Ok(())
    }
}

fn source(shelf: &Arc<Shelf>, opening: Opening) -> Source {
    let index_disk: Arc<dyn Disk> = match shelf.access() {
        Access::ReadWrite => Arc::clone(shelf.disk()),
        Access::ReadOnly => Arc::new(ShadowDisk::new(Arc::clone(shelf.disk()))),
    };
    Source { shelf: Arc::clone(shelf), store: opening.store, index_disk, cache_bytes: opening.cache_bytes }
}

/// Whether an index that ends in `segment` is no spare for the journal, as a later writer has left
/// that segment behind. It fails if the journal may only seem to be behind the index.
fn is_superseded(shelf: &Shelf, reader: &Reader<'_>, segment: SegmentId) -> Result<bool> {
    let Some(remote) = shelf.remote() else { return Ok(false) };
    if !reader.segments.contains(&segment) && remote.has_writer_after(segment) {
        return Ok(true);
    }
    remote.require_overview(&segment.name()).map(|()| false)
}

fn load(source: &Source) -> Result<Loaded> {
    let mut reader: Reader<'_> = source.reader()?;
    let (kept, why): (Option<Index>, String) = match source.caught_up(&mut reader, u64::MAX) {
        Ok((index, saved)) => {
            let end: Position = index.summary.position;
            let has_segments: bool =
                index.summary.segments.iter().all(|(segment, len)| source.shelf.len_of(&segment.name()) >= Some(*len));
            if has_segments && !reader.is_broken_at(end)? && reader.holds(end)? {
                return Ok(Loaded { index, is_journal_damaged: false, is_lossy: false, was_in_step: end == saved });
            }
            if is_superseded(&source.shelf, &reader, end.segment)? {
                log::info!("another machine has written to the volumes; making the index anew");
                if let Some(chain) = reader.newest_chain(u64::MAX)? {
                    drop(index);
                    let is_lossy: bool = reader.is_broken_at(chain.end)?;
                    let index: Index = source.rebuild(&mut reader, chain)?;
                    return Ok(Loaded { index, is_journal_damaged: is_lossy, is_lossy, was_in_step: false });
                }
            }
            (Some(index), "it is older than the journal".to_owned())
        }
        Err(Error::Index(why)) => (None, why),
        Err(error) => return Err(error),
    };
    let chain = reader.newest_chain(u64::MAX)?;
    let index: Index = match (kept, chain) {
        (Some(index), chain) if chain.is_none_or(|chain| chain.end.number <= index.summary.position.number) => index,
        (_, Some(chain)) => {
            log::warn!("rebuilding the index from the journal: {why}");
            let index: Index = source.rebuild(&mut reader, chain)?;
            source.note_rewritten(INDEX_FILE);
            index
        }
        (_, None) => {
            return Err(Error::Failed(format!(
                "the store's journal is damaged beyond repair, and so is its index ({why}); nothing was changed; restore either from a copy, or attach a mirror"
            )));
        }
    };
    let is_lossy: bool = reader.is_broken_at(index.summary.position)?;
    let is_journal_damaged: bool = is_lossy || chain.is_none_or(|chain| chain.end != index.summary.position);
    Ok(Loaded { index, is_journal_damaged, is_lossy, was_in_step: false })
}
