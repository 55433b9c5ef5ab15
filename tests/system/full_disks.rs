//! The way out of a disk that is full to the last block, or that refuses writes.

use std::fs::{self, File};
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::missing::{hide_pack_and_index, with_deleted_base};
use crate::rig::{KIB, MIB, Rig, noise};
use crate::space::{FILL, SMALL_DISKS, on_small_disk};

#[test]
#[ignore = "needs root, loop devices and mkfs.ext4"]
fn changes_that_free_nothing_are_refused_before_they_take_the_way_out() {
    for rig in SMALL_DISKS.map(on_small_disk) {
        (0..2_000).for_each(|seed| rig.write(format!("small{seed}"), &noise(seed, 50)));
        let _ = (0..).try_for_each(|seed| fs::write(rig.mnt.join(format!("fill{seed}")), noise(seed + 9, 100 * KIB)));
        let round = "touch mnt/small* && chmod +x mnt/small* && $MENDFS snapshot create mnt";
        rig.sh(&format!("for _ in {{1..200}}; do {round} || exit 0; done; exit 1")).says("space");
        for change in ["mv mnt/early mnt/moved; mv mnt/moved mnt/early", "$MENDFS set mnt --parity 5"] {
            rig.sh(&format!("for _ in {{1..999}}; do (set -e; {change}) & wait $! || exit 0; done; exit 1"));
        }
        rig.sh(
            ": >mnt/large; rm mnt/fill*; ls mnt/.snapshots | xargs -r $MENDFS snapshot delete mnt; $MENDFS reclaim mnt",
        );
        rig.write("late", &noise(4, 8 * MIB));
    }
}

#[test]
#[ignore = "needs root, loop devices and mkfs.ext4"]
fn a_full_disk_and_a_lost_index_can_be_got_out_of() {
    for (make_disk, is_mounted) in SMALL_DISKS.into_iter().flat_map(|disk| [(disk, true), (disk, false)]) {
        let mut rig = on_small_disk(make_disk);
        rig.sh("$MENDFS snapshot create mnt s");
        if !is_mounted {
            rig.sh("rm mnt/large");
        }
        rig.unmount();
        rig.sh(&format!("rm store/index.db; mkdir disk/tmp; {FILL}"));
        rig.env.push(("TMPDIR", rig.dir.join("disk/tmp").display().to_string()));
        if is_mounted {
            rig.mount(&[]);
            rig.sh("rm mnt/large");
        }
        rig.sh("$MENDFS snapshot delete store s; $MENDFS reclaim store; test -s store/index.db");
        if !is_mounted {
            rig.mount(&[]);
        }
        rig.write("late", &noise(4, 4 * MIB));
        assert!(rig.read("early") == noise(1, MIB));
    }
}

#[test]
#[ignore = "needs root, loop devices and mkfs.ext4"]
fn deleting_and_reclaiming_work_beside_a_program_that_takes_all_that_is_freed() {
    for (make_disk, is_mounted) in SMALL_DISKS.into_iter().flat_map(|disk| [(disk, true), (disk, false)]) {
        let (rig, is_over) = (on_small_disk(make_disk), AtomicBool::new(false));
        rig.sh("$MENDFS snapshot create mnt s; rm mnt/large");
        if !is_mounted {
            rig.unmount();
        }
        rig.sh(FILL);
        let ran = std::thread::scope(|scope| {
            scope.spawn(|| {
                let mut file = File::create(rig.dir.join("disk/greedy")).unwrap();
                while !is_over.load(Ordering::Relaxed) {
                    drop(file.write_all(&[1; 4 * KIB]));
                }
            });
            let ran = rig.run("sh", &["-c", "$MENDFS snapshot delete store s && $MENDFS reclaim store"]);
            is_over.store(true, Ordering::Relaxed);
            ran
        });
        ran.exits(0);
        assert!(rig.du("store/packs") < 3 * MIB as u64);
        if is_mounted {
            rig.unmount();
        }
        rig.mount(&[]);
        assert!(rig.read("early") == noise(1, MIB));
    }
}

#[test]
#[ignore = "needs root, loop devices and mkfs.ext4"]
fn synced_deletions_that_free_nothing_leave_room_for_one_that_does() {
    for rig in SMALL_DISKS.map(on_small_disk) {
        (0..300).for_each(|seed| rig.write(format!("small{seed}"), &noise(seed, 50)));
        rig.sh("$MENDFS snapshot create mnt s");
        for round in 0..10 {
            rig.unmount();
            rig.sh(FILL);
            rig.mount(&[]);
            rig.sh(&format!("for file in mnt/small*{round}; do {FILL}; rm $file; sync mnt/early; done"));
        }
        rig.sh("rm mnt/large; $MENDFS snapshot delete mnt s; $MENDFS reclaim mnt");
        rig.remount();
        rig.write("late", &noise(4, 4 * MIB));
        assert!(rig.read("early") == noise(1, MIB));
        rig.mendfs(&["scrub", "mnt"]).exits(0);
    }
}

#[test]
#[ignore = "needs root"]
fn a_disk_with_no_inode_left_can_be_got_out_of() {
    let rig = on_small_disk("mount -t tmpfs -o size=32m,nr_inodes=200 tmpfs disk");
    rig.unmount();
    rig.sh("for name in disk/{1..200}; do touch $name || break; done");
    rig.mount(&[]);
    rig.sh("rm mnt/large; $MENDFS reclaim mnt");
    rig.write("late", &noise(4, 4 * MIB));
    rig.remount();
    assert!(rig.read("early") == noise(1, MIB) && rig.read("late") == noise(4, 4 * MIB));
}

