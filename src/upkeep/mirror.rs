//! Copies a store to other volumes, where it is a store of its own.
//!
//! The copy is of one instant, whose files are pinned meanwhile. It replaces the previous copy in
//! one step, when all of it is there, so a run that is cut short leaves that copy as it was.

use serde::{Deserialize, Serialize};

use super::{Progress, Watch};
use crate::error::{Error, Result};
use crate::meta::{Change, Health};
use crate::pack::{FileId, Head, Parcel, Remote, StoreId};
use crate::store::{Description, Manifest, Store};
use crate::volume::stripe::{State, Warning};
use crate::volume::{Expect, Reach, Scheme, Stripe, VolumeError};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mirrored {
    /// Of packs and journal, before parity and erasure coding.
    pub sent_bytes: u64,
    pub total_bytes: u64,
    #[serde(flatten)]
    pub description: Description,
    pub warnings: Vec<String>,
}

/// What to do about volumes that hold no mirror.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IfAbsent {
    Create,
    Fail,
}

pub fn mirror(
    store: &Store,
    scheme: &Scheme,
    if_absent: IfAbsent,
    reach: &Reach,
    watch: Watch<'_>,
) -> Result<Mirrored> {
    let _alone = store
        .mirroring
        .try_lock()
        .ok_or_else(|| Error::InUse("this store is being mirrored already; wait for it".to_owned()))?;
    store.meta().require_latest()?;
    let (stripe, warnings) = open_or_create(store, scheme, if_absent, reach)?;
    store.remember_sites(&stripe, |_| true);
    let generation = stripe.acquire(&store.mirror_claimant()?)?;
    let target = Remote::open(stripe, generation, 0, (None, None))?;
    let copied = copy(store, &target, watch);
    let released = target.stripe.release();
    let (sent_bytes, total_bytes) = copied?;
    released?;
    let absent = target.stripe.status().into_iter().filter(|volume| volume.state != State::Online).map(|volume| {
        format!("{} is left out ({}); mirror again when it is back", volume.name(), volume.reason.unwrap_or_default())
    });
    let warnings: Vec<String> = warnings.iter().map(Warning::to_string).chain(absent).collect();
    Ok(Mirrored { sent_bytes, total_bytes, description: Description::of(&target.stripe), warnings })
}

fn open_or_create(
    store: &Store,
    scheme: &Scheme,
    if_absent: IfAbsent,
    reach: &Reach,
) -> Result<(Stripe, Vec<Warning>)> {
    let id = store.meta().store_id();
    let stripe = match reach.open(&scheme.volumes, Some(id.0)) {
        Err(VolumeError::NoStripe(why)) if if_absent == IfAbsent::Fail => return Err(VolumeError::NoMirror(why).into()),
        Err(VolumeError::NoStripe(_)) => return Ok(reach.create(scheme, id.0)?),
        opened => opened?,
    };
    if store.shelf().remote().is_some_and(|own| own.stripe.set_id() == stripe.set_id()) {
        return Err(Error::Usage("these are the store's own volumes; a mirror needs others".to_owned()));
    }
    // A copy may have been made below the mount point while the disk was away.
    for (address, _) in stripe.sites() {
        reach.require_mounted(&address, Expect::Known)?;
    }
    let Description { code, tolerate, .. } = Description::of(&stripe);
    let is_other_code = tolerate > 0 && scheme.code.is_some_and(|wanted| wanted != code);
    if is_other_code || scheme.tolerate.is_some_and(|wanted| wanted != tolerate) {
        return Err(Error::Usage(format!(
            "this mirror has the {code} code and --tolerate {tolerate}, which cannot change; leave the flags out, or give empty volumes"
        )));
    }
    let warnings = stripe.versioning_warnings();
    Ok((stripe, warnings))
}

/// Returns the bytes sent, and those of the whole copy.
fn copy(store: &Store, target: &Remote, watch: Watch<'_>) -> Result<(u64, u64)> {
    let old = target.head();
    let mut manifest = store.manifest()?;
    if old.segments.is_empty() {
        // An empty head, so that the files of a first run that is cut short are not taken for a store.
        target.publish(old)?;
    } else if old.mirrored.is_none_or(|record| record > manifest.record) || is_ahead(&old, &manifest.head) {
        return Err(VolumeError::Diverged.into());
    }
    seal(store, &manifest.head)?;
    (manifest.head.mirrored, manifest.head.changed_by) = (Some(manifest.record), target.generation);

    let mut due = Vec::new();
    for parcel in &manifest.parcels {
        watch(Progress::default())?;
        target.keep_lease()?;
        if !store.shelf().is_delivered(parcel, target)? {
            due.push(parcel.clone());
        }
    }
    let bytes = |parcels: &[Parcel]| parcels.iter().map(|parcel| parcel.len).sum::<u64>();
    let total = bytes(&due);
    target.sweep(|name| manifest.head.names(name))?;
    store.shelf().send(store.meta().store_id(), &due, target, &mut |done| watch(Progress { done, total }))?;
    target.publish(manifest.head.clone())?;
    target.sweep(|_| false)?;
    for name in target.lagging() {
        watch(Progress { done: total, total })?;
        target.keep_lease()?;
        target.check(&name, true)?;
    }
    Ok((total, bytes(&manifest.parcels)))
}

/// Whether a mirror has a pack that is newer than any of the store's. It then came from another copy of the store.
fn is_ahead(mirror: &Head, store: &Head) -> bool {
    mirror.newest_pack() > Some(store.last_pack)
        && mirror.newest_pack().map(FileId::generation) <= Some(store.last_pack.generation())
}

/// Keeps later mounts from adding to the files of `head`, which would then have to be sent again.
/// The record that says so starts a new segment, and so seals the journal too.
fn seal(store: &Store, head: &Head) -> Result<()> {
    if !store.is_writable() || store.shelf().remote().is_some() {
        return Ok(());
    }
    let sealed = store.fs.commit_change(|tree| {
        Ok(vec![Change::Health(Health { sealed_through: head.last_pack, ..tree.summary().health })])
    });
    // A store on a full disk has all the more need of its mirror.
    if matches!(sealed, Err(Error::Full)) { Ok(()) } else { sealed }
}
