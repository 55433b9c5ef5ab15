//! Volumes that go, come back, rot, fill up and are replaced.

use super::*;

#[test]
fn a_store_goes_on_without_two_volumes_says_so_and_a_scrub_catches_them_up() {
    let (rig, volumes) = spread(6, 2);
    fill(&rig, 1, MIB);
    rig.remount();
    take_away(&volumes[0]);
    take_away(&volumes[4]);
    // An empty mount point.
    fs::create_dir(&volumes[4]).unwrap();
    fill(&rig, 2, MIB);
    rig.sh("$MENDFS snapshot delete mnt s1; $MENDFS snapshot delete mnt s2; rm mnt/d1/{big,near}; $MENDFS reclaim mnt");
    let expected = contents(&rig);
    rig.remount();
    assert_eq!(contents(&rig), expected);
    rig.mendfs(&["stats", "mnt"]).exits(0).says("degraded");
    rig.mendfs(&["health", "mnt"]).exits(1).says(&volumes[0]).says(&volumes[4]);
    rig.mendfs(&["volume", "list", "mnt"]).exits(0).says(&format!("missing    {}", volumes[4]));
    rig.mendfs(&["scrub", "mnt"]).exits(4).says(&volumes[0]);
    assert!(files_in(&volumes[4]).is_empty() && !Path::new(&volumes[0]).exists());

    [0, 4].into_iter().for_each(|at| bring_back(&volumes[at]));
    rig.mendfs(&["health", "mnt"]).exits(1).says("lagging");
    rig.mendfs(&["scrub", "-n", "mnt"]).exits(4);
    rig.mendfs(&["scrub", "mnt"]).exits(1);
    rig.mendfs(&["health", "mnt"]).exits(0);
    rig.unmount();
    assert_eq!(bytes_in(&volumes[..1]), bytes_in(&volumes[1..2]), "{:#?}", files_in(&volumes[0]));
    [1, 2].into_iter().for_each(|at| take_away(&volumes[at]));
    assert_eq!(contents(&attached(&volumes, "ro")), expected);
}

#[test]
fn with_too_many_volumes_gone_errors_name_them_and_nothing_is_lost() {
    let (rig, volumes) = spread(3, 1);
    rig.write("old", &noise(1, MIB));
    rig.remount();
    [0, 2].into_iter().for_each(|at| take_away(&volumes[at]));
    assert_eq!(fs::read(rig.mnt.join("old")).unwrap_err().raw_os_error(), Some(libc::EIO));
    rig.write("copy", &noise(1, MIB));
    for (command, code) in [("sync", 1), ("scrub", 8), ("health", 2), ("unmount", 1)] {
        rig.mendfs(&[command, "mnt"]).exits(code).says(&volumes[0]).says(&volumes[2]);
    }
    rig.wait_for_daemon();
    rig.mendfs(&["mount", "store", "mnt"]).exits(1).says(&volumes[0]).says(&volumes[2]);

    [0, 2].into_iter().for_each(|at| bring_back(&volumes[at]));
    rig.mendfs(&["health", "store"]).exits(1).says("mendfs sync");
    rig.mendfs(&["sync", "store"]).exits(0);
    rig.mendfs(&["health", "store"]).exits(0);
    rig.mendfs(&["scrub", "store"]).exits(0);
    let other = attached(&volumes, "rw");
    assert!(other.read("old") == noise(1, MIB) && other.read("copy") == noise(1, MIB));
}

#[test]
fn a_read_mends_the_fragment_that_it_finds_damaged() {
    let (rig, volumes) = spread(3, 1);
    rig.write("file", &noise(1, 2 * MIB));
    rig.unmount();
    let fragment = files_in(format!("{}/packs", volumes[0])).pop().unwrap();
    let good = fs::read(&fragment).unwrap();
    fs::write(&fragment, noise(2, good.len())).unwrap();
    rig.mount(&["-o", "ro"]);
    assert!(rig.read("file") == noise(1, 2 * MIB));
    rig.unmount();
    assert!(fs::read(&fragment).unwrap() != good);
    rig.mount(&[]);
    assert!(rig.read("file") == noise(1, 2 * MIB));
    rig.unmount();
    assert!(fs::read(&fragment).unwrap() == good);
    assert_eq!(rig.stats()["repairs"], 1);
}

