//! The key file: the master key, wrapped once for each password and for the recovery key.
//!
//! A file has a checksum, which anyone can test, and a MAC under the master key. Each change raises its generation,
//! and of all the copies that are found the authentic one with the highest counts. So a repair from an old copy brings
//! no old password back.

use std::cmp::Reverse;

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;
use zeroize::Zeroizing;

use super::aead::{Cipher, Kind, TRAILER_BYTES};
use super::keys::{Keys, MASTER_BYTES, Spot};
use super::password::{Costs, Password, RecoveryKey, Salt, SlotKey};
use super::secret::wiping_stack;

const MAGIC: &[u8; 8] = b"mendfsKY";
pub const MAX_SLOTS: usize = 16;
/// More than a file with [`MAX_SLOTS`] takes.
pub const MAX_FILE_BYTES: usize = 4096;
const MAX_GENERATION: u64 = 1 << 62;

/// The generation in which a slot was added, so that no id is used twice.
pub type SlotId = u64;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Slot {
    pub id: SlotId,
    /// In seconds since 1970.
    pub created: i64,
    /// `None` for the recovery key.
    costs: Option<Costs>,
    salt: Salt,
    /// The master key in a box.
    wrapped: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyFile {
    pub store: [u8; 16],
    pub generation: u64,
    pub cipher: Cipher,
    /// Set for the moments in which `encrypt` has yet to seal the journal. Only then does a plain one pass.
    pub admits_plain_journal: bool,
    pub slots: Vec<Slot>,
    mac: [u8; 32],
}

/// A store's keys, and a key file that they authenticate.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unlocked {
    pub keys: Keys,
    pub file: KeyFile,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Wrong,
    /// The password opens only a copy of the key file that a later one has replaced.
    Retired,
}

impl Slot {
    pub fn is_recovery(&self) -> bool {
        self.costs.is_none()
    }

    fn context(&self, store: [u8; 16]) -> Vec<u8> {
        Spot { kind: Kind::Slot, file: self.id, offset: 0 }.context(store, &[])
    }

    fn open(&self, store: [u8; 16], cipher: Cipher, password: &Password) -> Option<Keys> {
        let key = match self.costs {
            Some(costs) => password.slot_key(costs, &self.salt)?,
            None => password.as_recovery_key()?.slot_key(&self.salt),
        };
        let mut boxed = Zeroizing::new(self.wrapped.clone());
        let master = cipher.open(&key, &self.context(store), &mut boxed)?;
        Some(Keys::from_master(store, cipher, (&*master).try_into().ok()?))
    }
}

impl KeyFile {
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = postcard::to_extend(self, MAGIC.to_vec()).expect("a key file always serialises");
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        bytes
    }

    /// The file, if its checksum holds. Only [`KeyFile::is_authentic`] tells whether it is forged.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let file: Self = postcard::from_bytes(bytes.strip_prefix(MAGIC)?).ok()?;
        let is_plausible = |slot: &Slot| {
            slot.wrapped.len() == MASTER_BYTES + TRAILER_BYTES && slot.costs.is_none_or(Costs::are_plausible)
        };
        let fits = file.generation < MAX_GENERATION && file.slots.len() <= MAX_SLOTS;
        (fits && file.slots.iter().all(is_plausible) && file.to_bytes() == bytes).then_some(file)
    }

    fn mac_under(&self, keys: &Keys) -> blake3::Hash {
        let bytes = self.to_bytes();
        keys.key_file_mac(&bytes[..bytes.len() - size_of_val(&self.mac) - size_of::<u64>()])
    }

    pub fn is_authentic(&self, keys: &Keys) -> bool {
        (self.store, self.cipher) == (keys.store, keys.cipher) && self.mac_under(keys) == self.mac
    }

    /// Opens the newest of `copies` that is authentic, and says which of its slots the password is for.
    pub fn unlock(copies: &[Self], password: &Password) -> Result<(Unlocked, SlotId), Refusal> {
        let newest_first = copies.iter().sorted_by_key(|file| Reverse(file.generation));
        let slots = newest_first.flat_map(|file| file.slots.iter().map(move |slot| (file.store, file.cipher, slot)));
        let mut refusal = Refusal::Wrong;
        // The recovery slots go first, as they cost nothing to try.
        for (store, cipher, slot) in slots.unique().sorted_by_key(|(.., slot)| !slot.is_recovery()) {
            let Some(keys) = wiping_stack(|| slot.open(store, cipher, password)) else { continue };
            let Some(newest) = Self::newest(copies, &keys) else { continue };
            let is_current = |file: &&Self| file.generation == newest.generation && file.is_authentic(&keys);
            // Two copies of a store may each have made a file of one generation. Neither retires the other.
            match copies.iter().filter(is_current).find(|file| file.slots.contains(slot)) {
                Some(file) => return Ok((Unlocked { keys, file: file.clone() }, slot.id)),
                None => refusal = Refusal::Retired,
            }
        }
        Err(refusal)
    }

    /// The authentic copy with the highest generation; of several, the first.
    pub fn newest<'a>(copies: &'a [Self], keys: &Keys) -> Option<&'a Self> {
        copies.iter().filter(|file| file.is_authentic(keys)).min_by_key(|file| Reverse(file.generation))
    }
}

