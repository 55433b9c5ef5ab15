use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;

use super::chain::MAX_LINKS;
use super::name::Pattern;
use super::objects::CatalogError;
use super::*;
use crate::testing::seeded::Rng;
use crate::volume::fake::{Crash, FakeVolume, Faults};
use crate::volume::{Address, Object, Volume, VolumeError};

const NOW: Timestamp = Timestamp::constant(1_800_000_000, 0);

fn member(store: u8, group: Option<&str>) -> Descriptor {
    Descriptor {
        id: [store; 16],
        label: format!("disk {store}"),
        group: group.map(str::to_owned),
        location: vec![b'/', 0xFF, store],
    }
}

fn try_publish(
    catalog: &Catalog,
    member: &Descriptor,
    files: Range<usize>,
    now: Timestamp,
) -> Result<Published, CatalogError> {
    catalog.publish(member, now, files.map(|file| format!("File-{}-{file}", member.id[0])).collect())
}

fn publish(catalog: &Catalog, store: u8, group: Option<&str>, files: Range<usize>) -> u64 {
    let published = try_publish(catalog, &member(store, group), files, NOW).unwrap();
    assert_eq!(published.warnings, [""; 0]);
    published.bytes_sent
}

fn find(catalog: &Catalog, store: u8, file: usize) -> Found {
    catalog.search(&Pattern::new(format!("File-{store}-{file}").as_bytes(), false).unwrap()).unwrap()
}

fn stores(found: &Found) -> Vec<u8> {
    found.candidates.iter().map(|candidate| candidate.id[0]).collect()
}

fn empty() -> (Arc<FakeVolume>, Catalog) {
    let fake = FakeVolume::new(1);
    (fake.clone(), Catalog::new(fake, None))
}

/// Stores 0 to 2 in one group and 3 alone, each with files 10 to 109, partly in a change.
fn small() -> (Arc<FakeVolume>, Catalog) {
    let (fake, catalog) = empty();
    for files in [0..100, 10..110] {
        for store in 0..4 {
            publish(&catalog, store, (store < 3).then_some("g"), files.clone());
        }
    }
    (fake, catalog)
}

fn names(fake: &FakeVolume, part: &str) -> Vec<String> {
    fake.with_objects(|objects| objects.keys().filter(|name| name.contains(part)).cloned().collect())
}

#[test]
fn a_published_name_is_found_with_its_store_and_a_deleted_one_is_not() {
    let (_, catalog) = small();
    let found = catalog.search(&Pattern::new(b"FILE-1-105", true).unwrap()).unwrap();
    let Descriptor { id, label, location, .. } = member(1, None);
    let candidates = vec![Candidate { id, label, location, published: Some(NOW), damaged: false }];
    assert_eq!(found, Found { candidates, warnings: vec![], filters_read: 5, stores: 4 });
    assert_eq!(stores(&find(&catalog, 1, 5)), [0; 0]);
    assert_eq!(find(&catalog, 3, 50).filters_read, 2);
}

#[test]
fn a_glob_lists_every_store_and_reads_no_filter() {
    let found = small().1.search(&Pattern::new(b"*.pdf", false).unwrap()).unwrap();
    assert_eq!((stores(&found), found.filters_read), (vec![0, 1, 2, 3], 0));
}

#[test]
fn a_hundred_changed_names_in_a_million_send_under_ten_kilobytes() {
    let (fake, catalog) = empty();
    assert!(publish(&catalog, 1, Some("g"), 0..1_000_000) > 2_000_000);
    let before = fake.counts().bytes_written;
    let sent = publish(&catalog, 1, Some("g"), 100..1_000_100);
    assert!(fake.counts().bytes_written - before <= sent as usize && sent < 10_000, "{sent}");
    assert_eq!(stores(&find(&catalog, 1, 1_000_099)), [1]);
}

#[test]
fn an_unchanged_store_sends_nothing_but_a_new_date_each_hour() {
    let (fake, catalog) = small();
    let before = fake.with_objects(|objects| objects.clone());
    assert_eq!(publish(&catalog, 1, Some("g"), 10..110), 0);
    assert!(fake.with_objects(|objects| *objects == before));
    let later = NOW + SignedDuration::from_hours(2);
    assert!(try_publish(&catalog, &member(1, Some("g")), 10..110, later).unwrap().bytes_sent < 200);
    assert_eq!(find(&catalog, 1, 50).candidates[0].published, Some(later));
}

