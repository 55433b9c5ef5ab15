//! The bytes of one file that were written and not yet handed on.
//!
//! A commit has to store the end of a stream wherever that is. The buffer then keeps the bytes
//! since the last cut by content, and cuts them again when more follow. So a file that is written
//! from start to end gets the same chunks whatever the timing.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::chunks::Run;
use crate::reduce::chunker::Chunker;

/// A stream is handed on in runs of about this size.
const RUN_BYTES: usize = 1 << 20;

/// Roughly what a piece costs besides its bytes: in memory now, and in the store later.
pub const PIECE_BYTES: usize = 256;

/// Whether more may be written after what a flush hands on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    GoesOn,
    Ends,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Buffer {
    /// By offset. They may touch, but never overlap.
    pieces: BTreeMap<u64, Vec<u8>>,
    bytes: usize,
    /// The range that has been handed on already, and is kept to be cut again with the bytes that follow.
    kept: Range<u64>,
    /// Where the last write ended.
    cursor: u64,
}

impl Buffer {
    pub fn weight(&self) -> usize {
        self.bytes + PIECE_BYTES * self.pieces.len()
    }

    /// The bytes that have never been handed on.
    pub fn unstored_bytes(&self) -> usize {
        self.bytes - self.within(self.kept.clone()).map(|(_, bytes)| bytes.len()).sum::<usize>()
    }

    pub fn write(&mut self, offset: u64, mut bytes: &[u8]) {
        let end = offset + bytes.len() as u64;
        if offset < self.kept.end && self.kept.start < end {
            self.kept.end = offset.max(self.kept.start);
        }
        self.cursor = end;
        while !bytes.is_empty() {
            let at = end - bytes.len() as u64;
            let next = self.pieces.range(at + 1..).next().map_or(end, |(&next, _)| next.min(end));
            let reaching =
                self.pieces.range(..=at).next_back().filter(|(start, piece)| **start + piece.len() as u64 >= at);
            let start = reaching.map_or(at, |(&start, _)| start);
            let piece = self.pieces.entry(start).or_default();
            let part = bytes.split_off(..(next - at) as usize).unwrap_or_default();
            let within = (at - start) as usize;
            let (overwritten, added) = part.split_at(part.len().min(piece.len() - within));
            piece[within..][..overwritten.len()].copy_from_slice(overwritten);
            piece.extend_from_slice(added);
            self.bytes += added.len();
            self.join_next(start);
        }
    }

    /// Joins a piece with the next if they touch. A much longer next piece is left alone, as a file that is written
    /// backwards would have it copied at every write.
    fn join_next(&mut self, start: u64) {
        let len = self.pieces[&start].len();
        let end = start + len as u64;
        if self.pieces.get(&end).is_some_and(|next| next.len() <= 4 * len) {
            let next = self.pieces.remove(&end).unwrap_or_default();
            self.pieces.entry(start).or_default().extend(next);
        }
    }

