//! `encrypt`. `releases/` converts the stores of the first release, and the simulator crashes it at every point.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{assert_holds_the_file, bare, keyed};
use crate::rig::{KIB, MIB, Rig, noise};

fn plain(flags: &str) -> Rig {
    let mut rig = Rig::new();
    keyed(&rig, format!("init store {flags}").trim()).exits(0);
    rig.mount(&[]);
    rig.write("file", &noise(1, 300 * KIB));
    rig.give_password();
    rig
}

#[test]
fn a_program_goes_on_writing_while_its_mount_is_encrypted() {
    let (rig, is_over) = (plain(""), AtomicBool::new(false));
    let mut open = File::create(rig.mnt.join("open")).unwrap();
    let mut unlinked = tempfile::tempfile_in(&rig.mnt).unwrap();
    unlinked.write_all(&noise(2, 100 * KIB)).unwrap();
    let (ran, written) = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut written = Vec::new();
            while !is_over.load(Ordering::SeqCst) {
                let more = noise(written.len() as u64, 5_000);
                open.write_all(&more).unwrap();
                written.extend(more);
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
            written
        });
        let ran = keyed(&rig, "encrypt mnt");
        is_over.store(true, Ordering::SeqCst);
        (ran, writer.join().unwrap())
    });
    fs::write(rig.dir.join("recovery"), ran.exits(0).stdout).unwrap();
    let mut bytes = vec![0; 100 * KIB];
    unlinked.read_exact_at(&mut bytes, 0).unwrap();
    assert!(bytes == noise(2, 100 * KIB));
    drop((open, unlinked));
    assert_eq!(rig.stats()["encryption"], "on");
    rig.unmount();
    bare(&rig, "mount store mnt").exits(12);
    rig.mount(&["--password-file", "recovery"]);
    assert!(rig.read("open") == written);
    keyed(&rig, "scrub mnt").exits(0);
}

#[test]
fn after_a_kill_it_goes_on_and_prints_the_same_recovery_key() {
    let rig = plain("");
    rig.write("large", &noise(2, 100 * MIB));
    rig.unmount();
    let first = rig.packs().remove(0);
    rig.sh(&format!(
        "$MENDFS encrypt store >recovery & while [ -e {} ]; do sleep 0.002; done; kill -KILL $!; ! wait $!",
        first.display()
    ));
    assert_eq!(rig.stats()["encryption"], "unfinished");
    keyed(&rig, "health store").exits(1).says("mendfs encrypt");
    assert_holds_the_file(&rig, "rw");
    assert!(rig.log().contains("mendfs encrypt"));
    rig.sh("$MENDFS encrypt store | cmp - recovery; test -s recovery");
    assert_eq!(keyed(&rig, "encrypt store").exits(0).says("already").stdout, "");
    rig.mount(&[]);
    assert!(rig.read("large") == noise(2, 100 * MIB));
}

#[test]
fn it_begins_only_on_a_store_that_is_whole() {
    let rig = plain("--volume v0 v1 v2");
    rig.unmount();
    rig.sh("mv v1 away");
    keyed(&rig, "encrypt store").exits(1).says("nothing was encrypted").says("v1");
    rig.sh("rm -rf v1; mv away v1");
    bare(&rig, "encrypt store").exits(12).says("--password-file");
    assert_eq!(bare(&rig, "stats store --json").exits(0).json()["encryption"], "off");
}

#[test]
#[ignore = "needs root, to mount a tmpfs"]
fn it_needs_little_room() {
    let mut rig = Rig::new();
    rig.sh("mkdir store; mount -t tmpfs -o size=128M tmpfs store");
    rig.mount(&[]);
    rig.write("large", &noise(1, 100 * MIB));
    rig.unmount();
    rig.give_password();
    keyed(&rig, "encrypt store").exits(0);
    rig.mount(&[]);
    assert!(rig.read("large") == noise(1, 100 * MIB));
}

#[test]
#[ignore = "needs root, to mount a tmpfs"]
fn it_does_not_end_while_the_index_is_plain() {
    let mut rig = Rig::new();
    rig.sh("mkdir store; mount -t tmpfs -o size=64M tmpfs store");
    rig.mount(&[]);
    rig.sh("cd mnt; seq -f marked-%0200g 12000 | xargs touch");
    rig.unmount();
    rig.give_password();
    rig.sh("mount -o remount,size=$(($(du -sk store | cut -f1) + 3000))K store");
    keyed(&rig, "encrypt store").exits(1).says("index.db").says("make room");
    assert_eq!(rig.stats()["encryption"], "unfinished");
    rig.sh("mount -o remount,size=64M store; $MENDFS encrypt store");
    rig.run("grep", &["-rl", "marked-", "store"]).exits(1);
}

#[test]
fn what_an_earlier_crash_left_on_a_volume_goes_too() {
    let rig = plain("--volume v0");
    rig.unmount();
    rig.sh("echo marked | tee v0/{packs,journal}/.mendfs-unfinished-draft");
    keyed(&rig, "encrypt store").exits(0);
    rig.run("grep", &["-rl", "marked", "v0"]).exits(1);
}

#[test]
fn half_way_it_shows_without_the_key_and_no_new_mirror_is_made() {
    let rig = plain("");
    keyed(&rig, "mirror mnt --volume old").exits(0);
    rig.unmount();
    rig.sh("if $MENDFS encrypt store >/dev/full; then false; fi; $MENDFS sync store");
    bare(&rig, "health store").exits(1).says("mendfs encrypt");
    for run in [bare, keyed] {
        run(&rig, "mirror store --volume new").exits(1).says("plain text");
        run(&rig, "mirror store --volume old").exits(0).says("plain text");
    }
    assert!(!rig.dir.join("new/packs").exists());
}

#[test]
fn copies_that_were_encrypted_apart_share_no_mirror() {
    let rig = plain("");
    rig.unmount();
    rig.sh("cp -a store twin; $MENDFS encrypt twin; $MENDFS mirror twin --volume copy");
    // The store gets so far ahead that its files look like a later state of the mirror.
    rig.mount(&[]);
    for seed in 2..6 {
        rig.write("more", &noise(seed, 300 * KIB));
        rig.sh("$MENDFS reclaim mnt; $MENDFS mirror mnt --volume own");
    }
    rig.unmount();
    keyed(&rig, "encrypt store").exits(0);
    for run in [bare, keyed] {
        run(&rig, "mirror store --volume copy").exits(1).says("give empty volumes");
    }
}
