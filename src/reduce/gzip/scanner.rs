//! Inflates a gzip file as it comes, and finds where its deflate blocks lie (RFC 1951 and RFC 1952).
//!
//! It checks no checksum: whatever it finds is only a guess at how the bytes may be rebuilt.

use std::ops::Range;

use miniz_oxide::inflate::TINFLStatus;
use miniz_oxide::inflate::core::inflate_flags::{TINFL_FLAG_HAS_MORE_INPUT, TINFL_FLAG_STOP_ON_BLOCK_BOUNDARY};
use miniz_oxide::inflate::core::{BlockBoundaryState, DecompressorOxide, decompress};

/// The start of a member that holds a deflate stream.
pub const MAGIC: [u8; 3] = [0x1f, 0x8b, 8];

/// How far back a match may reach.
pub const HISTORY_BYTES: usize = 32 << 10;

const RING_BYTES: usize = 2 * HISTORY_BYTES;
const FIXED_HEADER_BYTES: usize = 10;
const MAX_HEADER_BYTES: usize = 128 << 10;
const TRAILER_BYTES: usize = 8;

const HAS_CHECKSUM: u8 = 2;
const HAS_EXTRA: u8 = 4;
const HAS_NAME: u8 = 8;
const HAS_COMMENT: u8 = 16;

#[derive(Clone, Debug)]
pub struct Block {
    /// In the file. The last block of a member takes in the rest of its byte.
    pub bits: Range<u64>,
    pub text: Range<u64>,
    /// Where the text of its member starts.
    pub member_text: u64,
    pub is_last: bool,
}

pub enum Found {
    Block(Block),
    Nothing,
    NeedsInput,
    /// What follows is not gzip.
    End,
}

pub struct Scanner {
    /// `None` between members.
    inflater: Option<Box<DecompressorOxide>>,
    ring: Vec<u8>,
    ring_at: usize,
    /// The offset in the file of the next byte to read.
    pub at: u64,
    /// The block that is being read, as far as it has got.
    pub open: Block,
}

/// `None` if the header goes on beyond `bytes`.
fn header_len(bytes: &[u8]) -> Option<usize> {
    let flags = *bytes.get(MAGIC.len())?;
    let mut len = FIXED_HEADER_BYTES;
    if flags & HAS_EXTRA != 0 {
        len += 2 + usize::from(u16::from_le_bytes(*bytes.get(len..)?.first_chunk()?));
    }
    for _ in [HAS_NAME, HAS_COMMENT].iter().filter(|&flag| flags & flag != 0) {
        len += 1 + bytes.get(len..)?.iter().position(|&byte| byte == 0)?;
    }
    Some(len + if flags & HAS_CHECKSUM != 0 { 2 } else { 0 }).filter(|&len| len <= bytes.len())
}

impl Scanner {
    pub fn new() -> Self {
        let open = Block { bits: 0..0, text: 0..0, member_text: 0, is_last: false };
        Self { inflater: None, ring: vec![0; RING_BYTES], ring_at: 0, at: 0, open }
    }

    /// Starts at a block that begins at `bit` of the file, in `first_byte`. Its text begins at `text_at`, after
    /// `history`, which is no longer than [`HISTORY_BYTES`].
    pub fn within_member(bit: u64, first_byte: u8, history: &[u8], text_at: u64) -> Self {
        let used = (bit % 8) as u8;
        let (num_bits, bit_buf) = if used == 0 { (0, 0) } else { (8 - used, first_byte >> used) };
        let state = BlockBoundaryState { num_bits, bit_buf, ..BlockBoundaryState::default() };
        let mut ring = history.to_vec();
        ring.resize(RING_BYTES, 0);
        let member_text = text_at - history.len() as u64;
        Self {
            inflater: Some(DecompressorOxide::from_block_boundary_state(&state).into()),
            ring,
            ring_at: history.len(),
            at: bit.div_ceil(8),
            open: Block { bits: bit..bit, text: text_at..text_at, member_text, is_last: false },
        }
    }

    /// Takes a short step through `input`, which starts at [`Scanner::at`], and adds what it inflates to `text`.
    pub fn step(&mut self, input: &[u8], text: &mut Vec<u8>) -> Found {
        let Some(inflater) = &mut self.inflater else { return self.begin_member(input) };
        let flags = TINFL_FLAG_HAS_MORE_INPUT | TINFL_FLAG_STOP_ON_BLOCK_BOUNDARY;
        let (status, read, written) = decompress(inflater, input, &mut self.ring, self.ring_at, flags);
        text.extend_from_slice(&self.ring[self.ring_at..][..written]);
        self.ring_at = (self.ring_at + written) % RING_BYTES;
        self.at += read as u64;
        self.open.text.end += written as u64;
        let unread_bits = match (status, inflater.block_boundary_state()) {
            (TINFLStatus::HasMoreOutput, _) => return Found::Nothing,
            (TINFLStatus::NeedsMoreInput, _) => return Found::NeedsInput,
            (TINFLStatus::BlockBoundary, Some(state)) => u64::from(state.num_bits),
            (TINFLStatus::Done, _) => 0,
            _ => return Found::End,
        };
        let is_last = status == TINFLStatus::Done;
        let block = Block { bits: self.open.bits.start..8 * self.at - unread_bits, is_last, ..self.open.clone() };
        self.open.bits = block.bits.end..block.bits.end;
        self.open.text.start = block.text.end;
        if is_last {
            self.inflater = None;
        }
        Found::Block(block)
    }

    fn begin_member(&mut self, input: &[u8]) -> Found {
        let trailer = if self.at == 0 { 0 } else { TRAILER_BYTES };
        let header = input.get(trailer..).unwrap_or_default();
        if !MAGIC.starts_with(&header[..header.len().min(MAGIC.len())]) {
            return Found::End;
        }
        let Some(len) = header_len(header) else {
            return if header.len() > MAX_HEADER_BYTES { Found::End } else { Found::NeedsInput };
        };
        self.at += (trailer + len) as u64;
        self.inflater = Some(Box::default());
        self.open.bits = 8 * self.at..8 * self.at;
        self.open.member_text = self.open.text.end;
        Found::Nothing
    }
}