#[test]
fn a_whole_filter_is_sent_when_that_is_smaller() {
    let (fake, catalog) = empty();
    let first = publish(&catalog, 1, None, 0..1_000);
    assert!(publish(&catalog, 1, None, 1_000..2_000) <= first);
    assert_eq!(names(&fake, ".link.").len(), 1);
}

#[test]
fn filters_grow_and_shrink_with_their_stores() {
    let (fake, catalog) = empty();
    publish(&catalog, 2, Some("g"), 0..3);
    for count in [0, 1_000, 3_000, 9_000, 27_000, 81_000] {
        publish(&catalog, 1, Some("g"), 0..count);
    }
    let absent: Vec<Found> = (0..500).map(|file| find(&catalog, 9, file)).collect();
    assert!(absent.iter().all(|found| found.candidates.is_empty()));
    assert!(absent.iter().map(|found| found.filters_read).sum::<usize>() < 520);
    assert_eq!(stores(&find(&catalog, 2, 1)), [2]);
    publish(&catalog, 1, Some("g"), 0..10);
    assert!(fake.with_objects(|objects| objects.values().map(Vec::len).sum::<usize>()) < 1_000);
}

#[test]
fn endless_changes_keep_the_catalog_small_and_right() {
    let (fake, catalog) = empty();
    let cached = Catalog::new(fake.clone(), Some(FakeVolume::new(2)));
    let mut rng = Rng::new(1);
    let mut starts = [0; 3];
    let mut longest = 0;
    for _ in 0..300 {
        let store = rng.below(3);
        starts[store] += 1 + rng.below(40);
        let start = starts[store];
        publish(&catalog, store as u8, Some("g"), start..start + 2_000);
        assert_eq!(stores(&find(&cached, store as u8, start + 1_999)), [store as u8]);
        assert_eq!(stores(&find(&cached, store as u8, start - 1)), [0; 0]);
        assert!(names(&fake, "").len() <= 4 * (MAX_LINKS + 2));
        longest = longest.max(names(&fake, "groups/").len() - 1);
    }
    assert_eq!(longest, MAX_LINKS);
    let reads: usize = (0..100).map(|file| find(&cached, 9, file).filters_read).sum();
    assert!(reads < 110, "{reads}");
}

#[test]
fn a_store_can_change_its_label_and_group_and_withdraw() {
    let (fake, catalog) = empty();
    publish(&catalog, 1, Some("old"), 0..100);
    publish(&catalog, 2, Some("new"), 0..100);
    let moved = Descriptor { label: "attic".to_owned(), ..member(1, Some("new")) };
    try_publish(&catalog, &moved, 0..100, NOW).unwrap();
    assert_eq!(find(&catalog, 1, 5).candidates[0].label, "attic");
    assert_eq!(find(&catalog, 9, 5).filters_read, 1);

    catalog.withdraw([1; 16], NOW).unwrap();
    assert_eq!((stores(&find(&catalog, 1, 5)), stores(&find(&catalog, 2, 5))), (vec![], vec![2]));
    catalog.withdraw([2; 16], NOW).unwrap();
    catalog.withdraw([2; 16], NOW).unwrap();
    assert_eq!(names(&fake, ""), [""; 0]);
}

#[test]
fn a_stale_aggregate_hides_nothing() {
    let (fake, catalog) = small();
    let mut stale = fake.with_objects(|objects| objects.clone());
    stale.retain(|name, _| name.contains("groups/"));
    publish(&catalog, 1, Some("g"), 10..120);
    publish(&catalog, 7, Some("g"), 0..10);
    fake.with_objects(|objects| {
        objects.retain(|name, _| !name.contains("groups/"));
        objects.extend(stale);
    });
    assert_eq!(stores(&find(&catalog, 1, 115)), [1]);
    assert_eq!(stores(&find(&catalog, 7, 5)), [7]);
    assert_eq!(find(&catalog, 9, 0).filters_read, 4);
    publish(&catalog, 0, Some("g"), 10..110);
    assert_eq!(find(&catalog, 9, 0).filters_read, 2);
}

