//! A whole store: creating it, opening its layers in order, and closing them.

mod claimant;
pub mod folder;
mod places;
mod ship;
mod volumes;

use std::sync::Arc;

use parking_lot::Mutex;

use self::ship::Shipping;
pub use self::volumes::Description;
use crate::chunks::{Chunks, Packer, Reader, Repairs};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::meta::{Inode, InodeId, Kind, Loss, Meta, Opening, Settings, Slack, Time, Tree, find_store_id};
use crate::pack::identity::{self, Identity};
use crate::pack::{Access, Condition, Depth, FileId, PackGrowth, PackStore, PackWriter, SegmentId, StoreId};
use crate::volume::local::Disk;
use crate::volume::{Caller, Connector, VolumeError};

pub const DEFAULT_CACHE_BYTES: usize = 160 << 20;

/// How often a reader starts over because a writer on another machine was quicker.
const OPENING_TRIES: usize = 5;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub access: Access,
    /// For chunks, frames, the index and blocks from volumes together.
    pub cache_bytes: usize,
    /// Whether to write to volumes of which too few are there to rule out another writer.
    pub degraded: bool,
    /// Whether to write to a store that has gone further than its journal shows.
    pub loss: Loss,
}

impl Options {
    pub fn new(access: Access) -> Self {
        Self { access, cache_bytes: DEFAULT_CACHE_BYTES, degraded: false, loss: Loss::Refused }
    }

    pub fn index_cache_bytes(&self) -> usize {
        self.cache_bytes / 16 * 3
    }

    fn block_cache_bytes(&self) -> usize {
        self.cache_bytes / 8
    }
}

pub struct Store {
    pub fs: Fs,
    /// Held to move chunks out of a pack, and to keep them from being moved.
    pub moving: Mutex<()>,
    /// Held for the length of a scrub.
    pub scrubbing: Mutex<()>,
    pub mirroring: Mutex<()>,
    identity: Mutex<Identity>,
    opener: Caller,
    /// Held while files go to the volumes.
    round: Mutex<()>,
    shipping: Mutex<Shipping>,
    /// Whether the folder had journal that the volumes lacked when it was opened.
    had_tail: bool,
}

impl Store {
    /// Makes an empty store, whose root belongs to the user and the group in `owner`.
    pub fn create(disk: Arc<dyn Disk>, settings: Settings, (uid, gid): (u32, u32)) -> Result<()> {
        let pack_store = Arc::new(PackStore::new(disk, Access::ReadWrite));
        let store = StoreId::random()?;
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
        Meta::create(&pack_store, Opening::new(store, 1 << 20), settings, root)?;
        Identity::new(store).write(&pack_store)
    }

    /// Recovers from whatever has happened to it. The caller has its lock.
    pub fn open(disk: Arc<dyn Disk>, options: Options) -> Result<Self> {
        Self::open_by(disk, options, &Connector::default())
    }

    /// As [`Store::open`], with another way to its volumes.
    pub fn open_by(disk: Arc<dyn Disk>, options: Options, connector: &Connector) -> Result<Self> {
        let (store, identity) = identify(&PackStore::new(Arc::clone(&disk), options.access))?;
        let connector = &places::connector_of(&*disk, &identity, connector);
        until_volumes_hold_still(|| {
            let (pack_store, is_overtaken) = volumes::open_pack_store(&disk, &identity, options, connector)?;
            let pack_store = Arc::new(pack_store);
            let opened = Self::on_pack_store(&pack_store, store, identity.clone(), options, connector);
            match (&opened, pack_store.remote()) {
                (Ok(store), _) if is_overtaken => {
                    store.shipping.lock().trouble = Some(VolumeError::Overtaken.to_string())
                }
                // The first error is the one to report, and a lease that stays runs out by itself.
                (Err(_), Some(remote)) => drop(remote.stripe.release()),
                _ => {}
            }
            opened
        })
    }

    fn on_pack_store(
        pack_store: &Arc<PackStore>,
        store: StoreId,
        identity: Identity,
        options: Options,
        connector: &Connector,
    ) -> Result<Self> {
        let (generation, block_cache_bytes) =
            pack_store.remote().map_or((0, 0), |remote| (remote.generation, options.block_cache_bytes()));
        let had_tail = pack_store.remote().is_some()
            && pack_store.list::<SegmentId>()?.last().is_some_and(|last| pack_store.remote_for(&last.name()).is_none());
        let opening = Opening { store, generation, cache_bytes: options.index_cache_bytes(), loss: options.loss };
        let meta = Arc::new(Meta::open(pack_store, opening)?);
        let writer = pack_writer(&meta.lock_tree(), pack_store, opening);
        let chunks = Chunks::new(&meta, writer, options.cache_bytes - opening.cache_bytes - block_cache_bytes)?;
        let store = Self {
            fs: Fs::new(meta, chunks),
            moving: Mutex::new(()),
            scrubbing: Mutex::new(()),
            mirroring: Mutex::new(()),
            identity: Mutex::new(identity),
            opener: connector.caller.clone(),
            round: Mutex::new(()),
            shipping: Mutex::default(),
            had_tail,
        };
        store.check_identity(Depth::Data)?;
        if store.is_writable() {
            store.catch_up_volumes()?;
            if let Some(remote) = pack_store.remote() {
                store.remember_sites(&remote.stripe, |address| !connector.borrowed.contains(address));
            }
        }
        Ok(store)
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
        self.pack_store().access() == Access::ReadWrite
    }

