//! How a frame lies in a pack: a header, and a body that is plain or sealed. The only code that seals or opens one.
//!
//! A frame is checksummed for its place, so the frames of a pack can be found with no index, also beyond a stretch that
//! is lost. The checksums are over the sealed bytes, so that this takes no key either.

use std::borrow::Cow;
use std::ops::Range;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::frame::{self, ChunkEntry, Frame, MAX_BYTES, Placed, Sections, Stored};
use super::{ChunkId, PackId, Place, StoreId, WriterId};
use crate::crypto::{self, Keys, Kind, Spot, TRAILER_BYTES};
use crate::reduce::Malformed;
use crate::reduce::compress::Compression;
use crate::volume::local::PAGE_BYTES;

const PLAIN_MAGIC: [u8; 4] = *b"MFRM";
const SEALED_MAGIC: [u8; 4] = *b"MFRS";
pub const HEADER_BYTES: usize = 32;
/// The part of a header before its checksums, which a seal authenticates.
const FIELD_BYTES: usize = 16;
/// The lengths of the sections: in a plain frame's header, and at the start of a sealed frame's text.
const LENGTHS_BYTES: usize = 12;

const SMALL_BODY_BYTES: usize = 64 << 10;

/// Which frames pass in a pack, and how new ones are made.
#[derive(Clone, Debug)]
pub enum Framing {
    Plain(StoreId),
    Sealed(Keys, WriterId),
    /// For a pack of an encrypted store that the journal does not name: sealed frames, by whichever writer.
    Stray {
        keys: Keys,
        admits_plain: bool,
    },
    /// Tells by its checksums whether a frame is damaged, and nothing of what it holds.
    Keyless(StoreId),
}

/// A header that passed its checksum.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    place: Place,
    fields: [u8; FIELD_BYTES],
    /// `None` in a plain frame.
    writer: Option<WriterId>,
    pub body_bytes: usize,
    body_sum: u64,
}

/// A compressed frame that has no place yet.
pub struct Encoded {
    framing: Framing,
    bytes: Vec<u8>,
    entries: Vec<ChunkEntry>,
    packed_bytes: u64,
    /// The place that `bytes` are sealed for, after an attempt to write them.
    sealed_for: Option<Place>,
}

/// What a walk over the bytes of a pack found.
#[derive(Debug, Default)]
pub struct Survey {
    pub chunks: Vec<Placed>,
    /// Who sealed the frames that those are in.
    pub writer: Option<WriterId>,
    /// Whether anything but frames and padding was met, or the bytes ended early.
    pub has_gaps: bool,
    /// Whether a good frame follows a gap.
    has_inner_gaps: bool,
    /// Where in the pack the last good frame ends.
    pub end: u64,
}

fn spot(place: Place) -> Spot {
    Spot { kind: Kind::Frame, file: place.pack.0, offset: place.offset }
}

fn lengths(bytes: &[u8; LENGTHS_BYTES]) -> Sections<usize> {
    std::array::from_fn(|at| (u32::from_le_bytes(bytes.as_chunks().0[at]) as usize).min(MAX_BYTES))
}

fn split<'a>(lens: &[u8], mut bytes: &'a [u8]) -> Option<Sections<&'a [u8]>> {
    let [table, instructions, literals] = lengths(lens.first_chunk()?).map(|len| bytes.split_off(..len));
    Some([table?, instructions?, literals?])
}

impl Framing {
    fn store(&self) -> StoreId {
        match self {
            Self::Plain(store) | Self::Keyless(store) => *store,
            Self::Sealed(keys, _) | Self::Stray { keys, .. } => StoreId(keys.store),
        }
    }

    fn header_sum(&self, header: &[u8], place: Place) -> u64 {
        xxh3_64_with_seed(&header[..24], self.store().seed(place.pack.0, place.offset))
    }

    fn admits(&self, writer: Option<WriterId>) -> bool {
        match self {
            Self::Plain(_) => writer.is_none(),
            Self::Sealed(_, expected) => writer == Some(*expected),
            Self::Stray { admits_plain, .. } => writer.is_some() || *admits_plain,
            Self::Keyless(_) => true,
        }
    }