#[test]
#[ignore = "needs root"]
fn where_missing_packs_keep_a_disk_full_the_error_names_the_way_out() {
    let rig = Rig::new();
    rig.sh("mkdir disk; mount -t tmpfs -o size=32m tmpfs disk; mkdir disk/store; ln -s disk/store store");
    rig.mendfs(&["init", "disk/store", "--spare-every", "off"]).exits(0);
    with_deleted_base(&rig, 10 * MIB);
    hide_pack_and_index(&rig, rig.packs().len());
    rig.sh(FILL);
    rig.mendfs(&["reclaim", "store"]).exits(1).says("disk is full").says("--accept-loss");
    rig.mendfs(&["reclaim", "store", "--accept-loss"]).exits(0).says("/delta");
    rig.mount(&[]);
    rig.write("late", &noise(4, 4 * MIB));
}

#[test]
#[ignore = "needs root, loop devices and mkfs.ext4"]
fn when_the_disk_turns_read_only_old_files_stay_readable_and_the_next_mount_is_read_only() {
    let rig = Rig::new();
    rig.sh("mkdir disk; truncate -s 400M image; mkfs.ext4 -q image; mount -o loop,errors=remount-ro image disk");
    rig.sh("mkdir disk/store; ln -s disk/store store");
    rig.mount(&["-o", "cache=1M"]);
    (0..4_000).for_each(|seed| rig.write(seed.to_string(), &noise(seed, 200)));
    rig.unmount();
    rig.mount(&["-o", "cache=1M"]);
    // The index now has changes that it must write out before it can read other pages.
    (4_000..7_000).for_each(|seed| rig.write(seed.to_string(), b"new"));
    rig.sh("sync mnt; echo test >/sys/fs/ext4/$(basename $(findmnt -no SOURCE disk))/trigger_fs_error");
    assert!((0..4_000).rev().all(|seed| rig.read(seed.to_string()) == noise(seed, 200)));
    rig.mendfs(&["health", "mnt"]).exits(1).says("ead-only");
    rig.mendfs(&["unmount", "mnt"]).exits(1).says("Read-only");
    rig.wait_for_daemon();
    rig.mount(&[]);
    assert!(rig.log().contains("mounted read-only") && rig.read("6999") == b"new", "{}", rig.log());
}

#[test]
fn a_limit_on_the_size_of_files_makes_smaller_packs_or_an_error_that_names_it() {
    let rig = Rig::new();
    fs::write(rig.dir.join("file"), noise(1, 5 * MIB)).unwrap();
    rig.sh("(ulimit -f 1001; $MENDFS mount store mnt); cp file mnt; $MENDFS unmount mnt; $MENDFS scrub store");
    rig.sh("(ulimit -f 100; $MENDFS mount store mnt); cmp file mnt/file; head -c 500K /dev/urandom >mnt/more");
    rig.mendfs(&["unmount", "mnt"]).exits(1).says("ulimit -f");
    rig.mount(&[]);
    assert!(rig.read("file") == noise(1, 5 * MIB));
}

#[test]
#[ignore = "needs root, loop devices and mkfs.ext4"]
fn a_folder_can_be_opened_for_deleting_and_a_file_replaced() {
    for rig in SMALL_DISKS.map(on_small_disk) {
        rig.sh("mkdir mnt/folder; chmod 555 mnt/folder; $MENDFS unmount mnt");
        rig.wait_for_daemon();
        rig.sh(FILL);
        rig.mount(&[]);
        rig.sh("chmod u+w mnt/folder; mv mnt/early mnt/large; $MENDFS reclaim mnt");
        rig.write("late", &noise(4, 4 * MIB));
    }
}

#[test]
#[ignore = "needs root, loop devices and mkfs.btrfs"]
fn packs_that_are_half_dead_are_reclaimed_on_a_full_btrfs() {
    let rig = Rig::new();
    rig.sh("mkdir disk; truncate -s 120M image; mkfs.btrfs -q image; mount -o loop image disk");
    rig.sh("mkdir disk/store; ln -s disk/store store");
    rig.mount(&[]);
    (0..200).for_each(|seed| rig.write(seed.to_string(), &noise(seed, 60 * KIB)));
    rig.sh("$MENDFS snapshot create mnt s; rm mnt/*[02468]");
    rig.unmount();
    rig.sh(FILL);
    rig.sh("$MENDFS snapshot delete store s; $MENDFS reclaim store");
    assert!(rig.du("store/packs") < 8 * MIB as u64);
    rig.mount(&[]);
    assert!((1..200).step_by(2).all(|seed| rig.read(seed.to_string()) == noise(seed, 60 * KIB)));
}

#[test]
#[ignore = "needs root, loop devices and mkfs.btrfs"]
fn synced_deletions_that_free_nothing_go_on_on_a_full_btrfs() {
    let rig = Rig::new();
    rig.sh("mkdir disk; truncate -s 512M image; mkfs.btrfs -q image; mount -o loop image disk");
    rig.sh("mkdir disk/store; ln -s disk/store store");
    rig.mount(&[]);
    (0..2_000).for_each(|seed| rig.write(seed.to_string(), b""));
    rig.sh("$MENDFS snapshot create mnt s");
    rig.unmount();
    rig.sh(FILL);
    rig.mount(&[]);
    rig.sh("for file in {1..300}; do rm mnt/$file; sync mnt/0; done; $MENDFS snapshot delete mnt s");
}
