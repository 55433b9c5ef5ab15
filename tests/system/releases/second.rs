//! What the second release wrote: a store for each feature of the format.

use std::collections::BTreeSet;
use std::fs;

use serde_json::json;

use super::{
    a_mirror_and_a_catalog_stay_in_use, attach, check, features, opens_with_and_without_its_index, readdress,
    rebuilds_its_index_without, scrubs_clean, unpack,
};
use crate::rig::Rig;

/// Each of these is the name of a feature, and of a plain store that lists it.
const PLAIN: [&str; 7] = ["carrying", "compacted", "inflated", "sets", "spares", "summaries", "terms"];

fn fixture(name: &str) -> Rig {
    let rig = unpack(&format!("release-2/{name}"));
    match name {
        "sets" => readdress(&rig, 5),
        "chacha" => readdress(&rig, 3),
        _ => {}
    }
    rig
}

#[test]
fn each_feature_of_the_format_has_a_store() {
    let page = include_str!("../../../docs/format.md");
    let rows = page.split_once("| Feature |").unwrap().1.lines().skip(2).take_while(|line| !line.is_empty());
    let described = BTreeSet::from_iter(rows.map(|row| row.split('`').nth(1).unwrap()));
    assert_eq!(described, BTreeSet::from_iter(PLAIN.into_iter().chain(["encryption"])));
}

#[test]
fn each_plain_store_opens() {
    for name in PLAIN {
        opens_with_and_without_its_index(&fixture(name));
        let rig = fixture(name);
        check(&rig, "rw");
        assert!(features(&rig).contains(&name.to_owned()), "{name}");
        scrubs_clean(&rig);
    }
}

#[test]
fn each_encrypted_store_opens_by_its_password_and_by_its_recovery_key() {
    for (name, cipher) in [("encrypted", "aes-256-gcm"), ("converted", "aes-256-gcm"), ("chacha", "chacha20-poly1305")]
    {
        opens_with_and_without_its_index(&fixture(name));
        let rig = fixture(name);
        rig.keyless(&["stats", "store"]).exits(12);
        fs::copy(rig.dir.join("recovery"), rig.dir.join("password")).unwrap();
        check(&rig, "rw");
        rig.mendfs(&["key", "list", "store", "--json"]).exits(0).says(cipher);
        rig.keyless(&["scrub", "store"]).exits(0);
    }
}

#[test]
fn a_store_that_was_half_encrypted_opens_and_is_finished() {
    opens_with_and_without_its_index(&fixture("converting"));
    let rig = fixture("converting");
    let has_plain_text = || rig.run("grep", &["-rq", "of one page", "store"]).code == 0;
    assert!(has_plain_text());
    rig.mendfs(&["encrypt", "store"]).exits(0);
    assert!(!has_plain_text());
    opens_with_and_without_its_index(&rig);
}

#[test]
fn volumes_open_without_as_many_as_they_tolerate() {
    for (name, volumes) in [("sets", "volume-[135]"), ("chacha", "volume-[23]")] {
        let rig = fixture(name);
        attach(&rig, volumes);
        check(&rig, "ro");
    }
}

#[test]
fn a_change_of_volumes_that_was_cut_short_opens_and_is_finished() {
    let rig = fixture("moving");
    let moving = || rig.mendfs(&["volume", "list", "store", "--json"]).exits(0).json()["moving"].clone();
    attach(&rig, "volume-* --take-over");
    assert!(moving().is_object());
    check(&rig, "ro");
    rig.mendfs(&["volume", "add", "store", "volume-4"]).exits(0);
    assert!(moving().is_null());
    attach(&rig, "volume-[234]");
    check(&rig, "ro");
}

#[test]
fn spares_bring_back_each_pack_and_the_journal() {
    for pack in 0..3 {
        let rig = fixture("spares");
        let lost = rig.packs()[pack].with_extension("*");
        rig.sh(&format!("rm {} store/journal/* store/index.db", lost.display()));
        check(&rig, "rw");
    }
}

#[test]
fn summaries_stand_in_for_the_packs_when_the_index_is_rebuilt() {
    let rig = fixture("summaries");
    rebuilds_its_index_without(&rig, &rig.packs()[..9]);
}

#[test]
fn snapshots_keep_their_dates_and_locks() {
    let rig = fixture("terms");
    rig.sh("rm store/index.db");
    let list = rig.mendfs(&["snapshot", "list", "store", "--json"]).exits(0).json();
    let named = |name: &str| list["snapshots"].as_array().unwrap().iter().find(|one| one["name"] == name).unwrap();
    assert_eq!(named("imported")["created"], "2001-02-03T04:05:06Z");
    assert_eq!(named("day-2")["locked_until"], "2226-12-31T13:36:05Z");
    rig.mendfs(&["snapshot", "delete", "store", "day-2"]).says("locked");
    assert_eq!(rig.mendfs(&["set", "store", "--json"]).exits(0).json()["lock_for"], json!(7 * 86_400));
    check(&rig, "ro");
}

#[test]
fn its_mirror_and_its_catalog_stay_in_use() {
    a_mirror_and_a_catalog_stay_in_use("release-2/mirrored");
}
