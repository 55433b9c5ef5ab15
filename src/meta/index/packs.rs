//! What the index knows of each pack, and short lists of the packs that upkeep has work in.

use std::collections::BTreeSet;
use std::ops::Bound;

use serde::{Deserialize, Serialize};

use super::{Index, from_blob, to_blob};
use crate::error::Result;
use crate::meta::record::Role;
use crate::pack::{PackId, PackSummary, WriterId};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PackInfo {
    pub len: u64,
    pub parity: u8,
    /// The stored bytes of its chunks that something needs.
    pub needed: u64,
    /// Who sealed its frames. A row holds this and the next fields after the others, where an older row may end.
    #[serde(skip)]
    pub writer: Option<WriterId>,
    #[serde(skip)]
    pub(super) summary: Summarised,
    /// The level at which it was compacted.
    #[serde(skip)]
    pub level: Option<u8>,
    /// When it last grew, in seconds since 1970, or 0 if that is not known. A checkpoint does not restate this, so a
    /// rebuilt index may have the time of the checkpoint.
    #[serde(skip)]
    pub written: i64,
}

/// The journal's summary of a pack.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Summarised {
    /// How much of the pack it covers, and its own size.
    len: u32,
    bytes: u32,
    /// Whether it lies after the start of the newest checkpoint, and so outlives that checkpoint's end.
    is_restated: bool,
}

#[derive(Debug, Default)]
pub(super) struct Lists {
    /// The packs below this length are in `loose`.
    small_bytes: u64,
    loose: BTreeSet<PackId>,
    unsummarised: BTreeSet<PackId>,
    summary_bytes: u64,
}

impl PackInfo {
    pub fn is_summarised(&self) -> bool {
        u64::from(self.summary.len) == self.len
    }

    /// Whether the checkpoint that is under way has yet to copy the pack's summary.
    pub fn awaits_restating(&self) -> bool {
        self.is_summarised() && !self.summary.is_restated
    }

    /// What every index of the same journal agrees on.
    pub fn undated(self) -> Self {
        Self { written: 0, ..self }
    }

    pub(super) fn to_row(self) -> Vec<u8> {
        to_blob(&(self, self.writer, self.summary, self.level, self.written))
    }

    pub(super) fn from_row(row: &rusqlite::Row<'_>, column: usize) -> Result<Self> {
        from_blob(row, column)
            .map(|(info, writer, summary, level, written)| Self { writer, summary, level, written, ..info })
            .or_else(|_| from_blob(row, column).map(|(info, writer, summary)| Self { writer, summary, ..info }))
            .or_else(|_| from_blob(row, column).map(|(info, writer)| Self { writer, ..info }))
            .or_else(|_| from_blob(row, column))
    }
}

fn set(list: &mut BTreeSet<PackId>, pack: PackId, is_in: bool) {
    if is_in {
        list.insert(pack)
    } else {
        list.remove(&pack)
    };
}

impl Lists {
    fn review(&mut self, pack: PackId, info: Option<&PackInfo>) {
        let is_loose = |info: &PackInfo| info.needed <= info.len / 2 || info.len < self.small_bytes;
        set(&mut self.loose, pack, info.is_some_and(is_loose));
        set(&mut self.unsummarised, pack, info.is_some_and(|info| !info.is_summarised()));
    }
}

impl Index {
    pub(super) fn review_changed_packs(&mut self) {
        self.changed_packs.iter().for_each(|pack| self.lists.review(*pack, self.packs.get(pack)));
    }

    pub(super) fn review_all_packs(&mut self) {
        self.packs.iter().for_each(|(pack, info)| self.lists.review(*pack, Some(info)));
        self.lists.summary_bytes = self.packs.values().map(|info| u64::from(info.summary.bytes)).sum();
    }

    /// The packs that are half dead or more, or shorter than `small_bytes`.
    pub fn loose_packs(&mut self, small_bytes: u64) -> Vec<(PackId, PackInfo)> {
        if std::mem::replace(&mut self.lists.small_bytes, small_bytes) != small_bytes {
            self.review_all_packs();
        }
        self.review_changed_packs();
        self.lists.loose.iter().filter_map(|pack| Some((*pack, *self.packs.get(pack)?))).collect()
    }

    /// The first pack after `after` of which the journal has no whole summary, and the number of all such packs.
    pub fn next_unsummarised(&mut self, after: PackId) -> (Option<PackId>, usize) {
        self.review_changed_packs();
        (
            self.lists.unsummarised.range((Bound::Excluded(after), Bound::Unbounded)).next().copied(),
            self.lists.unsummarised.len(),
        )
    }

    /// Roughly what the packs' summaries take in the journal.
    pub fn summary_bytes(&self) -> u64 {
        self.lists.summary_bytes
    }

    pub(super) fn note_summary(&mut self, summary: &PackSummary) {
        let noted = Summarised { len: summary.len as u32, bytes: summary.packed_bytes() as u32, is_restated: true };
        self.set_summarised(summary.pack, noted);
    }

    pub(super) fn set_summarised(&mut self, pack: PackId, summary: Summarised) {
        if let Some(info) = self.packs.get_mut(&pack) {
            let old = std::mem::replace(&mut info.summary, summary);
            self.lists.summary_bytes = self.lists.summary_bytes + u64::from(summary.bytes) - u64::from(old.bytes);
            self.changed_packs.insert(pack);
        }
    }

    /// The summaries that a checkpoint has not restated go with the segments that it replaces.
    pub(super) fn follow_checkpoint(&mut self, role: Role) {
        let change = |(&pack, &PackInfo { summary, .. }): (&PackId, &PackInfo)| match (role, summary.is_restated) {
            (Role::Begins, true) => Some((pack, Summarised { is_restated: false, ..summary })),
            (Role::Ends, false) if summary.len > 0 => Some((pack, Summarised::default())),
            _ => None,
        };
        if role != Role::Plain {
            for (pack, summary) in Vec::from_iter(self.packs.iter().filter_map(change)) {
                self.set_summarised(pack, summary);
            }
        }
    }
}
