//! A whole store: creating it, opening its layers in order, and closing them.

mod change;
mod encryption;
pub mod folder;
mod keyless;
mod places;
mod spares;
mod volumes;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

pub use self::keyless::Keyless;
pub use self::volumes::Attaching;
use crate::budget::Budget;
use crate::chunks::{Chunks, Packer, Reader, Repairs};
use crate::crypto::Unlocked;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::meta::{self, Indexer, Inode, InodeId, Kind, Loss, Meta, Opening, Settings, Slack, Time};
use crate::pack::identity::{self, Identity, Version};
use crate::pack::{
    Access, Condition, ControlFile, Depth, FileSet, KeyFiles, PackStore, PackWriter, StoreId, key_files,
};
use crate::replication::{self, Approach, Found, Replication};
use crate::volume::local::Disk;
use crate::volume::{Caller, Connector, VolumeError};

pub const DEFAULT_CACHE_BYTES: usize = 160 << 20;

/// A commit waits no longer than this for volumes, as a closed file is promised to be durable within 5 s.
const BASE_PATIENCE: Duration = Duration::from_secs(1);
/// Fewer packs are read so quickly that their summaries are not worth the space.
const SUMMARISED_FROM: usize = 64;

/// How often a reader starts over because a writer on another machine was quicker.
const OPENING_TRIES: usize = 5;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub access: Access,
    /// The memory for the caches of chunks, frames, the index and blocks from volumes together.
    pub cache_bytes: usize,
    /// Whether to write to volumes of which too few are there to rule out another writer.
    pub degraded: bool,
    /// Whether to write to a store that has gone further than its journal shows.
    pub loss: Loss,
    /// How long new data waits for a volume, to be compared with old data that is there.
    pub base_patience: Duration,
    /// The number of packs from which the journal keeps their summaries.
    pub summarised_from: usize,
}

impl Options {
    pub fn new(access: Access) -> Self {
        Self {
            access,
            cache_bytes: DEFAULT_CACHE_BYTES,
            degraded: false,
            loss: Loss::Refused,
            base_patience: BASE_PATIENCE,
            summarised_from: SUMMARISED_FROM,
        }
    }

    pub fn budget(&self) -> Budget {
        Budget { cache_bytes: self.cache_bytes }
    }

    fn opening<'a>(&self, store: StoreId, unlocked: Option<&'a Unlocked>) -> Opening<'a> {
        Opening { store, unlocked, budget: self.budget(), loss: self.loss }
    }

    fn approach(&self) -> Approach {
        Approach { access: self.access, degraded: self.degraded, cache_bytes: self.budget().block_bytes() }
    }
}

pub struct Store {
    pub fs: Arc<Fs>,
    pub replication: Arc<Replication>,
    pub control: Arc<ControlFile>,
    /// `None` for a plain store.
    pub key_files: Option<Arc<KeyFiles>>,
    pub summarised_from: usize,
    /// Held for the length of a scrub.
    scrubbing: Mutex<()>,
    opener: Caller,
}

impl Store {
    /// Makes an empty store, whose root belongs to the user and the group in `owner`. With keys it is encrypted.
    pub fn create(
        disk: Arc<dyn Disk>,
        settings: Settings,
        (uid, gid): (u32, u32),
        unlocked: Option<&Unlocked>,
    ) -> Result<()> {
        let pack_store = Arc::new(PackStore::new(disk, Access::ReadWrite));
        let store = unlocked.map_or_else(StoreId::random, |unlocked| Ok(StoreId(unlocked.keys.store)))?;
        let version = Version::new(unlocked.is_some());
        unlocked.map_or(Ok(()), |unlocked| key_files::write(&pack_store, &unlocked.file))?;
        let now = Time::now();
        let root = Inode {
            kind: Kind::Folder,
            permissions: 0o755,
            uid,
            gid,
            links: 2,
            size: 0,
            detail: InodeId::ROOT.0,
            atime: now,
            mtime: now,
            ctime: now,
        };
        let opening = Options { cache_bytes: 8 << 20, ..Options::new(Access::ReadWrite) }.opening(store, unlocked);
        Meta::create(&pack_store, opening, Settings { version: version.clone(), ..settings }, root)?;
        Identity { version, ..Identity::new(store) }.write(&pack_store)
    }

