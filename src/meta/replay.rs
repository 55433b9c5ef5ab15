//! Brings an index up to the journal, or makes one from the journal and the packs.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::batch::Change;
use super::chain::{Chain, Reader, Trust};
use super::index::{INDEX_FILE, Index, PackInfo};
use crate::budget::Budget;
use crate::codes::parity::MAX_DATA_LEN;
use crate::crypto::Keys;
use crate::error::{Error, Result};
use crate::pack::frame::Placed;
use crate::pack::{
    Depth, FileId, Framing, PackGrowth, PackId, PackStore, Position, Reserve, StoreId, Survey, Witness, WriterId,
};
use crate::progress::Meter;
use crate::volume::local::{Disk, ShadowDisk};

/// What an index is made from, and where it is kept.
pub(super) struct Source {
    pub pack_store: Arc<PackStore>,
    pub store: StoreId,
    pub keys: Option<Keys>,
    /// Whether a plain journal and index pass although there are keys, as `encrypt` has yet to seal them.
    pub admits_plain: AtomicBool,
    pub reserve: Arc<Reserve>,
    pub witness: Witness,
    pub budget: Budget,
}

/// Where an index is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Site {
    Disk,
    /// In temporary files, because the store's disk is read-only, full or failing.
    Shadow,
}

/// Lists the chunks in part of a pack.
pub(super) type Surveyor<'a> = &'a dyn Fn(&PackGrowth, Range<u64>) -> Result<Survey>;

/// Applies the records after `from`, up to the number `last`. Without a `survey`, no chunk is given a place.
pub(super) fn replay(
    index: &mut Index,
    reader: &mut Reader<'_>,
    from: Position,
    last: u64,
    survey: Option<Surveyor<'_>>,
) -> Result<Position> {
    // The packs that have grown, and from where. A summary may yet come that spares us reading one.
    let mut unread: BTreeMap<PackId, u64> = BTreeMap::new();
    let mut meter = Meter::new("indexing the journal");
    let end = reader.follow(from, last, |record| {
        let batch = record.batch()?;
        index.open_batch(&batch);
        for change in &batch.changes {
            if let Change::Grow(PackGrowth { pack, .. }) = change {
                unread.entry(*pack).or_insert(index.packs.get(pack).map_or(0, |known| known.len));
            }
            index.apply(change)?;
            if let Change::Summarise(summary) = change
                && let Some(start) = unread.get_mut(&summary.pack).filter(|start| **start < summary.len)
                && let Some(Ok(mut chunks)) = survey.map(|_| summary.chunks())
            {
                chunks.retain(|chunk| chunk.place.offset >= *start);
                *start = summary.len;
                place_newest(index, chunks)?;
            }
        }
        index.close_batch(&batch, record.role, record.position);
        if last < u64::MAX {
            meter.show((record.position.number - from.number) as f64 / (last - from.number) as f64);
        }
        Ok(())
    })?;
    survey.map_or(Ok(()), |survey| read_packs(index, unread, survey)).map(|()| end)
}

/// Places the chunks that these packs have from these offsets on.
fn read_packs(index: &mut Index, packs: BTreeMap<PackId, u64>, survey: Surveyor<'_>) -> Result<()> {
    let mut meter = Meter::new("indexing the packs");
    let count = packs.len();
    for (at, (pack, start)) in packs.into_iter().enumerate() {
        let Some(&PackInfo { len, parity, writer, .. }) = index.packs.get(&pack) else { continue };
        let new = start..len.min(MAX_DATA_LEN as u64);
        if !new.is_empty() {
            let found = survey(&PackGrowth { pack, len, parity, writer }, new)?;
            index.unread_packs.extend(found.has_gaps.then_some(pack));
            place_newest(index, found.chunks)?;
        }
        meter.show(at as f64 / count as f64);
    }
    Ok(())
}

/// Packs come in any order. The copy of a chunk that the journal added last counts, which is that at the highest place.
fn place_newest(index: &mut Index, mut chunks: Vec<Placed>) -> Result<()> {
    chunks.sort_by_key(|chunk| chunk.entry.id);
    for chunk in &chunks {
        if index.chunk(chunk.entry.id)?.location.is_none_or(|known| known.place <= chunk.place) {
            index.place_chunk(chunk)?;
        }
    }
    Ok(())
}

