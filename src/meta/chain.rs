//! Follows the journal's chain of records, repairing segments as it reads them.

use std::collections::{BTreeSet, HashMap};

use super::record::{Record, Role};
use crate::crypto::Keys;
use crate::error::{Error, Result};
use crate::pack::{Depth, Examined, FileId, PackStore, Position, SegmentId, StoreId};
use crate::volume::local::PAGE_BYTES;

/// Which records count. Any other is taken for damage.
#[derive(Clone, Debug)]
pub enum Trust {
    /// A sealed record is an error here: as damage, it would be replaced by a plain one.
    Plain,
    Sealed(Keys),
    /// Plain ones too, up to the first sealed one, while `encrypt` has yet to seal the journal.
    Converting(Keys),
    /// Any whose checksum holds. No batch can be read.
    Keyless,
}

pub struct Reader<'a> {
    pack_store: &'a PackStore,
    store: StoreId,
    trust: Trust,
    depth: Depth,
    pub segments: BTreeSet<SegmentId>,
    segment_starts: HashMap<SegmentId, SegmentStart>,
    loaded: Option<(SegmentId, Examined)>,
}

/// How a segment starts.
#[derive(Clone, Copy, Debug)]
enum SegmentStart {
    /// The segment never held a durable record.
    Blank,
    Damaged,
    Record {
        role: Role,
        previous: u64,
        number: u64,
    },
}

/// A checkpoint, from which the whole store can be read.
#[derive(Clone, Copy, Debug)]
pub struct Chain {
    /// The position just before the checkpoint's first record.
    pub start: Position,
    /// The position after the last record that follows from the checkpoint.
    pub end: Position,
}

impl<'a> Reader<'a> {
    pub fn new(pack_store: &'a PackStore, store: StoreId, trust: Trust, depth: Depth) -> Result<Self> {
        Ok(Self {
            pack_store,
            store,
            trust,
            depth,
            segments: pack_store.list()?,
            segment_starts: HashMap::new(),
            loaded: None,
        })
    }

    fn load(&mut self, segment: SegmentId) -> Result<&Examined> {
        let loaded = match self.loaded.take().filter(|(loaded, _)| *loaded == segment) {
            Some(loaded) => loaded,
            None => (segment, self.pack_store.examine(&segment.name(), self.depth)?),
        };
        Ok(&self.loaded.insert(loaded).1)
    }

