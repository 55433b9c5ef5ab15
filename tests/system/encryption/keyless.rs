//! What a machine without the key can do, and what the loss of a file does. `damage.rs` has the limits of parity.

use std::fs;

use super::{assert_holds_the_file, bare, encrypted, keyed};
use crate::rig::{Rig, files_in};

/// Another machine, which has attached a copy with nothing but the file `secret` of the first.
#[track_caller]
fn assert_attaches(rig: &Rig, volumes: &str, secret: &str) {
    let other = Rig::new();
    fs::copy(rig.dir.join(secret), other.dir.join("secret")).unwrap();
    other.sh(&format!("$MENDFS attach store --volume {}/{volumes} --password-file secret", rig.dir.display()));
    assert_holds_the_file(&other, "ro,passfile=secret");
}

#[test]
fn a_mirror_made_without_the_key_opens_with_the_password_or_the_recovery_key_alone() {
    let rig = encrypted("");
    bare(&rig, "mirror store --volume m0 m1 m2").exits(0);
    assert_attaches(&rig, "m{0,1}", "password");
    bare(&rig, "attach other --volume m0 m1 m2").exits(12);
    assert!(!rig.dir.join("other").exists());

    rig.mount(&[]);
    rig.sh("echo later >mnt/later; sync mnt/later");
    rig.signal("KILL");
    rig.wait_for_daemon();
    bare(&rig, "mirror store --volume m0 m1 m2").exits(0);
    rig.sh("umount -l mnt || fusermount3 -uz mnt; rm -r store m0");
    bare(&rig, "attach store --volume m1 m2 --password-file recovery").exits(0);
    rig.mount(&["-o", "ro,passfile=recovery"]);
    assert_eq!(rig.read("later"), b"later\n");
}

#[test]
fn a_keeper_without_the_key_repairs_the_volumes_and_mirrors_them() {
    let rig = encrypted("--volume v0 v1 v2");
    let state = || rig.sh("find v?/{packs,journal,keys} -type f -exec cksum {} + | sort").stdout;
    let before = state();
    bare(&rig, "attach keeper --volume v0 v1 v2 --no-key").exits(0);
    for command in ["scrub keeper", "scrub -n keeper", "health keeper", "health store"] {
        bare(&rig, command).exits(0);
    }
    rig.sh("rm v0/packs/*.pack* v1/keys/*
            for file in v2/journal/*; do printf damage | dd of=$file bs=1 seek=100 conv=notrunc; done");
    bare(&rig, "scrub keeper").exits(1);
    assert_eq!(state(), before);
    bare(&rig, "mirror keeper --volume copy").exits(0);
    assert_attaches(&rig, "copy", "recovery");
    assert_holds_the_file(&rig, "rw");
}

#[test]
fn scrub_and_health_say_what_they_cannot_see() {
    let rig = encrypted("");
    assert_eq!(bare(&rig, "scrub store --json").exits(0).json()["contents_checked"], false);
    bare(&rig, "health store").exits(0).says("cannot see lost files");
    assert!(!keyed(&rig, "health store").exits(0).stdout.contains("cannot see"));
    rig.sh("rm store/packs/*");
    bare(&rig, "scrub store").exits(4).says("0000000000000001.pack");
    bare(&rig, "health store").exits(2);
    keyed(&rig, "scrub store").exits(4).says("/file");
}

#[test]
fn any_one_file_but_a_pack_can_be_lost_or_overwritten() {
    let rig = encrypted("");
    rig.sh("cp -a store whole");
    let files = files_in(&rig.store);
    assert!(files.contains(&rig.store.join("keys-2.slots")));
    for file in files.iter().filter(|file| file.extension().is_none_or(|suffix| suffix != "pack")) {
        for blow in ["rm", "shred -xn1"] {
            rig.sh(&format!("rm -r store; cp -a whole store; {blow} {}", file.display()));
            assert_holds_the_file(&rig, "rw");
            assert!(keyed(&rig, "scrub store").code <= 1, "{blow} {file:?}");
            bare(&rig, "scrub store").exits(0);
        }
    }
}

#[test]
fn key_files_are_repaired_without_the_key() {
    let rig = encrypted("");
    rig.sh("cp store/keys-1.slots right; rm store/keys-1.*; shred -xn1 store/keys-2.slots");
    bare(&rig, "scrub store").exits(1).says("keys-1.slots").says("keys-2.slots");
    rig.sh("cmp right store/keys-1.slots; cmp right store/keys-2.slots");
}

#[test]
fn a_folder_in_the_place_of_a_key_file_is_named_and_stops_nothing() {
    let rig = encrypted("");
    rig.sh("rm store/keys-1.slots; mkdir store/keys-1.slots");
    assert_holds_the_file(&rig, "rw");
    assert!(bare(&rig, "scrub store").says("keys-1.slots").code > 1);
    rig.sh("rmdir store/keys-1.slots");
    keyed(&rig, "scrub store").exits(1);
}

#[test]
fn a_new_mirror_gets_no_key_file_that_was_retired() {
    let rig = encrypted("--volume v0");
    bare(&rig, "attach keeper --volume v0 --no-key").exits(0);
    rig.sh("echo new >new; $MENDFS key change store --new-password-file new");
    assert!(!bare(&rig, "mirror keeper --volume copy").exits(0).stderr.contains("old password"));
    assert_eq!(files_in(rig.dir.join("copy/keys")).len(), 2);
    assert_attaches(&rig, "copy", "new");
}

#[test]
fn nothing_new_is_made_over_packs_whose_keys_are_gone() {
    let rig = encrypted("");
    bare(&rig, "mirror store --volume copy").exits(0);
    rig.sh("mkdir kept; mv store/keys-* store/mendfs.* kept; rm -r copy/{keys,label}");
    let state = || rig.sh("find store copy -type f -exec cksum {} + | sort").stdout;
    let before = state();
    for command in ["init store", "init store --encrypt", "init new --encrypt --volume copy", "mount store mnt"] {
        let ran = keyed(&rig, command);
        assert!(ran.code != 0 && ran.stdout.is_empty(), "{ran:?}");
    }
    assert_ne!(bare(&rig, "mount store mnt").code, 0);
    assert_eq!(state(), before);
    rig.sh("mv kept/keys-2.slots store");
    assert_holds_the_file(&rig, "rw");
}
