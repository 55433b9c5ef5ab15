//! A store's master key, and the keys that are derived from it, one for each purpose.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use zeroize::{Zeroize, Zeroizing};

use super::aead::{Cipher, Kind};
use super::secret::{Secret, wiping_stack};

pub(super) const MASTER_BYTES: usize = 32;

const FOR_BOXES: &str = "mendfs 2026-12-29 boxes";
const FOR_KEY_FILES: &str = "mendfs 2026-12-29 key files";
const FOR_CUTS: &str = "mendfs 2026-12-29 gear table";

/// Where a box belongs. It opens nowhere else.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spot {
    pub kind: Kind,
    pub file: u64,
    pub offset: u64,
}

impl Spot {
    /// What is authenticated with a box: its place, and the clear bytes that belong to it.
    pub(super) fn context(self, store: [u8; 16], clear: &[u8]) -> Vec<u8> {
        [&store[..], &[self.kind as u8], &self.file.to_le_bytes(), &self.offset.to_le_bytes(), clear].concat()
    }
}

struct Material {
    master: [u8; MASTER_BYTES],
    for_boxes: [u8; 32],
    for_key_files: [u8; 32],
    /// A table for the chunker's rolling hash, and the same shifted left by a bit.
    gear: [[u64; 256]; 2],
}

impl Zeroize for Material {
    fn zeroize(&mut self) {
        let Self { master, for_boxes, for_key_files, gear } = self;
        [master, for_boxes, for_key_files].into_iter().for_each(Zeroize::zeroize);
        gear.zeroize();
    }
}

/// Clones share one copy of the keys, which is wiped when the last goes.
#[derive(Clone)]
pub struct Keys {
    pub store: [u8; 16],
    pub cipher: Cipher,
    material: Arc<Secret<Material>>,
}

impl Keys {
    pub fn generate(store: [u8; 16], cipher: Cipher) -> Self {
        let mut master = Zeroizing::new([0; MASTER_BYTES]);
        super::fill_randomly(&mut *master);
        Self::from_master(store, cipher, &master)
    }

    pub fn from_master(store: [u8; 16], cipher: Cipher, master: &[u8; MASTER_BYTES]) -> Self {
        let blank = Material { master: [0; _], for_boxes: [0; _], for_key_files: [0; _], gear: [[0; _]; _] };
        let mut material = Secret::new(blank);
        wiping_stack(|| {
            material.master = *master;
            material.for_boxes = blake3::derive_key(FOR_BOXES, master);
            material.for_key_files = blake3::derive_key(FOR_KEY_FILES, master);
            let mut stream = blake3::Hasher::new_derive_key(FOR_CUTS).update(master).finalize_xof();
            for at in 0..256 {
                let mut value = [0; 8];
                stream.fill(&mut value);
                material.gear[0][at] = u64::from_le_bytes(value);
                material.gear[1][at] = u64::from_le_bytes(value) << 1;
            }
        });
        Self { store, cipher, material: Arc::new(material) }
    }

    /// Encrypts in place all of `boxed` but its last `TRAILER_BYTES`, and fills those in.
    pub fn seal(&self, spot: Spot, clear: &[u8], boxed: &mut [u8]) {
        self.cipher.seal(&self.material.for_boxes, &spot.context(self.store, clear), boxed);
    }

    /// Decrypts in place, and returns the text if it was sealed for this spot and these clear bytes.
    pub fn open<'a>(&self, spot: Spot, clear: &[u8], boxed: &'a mut [u8]) -> Option<&'a mut [u8]> {
        self.cipher.open(&self.material.for_boxes, &spot.context(self.store, clear), boxed)
    }

    pub fn gear(&self) -> &[[u64; 256]; 2] {
        &self.material.gear
    }

    pub(super) fn master(&self) -> &[u8; MASTER_BYTES] {
        &self.material.master
    }

    /// The result compares in constant time.
    pub(super) fn key_file_mac(&self, bytes: &[u8]) -> blake3::Hash {
        wiping_stack(|| blake3::keyed_hash(&self.material.for_key_files, bytes))
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Keys").field("cipher", &self.cipher).finish_non_exhaustive()
    }
}

/// Only for `encrypt` to hand a new master key to the store's daemon.
impl Serialize for Keys {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        (self.store, self.cipher, self.master()).serialize(out)
    }
}

impl<'de> Deserialize<'de> for Keys {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        wiping_stack(|| {
            Deserialize::deserialize(input).map(|(store, cipher, master)| Self::from_master(store, cipher, &master))
        })
    }
}
