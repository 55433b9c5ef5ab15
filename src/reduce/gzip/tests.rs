use super::helper::{Job, MAX_TEXT_BYTES};
use super::{Cut, Cutter, MAGIC, Recipe, Source};
use crate::reduce::chunker::Chunker;
use crate::testing::cutting::{cuts, cuts_by};
use crate::testing::gzip::{member, text};
use crate::testing::seeded::Rng;

const KIB: usize = 1 << 10;
const ALL: std::ops::Range<usize> = 0..usize::MAX;

/// The bytes of the pieces that come back from their text, with a recipe of under a fifth of their size.
fn rebuilt_bytes(file: &[u8], cuts: Vec<Cut<usize>>) -> usize {
    let rebuilt = |mut cut: Cut<usize>| {
        assert_eq!(cut.text_ends.last(), Some(&cut.text.len()));
        assert!(cut.chunks.iter().all(|(at, range)| cut.bytes[range.clone()] == file[*at..][..range.len()]));
        let recipe = cut.take_apart().unwrap()?.encode();
        assert!(Recipe::parse(&recipe).unwrap().rebuild(&cut.text).unwrap().unwrap() == cut.bytes);
        (recipe.len() < cut.bytes.len() / 5).then_some(cut.bytes.len())
    };
    cuts.into_iter().filter_map(rebuilt).sum()
}

#[test]
fn a_piece_comes_back_from_whichever_bit_it_starts_at() {
    let noisy = [text(1, 0, 300 * KIB), Rng::new(1).bytes(150 * KIB), text(2, 0, 300 * KIB)].concat();
    let mut lead_bits = std::collections::BTreeSet::new();
    for (text, flush_bytes) in
        [(text(1, 0, 4000 * KIB), usize::MAX), (text(2, 0, 1500 * KIB), 400 * KIB), (noisy, 500 * KIB)]
    {
        let file = member(&text, 6, flush_bytes);
        for start in (0..file.len() - 70 * KIB).step_by(40 * KIB) {
            let mut first = cuts(&file, 10 * KIB, start..start + 70 * KIB).remove(0);
            lead_bits.extend(first.take_apart().unwrap().unwrap().runs().map(|run| run.splice.lead_bits));
        }
    }
    assert_eq!(lead_bits.len(), 8, "{lead_bits:?}");
}

#[test]
fn a_long_file_is_cut_into_pieces_whose_text_is_chunked_as_one_stream() {
    let text = text(1, 0, 5000 * KIB);
    let file = member(&text, 6, usize::MAX);
    let all = cuts(&file, 30 * KIB, ALL);
    assert!(all.len() > 2);
    let whole = Chunker::new(4096).ends(&text);
    let chunks = |text: &[u8], ends: &[usize]| -> Vec<Vec<u8>> {
        [0].iter().chain(ends).zip(ends).map(|(&start, &end)| text[start..end].to_vec()).collect()
    };
    let as_written = std::collections::HashSet::<_>::from_iter(chunks(&text, &whole));
    assert!(all.iter().flat_map(|cut| chunks(&cut.text, &cut.text_ends)).all(|chunk| as_written.contains(&chunk)));
    assert_eq!(rebuilt_bytes(&file, all), file.len());
}

#[test]
fn cutting_starts_again_at_any_piece_and_gives_the_same() {
    let file = member(&text(1, 0, 5000 * KIB), 6, usize::MAX);
    let mut all = cuts(&file, 30 * KIB, ALL);
    let restart = all[1].take_apart().unwrap().unwrap().restart(&all[1].text, all[1].chunks[0].0 as u64).unwrap();
    let at = restart.bit as usize / 8;
    let cutter = Cutter::restarting(Chunker::new(4096), restart, file[at]);
    let again = cuts_by(cutter, &file, at + 1, 30 * KIB, all[2].chunks[0].0..usize::MAX);
    assert!(again.iter().map(|cut| (&cut.bytes, &cut.text)).eq(all[2..].iter().map(|cut| (&cut.bytes, &cut.text))));
    assert_eq!(rebuilt_bytes(&file, again), file.len() - all[2].chunks[0].0);
}

