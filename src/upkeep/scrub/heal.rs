//! Fetches from mirrors what neither parity nor a spare could mend: a whole pack, or else its chunks.

use super::Scrub;
use crate::error::Result;
use crate::meta::{Loss, PackInfo, Retry};
use crate::pack::{FileId, PackId};
use crate::replication::Wanted;
use crate::upkeep::repack::Repacker;

impl Scrub<'_> {
    /// Returns whether a mirror had the pack.
    pub(super) fn fetch_pack(&mut self, pack: PackId, info: PackInfo) -> Result<bool> {
        let meta = self.store.meta();
        let is_sound = |bytes: &[u8]| {
            let survey = meta.framing_of(pack).survey(bytes, 0..info.len, pack);
            Ok(!survey.has_gaps && !meta.contradicts(&survey.chunks)?)
        };
        let wanted = Wanted { name: &pack.name(), len: info.len, percent: info.parity, is_sound: &is_sound };
        let is_fetched = !self.is_dry() && self.mirrors.mend(self.store.pack_store(), &wanted)?;
        if is_fetched {
            meta.reindex(Retry::Now)?;
        }
        Ok(is_fetched)
    }

    /// Takes the lost chunks out of the packs in which a mirror may have them: those that the store has emptied since
    /// it was mirrored, and those that are damaged on both sides. Returns whether it took any.
    pub(super) fn fetch_chunks(&mut self) -> Result<bool> {
        let store = self.store;
        let meta = store.meta();
        let is_healed = |packs: &[PackId]| {
            meta.summary().totals.unlocated == 0
                && packs.iter().filter_map(|&it| meta.pack(it)).all(|it| it.needed == 0)
        };
        if is_healed(&self.unemptied) {
            return Ok(false);
        }
        let repacker = Repacker::new(store, &self.reader, Loss::Refused)?;
        let mut count = 0;
        for mirror in 0..self.mirrors.count() {
            for pack in self.mirrors.packs(mirror).into_iter().rev() {
                let is_of_use = meta.pack(pack).is_none() || self.unemptied.contains(&pack);
                if !is_of_use || is_healed(&self.unemptied) {
                    continue;
                }
                (self.watch)(self.progress)?;
                let Some(copy) = self.mirrors.fetch(mirror, &pack.name()) else { continue };
                let _moving = store.files().lock_moving();
                count += repacker.rescue_from(pack, &copy.bytes, "a mirror's")?;
            }
        }
        Ok(count > 0)
    }

    /// Takes lost chunks out of the packs here that they were moved from, and that a crash has kept from being dropped.
    pub(super) fn take_older_copies(&mut self) -> Result<bool> {
        let store = self.store;
        let meta = store.meta();
        let mut count = 0;
        let Some(&newest) = self.unemptied.iter().max() else { return Ok(false) };
        let repacker = Repacker::new(store, &self.reader, Loss::Refused)?;
        for (pack, info) in meta.loose_packs(0)?.into_iter().filter(|(pack, _)| *pack < newest) {
            (self.watch)(self.progress)?;
            let _moving = store.files().lock_moving();
            let file = store.pack_store().examine(&pack.name(), self.depth)?;
            self.checked_bytes += info.len;
            count += repacker.rescue_from(pack, &file.bytes, "the store's own")?;
        }
        Ok(count > 0)
    }
}