    /// The right to scrub, which one caller has at a time.
    pub fn begin_scrub(&self) -> Result<MutexGuard<'_, ()>> {
        let running = || Error::InUse("a scrub of this store is running already; wait for it".to_owned());
        self.scrubbing.try_lock().ok_or_else(running)
    }

    pub fn is_scrubbing(&self) -> bool {
        self.scrubbing.is_locked()
    }

    /// Opens a store, and recovers it from any crash or damage. The caller has the store's lock. An encrypted store
    /// fails with [`Error::Locked`] unless its keys are given.
    pub fn open(
        disk: Arc<dyn Disk>,
        options: Options,
        unlocked: Option<&Unlocked>,
        connector: &Connector,
    ) -> Result<Self> {
        let local = PackStore::new(Arc::clone(&disk), options.access);
        let (store, mut identity) = identify(&local)?;
        match unlocked {
            None if identity.version.is_encrypted() || has_key_files(&local, store)? => return Err(Error::Locked),
            Some(known) if !identity.version.is_encrypted() || known.file.admits_plain_journal => {
                identity.version = Version::encrypted();
                // `encrypt` leaves the control file to the next opening, so this write does not count as a repair. If
                // it fails, `ControlFile::check` tries again and tells.
                if matches!(Identity::read(&local), Ok(Some(_))) {
                    drop(identity.write(&local));
                }
            }
            _ => {}
        }
        let connector = &places::connector_of(&*disk, &identity, connector);
        let disk = meta::redo_carried(disk, options.access, store)?;
        until_volumes_hold_still(|| {
            let (pack_store, found) =
                replication::open_pack_store(&disk, &mut identity, options.approach(), connector)?;
            let pack_store = Arc::new(pack_store);
            // The first error is the one to report, and a lease that stays runs out by itself.
            Self::on_pack_store(&pack_store, (store, identity.clone()), found, options, unlocked, connector)
                .inspect_err(|_| drop(replication::release_lease(&pack_store)))
        })
    }

    fn on_pack_store(
        pack_store: &Arc<PackStore>,
        (store, identity): (StoreId, Identity),
        found: Found,
        options: Options,
        unlocked: Option<&Unlocked>,
        connector: &Connector,
    ) -> Result<Self> {
        let unlocked = unlocked.map(|known| KeyFiles::newest(pack_store, known)).transpose()?;
        let meta = Arc::new(Meta::open(pack_store, options.opening(store, unlocked.as_ref()))?);
        let mut control = ControlFile::new(pack_store, meta.reserve(), identity);
        control.is_being_changed =
            !pack_store.is_writable() && unlocked.as_ref().is_some_and(|it| it.file.admits_plain_journal);
        let control = Arc::new(control);
        let key_files = unlocked.map(|unlocked| Arc::new(KeyFiles::new(pack_store, meta.reserve(), unlocked)));
        let chunks = Chunks::new(&meta, pack_writer(&meta), options.base_patience)?;
        let fs = Arc::new(Fs::new(meta, chunks));
        control.check(Depth::Data)?;
        key_files.iter().try_for_each(|key_files| key_files.check(Depth::Data))?;
        let replication = Arc::new(Replication::start(&fs, &control, key_files.clone(), found, connector)?);
        let opener = connector.caller.clone();
        let summarised_from = options.summarised_from;
        let store = Self { fs, replication, control, key_files, summarised_from, scrubbing: Mutex::new(()), opener };
        if store.key_files.is_some() && store.is_writable() {
            match store.seal_journal() {
                // The store must open on a full disk, so that room can be made.
                Ok(()) | Err(Error::Full) => {}
                Err(error) => return Err(error),
            }
        }
        if store.meta().was_left_open && store.is_writable() {
            store.fs.retire_lost_inode_numbers();
        }
        Ok(store)
    }

    /// What it takes to open the store again.
    pub fn unlocked(&self) -> Option<Unlocked> {
        self.key_files.as_ref()?.unlocked()
    }

    pub fn files(&self) -> &FileSet {
        &self.fs.meta.files
    }

    pub fn meta(&self) -> &Meta {
        &self.fs.meta
    }

    pub fn pack_store(&self) -> &PackStore {
        self.fs.meta.pack_store()
    }

    pub fn packer(&self) -> &Packer {
        self.fs.chunks.packer()
    }

    /// A reader with an empty cache of its own, so that it sees what the disk holds.
    pub fn cold_reader(&self, repairs: Repairs) -> Reader {
        self.fs.chunks.cold_reader(repairs)
    }

    pub fn is_writable(&self) -> bool {
        self.pack_store().is_writable()
    }

    /// Returns once everything so far is durable and has parity and a spare, and is on the volumes.
    pub fn sync(&self) -> Result<()> {
        self.replication.mend_volumes();
        self.announce_spares()?;
        self.fs.protect()?;
        self.ship_and_cover()
    }

    /// As [`Store::sync`], but parity for which the disk has no room is left until it has.
    pub fn sync_what_fits(&self) -> Result<()> {
        self.fs.commit()?;
        match self.sync() {
            Err(Error::Full) => self.ship_and_cover(),
            synced => synced,
        }
    }

    /// As [`Store::sync`], and leaves the store small. No change is accepted afterwards.
    pub fn close(&self) -> Result<()> {
        if !self.is_writable() {
            return Ok(());
        }
        // Settings cannot change once the store is shut. If this commit fails, the next says why.
        drop(self.fs.commit().and_then(|()| self.announce_spares()));
        self.fs.shut();
        self.replication.mend_volumes();
        self.fs.commit()?;
        // No more data can be accepted, so the reserve can go. The standbys keep the room that the next opening needs.
        self.meta().reserve().release_all();
        self.meta().keep_standbys();
        let trimmed = self.meta().trim_journal(Slack::Tight);
        let mut committer = self.meta().lock_journal();
        let protected = match self.packer().write_parity().and(committer.write_journal_parity()) {
            protected @ (Ok(()) | Err(Error::Full)) => protected,
            Err(error) => return Err(error),
        };
        // Everything is durable by now. A store that is not left in good order gets its parity when it is next opened.
        let tidy = |indexer: Indexer<'_>| {
            indexer.pack_index()?;
            indexer.save_index()?;
            protected?;
            indexer.leave()
        };
        if let Err(error) = trimmed.and_then(|()| self.meta().lock_indexer()).and_then(tidy) {
            log::warn!("the store is saved, but could not be tidied: {error}");
        }
        drop(committer);
        // If shipping fails, keep the lease: until it runs out, no other writer can overtake the changes that were not
        // sent.
        self.replication.ship()?;
        match self.update_spares_briefly() {
            Ok(true) => self.replication.ship()?,
            Ok(false) => {}
            Err(error) => log::warn!("the store is saved, but its spares are not up to date: {error}"),
        }
        replication::release_lease(self.pack_store())
    }
}

