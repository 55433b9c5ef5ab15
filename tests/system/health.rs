//! `health` and `stats` never say that all is well when it is not.

use std::fs::{self, File};

use serde_json::json;

use crate::damage::{holding, overwrite};
use crate::rig::{MIB, Rig, noise};

#[test]
fn a_file_of_the_store_that_is_gone_or_short_is_told_of_mounted_or_not() {
    let rig = holding(18, MIB);
    rig.sh("cp -a store whole");
    let harms = [
        ("rm packs/*1.pack", 2, "packs/0000000000000001.pack"),
        ("rm packs/*2.*", 2, "packs/0000000000000002.pack"),
        ("rm -r packs", 2, "packs/0000000000000001.pack and 1 more"),
        ("truncate -s 8M packs/*1.pack", 2, "packs/0000000000000001.pack"),
        ("truncate -s -8K packs/*1.pack", 1, "packs/0000000000000001.pack"),
        ("truncate -s -300K packs/*1.pack; rm packs/*1.biff", 2, "packs/0000000000000001.pack"),
        ("truncate -s -1 packs/*1.biff", 1, "packs/0000000000000001.biff"),
        ("truncate -s 100 journal/*.biff", 1, "journal"),
        ("truncate -s 10 mendfs.biff", 1, "mendfs.json"),
        ("rm packs/*1.biff", 1, "packs/0000000000000001.biff"),
        ("rm journal/*.log", 1, "journal"),
        ("rm journal/*.biff", 1, "journal"),
        ("rm mendfs.json", 1, "mendfs.json"),
        ("rm index.db", 1, "index.db"),
    ];
    for (harm, code, named) in harms {
        for is_mounted in [false, true] {
            rig.sh("rm -r store; cp -a whole store");
            if is_mounted {
                rig.mount(&[]);
            }
            rig.mendfs(&["health", "store"]).exits(0);
            rig.sh(&format!("cd store; {harm}"));
            let ran = rig.mendfs(&["health", "store"]);
            assert!(ran.code == code && ran.stdout.contains(named), "{harm}, mounted: {is_mounted}, {ran:?}");
            if code == 1 {
                rig.mendfs(&["scrub", "store"]).exits(1);
                assert_eq!(rig.stats()["damaged_store_files"], json!([]), "{harm}, mounted: {is_mounted}");
            }
            if is_mounted {
                rig.unmount();
            }
        }
    }
}

#[test]
fn a_pack_that_is_put_back_ends_the_alarm() {
    let rig = holding(1, MIB);
    rig.sh("mv store/packs/*1.pack away");
    assert_eq!(rig.stats()["missing_packs"], json!(["packs/0000000000000001.pack"]));
    rig.sh("mv away store/packs/0000000000000001.pack; $MENDFS health store");
}

#[test]
fn a_pack_that_leaves_the_volumes_under_a_mount_is_told_of() {
    let rig = Rig::new();
    rig.sh("$MENDFS init store --volume a b c");
    rig.mount(&[]);
    rig.write("file", &noise(1, MIB));
    rig.sh("$MENDFS sync mnt; $MENDFS health mnt");
    for (harm, code, words) in [("a", 1, "lagging"), ("b", 2, "missing or cut short: packs/")] {
        rig.sh(&format!("find {harm} -path '*packs*' -type f -delete"));
        rig.mendfs(&["health", "mnt"]).exits(code).says(words);
    }
    rig.unmount();
    rig.mendfs(&["health", "store"]).exits(2).says("missing or cut short: packs/");
}

#[test]
fn fragments_that_are_cut_short_are_told_of_by_what_they_cost() {
    let rig = Rig::new();
    rig.sh("$MENDFS init store --volume a b c");
    rig.mount(&[]);
    rig.write("file", &noise(1, 8 * MIB));
    rig.sh("$MENDFS sync mnt");
    for harm in ["truncate -s 1000 a/packs/*.pack*", "truncate -s -1 [ab]/packs/*.pack*"] {
        rig.sh(harm);
        rig.mendfs(&["health", "mnt"]).exits(1).says("damaged or missing: packs/");
        rig.mendfs(&["scrub", "mnt"]).exits(1);
        assert_eq!(rig.stats()["damaged_store_files"], json!([]), "{harm}");
    }
    rig.unmount();
    rig.sh("truncate -s 1000 [ab]/packs/*.pack*");
    rig.mendfs(&["health", "store"]).exits(2).says("missing or cut short: packs/");
}

