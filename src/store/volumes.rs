//! Gives a store its volumes, finds them again, and takes their lease.

use std::sync::Arc;

use super::claimant::{claimant, take_lease};
use super::places::connector_of;
use super::{Options, Store};
use crate::error::{Doing, Result};
use crate::meta::record::Record;
use crate::meta::{Meta, Opening, last_manifest};
use crate::pack::identity::{Identity, Volumes};
use crate::pack::{Access, Depth, FileId, PackStore, Remote, SegmentId, StoreId};
use crate::volume::local::Disk;
use crate::volume::stripe::{Claimant, Warning};
use crate::volume::{Address, Connector, Scheme, Stripe, VolumeError};

/// An empty file that tells a store with volumes from a plain one when its control file is lost.
pub(super) const MARKER_FILE: &str = "has-volumes";

/// A mirror's generations stay this far ahead of those of a store on volumes, which grow with each
/// run. So a scrub of the mirror makes no file with a name that the store will use.
const MIRROR_LEAD: u32 = 1 << 16;

impl Store {
    /// Moves a store that has just been made onto empty volumes.
    pub fn spread(disk: Arc<dyn Disk>, scheme: &Scheme, connector: &Connector) -> Result<(Description, Vec<Warning>)> {
        let pack_store = PackStore::new(Arc::clone(&disk), Access::ReadWrite);
        let (store, identity) = super::identify(&pack_store)?;
        let connector = &connector_of(&*disk, &identity, connector);
        let (stripe, warnings) = connector.create(scheme, store.0)?;
        adopt(&pack_store, &stripe)?;
        Self::open_by(disk, Options::new(Access::ReadWrite), connector)?.close()?;
        Ok((Description::of(&stripe), warnings))
    }

    /// Makes an empty folder the STORE of existing volumes. Only `take_over` writes to them.
    pub fn attach(disk: Arc<dyn Disk>, volumes: &[Address], take_over: bool, connector: &Connector) -> Result<()> {
        let connector = &Connector { owner: disk.owner(), ..connector.clone() };
        let stripe = connector.open(volumes, None)?;
        let store = StoreId(stripe.store_id());
        let options = Options::new(Access::ReadOnly);
        let identity = adopt(&PackStore::new(Arc::clone(&disk), Access::ReadWrite), &stripe)?;
        if take_over {
            stripe.end_lease(&claimant(&*disk, &identity, "a mount")?)?;
        }
        super::until_volumes_hold_still(|| {
            let pack_store = Arc::new(open_pack_store(&disk, &identity, options, connector)?.0);
            Meta::make_index(&pack_store, Opening::new(store, options.index_cache_bytes()))
        })
    }

    /// Who this store is to the lease of a mirror.
    pub fn mirror_claimant(&self) -> Result<Claimant> {
        let own = self.meta().summary().position.segment.generation();
        let floor = if own == 0 { 0 } else { own.saturating_add(MIRROR_LEAD) };
        Ok(Claimant { floor, ..claimant(&**self.pack_store().disk(), &self.identity.lock(), "a mirror")? })
    }
}

/// How a stripe is made.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Description {
    pub code: crate::codes::erasure::Code,
    pub count: usize,
    pub tolerate: usize,
    /// Parity bytes for each byte of data.
    pub overhead: f64,
}

impl Description {
    pub fn of(stripe: &Stripe) -> Self {
        let layout = stripe.layout();
        Self { code: layout.code(), count: layout.volumes, tolerate: layout.tolerate, overhead: stripe.overhead() }
    }
}

fn adopt(pack_store: &PackStore, stripe: &Stripe) -> Result<Identity> {
    let volumes = Volumes {
        addresses: stripe.addresses(),
        set: StoreId(stripe.set_id()).to_string(),
        holder: StoreId::random()?.to_string(),
    };
    let mut identity = Identity { volumes: Some(volumes), ..Identity::new(StoreId(stripe.store_id())) };
    stripe.sites().iter().for_each(|(address, site)| identity.places.learn(address, site));
    pack_store.disk().replace(MARKER_FILE, &[]).doing("write", MARKER_FILE)?;
    identity.write(pack_store).map(|()| identity)
}

/// The pack store of a store, and whether its folder holds changes that another writer has overtaken.
pub(super) fn open_pack_store(
    disk: &Arc<dyn Disk>,
    identity: &Identity,
    options: Options,
    connector: &Connector,
) -> Result<(PackStore, bool)> {
    let local = PackStore::new(Arc::clone(disk), options.access);
    let Some(volumes) = &identity.volumes else { return Ok((local, false)) };
    let mut tail = Vec::new();
    for segment in local.list::<SegmentId>()? {
        tail.extend(local.local_len(&segment.name())?.filter(|&len| len > 0).map(|_| segment));
    }
    let first_local = (local.list()?.pop_first(), tail.first().copied());
    let open = |access: Access| -> Result<(Remote, bool)> {
        let stripe = connector.open(&volumes.addresses, identity.store().map(|store| store.0))?;
        if StoreId(stripe.set_id()).to_string() != volumes.set {
            return Err(VolumeError::Foreign(volumes.addresses[0].to_string()).into());
        }
        let generation = match access {
            Access::ReadWrite => take_lease(&stripe, &**disk, identity, options.degraded)?,
            Access::ReadOnly => 0,
        };
        let remote = Remote::open(stripe, generation, options.block_cache_bytes(), first_local)?;
        let is_overtaken = tail.last().map_or(Ok(false), |&last| is_overtaken(&local, &remote, last))?;
        Ok((remote, is_overtaken))
    };
    // Taking the lease only to be refused could fence the machine that this one is a clone of.
    if options.access == Access::ReadWrite && !tail.is_empty() && open(Access::ReadOnly)?.1 {
        return Err(VolumeError::Overtaken.into());
    }
    let (remote, is_overtaken) = open(options.access)?;
    let refusal = match options.access {
        Access::ReadWrite if is_overtaken => Some(VolumeError::Overtaken.into()),
        _ if tail.is_empty() && remote.manifest().segments.is_empty() => Some(VolumeError::Unfinished.into()),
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
    Ok((local.with_remote(remote), is_overtaken))
}

/// `last` is the newest segment in the store's folder.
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
    // It is either not sent yet, or one that a checkpoint has replaced and a crash has left here.
    let Some(&(_, len)) = manifest.segments.iter().find(|(segment, _)| *segment == last) else {
        return Ok(last.generation() < manifest.changed_by);
    };
    // A crash may have come between sending it and removing it here. Or a clone has sent its start.
    let bytes = local.examine(&name, Depth::DryScrub)?.bytes;
    let is_same = |sent: &[u8]| remote.whole(&name).is_none_or(|(_, hash)| hash == xxhash_rust::xxh3::xxh3_128(sent));
    Ok(!bytes.get(..len as usize).is_some_and(is_same) || Record::parse(&bytes, last, len).is_some())
}
