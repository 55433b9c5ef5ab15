//! Looking after a store's volumes: their state, their part of a scrub, and replacing one.

use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};

use super::{GoOn, Progress, Watch};
use crate::error::{Error, Result};
use crate::pack::Remote;
use crate::store::{Description, Store};
use crate::volume::stripe::label::Label;
use crate::volume::stripe::{self, Replaced, State, VolumeStatus};
use crate::volume::{Address, Connector, Expect, VolumeError};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    #[serde(flatten)]
    pub description: Description,
    pub volumes: Vec<VolumeStatus>,
    /// Files of which a volume that is online lacks its part.
    pub lagging_files: usize,
    /// What only the store's folder has so far.
    pub unsent_bytes: u64,
    /// Why that is not being sent.
    pub trouble: Option<String>,
}

impl Report {
    /// What a person should look at, and what to do.
    pub fn concerns(&self) -> Vec<String> {
        let mut concerns: Vec<String> = self.volumes.iter().filter_map(absence).collect();
        if !concerns.is_empty() {
            let away = concerns.len();
            let tolerate = self.description.tolerate;
            concerns.push(format!("degraded: {away} of the {} volumes are out, and {tolerate} may be (bring them back, or run `mendfs volume replace`)", self.description.count));
        }
        if self.lagging_files > 0 {
            concerns.push(format!("a volume is lagging by {} files (run `mendfs scrub`)", self.lagging_files));
        }
        concerns.extend(self.trouble.iter().map(|why| format!("changes are not reaching the volumes: {why}")));
        concerns
    }
}

/// An outcome, and what is to be said of the store's volumes beside it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Warned<T> {
    #[serde(flatten)]
    pub outcome: T,
    #[serde(default)]
    pub warnings: Vec<String>,
}

/// Adds a warning for each volume on which deleting frees nothing.
pub fn warn_of_versions<T>(store: &Store, outcome: Result<T>) -> Result<Warned<T>> {
    let outcome = outcome?;
    let warnings = store.pack_store().remote().into_iter().flat_map(|remote| remote.stripe.versioning_warnings());
    Ok(Warned { outcome, warnings: warnings.map(|warning| format!("warning: {warning}")).collect() })
}

/// What is said when a volume has been adopted, and too few are found yet to use the store.
pub const MORE_HAVE_MOVED: &str = "the store needs more of its volumes; replace the others that have moved";

fn absence(volume: &VolumeStatus) -> Option<String> {
    Some(format!("{} is {}: {}", volume.name(), volume.state, volume.reason.as_ref()?))
}

/// `None` for a plain store. It looks at every volume.
pub fn report(store: &Store) -> Result<Option<Report>> {
    let Some(remote) = store.pack_store().remote() else { return Ok(None) };
    remote.stripe.probe();
    // If too few answer, their states say so.
    drop(store.look_at_volumes());
    let unsent_bytes = store.unsent_bytes()?;
    let is_stranded = !store.is_writable() && unsent_bytes > 0;
    let stranded = || is_stranded.then(|| "they wait in the store's folder; run `mendfs sync`".to_owned());
    Ok(Some(Report {
        description: Description::of(&remote.stripe),
        volumes: remote.stripe.status(),
        lagging_files: remote.lagging().len(),
        unsent_bytes,
        trouble: store.shipping_trouble().or_else(stranded),
    }))
}

fn remote(store: &Store) -> Result<&Remote> {
    let remote = store.pack_store().remote().map(|remote| &**remote);
    remote.ok_or_else(|| Error::Failed("this store has no volumes; `mendfs mirror` copies it to some".to_owned()))
}

pub fn list(store: &Store) -> Result<Option<Report>> {
    remote(store).and_then(|_| report(store))
}

/// The start of a scrub: the labels, the manifest, and the files that a volume missed while it was away.
pub(super) fn check(store: &Store, repair: bool, go_on: GoOn<'_>) -> Result<()> {
    let Some(remote) = store.pack_store().remote() else { return Ok(()) };
    let labels = remote.stripe.check_labels(repair);
    store.pack_store().note_checked("label", &labels);
    remote.relist()?;
    for name in remote.lagging().into_iter().chain([remote.manifest_name()]) {
        go_on()?;
        store.pack_store().check_fragments(&name, repair)?;
    }
    Ok(())
}

/// The end of a scrub: a volume that is out counts as damage that remains.
pub(super) fn absent(store: &Store) -> impl Iterator<Item = String> {
    let volumes = store.pack_store().remote().into_iter().flat_map(|remote| remote.stripe.status());
    volumes.filter(|volume| volume.state != State::Online).map(|volume| volume.name())
}

pub fn replace(
    store: &Store,
    old: &Address,
    new: &Address,
    connector: &Connector,
    watch: Watch<'_>,
) -> Result<Warned<Replaced>> {
    let remote = remote(store)?;
    store.pack_store().require_writable()?;
    if !matches!(Label::read(&*connector.connect(new)), Ok(Some(_))) {
        connector.require_mounted(new, Expect::KnownAndListed)?;
    }
    let mut failure = None;
    let replaced = remote.stripe.replace(old, connector.place(new), &mut |stripe::Progress { done, total }| {
        failure = watch(Progress { done, total }).and_then(|()| remote.keep_lease()).err();
        if failure.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    let replaced = failure.map_or(replaced.map_err(Error::from), Err)?;
    store.note_volumes(&remote.stripe, new)?;
    match remote.relist() {
        Err(Error::Volumes(VolumeError::TooFew { .. })) if replaced.adopted => {
            Ok(Warned { outcome: replaced, warnings: vec![MORE_HAVE_MOVED.to_owned()] })
        }
        listed => warn_of_versions(store, listed.map(|()| replaced)),
    }
}
