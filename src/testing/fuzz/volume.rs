//! Fuzz targets for all that is read from volumes, and for what says where they are.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::{Decoder, sample};
use crate::codes::erasure::lincoln::{Graph, Recipe};
use crate::codes::erasure::{Code, Codec, Layout, MIN_BLOCK_BYTES};
use crate::testing::seeded::Rng;
use crate::volume::fake::FakeVolume;
use crate::volume::s3::{Page, parse_ini};
use crate::volume::stripe::label::{COPIES, Label};
use crate::volume::stripe::lease::{Claim, MAX_GENERATION};
use crate::volume::stripe::record::{FORMAT, Record};
use crate::volume::stripe::version::Version;
use crate::volume::stripe::{Claimant, Connected, Timing};
use crate::volume::{Address, Stripe, Volume};

const FILE: &str = "file";

/// An address that parses is printed as one that parses to the same.
fn volume_address(input: &[u8]) {
    if let Ok(address) = String::from_utf8_lossy(input).parse::<Address>() {
        assert_eq!(address.to_string().parse::<Address>().ok(), Some(address));
    }
}

fn volume_credentials(input: &[u8]) {
    assert!(parse_ini(input).values().flatten().all(|(_, value)| !value.is_empty()));
}

/// A page that is cut short is never taken for a whole one.
fn volume_listing(input: &[u8]) {
    if let (Some(whole), Some(half)) = (Page::parse(input, "p/"), Page::parse(&input[..input.len() / 2], "p/")) {
        assert_eq!(whole.objects, half.objects);
    }
}

/// An object has one reading, and a reading one object.
fn volume_object_name(input: &[u8]) {
    let object: &str = &String::from_utf8_lossy(input);
    if let Some((name, version, is_tombstone)) = Version::parse(object) {
        assert_eq!(object, if is_tombstone { version.tombstone(name) } else { version.fragment(name) });
    }
}

/// Any recipe is refused or gives a code, and what that code restores is right.
fn volume_layout(input: &[u8]) {
    if let Ok((recipe, rest)) = postcard::take_from_bytes::<Recipe>(input)
        && let Some(graph) = Graph::new(&recipe).filter(|graph| graph.elements() > 0)
    {
        let mut whole = Rng::new(0).bytes(graph.elements());
        graph.encode(&mut whole);
        if let Some(steps) = graph.peel(|element| bit(rest, element)) {
            let mut row: Vec<u8> = (0..whole.len()).map(|at| whole[at] ^ u8::from(bit(rest, at))).collect();
            graph.run(&mut row, &steps);
            assert_eq!(row[..recipe.data.into()], whole[..recipe.data.into()]);
        }
    }
    if let Ok((layout, rest)) = postcard::take_from_bytes::<Layout>(input)
        && let Ok(codec) = Codec::new(layout)
    {
        let mut whole = Rng::new(0).bytes(codec.row_blocks * MIN_BLOCK_BYTES);
        codec.encode(&mut whole);
        let lost: Vec<bool> = (0..codec.row_blocks).map(|block| bit(rest, block)).collect();
        let mut row: Vec<u8> = (0..whole.len()).map(|at| whole[at] ^ u8::from(lost[at / MIN_BLOCK_BYTES])).collect();
        let data = codec.data_blocks * MIN_BLOCK_BYTES;
        assert!(!codec.restore(&mut row, &lost) || row[..data] == whole[..data]);
    }
}

/// A label with a valid checksum around any value: a stripe that opens on it gives no wrong bytes.
fn volume_label(input: &[u8]) {
    let fake = FakeVolume::new(0);
    for (name, file) in COPIES.into_iter().zip([Label::seal(FORMAT, input), input.to_vec()]) {
        fake.put(name, &file).expect("a fake without faults");
    }
    if let Ok(stripe) = Stripe::open(place(&[fake]), None, Timing::default())
        && stripe.put(FILE, input).is_ok()
    {
        // A forged recipe need not outlive the loss that its label claims.
        assert!(stripe.read_at(FILE, 0, input.len()).ok().is_none_or(|read| read == input));
    }
}

/// A claim with a valid checksum around any value: a take-over gets a generation no lower.
fn volume_lease(input: &[u8]) {
    let (fakes, stripe) = stripe(1, 0);
    let (generation, holder): (u32, [u8; 16]) = postcard::from_bytes(input).unwrap_or_default();
    let name = format!("lease/{generation:08x}-{:032x}", u128::from_be_bytes(holder));
    fakes[0].put(&name, &Claim::seal(FORMAT, input)).expect("a fake without faults");
    let claimant = Claimant { take_over: true, ..Claimant::default() };
    match stripe.acquire(&claimant) {
        Ok(won) => assert!(won > generation || won == generation && holder == claimant.holder),
        Err(_) => assert!(generation >= MAX_GENERATION),
    }
}

