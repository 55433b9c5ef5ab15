//! Begins a change of volumes: checks it, makes the new set, and ties the store to that. `mover.rs` then moves the
//! files.
//!
//! The old set counts until its own manifest names the new one as its successor. Up to then a crash leaves only an
//! empty set behind, which the next try erases.

use serde::{Deserialize, Serialize};

use super::attach::{adopt, follow};
use super::claimant::claimant;
use super::mover;
use super::volumes::no_volumes;
use crate::codes::erasure::{Codec, Layout};
use crate::error::{Error, Result};
use crate::pack::identity::Identity;
use crate::pack::{FileId, Link, PackId, PackStore, Remote, SegmentId, StoreId};
use crate::volume::capacity::{self, Capacity};
use crate::volume::stripe::label::Label;
use crate::volume::stripe::{Claimant, Warning, refuse_overlap, refuse_unless_empty, sets};
use crate::volume::{Address, Connector, Expect, Scheme, Slot, Stripe, VolumeError, VolumeSet};

/// Fragments take a little more than their share, in checksums, padding and whole blocks: one part in this many.
const SLACK_SHARE: u64 = 50;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct VolumeChange {
    pub add: Vec<Address>,
    pub remove: Vec<Address>,
    /// By default as it is, or 1 for a store that had no second volume.
    pub tolerate: Option<usize>,
    /// The store's own folder, whose disk a plain store frees as it moves.
    pub folder: Option<Address>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Beginning {
    /// With its warnings.
    Begun(Vec<String>),
    /// The store is on these volumes already, or on its way there.
    Needless,
    /// An earlier change has to end first.
    Waiting,
}

/// A change that has passed every check.
pub struct Plan {
    scheme: Scheme,
    slot: Slot,
}

impl VolumeChange {
    /// Returns what to do, or why there is nothing to. It writes nothing.
    pub fn plan(
        &self,
        pack_store: &PackStore,
        identity: &Identity,
        connector: &Connector,
    ) -> Result<Result<Plan, Beginning>> {
        let old = pack_store.remote().map(|remote| &remote.stripe);
        let had = old.map(Stripe::addresses).unwrap_or_default();
        let scheme = self.scheme(old, identity)?;
        if old.is_some_and(|old| scheme.volumes == had && scheme.tolerance() == old.layout().tolerate) {
            return Ok(Err(Beginning::Needless));
        }
        let layout = scheme.layout()?;
        if pack_store.remote().is_some_and(|remote| remote.is_moving()) {
            return Ok(Err(Beginning::Waiting));
        }
        old.inspect(|old| old.probe());
        let is_kept = |address: &Option<Address>| address.as_ref().is_some_and(|it| scheme.volumes.contains(it));
        if let Some(volume) = old.into_iter().flat_map(Stripe::absent).find(|volume| is_kept(&volume.address)) {
            let why = format!("{} is {}; bring it back, or remove or replace it first", volume.name(), volume.state);
            return Err(Error::Failed(why));
        }
        let is_shared = scheme.volumes.iter().any(|address| had.contains(address));
        let slot = identity.volumes.as_ref().filter(|_| is_shared).map_or(Slot::First, |it| it.current.slot.other());
        let whole = connector.in_slot(Slot::First);
        let added = Vec::from_iter(scheme.volumes.iter().filter(|address| !had.contains(address)));
        refuse_overlap(&Vec::from_iter(had.iter().chain(added.iter().copied()).map(|it| whole.place(it))))?;
        for address in added {
            whole.require_mounted(address, Expect::KnownAndListed)?;
            if leftovers(address, identity, connector)?.is_empty() {
                refuse_unless_empty(&whole.place(address))?;
            }
        }
        self.require_room(pack_store, &scheme, layout, &whole)?;
        Ok(Ok(Plan { scheme, slot }))
    }

    fn scheme(&self, old: Option<&Stripe>, identity: &Identity) -> Result<Scheme> {
        if old.is_none() && self.add.is_empty() {
            return Err(no_volumes());
        }
        let mut volumes = old.map(Stripe::addresses).unwrap_or_default();
        // A command that was cut short is run again as it was.
        let former = identity.volumes.iter().flat_map(|it| &it.former).flat_map(|former| &former.addresses);
        let known = Vec::from_iter(volumes.iter().chain(former));
        if let Some(stranger) = self.remove.iter().find(|address| !known.contains(address)) {
            return Err(VolumeError::NotAMember(stranger.to_string()).into());
        }
        volumes.retain(|address| !self.remove.contains(address));
        for address in &self.add {
            volumes.extend((!volumes.contains(address)).then(|| address.clone()));
        }
        if volumes.is_empty() {
            return Err(Error::Usage("a store on volumes needs at least one; add another first".to_owned()));
        }
        let layout = old.map(Stripe::layout).filter(|layout| layout.volumes > 1);
        let tolerate = self.tolerate.or(layout.map(|it| it.tolerate));
        Ok(Scheme { volumes, tolerate, code: layout.as_ref().map(Layout::code) })
    }

    fn require_room(
        &self,
        pack_store: &PackStore,
        scheme: &Scheme,
        layout: Layout,
        connector: &Connector,
    ) -> Result<()> {
        let capacity_of = |address: &Address| Capacity::of(address, &*connector.connect(address));
        let here = pack_store.unsent_bytes()?;
        let there = pack_store.remote().map_or(0, |remote| remote.bytes_under(""));
        let mut freed = Vec::from_iter(self.folder.as_ref().and_then(capacity_of).map(|folder| (folder, here)));
        if let Some(old) = pack_store.remote().map(|remote| &remote.stripe) {
            let each = (there as f64 * (1.0 + old.overhead())) as u64 / old.layout().volumes as u64;
            freed.extend(old.sites().iter().filter_map(|(address, _)| Some((capacity_of(address)?, each))));
        }
        let overhead = Codec::new(layout).map_err(VolumeError::from)?.overhead();
        let share_of = |bytes: u64| (bytes as f64 * (1.0 + overhead)) as u64 / layout.volumes as u64;
        let share = share_of(here + there);
        let margin = share_of(mover::batch_bytes(pack_store, here + there).min(here + there)) + share / SLACK_SHARE;
        Ok(capacity::require_room(
            &Vec::from_iter(scheme.volumes.iter().filter_map(capacity_of)),
            share,
            margin,
            &freed,
        )?)
    }
}

/// The sets of this store that a volume has and nothing uses: one that was left, or one that never got a file.
fn leftovers(address: &Address, identity: &Identity, connector: &Connector) -> Result<Vec<(Slot, [u8; 16])>> {
    let mut found = Vec::new();
    let volumes = identity.volumes.as_ref();
    for slot in [Slot::First, Slot::Second] {
        let volume = connector.in_slot(slot).connect(address);
        let Ok(Some(label)) = Label::read(&*volume) else { continue };
        if identity.store() != Some(StoreId(label.store)) || volumes.is_some_and(|it| it.current.id() == label.set) {
            continue;
        }
        let is_unused = || -> Result<bool> {
            Ok(volume.list(PackId::FOLDER)?.is_empty() && volume.list(SegmentId::FOLDER)?.is_empty())
        };
        if volumes.and_then(|it| it.former.as_ref()).is_some_and(|former| former.id() == label.set) || is_unused()? {
            found.push((slot, label.set));
        }
    }
    Ok(found)
}

impl Plan {
    /// Makes the new set the store's. `pack_store` is all that has the store open, and has the lease of any old set.
    pub fn begin(self, pack_store: &PackStore, mut identity: Identity, connector: &Connector) -> Result<Vec<Warning>> {
        let store = identity.store().ok_or_else(|| Error::Failed("the store has no id".to_owned()))?;
        for address in &self.scheme.volumes {
            for (slot, set) in leftovers(address, &identity, connector)? {
                sets::erase_from(&*connector.in_slot(slot).connect(address), set)?;
            }
        }
        let had = pack_store.remote().map(|old| old.stripe.addresses()).unwrap_or_default();
        let (stripe, warnings) = connector.in_slot(self.slot).create_beside(&self.scheme, store.0, &had)?;
        let set = stripe.as_set(self.slot);
        stripe.sites().iter().for_each(|(address, site)| identity.places.learn(address, site));
        let (Some(old), Some(volumes)) = (pack_store.remote(), &identity.volumes) else {
            return adopt(pack_store, set, identity).map(|_| warnings);
        };
        let former = VolumeSet { addresses: had, ..volumes.current.clone() };
        let claimant = claimant(&**pack_store.disk(), &identity, "a mount")?;
        // Later generations keep the names of new files, and of manifests, apart from those of the old set.
        let generation = stripe.acquire(&Claimant { floor: old.generation.saturating_add(1), ..claimant })?;
        let new = Remote::open_bare(stripe, generation)?;
        for name in old.key_names().into_iter().filter(|name| old.whole(name).is_some()) {
            new.put(&name, &old.stripe.get(&name)?.bytes)?;
        }
        let mut manifest = old.manifest();
        manifest.mirrored = None;
        new.set_link(Some(Link::Prepared(former)));
        new.publish(manifest.clone())?;
        new.stripe.release()?;
        new.require_all_online()?;
        // Whoever follows the old set to a bucket must know its server.
        identity.write(pack_store)?;
        old.set_link(Some(Link::Successor(set.clone())));
        old.publish(manifest)?;
        follow(&mut identity, set);
        identity.write(pack_store).map(|()| warnings)
    }
}
