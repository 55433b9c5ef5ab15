//! Gives a store its volumes, finds them again, and takes their lease.

use std::sync::Arc;

use super::{Options, Store};
use crate::error::{Doing, Error, Result};
use crate::meta::{Meta, Opening};
use crate::pack::identity::{Identity, Volumes};
use crate::pack::{Access, Depth, FileId, Head, PackId, Remote, SegmentId, Shelf, StoreId};
use crate::volume::local::{Disk, Whereabouts};
use crate::volume::stripe::{Claimant, Warning};
use crate::volume::{Address, Reach, Scheme, Stripe, VolumeError};

/// An empty file that tells a store with volumes from a plain one when its control file is lost.
pub(super) const MARKER_FILE: &str = "has-volumes";

impl Store {
    /// Moves a store that has just been made onto empty volumes.
    pub fn spread(disk: Arc<dyn Disk>, scheme: &Scheme, reach: &Reach) -> Result<(Description, Vec<Warning>)> {
        let shelf: Shelf = Shelf::new(Arc::clone(&disk), Access::ReadWrite);
        let store: StoreId = super::identify(&shelf)?.0;
        let (stripe, warnings): (Stripe, Vec<Warning>) = reach.create(scheme, store.0)?;
        adopt(&shelf, &stripe)?;
        Self::open_by(disk, Options::new(Access::ReadWrite), reach)?.close()?;
        Ok((Description::of(&stripe), warnings))
    }

    /// Makes an empty folder the STORE of existing volumes. Only `take_over` writes to them.
    pub fn attach(disk: Arc<dyn Disk>, volumes: &[Address], take_over: bool, reach: &Reach) -> Result<()> {
        let stripe: Stripe = reach.open(volumes, None)?;
        let (store, options): (StoreId, Options) = (StoreId(stripe.store_id()), Options::new(Access::ReadOnly));
        let identity: Identity = adopt(&Shelf::new(Arc::clone(&disk), Access::ReadWrite), &stripe)?;
        if take_over {
            stripe.end_lease(&claimant(&*disk, &identity, "a mount"))?;
        }
        super::until_volumes_hold_still(|| {
            let shelf: Arc<Shelf> = Arc::new(open_shelf(&disk, &identity, options, reach)?.0);
            Meta::make_index(&shelf, Opening { store, generation: 0, cache_bytes: options.index_cache_bytes() })
        })
    }

    /// Who this store is to the lease of a mirror.
    pub fn mirror_claimant(&self) -> Claimant {
        let floor: u32 = self.meta().tree().summary().position.segment.generation();
        Claimant { floor, ..claimant(&**self.shelf().disk(), &self.identity.lock(), "a mirror") }
    }

    /// Saves where the volumes are now.
    pub fn note_volumes(&self, addresses: Vec<Address>) -> Result<()> {
        let mut identity = self.identity.lock();
        identity.volumes.iter_mut().for_each(|volumes| volumes.addresses = addresses.clone());
        self.meta().reserve().spend(|| identity.write(self.shelf()))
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

fn adopt(shelf: &Shelf, stripe: &Stripe) -> Result<Identity> {
    let volumes: Volumes = Volumes {
        addresses: stripe.addresses(),
        set: StoreId(stripe.set_id()).to_string(),
        holder: StoreId::random()?.to_string(),
    };
    let identity: Identity = Identity { volumes: Some(volumes), ..Identity::new(StoreId(stripe.store_id())) };
    shelf.disk().replace(MARKER_FILE, &[]).doing("write", MARKER_FILE)?;
    identity.write(shelf).map(|()| identity)
}

/// A copy of a STORE is another holder than the original, or both could write at once.
fn claimant(disk: &dyn Disk, identity: &Identity, role: &str) -> Claimant {
    let Whereabouts { description, fingerprint }: Whereabouts = disk.whereabouts();
    let holder: &str = identity.volumes.as_ref().map_or(&identity.store_id, |volumes| &volumes.holder);
    Claimant {
        holder: xxhash_rust::xxh3::xxh3_128(format!("{holder} {fingerprint} {role}").as_bytes()).to_be_bytes(),
        description: format!("{role} of {description}"),
        ..Claimant::default()
    }
}

/// The shelf of a store, and whether its folder holds changes that another writer has overtaken.
pub(super) fn open_shelf(
    disk: &Arc<dyn Disk>,
    identity: &Identity,
    options: Options,
    reach: &Reach,
) -> Result<(Shelf, bool)> {
    let local: Shelf = Shelf::new(Arc::clone(disk), options.access);
    let Some(volumes) = &identity.volumes else { return Ok((local, false)) };
    let stripe: Stripe = reach.open(&volumes.addresses, identity.store().map(|store| store.0))?;
    if StoreId(stripe.set_id()).to_string() != volumes.set {
        return Err(VolumeError::Foreign(volumes.addresses[0].to_string()).into());
    }
    let generation: u32 = match options.access {
        Access::ReadWrite => {
            stripe.acquire(&Claimant { degraded: options.degraded, ..claimant(&**disk, identity, "a mount") })?
        }
        Access::ReadOnly => 0,
    };
    let mut tail: Vec<SegmentId> = local.list()?.into_iter().collect();
    tail.retain(|segment| local.local_len(&segment.name()) > Some(0));
    let first_local: (Option<PackId>, Option<SegmentId>) = (local.list()?.pop_first(), tail.first().copied());
    let remote: Remote = Remote::open(stripe, generation, options.block_cache_bytes(), first_local)?;
    let is_overtaken: bool = tail.last().map_or(Ok(false), |&last| is_overtaken(&local, &remote, last))?;
    let refusal: Option<Error> = match options.access {
        Access::ReadWrite if is_overtaken => Some(VolumeError::Overtaken.into()),
        _ if tail.is_empty() && remote.head().segments.is_empty() => Some(VolumeError::Unfinished.into()),
        _ => None,
    };
    if let Some(refusal) = refusal {
        // The refusal is the error to report, and a lease that stays runs out by itself.
        drop(remote.stripe.release());
        return Err(refusal);
    }
    if is_overtaken {
        remote.guess_head(first_local);
    }
    Ok((local.with_remote(remote), is_overtaken))
}

/// `last` is the newest segment in the store's folder.
fn is_overtaken(local: &Shelf, remote: &Remote, last: SegmentId) -> Result<bool> {
    let (head, name): (Head, String) = (remote.head(), last.name());
    // It is either not sent yet, or one that a checkpoint has replaced and a crash has left here.
    let Some(&(_, len)) = head.segments.iter().find(|(segment, _)| *segment == last) else {
        return Ok(last.generation() < head.changed_by);
    };
    // A crash may have come between sending it and removing it here, and undone the cut of its end.
    let bytes: Vec<u8> = local.examine(&name, Depth::DryScrub)?.bytes;
    let is_same = |sent: &[u8]| remote.whole(&name).is_none_or(|(_, hash)| hash == xxhash_rust::xxh3::xxh3_128(sent));
    Ok(!bytes.get(..len as usize).is_some_and(is_same))
}
