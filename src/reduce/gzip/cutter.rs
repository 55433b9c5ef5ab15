//! Cuts a gzip file into pieces, in bounded memory.
//!
//! A piece is a whole number of the file's own chunks, and takes every block that reaches into them. Its text is a
//! whole number of chunks too, cut by content as if the file had been inflated and then written. So neighbours overlap
//! a little, and no piece needs another.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;

use super::helper::{Job, MAX_TEXT_BYTES};
use super::recipe::{Deflated, Part, Recipe, Restart};
use super::scanner::{Block, Found, HISTORY_BYTES, Scanner};
use super::splice::{self, HEADER_BITS, Splice};
use crate::reduce::chunker::{Chunker, MAX_CHUNK_BYTES};

/// A piece ends at either size. A read rebuilds all of a piece, and smaller ones overlap more.
const TARGET_TEXT_BYTES: u64 = 2 << 20;
const TARGET_BYTES: u64 = 512 << 10;

/// The cutter gives up on the rest of a file rather than hold more of it than this.
const MAX_WINDOW_BYTES: usize = 4 * MAX_CHUNK_BYTES;

/// Shorter blocks are listed as one, and a shorter member is left as it is.
const SHORT_BYTES: u64 = 512;

/// The last bytes of a stream.
#[derive(Default)]
struct Window {
    start: u64,
    bytes: Vec<u8>,
}

impl Window {
    fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    fn get(&self, range: Range<u64>) -> &[u8] {
        &self.bytes[(range.start - self.start) as usize..(range.end - self.start) as usize]
    }

    fn drop_before(&mut self, at: u64) {
        let count = at.clamp(self.start, self.end()) - self.start;
        self.bytes.drain(..count as usize);
        self.start += count;
    }
}

/// A block, or some short ones.
struct Listed {
    block: Block,
    /// Where the first stored one starts.
    stored_bit: Option<u64>,
}

fn history_start(block: &Block) -> u64 {
    block.text.start.saturating_sub(HISTORY_BYTES as u64).max(block.member_text)
}

/// A piece that is yet to be taken apart.
pub struct Cut<Tag> {
    pub bytes: Vec<u8>,
    /// Its wanted chunks, and where each lies in it.
    pub chunks: Vec<(Tag, Range<usize>)>,
    pub text: Vec<u8>,
    /// Where each chunk of the text ends.
    pub text_ends: Vec<usize>,
    recipe: Recipe,
    streams: Vec<Vec<u8>>,
}

impl<Tag> Cut<Tag> {
    /// A recipe that was seen to rebuild the piece, or `None` if there is none. The caller fills in its sources.
    pub fn take_apart(&mut self) -> io::Result<Option<Recipe>> {
        let streams = std::mem::take(&mut self.streams);
        let Some(corrections) = Job::Analyse(streams.iter().map(Vec::as_slice).collect()).run()? else {
            return Ok(None);
        };
        let mut recipe = std::mem::take(&mut self.recipe);
        recipe.runs().zip(corrections).for_each(|(run, corrections)| run.corrections = corrections);
        Ok((recipe.rebuild(&self.text)?.as_ref() == Some(&self.bytes)).then_some(recipe))
    }
}

pub enum Step<Tag> {
    Cut(Cut<Tag>),
    /// The cutter has done a little work, and is to be called again.
    Busy,
    /// The caller feeds it, or says that the file has ended.
    NeedsInput,
    Done,
}

pub struct Cutter<'a, Tag> {
    scanner: Scanner,
    chunker: Chunker<'a>,
    file: Window,
    text: Window,
    /// The ends of the text's chunks, from the start of its window on.
    text_cuts: VecDeque<u64>,
    blocks: VecDeque<Listed>,
    /// The chunks that are to be in a piece, and where they lie in the file.
    wanted: VecDeque<(Tag, Range<u64>)>,
    is_ended: bool,
}

impl<'a, Tag> Cutter<'a, Tag> {
    /// For a file from its start.
    pub fn new(chunker: Chunker<'a>) -> Self {
        Self {
            scanner: Scanner::new(),
            chunker,
            file: Window::default(),
            text: Window::default(),
            text_cuts: [0].into(),
            blocks: VecDeque::new(),
            wanted: VecDeque::new(),
            is_ended: false,
        }
    }