impl Source {
    pub fn reader(&self) -> Result<Reader<'_>> {
        self.reader_to(Depth::Data)
    }

    pub fn reader_to(&self, depth: Depth) -> Result<Reader<'_>> {
        let trust = match self.keys.clone() {
            None => Trust::Plain,
            Some(keys) if self.admits_plain.load(Ordering::Relaxed) => Trust::Converting(keys),
            Some(keys) => Trust::Sealed(keys),
        };
        Reader::new(&self.pack_store, self.store, trust, depth)
    }

    /// The framing of a pack of which the journal says that `writer` has sealed it, or nobody.
    pub fn framing(&self, writer: Option<WriterId>) -> Framing {
        self.keys.clone().zip(writer).map_or(Framing::Plain(self.store), |(keys, writer)| Framing::Sealed(keys, writer))
    }

    fn survey_growth(&self, growth: &PackGrowth, range: Range<u64>) -> Result<Survey> {
        self.survey(&self.framing(growth.writer), growth.pack, range)
    }

    pub fn survey(&self, framing: &Framing, pack: PackId, range: Range<u64>) -> Result<Survey> {
        let bytes = self.pack_store.read_at(&pack.name(), range.start, (range.end - range.start) as usize)?;
        let mut survey = framing.survey(&bytes, range.clone(), pack);
        if survey.has_gaps {
            let image = self.pack_store.mended(&pack.name())?;
            survey = framing.survey(image.get(range.start as usize..).unwrap_or_default(), range, pack);
        }
        Ok(survey)
    }

    fn is_writable(&self) -> bool {
        self.pack_store.is_writable() && self.pack_store.disk().is_writable()
    }

    fn disk_at(&self, site: Site) -> Arc<dyn Disk> {
        let disk = Arc::clone(self.pack_store.disk());
        if site == Site::Disk { disk } else { Arc::new(ShadowDisk::new(disk)) }
    }

    fn open_saved(&self, site: Site) -> Result<Index> {
        let disk = self.disk_at(site);
        let cache_bytes = self.budget.index_bytes();
        let mut index = match (Index::open(&disk, self.keys.as_ref(), cache_bytes), &self.keys) {
            (Err(Error::Index(_)), Some(keys)) if self.admits_plain.load(Ordering::Relaxed) => {
                Index::seal(&disk, keys, cache_bytes)?
            }
            (opened, _) => opened?,
        };
        index.is_shadow = site == Site::Shadow;
        index.set_budget(self.budget);
        index.summary.settings.version.require_known()?;
        if index.summary.store == self.store {
            Ok(index)
        } else {
            Err(Error::Index("it belongs to another store".to_owned()))
        }
    }

    /// The saved index, brought up to the record numbered `last`, and where it was saved. On a full
    /// disk the difference stays in memory, and if that is not enough it goes to the shadow.
    pub fn caught_up(&self, reader: &mut Reader<'_>, last: u64, site: Site) -> Result<(Index, Position)> {
        let mut catch_up = |index: Result<Index>| -> Result<(Index, Position)> {
            let mut index = index?;
            let saved = index.summary.position;
            replay(&mut index, reader, saved, last, Some(&|growth, range| self.survey_growth(growth, range)))?;
            Ok((index, saved))
        };
        if site == Site::Disk && self.is_writable() {
            for prepare in [Ok, Index::for_a_full_disk] {
                match catch_up(self.open_saved(Site::Disk).and_then(prepare)) {
                    Err(Error::Full | Error::FileTooLarge) => {}
                    outcome => return outcome,
                }
            }
        }
        catch_up(self.open_saved(Site::Shadow))
    }

    /// The saved index, brought up to `end`.
    pub fn reopen_at(&self, end: Position, site: Site) -> Result<Index> {
        let (index, _) = self.caught_up(&mut self.reader()?, end.number, site)?;
        if index.summary.position == end {
            Ok(index)
        } else {
            Err(Error::Index("it is out of step with the journal".to_owned()))
        }
    }

    pub fn build(&self, reader: &mut Reader<'_>, chain: Chain, site: Site) -> Result<Index> {
        let mut draft = Index::draft(&self.disk_at(site), self.store, self.keys.as_ref(), self.budget.index_bytes())?;
        draft.set_budget(self.budget);
        let survey: Surveyor<'_> = &|growth, range| self.survey_growth(growth, range);
        if replay(&mut draft, reader, chain.start, chain.end.number, Some(survey))? != chain.end {
            return Err(Error::JournalChanged);
        }
        let mut index = draft.install()?;
        index.set_budget(self.budget);
        index.is_shadow = site == Site::Shadow;
        Ok(index)
    }

    /// A new index, in place of the saved one if the disk can take it.
    pub fn rebuild(&self, reader: &mut Reader<'_>, chain: Chain) -> Result<Index> {
        if self.is_writable() && self.reserve.has_room(0) {
            match self.build(reader, chain, Site::Disk) {
                Err(why @ (Error::Full | Error::FileTooLarge | Error::Io { .. } | Error::Index(_))) => {
                    log::warn!("the new index stays in temporary files for now: {why}");
                    Index::discard_draft(&**self.pack_store.disk());
                }
                outcome => return outcome,
            }
        }
        self.build(reader, chain, Site::Shadow)
    }

    /// A new index that reaches `end`.
    pub fn rebuild_to(&self, end: Position) -> Result<Index> {
        let mut reader = self.reader()?;
        let chain = reader.require_chain_to(end)?;
        self.rebuild(&mut reader, chain)
    }

    /// Notes that a damaged index was rebuilt. One in the shadow ends with the process, so its damage counts as
    /// unrepaired.
    pub fn note_rebuilt(&self, index: &Index) {
        if index.is_shadow {
            self.pack_store.findings.note_damage(INDEX_FILE)
        } else {
            self.pack_store.findings.note_repair(INDEX_FILE)
        }
    }
}
