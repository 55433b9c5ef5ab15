//! Packs that are away for a while or for good, and a journal that is older than they are.

use std::fs;

use serde_json::json;

use crate::rig::{KIB, MIB, Rig, noise, wait_until};

fn near_copy(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.iter_mut().step_by(8 * KIB).for_each(|byte| *byte ^= 1);
    bytes
}

/// Moves a pack and its parity to the folder `away`, and deletes the index.
pub fn hide_pack_and_index(rig: &Rig, number: usize) {
    rig.sh(&format!("mkdir away; mv store/packs/{number:016x}.* away; rm store/index.db"));
}

/// An unmounted store whose file "delta" is in the second pack, and leans on a deleted one in the first.
pub fn with_deleted_base(rig: &Rig, len: usize) -> Vec<u8> {
    rig.mount(&[]);
    rig.write("base", &noise(1, len));
    // A new amount of parity starts a new pack.
    rig.sh("$MENDFS set mnt --parity 6");
    rig.write("delta", &near_copy(noise(1, len)));
    // An unmount would store the deltas whole, to free their bases.
    rig.sh("rm mnt/base; $MENDFS sync mnt");
    rig.signal("KILL");
    rig.wait_for_daemon();
    near_copy(noise(1, len))
}

#[test]
fn a_pack_that_was_away_while_the_index_was_rebuilt_is_indexed_when_it_returns() {
    let rig = Rig::mounted();
    rig.write("file", &noise(1, 40 * MIB));
    rig.unmount();
    hide_pack_and_index(&rig, 1);
    rig.mount(&[]);
    assert!(fs::read(rig.mnt.join("file")).is_err());
    rig.unmount();
    rig.sh("mv away/* store/packs");
    rig.mount(&[]);
    wait_until("the daemon has noticed it", || rig.mendfs(&["health", "mnt"]).code < 2);
    rig.mendfs(&["reclaim", "mnt"]).exits(0);
    rig.remount();
    assert!(rig.read("file") == noise(1, 40 * MIB));
    rig.mendfs(&["scrub", "mnt"]).exits(0);
}

#[test]
fn the_bases_of_deltas_that_are_away_stay_and_newer_data_is_still_reclaimed() {
    let rig = Rig::new();
    let delta = with_deleted_base(&rig, 4 * MIB);
    hide_pack_and_index(&rig, 2);
    rig.mount(&[]);
    rig.write("newer", &noise(2, 20 * MIB));
    rig.sh("$MENDFS sync mnt; rm mnt/newer");
    rig.mendfs(&["reclaim", "mnt"]).exits(0).says("4.0 MiB are kept").says("--accept-loss");
    rig.mendfs(&["scrub", "mnt"]).exits(4).says("/delta");
    assert!(rig.du("store") < 5 * MIB as u64);
    rig.sh("mv away/* store/packs");
    assert!(rig.read("delta") == delta);
}

#[test]
fn accepting_the_loss_names_the_doomed_files_and_frees_what_was_kept_for_them() {
    for is_mounted in [false, true] {
        let rig = Rig::new();
        with_deleted_base(&rig, 4 * MIB);
        hide_pack_and_index(&rig, 2);
        rig.mount(&[]);
        rig.sh("$MENDFS snapshot create mnt s");
        rig.write("sound", b"text");
        if !is_mounted {
            rig.unmount();
        }
        let ran = rig.mendfs(&["reclaim", "store", "--accept-loss"]).exits(0);
        assert!(ran.stdout.starts_with("giving up  /.snapshots/s/delta\ngiving up  /delta\nfreed 4."), "{ran:?}");
        assert!(rig.du("store") < MIB as u64);
        rig.mendfs(&["health", "store"]).exits(2);
        let again = rig.mendfs(&["reclaim", "store", "--accept-loss", "--json"]).exits(0).json();
        assert_eq!(again["lost_files"], json!(["/.snapshots/s/delta", "/delta"]));
    }
}

#[test]
fn with_the_index_intact_a_lost_pack_does_not_stop_other_space_from_coming_back() {
    let rig = Rig::mounted();
    rig.write("older", &noise(2, 20 * MIB));
    rig.sh("$MENDFS set mnt --parity 6");
    rig.write("lost", &noise(3, MIB));
    rig.unmount();
    fs::remove_file(rig.packs().pop().unwrap()).unwrap();
    rig.mount(&[]);
    rig.mendfs(&["scrub", "mnt"]).exits(4).says("/lost");
    rig.sh("rm mnt/older");
    assert_eq!(rig.mendfs(&["reclaim", "mnt"]).exits(0).stderr, "");
    assert!(rig.du("store") < MIB as u64);
}

/// An unmounted store in which a reclaim has moved "kept", and its earlier journal and index in `old`.
fn with_old_metadata(is_copied_while_mounted: bool) -> Rig {
    let rig = Rig::mounted();
    rig.write("deleted", &noise(1, 3 * MIB));
    rig.write("kept", &noise(2, 3 * MIB));
    rig.sh("$MENDFS sync mnt");
    if !is_copied_while_mounted {
        rig.unmount();
    }
    rig.sh("mkdir old new; cp -a store/index.db* store/journal old");
    if !is_copied_while_mounted {
        rig.mount(&[]);
    }
    rig.sh("rm mnt/deleted; $MENDFS reclaim mnt");
    rig.write("later", &noise(3, MIB));
    rig.unmount();
    rig.sh("mv store/index.db store/journal new; cp -a old/* store");
    rig
}