    /// # Panics
    /// Unless this is the framing of a writer, which is [`Framing::Plain`] or [`Framing::Sealed`].
    pub fn encode<'a>(self, chunks: impl Iterator<Item = &'a Stored> + Clone, compression: Compression) -> Encoded {
        let (entries, sections) = frame::sections(chunks, compression);
        self.around(entries, sections.each_ref().map(Vec::as_slice))
    }

    /// A frame for the writer of `new` that holds what this one does, compressed as it is.
    pub fn reframe(&self, header: &Header, body: Cow<'_, [u8]>, new: Self) -> Result<Encoded, Malformed> {
        self.open(header, body, |sections| Ok(new.around(frame::parse_table(sections[0])?, sections)))
    }

    fn around(self, entries: Vec<ChunkEntry>, sections: Sections<&[u8]>) -> Encoded {
        let lens = sections.map(|section| (section.len() as u32).to_le_bytes());
        let sections_bytes = sections.iter().map(|section| section.len()).sum::<usize>();
        let (start, body_bytes) = match &self {
            Self::Plain(_) => ([&PLAIN_MAGIC, lens.as_flattened(), &[0; 16]].concat(), sections_bytes),
            Self::Sealed(_, writer) => {
                let body_bytes = crypto::padded_len(LENGTHS_BYTES + sections_bytes + TRAILER_BYTES);
                let len = (body_bytes as u32).to_le_bytes();
                ([&SEALED_MAGIC[..], &len, &writer.0, &[0; 16], lens.as_flattened()].concat(), body_bytes)
            }
            Self::Stray { .. } | Self::Keyless(_) => unreachable!("nothing is written in this way"),
        };
        let mut bytes = Vec::with_capacity(HEADER_BYTES + body_bytes);
        [&start[..]].iter().chain(&sections).for_each(|part| bytes.extend_from_slice(part));
        bytes.resize(HEADER_BYTES + body_bytes, 0);
        let packed_bytes = (sections_bytes - sections[0].len()) as u64;
        let mut encoded = Encoded { framing: self, bytes, entries, packed_bytes, sealed_for: None };
        if matches!(encoded.framing, Self::Plain(_)) {
            encoded.sum_body();
        }
        encoded
    }

    pub fn header(&self, bytes: &[u8], place: Place) -> Result<Header, Malformed> {
        let bytes: &[u8; HEADER_BYTES] = bytes.first_chunk().ok_or(Malformed)?;
        let words = bytes.as_chunks().0;
        let longs = bytes.as_chunks().0;
        let (writer, body_bytes) = match words[0] {
            PLAIN_MAGIC => (None, lengths(bytes[4..].first_chunk().ok_or(Malformed)?).iter().sum()),
            SEALED_MAGIC => (Some(WriterId(longs[1])), u32::from_le_bytes(words[1]) as usize),
            _ => return Err(Malformed),
        };
        let is_sound = u64::from_le_bytes(longs[3]) == self.header_sum(bytes, place) && body_bytes < MAX_BYTES;
        let fields = bytes.as_chunks().0[0];
        let header = Header { place, fields, writer, body_bytes, body_sum: u64::from_le_bytes(longs[2]) };
        if is_sound && self.admits(writer) { Ok(header) } else { Err(Malformed) }
    }

    /// Checks the bytes that follow a header, and hands their sections to `parse`. A sealed body is checked by its seal
    /// alone, and opened in place if it is owned.
    fn open<T>(
        &self,
        header: &Header,
        mut body: Cow<'_, [u8]>,
        parse: impl FnOnce(Sections<&[u8]>) -> Result<T, Malformed>,
    ) -> Result<T, Malformed> {
        let sections = match self {
            _ if body.len() != header.body_bytes => None,
            _ if header.writer.is_none() => split(&header.fields[4..], &body).filter(|_| header.sums_up(&body)),
            Self::Sealed(keys, _) | Self::Stray { keys, .. } => keys
                .open(spot(header.place), &header.fields, body.to_mut())
                .and_then(|text| text.split_at_checked(LENGTHS_BYTES))
                .and_then(|(lens, rest)| split(lens, rest)),
            Self::Plain(_) | Self::Keyless(_) => None,
        };
        parse(sections.ok_or(Malformed)?)
    }

    pub fn check(&self, header: &Header, body: Cow<'_, [u8]>) -> Result<(), Malformed> {
        self.open(header, body, |_| Ok(()))
    }

    pub fn decode(&self, header: &Header, body: Cow<'_, [u8]>) -> Result<Frame, Malformed> {
        self.open(header, body, Frame::decode)
    }

    /// The header and the body of the frame at `place`, out of all the bytes of its pack.
    pub fn find<'a>(&self, pack_bytes: &'a [u8], place: Place) -> Result<(Header, Cow<'a, [u8]>), Malformed> {
        let bytes = pack_bytes.get(place.offset as usize..).unwrap_or_default();
        let header = self.header(bytes, place)?;
        Ok((header, header.body_in(bytes).into()))
    }

    /// Whether the first `len` bytes of a pack are all there, and are nothing but good frames and padding.
    pub fn is_whole(&self, bytes: &[u8], len: u64, pack: PackId) -> bool {
        !self.survey(bytes, 0..len, pack).has_gaps
    }

    /// Lists the chunks of every good frame in `range` of a pack. `bytes` starts with the range.
    pub fn survey(&self, bytes: &[u8], range: Range<u64>, pack: PackId) -> Survey {
        let wanted = range.end.saturating_sub(range.start) as usize;
        let bytes = &bytes[..wanted.min(bytes.len())];
        let mut found = Survey { end: range.start, ..Survey::default() };
        let mut at = 0;
        while let Some(padding) = bytes[at..].iter().position(|&byte| byte != 0) {
            found.has_gaps |= padding >= PAGE_BYTES;
            at += padding;
            let place = Place { pack, offset: range.start + at as u64 };
            let Ok(header) = self.header(&bytes[at..], place) else {
                found.has_gaps = true;
                at += 1;
                continue;
            };
            let frame_bytes = HEADER_BYTES + header.body_bytes;
            match self.table(&header, header.body_in(&bytes[at..])) {
                Ok(entries) if found.end == range.start || found.writer == header.writer => {
                    found.has_inner_gaps = found.has_gaps;
                    found.chunks.extend(frame::share_out(entries, place, frame_bytes));
                    (found.writer, found.end) = (header.writer, place.offset + frame_bytes as u64);
                }
                _ => found.has_gaps = true,
            }
            at = bytes.len().min(at + frame_bytes);
        }
        found.has_gaps |= bytes.len() - at >= PAGE_BYTES || bytes.len() < wanted;
        found
    }

    /// The chunks of a pack of `len` bytes, or `None` if it has gaps. `read` is asked for about `step` bytes at a time,
    /// and for more only to get past a longer frame.
    pub fn chunks_if_whole<E>(
        &self,
        pack: PackId,
        len: u64,
        step: u64,
        read: impl Fn(Range<u64>) -> Result<Vec<u8>, E>,
    ) -> Result<Option<Vec<Placed>>, E> {
        let mut chunks = Vec::new();
        let mut range = 0..len.min(step);
        let mut writer = None;
        loop {
            let part = self.survey(&read(range.clone())?, range.clone(), pack);
            let has_frames = part.end > range.start;
            if part.has_inner_gaps || (has_frames && *writer.get_or_insert(part.writer) != part.writer) {
                return Ok(None);
            }
            chunks.extend(part.chunks);
            if range.end == len {
                return Ok((!part.has_gaps).then_some(chunks));
            }
            let wanted = if has_frames { step } else { 2 * (range.end - range.start) };
            range = part.end..len.min(part.end + wanted);
        }
    }

    /// A frame's table, if it passes every check that this framing can make. With no key, a sealed one reads as empty.
    fn table(&self, header: &Header, body: &[u8]) -> Result<Vec<ChunkEntry>, Malformed> {
        match (self, header.writer) {
            (_, Some(_)) if !header.sums_up(body) => Err(Malformed),
            (Self::Keyless(_), Some(_)) => Ok(Vec::new()),
            _ => self.open(header, body.into(), |[table, ..]| frame::parse_table(table)),
        }
    }
}

