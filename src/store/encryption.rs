//! Finding a store's keys, changing its passwords, and the first steps of encrypting it.
//!
//! `encrypt` writes the key files first. From then on the store opens only with the keys, and all that is written is
//! sealed. The next writer to open it seals the index and the journal; `upkeep/encrypt.rs` does the packs.

use std::sync::Arc;

use super::{Store, identify, places};
use crate::crypto::KeyFile;
use crate::error::{Error, Result};
use crate::meta::{Change, Settings};
use crate::pack::identity::Feature;
use crate::pack::{Access, KeyFiles, PackStore, key_files};
use crate::volume::local::Disk;
use crate::volume::{Address, Connector};

impl Store {
    /// Every key file of a store that is not open, from its folder and its volumes. Nothing is written.
    pub fn find_key_files(disk: Arc<dyn Disk>, connector: &Connector) -> Result<Vec<KeyFile>> {
        let pack_store = PackStore::new(Arc::clone(&disk), Access::ReadOnly);
        let (store, identity) = identify(&pack_store)?;
        let mut files = key_files::in_folder(&pack_store)?;
        if let Some(volumes) = &identity.volumes {
            let stripe =
                places::connector_of(&*disk, &identity, connector).open(&volumes.current.addresses, Some(store.0));
            match stripe.map_err(Error::from).and_then(|stripe| key_files::on_volumes(&stripe)) {
                Ok(more) => files.extend(more),
                Err(error) if files.is_empty() => return Err(error),
                // Opening the store will tell what is wrong with its volumes.
                Err(_) => {}
            }
        }
        files.retain(|file| file.store == store.0);
        Ok(files)
    }

    /// Whether the control file of a store that is not open says that it is encrypted.
    pub fn is_marked_encrypted(disk: Arc<dyn Disk>) -> Result<bool> {
        Ok(identify(&PackStore::new(disk, Access::ReadOnly))?.1.version.is_encrypted())
    }

    fn require_key_files(&self) -> Result<&KeyFiles> {
        let plain = || Error::Failed("the store is not encrypted; `mendfs encrypt` encrypts it".to_owned());
        self.key_files.as_deref().ok_or_else(plain)
    }

    /// Makes `next` the store's key file, and returns a line for each place that may keep an older one.
    pub fn replace_key_file(&self, next: KeyFile) -> Result<Vec<String>> {
        self.require_key_files()?.replace(next)?;
        let mut places = self.replication.send_key_file().map_err(|error| {
            Error::Failed(format!(
                "the passwords are changed in the store's folder, but not yet on its volumes; run `mendfs sync`: {error}"
            ))
        })?;
        let mirrors = self.control.identity().places.mirrors;
        let names = mirrors.iter().map(|mirror| Address::list(&mirror.volumes));
        places.extend(names.map(|mirror| format!("the mirror on {mirror}, until it is mirrored again")));
        Ok(places)
    }

    /// Gives a plain store its key files. It must be closed next, and opened again with the keys.
    pub fn begin_encrypting(&self, file: &KeyFile) -> Result<()> {
        self.pack_store().require_writable()?;
        if self.key_files.is_some() || file.store != self.meta().store_id().0 {
            return Err(Error::InUse("the store has changed meanwhile; run the command again".to_owned()));
        }
        self.replication.require_all_volumes()?;
        self.meta().reserve().spend(|| key_files::write(self.pack_store(), file))
    }

    /// Seals the journal of a store that is being encrypted, unless that is done.
    pub fn seal_journal(&self) -> Result<()> {
        let key_files = self.require_key_files()?;
        let Some(mut unlocked) = key_files.unlocked().filter(|it| it.file.admits_plain_journal) else { return Ok(()) };
        self.fs.commit_with(|meta| {
            // A catalog gives names away, so publishing takes a new consent.
            let publish = Vec::new();
            let old = meta.summary().settings;
            let settings =
                Settings { version: old.version.with(Feature::Encryption), is_encrypting: true, publish, ..old };
            Ok(vec![Change::Settings(settings.into())])
        })?;
        self.meta().seal_journal()?;
        unlocked.change(|file| file.admits_plain_journal = false);
        key_files.replace(unlocked.file)
    }
}