#[test]
fn a_journal_that_is_older_than_the_packs_is_refused_until_the_newer_one_is_back() {
    for rig in [false, true].map(with_old_metadata) {
        let packs = || rig.sh("cksum store/packs/*").stdout;
        let before = packs();
        for (command, code) in [("mount store mnt", 1), ("reclaim store", 1), ("scrub store", 8), ("sync store", 1)] {
            rig.mendfs(&Vec::from_iter(command.split(' '))).exits(code).says("-o ro").says("--accept-loss");
        }
        rig.mount(&["-o", "ro"]);
        assert!(rig.read("kept") == noise(2, 3 * MIB));
        rig.mendfs(&["health", "mnt"]).says("further than its journal");
        rig.mendfs(&["mirror", "mnt", "--volume", "copy"]).exits(1);
        rig.unmount();
        assert_eq!(packs(), before);
        rig.sh("rm -r store/index.db* store/journal; mv new/* store");
        rig.mount(&[]);
        assert!(rig.read("later") == noise(3, MIB));
        rig.mendfs(&["scrub", "mnt"]).exits(0);
    }
}

#[test]
fn an_old_journal_that_is_accepted_or_goes_unnoticed_keeps_the_chunks_that_were_moved() {
    for (is_copied_while_mounted, is_noticed) in [(false, true), (true, true), (false, false), (true, false)] {
        let rig = with_old_metadata(is_copied_while_mounted);
        if is_noticed {
            let ran = rig.mendfs(&["reclaim", "store", "--accept-loss", "--json"]).exits(0);
            assert_eq!(ran.json()["lost_files"], json!(["/deleted"]));
        } else {
            // The first release leaves no such note.
            rig.sh("rm store/packs/.last-record");
        }
        rig.mount(&[]);
        rig.write("new", &noise(4, 2 * MIB));
        rig.sh("$MENDFS reclaim mnt; $MENDFS unmount mnt; rm store/index.db");
        rig.mount(&[]);
        assert!(rig.read("kept") == noise(2, 3 * MIB) && rig.read("new") == noise(4, 2 * MIB));
    }
}

#[test]
fn a_backup_that_is_put_back_under_a_newer_index_is_not_ruined() {
    let rig = Rig::mounted();
    rig.write("file", &noise(1, MIB));
    rig.unmount();
    rig.sh("mkdir backup; cp -a store/journal store/packs backup");
    rig.mount(&[]);
    rig.sh("rm mnt/file; $MENDFS reclaim mnt");
    rig.unmount();
    rig.sh("rm -r store/journal store/packs; cp -a backup/* store");
    rig.mendfs(&["mount", "store", "mnt"]).exits(1).says("older than the index").says("delete index.db");
    rig.sh("rm -f store/index.db store/index.db-wal");
    rig.mount(&[]);
    assert!(rig.read("file") == noise(1, MIB));
}

/// A store whose daemon was killed, with a copy of the journal in `old` that lacks the file "later".
fn killed_after_a_commit(len: usize) -> Rig {
    let rig = Rig::mounted();
    rig.write("first", &noise(1, 100 * KIB));
    rig.unmount();
    rig.sh("cp -a store/journal old");
    rig.mount(&[]);
    rig.write("later", &noise(2, len));
    rig.sh("sync mnt/later");
    rig.signal("KILL");
    rig.wait_for_daemon();
    rig
}

#[test]
fn a_crash_does_not_explain_data_that_was_committed() {
    for len in [MIB, 20 * MIB] {
        let rig = killed_after_a_commit(len);
        rig.sh("cp -a old/. store/journal");
        // On a slow machine the index has been saved meanwhile, and nothing is lost at all.
        rig.mount(&[]);
        rig.write("more", b"text");
        rig.sh("$MENDFS set mnt --parity 6; echo text >mnt/most; $MENDFS reclaim mnt");
        rig.unmount();
        assert!(rig.du("store") > len as u64);
    }
}

#[test]
fn a_journal_that_is_away_after_a_crash_is_waited_for() {
    let rig = killed_after_a_commit(MIB);
    rig.sh("mv store/journal away");
    rig.mendfs(&["reclaim", "store"]).exits(1).says("put the newer journal back");
    rig.sh("mv -T away store/journal");
    rig.mount(&[]);
    assert!(rig.read("later") == noise(2, MIB));
}

#[test]
fn a_copy_of_a_mounted_store_that_is_put_over_it_deletes_no_later_pack() {
    let rig = Rig::mounted();
    rig.sh("echo text >mnt/first; $MENDFS sync mnt; cp -a store copy; $MENDFS set mnt --parity 6");
    rig.write("later", &noise(2, MIB));
    rig.unmount();
    rig.sh("cp -a copy/. store; $MENDFS reclaim store");
    assert!(rig.du("store/aside") > MIB as u64);
}