#[test]
fn parity_finishes_what_the_stripe_cannot_mend() {
    let (rig, volumes) = spread(3, 1);
    rig.write("file", &noise(1, 4 * MIB));
    rig.unmount();
    for volume in &volumes {
        // A round may have ended a pack in the middle of the file.
        let fragments = files_in(format!("{volume}/packs"));
        let fragment = fragments.iter().max_by_key(|path| fs::metadata(path).unwrap().len()).unwrap();
        fs::File::options().write(true).open(fragment).unwrap().write_all_at(&[7; 9000], 500_000).unwrap();
    }
    rig.mount(&[]);
    assert!(rig.read("file") == noise(1, 4 * MIB));
    assert!(rig.log().contains("repaired packs/"), "{}", rig.log());
    rig.mendfs(&["scrub", "mnt"]).exits(0);
}

#[test]
fn a_pack_that_is_gone_from_all_volumes_loses_only_its_files_and_they_are_named() {
    let (rig, _) = spread(3, 1);
    rig.write("lost", &noise(1, MIB));
    sync(&rig);
    rig.sh("rm v?/packs/*");
    rig.write("kept", &noise(2, MIB));
    rig.remount();
    assert_eq!(rig.mendfs(&["scrub", "--json", "mnt"]).exits(4).json()["lost_files"], serde_json::json!(["/lost"]));
    assert!(rig.read("kept") == noise(2, MIB));
    rig.write("lost", &noise(1, MIB));
    rig.remount();
    assert!(rig.read("lost") == noise(1, MIB));
}

#[test]
fn a_volume_is_rebuilt_while_the_store_is_in_use_and_one_that_moved_is_adopted() {
    let (rig, mut volumes) = spread(4, 2);
    fill(&rig, 1, 3 * MIB);
    sync(&rig);
    fs::remove_dir_all(&volumes[1]).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| (2..5).for_each(|seed| (fill(&rig, seed, MIB), sync(&rig)).0));
        rig.mendfs(&["volume", "replace", "mnt", "v1", "new"]).exits(0).says("rebuilt");
    });
    let expected = contents(&rig);
    rig.unmount();
    rig.sh("mv v2 moved; $MENDFS volume replace store v2 moved").says("is now at");
    rig.mendfs(&["scrub", "store"]).exits(0);
    volumes = Vec::from(["new", "moved"].map(|name| format!("{}/{name}", rig.dir.display())));
    assert_eq!(contents(&attached(&volumes, "ro")), expected);

    let (lone, _) = spread(1, 0);
    lone.unmount();
    lone.sh("mv v0 moved; $MENDFS volume replace store v0 moved; $MENDFS scrub store");
}

#[test]
fn one_disk_of_two_is_written_only_when_told_and_the_stale_one_destroys_nothing() {
    let (rig, volumes) = spread(2, 1);
    rig.write("old", &noise(1, MIB));
    rig.unmount();
    take_away(&volumes[0]);
    rig.mendfs(&["mount", "store", "mnt"]).exits(1).says("-o degraded");
    rig.mendfs(&["scrub", "store"]).exits(4);
    rig.mount(&["-o", "degraded"]);
    rig.write("new", &noise(2, MIB));
    rig.unmount();

    bring_back(&volumes[0]);
    take_away(&volumes[1]);
    rig.mendfs(&["mount", "store", "mnt", "-o", "degraded"]).exits(1).says(&volumes[1]);
    bring_back(&volumes[1]);
    rig.mendfs(&["scrub", "store"]).exits(1);
    fs::remove_dir_all(&volumes[1]).unwrap();
    rig.mendfs(&["volume", "replace", "store", "v1", "v1"]).exits(0);
    let other = attached(&volumes[1..], "ro");
    assert!(other.read("old") == noise(1, MIB) && other.read("new") == noise(2, MIB));
}