impl Header {
    /// The length of the table, if it can be read without the rest, and that rest is enough to be worth sparing.
    pub fn clear_table_bytes(&self) -> Option<usize> {
        let [table, ..] = lengths(self.fields[4..].first_chunk()?);
        (self.writer.is_none() && self.body_bytes > SMALL_BODY_BYTES).then_some(table)
    }

    /// Where in a plain frame the literals of a chunk start, if they are not compressed. Nothing has checked `table`.
    pub fn offset_if_raw(&self, table: &[u8], id: ChunkId) -> Option<usize> {
        let [_, instructions, literals] = lengths(self.fields[4..].first_chunk()?);
        let entries = frame::parse_table(table).ok()?;
        let sum = |entries: &[ChunkEntry]| entries.iter().map(|entry| entry.literal_bytes as usize).sum::<usize>();
        let before = &entries[..entries.iter().position(|entry| entry.id == id)?];
        // Compressed bytes are kept only if they are fewer, and either kind follows a tag of one byte.
        (literals == 1 + sum(&entries)).then(|| HEADER_BYTES + table.len() + instructions + 1 + sum(before))
    }

    /// As much of the body as there is in `bytes`, which start with this header.
    fn body_in<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        &bytes[HEADER_BYTES..bytes.len().min(HEADER_BYTES + self.body_bytes)]
    }

    fn sums_up(&self, body: &[u8]) -> bool {
        body.len() == self.body_bytes && xxh3_64(body) == self.body_sum
    }
}

impl Encoded {
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// What its instructions and literals take, compressed.
    pub fn packed_bytes(&self) -> u64 {
        self.packed_bytes
    }

    pub fn entries(&self) -> &[ChunkEntry] {
        &self.entries
    }

    fn sum_body(&mut self) {
        let sum = xxh3_64(&self.bytes[HEADER_BYTES..]);
        self.bytes[FIELD_BYTES..24].copy_from_slice(&sum.to_le_bytes());
    }

    /// The bytes to write at `place`.
    pub fn bytes_for(&mut self, place: Place) -> &[u8] {
        if let Framing::Sealed(keys, _) = &self.framing {
            let (header, body) = self.bytes.split_at_mut(HEADER_BYTES);
            if let Some(before) = self.sealed_for.replace(place) {
                keys.open(spot(before), &header[..FIELD_BYTES], body).expect("it was sealed here");
            }
            keys.seal(spot(place), &header[..FIELD_BYTES], body);
            self.sum_body();
        }
        let sum = self.framing.header_sum(&self.bytes, place);
        self.bytes[24..HEADER_BYTES].copy_from_slice(&sum.to_le_bytes());
        &self.bytes
    }

    pub fn placed(&self, place: Place) -> Vec<Placed> {
        frame::share_out(self.entries.clone(), place, self.bytes.len())
    }
}
