//! The keys of simulated stores.

use std::sync::Arc;

use super::disk::SimDisk;
use crate::crypto::{Cipher, KeyFile, Keys, Password, Unlocked};
use crate::error::{Error, Result};
use crate::pack::{Access, StoreId};
use crate::replication::Sources;
use crate::store::{Keyless, Options, Store};
use crate::testing::seeded::Rng;
use crate::upkeep::scrub::{Plan, Report, keyless};
use crate::volume::Connector;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Secrecy {
    Plain,
    Encrypted,
    /// Plain at first, and encrypted in the course of the trial.
    Converted,
}

impl Secrecy {
    /// A third of the seeds are encrypted, and a sixth are converted. Both have their share of those on volumes.
    pub fn of(seed: u64) -> Self {
        match seed % 6 {
            2 | 5 => Self::Encrypted,
            3 => Self::Converted,
            _ => Self::Plain,
        }
    }
}

/// Seeded keys, with a recovery key as their only slot: a password's slow hash would take most of a trial's time.
pub fn new_keys(seed: u64, store: StoreId, admits_plain_journal: bool) -> Unlocked {
    let mut rng = Rng::new(seed);
    let cipher = [Cipher::Aes256Gcm, Cipher::ChaCha20Poly1305][rng.below(2)];
    let master = std::array::from_fn(|_| rng.next() as u8);
    let mut unlocked = Unlocked::new(Keys::from_master(store.0, cipher, &master), admits_plain_journal);
    unlocked.set_recovery_key(0);
    unlocked
}

/// Finds the keys in key files as a command would, by the recovery key of `known`.
pub fn unlock(copies: &[KeyFile], known: &Unlocked) -> Result<Unlocked> {
    let password = Password::new(&known.recovery_key().expect("it has one").line());
    let opened = KeyFile::unlock(copies, &password);
    opened.map(|(unlocked, _)| unlocked).map_err(|refusal| Error::Password(format!("no key file opens: {refusal:?}")))
}

pub fn open(disk: &SimDisk, options: Options, known: Option<&Unlocked>, connector: &Connector) -> Result<Store> {
    let open = |unlocked| Store::open(Arc::new(disk.clone()), options, unlocked, connector);
    match (open(None), known) {
        (Err(Error::Locked), Some(known)) => {
            open(Some(&unlock(&Store::find_key_files(Arc::new(disk.clone()), connector)?, known)?))
        }
        (outcome, _) => outcome,
    }
}

pub fn scrub_without_key(disk: &SimDisk, connector: &Connector) -> Result<Report> {
    let scrub = |store: &Keyless| keyless::run(store, Plan::default(), Sources::default(), &mut |_| Ok(()));
    Keyless::with(Arc::new(disk.clone()), Access::ReadWrite, connector, scrub)
}
