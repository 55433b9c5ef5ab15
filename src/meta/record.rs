//! How a batch is framed in a journal segment.
//!
//! A record starts on a page boundary and names the checksum of the one before it. So the journal
//! is a chain, which stale bytes and a fenced writer's segments cannot join.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::batch::Batch;
use crate::error::{Error, Result};
use crate::pack::{Position, SegmentId, StoreId};
use crate::reduce::Malformed;
use crate::reduce::compress::{self, Compression};
use crate::volume::local::PAGE_BYTES;

const MAGIC: [u8; 4] = *b"MJRN";
const HEADER_BYTES: usize = 56;

/// Far above what a commit gathers. The limit is there to bound what a reader allocates.
const MAX_BATCH_BYTES: usize = 56 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Plain = 0,
    /// Starts a checkpoint, and a segment.
    Begins = 1,
    /// Everything has been restated since the last `Begins`.
    Ends = 2,
}

impl Role {
    /// Adds a record that ends at `end` to the journal's segments. `begun` is where its newest checkpoint began.
    pub fn extend(self, segments: &mut Vec<(SegmentId, u64)>, begun: &mut SegmentId, end: Position) {
        segments.pop_if(|(segment, _)| *segment == end.segment);
        segments.push((end.segment, end.end));
        match self {
            Self::Plain => {}
            Self::Begins => *begun = end.segment,
            Self::Ends => segments.retain(|(segment, _)| segment >= begun),
        }
    }
}

/// A record that passed its checksum.
#[derive(Debug)]
pub struct Record<'a> {
    pub store: StoreId,
    pub role: Role,
    pub previous: u64,
    pub position: Position,
    batch_bytes: usize,
    packed: &'a [u8],
}

/// The record that follows `after`, to be written at `offset` of `segment`.
pub fn encode(
    batch: &Batch,
    role: Role,
    store: StoreId,
    after: Position,
    segment: SegmentId,
    offset: u64,
) -> Result<(Vec<u8>, Position)> {
    let plain = postcard::to_stdvec(batch).expect("a batch always serialises");
    if plain.len() > MAX_BATCH_BYTES {
        return Err(Error::Failed(format!(
            "a batch of {} bytes is too large for the journal; remount the store",
            plain.len()
        )));
    }
    let packed = compress::pack(&plain, Compression::DEFAULT);
    let number = after.number + 1;
    let mut bytes = [
        &[0; 8][..],
        &MAGIC,
        &(role as u32).to_le_bytes(),
        &(packed.len() as u32).to_le_bytes(),
        &(plain.len() as u32).to_le_bytes(),
        &number.to_le_bytes(),
        &after.checksum.to_le_bytes(),
        &store.0,
        &packed,
    ]
    .concat();
    let checksum = xxh3_64_with_seed(&bytes[8..], store.seed(segment.0, offset));
    bytes[..8].copy_from_slice(&checksum.to_le_bytes());
    let end = offset + bytes.len().next_multiple_of(PAGE_BYTES) as u64;
    Ok((bytes, Position { segment, start: offset, end, number, checksum }))
}

impl<'a> Record<'a> {
    /// The record at `offset` of a segment's bytes, if a good one is there.
    pub fn parse(segment_bytes: &'a [u8], segment: SegmentId, offset: u64) -> Option<Self> {
        let bytes = segment_bytes.get(usize::try_from(offset).ok()?..)?;
        let header: &[u8; HEADER_BYTES] = bytes.first_chunk()?;
        let words = header.as_chunks().0;
        let longs = header.as_chunks().0;
        let [role, packed_bytes, batch_bytes] = [3, 4, 5].map(|at| u32::from_le_bytes(words[at]) as usize);
        let [checksum, number, previous] = [0, 3, 4].map(|at| u64::from_le_bytes(longs[at]));
        let store = StoreId(*header.last_chunk()?);
        let len = HEADER_BYTES.checked_add(packed_bytes)?;
        // A record whose padding is cut off was torn by a crash, and so was never durable.
        let bytes = bytes
            .get(..len.checked_next_multiple_of(PAGE_BYTES)?)?
            .get(..len)
            .filter(|_| words[2] == MAGIC && batch_bytes <= MAX_BATCH_BYTES)?;
        (checksum == xxh3_64_with_seed(&bytes[8..], store.seed(segment.0, offset))).then_some(())?;
        Some(Self {
            store,
            role: *[Role::Plain, Role::Begins, Role::Ends].get(role)?,
            previous,
            position: Position {
                segment,
                start: offset,
                end: offset + bytes.len().next_multiple_of(PAGE_BYTES) as u64,
                number,
                checksum,
            },
            batch_bytes,
            packed: &bytes[HEADER_BYTES..],
        })
    }

    pub fn batch(&self) -> Result<Batch> {
        compress::unpack(self.packed, self.batch_bytes)
            .and_then(|plain| postcard::from_bytes(&plain).map_err(|_| Malformed))
            .map_err(|Malformed| {
                Error::Failed(
                    "the journal holds a record that this mendfs does not know; install a newer mendfs".to_owned(),
                )
            })
    }
}
