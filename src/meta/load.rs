//! Decides which state a store is in, from its journal and its index.
//!
//! The journal and the index are each other's spare: whichever reaches further is believed, and the other is made anew
//! from it. Where that would destroy a state which may be the right one, a writer is refused before anything is
//! changed. In the usual case only the records after the index's last save are read.

use std::collections::BTreeSet;

use super::chain::Reader;
use super::index::Index;
use super::replay::{Site, Source};
use crate::error::{Error, Result};
use crate::pack::{FileId, PackId, Position, SegmentId, require_latest_manifest};

/// Whether the user has given up on what is missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    Refused,
    Accepted,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Diagnosis {
    /// Whether the index and the journal agreed, with no help.
    pub was_in_step: bool,
    /// Whether the journal cannot rebuild the index.
    pub is_journal_damaged: bool,
    /// Whether the journal once went further than the index does.
    pub is_lossy: bool,
    /// The reason to believe that the journal's missing end still exists somewhere. If there is one, the store opens
    /// only for a reader, or for a user who has accepted the loss.
    pub behind: Option<String>,
    /// Whether the journal on its own is a whole, older state of the store.
    pub is_journal_older: bool,
}

pub(super) fn load(source: &Source, loss: Loss) -> Result<(Index, Diagnosis)> {
    let is_writer = source.pack_store.is_writable();
    if is_writer {
        require_latest_manifest(&source.pack_store, source.store)?;
    }
    let mut reader = source.reader()?;
    let saved = match source.caught_up(&mut reader, u64::MAX, Site::Disk) {
        Ok((index, saved_at)) if is_confirmed(source, &mut reader, &index)? => {
            let end = index.summary.position;
            let behind = why_behind(source, &mut reader, end, loss)?;
            let is_lossy = behind.is_some();
            let was_in_step = end == saved_at && !is_lossy;
            let diagnosis =
                Diagnosis { was_in_step, is_journal_damaged: is_lossy, is_lossy, behind, ..Diagnosis::default() };
            return Ok((index, diagnosis));
        }
        Ok((index, _)) => Ok(index),
        Err(Error::Index(why)) => Err(why),
        Err(error) => return Err(error),
    };
    let chain = reader.newest_chain(u64::MAX)?;
    let is_superseded = saved.as_ref().map_or(Ok(false), |index| {
        source.witness.is_superseded(index.summary.position.segment, &reader.segments, chain.map(|chain| chain.end))
    })?;
    let mut diagnosis = Diagnosis::default();
    let index = match (saved, chain) {
        (Ok(index), _) if !is_superseded && chain.is_none_or(|it| it.end.number <= index.summary.position.number) => {
            let end = chain.map(|chain| chain.end).filter(|&end| end != index.summary.position);
            if let Some(end) = end {
                diagnosis.is_journal_older = !reader.is_broken_at(end)?;
            }
            if is_writer {
                require_files_of(source, &reader, &index, end.filter(|_| diagnosis.is_journal_older))?;
            }
            diagnosis.behind = why_behind(source, &mut reader, index.summary.position, loss)?;
            index
        }
        (saved, Some(chain)) => {
            diagnosis.behind = why_behind(source, &mut reader, chain.end, loss)?;
            // An index that is merely old is not damage: on a full disk it may not have been saved before a checkpoint
            // deleted the records that it needs to catch up.
            let was_only_late = saved.as_ref().is_ok_and(|index| source.witness.is_last_saved(index.summary.position));
            let why = saved.err().unwrap_or_else(|| "it is older than the journal".to_owned());
            if is_superseded {
                log::info!("another machine has written to the volumes; making the index anew");
                source.rebuild(&mut reader, chain)?
            } else {
                log::warn!("rebuilding the index from the journal: {why}");
                let index = source.rebuild(&mut reader, chain)?;
                if !was_only_late {
                    source.note_rebuilt(&index);
                }
                index
            }
        }
        (saved, None) => {
            return Err(Error::Failed(format!(
                "the store's journal is damaged beyond repair, and so is its index ({}); nothing was changed; \
                 restore either from a copy, or attach a mirror",
                saved.err().unwrap_or_default()
            )));
        }
    };
    diagnosis.is_lossy = diagnosis.behind.is_some() || reader.is_broken_at(index.summary.position)?;
    diagnosis.is_journal_damaged = diagnosis.is_lossy || chain.is_none_or(|chain| chain.end != index.summary.position);
    Ok((index, diagnosis))
}

/// The reason to believe that the store has gone beyond `end`, if there is one. For a writer that is an error, unless
/// the user has accepted the loss.
fn why_behind(source: &Source, reader: &mut Reader<'_>, end: Position, loss: Loss) -> Result<Option<String>> {
    let unreadable = reader.unreadable_after(end)?.map(|segment| format!("{} cannot be read", segment.name()));
    // A lost segment leaves other files in the journal's folder. So an empty folder after known commits suggests that
    // the whole journal is away, and may come back.
    let is_away = source.witness.has_committed_after(end)
        && source.pack_store.disk().list(SegmentId::FOLDER).is_ok_and(|names| names.is_empty());
    let away = is_away.then(|| "its folder is empty, and the index lacks the last commits".to_owned());
    match unreadable.or_else(|| source.witness.evidence_beyond(end)).or(away) {
        Some(why) if source.pack_store.is_writable() && loss == Loss::Refused => Err(Error::JournalBehind(why)),
        why => Ok(why),
    }
}

/// Whether the journal has every segment that the index was made from, and ends where the index does.
fn is_confirmed(source: &Source, reader: &mut Reader<'_>, index: &Index) -> Result<bool> {
    for (segment, len) in &index.summary.segments {
        if source.pack_store.len_of(&segment.name())? < Some(*len) {
            return Ok(false);
        }
    }
    Ok(!reader.is_broken_at(index.summary.position)? && reader.holds(index.summary.position)?)
}

/// Fails if an index that is ahead of the journal is ahead of the other files too. Those have then
/// been put back from a copy, which writing the journal anew would ruin. `older_end` is the end of
/// a journal that is a whole, older state.
fn require_files_of(source: &Source, reader: &Reader<'_>, index: &Index, older_end: Option<Position>) -> Result<()> {
    let pack_store = &source.pack_store;
    let segments = index.summary.segments.iter().map(|&(segment, _)| segment);
    if let Some(verdict) = source.witness.judge_by_manifest(segments.filter(|it| !reader.segments.contains(it))) {
        return verdict;
    }
    let Some(older_end) = older_end else { return Ok(()) };
    let was_dropped = |pack: &PackId| *pack <= index.summary.next.last_pack && !index.packs.contains_key(pack);
    let mut dropped = BTreeSet::from_iter(pack_store.list()?.into_iter().filter(was_dropped));
    // If the witness has noted a later record than the journal has, the packs were not put back with the journal, and a
    // missing pack is no sign of an older copy.
    let has_later_packs = source.witness.evidence_beyond(older_end).is_some();
    if has_later_packs && !dropped.is_empty() {
        // Nor is a dropped pack then, if it was only waiting for its spare.
        dropped = &dropped - &pack_store.in_spares()?;
    }
    let mut is_older = !dropped.is_empty();
    if !has_later_packs {
        for (pack, info) in &index.packs {
            is_older |= pack_store.len_of(&pack.name())? < Some(info.len);
        }
    }
    if is_older { Err(Error::IndexAhead) } else { Ok(()) }
}