    /// For a file from the block of `restart` on, which begins in `first_byte`. It is fed what follows that byte.
    pub fn restarting(chunker: Chunker<'a>, Restart { bit, text, history }: Restart, first_byte: u8) -> Self {
        Self {
            scanner: Scanner::within_member(bit, first_byte, &text[text.len() - history..], text.len() as u64),
            file: Window { start: bit / 8, bytes: vec![first_byte] },
            text: Window { start: 0, bytes: text },
            ..Self::new(chunker)
        }
    }

    /// Takes the file's next bytes. With a tag, they are a chunk that is wanted in a piece.
    pub fn feed(&mut self, bytes: &[u8], tag: Option<Tag>) {
        let range = self.file.end()..self.file.end() + bytes.len() as u64;
        self.wanted.extend(tag.map(|tag| (tag, range)));
        self.file.bytes.extend_from_slice(bytes);
    }

    /// Says that no more is to be inflated.
    pub fn end(&mut self) {
        self.cut_text();
        if self.text.end() > self.last_text_cut() {
            self.text_cuts.push_back(self.text.end());
        }
        self.is_ended = true;
    }

    /// How much it has inflated.
    pub fn text_bytes(&self) -> u64 {
        self.text.end()
    }

    pub fn advance(&mut self) -> Step<Tag> {
        self.trim();
        let is_overfull = self.text.bytes.len() > MAX_TEXT_BYTES + 2 * self.chunker.max();
        if let Some(count) = self.next_piece(is_overfull) {
            return self.cut(count).map_or(Step::Busy, Step::Cut);
        }
        if self.is_ended {
            return Step::Done;
        }
        if is_overfull || self.file.bytes.len() > MAX_WINDOW_BYTES {
            self.end();
            return Step::Busy;
        }
        match self.scanner.step(self.file.get(self.scanner.at..self.file.end()), &mut self.text.bytes) {
            Found::Block(block) => self.add_block(block),
            Found::Nothing => {}
            Found::NeedsInput => return Step::NeedsInput,
            Found::End => self.end(),
        }
        if self.text.end() - self.last_text_cut() > 2 * self.chunker.max() as u64 {
            self.cut_text();
        }
        Step::Busy
    }

    fn last_text_cut(&self) -> u64 {
        self.text_cuts.back().copied().unwrap_or(self.text.start)
    }

    /// Adds the cuts that more text would not move.
    fn cut_text(&mut self) {
        let start = self.last_text_cut();
        let mut ends = self.chunker.ends(self.text.get(start..self.text.end()));
        ends.pop();
        self.text_cuts.extend(ends.into_iter().map(|end| start + end as u64));
    }

    fn add_block(&mut self, block: Block) {
        let bit = (block.bits.start - 8 * self.file.start) as usize;
        let stored_bit = splice::is_stored(&self.file.bytes, bit).then_some(block.bits.start);
        let is_short = |last: &Block| !last.is_last && last.bits.end - last.bits.start < 8 * SHORT_BYTES;
        match self.blocks.back_mut().filter(|last| is_short(&last.block)) {
            Some(Listed { block: last, stored_bit: earlier }) => {
                last.bits.end = block.bits.end;
                last.text.end = block.text.end;
                last.is_last = block.is_last;
                *earlier = earlier.or(stored_bit);
            }
            None => self.blocks.push_back(Listed { block, stored_bit }),
        }
    }

    /// Lets go of all that no piece will need.
    fn trim(&mut self) {
        let first_wanted = self.wanted.front().map_or(self.file.end(), |(_, range)| range.start);
        while self.blocks.pop_front_if(|first| first.block.bits.end <= 8 * first_wanted).is_some() {}
        let first = self.blocks.front().map_or(&self.scanner.open, |first| &first.block);
        let needed_from = first_wanted.min(first.bits.start / 8);
        // Dropping moves the rest of the window, and this runs for each block. So wait until half of it can go.
        if needed_from >= self.file.start.midpoint(self.file.end()) {
            self.file.drop_before(needed_from);
        }
        while self.text_cuts.get(1).is_some_and(|&cut| cut <= history_start(first)) {
            self.text_cuts.pop_front();
        }
        self.text.drop_before(self.text_cuts[0]);
    }

    /// The positions in `blocks` of those that reach into `range` of the file.
    fn blocks_in(&self, range: &Range<u64>) -> Range<usize> {
        let first = self.blocks.partition_point(|it| it.block.bits.end <= 8 * range.start);
        first..self.blocks.partition_point(|it| it.block.bits.start < 8 * range.end)
    }

