//! Creates a store's metadata, and opens it after anything that may have happened to it.

use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::backlog::Backlog;
use super::batch::{Batch, Change, Counters, Health};
use super::checkpoint::OldSegments;
use super::chunk_index::ChunkIndex;
use super::database::Database;
use super::index::{Index, Summary, WAL_FILE};
use super::item::{Epoch, Inode, InodeId, Item, Key, Time};
use super::journal::Journal;
use super::load::{Diagnosis, Loss, load};
use super::parts::Meta;
use super::record::{Record, Role};
use super::replay::{Site, Source};
use super::settings::Settings;
use super::tree::Namespace;
use crate::budget::Budget;
use crate::crypto::{self, Unlocked};
use crate::error::{Doing, Error, Result};
use crate::locks::{Lock, Rank};
use crate::pack::{Depth, FileId, FileSet, PackId, PackStore, Reserve, SegmentId, StoreId, Witness, WriterId};
use crate::reduce::compress::Compression;
use crate::volume::local::{Disk, Open, ShadowDisk};

#[derive(Clone, Copy, Debug)]
pub struct Opening<'a> {
    pub store: StoreId,
    /// `None` for a plain store.
    pub unlocked: Option<&'a Unlocked>,
    pub budget: Budget,
    pub loss: Loss,
}

impl Opening<'_> {
    /// Whether the store has keys, and `encrypt` has yet to seal its journal.
    fn admits_plain(&self) -> bool {
        self.unlocked.is_some_and(|unlocked| unlocked.file.admits_plain_journal)
    }
}

/// The store that the newest readable segment belongs to, and whether that is sealed.
pub fn newest_record(pack_store: &PackStore) -> Result<Option<(StoreId, bool)>> {
    for segment in pack_store.list::<SegmentId>()?.into_iter().rev() {
        if let Some(record) = Record::parse(&pack_store.examine(&segment.name(), Depth::DryScrub)?.bytes, segment, 0) {
            return Ok(Some((record.store, record.is_sealed())));
        }
    }
    Ok(None)
}

/// The id that a plain index carries, for when the control file and the journal are lost.
pub fn store_id_in_index(pack_store: &PackStore) -> Option<StoreId> {
    let shadow: Arc<dyn Disk> = Arc::new(ShadowDisk::new(Arc::clone(pack_store.disk())));
    Index::open(&shadow, None, 1 << 20).ok().map(|index| index.summary.store)
}

impl Meta {
    /// Writes the journal of an empty store, and its index.
    pub fn create(pack_store: &Arc<PackStore>, opening: Opening<'_>, settings: Settings, root: Inode) -> Result<()> {
        let time = Time::now();
        let parity = settings.journal_parity();
        let batch = |changes: Vec<Change>| Batch {
            time,
            next: Counters { inode: InodeId::ROOT.0 + 1, chunk: 1, last_pack: PackId(0), epoch: Epoch(1) },
            changes,
        };
        let source = source(pack_store, opening);
        let summary = Summary::new(opening.store);
        let mut journal = Journal::new(Arc::clone(pack_store), source.keys.clone(), &summary, SegmentId(0), false);
        let mut append =
            |changes, role| journal.append(&batch(changes), role, Compression::DEFAULT, parity, &source.reserve);
        let health = Health { created: time, ..Health::default() };
        append(vec![Change::Settings(settings.into()), Change::Health(health)], Role::Begins)?;
        let end = append(vec![Change::Put(Key::inode(InodeId::ROOT), Item::Inode(root))], Role::Ends)?;
        journal.write_parity(parity, &source.reserve)?;
        drop(journal);
        let mut reader = source.reader()?;
        let chain = reader.require_chain_to(end)?;
        source.build(&mut reader, chain, Site::Disk)?.tidy()?;
        source.reserve.keep_standbys(0, 0, 0);
        Ok(())
    }

    /// Makes the index of a store that has none yet. Nothing else is written.
    pub fn make_index(pack_store: &Arc<PackStore>, opening: Opening<'_>) -> Result<()> {
        let source = source(pack_store, opening);
        let mut reader = source.reader()?;
        let chain = reader.newest_chain(u64::MAX)?.ok_or_else(|| {
            Error::Failed(
                "the journal on the volumes is damaged beyond repair; use the store's own folder, or a mirror"
                    .to_owned(),
            )
        })?;
        source.build(&mut reader, chain, Site::Disk)?.tidy()
    }

