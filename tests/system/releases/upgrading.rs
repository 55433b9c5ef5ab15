//! Each store of the first release takes on the later features, one after another, and loses nothing.

use super::{
    FIXTURES, attach, check, features, opens_with_and_without_its_index, readdress, rebuilds_its_index_without,
    scrubs_clean, unpack,
};
use crate::rig::{KIB, MIB, Rig, noise};

/// The commands that bring each feature in, on a mount. What they write to `mnt/new` they also write to `new`.
const STEPS: [(&str, &str); 6] = [
    ("carrying", "for line in $(seq 20); do echo $line | tee -a new/log >>mnt/new/log; sync mnt/new/log; done"),
    ("spares", "$MENDFS set mnt --spare-every 4; $MENDFS reclaim mnt"),
    ("terms", "$MENDFS snapshot lock mnt upgraded --for 1h"),
    ("compacted", "$MENDFS compact mnt"),
    (
        "inflated",
        "for level in 1 2; do
            awk 'BEGIN { srand(1); while (row++ < 20000) print rand() }' | gzip -$level >new/$level.gz
            cp new/$level.gz mnt/new
        done
        $MENDFS compact mnt --inflate",
    ),
    // Only a store that is on volumes has a set to change.
    ("sets", "$MENDFS volume add mnt added-{1,2}; $MENDFS volume add mnt added-3"),
];

fn takes_on_the_features(mut rig: Rig) {
    rig.sh("$MENDFS snapshot create store upgraded; cp expected/live expected/upgraded; mkdir new");
    let is_on_volumes = rig.store.join("has-volumes").exists();
    for (feature, commands) in STEPS {
        rig.mount(&[]);
        rig.sh(&format!("mkdir -p mnt/new; {commands}; bash '{FIXTURES}/describe' mnt >expected/live"));
        rig.unmount();
        // A store on volumes syncs its pack at every commit.
        let is_due = !(feature == "carrying" && is_on_volumes);
        assert_eq!(features(&rig).contains(&feature.to_owned()), is_due, "{feature}");
    }
    check(&rig, "ro");
    scrubs_clean(&rig);
    rig.give_password();
    rig.mendfs(&["encrypt", "store"]).exits(0);
    opens_with_and_without_its_index(&rig);

    rig.keyless(&["mirror", "store", "--volume", "copy"]).exits(0);
    attach(&rig, "copy");
    check(&rig, "ro");
    rig.mount(&["-o", "ro"]);
    rig.sh("diff -r new mnt/new");
}

#[test]
fn a_store_with_snapshots() {
    takes_on_the_features(unpack("format-1/snapshots"));
}

#[test]
fn a_store_that_crashed() {
    takes_on_the_features(unpack("release-1/crashed"));
}

#[test]
fn a_store_on_volumes() {
    let rig = unpack("format-1/lec");
    readdress(&rig, 5);
    takes_on_the_features(rig);
}

#[test]
fn a_mirror_that_takes_the_place_of_its_store() {
    let rig = unpack("release-1/mirrored");
    attach(&rig, "mirror-*");
    takes_on_the_features(rig);
}

#[test]
fn a_store_that_grows_gets_summaries_of_its_old_packs() {
    let rig = unpack("format-1/plain");
    let old = rig.packs();
    rig.mount(&[]);
    // Each change of the parity begins a pack, and these are too large to be joined.
    for number in 0..64 {
        rig.write(number.to_string(), &noise(number, 2 * MIB + 64 * KIB));
        rig.sh(&format!("sync mnt/{number}; $MENDFS set mnt --spare-every off --parity {}", 6 + number % 2));
    }
    rig.sh(&format!("bash '{FIXTURES}/describe' mnt >expected/live"));
    rig.unmount();
    assert!(features(&rig).contains(&"summaries".to_owned()));
    rebuilds_its_index_without(&rig, &old);
}