#[test]
fn members_are_followed_past_every_field_of_a_header() {
    let mut file = Vec::new();
    for seed in 0..40 {
        let fields = [&[2, 0, 7, 0][..], b"name\0", b"comment\0", &[1, 2]].concat();
        let mut member = member(&text(seed, 0, [60 * KIB, 10][seed as usize % 2]), 6, usize::MAX);
        if seed % 3 == 0 {
            member[3] = 2 | 4 | 8 | 16;
            member.splice(10..10, fields);
        }
        file.extend(member);
    }
    assert_eq!(rebuilt_bytes(&file, cuts(&file, 7 * KIB, ALL)), file.len());
}

#[test]
fn what_comes_before_an_end_or_damage_is_still_taken_apart() {
    let file = member(&text(1, 0, 4000 * KIB), 6, usize::MAX);
    let at = file.len() / 4 * 3;
    let mut damaged = file.clone();
    damaged[at..][..4000].copy_from_slice(&Rng::new(1).bytes(4000));
    for broken in [file[..at].to_vec(), damaged, [&file[..], &[0; 9000]].concat()] {
        assert!(rebuilt_bytes(&broken, cuts(&broken, 30 * KIB, ALL)) >= 512 * KIB);
    }
    for no_stream in [&MAGIC[..], b"text", &[&MAGIC[..], &[8], &[1; 200 * KIB]].concat(), &[]] {
        assert!(cuts(no_stream, 30 * KIB, ALL).is_empty());
    }
}

#[test]
fn a_stretch_that_inflates_a_thousandfold_is_passed_over() {
    let bomb = member(&vec![0; 5 * MAX_TEXT_BYTES], 6, 1 << 20);
    let after = member(&text(1, 0, 1000 * KIB), 6, usize::MAX);
    let file = [&bomb[..], &after].concat();
    let all = cuts(&file, 30 * KIB, ALL);
    assert!(all.iter().all(|cut| cut.text.len() <= MAX_TEXT_BYTES && cut.chunks[0].0 + 30 * KIB > bomb.len()));
    assert!(rebuilt_bytes(&file, all) >= after.len() - 30 * KIB);
}

#[test]
fn corrections_that_trip_the_codec_end_only_its_process() {
    let text = text(1, 0, 20 * KIB);
    let stream = &member(&text, 6, usize::MAX)[10..];
    let sound = Job::Analyse(vec![stream]).run().unwrap().unwrap().remove(0);
    let is_refused = |at: &usize| {
        let mut corrections = sound.clone();
        corrections[*at] ^= 0x55;
        Job::Rebuild(vec![(&text, &corrections)]).run().unwrap().is_none()
    };
    assert!((0..40).filter(is_refused).count() > 5);
    assert_eq!(Job::Analyse(vec![&stream[..100]]).run().unwrap(), None);
}

#[test]
fn a_forged_recipe_cannot_ask_for_much_memory() {
    let recipe = |sources| Recipe { sources, ..Recipe::default() };
    assert!(recipe(vec![Source::Zeros(u32::MAX)]).text(&[]).is_err());
    assert!(recipe(vec![Source::Base(0); 17]).text(&[&vec![1; 1 << 20]]).is_err());
    assert!(recipe(vec![Source::Base(1)]).text(&[b"a"]).is_err());
}

/// Stores hold recipes like these, so they are never made again. If this fails, a crate has changed its codec.
#[test]
fn the_recipes_of_codec_1_rebuild_their_files() {
    for name in ["gzip-9", "zlib-1-flushed", "zlib-6-members", "libdeflate-6"] {
        let read =
            |suffix| std::fs::read(format!("{}/tests/fixtures/gzip/{name}.{suffix}", env!("CARGO_MANIFEST_DIR")));
        let file = read("gz").unwrap();
        let cut = cuts(&file, 8 * KIB, 8 * KIB..usize::MAX).remove(0);
        let recipe = Recipe::parse(&read("recipe").unwrap()).unwrap();
        assert!(recipe.rebuild(&cut.text).unwrap().unwrap() == file[8 * KIB..], "{name}");
    }
}