    pub fn open(pack_store: &Arc<PackStore>, opening: Opening<'_>) -> Result<Self> {
        let source = source(pack_store, opening);
        let is_writable = pack_store.is_writable();
        let was_left_open = pack_store.local_len(WAL_FILE)?.is_some();
        let newest: SegmentId = pack_store.list()?.pop_last().unwrap_or_default();
        if is_writable && was_left_open {
            sync_segment(pack_store, newest)?;
            pack_store.remove_drafts()?;
        }
        let (index, diagnosis) = load(&source, opening.loss).inspect_err(|_| {
            // Opening the index has created its log. Remove that, or the next writer would take this failed opening for
            // a crash.
            if is_writable && !was_left_open && pack_store.local_len(WAL_FILE).is_ok_and(|len| len == Some(0)) {
                drop(pack_store.disk().remove(WAL_FILE));
            }
        })?;
        // Sealed records begin a segment, so that its first record tells whether it takes a key.
        let is_resumable = !diagnosis.is_journal_damaged && pack_store.may_resume_files() && !opening.admits_plain();
        let newest = newest.max(index.summary.position.segment);
        let journal = Journal::new(Arc::clone(pack_store), source.keys.clone(), &index.summary, newest, is_resumable);
        let files = FileSet::new(pack_store, index.listing());
        let settings = ArcSwap::from_pointee(index.summary.settings.clone());
        let db = Arc::new(Database::new(source, index));
        let meta = Self {
            files,
            writer: opening.unlocked.map(|_| WriterId(crypto::random())),
            chunks: ChunkIndex::new(&db),
            namespace: Namespace::new(&db),
            settings,
            db,
            journal: Lock::new(Rank::Journal, journal),
            backlog: Backlog::new(),
            rewriting: Lock::new(Rank::Rewriting, ()),
            reindexing: Lock::new(Rank::Reindexing, Default::default()),
            names: Mutex::default(),
            is_edited: false.into(),
            committed_changes: 0.into(),
            is_journal_damaged: false.into(),
            behind: diagnosis.behind.clone().filter(|_| !is_writable),
            is_unrecovered: !is_writable && (was_left_open || !diagnosis.was_in_step),
            was_left_open,
        };
        meta.find_unsent_edits()?;
        meta.recover(&diagnosis)?;
        Ok(meta)
    }

    fn recover(&self, diagnosis: &Diagnosis) -> Result<()> {
        let was_left_open = self.was_left_open;
        let pack_store = self.pack_store();
        let time = self.summary().time.timestamp();
        let is_writable = pack_store.is_writable();
        let needs_recovery = is_writable && (was_left_open || !diagnosis.was_in_step);
        if let Some(why) = &diagnosis.behind {
            log::error!("the journal's end is missing ({why}); the store is as it was at {time:.0}");
        } else if diagnosis.is_lossy {
            log::error!(
                "the end of the journal is damaged beyond repair; the store is as it was at {time:.0}, and later \
                 changes are lost"
            );
        } else if needs_recovery && (was_left_open || pack_store.is_local(&self.db.durable().segment.name())) {
            log::warn!("recovered the store as it was at its last commit, {time:.0}");
        }
        let is_crash = was_left_open && !diagnosis.is_journal_damaged && !self.has_gone_further()?;
        if is_writable {
            pack_store.disk().sync_folder("").doing("sync", "the store's folder")?;
            self.keep_standbys();
        }
        // Recover the journal first, as clearing the leftovers may commit to it.
        if diagnosis.is_journal_damaged {
            let may_be_of_value = diagnosis.is_lossy || diagnosis.is_journal_older;
            self.rewrite_journal(if may_be_of_value { OldSegments::SetAside } else { OldSegments::Delete })?;
        } else if needs_recovery {
            self.recover_journal(is_crash)?;
        }
        if is_writable && was_left_open {
            self.check_newest_packs()?;
        }
        self.clear_leftovers(is_crash)?;
        if needs_recovery {
            self.recover_packs(is_crash)?;
        }
        if is_writable && diagnosis.behind.is_some() { self.witness().dismiss() } else { Ok(()) }
    }
}

/// The last record of a killed writer may be only in the page cache, and must be durable before others build on it.
fn sync_segment(pack_store: &PackStore, segment: SegmentId) -> Result<()> {
    let disk = pack_store.disk();
    let Ok(file) = disk.open(&segment.name(), Open::Read) else { return Ok(()) };
    file.sync().and_then(|()| disk.sync_folder(SegmentId::FOLDER)).doing("sync", segment.name())
}

fn source(pack_store: &Arc<PackStore>, opening: Opening<'_>) -> Source {
    let reserve = Arc::new(Reserve::new(pack_store));
    let witness = Witness::new(pack_store, opening.store);
    Source {
        pack_store: Arc::clone(pack_store),
        store: opening.store,
        keys: opening.unlocked.map(|unlocked| unlocked.keys.clone()),
        admits_plain: opening.admits_plain().into(),
        reserve,
        witness,
        budget: opening.budget,
    }
}
