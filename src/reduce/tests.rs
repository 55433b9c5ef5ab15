use super::chunker::Chunker;
use super::compress::{self, Compression};
use super::delta::{self, Encoder};
use super::sketch::{self, Sketch};
use crate::testing::seeded::Rng;

fn edited(rng: &mut Rng, bytes: &[u8], edits: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..edits {
        let at = rng.below(bytes.len() - 20);
        let removed = rng.below(20);
        let added = rng.below(20);
        bytes.splice(at..at + removed, rng.bytes(added));
    }
    bytes
}

#[test]
fn the_cuts_of_format_1_never_move() {
    let ends = Chunker::new(32 << 10).ends(&Rng::new(1).bytes(256 << 10));
    assert_eq!(ends, [12129, 23898, 44229, 54687, 96478, 158494, 201538, 245095, 262144]);
}

#[test]
fn the_sketch_of_format_1_never_changes() {
    let sketch = Sketch::of(&Rng::new(1).bytes(32 << 10)).unwrap();
    assert_eq!(sketch.super_fingerprints(), [2302841241, 2850188417, 4160532977, 3166932046, 3310679465, 3308750607]);
}

#[test]
fn an_insertion_moves_only_the_cuts_near_it() {
    let bytes = Rng::new(2).bytes(2 << 20);
    let chunker = Chunker::new(32 << 10);
    let before = chunker.ends(&bytes);
    let after = chunker.ends(&[b"inserted", &bytes[..]].concat());
    let kept = before.iter().filter(|&end| after.contains(&(end + 8))).count();
    assert!(kept + 2 >= before.len(), "{kept} of {}", before.len());
}

#[test]
fn near_duplicates_share_a_super_fingerprint_and_strangers_do_not() {
    for seed in 0..50 {
        let mut rng = Rng::new(seed);
        let chunk = rng.bytes(32 << 10);
        let prints = |bytes: &[u8]| Sketch::of(bytes).unwrap().super_fingerprints();
        let shares = |other: &[u8]| prints(other).iter().any(|print| prints(&chunk).contains(print));
        assert!(shares(&edited(&mut rng, &chunk, 20)));
        assert!(!shares(&rng.bytes(32 << 10)));
    }
}

#[test]
fn a_delta_across_two_bases_is_small_and_decodes() {
    for seed in 0..200 {
        let mut rng = Rng::new(seed);
        let old = rng.bytes(60_000);
        let stranger = rng.bytes(10_000);
        let offered = [&old[30_000..], &stranger, &old[..30_000]];
        let target = edited(&mut rng, &old[10_000..45_000], 10);
        let encoded = Encoder::default().encode(&target, &offered, 3, target.len() / 3).unwrap();
        assert_eq!(encoded.used, [2, 0]);
        assert!(encoded.delta.len() < 400, "{}", encoded.delta.len());
        let bases = [offered[2], offered[0]];
        let decoded = delta::decode(&encoded.delta.instructions, &encoded.delta.literals, &bases, target.len());
        assert_eq!(decoded.unwrap(), target);
    }
}

#[test]
fn unrelated_bytes_make_no_delta() {
    let mut rng = Rng::new(3);
    let base = rng.bytes(30_000);
    let target = rng.bytes(30_000);
    assert!(Encoder::default().encode(&target, &[&base], 3, 10_000).is_none());
}

#[test]
fn a_damaged_delta_never_decodes_to_another_length() {
    let mut rng = Rng::new(4);
    let base = rng.bytes(20_000);
    let target = edited(&mut rng, &base, 30);
    let good = Encoder::default().encode(&target, &[&base], 1, 20_000).unwrap().delta;
    let mut refused = 0;
    for _ in 0..5000 {
        let mut instructions = good.instructions.clone();
        let at = rng.below(instructions.len());
        instructions[at] = rng.next() as u8;
        match delta::decode(&instructions, &good.literals, &[&base], target.len()) {
            Ok(bytes) => assert_eq!(bytes.len(), target.len()),
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 2500);
}

#[test]
fn every_codec_round_trips_and_leaves_noise_raw() {
    let text = b"to be or not to be ".repeat(500);
    let noise = Rng::new(5).bytes(9000);
    for name in ["zstd", "zstd:19", "lz4", "none"] {
        let compression: Compression = name.parse().unwrap();
        let packed = compress::pack(&text, compression);
        assert_eq!(packed.len() < 200, name != "none");
        assert_eq!(compress::unpack(&packed, text.len()).unwrap(), text);
        assert!(compress::unpack(&packed, text.len() - 1).is_err());
        assert!(compress::unpack(&packed, text.len() + 1).is_err());
        assert_eq!(compress::pack(&noise, compression).len(), noise.len() + 1);
    }
}

#[test]
fn a_compressor_that_emits_one_wrong_byte_is_caught() {
    let text = [&Rng::new(6).bytes(300)[..], &[7; 3000]].concat();
    for compression in [Compression::DEFAULT, Compression::Lz4] {
        let good = compress::pack(&text, compression);
        for at in 1..good.len() {
            let mut body = good[1..].to_vec();
            body[at - 1] ^= 0x10;
            let packed = compress::checked(&text, Some((good[0], body)));
            assert_eq!(compress::unpack(&packed, text.len()).unwrap(), text);
        }
    }
}

#[test]
fn a_delta_encoder_that_emits_one_wrong_byte_is_caught() {
    let mut rng = Rng::new(7);
    let base = rng.bytes(20_000);
    let target = edited(&mut rng, &base, 10);
    let encode = || Encoder::default().encode(&target, &[&base], 1, 20_000).unwrap();
    for at in 0..encode().delta.len() {
        let mut encoded = encode();
        let delta::Delta { instructions, literals } = &mut encoded.delta;
        *instructions.iter_mut().chain(literals).nth(at).unwrap() ^= 0x10;
        assert!(encoded.checked(&target, &[&base]).is_none(), "byte {at}");
    }
}

#[test]
fn the_sketch_is_the_same_on_every_processor() {
    let mut rng = Rng::new(8);
    for len in (0..3000).step_by(7).chain([100_000]) {
        let chunk = rng.bytes(len);
        assert_eq!(sketch::features(&chunk), sketch::portable_features(&chunk));
    }
}
