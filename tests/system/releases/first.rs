//! What the first release wrote: format 1, with no features.

use std::collections::BTreeMap;

use serde_json::json;

use super::{
    a_mirror_and_a_catalog_stay_in_use, attach, check, edit_control_file, opens_with_and_without_its_index, readdress,
    scrubs_clean, unpack,
};

#[test]
fn a_plain_store_opens() {
    opens_with_and_without_its_index(&unpack("format-1/plain"));
}

#[test]
fn a_store_with_snapshots_and_deltas_opens() {
    let rig = unpack("format-1/snapshots");
    assert!(rig.stats()["saved"]["deltas"].as_u64().unwrap() > 0);
    opens_with_and_without_its_index(&rig);
}

#[test]
fn a_store_that_crashed_opens() {
    opens_with_and_without_its_index(&unpack("release-1/crashed"));
    let rig = unpack("release-1/crashed");
    check(&rig, "rw");
    scrubs_clean(&rig);
}

#[test]
fn its_mirror_and_its_catalog_stay_in_use() {
    a_mirror_and_a_catalog_stay_in_use("release-1/mirrored");
}

#[test]
fn an_index_of_the_first_release_is_upgraded_and_keeps_what_only_it_knew() {
    let rig = unpack("format-1/snapshots");
    let stats = rig.sh("cp -a store other; rm other/index.db; $MENDFS stats other --json").json();
    // With the journal gone, nothing but the old index has the tree.
    rig.sh("rm store/journal/*.log; for parity in store/journal/*.biff; do : >$parity; done");
    check(&rig, "rw");
    assert_eq!(rig.stats()["saved"], stats["saved"]);
    rig.mendfs(&["scrub", "store"]).exits(0);
    // Every chunk is found by its hash.
    let packs = rig.du("store/packs");
    rig.mount(&[]);
    rig.sh("mkdir mnt/copy; cat mnt/table >mnt/copy/table");
    rig.unmount();
    assert!(rig.du("store/packs") <= packs);
}

#[test]
fn old_parity_repairs_packs_and_the_journal() {
    let rig = unpack("format-1/plain");
    rig.sh("rm store/index.db; for file in store/packs/*.pack store/journal/*.log; do
                printf damage | dd of=$file bs=1 seek=100 conv=notrunc
            done");
    check(&rig, "rw");
    assert!(rig.stats()["repairs"].as_u64().unwrap() >= 3);
}

#[test]
fn striped_stores_open_from_their_folder_and_from_three_volumes_of_five() {
    for code in ["rs", "lec"] {
        let rig = unpack(&format!("format-1/{code}"));
        readdress(&rig, 5);
        assert_eq!(rig.mendfs(&["volume", "list", "store", "--json"]).exits(0).json()["code"], code);
        opens_with_and_without_its_index(&rig);

        for lost in ["1,2", "2,5"] {
            let rig = unpack(&format!("format-1/{code}"));
            rig.sh(&format!("rm -r volume-{{{lost}}}"));
            attach(&rig, "volume-*");
            check(&rig, "ro");
        }
    }
}

#[test]
fn each_store_of_the_first_release_can_be_encrypted() {
    for name in ["plain", "snapshots", "rs", "lec"] {
        let mut rig = unpack(&format!("format-1/{name}"));
        if rig.dir.join("volume-1").exists() {
            attach(&rig, "volume-*");
        }
        rig.give_password();
        rig.mendfs(&["encrypt", "store"]).exits(0);
        rig.keyless(&["stats", "store"]).exits(12);
        opens_with_and_without_its_index(&rig);
    }
}

#[test]
fn a_newer_store_is_refused_by_name_and_left_untouched() {
    let newer = BTreeMap::from([("format 2", ("format", json!(2))), ("\"zebra\"", ("features", json!(["zebra"])))]);
    for (name, (key, value)) in newer {
        let rig = unpack("format-1/plain");
        edit_control_file(&rig, |control| control[key] = value);
        let state = || rig.sh("find store -printf '%p %i %s %C@\n' -type f -exec sha256sum {} + | sort").stdout;
        let before = state();
        for (command, code) in [
            ("mount store mnt", 1),
            ("mount store mnt -o ro", 1),
            ("stats store", 1),
            ("sync store", 1),
            ("reclaim store", 1),
            ("set store --parity 9", 1),
            ("snapshot create store", 1),
            ("scrub store", 8),
            ("health store", 3),
            ("find x --in store", 2),
        ] {
            rig.mendfs(&Vec::from_iter(command.split(' '))).exits(code).says(name).says("newer mendfs");
        }
        assert_eq!(state(), before);
        assert!(!rig.mnt.exists());
    }
}
