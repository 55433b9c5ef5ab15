//! `volume add`, `volume remove` and `set --tolerate`.

use std::io::Write;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use super::*;
use crate::rig::trials;

const WRITTEN_BYTES: usize = 200 * KIB;

/// Writes numbered files until it is told to stop or the mount fails, and counts those that are synced.
fn write_on(rig: &Rig, synced: &AtomicU64, is_over: &AtomicBool) {
    let write = |seed: u64| {
        let mut file = fs::File::create(rig.mnt.join(format!("w{seed}")))?;
        file.write_all(&noise(seed + 1000, WRITTEN_BYTES)).and_then(|()| file.sync_all())
    };
    while !is_over.load(Ordering::Relaxed) && write(synced.load(Ordering::Relaxed)).is_ok() {
        synced.fetch_add(1, Ordering::Relaxed);
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
fn assert_holds(rig: &Rig, big: &[u8], written: u64) {
    assert!(rig.read("big") == big);
    (0..written).for_each(|seed| assert!(rig.read(format!("w{seed}")) == noise(seed + 1000, WRITTEN_BYTES), "w{seed}"));
}

/// From plain to three folders, to five that tolerate two, and to two of them and `last`. `TRIALS` is the most kills in
/// each step.
pub(super) fn a_store_grows_and_shrinks_between_kills(rig: &Rig, last: &str) {
    let (folders, big) = (folders(rig, 5), noise(1, 150 * MIB));
    let (synced, mut rng) = (AtomicU64::new(0), Rng::new(trials(0)));
    rig.mount(&[]);
    rig.write("big", &big);
    rig.sh("$MENDFS sync mnt");
    let all = [&folders[..], &[last.to_owned()]].concat();
    let steps = [
        (format!("add mnt {}", folders[..3].join(" ")), 0, &all[..3]),
        (format!("add mnt {} --tolerate 2", folders[3..].join(" ")), 1, &all[..5]),
        (format!("add mnt {last}"), 2, &all[..]),
        (format!("remove mnt {} --tolerate 1", folders[2..].join(" ")), 1, &all[..]),
    ];
    for (command, tolerate, used) in steps {
        for kill in (0..=trials(2)).rev() {
            let is_over = AtomicBool::new(false);
            let ran = std::thread::scope(|scope| {
                scope.spawn(|| write_on(rig, &synced, &is_over));
                let changing = scope.spawn(|| with(rig, &format!("volume {command}"), &[]));
                if kill > 0 {
                    let longest = [150, 900][rng.below(2)];
                    std::thread::sleep(Duration::from_millis(rng.below(longest) as u64));
                    rig.signal("KILL");
                }
                let ran = changing.join().unwrap();
                is_over.store(true, Ordering::Relaxed);
                ran
            });
            if kill == 0 {
                ran.exits(0).says("the store is on");
                break;
            }
            rig.wait_for_daemon();
            let mut there = Vec::from_iter(used.iter().filter(|volume| Path::new(volume).exists()));
            let away = Vec::from_iter((0..tolerate).map(|_| there.swap_remove(rng.below(there.len()))));
            away.iter().for_each(|volume| take_away(volume));
            rig.mount(&["-o", "ro"]);
            assert_holds(rig, &big, synced.load(Ordering::Relaxed));
            rig.unmount();
            if tolerate > 0 {
                assert!(attached(used, "ro").read("big") == big, "{command}");
            }
            away.iter().for_each(|volume| bring_back(volume));
            rig.mount(&[]);
        }
    }
    assert!(rig.mendfs(&["scrub", "mnt"]).code <= 1);
    rig.mendfs(&["scrub", "mnt"]).exits(0);
    rig.unmount();
    assert!(rig.packs().is_empty() && folders[2..].iter().all(|folder| files_in(folder).is_empty()));
    assert_holds(&attached(&[folders[1].clone(), last.to_owned()], "ro"), &big, synced.into_inner());
}

#[test]
fn a_store_grows_and_shrinks_on_folders() {
    let rig = Rig::new();
    a_store_grows_and_shrinks_between_kills(&rig, &format!("{}/last", rig.dir.display()));
}

#[test]
fn without_the_key_a_store_moves_to_volumes_changes_its_tolerance_and_drops_a_dead_disk() {
    let mut rig = Rig::new();
    rig.init_encrypted(&[]);
    rig.mount(&[]);
    fill(&rig, 1, 90 * MIB);
    let expected = contents(&rig);
    rig.unmount();
    rig.keyless(&["volume", "add", "store", "v0", "v1", "v2", "v3"]).exits(0).says("any 1 may be lost");
    assert!(rig.packs().is_empty());
    rig.mendfs(&["health", "store"]).exits(0);
    rig.keyless(&["set", "store", "--tolerate", "2"]).exits(0).says("any 2 may be lost");
    rig.sh("rm -r v3");
    rig.keyless(&["set", "store", "--tolerate", "1"]).exits(1).says("v3 is missing");
    rig.keyless(&["volume", "remove", "store", "v3"]).exits(0).says("3 volumes, of which any 2");
    rig.keyless(&["volume", "list", "store"]).exits(0).says(" free of ");
    rig.keyless(&["scrub", "store"]).exits(0);
    rig.mendfs(&["scrub", "store"]).exits(0);
    rig.sh("rm -r store v0 v1; $MENDFS attach store --volume v2");
    rig.mount(&["-o", "ro"]);
    assert_eq!(contents(&rig), expected);
}

#[test]
fn a_store_that_has_moved_is_mirrored_and_its_volumes_are_replaced_as_before() {
    let (rig, volumes) = spread(2, 1);
    fill(&rig, 1, MIB);
    let open = fs::File::create(rig.mnt.join("open")).unwrap();
    rig.mendfs(&["volume", "add", "mnt", "v2"]).exits(0).says("3 volumes, of which any 1");
    (&open).write_all(b"still open").unwrap();
    drop(open);
    rig.sh("$MENDFS mirror mnt --volume copy; rm -r v1; $MENDFS volume replace mnt v1 v3; mkdir full; touch full/file");
    rig.mendfs(&["volume", "replace", "mnt", "v3", "full"]).exits(1).says("not empty");
    rig.mendfs(&["init", "new", "--volume", &volumes[0]]).exits(1).says("not empty");
    rig.mendfs(&["stats", &volumes[0]]).exits(10).says("mendfs attach");
    rig.mendfs(&["scrub", "mnt"]).exits(0);
    let expected = contents(&rig);
    rig.unmount();
    rig.sh("mv v2 v4; $MENDFS volume replace store v2 v4");
    for given in [&["v3", "v4"][..], &["copy"]] {
        let given = Vec::from_iter(given.iter().map(|name| format!("{}/{name}", rig.dir.display())));
        assert_eq!(contents(&attached(&given, "ro")), expected);
    }
}

#[test]
fn a_change_that_a_failing_volume_has_stopped_shows_and_goes_on_after_a_replacement() {
    let (rig, _) = spread(2, 1);
    fill(&rig, 1, MIB);
    let expected = contents(&rig);
    rig.unmount();
    // A file has the name of the folder that the new set's packs need, as if that disk refused them.
    rig.sh("mkdir v1/second; touch v1/second/packs");
    rig.mendfs(&["volume", "add", "store", "v2"]).exits(1).says("the move waits for");
    rig.mendfs(&["health", "store"]).exits(1).says("the volumes are being changed");
    let moving = &rig.mendfs(&["volume", "list", "store", "--json"]).exits(0).json()["moving"];
    assert!(moving["unmoved_bytes"].as_u64() > Some(MIB as u64) && moving["tolerate"] == 1);
    assert_eq!(moving["from"].as_array().unwrap().len(), 2);
    rig.sh("rm -r v1; $MENDFS volume replace store v1 v3");
    rig.mount(&[]);
    crate::rig::wait_until("the mount has ended the change", || rig.stats()["volumes"]["moving"].is_null());
    rig.unmount();
    assert_eq!(contents(&attached(&["v2", "v3"].map(|name| format!("{}/{name}", rig.dir.display())), "ro")), expected);
}

/// An unmounted store on `v0` and `v1` that tolerates no loss, stopped as it leaves `v1`, when only its journal has
/// moved.
fn stopped_half_way() -> Rig {
    let (rig, _) = spread(2, 0);
    rig.write("old", &noise(1, MIB));
    rig.unmount();
    rig.sh("mkdir v0/second; touch v0/second/packs");
    rig.mendfs(&["volume", "remove", "store", "v1"]).exits(1);
    rig.sh("rm v0/second/packs");
    rig
}

#[test]
fn when_the_earlier_volumes_fail_in_a_move_the_rest_stays_usable_until_they_are_back_or_given_up() {
    for comes_back in [true, false] {
        let rig = stopped_half_way();
        rig.sh("mv v1 v1.away");
        rig.mendfs(&["volume", "remove", "store", "v1"]).exits(1).says("--accept-loss");
        rig.mount(&[]);
        rig.write("new", &noise(2, MIB));
        assert!(fs::read(rig.mnt.join("old")).is_err());
        rig.sh("$MENDFS reclaim mnt");
        rig.unmount();
        rig.sh(if comes_back { "mv v1.away v1" } else { "$MENDFS reclaim store --accept-loss" });
        rig.mendfs(&["volume", "remove", "store", "v1"]).exits(0);
        rig.mount(&[]);
        assert!(rig.read("new") == noise(2, MIB));
        assert!(fs::read(rig.mnt.join("old")).ok() == comes_back.then(|| noise(1, MIB)));
    }
}

#[test]
fn a_change_leaves_alone_a_store_whose_volume_lies_in_one_of_its_own() {
    let (rig, volumes) = spread(2, 1);
    let inner = Rig::new();
    with(&inner, "init store", &[format!("{}/inner", volumes[0])]).exits(0);
    inner.mount(&[]);
    inner.write("file", &noise(1, MIB));
    inner.unmount();
    rig.mendfs(&["volume", "add", "mnt", "v2"]).exits(0);
    inner.mendfs(&["scrub", "store"]).exits(0);
    inner.mount(&[]);
    assert!(inner.read("file") == noise(1, MIB));
}

#[test]
fn a_plain_store_leaves_its_folder_only_with_all_its_packs() {
    let rig = Rig::mounted();
    rig.write("file", &noise(1, 120 * MIB));
    rig.unmount();
    rig.sh("mv store/packs/0000000000000002.pack .");
    rig.mendfs(&["volume", "add", "store", "v0", "v1", "v2"]).exits(1).says("nothing was moved");
    rig.sh("mv 0000000000000002.pack store/packs; $MENDFS volume add store v0 v1 v2");
    assert!(attached(&folders(&rig, 2), "ro").read("file") == noise(1, 120 * MIB));
}

#[test]
fn a_change_that_cannot_be_made_is_refused_and_changes_nothing() {
    let (rig, volumes) = spread(2, 1);
    rig.sh("mkdir full; touch full/file; $MENDFS mirror mnt --volume copy; $MENDFS init plain");
    for (command, code, words) in [
        ("volume add mnt full", 1, "not empty"),
        ("volume add mnt copy", 1, "not empty"),
        ("volume add mnt v0/inner", 1, "inside the other"),
        ("volume add mnt mnt/a", 2, "overlaps"),
        ("volume add mnt a --tolerate 3", 2, "lower --tolerate"),
        ("volume remove mnt v1", 2, "lower --tolerate"),
        ("volume remove mnt v0 v1", 2, "at least one"),
        ("volume remove mnt a", 1, "not one of"),
        ("volume remove plain a", 1, "volume add"),
        ("set plain --tolerate 1", 1, "volume add"),
        ("volume add mnt v0", 0, "2 volumes"),
    ] {
        with(&rig, command, &[]).exits(code).says(words);
        assert!(!rig.dir.join("a").exists() && !Path::new(&volumes[0]).join("second").exists(), "{command}");
    }
    rig.write("file", b"the mount goes on");
}

#[test]
#[ignore = "needs root, to mount small tmpfs"]
fn a_store_grows_in_the_room_that_it_has_and_too_little_is_an_error_before_anything_moves() {
    let rig = Rig::new();
    rig.sh("for disk in a:64 b:64 c:64 d:200 tiny:8; do mkdir ${disk%:*}; mount -t tmpfs -o size=${disk#*:}M none ${disk%:*}; done");
    rig.mendfs(&["init", "other", "--volume", "c/v", "d/v"]).exits(0).says("the smallest").says("136.0 MiB");
    rig.sh("rm -r other c/v d/v; $MENDFS init store --volume a/v b/v --tolerate 0");
    rig.mount(&[]);
    (0..70).for_each(|seed| rig.write(seed.to_string(), &noise(seed, MIB)));
    sync(&rig);
    let expected = contents(&rig);
    for command in ["volume add mnt tiny/v", "set mnt --tolerate 1", "volume remove mnt b/v"] {
        with(&rig, command, &[]).exits(1).says("free; nothing was changed");
    }
    assert!(!rig.dir.join("tiny/v").exists() && !rig.dir.join("a/v/second").exists());
    // Each of the first two disks has less free than its new share.
    rig.mendfs(&["volume", "add", "mnt", "d/v", "--tolerate", "1"]).exits(0).says("the smallest");
    let listed = rig.mendfs(&["volume", "list", "mnt", "--json"]).exits(0).json();
    assert_eq!(listed["volumes"][2]["size_bytes"], 200 * MIB);
    assert!((155 * MIB..165 * MIB).contains(&(listed["volumes"][2]["free_bytes"].as_u64().unwrap() as usize)));
    rig.remount();
    assert_eq!(contents(&rig), expected);
}
