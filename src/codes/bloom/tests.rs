use std::collections::BTreeSet;

use super::*;
use crate::testing::seeded::Rng;

fn hashes(seed: u64, count: usize) -> Vec<u64> {
    let mut rng = Rng::new(seed);
    (0..count).map(|_| rng.next()).sorted().collect()
}

fn false_positives(filter: &Filter, probes: usize) -> f64 {
    let hits = hashes(u64::MAX, probes).into_iter().filter(|&hash| filter.contains(hash)).count();
    hits as f64 / probes as f64
}

#[test]
fn a_filter_is_exactly_its_array_of_bits_at_any_density() {
    for width in [1, 2, 6, 7, 11] {
        for count in [0, 1, 2, 63, 64, 65, 500, 20_000] {
            let keys = hashes(count as u64, count);
            let model: BTreeSet<u64> = keys.iter().map(|key| key >> (64 - width)).collect();
            let mut bytes = Vec::new();
            Filter::of_sorted(width, &keys).write(&mut bytes);
            let filter = Filter::read(&bytes).unwrap();
            assert_eq!(filter.encoded_len(), bytes.len());
            assert!(filter.bits().eq(model.iter().copied()));
            for bit in 0..1 << width {
                assert_eq!(filter.contains(bit << (64 - width)), model.contains(&bit));
            }
        }
    }
}

#[test]
fn false_positives_follow_the_formula_and_beat_a_plain_filter_of_the_same_size() {
    let keys = hashes(1, 4_096);
    for bits_per_key in [8, 12, 16] {
        let filter = Filter::of_sorted(12 + bits_per_key - 2, &keys);
        assert!(filter.encoded_len() <= HEADER_LEN + 512 * bits_per_key as usize);
        let measured = false_positives(&filter, 1_000_000);
        let formula = 1.0 - (-4_096.0 / f64::from(filter.width()).exp2()).exp();
        assert!((formula / 1.5..formula * 1.5).contains(&measured), "{measured} for {formula}");
        assert!(measured < 0.6185_f64.powi(bits_per_key as i32));
    }
}

#[test]
fn a_union_of_very_different_sizes_keeps_every_key_and_stays_selective() {
    let sets = [3, 100, 60_000].map(|count| hashes(count as u64, count));
    let filters = sets.each_ref().map(|keys| Filter::of_sorted(Filter::width_for(keys.len(), 16), keys));
    let union = Filter::union(25, &filters);
    assert!(filters[1].width() < 25 && filters[2].width() > 25);
    assert!(sets.iter().flatten().all(|&key| union.contains(key)));
    assert!(false_positives(&union, 100_000) < 0.003);
}

#[test]
fn the_changed_bits_turn_one_filter_into_the_other() {
    let keys = hashes(1, 1_000);
    let [old, new] = [&keys[..990], &keys[20..]].map(|keys| Filter::of_sorted(40, keys));
    let change = Filter::xor(40, &[&old, &new]);
    assert_eq!(change.count(), 30);
    assert_eq!(Filter::xor(40, &[&old, &change]), new);
    assert_eq!(new.without(&[&old]), Filter::of_sorted(40, &keys[990..]));
}

#[test]
fn bytes_that_do_not_add_up_are_refused() {
    let mut bytes = Vec::new();
    Filter::of_sorted(20, &hashes(1, 100)).write(&mut bytes);
    assert!((0..bytes.len()).all(|len| Filter::read(&bytes[..len]).is_none()));
    for (at, value) in [(0, 0), (0, 6), (0, 64), (4, 0xFF), (5, bytes[5] ^ 1)] {
        let mut bad = bytes.clone();
        bad[at] = value;
        assert_eq!(Filter::read(&bad), None, "byte {at}");
    }
}
