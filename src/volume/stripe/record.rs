//! Small records that outlive damage: a checksummed slot, repeated.

use serde::Serialize;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::xxh3_64;

/// The version of everything that a stripe writes.
pub const FORMAT: u32 = 1;
/// A file of slots fills the one disk block that it would take anyway.
pub const FILE_BYTES: usize = 4096;

/// A slot is its magic, the format, the value, zeros, and a checksum of all that.
pub trait Record: Serialize + DeserializeOwned {
    const MAGIC: &[u8; 8];
    /// Room for the largest value.
    const SLOT_BYTES: usize;

    fn to_slot(&self) -> Vec<u8> {
        let value = postcard::to_stdvec(self).unwrap_or_default();
        assert!((1..=Self::SLOT_BYTES - 20).contains(&value.len()), "a record outgrew its slot");
        Self::seal(FORMAT, &value)
    }

    fn seal(format: u32, value: &[u8]) -> Vec<u8> {
        let mut slot = [Self::MAGIC, &format.to_le_bytes()[..], value].concat();
        slot.resize(Self::SLOT_BYTES - 8, 0);
        slot.extend_from_slice(&xxh3_64(&slot).to_le_bytes());
        slot
    }

    fn to_file(&self) -> Vec<u8> {
        self.to_slot().repeat(FILE_BYTES / Self::SLOT_BYTES)
    }

    /// The first sound slot's value, or its format if that is not ours.
    fn from_file(file: &[u8]) -> Option<Result<Self, u32>> {
        file.chunks_exact(Self::SLOT_BYTES).find_map(|slot| {
            let (body, sum) = slot.split_last_chunk()?;
            let (format, value) = body.strip_prefix(Self::MAGIC)?.split_first_chunk()?;
            match u32::from_le_bytes(*format) {
                _ if xxh3_64(body) != u64::from_le_bytes(*sum) => None,
                FORMAT => postcard::from_bytes(value).ok().map(Ok),
                other => Some(Err(other)),
            }
        })
    }
}
