//! The names of stores, files and chunks.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::error::{Doing, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoreId(pub [u8; 16]);

impl StoreId {
    pub fn random() -> Result<Self> {
        let mut bytes = [0; 16];
        rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty()).doing("get", "random bytes")?;
        Ok(Self(bytes))
    }

    /// Seeds the checksum of what stands at `offset` of a file, so that good bytes in the wrong
    /// place, or from another store, do not pass.
    pub fn seed(self, file: u64, offset: u64) -> u64 {
        xxhash_rust::xxh3::xxh3_64(&[&self.0[..], &file.to_le_bytes(), &offset.to_le_bytes()].concat())
    }

    pub fn parse(text: &str) -> Option<Self> {
        u128::from_str_radix(text, 16).ok().map(|number| Self(number.to_be_bytes()))
    }
}

impl fmt::Display for StoreId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:032x}", u128::from_be_bytes(self.0))
    }
}

/// A random id for one opening of an encrypted store. Each of its packs is the work of one writer, which the journal
/// names. Crashes and copies of a store reuse places and chunk ids, so nothing else tells their frames from the right ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WriterId(pub [u8; 8]);

/// Hash of a chunk's uncompressed bytes: equal hashes mean equal content.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ChunkHash(pub [u8; 32]);

impl ChunkHash {
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }
}

/// A chunk's id. It is never reused once committed, so a stale reference cannot name another chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ChunkId(pub u64);

impl ChunkId {
    /// Above every id.
    pub const END: Self = Self(1 << 56);
}

/// Where a frame starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Place {
    pub pack: PackId,
    pub offset: u64,
}

/// The journal just after a record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub segment: SegmentId,
    /// Where the record starts, and where the next one would.
    pub start: u64,
    pub end: u64,
    /// Counts the records of the store, from 1.
    pub number: u64,
    pub checksum: u64,
}

/// The number of a pack or a journal segment. Its high half is the generation of the writer's
/// lease, so that two writers on the same volumes never choose the same name.
pub trait FileId: Copy + Ord {
    const FOLDER: &str;
    const SUFFIX: &str;

    fn from_number(number: u64) -> Self;
    fn number(self) -> u64;

    fn name(self) -> String {
        format!("{}/{:016x}.{}", Self::FOLDER, self.number(), Self::SUFFIX)
    }

    /// The id in the name, without its folder, of such a file or of its parity.
    fn parse(name: &str) -> Option<Self> {
        let (digits, suffix) = name.split_once('.')?;
        let number = i64::from_str_radix(digits, 16).ok()?;
        (digits.len() == 16 && [Self::SUFFIX, PARITY_SUFFIX].contains(&suffix))
            .then_some(Self::from_number(number.try_into().ok()?))
    }

    /// As [`FileId::parse`], for a name with its folder.
    fn in_path(name: &str) -> Option<Self> {
        Self::parse(name.strip_prefix(Self::FOLDER)?.strip_prefix('/')?)
    }

    fn generation(self) -> u32 {
        (self.number() >> 32) as u32
    }

    /// The id that a writer of `generation` uses after this one.
    fn next(self, generation: u32) -> Self {
        Self::from_number(self.number().max(u64::from(generation) << 32) + 1)
    }
}

const PARITY_SUFFIX: &str = "biff";

pub fn parity_name(name: &str) -> String {
    format!("{}.{PARITY_SUFFIX}", name.rsplit_once('.').map_or(name, |(stem, _)| stem))
}

macro_rules! file_id {
    ($name:ident, $folder:literal, $suffix:literal) => {
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub u64);

        impl FileId for $name {
            const FOLDER: &str = $folder;
            const SUFFIX: &str = $suffix;

            fn from_number(number: u64) -> Self {
                Self(number)
            }

            fn number(self) -> u64 {
                self.0
            }
        }
    };
}

file_id!(PackId, "packs", "pack");
file_id!(SegmentId, "journal", "log");
file_id!(ManifestId, "heads", "head");
