//! Ties a store's folder to its volumes: finds them again, and takes their lease.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_128;

use super::Found;
use super::claimant::{claimant, take_lease};
use crate::error::{Doing, Error, Result};
use crate::meta::record::Record;
use crate::pack::identity::{Identity, Volumes};
use crate::pack::{Access, Depth, FileId, Former, Link, PackStore, Remote, SegmentId, StoreId, last_manifest};
use crate::volume::local::Disk;
use crate::volume::{Address, Connector, Stripe, VolumeError, VolumeSet};

/// An empty file that tells a store with volumes from a plain one when its control file is lost.
pub const MARKER_FILE: &str = "has-volumes";

/// How the volumes are opened.
#[derive(Clone, Copy, Debug)]
pub struct Approach {
    pub access: Access,
    /// Whether to write although too few of them are there to rule out another writer.
    pub degraded: bool,
    pub cache_bytes: usize,
}

/// Ends the lease of whoever writes to the volumes now.
pub fn end_lease(stripe: &Stripe, disk: &dyn Disk, identity: &Identity) -> Result<()> {
    stripe.end_lease(&claimant(disk, identity, "a mount")?)?;
    Ok(())
}

/// Renews the lease if this writer has one and that is due. Call it often during long work.
pub fn keep_lease(pack_store: &PackStore) -> Result<()> {
    pack_store.remote().filter(|_| pack_store.is_writable()).map_or(Ok(()), |remote| remote.keep_lease())
}

/// Lets the next writer in at once, if this one has a lease.
pub fn release_lease(pack_store: &PackStore) -> Result<()> {
    Ok(pack_store.remote().map_or(Ok(()), |remote| remote.stripe.release())?)
}

/// Makes `current` the volumes of the store's folder, which had none.
pub fn adopt(pack_store: &PackStore, current: VolumeSet, identity: Identity) -> Result<Identity> {
    let volumes = Volumes { current, holder: StoreId::random()?.to_string(), former: None, is_before_loss: false };
    let identity = Identity { volumes: Some(volumes), ..identity };
    pack_store.disk().replace(MARKER_FILE, &[]).doing("write", MARKER_FILE)?;
    identity.write(pack_store).map(|()| identity)
}

pub(super) fn follow(identity: &mut Identity, successor: VolumeSet) {
    if let Some(volumes) = &mut identity.volumes {
        volumes.former = Some(std::mem::replace(&mut volumes.current, successor));
    }
}

/// If the volumes name a successor, this opens that, and a writer saves it in `identity`.
pub fn open_pack_store(
    disk: &Arc<dyn Disk>,
    identity: &mut Identity,
    approach: Approach,
    connector: &Connector,
) -> Result<(PackStore, Found)> {
    let opened = open_set(disk, identity, approach, connector)?;
    let Some((old, Link::Successor(next))) = opened.0.remote().and_then(|old| Some((old, old.link()?))) else {
        return Ok(opened);
    };
    if approach.access == Access::ReadWrite {
        old.stripe.release()?;
    }
    let connector = connector.for_set(&next);
    let mut moved = identity.clone();
    follow(&mut moved, VolumeSet { addresses: connector.locate(&next, &old.stripe.addresses()), ..next });
    if approach.access == Access::ReadWrite {
        moved.write(&opened.0)?;
        *identity = moved.clone();
    }
    let opened = open_set(disk, &moved, approach, &connector)?;
    match opened.0.remote().and_then(|remote| remote.link()) {
        Some(Link::Successor(_)) => Err(VolumeError::MovedOn.into()),
        _ => Ok(opened),
    }
}

/// Gives `remote` the set that its manifest says it is moving from.
fn open_former(remote: &Remote, volumes: &Volumes, connector: &Connector) -> Result<()> {
    let Some(link @ (Link::Former(set) | Link::Emptied(set))) = &remote.link() else { return Ok(()) };
    let known = volumes.former.iter().filter(|former| former.set == set.set).flat_map(|former| &former.addresses);
    let connector = connector.for_set(set);
    let addresses = connector.locate(set, &Vec::from_iter(known.chain(&volumes.current.addresses).cloned()));
    let stripe = matches!(link, Link::Former(_)).then(|| connector.open(&addresses, Some(remote.stripe.store_id())));
    let stripe = match stripe {
        Some(Err(why @ (VolumeError::TooFew { .. } | VolumeError::NoStripe(_) | VolumeError::NoneAnswers(_)))) => {
            log::error!("the files that have not moved from the earlier volumes cannot be read: {why}");
            None
        }
        opened => opened.transpose()?.map(Arc::new),
    };
    let place = |address: &Address| connector.place(address);
    let volumes = stripe.as_ref().map_or_else(|| addresses.iter().map(place).collect(), |stripe| stripe.volumes());
    remote.set_former(Former { volumes, stripe })
}