impl Unlocked {
    /// New keys, in a file that has no slot yet.
    pub fn new(keys: Keys, admits_plain_journal: bool) -> Self {
        let Keys { store, cipher, .. } = keys;
        let file = KeyFile { store, generation: 0, cipher, admits_plain_journal, slots: Vec::new(), mac: [0; _] };
        Self { keys, file }
    }

    /// Makes the next generation of the file.
    pub fn change(&mut self, change: impl FnOnce(&mut KeyFile)) {
        self.file.generation += 1;
        change(&mut self.file);
        self.file.mac = self.file.mac_under(&self.keys).into();
    }

    /// Adds a slot, or with `replacing` gives that slot a new password. Returns the slot's id.
    pub fn set_password(&mut self, replacing: Option<SlotId>, password: &Password, now: i64) -> SlotId {
        let costs = Some(Costs::USUAL);
        let key = |salt: &Salt| password.slot_key(Costs::USUAL, salt).expect("Argon2 takes these costs");
        let slot = self.wrap(replacing, costs, now, key);
        self.put(slot, |old| Some(old.id) == replacing)
    }

    /// Makes a recovery key, in the place of any other.
    pub fn set_recovery_key(&mut self, now: i64) -> SlotId {
        let slot = self.wrap(None, None, now, |salt| RecoveryKey::of(&self.keys, salt).slot_key(salt));
        self.put(slot, Slot::is_recovery)
    }

    pub fn recovery_key(&self) -> Option<RecoveryKey> {
        let slot = self.file.slots.iter().find(|slot| slot.is_recovery())?;
        Some(wiping_stack(|| RecoveryKey::of(&self.keys, &slot.salt)))
    }

    fn wrap(&self, id: Option<SlotId>, costs: Option<Costs>, created: i64, key: impl Fn(&Salt) -> SlotKey) -> Slot {
        let id = id.unwrap_or(self.file.generation + 1);
        let wrapped = vec![0; MASTER_BYTES + TRAILER_BYTES];
        let mut slot = Slot { id, created, costs, salt: super::random(), wrapped };
        wiping_stack(|| {
            let key = key(&slot.salt);
            slot.wrapped[..MASTER_BYTES].copy_from_slice(self.keys.master());
            self.keys.cipher.seal(&key, &slot.context(self.keys.store), &mut slot.wrapped);
        });
        slot
    }

    fn put(&mut self, slot: Slot, is_replaced: impl Fn(&Slot) -> bool) -> SlotId {
        let id = slot.id;
        self.change(|file| {
            file.slots.retain(|old| !is_replaced(old));
            file.slots.push(slot);
            file.slots.sort_by_key(|slot| slot.id);
        });
        id
    }
}