#[test]
fn a_reader_whose_volumes_have_moved_on_raises_no_alarm() {
    let rig = Rig::mounted();
    rig.sh("for n in {1..8}; do head -c 1M /dev/urandom >mnt/$n; done
        $MENDFS mirror mnt --volume copy; $MENDFS attach second --volume copy; $MENDFS mount -r second other
        trap '$MENDFS unmount other' EXIT
        rm mnt/[2468]; $MENDFS reclaim mnt; $MENDFS mirror mnt --volume copy
        cmp mnt/1 other/1; $MENDFS health other");
}

#[test]
fn files_that_come_and_go_in_a_busy_store_raise_no_alarm() {
    for volumes in ["", "--volume a b c"] {
        let rig = Rig::new();
        rig.sh(&format!("$MENDFS init store {volumes}"));
        rig.mount(&[]);
        let churn = "for round in 1 2 3 4 5 6; do head -c 20M /dev/urandom >mnt/file; $MENDFS reclaim mnt
            $MENDFS set mnt --parity $round; $MENDFS scrub mnt; done";
        rig.sh(&format!("({churn}; touch done) >/dev/null & until [ -e done ]; do $MENDFS health mnt; done; wait $!"));
    }
}

#[test]
fn a_read_only_mount_tells_of_the_losses_that_reads_meet() {
    let rig = holding(8, MIB);
    overwrite(&rig.packs()[0], 2 * MIB, &noise(99, 3 * MIB));
    rig.mount(&["-o", "ro"]);
    rig.mendfs(&["health", "mnt"]).exits(0);
    fs::read(rig.mnt.join("3")).unwrap_err();
    rig.mendfs(&["health", "mnt"]).exits(2).says("lost files: 1");
}

#[test]
#[ignore = "needs root"]
fn damage_that_a_scrub_could_not_repair_is_told_of_until_one_can() {
    let rig = holding(1, MIB);
    overwrite(&rig.packs()[0], 1000, b"damage");
    rig.sh("mount --bind store/packs store/packs; mount -o remount,bind,ro store/packs");
    rig.mendfs(&["scrub", "store"]).exits(4);
    rig.sh("umount store/packs");
    rig.mendfs(&["health", "store"]).exits(1).says("a scrub has left damage");
    rig.mendfs(&["scrub", "store"]).exits(1);
    assert_eq!(rig.stats()["scrub_left_damage"], false);
}

#[test]
fn a_scrub_by_a_clock_that_was_ahead_does_not_stand_for_years() {
    let rig = holding(1, MIB);
    rig.mendfs_at("2090-01-01T00:00Z", &["scrub", "store"]).exits(0);
    rig.mendfs(&["health", "store"]).exits(1).says("clock");
    rig.sh("$MENDFS scrub store; $MENDFS health store");
}

#[test]
fn sizes_that_add_up_to_more_than_64_bits_do_not_wrap() {
    let (rig, count) = (Rig::mounted(), 17_000u128);
    (0..count).for_each(|at| File::create(rig.mnt.join(at.to_string())).unwrap().set_len(1 << 50).unwrap());
    let says_the_sum = |target| {
        for command in ["stats", "du"] {
            rig.mendfs(&[command, "--json", target]).exits(0).says(&format!("\"logical_bytes\":{},", count << 50));
            rig.mendfs(&[command, target]).exits(0).says("17000.0 PiB");
        }
    };
    says_the_sum("mnt");
    rig.unmount();
    says_the_sum("store");
    rig.mendfs(&["scrub", "store"]).exits(0);
}
