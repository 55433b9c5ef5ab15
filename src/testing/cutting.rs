//! Cuts gzip files into pieces with no store.

use std::ops::Range;

use crate::reduce::chunker::Chunker;
use crate::reduce::gzip::{Cut, Cutter, Step};

/// The pieces for those chunks of `file` that start in `wanted`. Each chunk is tagged with its offset.
pub fn cuts(file: &[u8], chunk_bytes: usize, wanted: Range<usize>) -> Vec<Cut<usize>> {
    cuts_by(Cutter::new(Chunker::new(4096)), file, 0, chunk_bytes, wanted)
}

/// As [`cuts`], for a cutter that is fed from `at` on.
pub fn cuts_by(
    mut cutter: Cutter<'_, usize>,
    file: &[u8],
    mut at: usize,
    chunk_bytes: usize,
    wanted: Range<usize>,
) -> Vec<Cut<usize>> {
    let mut cuts = Vec::new();
    loop {
        match cutter.advance() {
            Step::Cut(cut) => cuts.push(cut),
            Step::Busy => {}
            Step::NeedsInput if at == file.len() => cutter.end(),
            Step::NeedsInput => {
                let end = file.len().min((at + 1).next_multiple_of(chunk_bytes));
                cutter.feed(&file[at..end], wanted.contains(&at).then_some(at));
                at = end;
            }
            Step::Done => return cuts,
        }
    }
}
