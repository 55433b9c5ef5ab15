//! The namespace is one ordered map from (inode, slot) to an item. So there is one way to journal
//! it, to version it for snapshots, and to walk it.

use std::ops::RangeInclusive;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::pack::ChunkId;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct InodeId(pub u64);

impl InodeId {
    /// The inode id under which the marks are kept. No snapshot sees its rows.
    pub const MARKS: Self = Self(0);
    pub const ROOT: Self = Self(1);
    /// The bits of an inode id. The rest of the 64 bits of an inode number hold the snapshot's epoch.
    pub const BITS: u32 = 40;
    /// Stands for the link to the newest snapshot, and is never given out.
    pub const LATEST: Self = Self((1 << Self::BITS) - 1);
}

/// A snapshot is the epoch that it ended. It sees the rows with `born <= epoch < died`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Epoch(pub u32);

impl Epoch {
    /// Later than every snapshot, so it sees the live tree.
    pub const LIVE: Self = Self(u32::MAX);

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum View {
    Live,
    Snapshot(Epoch),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key {
    pub ino: InodeId,
    pub slot: i64,
}

impl Key {
    pub const MIN: Self = Self { ino: InodeId(0), slot: i64::MIN };

    /// The slots of an inode's contents: a folder's entries, numbered as they were made, or a file's extents, keyed by
    /// the offset at which they end.
    pub const CONTENTS: RangeInclusive<i64> = 1..=i64::MAX;

    pub fn inode(ino: InodeId) -> Self {
        Self { ino, slot: 0 }
    }

    pub fn target(ino: InodeId) -> Self {
        Self { ino, slot: -1 }
    }

    pub fn xattrs(ino: InodeId) -> Self {
        Self { ino, slot: -2 }
    }
}

/// Sets of ids that the store keeps about itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    /// An inode with no name left, to be deleted once nothing has it open.
    Orphan = 1,
    /// An inode that needs a lost chunk, in the live tree or in a snapshot.
    LostFile = 2,
    LostChunk = 3,
    /// A chunk that is kept for work in progress. The mark counts as an extent of the live tree.
    Pinned = 4,
}

impl Mark {
    const ID_BITS: u32 = 56;
    const MAX_ID: u64 = (1 << Self::ID_BITS) - 1;

    pub fn key(self, id: u64) -> Key {
        Key { ino: InodeId::MARKS, slot: (self as i64) << Self::ID_BITS | (id & Self::MAX_ID) as i64 }
    }

    pub fn slots(self) -> RangeInclusive<i64> {
        self.key(0).slot..=self.key(Self::MAX_ID).slot
    }

    pub fn id_in(slot: i64) -> u64 {
        slot as u64 & Self::MAX_ID
    }
}

pub type Xattrs = Vec<(Vec<u8>, Vec<u8>)>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Item {
    Inode(Inode),
    Entry(Entry),
    Extent(Extent),
    /// The target of a symbolic link.
    Target(Vec<u8>),
    Xattrs(Xattrs),
    Mark,
}

impl Item {
    /// Roughly what it takes in memory.
    pub fn weight(&self) -> usize {
        160 + match self {
            Self::Entry(entry) => 64 + 2 * entry.name.len(),
            Self::Target(target) => target.len(),
            Self::Xattrs(xattrs) => xattrs.iter().map(|(name, value)| 48 + name.len() + value.len()).sum(),
            Self::Inode(_) | Self::Extent(_) | Self::Mark => 0,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Folder,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    pub kind: Kind,
    /// The low twelve bits of the mode.
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    /// In bytes. For a folder, the last slot that it gave out.
    pub size: u64,
    /// For a file, the bytes that its extents cover; for a folder, its parent; for a device, its
    /// number.
    pub detail: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub name: Vec<u8>,
    pub ino: InodeId,
    pub kind: Kind,
}

/// No extent is longer, which bounds how far a search by offset has to look.
pub const MAX_EXTENT_BYTES: u64 = 256 << 10;

/// A slice of a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub chunk: ChunkId,
    pub skip: u32,
    pub len: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Time {
    /// Since 1970, rounded down.
    pub seconds: i64,
    pub nanos: u32,
}

const NANOS_PER_SECOND: u32 = 1_000_000_000;

impl Time {
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    pub fn timestamp(self) -> jiff::Timestamp {
        SystemTime::from(self).try_into().unwrap_or_default()
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let nanos = time
            .duration_since(UNIX_EPOCH)
            .map_or_else(|before| -(before.duration().as_nanos() as i128), |after| after.as_nanos() as i128);
        Self {
            seconds: nanos.div_euclid(NANOS_PER_SECOND.into()) as i64,
            nanos: nanos.rem_euclid(NANOS_PER_SECOND.into()) as u32,
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        // Clamp to `i64::MIN + 1`: callers may negate the seconds, and `i64::MIN` has no positive counterpart.
        let seconds = Duration::from_secs(time.seconds.max(i64::MIN + 1).unsigned_abs());
        let whole = if time.seconds < 0 { UNIX_EPOCH - seconds } else { UNIX_EPOCH + seconds };
        whole + Duration::from_nanos(time.nanos.min(NANOS_PER_SECOND - 1).into())
    }
}
