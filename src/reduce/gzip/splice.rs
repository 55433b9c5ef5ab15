//! Turns a run of deflate blocks into a stream of its own, and back.
//!
//! The stream is a stored block with the text before the run, then the run, and then an empty last block unless the run
//! has one. A run may start at any bit, and is shifted to start at a byte. Its first stored block pads to a byte in
//! either place, so from there on nothing is shifted.

use serde::{Deserialize, Serialize};

/// A stored block's header and its two lengths.
const STORED_HEAD_BYTES: usize = 5;
pub const HEADER_BITS: u64 = 3;

/// The last block of a stream, with fixed codes and no symbol but its end.
const EMPTY_LAST_BLOCK: [u8; 2] = [0b011, 0];
const EMPTY_LAST_BLOCK_BITS: usize = 10;

/// How a run lies in its file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Splice {
    /// The bytes of text before the run that the stream starts with.
    pub history: u16,
    /// The bits of the run's first byte that belong to the block before.
    pub lead_bits: u8,
    /// The bits up to and with the header of the first stored block, or else all of the run's.
    pub shifted_bits: u32,
}

/// `count` bits of `bytes` from bit `from` on, behind `lead` bits of zero. Bits beyond the end are zeros too.
fn moved(bytes: &[u8], from: usize, count: usize, lead: usize) -> Vec<u8> {
    let byte = |at: usize| u16::from(at.checked_sub(1).and_then(|at| bytes.get(at)).copied().unwrap_or(0));
    // Counted from a byte before the first, so that the lead can be subtracted.
    let start = 8 + from - lead;
    let end = lead + count;
    let shifted = |at: usize| ((byte(start / 8 + at) | byte(start / 8 + at + 1) << 8) >> (start % 8)) as u8;
    let mut moved = Vec::from_iter((0..end.div_ceil(8)).map(shifted));
    if let Some(first) = moved.first_mut() {
        *first &= u8::MAX << lead;
    }
    if let Some(last) = moved.last_mut() {
        *last &= u8::MAX >> (end.next_multiple_of(8) - end);
    }
    moved
}

/// Whether the block that starts at this bit is a stored one.
pub fn is_stored(bytes: &[u8], bit: usize) -> bool {
    moved(bytes, bit + 1, 2, 0) == [0]
}

impl Splice {
    /// The stream for the `bits` of a run, which starts in the first byte of `bytes`.
    pub fn stream(self, history: &[u8], bytes: &[u8], bits: usize, has_last_block: bool) -> Vec<u8> {
        let lead = usize::from(self.lead_bits);
        let shifted = self.shifted_bits as usize;
        let mut stream = Vec::new();
        if self.history > 0 {
            stream.extend([&[0][..], &self.history.to_le_bytes(), &(!self.history).to_le_bytes(), history].concat());
        }
        stream.extend(moved(bytes, lead, shifted, 0));
        let mut used_of_last = shifted % 8;
        if shifted < bits {
            let aligned = (lead + shifted).next_multiple_of(8);
            stream.extend(moved(bytes, aligned, lead + bits - aligned, 0));
            used_of_last = (lead + bits) % 8;
        }
        if !has_last_block {
            let mut end = moved(&EMPTY_LAST_BLOCK, 0, EMPTY_LAST_BLOCK_BITS, used_of_last);
            end[0] |= stream.pop_if(|_| used_of_last > 0).unwrap_or(0);
            stream.extend(end);
        }
        stream
    }

    /// The run's bytes as the file has them, out of its stream. Of the first byte and the last only the run's own bits
    /// are right, and other bytes may follow.
    pub fn extract(self, stream: &[u8]) -> Option<Vec<u8>> {
        let skipped = if self.history > 0 { STORED_HEAD_BYTES + usize::from(self.history) } else { 0 };
        let stream = stream.get(skipped..)?;
        let shifted = self.shifted_bits as usize;
        // The padding of a last block may reach into a byte that its stream does not have.
        if self.lead_bits >= 8 || shifted > 8 * (stream.len() + 1) {
            return None;
        }
        let mut run = moved(stream, 0, shifted, self.lead_bits.into());
        run.extend(stream.get(shifted.div_ceil(8)..).unwrap_or_default());
        Some(run)
    }
}