fn open_set(
    disk: &Arc<dyn Disk>,
    identity: &Identity,
    approach: Approach,
    connector: &Connector,
) -> Result<(PackStore, Found)> {
    let local = PackStore::new(Arc::clone(disk), approach.access).of_store(identity.store());
    let Some(volumes @ Volumes { current, .. }) = &identity.volumes else { return Ok((local, Found::default())) };
    let connector = &connector.in_slot(current.slot);
    if volumes.is_before_loss && approach.access == Access::ReadWrite {
        return Err(Error::Failed(
            "this folder shows an earlier state of a mirror, and mounts only with -o ro".to_owned(),
        ));
    }
    let tail = written_segments(&local)?;
    let first_local = (local.list()?.pop_first(), tail.first().copied());
    let open = |access: Access| -> Result<(Remote, bool)> {
        let stripe = connector.open(&current.addresses, identity.store().map(|store| store.0))?;
        if stripe.set_id() != current.id() {
            return Err(VolumeError::Foreign(current.addresses[0].to_string()).into());
        }
        let generation = match access {
            Access::ReadWrite => take_lease(&stripe, &**disk, identity, approach.degraded)?,
            Access::ReadOnly => 0,
        };
        let remote = Remote::open(stripe, generation, approach.cache_bytes, first_local)?;
        // The error is the one to report, and a lease that stays runs out by itself.
        open_former(&remote, volumes, connector).inspect_err(|_| drop(remote.stripe.release()))?;
        if volumes.is_before_loss {
            remote.go_back_to_kept()?;
        }
        let is_overtaken = tail.last().map_or(Ok(false), |&last| is_overtaken(&local, &remote, last))?;
        Ok((remote, is_overtaken))
    };
    // Check as a reader first. If this folder is a stale clone, taking the lease only to be refused could fence the
    // machine that it was cloned from.
    if approach.access == Access::ReadWrite && !tail.is_empty() && open(Access::ReadOnly)?.1 {
        return Err(VolumeError::Overtaken.into());
    }
    let (remote, is_overtaken) = open(approach.access)?;
    let refusal = match approach.access {
        Access::ReadWrite if is_overtaken => Some(VolumeError::Overtaken.into()),
        _ if tail.is_empty() && !remote.has_journal() => Some(VolumeError::Unfinished.into()),
        _ => None,
    };
    if let Some(refusal) = refusal {
        // The refusal is the error to report, and a lease that stays runs out by itself.
        drop(remote.stripe.release());
        return Err(refusal);
    }
    if is_overtaken {
        remote.guess_manifest(first_local);
    }
    Ok((local.with_remote(remote), Found { is_overtaken }))
}

/// The segments in the store's folder that are not empty, in order.
fn written_segments(local: &PackStore) -> Result<Vec<SegmentId>> {
    let mut written = Vec::new();
    for segment in local.list::<SegmentId>()? {
        if local.local_len(&segment.name())? > Some(0) {
            written.push(segment);
        }
    }
    Ok(written)
}

/// Whether another writer has changed the volumes without the journal that is in the store's folder. `last` is the
/// newest segment in that folder.
fn is_overtaken(local: &PackStore, remote: &Remote, last: SegmentId) -> Result<bool> {
    // If the newest manifest is this folder's own, nobody has come after it, whatever old file is put back here.
    if remote
        .manifest_number()
        .is_some_and(|manifest| Some(manifest) == last_manifest(local, StoreId(remote.stripe.store_id())))
    {
        return Ok(false);
    }
    let manifest = remote.manifest();
    let name = last.name();
    // A segment that the manifest lacks is either not sent yet, or one that a checkpoint has replaced and a crash has
    // left here.
    let Some(&(_, len)) = manifest.segments.iter().find(|(segment, _)| *segment == last) else {
        return Ok(last.generation() < manifest.changed_by);
    };
    // The segment is in both places: a crash came before it left this folder, or a clone has sent its start.
    let bytes = local.examine(&name, Depth::DryScrub)?.bytes;
    let is_same = |sent: &[u8]| remote.whole(&name).is_none_or(|(_, hash)| hash == xxh3_128(sent));
    Ok(!bytes.get(..len as usize).is_some_and(is_same) || Record::parse(&bytes, last, len).is_some())
}
