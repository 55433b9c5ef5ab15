//! Makes gzip files.

use miniz_oxide::deflate::core::{CompressorOxide, TDEFLFlush, compress_to_output, create_comp_flags_from_zip_params};

use super::seeded::Rng;
use crate::reduce::gzip::MAGIC;

/// Lines of words, some of which come again beyond the reach of gzip. Two versions of one seed differ in a line here
/// and there.
pub fn text(seed: u64, version: u64, len: usize) -> Vec<u8> {
    let mut rng = Rng::new(seed);
    let mut word = |at: usize| Vec::from_iter(rng.bytes(2 + at % 7).iter().map(|byte| b'a' + byte % 26));
    let words = Vec::from_iter((0..300).map(&mut word));
    let mut edits = Rng::new(!version);
    let mut text = Vec::new();
    while text.len() < len {
        let mut line = Rng::new(seed ^ if rng.one_in(2) { rng.below(2000) as u64 } else { rng.next() });
        (0..9).for_each(|_| text.extend(words[line.below(words.len())].iter().chain(b" ")));
        text.extend(if edits.one_in(100) { format!("{version}\n") } else { "\n".to_owned() }.bytes());
    }
    text
}

/// A member with a blank trailer. It is flushed, with an empty stored block, after each `flush_bytes` of text.
pub fn member(text: &[u8], level: u8, flush_bytes: usize) -> Vec<u8> {
    let mut file = [&MAGIC[..], &[0; 7]].concat();
    let mut compressor = Box::new(CompressorOxide::new(create_comp_flags_from_zip_params(level.into(), -15, 0)));
    let parts = Vec::from_iter(text.chunks(flush_bytes));
    for (at, part) in parts.iter().enumerate() {
        let flush = if at + 1 == parts.len() { TDEFLFlush::Finish } else { TDEFLFlush::Sync };
        compress_to_output(&mut compressor, part, flush, |bytes| {
            file.extend_from_slice(bytes);
            true
        });
    }
    file.extend([0; 8]);
    file
}
