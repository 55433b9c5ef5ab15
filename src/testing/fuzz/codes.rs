//! Fuzz targets for parity files, Bloom filters, deltas and compressed bytes.

use super::{Decoder, sample};
use crate::codes::bloom::Filter;
use crate::codes::parity::{self, Verdict};
use crate::reduce::compress::{self, Compression};
use crate::reduce::delta::{self, Encoder};
use crate::testing::seeded::Rng;

/// Any bytes as a parity file, for any data.
fn parity_bytes(input: &[u8]) {
    let Some((&split, rest)) = input.split_first() else {
        return;
    };
    let (data, file) = rest.split_at(usize::from(split).min(rest.len()));
    match (parity::header(file), parity::mend(data, file)) {
        (Some(header), Verdict::Repaired(repaired)) => assert_eq!(repaired.len(), header.data_len),
        (header, verdict) => assert_eq!(header.is_none(), verdict == Verdict::NoParity),
    }
}

/// A real file and its parity, both damaged as the input says: the verdict is never wrong.
fn parity_damage(input: &[u8]) {
    let Some((&[low, high, percent, sparse], blows)) = input.split_first_chunk() else {
        return;
    };
    let len = usize::from(u16::from_le_bytes([low, high])) * 3;
    let mut data = Rng::new(u64::from(low)).bytes(len);
    data[..len * usize::from(sparse) / 255].fill(0);
    let mut files = [data.clone(), parity::encode(&data, percent)];
    for &[kind, low, high, amount] in blows.as_chunks().0 {
        let file = &mut files[usize::from(kind & 1)];
        let start = (file.len() * usize::from(u16::from_le_bytes([low, high]))) >> 16;
        let end = file.len().min(start + usize::from(amount) * 32);
        match kind >> 1 & 7 {
            0 => file.truncate(start),
            1 => file.push(amount),
            2 => file[start..end].fill(0),
            3 => file[start..end].fill(kind),
            4 => file.copy_within(..end - start, start),
            _ => file.iter_mut().skip(start).take(1).for_each(|byte| *byte ^= amount),
        }
    }
    let sound = files[0].starts_with(&data);
    match parity::mend(&files[0], &files[1]) {
        Verdict::Intact => assert!(sound),
        Verdict::Repaired(repaired) => assert!(!sound && repaired == data),
        Verdict::Beyond => assert!(!sound),
        Verdict::NoParity => assert!(parity::header(&files[1]).is_none()),
    }
}

/// Any bytes as a filter: one that is accepted can be probed, and hides no key of another.
fn bloom_filter(input: &[u8]) {
    let Some(filter) = Filter::read(input) else {
        return;
    };
    let mut written = Vec::new();
    filter.write(&mut written);
    assert_eq!(written, input);
    let width = filter.width();
    let keys = [0, 1 << 63, u64::MAX];
    std::hint::black_box((keys.map(|key| filter.contains(key)), Filter::xor(width, &[&filter])));
    let union = Filter::union(width, &[filter, Filter::of_sorted(width, &keys)]);
    assert!(keys.iter().all(|key| union.contains(*key)));
}

/// Any instructions give the length that was asked for, or are refused.
fn delta_bytes(input: &[u8]) {
    if let Ok(((len, instructions), literals)) = postcard::take_from_bytes::<(u16, &[u8])>(input)
        && let Ok(chunk) = delta::decode(instructions, literals, &[&[1; 300], &[], &[2; 100]], len.into())
    {
        assert_eq!(chunk.len(), usize::from(len));
    }
}

/// What the encoder makes of any bytes decodes to them: the encoder asserts that itself, in the builds that are fuzzed.
fn delta_round_trip(input: &[u8]) {
    let base = input.repeat(4);
    let target: Vec<u8> = base.iter().copied().filter(|byte| *byte != input[0]).collect();
    Encoder::default().encode(&target, &[&base], 1, target.len());
}

fn compressed_bytes(input: &[u8]) {
    if let Some((&len, packed)) = input.split_first()
        && let Ok(bytes) = compress::unpack(packed, len.into())
    {
        assert_eq!(bytes.len(), usize::from(len));
    }
}

pub fn decoders() -> Vec<Decoder> {
    let mut filter = Vec::new();
    Filter::of_sorted(20, &[5, 1 << 60, 3 << 62]).write(&mut filter);
    let packed = |compression: Compression| [vec![200], compress::pack(&b"ab".repeat(100), compression)].concat();
    vec![
        (parity_bytes, [&b"\x04texx"[..], &parity::encode(b"text", 5)].concat()),
        (parity_damage, Rng::new(0).bytes(24)),
        (bloom_filter, filter),
        (delta_bytes, sample(&(53u16, sample(&(1u32, 50u32, 7i32)), *b"abc"))),
        (delta_round_trip, Rng::new(0).bytes(300)),
        (compressed_bytes, packed(Compression::DEFAULT)),
        (compressed_bytes, packed(Compression::Lz4)),
    ]
}
