use super::damage::{DEFAULT_PERCENT, Damage, FULL_PACK_LEN, PROMISED};
use super::layout::BLOCK_LEN;
use super::*;
use crate::testing::seeded::Rng;

fn protected(len: usize, percent: u8) -> (Vec<u8>, Vec<u8>) {
    let data = Rng::new(len as u64).bytes(len);
    let parity = encode(&data, percent);
    (data, parity)
}

fn restores(damaged: &[u8], parity: &[u8], data: &[u8]) -> bool {
    matches!(mend(damaged, parity), Verdict::Repaired(repaired) if repaired == data)
}

#[test]
fn a_full_pack_survives_each_promised_kind_of_damage() {
    let (data, parity) = protected(FULL_PACK_LEN, DEFAULT_PERCENT);
    for damage in PROMISED {
        for seed in 0..2 {
            assert!(damage.is_repaired(&data, &parity, &mut Rng::new(seed)), "{damage:?}, seed {seed}");
        }
    }
}

#[test]
fn flips_and_a_blank_run_are_repaired_together() {
    // Too many wrong symbols to peel in pairs, and too many bad blocks to leave out.
    let (data, mut parity) = protected(FULL_PACK_LEN, DEFAULT_PERCENT);
    let mut damaged = data.clone();
    let mut rng = Rng::new(1);
    Damage::Flips(500).strike(&mut damaged, &mut parity, &mut rng);
    Damage::ZeroedRun(380 << 10).strike(&mut damaged, &mut parity, &mut rng);
    assert!(restores(&damaged, &parity, &data));
}

#[test]
fn half_a_pack_overwritten_is_beyond_repair() {
    let (mut data, mut parity) = protected(4 << 20, DEFAULT_PERCENT);
    Damage::OverwrittenRun(2 << 20).strike(&mut data, &mut parity, &mut Rng::new(1));
    assert!(mend(&data, &parity) == Verdict::Beyond);
}

#[test]
fn any_one_lost_sector_is_survived_at_every_size() {
    for len in [1, 100, 4_096, 4_097, 30_000, 65_535, 65_536, 65_537, 200_001, 1 << 20] {
        let (data, parity) = protected(len, DEFAULT_PERCENT);
        for start in (0..len).step_by(BLOCK_LEN) {
            let mut damaged = data.clone();
            damaged[start..len.min(start + BLOCK_LEN)].fill(0);
            assert!(restores(&damaged, &parity, &data), "{len} bytes, sector at {start}");
        }
    }
}

#[test]
fn a_lost_sector_of_parity_does_not_stop_a_repair() {
    for len in [65_536, 300_000] {
        let (data, parity) = protected(len, DEFAULT_PERCENT);
        let mut damaged = data.clone();
        damaged[8_192..12_288].fill(0);
        for start in (0..parity.len()).step_by(BLOCK_LEN) {
            let mut worn = parity.clone();
            worn[start..parity.len().min(start + BLOCK_LEN)].fill(0);
            assert!(mend(&data, &worn) == Verdict::Intact);
            assert!(restores(&damaged, &worn, &data), "{len} bytes, sector at {start}");
        }
    }
}

#[test]
fn a_small_file_comes_back_from_nothing() {
    for len in [1, 4_096, 65_535] {
        let (data, parity) = protected(len, 1);
        assert!(restores(&[], &parity, &data));
    }
}

#[test]
fn a_small_file_and_its_copy_mend_each_other() {
    let (data, mut parity) = protected(20_000, DEFAULT_PERCENT);
    let mut damaged = data.clone();
    damaged[16_384..].fill(0);
    parity[..BLOCK_LEN].fill(0);
    damaged[5_000] ^= 1;
    damaged[7_000] ^= 1;
    parity[6_000] ^= 1;
    assert!(restores(&damaged, &parity, &data));
}

#[test]
fn flips_are_repaired_without_any_block_sums_even_in_sparse_data() {
    let mut data = vec![0; 1 << 20];
    data[..1_000].fill(9);
    let mut parity = encode(&data, DEFAULT_PERCENT);
    let end = parity.len() - HEADER_LEN;
    parity[HEADER_LEN..][..1_024].fill(0);
    parity[end - 1_024..end].fill(0);
    assert!(Damage::Flips(100).is_repaired(&data, &parity, &mut Rng::new(1)));
}

