//! Two ways to one store, and files that other programs link or replace.

use std::fs::{self, File};

use crate::rig::{MIB, Rig, noise};

#[test]
#[ignore = "needs root and bindfs"]
fn two_machines_that_share_only_locks_on_files_do_not_both_write() {
    let (first, second) = (Rig::new(), Rig::new());
    first.sh("$MENDFS init shared");
    for rig in [&first, &second] {
        let shared = first.dir.join("shared");
        rig.sh(&format!("mkdir store; bindfs --multithreaded --enable-lock-forwarding {} store", shared.display()));
    }
    first.mount(&[]);
    first.write("file", &noise(1, MIB));
    for command in ["mount store mnt", "mount store mnt -o ro", "reclaim store"] {
        second.mendfs(&Vec::from_iter(command.split(' '))).exits(11).says("in use");
    }
    first.unmount();
    second.mount(&[]);
    assert!(second.read("file") == noise(1, MIB));
    second.unmount();
}

#[test]
fn using_a_store_leaves_its_hard_linked_copy_as_it_was() {
    for is_linked_while_mounted in [false, true] {
        let (rig, copy) = (Rig::mounted(), Rig::new());
        rig.write("old", &noise(1, 2 * MIB));
        rig.sh("$MENDFS sync mnt");
        if !is_linked_while_mounted {
            rig.unmount();
        }
        rig.sh(&format!("cp -al store {}", copy.store.display()));
        let bytes = || copy.sh("find store -type f -exec cksum {} + | sort").stdout;
        let before = bytes();
        if !is_linked_while_mounted {
            copy.mount(&["-o", "ro"]);
            rig.mount(&[]);
            copy.unmount();
        }
        rig.write("new", &noise(2, MIB));
        rig.sh("$MENDFS sync mnt; rm mnt/old; $MENDFS reclaim mnt");
        rig.remount();
        assert!(rig.read("new") == noise(2, MIB));
        assert_eq!(bytes(), before);
        copy.mount(&[]);
        assert!(copy.read("old") == noise(1, 2 * MIB));
        copy.mendfs(&["scrub", "mnt"]).exits(0);
    }
}

#[test]
fn what_is_fsynced_after_the_open_files_were_swapped_for_copies_is_kept() {
    for swap in ["cp $copy $file.new; mv $file.new $file", "cat $copy >$file"] {
        let rig = Rig::mounted();
        rig.write("first", &noise(1, MIB));
        rig.sh("$MENDFS sync mnt; cp -a store backup");
        rig.write("second", &noise(2, MIB));
        rig.sh(&format!(
            "sync mnt/second; for file in store/packs/*.pack store/journal/*.log; do copy=backup/${{file#*/}}; {swap}; done"
        ));
        rig.write("third", &noise(3, MIB));
        File::open(rig.mnt.join("third")).unwrap().sync_all().unwrap();
        rig.signal("KILL");
        rig.wait_for_daemon();
        fs::remove_file(rig.store.join("index.db")).unwrap();
        rig.mount(&[]);
        assert!((1..).zip(["first", "second", "third"]).all(|(seed, name)| rig.read(name) == noise(seed, MIB)));
    }
}