#[test]
fn no_damaged_or_lost_object_hides_a_name_and_publishing_mends_it() {
    for name in names(&small().0, "") {
        for harm in ["flip", "cut", "empty", "delete"] {
            let (fake, catalog) = small();
            fake.with_objects(|objects| {
                let mut bytes = objects.remove(&name).unwrap();
                match harm {
                    "flip" => bytes.iter_mut().skip(20).take(1).for_each(|byte| *byte ^= 4),
                    "cut" => bytes.truncate(bytes.len() * 2 / 3),
                    "empty" => bytes.clear(),
                    _ => return,
                }
                objects.insert(name.clone(), bytes);
            });
            let mut warned = false;
            for (store, file) in (0..4).flat_map(|store| [(store, 50), (store, 105)]) {
                let found = find(&catalog, store, file);
                assert!(stores(&found).contains(&store), "{harm} {name}");
                warned |= !found.warnings.is_empty();
            }
            assert!(warned || !name.contains(".link."), "{harm} {name}");
            for store in 0..4 {
                publish(&catalog, store, (store < 3).then_some("g"), 10..110);
            }
            let sound = small().1;
            for store in 0..4 {
                assert_eq!(find(&catalog, store, 105), find(&sound, store, 105), "{harm} {name}");
            }
        }
    }
}

#[test]
fn with_every_object_damaged_each_store_is_named_as_possible() {
    let (fake, catalog) = small();
    assert!(fake.flip_bits("", 1) > 12);
    let found = find(&catalog, 9, 0);
    assert_eq!((stores(&found), found.warnings.len()), (vec![0, 1, 2, 3], 5));
    assert!(found.candidates.iter().all(|store| store.damaged && store.label.starts_with("disk ")));
}

#[test]
fn a_publisher_that_dies_at_any_step_leaves_the_old_filter_or_the_new() {
    for files in [20..120, 50..5_000] {
        for calls in 0.. {
            let (fake, catalog) = small();
            fake.set_faults(Faults { crash: Some(Crash::after(calls)), ..Faults::default() });
            let published = try_publish(&catalog, &member(1, Some("g")), files.clone(), NOW).is_ok();
            fake.set_away(false);
            let [old, both, new] = [15, 60, 115].map(|file| find(&catalog, 1, file));
            assert_eq!((stores(&both), both.warnings), (vec![1], vec![]));
            assert_eq!(old.candidates.len() + new.candidates.len(), 1);
            assert!(!published || stores(&new) == [1]);
            if fake.counts().failed == 0 {
                assert!(calls > 8);
                break;
            }
        }
    }
}

