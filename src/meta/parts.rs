//! The parts of an open store's metadata, each behind a lock of its own.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::backlog::Backlog;
use super::chunk_index::ChunkIndex;
use super::database::Database;
use super::index::{Index, Living, PackInfo, Summary};
use super::item::{Epoch, Key};
use super::journal::Journal;
use super::names::NameWatch;
use super::settings::Settings;
use super::snapshot::Snapshot;
use super::tree::{Namespace, Tree};
use crate::budget::Budget;
use crate::crypto::Keys;
use crate::error::{Error, Result};
use crate::locks::Lock;
use crate::pack::{ChunkId, FileSet, Framing, PackId, PackStore, Reserve, StoreId, Witness, WriterId};
use crate::progress::GoOn;

const PURGED_AT_ONCE: usize = 1024;
const PRUNED_AT_ONCE: usize = 256;

/// For each pack that could not be indexed: its length, when it was last read, and how long that took.
pub(super) type Attempts = BTreeMap<PackId, (Option<u64>, Instant, Duration)>;

pub struct Meta {
    pub files: FileSet,
    pub chunks: ChunkIndex,
    /// Who this opening of an encrypted store is to its packs.
    pub writer: Option<WriterId>,
    pub(super) namespace: Namespace,
    pub(super) settings: ArcSwap<Settings>,
    pub(super) db: Arc<Database>,
    pub(super) journal: Lock<Journal>,
    pub(super) backlog: Backlog,
    /// Held to write a checkpoint, and to keep one from dropping segments.
    pub(super) rewriting: Lock<()>,
    pub(super) reindexing: Lock<Attempts>,
    pub(super) names: Mutex<NameWatch>,
    /// Whether a commit since the opening, or one that was not sent before it, was more than upkeep.
    pub(super) is_edited: AtomicBool,
    pub(super) committed_changes: AtomicU64,
    /// Set while only the index has the whole store, as the disk has no room to write the journal anew.
    pub(super) is_journal_damaged: AtomicBool,
    /// Why a read-only store is known to have gone further than its journal shows.
    pub(super) behind: Option<String>,
    /// Whether the store was left open by a crash and is read-only, so that its newest files may
    /// rightly lack parity.
    pub(super) is_unrecovered: bool,
    /// Whether the last writer did not close the store.
    pub was_left_open: bool,
}

impl Meta {
    pub fn store_id(&self) -> StoreId {
        self.db.source.store
    }

    /// `None` for a plain store.
    pub fn keys(&self) -> Option<&Keys> {
        self.db.source.keys.as_ref()
    }

    /// Which frames pass in a pack.
    pub fn framing_of(&self, pack: PackId) -> Framing {
        match (self.keys(), self.keys().and_then(|_| self.files.pack(pack))) {
            (Some(keys), None) => Framing::Stray { keys: keys.clone(), admits_plain: !self.settings().is_all_sealed() },
            (_, named) => self.db.source.framing(named.and_then(|pack| pack.writer)),
        }
    }

    pub fn framing_of_new_packs(&self) -> Framing {
        self.db.source.framing(self.writer)
    }

    pub fn pack_store(&self) -> &Arc<PackStore> {
        &self.db.source.pack_store
    }

    pub fn reserve(&self) -> &Arc<Reserve> {
        &self.db.source.reserve
    }

    pub fn budget(&self) -> Budget {
        self.db.source.budget
    }

    pub fn witness(&self) -> &Witness {
        &self.db.source.witness
    }

    /// The settings as of the last commit. This takes no lock.
    pub fn settings(&self) -> Arc<Settings> {
        self.settings.load_full()
    }

