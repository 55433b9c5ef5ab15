//! One writer at a time, and readers beside it.

use super::*;

pub(super) fn a_paused_writer_harms_nothing(first: &Rig, volumes: &[String]) {
    first.write("kept", &noise(1, MIB));
    first.write("deleted by the first", &noise(2, 3 * MIB));
    sync(first);
    let second = Rig::new();
    with(&second, "attach store", volumes).exits(0);
    second.mendfs(&["mount", "store", "mnt"]).exits(11).says(&first.store.display().to_string());

    first.sh("rm mnt/deleted*; echo late > mnt/late; sync mnt/late");
    first.signal("STOP");
    fs::remove_dir_all(&second.store).unwrap();
    with(&second, "attach store --take-over", volumes).exits(0);
    second.mount(&[]);
    second.write("new", &noise(3, MIB));
    sync(&second);
    let expected = contents(&second);
    first.signal("CONT");
    first.mendfs(&["reclaim", "mnt"]);
    first.mendfs(&["sync", "mnt"]).exits(1).says("taken over");
    assert_eq!(fs::write(first.mnt.join("more"), "x").unwrap_err().raw_os_error(), Some(libc::EROFS));
    first.mendfs(&["unmount", "mnt"]).exits(1);
    first.wait_for_daemon();
    second.mendfs(&["scrub", "mnt"]).exits(0);
    second.unmount();

    first.mendfs(&["mount", "store", "mnt"]).exits(1).says("never reached them");
    first.mount(&["-o", "ro"]);
    assert!(first.read("late") == b"late\n" && first.read("kept") == noise(1, MIB));
    assert_eq!(contents(&attached(volumes, "rw")), expected);
}

#[test]
fn a_second_writer_is_refused_and_one_that_was_paused_past_a_take_over_harms_nothing() {
    let (rig, volumes) = spread(3, 1);
    a_paused_writer_harms_nothing(&rig, &volumes);
}

#[test]
fn a_copy_of_the_store_folder_is_another_writer() {
    let (rig, _) = spread(3, 1);
    rig.sh("$MENDFS sync mnt; cp -a store copy");
    rig.mendfs(&["mount", "copy", "elsewhere"]).exits(11);
}

#[test]
fn a_killed_writer_takes_its_lease_back_at_once_and_sends_what_was_fsynced() {
    let (rig, volumes) = spread(3, 1);
    sync(&rig);
    rig.write("file", &noise(1, MIB));
    rig.sh("sync mnt/file");
    rig.signal("KILL");
    rig.wait_for_daemon();
    rig.mount(&[]);
    rig.unmount();
    assert!(attached(&volumes, "rw").read("file") == noise(1, MIB));
}

#[test]
#[ignore = "needs root, loop devices and mkfs.xfs"]
fn a_killed_writer_takes_its_lease_back_although_its_disk_has_a_new_device_number() {
    let rig = Rig::new();
    rig.sh("mkdir disk; truncate -s 300M image; mkfs.xfs -q image; mount -o loop image disk");
    rig.sh("mkdir disk/store; ln -s disk/store store");
    with(&rig, "init store", &folders(&rig, 3)).exits(0);
    rig.mount(&[]);
    rig.sh("echo kept > mnt/file; sync mnt/file");
    rig.signal("KILL");
    rig.wait_for_daemon();
    // The old device is held open, so the image gets another.
    rig.sh("exec 3<$(findmnt -no SOURCE disk); umount disk; cp image moved; mount -o loop moved disk");
    rig.mount(&[]);
    assert!(rig.read("file") == b"kept\n");
}

#[test]
fn two_machines_take_turns() {
    let (first, volumes) = spread(3, 1);
    first.unmount();
    let second = attached(&volumes, "rw");
    let mut expected = contents(&second);
    second.unmount();
    for (seed, rig) in (1..6).zip([&first, &second].into_iter().cycle()) {
        rig.mount(&[]);
        assert_eq!(contents(rig), expected);
        fill(rig, seed, 300 * KIB);
        // Enough records for a checkpoint, which leaves the other's index with nothing to go on from.
        rig.sh(&format!("for i in $(seq {}); do echo $i > mnt/log; sync mnt/log; done", 1 + seed / 3 * 40));
        expected = contents(rig);
        rig.unmount();
    }
    second.mendfs(&["scrub", "store"]).exits(0);
    assert_eq!(second.stats()["repairs"], 0);
}