    fn record(&mut self, segment: SegmentId, offset: u64) -> Result<Option<Record<'_>>> {
        let store = self.store;
        let trust = self.trust.clone();
        let found = Record::parse(&self.load(segment)?.bytes, segment, offset).filter(|record| record.store == store);
        let Some(record) = found else { return Ok(None) };
        Ok(match (trust, record.is_sealed()) {
            (Trust::Plain, true) => return Err(Error::Locked),
            (Trust::Sealed(keys), _) | (Trust::Converting(keys), true) => record.open(&keys),
            (Trust::Plain | Trust::Converting(_), false) | (Trust::Keyless, _) => Some(record),
        })
    }

    fn segment_start(&mut self, segment: SegmentId) -> Result<SegmentStart> {
        if let Some(&segment_start) = self.segment_starts.get(&segment) {
            return Ok(segment_start);
        }
        let first = self.record(segment, 0)?.map(|record| SegmentStart::Record {
            role: record.role,
            previous: record.previous,
            number: record.position.number,
        });
        let segment_start = match first {
            Some(segment_start) => segment_start,
            None if self.has_more(segment, 0)? => SegmentStart::Damaged,
            None => SegmentStart::Blank,
        };
        self.segment_starts.insert(segment, segment_start);
        Ok(segment_start)
    }

    /// Whether a segment held durable records from `offset` on. A torn append leaves neither parity
    /// over it nor a good record after it.
    fn has_more(&mut self, segment: SegmentId, offset: u64) -> Result<bool> {
        let examined = self.load(segment)?;
        let mut later = (offset..examined.bytes.len() as u64).step_by(PAGE_BYTES).skip(1);
        Ok(examined.covered.is_some_and(|(len, _)| len as u64 > offset)
            || later.any(|offset| Record::parse(&examined.bytes, segment, offset).is_some()))
    }

    /// Whether the record that ends at `position` is there.
    pub fn holds(&mut self, position: Position) -> Result<bool> {
        Ok(self.record(position.segment, position.start)?.is_some_and(|record| record.position == position))
    }

    /// Visits the records after `from`, but none after the number `last`, and returns where it ended.
    pub fn follow(
        &mut self,
        from: Position,
        last: u64,
        mut visit: impl FnMut(&Record<'_>) -> Result<()>,
    ) -> Result<Position> {
        let mut at = from;
        let mut was_sealed = matches!(self.trust, Trust::Converting(_))
            && self.record(at.segment, at.start)?.is_some_and(|record| record.is_sealed());
        // Each step raises the number or stops, and there are only so many records.
        while at.number < last {
            let follows =
                |record: &Record<'_>| record.previous == at.checksum && record.position.number == at.number + 1;
            let (segment, offset) = if self.record(at.segment, at.end)?.is_some_and(|record| follows(&record)) {
                (at.segment, at.end)
            } else if let Some(segment) = self.successor(at)? {
                (segment, 0)
            } else {
                break;
            };
            let Some(record) = self.record(segment, offset)?.filter(follows) else { break };
            if was_sealed && !record.is_sealed() {
                break;
            }
            was_sealed = record.is_sealed();
            visit(&record)?;
            at = record.position;
        }
        Ok(at)
    }

    /// The segment that goes on from `at`. If a fenced writer made one too, the newer lease wins.
    fn successor(&mut self, at: Position) -> Result<Option<SegmentId>> {
        let mut later: Vec<SegmentId> = self.segments.iter().copied().filter(|&segment| segment > at.segment).collect();
        later.sort_by_key(|segment| (std::cmp::Reverse(segment.generation()), *segment));
        for segment in later {
            if matches!(self.segment_start(segment)?, SegmentStart::Record { previous, .. } if previous == at.checksum)
            {
                return Ok(Some(segment));
            }
        }
        Ok(None)
    }

    /// Whether records were once durable after `end`, where the chain stops.
    pub fn is_broken_at(&mut self, end: Position) -> Result<bool> {
        for segment in self.segments.clone().into_iter().filter(|&segment| segment > end.segment) {
            if !matches!(self.segment_start(segment)?, SegmentStart::Blank) {
                return Ok(true);
            }
        }
        self.has_more(end.segment, end.end)
    }

    /// A segment that may have records after `end` in sectors which cannot be read now.
    pub fn unreadable_after(&mut self, end: Position) -> Result<Option<SegmentId>> {
        for segment in Vec::from_iter(self.segments.range(end.segment..).copied()) {
            let from = if segment == end.segment { end.end } else { 0 };
            if self.load(segment)?.unread.as_ref().is_some_and(|unread| unread.end as u64 > from) {
                return Ok(Some(segment));
            }
        }
        Ok(None)
    }

    /// The position just before the checkpoint that begins in `segment`, if one does.
    pub fn checkpoint_in(&mut self, segment: SegmentId) -> Result<Option<Position>> {
        let SegmentStart::Record { role: Role::Begins, previous, number } = self.segment_start(segment)? else {
            return Ok(None);
        };
        Ok(Some(Position { segment, start: 0, end: 0, number: number.saturating_sub(1), checksum: previous }))
    }

    /// The checkpoint from which the journal alone leads to `end`.
    pub fn chain_to(&mut self, end: Position) -> Result<Option<Chain>> {
        Ok(self.newest_chain(end.number)?.filter(|chain| chain.end == end))
    }

    /// As [`Reader::chain_to`], for when there is no index to fall back on.
    pub fn require_chain_to(&mut self, end: Position) -> Result<Chain> {
        self.chain_to(end)?.ok_or_else(|| {
            Error::Failed("both the index and the journal are damaged; copy out what can still be read".to_owned())
        })
    }

    /// The newest checkpoint that is whole by the record numbered `last`.
    pub fn newest_chain(&mut self, last: u64) -> Result<Option<Chain>> {
        let mut begun = Vec::new();
        for segment in self.segments.clone().into_iter().rev() {
            begun.extend(self.checkpoint_in(segment)?);
        }
        let mut best: Option<Chain> = None;
        for start in begun {
            let mut is_whole = false;
            let end = self.follow(start, last, |record| {
                is_whole |= record.role == Role::Ends;
                Ok(())
            })?;
            // An older checkpoint is better only if it leads on to a newer writer's records, which
            // means that the newer checkpoint is a fenced writer's.
            if is_whole && best.is_none_or(|best| end.segment > best.end.segment) {
                best = Some(Chain { start, end });
            }
        }
        Ok(best)
    }
}