/// A volume that lets something else happen before one of its calls.
struct Interrupted {
    fake: Arc<FakeVolume>,
    calls_left: AtomicUsize,
    meanwhile: Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

impl Interrupted {
    fn next(&self) -> &FakeVolume {
        if self.calls_left.fetch_sub(1, Ordering::Relaxed) == 0 {
            self.meanwhile.lock().take().unwrap()();
        }
        &self.fake
    }
}

impl Volume for Interrupted {
    fn put(&self, name: &str, bytes: &[u8]) -> Result<(), VolumeError> {
        self.next().put(name, bytes)
    }
    fn read_at(&self, name: &str, offset: u64, len: usize) -> Result<Vec<u8>, VolumeError> {
        self.next().read_at(name, offset, len)
    }
    fn list(&self, prefix: &str) -> Result<Vec<Object>, VolumeError> {
        self.next().list(prefix)
    }
    fn delete(&self, name: &str) -> Result<(), VolumeError> {
        self.next().delete(name)
    }
}

/// Runs `act` again and again, with store 2 replacing its filter and the aggregate before each
/// of its calls in turn.
fn at_every_step(act: impl Fn(&Catalog, &Catalog)) {
    for step in 0.. {
        let (fake, catalog) = small();
        let other = Catalog::new(fake.clone(), None);
        let meanwhile = move || assert!(publish(&other, 2, Some("g"), 0..9_000) > 0);
        let volume =
            Arc::new(Interrupted { fake, calls_left: step.into(), meanwhile: Mutex::new(Some(Box::new(meanwhile))) });
        act(&Catalog::new(volume.clone(), None), &catalog);
        if volume.meanwhile.lock().is_some() {
            assert!(step > 8);
            return;
        }
        assert_eq!(stores(&find(&catalog, 2, 8_000)), [2]);
    }
}

#[test]
fn a_publication_in_the_middle_of_another_loses_neither() {
    at_every_step(|interrupted, catalog| {
        publish(interrupted, 1, Some("g"), 10..120);
        let found = find(catalog, 1, 115);
        assert_eq!((stores(&found), found.warnings), (vec![1], vec![]));
        assert_eq!(find(catalog, 9, 0).filters_read, 2);
    });
}

#[test]
fn a_publication_in_the_middle_of_a_search_is_not_taken_for_damage() {
    at_every_step(|interrupted, _| {
        let found = find(interrupted, 2, 50);
        assert_eq!((stores(&found), found.warnings), (vec![2], vec![]));
    });
}

#[test]
fn stores_that_publish_at_once_over_a_failing_link_are_never_missed() {
    let (fake, catalog) = empty();
    fake.set_faults(Faults { delay: Duration::from_micros(20), fail_one_in: Some(150), ..Faults::default() });
    std::thread::scope(|scope| {
        for store in 0..4 {
            let catalog = &catalog;
            scope.spawn(move || {
                for round in 1..25 {
                    while try_publish(catalog, &member(store, Some("g")), 0..round * 60, NOW).is_err() {}
                    let pattern = Pattern::new(format!("File-{store}-{}", round * 60 - 1).as_bytes(), false).unwrap();
                    let found = (0..).find_map(|_| catalog.search(&pattern).ok()).unwrap();
                    assert!(found.candidates.iter().any(|found| found.id[0] == store && !found.damaged));
                }
            });
        }
    });
    assert!(fake.counts().failed > 0);
}

#[test]
fn the_cache_is_refreshed_by_changes_and_is_never_relied_on() {
    let fake = FakeVolume::new(1);
    let cache = FakeVolume::new(2);
    let catalog = Catalog::new(fake.clone(), Some(cache.clone()));
    let bytes_to_find = |file| {
        let before = fake.counts().bytes_read;
        let found = find(&catalog, 1, file);
        assert_eq!((stores(&found), found.warnings), (vec![1], vec![]));
        fake.counts().bytes_read - before
    };
    publish(&catalog, 1, None, 0..10_000);
    assert!(bytes_to_find(0) > 20_000);
    publish(&catalog, 1, None, 0..10_010);
    assert!(bytes_to_find(10_005) < 200);
    assert_eq!(cache.flip_bits("", 1), 2);
    assert!(bytes_to_find(0) > 20_000);
    assert!(bytes_to_find(0) < 100);
    cache.set_away(true);
    assert!(bytes_to_find(0) > 20_000);
    cache.set_away(false);
    catalog.withdraw([1; 16], NOW).unwrap();
    assert_eq!(find(&catalog, 1, 0).stores, 0);
    assert_eq!(names(&cache, ""), [""; 0]);
}

#[test]
fn a_folder_is_a_catalog_once_it_is_created_even_with_no_place_for_a_cache() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("file"), "").unwrap();
    let address = Address::Folder(dir.path().join("catalog"));
    for cache in ["file/cache", "deep/cache"] {
        let catalog = Catalog::open(&address, Some(&dir.path().join(cache)));
        if cache.starts_with("file") {
            assert!(try_publish(&catalog, &member(1, None), 0..10, NOW).is_err());
            catalog.create().unwrap();
        }
        publish(&catalog, 1, Some("g"), 0..10);
        assert_eq!(stores(&find(&catalog, 1, 5)), [1]);
    }
    assert_eq!(std::fs::read_dir(dir.path().join("deep/cache")).unwrap().count(), 1);
}

#[test]
fn a_catalog_that_is_away_or_of_a_newer_format_is_an_error_not_an_empty_answer() {
    let (fake, catalog) = small();
    let pattern = Pattern::new(b"x", false).unwrap();
    fake.put("mendfs-names-2/x", b"").unwrap();
    assert!(matches!(catalog.search(&pattern), Err(CatalogError::UnknownFormat(_))));
    fake.set_away(true);
    assert!(matches!(catalog.search(&pattern), Err(CatalogError::Volume(_))));
}

#[test]
fn the_objects_never_change() {
    let objects = small().0.with_objects(|objects| postcard::to_stdvec(objects).unwrap());
    assert_eq!(xxhash_rust::xxh3::xxh3_64(&objects), 0x6dbcfab49cd9562e);
}
