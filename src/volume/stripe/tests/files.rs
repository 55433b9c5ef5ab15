//! Putting, reading, deleting and checking files.

use xxhash_rust::xxh3::xxh3_64;

use super::*;
use crate::codes::erasure::search;

const SIZES: [usize; 6] = [0, 1, 4096, 70_001, 300_000, MIB + 3];

fn fill(stripe: &Stripe) {
    SIZES.iter().for_each(|&len| stripe.put(&format!("f/{len}"), &noise(len)).unwrap());
}

fn assert_all_there(stripe: &Stripe) {
    let mut rng = Rng::new(3);
    for len in SIZES {
        let name = format!("f/{len}");
        let bytes = noise(len);
        assert!(exact(stripe, &name) == bytes, "{name}");
        for _ in 0..4 {
            let at = rng.below(len + 2);
            let more = rng.below(len + 2) >> rng.below(12);
            let read = stripe.read_at(&name, at as u64, more).unwrap();
            assert!(read == bytes[at.min(len)..len.min(at + more)], "{name} {at} {more}");
        }
    }
}

#[test]
fn any_m_volumes_may_be_left_out_and_the_rest_given_in_any_order() {
    for (volumes, tolerate, code) in
        [(6, 2, Code::Rs), (6, 2, Code::Lec), (1, 0, Code::Rs), (3, 0, Code::Rs), (3, 2, Code::Rs)]
    {
        let (rig, stripe) = Rig::new(volumes, tolerate, code);
        fill(&stripe);
        for gone in search::losses(volumes, tolerate).unwrap() {
            let left = (0..volumes).rev().filter(|number| gone >> number & 1 == 0);
            let given = left.map(|number| place(number, &rig.fakes[number])).collect();
            let stripe = Stripe::open(given, None, rig.timing()).unwrap();
            assert_all_there(&stripe);
            assert_eq!(states(&stripe).iter().filter(|&&state| state == State::Missing).count(), tolerate);
            assert_eq!(stripe.take_damaged(), [""; 0]);
        }
    }
}

#[test]
fn one_volume_gone_and_flips_in_every_object_of_the_others_still_reads_and_mends() {
    for code in [Code::Rs, Code::Lec] {
        let (rig, stripe) = Rig::new(6, 2, code);
        fill(&stripe);
        let pristine = rig.fakes[0].with_objects(|objects| objects.clone());
        rig.away(&[1]);
        assert!(rig.fakes.iter().all(|fake| fake.flip_bits("", 3) == 24));
        let stripe = rig.open();
        assert_all_there(&stripe);
        assert!(stripe.take_damaged().contains(&"f/300000".to_owned()));

        assert_eq!(stripe.check_labels(true).repaired.len(), 10);
        for entry in stripe.list("").unwrap() {
            let written = rig.fakes[0].counts().bytes_written;
            assert_eq!(stripe.check(&entry.name, false).unwrap().bad.len(), 5);
            assert_eq!(rig.fakes[0].counts().bytes_written, written);
            assert_eq!(stripe.check(&entry.name, true).unwrap().repaired.len(), 5);
        }
        assert!(rig.fakes[0].with_objects(|objects| *objects == pristine));
    }
}

#[test]
fn flips_in_the_same_row_of_every_fragment_are_mended() {
    let (rig, stripe) = Rig::new(6, 2, Code::Rs);
    stripe.put("f", &noise(4096)).unwrap();
    rig.away(&[0]);
    // The last two fall in checksums.
    (1..6).for_each(|number| rig.edit(number, "f", |bytes| bytes[128 + 50 + number * 4] ^= 4));
    assert_eq!(stripe.read_at("f", 0, 4096).unwrap(), noise(4096));
}

#[test]
fn damage_beyond_the_code_is_handed_up_with_its_range_and_nothing_is_overwritten() {
    let (rig, stripe) = Rig::new(6, 2, Code::Rs);
    let bytes = noise(MIB);
    stripe.put("f", &bytes).unwrap();
    rig.away(&[0]);
    (1..3).for_each(|number| rig.edit(number, "f", |bytes| bytes[128 + 4104 + 2 * number] ^= 0xFF));
    assert!(matches!(stripe.read_at("f", 16_384, 10), Err(VolumeError::Damaged(_))));
    assert!(stripe.read_at("f", 32_768, MIB).unwrap() == bytes[32_768..]);

    let fetched = stripe.get("f").unwrap();
    assert_eq!(fetched.doubtful, vec![16_384..32_768; 1]);
    assert!((1..=6).contains(&fetched.bytes.iter().zip(&bytes).filter(|(got, put)| got != put).count()));
    let checked = stripe.check("f", true).unwrap();
    assert!(checked.beyond_repair && checked.repaired.is_empty());
}

