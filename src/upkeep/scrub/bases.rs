//! Keeps the bases of deltas at hand, so that a scrub of a store on volumes downloads them only with their own pack.
//!
//! A base in an earlier pack is kept when the scrub passes it. A later pack that has a base is checked out of turn.

use std::collections::BTreeSet;

use itertools::Itertools;

use super::Scrub;
use crate::error::Result;
use crate::meta::Need;
use crate::pack::{FileId, PackId, Survey};
use crate::upkeep::walk;

impl Scrub<'_> {
    /// Downloads the later packs that the deltas of `pack` lean on. A run with a time limit may never get to those
    /// packs, and so reads only the bases.
    pub(super) fn fetch_later_bases(&mut self, pack: PackId) -> Result<()> {
        let store = self.store;
        if self.pace.has_time_limit() || store.pack_store().is_local(&pack.name()) {
            return Ok(());
        }
        let mut seen = BTreeSet::new();
        for chunk in walk::chunks_in(store.meta(), pack) {
            let (_, row) = chunk?;
            let mut bases = row.location.filter(|_| row.refs.need() != Need::None).map_or(Vec::new(), |it| it.bases);
            while let Some(base) = bases.pop() {
                if !seen.insert(base) {
                    continue;
                }
                let location = store.meta().query(|index| index.chunk(base))?.location;
                let Some(location) = location.filter(|location| location.place.pack > pack) else { continue };
                let later = location.place.pack;
                if !self.ahead.contains_key(&later) {
                    (self.watch)(self.progress)?;
                    self.keep_to_the_rate()?;
                    self.ahead.insert(later, store.pack_store().check_ahead(later, self.depth)?);
                }
                bases.extend(location.bases);
            }
        }
        Ok(())
    }

    /// Keeps the frames of `pack` that start at these offsets.
    pub(super) fn keep_bases(&self, pack: PackId, survey: &Survey, offsets: &BTreeSet<u64>) {
        let starts = survey.chunks.iter().map(|chunk| chunk.place.offset).dedup().chain([survey.end]);
        let frames = starts.tuple_windows().filter(|(start, _)| offsets.contains(start));
        let frames = Vec::from_iter(frames.map(|(start, end)| start as usize..end as usize));
        self.store.pack_store().keep_for_scrub(pack, &frames);
    }
}
