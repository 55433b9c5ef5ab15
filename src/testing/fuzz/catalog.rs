//! Fuzz targets for name patterns and for the objects of a catalog.

use jiff::Timestamp;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::Decoder;
use crate::catalog::name::Pattern;
use crate::catalog::{Catalog, Descriptor};
use crate::testing::seeded::Rng;
use crate::volume::fake::FakeVolume;

const GROUP: &str = "group";

/// A pattern and a name, with a NUL between: a filter never misses what the pattern matches.
fn catalog_pattern(input: &[u8]) {
    let mut parts = input.splitn(2, |byte| *byte == 0);
    let typed = parts.next().unwrap_or_default();
    let name = parts.next().unwrap_or_default();
    for ignore_case in [false, true] {
        let Ok(pattern) = Pattern::new(typed, ignore_case) else {
            continue;
        };
        assert!(pattern.matches(typed) || typed.contains(&b'\\'));
        if pattern.matches(name) {
            let catalog = Catalog::new(FakeVolume::new(0), None);
            publish(&catalog, 1, name);
            assert_found(&catalog, 1, &pattern);
        }
    }
}

/// A real catalog with one object overwritten, added, or forged with a valid checksum: no other
/// store's name is missed, before or after publishing again.
fn catalog_objects(input: &[u8]) {
    let Some((&[kind, which], bytes)) = input.split_first_chunk() else {
        return;
    };
    let fake = FakeVolume::new(0);
    let catalog = Catalog::new(fake.clone(), None);
    publish(&catalog, 1, b"wanted");
    publish(&catalog, 2, b"other");
    fake.with_objects(|objects| match kind % 3 {
        0 => {
            let index = usize::from(which) % objects.len();
            objects.values_mut().skip(index).take(1).for_each(|object| *object = bytes.to_vec());
        }
        1 => drop(objects.insert(format!("mendfs-names-1/stores/{}", String::from_utf8_lossy(bytes)), Vec::new())),
        _ => {
            let stem = format!("mendfs-names-1/stores/{:032x}", 3);
            let version = xxh3_64(bytes);
            let group = xxh3_128(GROUP.as_bytes());
            objects.insert(format!("{stem}.link.{version:016x}.{:016x}", 0), bytes.to_vec());
            objects.insert(format!("{stem}.head.0.{version:016x}.0.{group:032x}"), Vec::new());
        }
    });
    let pattern = Pattern::new(b"wanted", false).expect("it is a plain name");
    assert_found(&catalog, 1, &pattern);
    publish(&catalog, 2, b"wanted");
    assert_found(&catalog, 1, &pattern);
    assert_found(&catalog, 2, &pattern);
}

fn publish(catalog: &Catalog, store: u8, name: &[u8]) {
    let member = Descriptor {
        id: [store; 16],
        label: store.to_string(),
        group: Some(GROUP.to_owned()),
        location: b"/".to_vec(),
    };
    catalog.publish(&member, Timestamp::UNIX_EPOCH, [name].into_iter().collect()).expect("the volume works");
}

fn assert_found(catalog: &Catalog, store: u8, pattern: &Pattern) {
    let candidates = catalog.search(pattern).expect("the volume works").candidates;
    assert!(candidates.iter().any(|candidate| candidate.id == [store; 16]));
}

pub fn decoders() -> Vec<Decoder> {
    vec![
        (catalog_pattern, b"[[:alpha:]-]*\\?\xC3\x9F\xCC\x81\0S-?ss\xCC\x81".to_vec()),
        (catalog_pattern, b"*.\xFF[!a-z]\0a.\xFF\xCD\x85".to_vec()),
        (catalog_objects, Rng::new(0).bytes(50)),
    ]
}
