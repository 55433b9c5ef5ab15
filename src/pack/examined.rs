//! What a file's bytes and its parity say of each other. Nothing here reads or writes.

use std::ops::Range;

use super::folder::Salvaged;
use super::replica::Replica;
use crate::codes::parity::{self, Verdict};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Sound,
    Repaired,
    /// Damaged, and repaired only in memory.
    Repairable,
    /// Damaged by more than its parity covers.
    Beyond,
    /// Not there, and too large for its parity to bring back.
    Missing,
    /// Some of it cannot be read now, and has no parity.
    Unreadable,
    /// There is no parity to judge by.
    NoParity,
}

impl Condition {
    /// Whether some of the file's bytes can be neither read nor repaired. Nothing is then written over the file, as
    /// they may become readable later.
    pub fn lacks_bytes(self) -> bool {
        matches!(self, Self::Beyond | Self::Missing | Self::Unreadable)
    }
}

#[derive(Debug)]
pub struct Examined {
    /// The file, as good as it can be had.
    pub bytes: Vec<u8>,
    pub data: Condition,
    pub parity: Condition,
    /// How many bytes the parity covers, and at what percentage.
    pub covered: Option<(usize, u8)>,
    /// The stretch of `bytes` in which some could be neither read nor repaired.
    pub unread: Option<Range<usize>>,
    /// Whether it is still being appended to, and so may be ahead of its parity.
    pub is_growing: bool,
    /// Whether `bytes` have a start that the disk lacks, although the rest is beyond repair.
    pub(super) is_partly_mended: bool,
}

/// `found` with the replica in place of its start.
pub(super) fn overlay(Replica { mut bytes, percent, .. }: Replica, found: Examined, parity_file: &[u8]) -> Examined {
    let len = bytes.len();
    bytes.extend_from_slice(found.bytes.get(len..).unwrap_or_default());
    let unread = found.unread.map(|at| at.start.max(len)..at.end).filter(|at| !at.is_empty());
    if found.covered.is_none_or(|(covered, _)| covered <= len) {
        let data = if unread.is_some() { Condition::Unreadable } else { Condition::Repairable };
        return Examined { bytes, data, covered: Some((len, percent)), unread, ..found };
    }
    // The file had grown since. Its parity may be enough for the rest, and otherwise stays to tell of that.
    let is_read = unread.is_none();
    let whole = judge(Salvaged { bytes, exists: true, unread }, parity_file);
    match whole.data {
        Condition::Sound | Condition::Repairable => Examined { data: Condition::Repairable, ..whole },
        _ => Examined { is_partly_mended: is_read, ..whole },
    }
}

/// A file as its parity leaves it.
pub(super) fn judge(data: Salvaged, parity_file: &[u8]) -> Examined {
    let header = parity::header(parity_file);
    let verdict = parity::mend(&data.bytes, parity_file);
    let is_vouched_for = matches!(verdict, Verdict::Intact | Verdict::Repaired(_));
    let vouched = header.filter(|_| is_vouched_for).map_or(0, |header| header.data_len);
    let unread = data.unread.as_ref().map(|at| at.start.max(vouched)..at.end).filter(|at| !at.is_empty());
    let condition = match verdict {
        Verdict::Beyond | Verdict::NoParity if !data.exists => Condition::Missing,
        Verdict::Beyond => Condition::Beyond,
        _ if unread.is_some() => Condition::Unreadable,
        Verdict::Intact if data.is_complete() => Condition::Sound,
        Verdict::Intact | Verdict::Repaired(_) => Condition::Repairable,
        Verdict::NoParity => Condition::NoParity,
    };
    let bytes = match verdict {
        Verdict::Repaired(mut bytes) => {
            bytes.extend_from_slice(data.bytes.get(bytes.len()..).unwrap_or_default());
            bytes
        }
        _ => data.bytes,
    };
    Examined {
        bytes,
        data: condition,
        parity: if header.is_some() { Condition::Sound } else { Condition::NoParity },
        covered: header.map(|header| (header.data_len, header.percent)),
        unread,
        is_growing: false,
        is_partly_mended: false,
    }
}