    #[track_caller]
    pub fn lock_tree(&self) -> Tree<'_> {
        self.namespace.lock()
    }

    pub fn snapshots(&self) -> Arc<BTreeMap<Epoch, Snapshot>> {
        Arc::clone(self.lock_tree().snapshots())
    }

    /// Runs a query on the index, which has every change up to the last [`Meta::catch_up`]. `work` runs
    /// again if the index had to be replaced.
    #[track_caller]
    pub fn query<T>(&self, mut work: impl FnMut(&Index) -> Result<T>) -> Result<T> {
        self.db.run(|index| work(index))
    }

    /// As [`Meta::query`], to change what the index alone knows.
    #[track_caller]
    pub fn edit_index<T>(&self, work: impl FnMut(&mut Index) -> Result<T>) -> Result<T> {
        let _indexing = self.backlog.lock();
        self.db.run(work)
    }

    pub fn summary(&self) -> Summary {
        self.db.peek(|index| index.summary.clone())
    }

    /// The packs as the index counts them. For their lengths alone use [`Meta::files`], which does not lock the index.
    pub fn packs(&self) -> BTreeMap<PackId, PackInfo> {
        self.db.peek(|index| index.packs.clone())
    }

    /// The packs that are half dead or more, or shorter than `small_bytes`. This looks at no others.
    pub fn loose_packs(&self, small_bytes: u64) -> Result<Vec<(PackId, PackInfo)>> {
        self.db.run(|index| Ok(index.loose_packs(small_bytes)))
    }

    pub fn pack(&self, pack: PackId) -> Option<PackInfo> {
        self.db.peek(|index| index.packs.get(&pack).copied())
    }

    pub fn is_unrecovered(&self) -> bool {
        self.is_unrecovered
    }

    /// Fails if the store is open although it has gone further than its journal shows.
    pub fn require_latest(&self) -> Result<()> {
        self.behind.clone().map_or(Ok(()), |why| Err(Error::JournalBehind(why)))
    }

    /// How many changes have been committed since the opening.
    pub fn committed_changes(&self) -> u64 {
        self.committed_changes.load(Ordering::Relaxed)
    }

    /// Deletes the rows that no snapshot sees any more, a few at a time, while `go_on` says so.
    pub fn purge(&self, go_on: GoOn<'_>) -> Result<()> {
        let snapshots = self.db.peek(|index| index.snapshots.clone());
        let first = self.summary().is_purge_due.then_some((Key::MIN, Epoch(0)));
        self.edit_in_steps(first, go_on, |index, after| {
            let next = index.purge_past(after, PURGED_AT_ONCE)?;
            if next.is_none() && snapshots.keys().all(|epoch| index.snapshots.contains_key(epoch)) {
                index.summary.is_purge_due = false;
            }
            Ok(next)
        })
    }

    /// Forgets the hints that lead to chunks which are gone, if there are many, a few at a time while `go_on` says so.
    pub fn prune_hints(&self, go_on: GoOn<'_>) -> Result<()> {
        if !self.db.peek(Index::has_many_dead_hints) {
            return Ok(());
        }
        let merge = |index: &mut Index, ()| Ok(index.merge_hints()?.then_some(()));
        self.edit_in_steps(Some(()), go_on, merge)?;
        let mut living = Living::none_below(self.chunks.counted_below());
        self.edit_in_steps(Some(ChunkId(0)), go_on, |index, after| {
            let chunks = index.chunks_after(after, PRUNED_AT_ONCE)?;
            chunks.iter().for_each(|(id, _)| living.add(*id));
            Ok(chunks.last().map(|(id, _)| *id))
        })?;
        self.edit_index(|index| index.prune_hints(&living))?;
        self.edit_in_steps(Some(()), go_on, merge)
    }

    /// Runs `step` until it returns no cursor. A step must be short, as one call of a program makes dozens of queries
    /// and each may wait for a step.
    fn edit_in_steps<C: Copy>(
        &self,
        mut cursor: Option<C>,
        go_on: GoOn<'_>,
        mut step: impl FnMut(&mut Index, C) -> Result<Option<C>>,
    ) -> Result<()> {
        while let Some(at) = cursor {
            go_on()?;
            cursor = self.edit_index(|index| step(index, at))?;
            // A thread that wants the lock may be waiting for this core, and would otherwise always find it taken.
            std::thread::yield_now();
        }
        Ok(())
    }
}