    /// The parts that lie in `range`, in order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = (u64, &[u8])> {
        let first = self.pieces.range(..=range.start).next_back().map_or(range.start, |(&start, _)| start);
        self.pieces.range(first..range.end.max(first)).filter_map(move |(&start, piece)| clip(start, piece, &range))
    }

    /// Forgets what was written to `range`.
    pub fn discard(&mut self, range: Range<u64>) {
        self.kept = 0..0;
        let touched: Vec<u64> = self.within(range.clone()).map(|(at, _)| at).collect();
        for at in touched {
            let Some((start, mut piece)) = self.take_piece(at) else { continue };
            if range.end - start < piece.len() as u64 {
                self.put_piece(range.end, piece.split_off((range.end - start) as usize));
            }
            self.put_piece(start, piece[..(at - start) as usize].to_vec());
        }
    }

    /// Takes the piece that starts last at or before `at`.
    fn take_piece(&mut self, at: u64) -> Option<(u64, Vec<u8>)> {
        let start = *self.pieces.range(..=at).next_back()?.0;
        self.pieces.remove_entry(&start).inspect(|(_, piece)| self.bytes -= piece.len())
    }

    fn put_piece(&mut self, start: u64, piece: Vec<u8>) {
        if !piece.is_empty() {
            self.bytes += piece.len();
            self.pieces.insert(start, piece);
        }
    }

    /// If the piece last written to is long enough, takes it up to its last cut by content. The rest stays.
    pub fn take_ripe(&mut self, chunker: Chunker<'_>) -> Option<(u64, Run)> {
        self.pieces
            .range(..self.cursor)
            .next_back()
            .filter(|(_, piece)| piece.len() >= RUN_BYTES.max(2 * chunker.max()))?;
        let (start, mut bytes) = self.take_piece(self.cursor - 1)?;
        let mut ends = chunker.ends(&bytes);
        ends.pop();
        let cut = ends.last().copied().unwrap_or_default();
        // The stream is likely to go on, and growing its piece step by step would copy it each time.
        let mut rest = Vec::with_capacity(RUN_BYTES + RUN_BYTES / 4);
        rest.extend_from_slice(&bytes[cut..]);
        bytes.truncate(cut);
        self.put_piece(start + cut as u64, rest);
        Some((start, Run { bytes, ends }))
    }

    /// Takes everything that has not been handed on.
    pub fn take_all(&mut self, chunker: Chunker<'_>, stream: Stream) -> Vec<(u64, Run)> {
        let old = std::mem::replace(self, Self { cursor: self.cursor, ..Self::default() });
        let mut runs = Vec::new();
        let mut pieces = old.pieces.into_iter().peekable();
        while let Some((start, mut bytes)) = pieces.next() {
            while let Some((_, next)) = pieces.next_if(|(next, _)| *next == start + bytes.len() as u64) {
                bytes.extend(next);
            }
            let end = start + bytes.len() as u64;
            let ends = chunker.ends(&bytes);
            let handed_on = if old.kept.contains(&start) { old.kept.end.min(end) } else { start };
            let goes_on = stream == Stream::GoesOn && end == old.cursor;
            if goes_on {
                let last_cut = ends.iter().nth_back(1).copied().unwrap_or_default();
                self.kept = start + last_cut as u64..end;
                self.put_piece(self.kept.start, bytes[last_cut..].to_vec());
            }
            if handed_on == end {
                continue;
            }
            // While a stream is still within one chunk, hand on only its new bytes. Otherwise many small appends, each
            // synced, would store the growing chunk again each time.
            runs.push(if goes_on && ends.len() == 1 {
                (
                    handed_on,
                    Run {
                        bytes: bytes.split_off((handed_on - start) as usize),
                        ends: vec![(end - handed_on) as usize],
                    },
                )
            } else {
                (start, Run { bytes, ends })
            });
        }
        runs
    }
}

/// The part of `bytes`, which lie at `start`, that is in `range`.
pub fn clip<'a>(start: u64, bytes: &'a [u8], range: &Range<u64>) -> Option<(u64, &'a [u8])> {
    let from = start.max(range.start);
    let to = (start + bytes.len() as u64).min(range.end);
    (from < to).then(|| (from, &bytes[(from - start) as usize..(to - start) as usize]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::seeded::Rng;

    #[test]
    fn a_stream_gets_the_same_cuts_however_often_it_is_flushed() {
        let chunker = Chunker::new(32 << 10);
        for seed in 0..20 {
            let mut rng = Rng::new(seed);
            let bytes = rng.bytes(3 << 20);
            let mut buffer = Buffer::default();
            let mut runs = Vec::new();
            let mut at = 0;
            while at < bytes.len() {
                if rng.one_in(5) {
                    runs.extend(buffer.take_all(chunker, Stream::GoesOn));
                }
                let len = (1 + rng.below(60_000)).min(bytes.len() - at);
                buffer.write(at as u64, &bytes[at..at + len]);
                runs.extend(buffer.take_ripe(chunker));
                at += len;
            }
            runs.extend(buffer.take_all(chunker, Stream::Ends));
            let mut ends = Vec::new();
            for (start, run) in runs {
                assert!(run.bytes == bytes[start as usize..][..run.bytes.len()]);
                ends.retain(|&end| end <= start as usize);
                ends.extend(run.ends.iter().map(|end| start as usize + end));
            }
            assert_eq!(ends, chunker.ends(&bytes));
            assert_eq!(buffer.weight(), 0);
        }
    }
}