/// A real file under any edits to its fragments: bytes that are not in doubt are right, and a
/// repair leaves nothing to repair.
fn volume_fragments(input: &[u8]) {
    let Some((&[shape, size], edits)) = input.split_first_chunk() else {
        return;
    };
    let volumes = 1 + usize::from(shape % 6);
    let (fakes, stripe) = stripe(volumes, usize::from(shape / 6) % volumes);
    let bytes = Rng::new(0).bytes(usize::from(size) * 37);
    stripe.put(FILE, &bytes).expect("fakes without faults");
    for &[which, kind, low, high, value] in edits.as_chunks().0 {
        fakes[usize::from(which) % volumes].with_objects(|objects| {
            let Some(mut entry) = objects.first_entry().filter(|entry| entry.key().starts_with(FILE)) else {
                return;
            };
            let fragment = entry.get_mut();
            let at = usize::from(u16::from_le_bytes([low, high])) % (fragment.len() + 1);
            match kind % 8 {
                0 => drop(entry.remove()),
                1 => fragment.truncate(at),
                2 => fragment.insert(at, value),
                3 => fragment[at..].iter_mut().take(value.into()).for_each(|byte| *byte = 0),
                _ => fragment[at..].iter_mut().take(1).for_each(|byte| *byte ^= value),
            }
        });
    }
    let third = bytes.len() / 3;
    assert!(stripe.read_at(FILE, third as u64, third).ok().is_none_or(|read| read == bytes[third..2 * third]));
    if let Ok(fetched) = stripe.get(FILE) {
        let is_doubted = |at: usize| fetched.doubtful.iter().any(|range| range.contains(&at));
        assert!((0..bytes.len()).all(|at| fetched.bytes[at] == bytes[at] || is_doubted(at)));
    }
    let replacement: Connected = (Address::Folder("/replacement".into()), FakeVolume::new(0));
    assert!(stripe.replace(&stripe.addresses()[0], replacement, &mut |_| { ControlFlow::Continue(()) }).is_ok());
    if stripe.check(FILE, true).is_ok_and(|checked| !checked.beyond_repair) {
        assert!(stripe.check(FILE, false).is_ok_and(|checked| checked.bad.is_empty() && checked.missing.is_empty()));
    }
}

fn bit(bits: &[u8], index: usize) -> bool {
    bits.get(index / 8).is_some_and(|byte| byte >> (index % 8) & 1 == 1)
}

fn place(fakes: &[Arc<FakeVolume>]) -> Vec<Connected> {
    let place = |(number, fake): (usize, &Arc<FakeVolume>)| -> Connected {
        (Address::Folder(format!("/fakes/{number}").into()), fake.clone())
    };
    fakes.iter().enumerate().map(place).collect()
}

fn stripe(volumes: usize, tolerate: usize) -> (Vec<Arc<FakeVolume>>, Stripe) {
    let fakes: Vec<Arc<FakeVolume>> = (0..volumes as u64).map(FakeVolume::new).collect();
    let (stripe, _) =
        Stripe::create(place(&fakes), [0; 16], tolerate, Code::Rs, Timing::default()).expect("empty fakes");
    (fakes, stripe)
}

pub fn decoders() -> Vec<Decoder> {
    let layout = Layout::choose(2, 1, Code::Lec).expect("two volumes can spare one");
    let label = Label { store: [1; 16], set: [2; 16], position: 1, rebuilding: false, layout };
    vec![
        (volume_address, b"s3://bucket/a/b".to_vec()),
        (volume_credentials, b"\xEF\xBB\xBF[default] # x\na = \"b\"".to_vec()),
        (volume_listing, b"<ListBucketResult><Contents><Key>p/&amp;</Key></Contents></ListBucketResult>".to_vec()),
        (volume_object_name, Version { stamp: 1, len: 2, hash: 3 }.tombstone("a").into_bytes()),
        (volume_layout, sample(&(layout, 77))),
        (volume_layout, sample(&(layout.lincoln.expect("it is a Lincoln code"), 77))),
        (volume_label, sample(&label)),
        (volume_lease, sample(&(5u32, [1u8; 16], 1u8, 1u8, u64::MAX, "host"))),
        (volume_fragments, Rng::new(0).bytes(22)),
    ]
}
