use xxhash_rust::xxh3::xxh3_64;

use super::lincoln::PAPER;
use super::*;
use crate::testing::seeded::Rng;

fn encoded(codec: &Codec, block: usize) -> Vec<u8> {
    let mut row = Rng::new(1).bytes(codec.row_blocks * block);
    codec.encode(&mut row);
    row
}

fn assert_outlives_every_loss(volumes: usize, tolerate: usize, code: Code) {
    let codec = Codec::new(Layout::choose(volumes, tolerate, code).unwrap()).unwrap();
    for (turn, gone) in search::losses(volumes, tolerate).unwrap().into_iter().enumerate() {
        let block = MAX_BLOCK_BYTES >> (turn % 7);
        let whole = encoded(&codec, block);
        let mut lost: Vec<bool> = (0..codec.row_blocks).map(|j| gone >> (j % volumes) & 1 == 1).collect();
        let mut row = whole.clone();
        row.chunks_mut(block).zip(&lost).filter(|(_, lost)| **lost).for_each(|(block, _)| block.fill(0xAA));
        assert!(codec.restore(&mut row, &lost), "{volumes} {gone:b}");
        assert!(row[..codec.data_blocks * block] == whole[..codec.data_blocks * block]);

        lost[..=codec.row_blocks - codec.data_blocks].fill(true);
        assert!(!codec.restore(&mut row, &lost));
    }
}

#[test]
fn reed_solomon_outlives_every_loss_that_it_promises_to() {
    for (volumes, tolerate) in [(1, 0), (3, 0), (2, 1), (3, 1), (3, 2), (6, 2), (7, 5), (10, 4), (32, 1), (32, 31)] {
        assert_outlives_every_loss(volumes, tolerate, Code::Rs);
    }
}

#[test]
fn lincoln_outlives_every_loss_that_it_promises_to() {
    for (volumes, tolerate) in [(1, 0), (2, 1), (3, 2), (6, 2), (32, 1)] {
        assert_outlives_every_loss(volumes, tolerate, Code::Lec);
    }
}

#[test]
fn the_matrix_gives_the_parity_that_the_crate_gives() {
    for (data, parity) in [(1, 2), (4, 2), (3, 5), (20, 12)] {
        let row = encoded(&Codec::new(Layout::choose(data + parity, parity, Code::Rs).unwrap()).unwrap(), 256);
        let theirs = reed_solomon_simd::encode(data, parity, row.chunks(256).take(data)).unwrap();
        assert!(row[data * 256..] == theirs.concat());
    }
}

#[test]
fn stored_parity_never_changes() {
    let recipe = Recipe { data: 5120, ..PAPER }.scaled_to(40 * 64).unwrap();
    let hashes = [None, Some(recipe)]
        .map(|lincoln| xxh3_64(&encoded(&Codec::new(Layout { volumes: 6, tolerate: 2, lincoln }).unwrap(), 4096)));
    assert_eq!((recipe.scale, hashes), (2_049_167, [8_899_096_788_829_794_025, 18_340_993_243_462_916_808]));
}

#[test]
fn the_papers_example_has_its_size_and_its_threshold() {
    let graph = Graph::new(&PAPER).unwrap();
    assert_eq!(graph.elements(), 5040 + 1760);
    let mut rng = Rng::new(2);
    let mut decodes = |percent| {
        let lost: Vec<bool> = (0..6800).map(|_| rng.below(100) < percent).collect();
        graph.peel(|element| lost[element]).is_some()
    };
    assert!((0..200).all(|_| decodes(18)));
    assert!(!(0..200).any(|_| decodes(25)));
}

#[test]
fn every_loss_is_listed_once() {
    assert_eq!(search::losses(4, 2).unwrap(), [0b0011, 0b0101, 0b1001, 0b0110, 0b1010, 0b1100]);
    assert_eq!(search::losses(32, 30).unwrap().len(), 496);
    assert_eq!(search::losses(32, 16), None);
}

#[test]
fn impossible_layouts_are_refused() {
    for (volumes, tolerate, code) in
        [(0, 0, Code::Rs), (33, 1, Code::Rs), (2, 2, Code::Rs), (20, 5, Code::Lec), (5, 4, Code::Lec)]
    {
        assert!(Layout::choose(volumes, tolerate, code).is_err());
    }
    for recipe in [PAPER, Recipe { scale: u32::MAX, spread: u32::MAX, ..PAPER }, Recipe { max_degree: 9999, ..PAPER }] {
        assert!(Codec::new(Layout { volumes: 6, tolerate: 2, lincoln: Some(recipe) }).is_err());
    }
}
