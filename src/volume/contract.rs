//! One suite that every kind of volume passes.

use std::sync::Arc;

use super::fake::FakeVolume;
use super::{Address, Volume, VolumeError};
use crate::testing::seeded::Rng;

fn listed(volume: &dyn Volume, prefix: &str) -> Vec<(String, u64)> {
    let objects = volume.list(prefix).unwrap();
    objects.into_iter().map(|object| (object.name, object.size)).collect()
}

fn what_was_put_comes_back(volume: &dyn Volume) {
    for (name, len) in [("a", 0), ("a", 11 << 20), ("a", 1), ("b/c/d", 4097), ("ü +%20&<?#=", 9)] {
        let bytes = Rng::new(len as u64).bytes(len);
        volume.put(name, &bytes).unwrap();
        assert!(volume.get(name, len).unwrap() == bytes, "{name}");
        assert_eq!(listed(volume, name), [(name.to_owned(), len as u64)]);
    }
    assert!(matches!(volume.get("b/c/d", 4096), Err(VolumeError::TooLarge { .. })));
    assert_eq!(volume.get("a", usize::MAX).unwrap().len(), 1);
}

fn a_range_is_short_only_at_the_end(volume: &dyn Volume) {
    volume.put("a", b"0123456789").unwrap();
    for (offset, len, bytes) in [(0, 1, "0"), (3, 4, "3456"), (8, 9, "89"), (10, 1, ""), (99, 1, ""), (2, 0, "")] {
        assert_eq!(volume.read_at("a", offset, len).unwrap(), bytes.as_bytes());
    }
}

fn a_deleted_object_is_not_found(volume: &dyn Volume) {
    volume.put("a/b", b"x").unwrap();
    for _ in 0..2 {
        volume.delete("a/b").unwrap();
        assert!(matches!(volume.get("a/b", 9), Err(VolumeError::NotFound(_))));
        assert!(matches!(volume.read_at("a/b", 0, 0), Err(VolumeError::NotFound(_))));
        assert_eq!(listed(volume, ""), []);
    }
}

fn of_racing_writers_one_wins_whole(volume: &dyn Volume) {
    std::thread::scope(|scope| {
        for racer in 0..8u8 {
            scope.spawn(move || volume.put("a/b", &[racer; 70_000]).unwrap());
        }
    });
    let stored = volume.get("a/b", 70_000).unwrap();
    assert!(stored == [stored[0]; 70_000]);
}

fn a_listing_is_whole_sorted_and_by_prefix(volume: &dyn Volume) {
    let many: Vec<_> = (0..1010).map(|n| (format!("many/{n:04}"), 1)).collect();
    for name in many.iter().map(|(name, _)| name.as_str()).chain(["many.x", "man", "other/many"]) {
        volume.put(name, b"x").unwrap();
    }
    assert_eq!(listed(volume, "many/"), many);
    assert_eq!(listed(volume, "many/100"), many[1000..]);
    assert_eq!(listed(volume, "many").len(), 1011);
    assert_eq!(listed(volume, "").len(), 1013);
    assert_eq!(listed(volume, "none/"), []);
}

fn a_name_cannot_leave_the_volume(volume: &dyn Volume) {
    for name in ["", "../a", "/a", "a//b", "a/", "a/./b", "a\0"] {
        for result in [volume.put(name, b""), volume.delete(name), volume.get(name, 1).map(drop)] {
            assert!(matches!(result, Err(VolumeError::BadName(_))), "{name:?}");
        }
    }
}

/// Runs every promise on an empty volume of its own.
pub(super) fn check(mut fresh: impl FnMut(usize) -> Arc<dyn Volume>) {
    let promises = [
        what_was_put_comes_back,
        a_range_is_short_only_at_the_end,
        a_deleted_object_is_not_found,
        of_racing_writers_one_wins_whole,
        a_listing_is_whole_sorted_and_by_prefix,
        a_name_cannot_leave_the_volume,
    ];
    for (number, promise) in promises.into_iter().enumerate() {
        let volume = fresh(number);
        volume.prepare().unwrap();
        promise(&*volume);
    }
}

#[test]
fn a_folder_keeps_the_contract() {
    let dir = tempfile::tempdir().unwrap();
    check(|number| Address::Folder(dir.path().join(number.to_string())).connect());
}

#[test]
fn the_fake_keeps_the_contract() {
    check(|number| FakeVolume::new(number as u64));
}
