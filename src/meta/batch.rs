//! What the journal holds. Every change states a result, so applying one twice does no harm.

use serde::{Deserialize, Serialize};

use super::item::{Epoch, InodeId, Item, Key, Time};
use super::settings::{Settings, as_json};
use super::snapshot::{Snapshot, WithoutTerms};
use crate::codes::parity::Balance;
use crate::pack::identity::Feature;
use crate::pack::{Carried, PackGrowth, PackId, PackSummary};

/// Changes that take effect together or not at all.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Batch {
    pub time: Time,
    pub next: Counters,
    pub changes: Vec<Change>,
}

/// The ids to give out next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    pub inode: u64,
    pub chunk: u64,
    /// The highest id that a pack has had. Unlike the other counters, this one is already used.
    pub last_pack: PackId,
    /// The epoch in which the batch's rows are born.
    pub epoch: Epoch,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Change {
    Put(Key, Item),
    Remove(Key),
    /// Part of a checkpoint: a row as it stands.
    Restate(Row),
    /// The frames up to the new length are now part of the store.
    Grow(PackGrowth),
    DropPack(PackId),
    AddSnapshot(#[serde(with = "WithoutTerms")] Snapshot),
    DropSnapshot(Epoch),
    Settings(#[serde(with = "as_json")] Box<Settings>),
    Health(#[serde(with = "as_json")] Health),
    /// A copy of the tables of a pack's frames, which spares a rebuild the pack.
    Summarise(PackSummary),
    /// The last bytes that a pack has grown by, which only the journal has durably yet.
    Carry(Carried),
    /// Adds a snapshot that has terms, or changes those of one that is there.
    PutSnapshot(Snapshot),
    /// The pack is as small as this level of zstd makes it.
    Compacted(PackId, u8),
}

impl Change {
    /// States `old` again, with `feature` among those that the store uses.
    pub fn adding_feature(old: &Settings, feature: Feature) -> Self {
        Self::Settings(Box::new(Settings { version: old.version.with(feature), ..old.clone() }))
    }

    /// States a snapshot, in the form that every release reads unless it has terms.
    pub fn snapshot(snapshot: Snapshot) -> Self {
        if snapshot.has_terms() { Self::PutSnapshot(snapshot) } else { Self::AddSnapshot(snapshot) }
    }
}

/// An item and the epochs that it lived through.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Row {
    pub key: Key,
    pub born: Epoch,
    pub died: Option<Epoch>,
    pub item: Item,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Health {
    pub created: Time,
    pub repairs: u64,
    pub last_repair: Option<Time>,
    pub last_scrub: Option<Time>,
    /// An unfinished scrub has checked the packs up to this one.
    pub scrubbed_through: Option<PackId>,
    /// The pack after `scrubbed_through` in which that scrub stopped, and what it had checked of that pack.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scrubbed_part: Option<(PackId, Balance)>,
    /// The pack at which a scrub ended that left damage unrepaired although no file is marked as lost.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub damage_left_at: Option<PackId>,
    /// The packs up to this one are not added to, as a mirror has them or a scrub stopped in one.
    #[serde(default)]
    pub sealed_through: PackId,
    /// The bytes that no file needs, and that the last full reclaim left all the same.
    #[serde(default)]
    pub waste_left: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restoring: Option<Restoring>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub inflating: Option<Inflating>,
}

/// How far the search for gzip files has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Inflating {
    pub done: Searched,
    /// The level by which their pieces were judged.
    pub level: u8,
    /// The ids of the chunks that were new in the last search in which pieces fell a little short of saving space.
    pub fell_short: Option<(u64, u64)>,
    /// A search that was stopped: where, and what `done` is once it ends.
    pub unfinished: Option<(Reached, Searched)>,
}

/// Which files a search has looked at.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Searched {
    /// All with no chunk from this id on.
    pub below: u64,
    /// But for some that were too young: those have chunks from this id on, and have changed after this second.
    pub young: Option<(u64, i64)>,
}

/// A place in one version of a file. The search goes from the highest inode down, and from its newest version back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reached {
    pub ino: InodeId,
    /// When the version ended, or the highest epoch for the live one.
    pub died: Epoch,
    pub offset: u64,
}

/// A restore that is unfinished.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Restoring {
    pub source: Epoch,
    /// The snapshot that undoes it.
    pub undo: Epoch,
    /// A hash of its paths. `None` if only a restore of the whole tree is sure to cover them.
    pub paths: Option<u64>,
}
