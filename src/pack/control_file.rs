//! The control file of an open store: keeps it whole, and adds what the store learns of its places.

use std::sync::Arc;

use parking_lot::Mutex;

use super::identity::{self, Identity};
use super::{Condition, Depth, PackStore, Reserve};
use crate::error::{Error, Result};
use crate::volume::{Address, Mirror, Places, Stripe};

pub struct ControlFile {
    pack_store: Arc<PackStore>,
    reserve: Arc<Reserve>,
    /// What the file should hold. This lock is held while the file is read or written.
    identity: Mutex<Identity>,
    /// Set in a reader that finds the file as the start of `encrypt` has left it, which is no damage.
    pub is_being_changed: bool,
}

impl ControlFile {
    pub fn new(pack_store: &Arc<PackStore>, reserve: &Arc<Reserve>, identity: Identity) -> Self {
        Self {
            pack_store: Arc::clone(pack_store),
            reserve: Arc::clone(reserve),
            identity: Mutex::new(identity),
            is_being_changed: false,
        }
    }

    pub fn identity(&self) -> Identity {
        self.identity.lock().clone()
    }

    /// Whether the control file and its parity are both as they should be.
    pub fn is_sound(&self) -> Result<bool> {
        self.is_on_disk(&self.identity.lock())
    }

    fn is_on_disk(&self, identity: &Identity) -> Result<bool> {
        Ok(self.is_being_changed
            || Identity::read(&self.pack_store)?.is_some_and(|found| found == (identity.clone(), Condition::Sound)))
    }

    fn write(&self, identity: &Identity) -> Result<()> {
        self.reserve.spend(|| identity.write(&self.pack_store))
    }

    /// Writes the control file anew if it or its parity is damaged. Where that cannot be done, the damage is noted.
    pub fn check(&self, depth: Depth) -> Result<()> {
        let right = self.identity.lock();
        if self.is_on_disk(&right)? {
            return Ok(());
        }
        match self.pack_store.may_repair(depth).then(|| self.write(&right)) {
            Some(Ok(())) => self.pack_store.findings.note_rewritten(identity::FILE),
            None | Some(Err(Error::Full)) => self.pack_store.findings.note_damage(identity::FILE),
            Some(Err(error)) => return Err(error),
        }
        Ok(())
    }

    /// Saves a change to what the store remembers of its places. A failure is only logged, as the work that led to the
    /// change has succeeded all the same.
    pub fn remember(&self, change: impl FnOnce(&mut Places)) {
        let mut identity = self.identity.lock();
        let mut changed = identity.clone();
        change(&mut changed.places);
        if self.pack_store.is_writable() && changed != *identity {
            match self.write(&changed) {
                Ok(()) => *identity = changed,
                Err(error) => log::warn!("the store cannot remember which server or disk it has used: {error}"),
            }
        }
    }

    /// Remembers where each volume of `stripe` is, if it is online and `is_wanted` accepts its address.
    pub fn remember_sites(&self, stripe: &Stripe, is_wanted: impl Fn(&Address) -> bool) {
        let sites = Vec::from_iter(stripe.sites().into_iter().filter(|(address, _)| is_wanted(address)));
        self.remember(|places| sites.iter().for_each(|(address, site)| places.learn(address, site)));
    }

    /// Forgets the mirrors that have one of `volumes`, and returns them.
    pub fn forget_mirrors(&self, volumes: &[Address]) -> Result<Vec<Mirror>> {
        let mut identity = self.identity.lock();
        let mut changed = identity.clone();
        let forgotten = Vec::from_iter(changed.places.mirrors.extract_if(.., |mirror| mirror.is_on_any(volumes)));
        if forgotten.is_empty() {
            let volumes = Address::list(volumes);
            return Err(Error::Failed(format!(
                "the store remembers no mirror on {volumes}; `--list` names its mirrors"
            )));
        }
        self.write(&changed)?;
        *identity = changed;
        Ok(forgotten)
    }

    /// Saves where the store's volumes are, now that `new` is among them.
    pub fn note_volumes(&self, stripe: &Stripe, new: &Address) -> Result<()> {
        let mut identity = self.identity.lock();
        identity.volumes.iter_mut().for_each(|volumes| volumes.current.addresses = stripe.addresses());
        self.write(&identity)?;
        drop(identity);
        self.remember_sites(stripe, |address| address == new);
        Ok(())
    }
}
