//! Makes a store on volumes: on empty ones, or on those that hold one already.

use std::sync::Arc;

use super::places::connector_of;
use super::{Options, Store};
use crate::error::Result;
use crate::meta::Meta;
use crate::pack::{Access, PackStore, StoreId};
use crate::replication::{Description, adopt, end_lease, open_pack_store};
use crate::volume::local::Disk;
use crate::volume::stripe::Warning;
use crate::volume::{Address, Connector, Scheme};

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

    /// Makes an empty folder the store's folder for existing volumes. Nothing is written to them unless `take_over` is
    /// set, which ends their writer's lease.
    pub fn attach(disk: Arc<dyn Disk>, volumes: &[Address], take_over: bool, connector: &Connector) -> Result<()> {
        let connector = &Connector { owner: disk.owner(), ..connector.clone() };
        let stripe = connector.open(volumes, None)?;
        let store = StoreId(stripe.store_id());
        let options = Options::new(Access::ReadOnly);
        let identity = adopt(&PackStore::new(Arc::clone(&disk), Access::ReadWrite), &stripe)?;
        if take_over {
            end_lease(&stripe, &*disk, &identity)?;
        }
        super::until_volumes_hold_still(|| {
            let pack_store = Arc::new(open_pack_store(&disk, &identity, options.approach(), connector)?.0);
            Meta::make_index(&pack_store, options.opening(store))
        })
    }
}
