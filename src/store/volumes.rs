//! Makes a store on volumes: on empty ones, or on those that hold one already.

use std::sync::Arc;

use super::places::connector_of;
use super::{Options, Store};
use crate::crypto::{KeyFile, Unlocked};
use crate::error::{Error, Result};
use crate::meta::{self, Meta};
use crate::pack::identity::{Identity, Version};
use crate::pack::{Access, PackStore, StoreId, key_files};
use crate::replication::{Description, Discovered, adopt, discover, end_lease, open_pack_store};
use crate::volume::local::Disk;
use crate::volume::stripe::Warning;
use crate::volume::{Address, Connector, Scheme, Slot, Stripe};

/// Is given the key files of an encrypted store, or `None` for a plain one, and returns the keys. An encrypted store
/// that gets none is attached without an index.
pub type Unlock<'a> = &'a dyn Fn(Option<&[KeyFile]>) -> Result<Option<Unlocked>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attaching {
    /// Nothing is written to the volumes.
    Plainly,
    /// Ends their writer's lease.
    TakingOver,
    /// To read the state that a mirror has kept from before its source lost a pack.
    BeforeLoss,
}

fn with_sites(mut identity: Identity, stripe: &Stripe) -> Identity {
    stripe.sites().iter().for_each(|(address, site)| identity.places.learn(address, site));
    identity
}

impl Store {
    /// Moves a store that has just been made onto empty volumes.
    pub fn spread(
        disk: Arc<dyn Disk>,
        scheme: &Scheme,
        unlocked: Option<&Unlocked>,
        connector: &Connector,
    ) -> Result<(Description, Vec<Warning>)> {
        let pack_store = PackStore::new(Arc::clone(&disk), Access::ReadWrite);
        let (store, identity) = super::identify(&pack_store)?;
        let connector = &connector_of(&*disk, &identity, connector);
        let (stripe, mut warnings) = connector.create(scheme, store.0)?;
        warnings.retain(|warning| unlocked.is_none() || warning.holds_if_encrypted());
        adopt(&pack_store, stripe.as_set(Slot::First), with_sites(identity, &stripe))?;
        Self::open(disk, Options::new(Access::ReadWrite), unlocked, connector)?.close()?;
        Ok((Description::of(&stripe), warnings))
    }

    /// Makes an empty folder the store's folder for existing volumes. Returns whether they hold a mirror.
    pub fn attach(
        disk: Arc<dyn Disk>,
        volumes: &[Address],
        how: Attaching,
        unlock: Unlock<'_>,
        connector: &Connector,
    ) -> Result<bool> {
        let connector = &Connector { owner: disk.owner(), ..connector.clone() };
        let Discovered { stripe, set, former } = discover(volumes, connector)?;
        let store = StoreId(stripe.store_id());
        let options = Options::new(Access::ReadOnly);
        let folder = PackStore::new(Arc::clone(&disk), Access::ReadWrite);
        let mut identity = adopt(&folder, set, with_sites(Identity::new(store), &stripe))?;
        if let Some(volumes) = identity.volumes.as_mut() {
            (volumes.former, volumes.is_before_loss) = (former, how == Attaching::BeforeLoss);
            identity.write(&folder)?;
        }
        let open = |identity: &Identity| {
            open_pack_store(&disk, &mut identity.clone(), options.approach(), connector).map(|it| it.0)
        };

        let mut copies = key_files::on_volumes(&stripe)?;
        copies.retain(|file| file.store == store.0);
        // The key files are sent ahead of the first sealed journal, so a run that was cut short leaves them beside a
        // plain one.
        let is_plain = |(_, is_sealed): (StoreId, bool)| !is_sealed;
        let is_encrypted = !copies.is_empty()
            && !super::until_volumes_hold_still(|| meta::newest_record(&open(&identity)?))?.is_some_and(is_plain);
        let unlocked = unlock(Some(&copies[..]).filter(|_| is_encrypted))?;
        if is_encrypted {
            key_files::write(&folder, unlocked.as_ref().map_or(&copies[0], |unlocked| &unlocked.file))?;
            identity.version = Version::encrypted();
            identity.write(&folder)?;
        }
        if how == Attaching::TakingOver {
            end_lease(&stripe, &*disk, &identity)?;
        }
        if is_encrypted && unlocked.is_none() {
            return Ok(open(&identity)?.is_mirror());
        }
        super::until_volumes_hold_still(|| {
            let pack_store = Arc::new(open(&identity)?);
            match Meta::make_index(&pack_store, options.opening(store, unlocked.as_ref())) {
                Err(Error::Locked) => Err(Error::Password(
                    "the volumes hold an encrypted store, and its key files are lost there; mirror to them again, or \
                     scrub the store from its own folder"
                        .to_owned(),
                )),
                made => made.map(|()| pack_store.is_mirror()),
            }
        })
    }
}
