//! Looking after a store's volumes: their part of a scrub, and replacing one.

use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};

use super::Replication;
use crate::error::{Error, Result};
use crate::pack::{FileId, KeyFiles, PackId, PackStore, Remote, SegmentId};
use crate::progress::{GoOn, Progress, Watch};
use crate::volume::stripe::label::Label;
use crate::volume::stripe::{self, Replaced};
use crate::volume::{Address, Connector, Expect, VolumeError};

/// An outcome, and what is to be said of the store's volumes beside it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Warned<T> {
    #[serde(flatten)]
    pub outcome: T,
    #[serde(default)]
    pub warnings: Vec<String>,
}

/// What is said when a volume has been adopted, and too few are found yet to use the store.
pub const MORE_HAVE_MOVED: &str = "the store needs more of its volumes; replace the others that have moved";

pub fn no_volumes() -> Error {
    Error::Failed("this store has no volumes; `mendfs volume add` moves it onto some".to_owned())
}

/// The start of a scrub: the labels, the manifest, the key files, and the files that a volume missed while it was away.
pub fn check_volumes(
    pack_store: &PackStore,
    key_files: Option<&KeyFiles>,
    repair: bool,
    go_on: GoOn<'_>,
) -> Result<()> {
    let Some(remote) = pack_store.remote() else { return Ok(()) };
    let labels = remote.stripe.check_labels(repair);
    pack_store.findings.note_checked("label", &labels);
    remote.relist()?;
    for name in remote.lagging().into_iter().chain([remote.manifest_name()]) {
        go_on()?;
        pack_store.check_fragments(&name, repair)?;
    }
    key_files.map_or(Ok(()), |key_files| key_files.check_on_volumes(repair))
}

/// The end of a scrub: a volume that is out counts as damage that remains.
pub fn absent_volumes(pack_store: &PackStore) -> impl Iterator<Item = String> {
    pack_store.remote().into_iter().flat_map(|remote| remote.stripe.absent()).map(|volume| volume.name())
}

impl Replication {
    /// Adds a warning for each volume on which deleting frees nothing.
    pub fn warn_of_versions<T>(&self, outcome: Result<T>) -> Result<Warned<T>> {
        let outcome = outcome?;
        let warnings = self.pack_store().remote().into_iter().flat_map(|remote| remote.stripe.versioning_warnings());
        Ok(Warned { outcome, warnings: warnings.map(|warning| format!("warning: {warning}")).collect() })
    }

    pub(super) fn require_remote(&self) -> Result<&Remote> {
        self.pack_store().remote().map(|remote| &**remote).ok_or_else(no_volumes)
    }

    /// Fails unless every volume answers now, and no change of volumes is under way.
    pub fn require_all_volumes(&self) -> Result<()> {
        if self.is_moving() {
            let why = "the store's volumes are being changed; let that end, and run the command again";
            return Err(Error::InUse(why.to_owned()));
        }
        self.pack_store().remote().inspect(|remote| remote.stripe.probe());
        absent_volumes(self.pack_store()).next().map_or(Ok(()), |volume| {
            Err(Error::Failed(format!("{volume} is away; bring it back or replace it, and run the command again")))
        })
    }

    /// Removes the parts of packs and segments that earlier writers were sending when they crashed.
    pub fn remove_old_drafts(&self) -> Result<()> {
        let Some(remote) = self.pack_store().remote() else { return Ok(()) };
        Ok([PackId::FOLDER, SegmentId::FOLDER]
            .iter()
            .try_for_each(|folder| remote.stripe.remove_others_drafts(folder))?)
    }

    pub fn replace_volume(
        &self,
        old: &Address,
        new: &Address,
        connector: &Connector,
        watch: Watch<'_>,
    ) -> Result<Warned<Replaced>> {
        let remote = self.require_remote()?;
        self.pack_store().require_writable()?;
        let connector =
            &connector.in_slot(self.control.identity().volumes.map(|it| it.current.slot).unwrap_or_default());
        if !matches!(Label::read(&*connector.connect(new)), Ok(Some(_))) {
            connector.require_mounted(new, Expect::KnownAndListed)?;
        }
        let mut failure = None;
        let replaced = remote.stripe.replace(old, connector.place(new), &mut |stripe::Progress { done, total }| {
            failure = watch(Progress { done, total }).and_then(|()| remote.keep_lease()).err();
            if failure.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        let replaced = failure.map_or(replaced.map_err(Error::from), Err)?;
        self.control.note_volumes(&remote.stripe, new)?;
        match remote.relist() {
            Err(Error::Volumes(VolumeError::TooFew { .. })) if replaced.adopted => {
                Ok(Warned { outcome: replaced, warnings: vec![MORE_HAVE_MOVED.to_owned()] })
            }
            listed => self.warn_of_versions(listed.map(|()| replaced)),
        }
    }
}
