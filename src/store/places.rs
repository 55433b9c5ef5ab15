//! How a store's volumes, mirrors and catalogs are reached, and what to do when a volume has moved.

use std::sync::Arc;

use super::{Options, Store};
use crate::error::Result;
use crate::pack::identity::{Identity, Volumes};
use crate::pack::{Access, ControlFile, PackStore};
use crate::replication::{Sources, open_pack_store, release_lease};
use crate::volume::local::Disk;
use crate::volume::stripe::label::Label;
use crate::volume::{Address, Caller, Connector, Mirror, VolumeError};

impl Store {
    /// How a command reaches volumes and catalogs for this store.
    pub fn connector(&self, caller: Caller) -> Connector {
        connector_for(caller, &self.control, self.pack_store())
    }

    /// The mirrors that the store on `disk` remembers. This takes neither its lock nor its key.
    pub fn remembered_mirrors(disk: Arc<dyn Disk>) -> Result<Vec<Mirror>> {
        let found = Identity::read(&PackStore::new(disk, Access::ReadOnly))?;
        Ok(found.map(|(identity, _)| identity.places.mirrors).unwrap_or_default())
    }

    /// For a store whose journal is too damaged to open it: fetches segments from the mirror on `from`, or with no
    /// volumes from those that it remembers. Returns whether it got any. The caller has the store's lock.
    pub fn fetch_journal(disk: &Arc<dyn Disk>, from: &[Address], caller: Caller) -> Result<bool> {
        let (store, mut identity) = super::identify(&PackStore::new(Arc::clone(disk), Access::ReadOnly))?;
        let own = connector_of(&**disk, &identity, &Connector::default());
        let (pack_store, _) = open_pack_store(disk, &mut identity, Options::new(Access::ReadWrite).approach(), &own)?;
        let connector = Connector { places: identity.places, ..caller.into() };
        let fetched =
            Sources::new(&pack_store, store, from, &connector).and_then(|mut it| it.mend_journal(&pack_store));
        release_lease(&pack_store).and(fetched)
    }

    /// Whoever opened the store.
    pub fn opener(&self) -> Caller {
        self.opener.clone()
    }

    /// For a store that cannot be opened: saves that the volume `old` is now at `new`, if the label
    /// there bears that out, and returns whether it does. The caller has the store's lock.
    pub fn note_move(disk: Arc<dyn Disk>, old: &Address, new: &Address, connector: &Connector) -> Result<bool> {
        let pack_store = PackStore::new(Arc::clone(&disk), Access::ReadWrite);
        let (store, mut identity) = super::identify(&pack_store)?;
        let connector = connector_of(&*disk, &identity, connector);
        let Some(Volumes { current: volumes, .. }) = &mut identity.volumes else { return Ok(false) };
        let position = |address: &Address| {
            let label = Label::read(&*connector.connect(address)).ok()??;
            let is_ours = label.store == store.0 && label.set == volumes.id();
            (is_ours && !label.rebuilding).then_some(label.position)
        };
        let index = volumes.addresses.iter().position(|address| address == old);
        let index = index.ok_or_else(|| VolumeError::NotAMember(old.to_string()))?;
        let Some(moved) = position(new) else { return Ok(false) };
        for address in &volumes.addresses {
            match position(address) {
                Some(held) if address == old && held != moved => {
                    return Err(VolumeError::OtherPosition(new.to_string()).into());
                }
                Some(held) if address != old && held == moved => {
                    return Err(VolumeError::Twice(address.to_string(), new.to_string()).into());
                }
                _ => {}
            }
        }
        volumes.addresses[index] = new.clone();
        identity.places.learn(new, &connector.connect(new).site());
        identity.write(&pack_store).map(|()| true)
    }

    /// Takes back a [`Store::note_move`]. The caller has the store's lock.
    pub fn undo_move(disk: Arc<dyn Disk>, old: &Address, new: &Address) -> Result<()> {
        let pack_store = PackStore::new(disk, Access::ReadWrite);
        let (_, mut identity) = super::identify(&pack_store)?;
        let addresses = identity.volumes.iter_mut().flat_map(|volumes| &mut volumes.current.addresses);
        addresses.filter(|address| *address == new).for_each(|address| *address = old.clone());
        identity.write(&pack_store)
    }
}

pub(super) fn connector_for(caller: Caller, control: &ControlFile, pack_store: &PackStore) -> Connector {
    Connector { places: control.identity().places, owner: pack_store.disk().owner(), ..caller.into() }
}

/// `connector`, for the store on `disk` and its own volumes.
pub(super) fn connector_of(disk: &dyn Disk, identity: &Identity, connector: &Connector) -> Connector {
    let connector = Connector { places: identity.places.clone(), owner: disk.owner(), ..connector.clone() };
    identity.volumes.as_ref().map_or(connector.clone(), |volumes| connector.for_set(&volumes.current))
}
