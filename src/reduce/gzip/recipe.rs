//! How a piece is rebuilt from the chunks of its text. These types are part of the store's format.

use std::io;

use serde::{Deserialize, Serialize};

use super::helper::{Job, MAX_TEXT_BYTES};
use super::scanner::HISTORY_BYTES;
use super::splice::Splice;
use crate::reduce::Malformed;

/// The first byte of a recipe: corrections as `preflate-rs` 0.7.6 makes them.
const CODEC: u8 = 1;

/// The chunks that one piece may need.
pub const MAX_TEXT_CHUNKS: usize = 4096;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recipe {
    /// Joined, these are the text.
    pub sources: Vec<Source>,
    /// Joined, these are the piece.
    pub(super) parts: Vec<Part>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Source {
    /// By its position among the piece's bases.
    Base(u32),
    Zeros(u32),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Part {
    Raw(Vec<u8>),
    Deflated(Deflated),
}

/// Bytes of a run of blocks. The run may begin before the piece does, and end after it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Deflated {
    /// The text of the run's stream, with its history.
    pub text_start: u32,
    pub text_len: u32,
    pub splice: Splice,
    pub skip: u32,
    pub len: u32,
    pub corrections: Vec<u8>,
}

/// A block from which a file can be inflated without what comes before.
pub struct Restart {
    /// Where it starts in the file.
    pub bit: u64,
    /// The text from the start of a chunk up to the block, and how much of that is the block's history.
    pub(super) text: Vec<u8>,
    pub(super) history: usize,
}

impl Recipe {
    pub fn encode(&self) -> Vec<u8> {
        postcard::to_stdvec(&(CODEC, self)).expect("a recipe always serialises")
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        postcard::from_bytes(bytes.strip_prefix(&[CODEC]).ok_or(Malformed)?).map_err(|_| Malformed)
    }

    pub fn text(&self, bases: &[&[u8]]) -> Result<Vec<u8>, Malformed> {
        let mut text = Vec::new();
        for source in &self.sources {
            let (bytes, zeros) = match *source {
                Source::Base(at) => (*bases.get(at as usize).ok_or(Malformed)?, 0),
                Source::Zeros(len) => (&[][..], len as usize),
            };
            if text.len() + bytes.len() + zeros > MAX_TEXT_BYTES {
                return Err(Malformed);
            }
            text.extend_from_slice(bytes);
            text.resize(text.len() + zeros, 0);
        }
        Ok(text)
    }

    pub(super) fn runs(&mut self) -> impl Iterator<Item = &mut Deflated> {
        self.parts.iter_mut().filter_map(|part| if let Part::Deflated(run) = part { Some(run) } else { None })
    }

    /// The piece, or `None` if the recipe does not fit this text. An error says nothing of either.
    pub fn rebuild(&self, text: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let mut jobs = Vec::new();
        // A forged recipe could name the same text any number of times.
        let mut room = 2 * MAX_TEXT_BYTES;
        for part in &self.parts {
            let Part::Deflated(run) = part else { continue };
            let own = text.get(run.text_start as usize..).and_then(|rest| rest.get(..run.text_len as usize));
            let Some(own) = own.filter(|own| own.len() <= room) else { return Ok(None) };
            room -= own.len();
            jobs.push((own, &run.corrections[..]));
        }
        Ok(Job::Rebuild(jobs).run()?.and_then(|streams| self.join(&streams)))
    }

    fn join(&self, streams: &[Vec<u8>]) -> Option<Vec<u8>> {
        let mut streams = streams.iter();
        let mut piece = Vec::new();
        for part in &self.parts {
            match part {
                Part::Raw(bytes) => piece.extend_from_slice(bytes),
                Part::Deflated(Deflated { splice, skip, len, .. }) => piece
                    .extend_from_slice(splice.extract(streams.next()?)?.get(*skip as usize..)?.get(..*len as usize)?),
            }
        }
        Some(piece)
    }

    /// The piece's first block, in a file that has the piece at `offset`.
    pub fn restart(&self, text: &[u8], mut offset: u64) -> Option<Restart> {
        for part in &self.parts {
            match part {
                Part::Raw(bytes) => offset += bytes.len() as u64,
                Part::Deflated(Deflated { text_start, splice, skip, .. }) => {
                    let history = Some(usize::from(splice.history)).filter(|&len| len <= HISTORY_BYTES)?;
                    let bit = 8 * offset.checked_sub((*skip).into())? + u64::from(splice.lead_bits);
                    return Some(Restart { bit, text: text.get(..*text_start as usize + history)?.to_vec(), history });
                }
            }
        }
        None
    }
}
