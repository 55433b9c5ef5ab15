//! How a batch is framed in a journal segment. The only code that seals or opens one.
//!
//! A record starts on a page boundary and names the checksum of the one before it. So the journal
//! is a chain, which stale bytes and a fenced writer's segments cannot join. A seal covers every byte that the checksum
//! does, so a forger cannot give one record the checksum of another.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::batch::{Batch, Change};
use crate::crypto::{self, Keys, Kind, Spot, TRAILER_BYTES};
use crate::error::{Error, Result};
use crate::pack::{Carried, Listing, PackGrowth, PackId, Position, SegmentId, StoreId, WriterId};
use crate::reduce::compress::{self, Compression};
use crate::volume::local::PAGE_BYTES;

const PLAIN_MAGIC: [u8; 4] = *b"MJRN";
const SEALED_MAGIC: [u8; 4] = *b"MJRS";
const HEADER_BYTES: usize = 56;
const CHECKSUM_BYTES: usize = 8;
/// A batch's packed and plain lengths: in a plain record's header, and at the start of a sealed record's text.
const LENGTHS_BYTES: usize = 8;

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

/// What a sealed record leaves in the clear: enough to tell which files make up the store.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct ClearPart {
    last_pack: PackId,
    pub journal_parity: u8,
    /// One for each change of the batch that grows, drops or carries a pack, in order.
    changes: Vec<FileChange>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum FileChange {
    Grow(PackGrowth, Option<WriterId>),
    Drop(PackId),
    /// Its frames are sealed already. The sealed batch leaves it out.
    Carry(Carried),
}

impl ClearPart {
    fn of(batch: &Batch, journal_parity: u8) -> Self {
        let changes = batch.changes.iter().filter_map(|change| match change {
            Change::Grow(growth) => Some(FileChange::Grow(*growth, growth.writer)),
            Change::DropPack(pack) => Some(FileChange::Drop(*pack)),
            Change::Carry(carried) => Some(FileChange::Carry(carried.clone())),
            _ => None,
        });
        Self { last_pack: batch.next.last_pack, journal_parity, changes: changes.collect() }
    }

    pub fn apply_to(&self, listing: &mut Listing) {
        for change in &self.changes {
            match *change {
                FileChange::Grow(growth, writer) => listing.grow(PackGrowth { writer, ..growth }),
                FileChange::Drop(pack) => listing.drop_pack(pack),
                FileChange::Carry(_) => {}
            }
        }
        listing.last_pack = self.last_pack;
    }
}

/// What a writer makes its records with.
#[derive(Clone, Debug)]
pub struct Encoder {
    store: StoreId,
    keys: Option<Keys>,
    compression: Compression,
}

/// Where a record goes.
#[derive(Clone, Copy, Debug)]
pub struct Destination {
    pub after: Position,
    pub segment: SegmentId,
    pub offset: u64,
}

/// A record that passed its checksum.
#[derive(Debug)]
pub struct Record<'a> {
    pub store: StoreId,
    pub role: Role,
    pub previous: u64,
    pub position: Position,
    /// The header from its magic on, and the clear part of a sealed record.
    clear: &'a [u8],
    body: Body<'a>,
}