#[test]
fn a_fragment_that_is_cut_off_grown_absent_or_anothers_is_rebuilt() {
    let (rig, stripe) = Rig::new(6, 2, Code::Rs);
    stripe.put("f", &noise(MIB)).unwrap();
    let other = rig.fakes[5].with_objects(|objects| objects.first_entry().unwrap().get().clone());
    rig.edit(0, "f", |bytes| bytes.truncate(100_000));
    rig.edit(1, "f", |bytes| bytes.push(0));
    rig.edit(2, "f", |bytes| *bytes = other.clone());
    assert!(exact(&stripe, "f") == noise(MIB));
    assert_eq!(stripe.check("f", true).unwrap().repaired, [0, 1, 2].map(address));

    stripe.take_damaged();
    rig.fakes[3].with_objects(|objects| objects.pop_first());
    assert!(exact(&stripe, "f") == noise(MIB));
    assert_eq!(stripe.take_damaged(), ["f"]);
    assert_eq!(stripe.check("f", true).unwrap().missing, [address(3)]);
    assert_eq!(states(&stripe), [State::Online; 6]);
}

#[test]
fn a_read_fetches_only_what_it_needs() {
    let (rig, stripe) = Rig::new(6, 2, Code::Rs);
    stripe.put("f", &noise(4 * MIB)).unwrap();
    let cost = |offset: u64, len: usize| -> Vec<usize> {
        let before: Vec<_> = rig.fakes.iter().map(|fake| fake.counts().bytes_read).collect();
        stripe.read_at("f", offset, len).unwrap();
        rig.fakes.iter().zip(before).map(|(fake, before)| (fake.counts().bytes_read - before) / 4104).collect()
    };
    assert_eq!(cost(5000, 100), [0, 1, 0, 0, 0, 0]);
    assert_eq!(cost(MIB as u64, MIB), [64, 64, 64, 64, 0, 0]);
    rig.away(&[1]);
    assert_eq!(cost(5000, 100), [1, 0, 1, 1, 1, 0]);
    assert_eq!(cost(MIB as u64, MIB), [64, 0, 64, 64, 64, 0]);
}

#[test]
fn a_put_or_delete_that_is_cut_short_at_any_call_leaves_the_old_file_or_the_new() {
    for (volumes, tolerate, new) in
        [(6, 2), (2, 1), (1, 0)].into_iter().flat_map(|(n, m)| [(n, m, Some(noise(9001))), (n, m, None)])
    {
        let mut seen = BTreeSet::new();
        for calls in 0..=volumes * 14 {
            let (rig, stripe) = Rig::new(volumes, tolerate, Code::Rs);
            stripe.put("f", &noise(9000)).unwrap();
            rig.crash_after(calls);
            let done = new.as_ref().map_or_else(|| stripe.delete("f"), |new| stripe.put("f", new)).is_ok();
            rig.away(&[]);
            let stripe = rig.open();
            let found = stripe.get("f").ok().map(|fetched| fetched.bytes);
            assert!(found == new || !done && found == Some(noise(9000)), "{volumes} {calls}");
            seen.insert((done, found == new));

            drop(stripe.check("f", true));
            assert_eq!(rig.objects("f"), if found.is_some() { volumes } else { 0 });
            assert!(rig.open().get("f").ok().map(|fetched| fetched.bytes) == found);
        }
        assert!(seen.contains(&(false, false)) && seen.contains(&(true, true)));
    }
}

#[test]
fn a_listing_that_is_out_of_date_leaves_no_version_behind() {
    for (volumes, tolerate) in [(1, 0), (3, 1)] {
        let (rig, stripe) = Rig::new(volumes, tolerate, Code::Rs);
        assert!(stripe.put_new("f", b"one").unwrap().is_some());
        let listed = stripe.list("f").unwrap().remove(0);
        assert_eq!(stripe.put_new("f", b"two").unwrap(), None);
        assert_eq!((exact(&rig.open(), "f"), rig.objects("f")), (b"two".to_vec(), volumes));
        stripe.delete_listed(&listed).unwrap();
        assert_eq!(rig.objects("f"), 0);
    }
}

