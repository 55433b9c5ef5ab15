//! Brings an index up to the journal, or makes one from the journal and the packs.

use std::ops::Range;
use std::sync::Arc;

use super::batch::{Batch, Change};
use super::chain::{Chain, Reader};
use super::index::Index;
use super::record::Position;
use crate::codes::parity::MAX_DATA_LEN;
use crate::error::{Error, Result};
use crate::pack::frame::{self, Placed, Survey};
use crate::pack::{Access, Depth, FileId, PackId, Shelf, StoreId};
use crate::volume::local::Disk;

/// What an index is made from, and where it is kept.
pub(super) struct Source {
    pub shelf: Arc<Shelf>,
    pub store: StoreId,
    /// The store's disk, or a shadow of it if the store is read-only.
    pub index_disk: Arc<dyn Disk>,
    pub cache_bytes: usize,
}

/// Applies the records after `from`, up to the number `last`. `chunks_in` lists part of a pack.
pub(super) fn replay(
    index: &mut Index,
    reader: &mut Reader<'_>,
    from: Position,
    last: u64,
    chunks_in: impl Fn(PackId, Range<u64>) -> Result<Vec<Placed>>,
) -> Result<Position> {
    reader.follow(from, last, |record| {
        let batch: Batch = record.batch()?;
        index.open_batch(&batch);
        for change in &batch.changes {
            let mut chunks: Vec<Placed> = Vec::new();
            if let Change::Grow(growth) = change {
                let new: Range<u64> =
                    index.packs.get(&growth.pack).map_or(0, |pack| pack.len)..growth.len.min(MAX_DATA_LEN as u64);
                if !new.is_empty() {
                    chunks = chunks_in(growth.pack, new)?;
                }
            }
            index.apply(change)?;
            chunks.iter().try_for_each(|chunk| index.place_chunk(chunk))?;
        }
        index.close_batch(&batch, record.role, record.position);
        Ok(())
    })
}

impl Source {
    pub fn reader(&self) -> Result<Reader<'_>> {
        Reader::new(&self.shelf, self.store, Depth::Data)
    }

    pub fn chunks_in(&self, pack: PackId, range: Range<u64>) -> Result<Vec<Placed>> {
        let bytes: Vec<u8> = self.shelf.read_at(&pack.name(), range.start, (range.end - range.start) as usize)?;
        let mut survey: Survey = frame::survey(&bytes, range.clone(), self.store, pack);
        if survey.has_gaps {
            let image: Arc<Vec<u8>> = self.shelf.mended(&pack.name())?;
            survey = frame::survey(image.get(range.start as usize..).unwrap_or_default(), range, self.store, pack);
        }
        Ok(survey.chunks)
    }

    pub fn open_saved(&self) -> Result<Index> {
        let index: Index = Index::open(&self.index_disk, self.cache_bytes)?;
        index.summary.settings.version.require_known()?;
        if index.summary.store == self.store {
            Ok(index)
        } else {
            Err(Error::Index("it belongs to another store".to_owned()))
        }
    }

    /// The saved index, brought up to the record numbered `last`, and where it was saved. On a full
    /// disk the difference stays in memory.
    pub fn caught_up(&self, reader: &mut Reader<'_>, last: u64) -> Result<(Index, Position)> {
        let mut catch_up = |mut index: Index| -> Result<(Index, Position)> {
            let saved: Position = index.summary.position;
            replay(&mut index, reader, saved, last, |pack, range| self.chunks_in(pack, range))?;
            Ok((index, saved))
        };
        match catch_up(self.open_saved()?) {
            Err(Error::Full) => catch_up(self.open_saved()?.for_a_full_disk()?),
            outcome => outcome,
        }
    }

    /// The saved index, brought up to `end`.
    pub fn reopen_at(&self, end: Position) -> Result<Index> {
        let (index, _): (Index, Position) = self.caught_up(&mut self.reader()?, end.number)?;
        if index.summary.position == end {
            Ok(index)
        } else {
            Err(Error::Index("it is out of step with the journal".to_owned()))
        }
    }

    pub fn rebuild(&self, reader: &mut Reader<'_>, chain: Chain) -> Result<Index> {
        let mut draft: Index = Index::draft(&self.index_disk, self.store, self.cache_bytes)?;
        if replay(&mut draft, reader, chain.start, chain.end.number, |pack, range| self.chunks_in(pack, range))?
            != chain.end
        {
            return Err(Error::Failed("the journal changed while it was read; check the store's disk".to_owned()));
        }
        draft.install()
    }

    /// A new index that reaches `end`, in place of the saved one.
    pub fn rebuild_to(&self, end: Position) -> Result<Index> {
        let mut reader: Reader<'_> = self.reader()?;
        match reader.newest_chain(end.number)? {
            Some(chain) if chain.end == end => self.rebuild(&mut reader, chain),
            _ => Err(Error::Failed(
                "both the index and the journal are damaged; copy out what can still be read".to_owned(),
            )),
        }
    }

    /// Notes that a damaged file was made anew, which on a read-only store is not for good.
    pub fn note_rewritten(&self, name: &str) {
        match self.shelf.access() {
            Access::ReadWrite => self.shelf.note_repair(name),
            Access::ReadOnly => self.shelf.note_damage(name),
        }
    }
}