#[derive(Debug)]
enum Body<'a> {
    Plain(&'a [u8]),
    Sealed(&'a [u8]),
    /// The text of a sealed body: its lengths, the packed batch, and padding.
    Opened(Vec<u8>),
}

fn spot(segment: SegmentId, offset: u64) -> Spot {
    Spot { kind: Kind::Record, file: segment.0, offset }
}

fn lengths(first: usize, second: usize) -> Vec<u8> {
    [first, second].map(|len| (len as u32).to_le_bytes()).concat()
}

fn lengths_in(bytes: &[u8]) -> Option<[usize; 2]> {
    let words = bytes.first_chunk::<LENGTHS_BYTES>()?.as_chunks().0;
    Some([0, 1].map(|at| u32::from_le_bytes(words[at]) as usize))
}

impl Encoder {
    pub fn new(store: StoreId, keys: Option<Keys>) -> Self {
        Self { store, keys, compression: Compression::DEFAULT }
    }

    pub fn with_compression(&self, compression: Compression) -> Self {
        Self { compression, ..self.clone() }
    }

    /// A record and the position after it. `parity` is the journal's.
    pub fn encode(&self, batch: &Batch, role: Role, parity: u8, to: Destination) -> Result<(Vec<u8>, Position)> {
        let Destination { after, segment, offset } = to;
        let is_in_batch = |change: &&Change| self.keys.is_none() || !matches!(change, Change::Carry(_));
        let changes = Vec::from_iter(batch.changes.iter().filter(is_in_batch));
        let plain = postcard::to_stdvec(&(batch.time, batch.next, changes)).expect("a batch always serialises");
        if plain.len() > MAX_BATCH_BYTES {
            return Err(Error::Failed(format!(
                "a batch of {} bytes is too large for the journal; remount the store",
                plain.len()
            )));
        }
        let packed = compress::pack(&plain, self.compression);
        let batch_lengths = lengths(packed.len(), plain.len());
        let number = after.number + 1;
        let header = |magic: [u8; 4], lengths: &[u8]| {
            let chain = [number, after.checksum].map(u64::to_le_bytes).concat();
            [&[0; CHECKSUM_BYTES][..], &magic, &(role as u32).to_le_bytes(), lengths, &chain, &self.store.0].concat()
        };
        let mut bytes = match &self.keys {
            None => [header(PLAIN_MAGIC, &batch_lengths), packed].concat(),
            Some(keys) => {
                let clear = postcard::to_stdvec(&ClearPart::of(batch, parity)).expect("it always serialises");
                let start = HEADER_BYTES + clear.len();
                // The box fills its last page, so that the zeros which pad a record do not tell its length.
                let len = crypto::padded_len(start + LENGTHS_BYTES + packed.len() + TRAILER_BYTES);
                let len = len.next_multiple_of(PAGE_BYTES);
                let header = header(SEALED_MAGIC, &lengths(len - start, clear.len()));
                let mut bytes = [header, clear, batch_lengths, packed].concat();
                bytes.resize(len, 0);
                let (clear, boxed) = bytes.split_at_mut(start);
                keys.seal(spot(segment, offset), &clear[CHECKSUM_BYTES..], boxed);
                bytes
            }
        };
        let checksum = xxh3_64_with_seed(&bytes[CHECKSUM_BYTES..], self.store.seed(segment.0, offset));
        bytes[..CHECKSUM_BYTES].copy_from_slice(&checksum.to_le_bytes());
        let end = offset + bytes.len().next_multiple_of(PAGE_BYTES) as u64;
        Ok((bytes, Position { segment, start: offset, end, number, checksum }))
    }
}

impl<'a> Record<'a> {
    /// The record at `offset` of a segment's bytes, if a good one is there. A sealed one is not authenticated yet.
    pub fn parse(segment_bytes: &'a [u8], segment: SegmentId, offset: u64) -> Option<Self> {
        let bytes = segment_bytes.get(usize::try_from(offset).ok()?..)?;
        let header: &[u8; HEADER_BYTES] = bytes.first_chunk()?;
        let words = header.as_chunks().0;
        let longs = header.as_chunks().0;
        let [role, body_bytes, other_bytes] = [3, 4, 5].map(|at| u32::from_le_bytes(words[at]) as usize);
        let [checksum, number, previous] = [0, 3, 4].map(|at| u64::from_le_bytes(longs[at]));
        let store = StoreId(*header.last_chunk()?);
        let (start, body): (usize, fn(&'a [u8]) -> Body<'a>) = match words[2] {
            _ if other_bytes > MAX_BATCH_BYTES => return None,
            PLAIN_MAGIC => (HEADER_BYTES, Body::Plain),
            SEALED_MAGIC => (HEADER_BYTES + other_bytes, Body::Sealed),
            _ => return None,
        };
        let len = start.checked_add(body_bytes)?;
        // A record whose padding is cut off was torn by a crash, and so was never durable.
        let padded = bytes.get(..len.checked_next_multiple_of(PAGE_BYTES)?)?;
        let covered = &padded[CHECKSUM_BYTES..len];
        if checksum != xxh3_64_with_seed(covered, store.seed(segment.0, offset)) {
            return None;
        }
        Some(Self {
            store,
            role: *[Role::Plain, Role::Begins, Role::Ends].get(role)?,
            previous,
            position: Position { segment, start: offset, end: offset + padded.len() as u64, number, checksum },
            clear: &padded[CHECKSUM_BYTES..start],
            body: body(&padded[start..len]),
        })
    }

    pub fn is_sealed(&self) -> bool {
        !matches!(self.body, Body::Plain(_))
    }

    /// The record with its batch readable, if it is sealed and authentic.
    pub fn open(self, keys: &Keys) -> Option<Self> {
        let Body::Sealed(boxed) = self.body else { return None };
        let mut text = boxed.to_vec();
        keys.open(spot(self.position.segment, self.position.start), self.clear, &mut text)?;
        text.truncate(text.len() - TRAILER_BYTES);
        Some(Self { body: Body::Opened(text), ..self })
    }

    /// `None` for a plain record, and for one that is forged.
    pub fn clear_part(&self) -> Option<ClearPart> {
        postcard::from_bytes(&self.clear[HEADER_BYTES - CHECKSUM_BYTES..]).ok()
    }

    /// What it does to packs. This takes no key.
    pub(super) fn file_changes(&self) -> Vec<FileChange> {
        let part = if self.is_sealed() { self.clear_part() } else { self.batch().ok().map(|it| ClearPart::of(&it, 0)) };
        part.unwrap_or_default().changes
    }

    pub fn batch(&self) -> Result<Batch> {
        let batch = match &self.body {
            Body::Plain(packed) => lengths_in(&self.clear[8..]).and_then(|[_, plain_len]| unpack(packed, plain_len)),
            Body::Sealed(_) => return Err(Error::Locked),
            Body::Opened(text) => self.sealed_batch(text),
        };
        batch.ok_or_else(|| {
            Error::Failed(
                "the journal holds a record that this mendfs does not know; install a newer mendfs".to_owned(),
            )
        })
    }

    fn sealed_batch(&self, text: &[u8]) -> Option<Batch> {
        let [packed_len, plain_len] = lengths_in(text)?;
        let mut batch = unpack(text[LENGTHS_BYTES..].get(..packed_len)?, plain_len)?;
        let mut writers = self.clear_part()?.changes.into_iter().filter_map(|change| match change {
            FileChange::Grow(_, writer) => Some(writer),
            FileChange::Drop(_) | FileChange::Carry(_) => None,
        });
        for change in &mut batch.changes {
            if let Change::Grow(growth) = change {
                growth.writer = writers.next()?;
            }
        }
        Some(batch)
    }
}

fn unpack(packed: &[u8], plain_len: usize) -> Option<Batch> {
    if plain_len > MAX_BATCH_BYTES {
        return None;
    }
    postcard::from_bytes(&compress::unpack(packed, plain_len).ok()?).ok()
}