#[test]
fn bytes_appended_since_are_ignored() {
    for len in [0, 1_000, 100_001] {
        let (data, parity) = protected(len, DEFAULT_PERCENT);
        let mut grown = [&data[..], b"and more"].concat();
        assert!(mend(&grown, &parity) == Verdict::Intact);
        if len > 0 {
            grown[len - 1] ^= 1;
            assert!(restores(&grown, &parity, &data));
        }
    }
}

#[test]
fn at_zero_percent_damage_is_only_detected() {
    let (mut data, parity) = protected(100_000, 0);
    assert_eq!(parity.len(), 3 * HEADER_LEN);
    assert!(mend(&data, &parity) == Verdict::Intact);
    data[5] ^= 1;
    assert!(mend(&data, &parity) == Verdict::Beyond);
}

#[test]
fn the_middle_header_is_found_in_a_file_that_lost_both_ends() {
    let (data, mut parity) = protected(1 << 20, 25);
    parity[..BLOCK_LEN].fill(0);
    parity.truncate(parity.len() - 10_000);
    assert_eq!(header(&parity).map(|found| (found.data_len, found.percent)), Some((1 << 20, 25)));
    assert!(Damage::Flips(50).is_repaired(&data, &parity, &mut Rng::new(1)));
}

#[test]
fn a_header_inside_the_copied_data_is_not_taken_for_the_files_own() {
    let data = [encode(b"inner", 5), vec![1; 500]].concat();
    let mut parity = encode(&data, 5);
    parity[0] ^= 1;
    parity.pop();
    assert_eq!(header(&parity).unwrap().data_len, data.len());
}

#[test]
fn garbage_is_no_parity_and_a_strangers_parity_repairs_nothing() {
    let (data, parity) = protected(100_000, DEFAULT_PERCENT);
    for len in [0, 1, HEADER_LEN, parity.len()] {
        assert!(mend(&data, &Rng::new(1).bytes(len)) == Verdict::NoParity);
        assert!(mend(&data, &vec![0; len]) == Verdict::NoParity);
    }
    assert!(mend(&Rng::new(2).bytes(100_000), &parity) == Verdict::Beyond);
    let mut damaged = data.clone();
    damaged[0] ^= 1;
    let scrambled = [&parity[..HEADER_LEN], &Rng::new(3).bytes(parity.len())].concat();
    assert!(mend(&damaged, &scrambled) == Verdict::Beyond);
}

#[test]
fn a_header_that_claims_too_much_is_refused() {
    let claim = |data_len, percent| header(&Header { data_len, percent, hash: 0 }.to_bytes());
    assert!(claim(MAX_DATA_LEN, 100).is_some());
    assert_eq!(claim(MAX_DATA_LEN + 1, 5), None);
    assert_eq!(claim(1_000, 101), None);
}

#[test]
fn parity_takes_its_percentage_and_no_more() {
    for len in [400_000, 2_000_000, 12_000_000, FULL_PACK_LEN, MAX_DATA_LEN] {
        for percent in [5, 25, 100] {
            let budget = len * usize::from(percent) / 100;
            assert!((budget - 600..=budget + 100).contains(&encoded_len(len, percent)), "{len} at {percent}");
        }
    }
    assert!(encoded_len(MAX_DATA_LEN, u8::MAX) <= MAX_ENCODED_LEN);
}

#[test]
fn the_encoding_never_changes() {
    let cases = [(0, 5), (5_001, 0), (5_001, 5), (70_001, 5), (1_000_003, 10), (1_000_003, 50)];
    let encoded = cases.map(|(len, percent)| {
        let parity = protected(len, percent).1;
        assert_eq!(parity.len(), encoded_len(len, percent));
        (parity.len(), xxh3_64(&parity))
    });
    let golden = [
        (99, 0xd28a359ef4fae800),
        (99, 0x8da6add9de1d7c08),
        (5116, 0x4551ce7ff1bfe1a8),
        (19443, 0x5eb6794e58921928),
        (99979, 0xf26486e1ee043818),
        (499819, 0x21853578d9be2942),
    ];
    assert_eq!(encoded, golden);
}
