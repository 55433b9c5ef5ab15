//! What opens a slot: a password, or a recovery key.

use std::fmt;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use super::keys::Keys;

pub(super) type Salt = [u8; 16];
pub(super) type SlotKey = Zeroizing<[u8; 32]>;

const RECOVERY_BYTES: usize = 20;
const DIGITS_IN_A_GROUP: usize = 5;

const FOR_RECOVERY_KEYS: &str = "mendfs 2026-12-29 recovery key";
const FOR_RECOVERY_SLOTS: &str = "mendfs 2026-12-29 recovery slot";

/// The costs of Argon2id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Costs {
    pub memory_kib: u32,
    pub passes: u32,
    pub lanes: u32,
}

impl Costs {
    /// The second recommendation of RFC 9106.
    pub const USUAL: Self = Self { memory_kib: 64 << 10, passes: 3, lanes: 4 };

    /// A slot is read before anything can authenticate it, so a forged one must not be able to ask for more.
    pub(super) fn are_plausible(self) -> bool {
        (1..=16).contains(&self.lanes)
            && (1..=8).contains(&self.passes)
            && (8 * self.lanes..=256 << 10).contains(&self.memory_kib)
    }
}

pub struct Password(Zeroizing<Vec<u8>>);

impl Password {
    /// Text is brought to Unicode's form NFC, as keyboards differ in how they spell an accent. Other bytes stay as they
    /// are.
    pub fn new(typed: &[u8]) -> Self {
        super::forbid_core_dumps();
        // NFC makes text at most three times as long. A vector that grew would leave copies behind.
        let mut bytes = Zeroizing::new(Vec::with_capacity(3 * typed.len()));
        match str::from_utf8(typed) {
            Ok(text) => text.nfc().for_each(|c| bytes.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes())),
            Err(_) => bytes.extend_from_slice(typed),
        }
        Self(bytes)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub(super) fn slot_key(&self, costs: Costs, salt: &Salt) -> Option<SlotKey> {
        let params = Params::new(costs.memory_kib, costs.passes, costs.lanes, None).ok()?;
        let mut memory = Zeroizing::new(vec![Block::default(); params.block_count()]);
        let mut key = SlotKey::default();
        let argon = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
        argon.hash_password_into_with_memory(&self.0, salt, &mut *key, &mut *memory).ok().map(|()| key)
    }

    /// The recovery key that this spells, in either case and with any dashes and spaces.
    pub(super) fn as_recovery_key(&self) -> Option<RecoveryKey> {
        let mut digits = str::from_utf8(&self.0).ok()?.chars().filter(|&c| c != '-' && !c.is_whitespace());
        let mut key = RecoveryKey(Zeroizing::default());
        for byte in key.0.iter_mut() {
            *byte = (digits.next()?.to_digit(16)? << 4 | digits.next()?.to_digit(16)?) as u8;
        }
        digits.next().is_none().then_some(key)
    }
}

/// 160 bits that nobody can guess, so that its slot needs no slow hash.
pub struct RecoveryKey(Zeroizing<[u8; RECOVERY_BYTES]>);

impl RecoveryKey {
    /// It follows from the master key and its slot, so that an `encrypt` which is run again can print it again.
    pub(super) fn of(keys: &Keys, salt: &Salt) -> Self {
        let mut key = Self(Zeroizing::default());
        let mut hasher = blake3::Hasher::new_derive_key(FOR_RECOVERY_KEYS);
        hasher.update(keys.master()).update(salt).finalize_xof().fill(&mut *key.0);
        key
    }

    pub(super) fn slot_key(&self, salt: &Salt) -> SlotKey {
        Zeroizing::new(
            blake3::Hasher::new_derive_key(FOR_RECOVERY_SLOTS).update(&*self.0).update(salt).finalize().into(),
        )
    }

    /// Eight groups of five hex digits, and a line end.
    pub fn line(&self) -> Zeroizing<Vec<u8>> {
        let mut line = Zeroizing::new(Vec::with_capacity(3 * RECOVERY_BYTES));
        for (at, digit) in self.0.iter().flat_map(|byte| [byte >> 4, byte & 15]).enumerate() {
            line.extend((at > 0 && at % DIGITS_IN_A_GROUP == 0).then_some(b'-'));
            line.push(b"0123456789abcdef"[usize::from(digit)]);
        }
        line.push(b'\n');
        line
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Password")
    }
}
