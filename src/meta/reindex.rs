//! Tries again to index the packs that were away or damaged when the index was made.

use std::time::{Duration, Instant};

use super::index::Index;
use super::parts::Meta;
use crate::codes::parity::MAX_DATA_LEN;
use crate::error::Result;
use crate::pack::frame::Placed;
use crate::pack::{FileId, PackId};

/// How soon a pack that could not be indexed is read again, as a multiple of the time that the last attempt took. A
/// pack whose length has changed is read at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retry {
    Now = 0,
    Soon = 20,
    Seldom = 10_000,
}

impl Meta {
    /// Indexes what has come back of the packs that could not be read before. Returns whether a
    /// chunk was found. The caller holds no lock.
    pub fn reindex(&self, retry: Retry) -> Result<bool> {
        let mut attempts = self.reindexing.lock();
        let packs = self.query(|index| {
            let with_len = |pack: &PackId| Some((*pack, index.packs.get(pack)?.len));
            Ok(Vec::from_iter(index.unread_packs.iter().filter_map(with_len)))
        })?;
        attempts.retain(|tried, _| packs.iter().any(|(pack, _)| pack == tried));
        let mut has_found = false;
        for (pack, len) in packs {
            let found_len = self.pack_store().len_of(&pack.name())?;
            let started = Instant::now();
            let is_resting = |(old_len, ended, took): &(Option<u64>, Instant, Duration)| {
                *old_len == found_len && ended.elapsed() < *took * retry as u32
            };
            if attempts.get(&pack).is_some_and(is_resting) {
                continue;
            }
            self.pack_store().reopen_files();
            let found = self.db.source.survey(&self.framing_of(pack), pack, 0..len.min(MAX_DATA_LEN as u64))?;
            attempts.insert(pack, (found_len, Instant::now(), started.elapsed()));
            // A reclaim holds the journal from its last look at a pack until it has dropped that pack. Taking the
            // journal keeps us from placing chunks in a pack that is about to be dropped.
            let _committer = self.lock_journal_caught_up()?;
            has_found |= self.edit_index(|index| {
                let is_still_there = index.packs.contains_key(&pack);
                let mut is_news = false;
                for chunk in found.chunks.iter().filter(|_| is_still_there) {
                    is_news |= place_if_newest(index, chunk)?;
                }
                if !found.has_gaps && index.unread_packs.remove(&pack) {
                    log::info!("{} is whole again, and has been indexed", pack.name());
                }
                Ok(is_news)
            })?;
        }
        Ok(has_found)
    }
}

/// Places a chunk unless the index has a newer copy, and returns whether it did. The copy that the journal added last
/// counts, and that is the one at the highest place.
fn place_if_newest(index: &mut Index, chunk: &Placed) -> Result<bool> {
    let location = index.chunk(chunk.entry.id)?.location;
    let is_newest = location.is_none_or(|location| location.place < chunk.place && location.hash == chunk.entry.hash);
    if is_newest {
        index.place_chunk(chunk)?;
    }
    Ok(is_newest)
}
