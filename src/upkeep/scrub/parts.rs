//! Checks a pack a part at a time, for a rate at which all of it would take long.
//!
//! This can only show that a pack is sound. One that is not is then checked whole, which is what repairs it.

use std::collections::BTreeSet;

use super::Scrub;
use crate::codes::parity::{self, Balance, Header};
use crate::error::Result;
use crate::meta::Need;
use crate::pack::{ChunkId, FileId, PackId, parity_name};
use crate::upkeep::walk;
use crate::volume::local::PAGE_BYTES;

impl Scrub<'_> {
    /// Checks a pack in the way that keeps closest to the rate.
    pub(super) fn check_pack_in_time(&mut self, pack: PackId, len: u64) -> Result<()> {
        match self.ready_for_parts(pack)? {
            Some((header, part_bytes)) if self.is_sound_by_parts(pack, header, part_bytes)? => Ok(()),
            Some(_) => self.check_pack(pack),
            None => {
                self.rest_before(len)?;
                self.ahead.remove(&pack);
                self.fetch_later_bases(pack)?;
                self.check_pack(pack)
            }
        }
    }

    fn is_sound_by_parts(&mut self, pack: PackId, header: Header, part_bytes: usize) -> Result<bool> {
        let store = self.store;
        let names = [pack.name(), parity_name(&pack.name())];
        let before = self.progress.done;
        let mut balance = self.part.filter(|(begun, _)| *begun == pack).map_or(Balance::default(), |(_, it)| it);
        let mut chunks = self.chunks_from(pack, balance.offset())?;
        let mut has_rebuilt = false;
        loop {
            if let Some(is_sound) = balance.verdict(header) {
                return Ok(is_sound);
            }
            let ranges = balance.next_ranges(header, part_bytes);
            self.rest_before((ranges[0].len() + ranges[1].len()) as u64)?;
            let [data, parity_bytes] =
                [0, 1].map(|at| store.pack_store().read_at(&names[at], ranges[at].start as u64, ranges[at].len()));
            let data = data?;
            let parity_bytes = parity_bytes?;
            if [data.len(), parity_bytes.len()] != [ranges[0].len(), ranges[1].len()] {
                return Ok(false);
            }
            while let Some(&(_, id)) = chunks.first().filter(|(offset, _)| *offset < ranges[0].end as u64) {
                chunks.pop_first();
                (self.watch)(self.progress)?;
                if !self.is_readable(id, &mut has_rebuilt)? || store.pack_store().findings.was_found_damaged(&names[0])
                {
                    return Ok(false);
                }
                self.keep_to_the_rate()?;
            }
            balance.add(header, &data, &parity_bytes);
            self.checked_bytes += (data.len() + parity_bytes.len()) as u64;
            self.part = Some((pack, balance));
            self.progress.done = before + ranges[0].end as u64;
        }
    }

    /// Its parity's header and the size of a part, if the pack is long, local, and has the parity that it should.
    fn ready_for_parts(&self, pack: PackId) -> Result<Option<(Header, usize)>> {
        let store = self.store;
        let name = pack.name();
        let info = || store.meta().pack(pack);
        let part_bytes = info().and_then(|info| self.pace.part_bytes(info.len));
        let Some(part_bytes) = part_bytes.filter(|_| store.pack_store().is_local(&name)) else {
            return Ok(None);
        };
        if !self.is_dry() && store.packer().open_pack() == Some(pack) {
            store.packer().finish(pack)?;
            store.fs.commit()?;
        }
        let info = info().unwrap_or_default();
        let summary = store.meta().summary();
        let wanted = summary.settings.parity;
        let parity_len = store.pack_store().local_len(&parity_name(&name))?;
        let is_usual = info.parity == wanted
            && summary.totals.unlocated == 0
            && parity_len == Some(parity::encoded_len(info.len as usize, wanted) as u64);
        let header = parity::header(&store.pack_store().read_at(&parity_name(&name), 0, PAGE_BYTES)?);
        let header = header.filter(|header| is_usual && (header.data_len as u64, header.percent) == (info.len, wanted));
        Ok(header.map(|header| (header, part_bytes)))
    }

    /// The needed chunks whose frames start at `offset` or later, with those places.
    fn chunks_from(&self, pack: PackId, offset: usize) -> Result<BTreeSet<(u64, ChunkId)>> {
        let mut chunks = BTreeSet::new();
        for chunk in walk::chunks_in(self.store.meta(), pack) {
            let (id, row) = chunk?;
            let start = row.location.map(|location| location.place.offset).filter(|&start| start >= offset as u64);
            chunks.extend(start.filter(|_| row.refs.need() != Need::None).map(|start| (start, id)));
        }
        Ok(chunks)
    }
}