    /// How many of the wanted chunks make the next piece, once that is known. `Some(0)` leaves the first one out.
    fn next_piece(&self, must_cut: bool) -> Option<usize> {
        let start = self.wanted.front()?.1.start;
        let must_cut = must_cut || self.is_ended;
        if !must_cut && (self.text.bytes.len() as u64) < TARGET_TEXT_BYTES && self.file.end() - start < TARGET_BYTES {
            return None;
        }
        for (count, (_, range)) in self.wanted.iter().enumerate() {
            let last = self.blocks_in(&(start..range.end)).next_back().map(|at| &self.blocks[at].block);
            let text_end = last.map_or(self.text.start, |last| last.text.end);
            let is_scanned = self.is_ended || self.scanner.open.bits.start >= 8 * range.end;
            let Some(&text_cut) =
                self.text_cuts.get(self.text_cuts.partition_point(|&cut| cut < text_end)).filter(|_| is_scanned)
            else {
                return must_cut.then_some(count);
            };
            let bytes = range.end - start;
            let text_bytes = text_cut - self.text.start;
            if bytes > MAX_CHUNK_BYTES as u64 || text_bytes > MAX_TEXT_BYTES as u64 {
                return Some(count);
            }
            if bytes >= TARGET_BYTES || text_bytes >= TARGET_TEXT_BYTES {
                return Some(count + 1);
            }
        }
        (must_cut || self.file.end() - start >= 2 * TARGET_BYTES).then_some(self.wanted.len())
    }

    /// `None` if these chunks have nothing to inflate.
    fn cut(&mut self, count: usize) -> Option<Cut<Tag>> {
        let chunks = Vec::from_iter(self.wanted.drain(..count.max(1)).take(count));
        let range = chunks.first()?.1.start..chunks.last()?.1.end;
        let blocks = Vec::from_iter(self.blocks.range(self.blocks_in(&range)));
        let mut parts = Vec::new();
        let mut streams = Vec::new();
        let mut at = range.start;
        for run in blocks.chunk_by(|earlier, _| !earlier.block.is_last) {
            let Some((deflated, stream, covered)) = self.splice_out(run, &range) else { continue };
            parts.extend((at < covered.start).then(|| Part::Raw(self.file.get(at..covered.start).to_vec())));
            parts.push(Part::Deflated(deflated));
            streams.push(stream);
            at = covered.end;
        }
        parts.extend((at < range.end).then(|| Part::Raw(self.file.get(at..range.end).to_vec())));
        let text_end = blocks.last().filter(|_| !streams.is_empty())?.block.text.end;
        let cuts = self.text_cuts.range(1..=self.text_cuts.partition_point(|&cut| cut < text_end));
        let text_ends = Vec::from_iter(cuts.map(|cut| (cut - self.text.start) as usize));
        let within = |at: Range<u64>| (at.start - range.start) as usize..(at.end - range.start) as usize;
        Some(Cut {
            bytes: self.file.get(range.clone()).to_vec(),
            chunks: chunks.into_iter().map(|(tag, at)| (tag, within(at))).collect(),
            text: self.text.bytes[..*text_ends.last()?].to_vec(),
            text_ends,
            recipe: Recipe { sources: Vec::new(), parts },
            streams,
        })
    }

    /// For blocks of one member: their part of the recipe, their stream, and the bytes of `piece` that they give.
    fn splice_out(&self, run: &[&Listed], piece: &Range<u64>) -> Option<(Deflated, Vec<u8>, Range<u64>)> {
        let (first, last) = (&run.first()?.block, &run.last()?.block);
        let bits = first.bits.start..last.bits.end;
        let covered = bits.start.div_ceil(8).max(piece.start)..(bits.end / 8).min(piece.end);
        if covered.is_empty() || bits.end - bits.start < 8 * SHORT_BYTES {
            return None;
        }
        let history = self.text.get(history_start(first)..first.text.start);
        let shifted_end = run.iter().find_map(|it| it.stored_bit).map_or(bits.end, |bit| bit + HEADER_BITS);
        let splice = Splice {
            history: history.len() as u16,
            lead_bits: (bits.start % 8) as u8,
            shifted_bits: (shifted_end - bits.start) as u32,
        };
        let bytes = self.file.get(bits.start / 8..bits.end.div_ceil(8));
        let deflated = Deflated {
            text_start: (history_start(first) - self.text.start) as u32,
            text_len: (last.text.end - history_start(first)) as u32,
            splice,
            skip: (covered.start - bits.start / 8) as u32,
            len: (covered.end - covered.start) as u32,
            corrections: Vec::new(),
        };
        Some((deflated, splice.stream(history, bytes, (bits.end - bits.start) as usize, last.is_last), covered))
    }
}