    /// Whether both copies of the control file are as they should be.
    pub fn has_sound_identity(&self) -> Result<bool> {
        self.is_on_disk(&self.identity.lock())
    }

    fn is_on_disk(&self, identity: &Identity) -> Result<bool> {
        Ok(Identity::read(self.pack_store())?.is_some_and(|found| found == (identity.clone(), Condition::Sound)))
    }

    /// Writes the control file anew if either of its copies is damaged.
    pub fn check_identity(&self, depth: Depth) -> Result<()> {
        let right = self.identity.lock();
        if self.is_on_disk(&right)? {
            return Ok(());
        }
        let may_write = self.is_writable() && depth != Depth::DryScrub;
        match may_write.then(|| self.meta().reserve().spend(|| right.write(self.pack_store()))) {
            Some(Ok(())) => self.pack_store().note_rewritten(identity::FILE),
            None | Some(Err(Error::Full)) => self.pack_store().note_damage(identity::FILE),
            Some(Err(error)) => return Err(error),
        }
        Ok(())
    }

    /// Returns once everything so far is durable and has parity and is on the volumes.
    pub fn sync(&self) -> Result<()> {
        self.mend_volumes();
        self.fs.protect()?;
        self.ship()
    }

    /// As [`Store::sync`], but parity for which the disk has no room is left until it has.
    pub fn sync_what_fits(&self) -> Result<()> {
        self.fs.commit()?;
        match self.sync() {
            Err(Error::Full) => self.ship(),
            synced => synced,
        }
    }

    /// As [`Store::sync`], and leaves the store small. No change is accepted afterwards.
    pub fn close(&self) -> Result<()> {
        if !self.is_writable() {
            return Ok(());
        }
        self.fs.shut();
        self.mend_volumes();
        self.fs.commit()?;
        // Nothing more can be accepted, and the spares keep what the next opening needs.
        self.meta().reserve().release_all();
        self.meta().keep_spares();
        let trimmed = self.meta().trim_journal(Slack::Tight);
        let mut committer = self.meta().committer();
        let protected = match self.fs.chunks.packer().write_parity().and(committer.write_journal_parity()) {
            protected @ (Ok(()) | Err(Error::Full)) => protected,
            Err(error) => return Err(error),
        };
        // Everything is durable by now. A store that is not left in good order gets its parity when it is next opened.
        if let Err(error) = trimmed
            .and_then(|()| committer.pack_index())
            .and_then(|()| committer.save_index())
            .and(protected)
            .and_then(|()| committer.leave())
        {
            log::warn!("the store is saved, but could not be tidied: {error}");
        }
        drop(committer);
        // If this fails the lease stays, and keeps other writers from overtaking us for a while.
        self.ship()?;
        Ok(self.pack_store().remote().map_or(Ok(()), |remote| remote.stripe.release())?)
    }
}

fn identify(pack_store: &PackStore) -> Result<(StoreId, Identity)> {
    let has_volumes = pack_store.local_len(volumes::MARKER_FILE)?.is_some();
    // Without its copy, nothing tells whether it has rotted, and the journal knows better.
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
    let store          = find_store_id(pack_store)?.ok_or_else(|| {
        Error::Failed(format!(
            "the store's {}, journal and index are all damaged or missing; nothing was changed; restore one from a copy",
            identity::FILE
        ))
    })?;
    Ok((store, Identity::new(store)))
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

fn pack_writer(tree: &Tree<'_>, pack_store: &Arc<PackStore>, opening: Opening) -> PackWriter {
    let on_volumes = pack_store.remote().map(|remote| remote.manifest().last_pack).unwrap_or_default();
    let newest = tree.summary().next.last_pack.max(on_volumes);
    let may_grow = pack_store.remote().is_none() && newest > tree.summary().health.sealed_through;
    let last = tree.packs().get(&newest).map(|info| PackGrowth { pack: newest, len: info.len, parity: info.parity });
    PackWriter::new(Arc::clone(pack_store), opening.store, opening.generation, newest, last.filter(|_| may_grow))
}