#[test]
#[ignore = "needs root, to mount small disks"]
fn full_volumes_refuse_new_data_keep_what_was_accepted_and_can_be_emptied() {
    let rig = Rig::new();
    let volumes = folders(&rig, 3);
    rig.sh("for v in v0 v1 v2; do mkdir $v; mount -t tmpfs -o size=24m none $v; done");
    with(&rig, "init store", &volumes).exits(0);
    rig.mount(&[]);
    let write = |seed: &u64| fs::write(rig.mnt.join(seed.to_string()), noise(*seed, MIB));
    let count = (0..60).take_while(|seed| write(seed).is_ok()).count() as u64;
    assert!((30..48).contains(&count), "{count}");
    assert_eq!(write(&99).unwrap_err().raw_os_error(), Some(libc::ENOSPC));
    rig.remount();
    assert!((0..count).all(|seed| rig.read(seed.to_string()) == noise(seed, MIB)));
    rig.sh("rm mnt/*[02468]; $MENDFS reclaim mnt");
    (100..110).for_each(|seed| write(&seed).unwrap());
    rig.mendfs(&["scrub", "mnt"]).exits(0);
}

#[test]
fn volumes_that_come_from_a_backup_are_not_ruined_by_the_newer_folder() {
    for (has_note, writes_more) in [(true, true), (true, false), (false, true), (false, false)] {
        let (rig, volumes) = spread(3, 1);
        fill(&rig, 1, MIB);
        let expected = contents(&rig);
        rig.unmount();
        rig.sh("mkdir backup; cp -a v? backup");
        rig.mount(&[]);
        rig.sh("rm -r mnt/d1; $MENDFS snapshot delete mnt s1; $MENDFS reclaim mnt");
        if writes_more {
            rig.write("new", &noise(2, MIB));
        }
        rig.unmount();
        rig.sh("rm -r v?; mv backup/* .");
        if !has_note {
            // The first release leaves none.
            rig.sh("rm store/last-head");
        }
        for command in ["mount store mnt", "reclaim store", "reclaim store --accept-loss"] {
            with(&rig, command, &[]).exits(1).says("older than this folder").says("mendfs attach");
        }
        assert_eq!(contents(&attached(&volumes, "rw")), expected);
    }
}

#[test]
#[ignore = "needs root"]
fn volumes_that_another_program_has_filled_can_be_emptied() {
    for is_mounted in [true, false] {
        let rig = Rig::new();
        let volumes = folders(&rig, 3);
        rig.sh("mkdir disk; mount -t tmpfs -o size=48m none disk; for v in v0 v1 v2; do mkdir disk/$v; ln -s disk/$v .; done");
        with(&rig, "init store", &volumes).exits(0);
        rig.mount(&[]);
        rig.write("kept", &noise(1, MIB));
        rig.write("large", &noise(2, 12 * MIB));
        rig.sh("$MENDFS snapshot create mnt s; rm mnt/large; $MENDFS sync mnt");
        if !is_mounted {
            rig.unmount();
        }
        rig.sh(crate::space::FILL);
        rig.sh("$MENDFS snapshot delete store s; $MENDFS reclaim store");
        assert!(bytes_in(&volumes) < 3 * MIB as u64);
        assert!(attached(&volumes, "ro").read("kept") == noise(1, MIB));
    }
}

#[test]
#[ignore = "needs root"]
fn full_volumes_keep_a_file_whose_replacement_does_not_fit() {
    let rig = Rig::new();
    let volumes = folders(&rig, 3);
    rig.sh(
        "mkdir disk; mount -t tmpfs -o size=96m none disk; for v in v0 v1 v2; do mkdir disk/$v; ln -s disk/$v .; done",
    );
    with(&rig, "init store", &volumes).exits(0);
    rig.mount(&[]);
    rig.write("file", &noise(1, 4 * MIB));
    rig.remount();
    // The mount learns that the volumes are full only in its next round, which this puts off.
    rig.sh("$MENDFS sync mnt");
    rig.sh(crate::space::FILL);
    let written = fs::write(rig.mnt.join("new"), noise(2, 8 * MIB));
    written.and_then(|()| fs::rename(rig.mnt.join("new"), rig.mnt.join("file"))).unwrap();
    rig.mendfs(&["unmount", "mnt"]).exits(1).says("make room on");
    rig.wait_for_daemon();
    assert!(attached(&volumes, "ro").read("file") == noise(1, 4 * MIB));
}
