//! Stores that released versions wrote still open, and a store of a later version is left alone.
//!
//! `scripts/make-fixtures` made the archives. If one fails, fix the code and not the archive.

use std::collections::BTreeMap;
use std::fs;

use serde_json::{Value, json};

use crate::rig::Rig;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

fn unpack(name: &str) -> Rig {
    let rig = Rig::new();
    rig.run("tar", &["--no-same-owner", "-xzf", &format!("{FIXTURES}/format-1/{name}.tar.gz")]).exits(0);
    rig
}

/// The copy goes too, or it would undo the change.
fn edit_control_file(rig: &Rig, edit: impl FnOnce(&mut Value)) {
    let path = rig.store.join("mendfs.json");
    let mut control: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    edit(&mut control);
    fs::write(path, control.to_string()).unwrap();
    rig.sh("rm store/mendfs.biff");
}

/// Mounts, and compares every file of the live tree and of each snapshot with the archive's lists.
#[track_caller]
fn check(rig: &Rig, options: &str) {
    rig.mount(&["--no-create", "-o", options]);
    let views = rig.sh("ls mnt/.snapshots; echo live").stdout;
    assert_eq!(views, rig.sh("ls expected").stdout);
    for view in views.lines() {
        let root = if view == "live" { "mnt".to_owned() } else { format!("mnt/.snapshots/{view}") };
        rig.sh(&format!("bash '{FIXTURES}/describe' {root} | diff -a expected/{view} -"));
        let mut value = [0; 16];
        let len = rustix::fs::getxattr(rig.dir.join(root).join("table"), "user.colour", &mut value).unwrap();
        assert_eq!(&value[..len], b"blue");
    }
    rig.unmount();
}

fn opens_with_and_without_its_index(rig: &Rig) {
    check(rig, "ro");
    rig.sh("rm store/index.db");
    check(rig, "rw");
    assert_eq!(rig.mendfs(&["scrub", "store", "--json"]).exits(0).json()["complete"], true);
}

#[test]
fn a_plain_store_opens() {
    opens_with_and_without_its_index(&unpack("plain"));
}

#[test]
fn a_store_with_snapshots_and_deltas_opens() {
    let rig = unpack("snapshots");
    assert!(rig.stats()["saved"]["deltas"].as_u64().unwrap() > 0);
    opens_with_and_without_its_index(&rig);
}

#[test]
fn an_index_of_the_first_release_is_upgraded_and_keeps_what_only_it_knew() {
    let rig = unpack("snapshots");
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
    let rig = unpack("plain");
    rig.sh("rm store/index.db; for file in store/packs/*.pack store/journal/*.log; do
                printf damage | dd of=$file bs=1 seek=100 conv=notrunc
            done");
    check(&rig, "rw");
    assert!(rig.stats()["repairs"].as_u64().unwrap() >= 3);
}

#[test]
fn striped_stores_open_from_their_folder_and_from_three_volumes_of_five() {
    for code in ["rs", "lec"] {
        let rig = unpack(code);
        let volumes = Vec::from_iter((1..=5).map(|number| rig.dir.join(format!("volume-{number}"))));
        edit_control_file(&rig, |control| control["volumes"]["addresses"] = json!(volumes));
        assert_eq!(rig.mendfs(&["volume", "list", "store", "--json"]).exits(0).json()["code"], code);
        opens_with_and_without_its_index(&rig);

        for lost in ["1,2", "2,5"] {
            let rig = unpack(code);
            rig.sh(&format!("rm -r store volume-{{{lost}}}; $MENDFS attach store --volume volume-*"));
            check(&rig, "ro");
        }
    }
}

#[test]
fn each_store_of_the_first_release_can_be_encrypted() {
    for name in ["plain", "snapshots", "rs", "lec"] {
        let mut rig = unpack(name);
        if rig.dir.join("volume-1").exists() {
            rig.sh("rm -r store; $MENDFS attach store --volume volume-*");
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
        let rig = unpack("plain");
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