#[test]
fn a_listing_tells_a_cut_put_from_a_file_that_is_out_of_reach() {
    let (rig, stripe) = Rig::new(6, 2, Code::Rs);
    rig.away(&[0, 1]);
    stripe.put("f", b"x").unwrap();
    rig.away(&[2]);
    assert_eq!(presences(&rig.open()), [Presence::Unreachable]);
    assert!(rig.open().get("f").unwrap_err().to_string().contains("/fakes/2"));

    rig.away(&[]);
    assert_eq!(presences(&rig.open()), [Presence::Whole]);
    rig.fakes[2].with_objects(|objects| objects.pop_first());
    assert_eq!(presences(&rig.open()), [Presence::Partial]);
    assert!(matches!(rig.open().check("f", true), Err(VolumeError::Partial(_))));
    assert_eq!(rig.objects("f"), 3);
}

#[test]
fn a_returned_volume_brings_nothing_back_and_is_caught_up() {
    for (volumes, tolerate) in [(2, 1), (4, 2), (6, 2)] {
        let (rig, stripe) = Rig::new(volumes, tolerate, Code::Rs);
        ["f/changed", "f/deleted", "f/reborn"].iter().for_each(|name| stripe.put(name, b"old").unwrap());
        rig.away(&Vec::from_iter(0..tolerate));
        ["f/deleted", "f/reborn"].iter().for_each(|name| stripe.delete(name).unwrap());
        ["f/added", "f/changed", "f/reborn"].iter().for_each(|name| stripe.put(name, b"new").unwrap());
        stripe.check("f/deleted", true).unwrap();

        rig.away(&[]);
        let stripe = rig.open();
        assert_eq!(presences(&stripe), [Presence::Whole, Presence::Whole, Presence::Deleted, Presence::Whole]);
        assert!(matches!(stripe.get("f/deleted"), Err(VolumeError::NotFound(_))));
        for entry in stripe.list("").unwrap() {
            assert!(entry.lagging);
            stripe.check(&entry.name, true).unwrap();
        }
        assert_eq!(rig.objects("f/"), 3 * volumes);
        rig.away(&Vec::from_iter(volumes - tolerate..volumes));
        for entry in stripe.list("").unwrap() {
            assert!(!entry.lagging);
            assert_eq!(exact(&stripe, &entry.name), b"new");
        }
    }
}

#[test]
fn a_reader_follows_another_writers_changes() {
    let (rig, writer) = Rig::new(3, 1, Code::Rs);
    let reader = rig.open();
    for bytes in [b"one", b"two"] {
        writer.put("f", bytes).unwrap();
        assert_eq!(reader.read_at("f", 0, 9).unwrap(), bytes);
    }
    writer.delete("f").unwrap();
    assert!(matches!(reader.read_at("f", 0, 9), Err(VolumeError::NotFound(_))));
    assert_eq!(reader.take_damaged(), [""; 0]);
}

#[test]
fn calls_that_fail_at_random_never_undo_what_succeeded() {
    for (seed, (volumes, tolerate)) in [(1, 0), (3, 1), (5, 2), (6, 2)].into_iter().enumerate() {
        let (rig, stripe) = Rig::new(volumes, tolerate, Code::Rs);
        let mut rng = Rng::new(seed as u64);
        let mut possible = vec![None];
        for step in 1..300 {
            rig.wait(1);
            rig.fakes.iter().for_each(|fake| fake.set_faults(Faults { fail_one_in: Some(25), ..Faults::default() }));
            let new = (!rng.one_in(3)).then(|| noise(step));
            if rng.one_in(4) {
                drop(stripe.check("f", true));
            } else if new.as_ref().map_or_else(|| stripe.delete("f"), |new| stripe.put("f", new)).is_ok() {
                possible = vec![new];
            } else {
                possible.push(new);
            }
            rig.away(&[]);
            assert!(possible.contains(&rig.open().get("f").ok().map(|fetched| fetched.bytes)), "{volumes} {step}");
        }
        assert!(rig.fakes[0].counts().failed > 10);
    }
}

#[test]
fn stored_fragments_and_labels_never_change() {
    use record::Record;
    let layout = Layout::choose(3, 1, Code::Rs).unwrap();
    let label = label::Label { store: STORE, set: [9; 16], position: 2, rebuilding: false, layout };
    let codec = Codec::new(layout).unwrap();
    let cut = Cut::new(&codec, &label, "a/b", Version { stamp: 1, len: 9000, hash: 2 });
    assert_eq!(cut.object, "a/b@0000000000000001-00002328-00000000000000000000000000000002");
    assert_eq!(
        [label.to_file(), cut.fragments(&noise(9000)).concat()].map(|bytes| xxh3_64(&bytes)),
        [3_360_628_711_672_055_929, 1_687_827_820_906_739_435]
    );
}