fn identify(pack_store: &PackStore) -> Result<(StoreId, Identity)> {
    let has_volumes = pack_store.local_len(replication::MARKER_FILE)?.is_some();
    // A control file without parity may have rotted unnoticed, so a plain store then takes its id from the journal or
    // the index. A store on volumes has no other record of where those are, and must trust the file.
    if let Some((identity, condition)) = Identity::read(pack_store)?
        && let Some(store) = identity.store()
        && (condition != Condition::NoParity || has_volumes || identity.volumes.is_some())
    {
        return Ok((store, identity));
    }
    if has_volumes {
        return Err(Error::Failed(format!(
            "the store's {}, which names its volumes, is lost; nothing was changed; `mendfs attach` a new folder to them",
            identity::FILE
        )));
    }
    let store = match meta::newest_record(pack_store)? {
        Some((store, _)) => Some(store),
        None => key_files::in_folder(pack_store)?.first().map(|file| StoreId(file.store)),
    };
    let store = store.or_else(|| meta::store_id_in_index(pack_store)).ok_or_else(|| {
        Error::Failed(format!(
            "the store's {}, journal and index are all damaged or missing; nothing was changed; restore one from a copy",
            identity::FILE
        ))
    })?;
    Ok((store, Identity::new(store)))
}

fn has_key_files(pack_store: &PackStore, store: StoreId) -> Result<bool> {
    Ok(key_files::in_folder(pack_store)?.iter().any(|file| file.store == store.0))
}

fn until_volumes_hold_still<T>(mut open: impl FnMut() -> Result<T>) -> Result<T> {
    for _ in 1..OPENING_TRIES {
        match open() {
            Err(Error::Volumes(VolumeError::MovedOn)) => {}
            outcome => return outcome,
        }
    }
    open()
}

fn pack_writer(meta: &Meta) -> PackWriter {
    let pack_store = meta.pack_store();
    let newest = meta.files.last_pack().max(pack_store.last_published_pack());
    let may_grow = pack_store.may_resume_files() && newest > meta.summary().health.sealed_through;
    let is_compacted = meta.pack(newest).is_some_and(|info| info.level.is_some());
    let last = meta.files.pack(newest).filter(|_| may_grow && !is_compacted);
    PackWriter::new(Arc::clone(pack_store), meta.writer, newest, last, meta.reserve().pack_bytes(), meta.budget())
}