#[test]
fn a_reader_keeps_its_view_while_the_writer_moves_everything() {
    let (writer, volumes) = spread(3, 1);
    (0..8).for_each(|seed| writer.write(seed.to_string(), &noise(seed, MIB)));
    sync(&writer);
    let (reader, old_packs) = (attached(&volumes, "ro"), files_in(format!("{}/packs", volumes[0])));
    writer.sh("rm mnt/[0246]; echo new > mnt/new; $MENDFS reclaim mnt");
    assert!(old_packs.iter().all(|pack| !pack.exists()));

    assert!([1, 3, 5, 7].iter().all(|&seed| reader.read(seed.to_string()) == noise(seed, MIB)));
    assert_eq!(fs::read(reader.mnt.join("0")).unwrap_err().raw_os_error(), Some(libc::EIO));
    assert!(!reader.mnt.join("new").exists());
    reader.mendfs(&["scrub", "mnt"]).exits(8).says("another machine");
    reader.unmount();
    reader.mount(&["-o", "ro"]);
    assert_eq!(contents(&reader), contents(&writer));
}

#[test]
#[ignore = "needs root, loop devices and mkfs.btrfs"]
fn a_snapshot_of_the_filesystem_under_a_store_is_another_writer() {
    for is_taken_while_mounted in [false, true] {
        let rig = Rig::new();
        rig.sh("mkdir disk; truncate -s 200M image; mkfs.btrfs -q image; mount -o loop image disk");
        rig.sh("btrfs subvolume create disk/one; mkdir disk/one/store; ln -s disk/one/store store");
        with(&rig, "init store", &folders(&rig, 3)).exits(0);
        if is_taken_while_mounted {
            rig.mount(&[]);
        }
        rig.sh("btrfs subvolume snapshot disk/one disk/two");
        if !is_taken_while_mounted {
            rig.mount(&[]);
        }
        rig.write("file", &noise(1, MIB));
        rig.mendfs(&["mount", "disk/two/store", "other"]).exits(11).says("being written by");
        rig.unmount();
        rig.sh("$MENDFS mount disk/two/store other; echo later >other/later; $MENDFS unmount other");
        rig.mount(&[]);
        assert!(rig.read("file") == noise(1, MIB) && rig.read("later") == b"later\n");
    }
}

#[test]
#[ignore = "needs root, loop devices and mkfs.ext4"]
fn of_two_clones_of_a_running_machine_one_is_fenced_and_neither_loses_data() {
    let (first, clone) = (Rig::new(), Rig::new());
    let volumes = folders(&first, 3);
    first.sh("mkdir store; truncate -s 200M image; mkfs.ext4 -q image; mount -o loop image store");
    with(&first, "init store", &volumes).exits(0);
    first.mount(&[]);
    first.sh("echo both >mnt/both; $MENDFS sync mnt; sync -f store");
    // The same bytes on another disk give the same inodes, times and filesystem.
    clone.sh(&format!("mkdir store; cp {}/image image; mount -o loop image store", first.dir.display()));
    clone.mount(&[]);
    first.signal("STOP");
    clone.write("file", &noise(2, MIB));
    sync(&clone);
    first.signal("CONT");
    let is_saved =
        fs::write(first.mnt.join("file"), noise(1, MIB)).is_ok() && first.run("sync", &["mnt/file"]).code == 0;
    first.mendfs(&["sync", "mnt"]).exits(1).says("taken over");
    first.mendfs(&["unmount", "mnt"]).exits(1);
    first.wait_for_daemon();
    clone.unmount();
    assert!(attached(&volumes, "ro").read("file") == noise(2, MIB));
    first.mount(&["-o", "ro"]);
    assert!(!is_saved || first.read("file") == noise(1, MIB));
}
