//! Fuzz targets for gzip files, and for the recipes of their pieces.

use super::Decoder;
use crate::reduce::chunker::Chunker;
use crate::reduce::gzip::{Cutter, Recipe, Source};
use crate::testing::cutting::{cuts, cuts_by};
use crate::testing::gzip::{member, text};

/// Any bytes as a file: each piece is a stretch of it.
fn file(input: &[u8]) {
    let Some((&[chunk, first], file)) = input.split_first_chunk() else { return };
    for cut in cuts(file, 64 + 8 * usize::from(chunk), 8 * usize::from(first)..usize::MAX) {
        assert!(file[cut.chunks[0].0..].starts_with(&cut.bytes) && cut.text_ends.last() == Some(&cut.text.len()));
    }
}

/// Any file may be refused, but is no error. This starts processes, and so is slow.
fn file_taken_apart(input: &[u8]) {
    for mut cut in cuts(input, 1024, 0..usize::MAX) {
        cut.take_apart().expect("the child ends with a verdict");
    }
}

fn sample_text() -> Vec<u8> {
    text(1, 0, 6000)
}

fn sample_file() -> Vec<u8> {
    [member(&sample_text(), 6, 2000), member(&text(2, 0, 2000), 1, usize::MAX)].concat()
}

/// Any bytes as a recipe, which is followed, and used to start cutting in the middle of a file.
fn recipe(input: &[u8]) {
    let Ok(recipe) = Recipe::parse(input) else { return };
    let Ok(text) = recipe.text(&[&sample_text()]) else { return };
    drop(recipe.rebuild(&text));
    let file = sample_file();
    if let Some(restart) = recipe.restart(&text, 0).filter(|restart| restart.bit / 8 < file.len() as u64) {
        let at = restart.bit as usize / 8;
        cuts_by(Cutter::restarting(Chunker::new(4096), restart, file[at]), &file, at + 1, 512, 0..usize::MAX);
    }
}

pub fn decoders() -> Vec<Decoder> {
    let apart = cuts(&member(&sample_text(), 6, 2000), 1024, 0..usize::MAX).remove(0).take_apart();
    let mut sample = apart.ok().flatten().expect("the sample can be taken apart");
    sample.sources = vec![Source::Base(0), Source::Zeros(9)];
    vec![(file, [&[40, 60][..], &sample_file()].concat()), (file_taken_apart, sample_file()), (recipe, sample.encode())]
}
