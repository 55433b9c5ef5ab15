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
use super::index::{Index, PackInfo, Summary};
use super::item::Epoch;
use super::journal::Journal;
use super::names::NameWatch;
use super::settings::Settings;
use super::snapshot::Snapshot;
use super::tree::{Namespace, Tree};
use crate::budget::Budget;
use crate::crypto::Keys;
use crate::error::{Error, Result};
use crate::locks::Lock;
use crate::pack::{FileSet, Framing, PackId, PackStore, Reserve, StoreId, Witness, WriterId};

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
}
