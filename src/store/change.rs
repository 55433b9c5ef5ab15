//! Changes a store's volumes. The switch to the new set is made on a closed store, and takes no key.

use std::sync::Arc;

use super::{Keyless, Options, Store, identify, places};
use crate::error::{Error, Result};
use crate::meta::Change;
use crate::pack::identity::Feature;
use crate::pack::{Access, Depth, FileSet, PackStore, require_latest_manifest};
use crate::progress::Watch;
use crate::replication::{self, Beginning, Sender, VolumeChange};
use crate::volume::Connector;
use crate::volume::local::Disk;

impl Store {
    /// Checks a change while the store is open. `None` if the store is to be closed for [`Store::change_volumes`].
    pub fn prepare_change(&self, change: &VolumeChange, connector: &Connector) -> Result<Option<Beginning>> {
        self.pack_store().require_writable()?;
        self.fs.commit()?;
        let identity = self.control.identity();
        if let Err(beginning) = change.plan(self.pack_store(), &identity, &self.replication.reconnector(connector))? {
            return Ok(Some(beginning));
        }
        if identity.volumes.is_none() {
            self.files().require_all_packs()?;
        }
        // A plain store's way to volumes is one that every release knows.
        if identity.volumes.is_some() && !self.meta().settings().version.has(Feature::Sets) {
            self.fs.commit_with(|meta| Ok(vec![Change::adding_feature(&meta.summary().settings, Feature::Sets)]))?;
        }
        Ok(None)
    }

    /// Ties a closed store to its new volumes. The caller has its lock. Whoever writes to it next moves the files.
    pub fn change_volumes(disk: Arc<dyn Disk>, change: &VolumeChange, connector: &Connector) -> Result<Beginning> {
        let (store, mut identity) = identify(&PackStore::new(Arc::clone(&disk), Access::ReadOnly))?;
        let connector = &places::connector_of(&*disk, &identity, connector);
        // Removing a dead disk is how a store on two gets its majority back.
        let options = Options { degraded: !change.remove.is_empty(), ..Options::new(Access::ReadWrite) };
        let (pack_store, _) = replication::open_pack_store(&disk, &mut identity, options.approach(), connector)?;
        let is_encrypted = identity.version.is_encrypted();
        let begin = || {
            require_latest_manifest(&pack_store, store)?;
            let mirror = pack_store.is_mirror().then(|| "this was a mirror, and is now a store of its own".to_owned());
            let mut warnings = match change.plan(&pack_store, &identity, connector)? {
                Ok(plan) => plan.begin(&pack_store, identity, connector)?,
                Err(beginning) => return Ok(beginning),
            };
            warnings.retain(|warning| !is_encrypted || warning.holds_if_encrypted());
            Ok(Beginning::Begun(
                warnings.iter().map(ToString::to_string).chain(mirror).map(|it| format!("warning: {it}")).collect(),
            ))
        };
        let begun = begin();
        // A lease that stays runs out by itself, and keeps nobody from the new set.
        drop(replication::release_lease(&pack_store));
        begun
    }
}

impl Keyless {
    /// Moves the files to the store's current volumes, and returns warnings.
    pub fn finish_move(&self, watch: Watch<'_>) -> Result<Vec<String>> {
        let outline = self.outline(Depth::Data)?.filter(|outline| !outline.is_cut_short).ok_or_else(|| {
            Error::Failed("the store's journal is damaged; nothing was moved; scrub it with the password".to_owned())
        })?;
        // Files that a crash has left unfinished must not reach the volumes, where they would never change again.
        if self.was_left_open()? && self.pack_store.published_segments().is_empty() {
            return Err(Error::Password(
                "the store was not closed in good order, so moving it out of its folder takes the password".to_owned(),
            ));
        }
        require_latest_manifest(&self.pack_store, self.id)?;
        let files = FileSet::new(&self.pack_store, outline.listing.clone());
        if self.pack_store.published_segments().is_empty() {
            files.require_all_packs()?;
        }
        Sender { files: &files, store: self.id, key_files: Some(&self.key_files) }
            .finish_move_without_key(&outline, watch)
    }
}
