//! What the store knows of a snapshot, and the order of snapshots in time.

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::item::{Epoch, Time};
use crate::clock;

/// Two machines' clocks may differ by this many seconds with neither being wrong.
pub const CLOCK_SLACK: i64 = 15 * 60;

/// Starts the name of the snapshot that undoes a restore.
pub const UNDO_PREFIX: &str = "before-restore-";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub epoch: Epoch,
    pub name: String,
    pub created: Time,
    /// Whether a person chose the name.
    pub is_named: bool,
    /// Whether a person gave the date. This and the lock are the snapshot's terms.
    #[serde(default)]
    pub is_dated: bool,
    /// It cannot be deleted before this time, which may have passed.
    #[serde(default)]
    pub locked_until: Option<Time>,
}

/// A snapshot as the first release records it.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Snapshot")]
pub(super) struct WithoutTerms {
    epoch: Epoch,
    name: String,
    created: Time,
    is_named: bool,
    #[serde(skip)]
    is_dated: bool,
    #[serde(skip)]
    locked_until: Option<Time>,
}

impl Snapshot {
    pub fn has_terms(&self) -> bool {
        self.is_dated || self.locked_until.is_some()
    }

    /// When its lock ends, if it is locked now.
    pub fn lock_end(&self) -> Option<Time> {
        self.locked_until.filter(|&until| until > clock::earliest().into())
    }

    /// Whether it is dated in the future.
    pub fn is_ahead_of(&self, now: Time) -> bool {
        self.created.seconds > now.seconds.saturating_add(CLOCK_SLACK)
    }

    /// Sorts snapshots that come in the order of taking, the oldest first.
    ///
    /// A date from the clock may be wrong, so those snapshots keep their order. One whose date was given goes by that.
    pub fn by_age<'a>(taken: impl IntoIterator<Item = &'a Self>) -> Vec<&'a Self> {
        let (mut dated, others): (Vec<&Self>, Vec<&Self>) = taken.into_iter().partition(|snapshot| snapshot.is_dated);
        dated.sort_by_key(|snapshot| snapshot.created);
        others.into_iter().merge_by(dated, |other, dated| other.created <= dated.created).collect()
    }

    /// The newest of snapshots that come in the order of taking. One that was given a date in the future does not hide
    /// those that are taken until then. One that undoes a restore never counts, as it holds what was found wanting.
    pub fn newest<'a>(taken: impl IntoIterator<Item = &'a Self>) -> Option<&'a Self> {
        let now = Time::now();
        let backups = Self::by_age(taken).into_iter().filter(|it| !it.name.starts_with(UNDO_PREFIX));
        backups.max_by_key(|it| !(it.is_dated && it.is_ahead_of(now)))
    }
}
