//! An encrypted store as a machine without the key has it: files that can be checked, repaired and copied.
//!
//! Nothing that it reads is authenticated. So it deletes nothing, cuts nothing, and recovers no crash.

use std::sync::Arc;

use super::{Options, identify, places};
use crate::error::{Error, Result};
use crate::meta::{Outline, WAL_FILE};
use crate::pack::identity::Version;
use crate::pack::{Access, ControlFile, Depth, FileId, FileSet, KeyFiles, PackStore, Reserve, StoreId, Witness};
use crate::progress::Watch;
use crate::replication::{self, MirrorPlan, Mirrored, Mirroring, Sender};
use crate::volume::local::{Disk, Open};
use crate::volume::{Caller, Connector, VolumeError};

pub struct Keyless {
    pub id: StoreId,
    pub pack_store: Arc<PackStore>,
    pub reserve: Arc<Reserve>,
    pub control: ControlFile,
    pub key_files: KeyFiles,
}

impl Keyless {
    /// Runs `work` on a store whose lock the caller has. If another machine writes to its volumes, it is only read.
    pub fn with<T>(
        disk: Arc<dyn Disk>,
        access: Access,
        connector: &Connector,
        work: impl FnOnce(&Self) -> Result<T>,
    ) -> Result<T> {
        let (id, mut identity) = identify(&PackStore::new(Arc::clone(&disk), access))?;
        identity.version = Version::encrypted();
        let connector = &places::connector_of(&*disk, &identity, connector);
        let disk = crate::meta::redo_carried(disk, access, id)?;
        let mut open =
            |access| replication::open_pack_store(&disk, &mut identity, Options::new(access).approach(), connector);
        let (pack_store, _) = match open(access) {
            Err(why @ (Error::InUse(_) | Error::Volumes(VolumeError::NoMajority { .. }))) => {
                log::warn!("going on without changing the store: {why}");
                open(Access::ReadOnly)?
            }
            opened => opened?,
        };
        let pack_store = Arc::new(pack_store);
        let reserve = Arc::new(Reserve::new(&pack_store));
        let control = ControlFile::new(&pack_store, &reserve, identity);
        let outcome = KeyFiles::without_keys(&pack_store, &reserve, id)
            .and_then(|key_files| work(&Self { id, pack_store: Arc::clone(&pack_store), reserve, control, key_files }));
        let released = if pack_store.is_writable() { replication::release_lease(&pack_store) } else { Ok(()) };
        outcome.and_then(|outcome| released.map(|()| outcome))
    }

    /// Which files make up the store. `None` if the journal is too damaged to tell.
    pub fn outline(&self, depth: Depth) -> Result<Option<Outline>> {
        let mut outline = Outline::read(&self.pack_store, self.id, depth)?;
        if let Some(Outline { is_cut_short, end, .. }) = &mut outline {
            *is_cut_short |= Witness::new(&self.pack_store, self.id).evidence_beyond(*end).is_some();
        }
        Ok(outline)
    }

    /// Whether the last writer crashed, so that the newest files may rightly lack parity.
    pub fn was_left_open(&self) -> Result<bool> {
        Ok(self.pack_store.local_len(WAL_FILE)?.is_some())
    }

    pub fn connector(&self, caller: Caller) -> Connector {
        places::connector_for(caller, &self.control, &self.pack_store)
    }

    pub fn mirror(&self, plan: &MirrorPlan, to: &Connector, watch: Watch<'_>) -> Result<Mirrored> {
        let outline = self.outline(Depth::Data)?.filter(|outline| !outline.is_cut_short).ok_or_else(|| {
            Error::Failed(
                "the store's journal is damaged; nothing was sent; scrub it with the password first".to_owned(),
            )
        })?;
        // The last record of a killed writer may be only in the page cache, and the mirror must not get ahead of the
        // disk. A segment that cannot be synced is on read-only media, or on the volumes.
        drop(self.pack_store.disk().open(&outline.end.segment.name(), Open::Read).and_then(|file| file.sync()));
        let files = FileSet::new(&self.pack_store, outline.listing.clone());
        let sender = Sender { files: &files, store: self.id, key_files: Some(&self.key_files) };
        Mirroring { sender, control: &self.control }.run_without_key(&outline, plan, to, watch)
    }
}
