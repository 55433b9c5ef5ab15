//! Mirrors that a store remembers, verifies and is healed from.

use super::*;

/// An unmounted store of four packs with a snapshot, its mirror in `copy`, and its contents.
fn mirrored(init: impl FnOnce(&mut Rig)) -> (Rig, String) {
    let mut rig = Rig::new();
    init(&mut rig);
    rig.mount(&[]);
    fill(&rig, 1, 50 * MIB);
    let expected = contents(&rig);
    rig.unmount();
    rig.keyless(&["mirror", "store", "--volume", "copy"]).exits(0);
    (rig, expected)
}

fn lose(rig: &Rig, place: &str, pack: u64) {
    rig.sh(&format!("rm {place}/packs/{pack:016x}.*"));
}

#[track_caller]
fn assert_holds(rig: &Rig, expected: &str) {
    rig.mendfs(&["scrub", "store"]).exits(0);
    rig.mount(&[]);
    assert_eq!(contents(rig), expected);
    rig.unmount();
}

#[track_caller]
fn assert_mirror_holds(rig: &Rig, expected: &str) {
    let mut other = Rig::new();
    other.env.clone_from(&rig.env);
    with(&other, "attach store", &[format!("{}/copy", rig.dir.display())]).exits(0).says("mount -o ro");
    other.mount(&["-o", "ro"]);
    assert_eq!(contents(&other), expected);
    other.mendfs(&["scrub", "mnt"]).exits(0);
}

#[test]
fn a_store_and_its_mirror_lose_different_packs_and_heal_each_other_with_or_without_the_key() {
    for is_encrypted in [false, true] {
        let (rig, expected) = mirrored(|rig| {
            if is_encrypted {
                rig.init_encrypted(&[])
            }
        });
        [1, 2].into_iter().for_each(|pack| lose(&rig, "store", pack));
        rig.sh("for pack in copy/packs/*3.pack*; do dd if=/dev/zero of=$pack bs=1M seek=1 count=9 conv=notrunc; done");
        assert_eq!(
            rig.keyless(&["mirror", "store", "--json"]).exits(0).json()["mirrors"][0]["lost_packs"],
            serde_json::json!([])
        );
        let sent = rig.keyless(&["mirror", "store", "--verify", "--json"]).exits(0).says("fetches it back").json();
        let sent = sent["mirrors"][0]["sent_bytes"].as_u64().unwrap() as usize;
        assert!((16 * MIB..17 * MIB).contains(&sent), "{sent}");
        rig.keyless(&["scrub", "store"]).exits(1).says("from the mirror");
        assert_holds(&rig, &expected);
        assert_mirror_holds(&rig, &expected);
    }
}

#[test]
fn a_keeper_without_the_key_heals_a_volume_from_the_mirror_journal_and_all() {
    let (rig, expected) = mirrored(|rig| rig.init_encrypted(&["--volume", "v0"]));
    rig.sh("rm -r store; rm $(ls v0/packs/* | head -2) $(ls v0/journal/* | head -2)");
    rig.keyless(&["attach", "keeper", "--volume", "v0", "--no-key"]).exits(0);
    rig.keyless(&["scrub", "keeper"]).exits(4);
    rig.keyless(&["scrub", "keeper", "--from", "copy"])
        .exits(1)
        .says("repaired    journal/")
        .says("repaired    packs/");
    rig.mendfs(&["attach", "store", "--volume", "v0"]).exits(0);
    assert_holds(&rig, &expected);
}

#[test]
fn a_missing_or_short_file_is_sent_again_and_a_scrubbed_mirror_stays_one() {
    let (rig, expected) = mirrored(|_| ());
    lose(&rig, "copy", 1);
    rig.sh("truncate -s 1M copy/packs/*2.pack*; $MENDFS attach other --volume copy");
    rig.mendfs(&["scrub", "other"])
        .exits(4)
        .says("missing     packs/0000000000000001")
        .says("damaged     packs/0000000000000002");
    rig.sh("$MENDFS mount other look; ls look; $MENDFS unmount look").says("mount with -o ro");
    rig.mendfs(&["mirror", "store"]).exits(0);
    assert_mirror_holds(&rig, &expected);
    rig.sh("rm copy/heads/*; $MENDFS mirror store");
    assert_mirror_holds(&rig, &expected);
}

#[test]
fn a_mirror_whose_mount_is_killed_stays_one_unless_it_was_edited() {
    let (rig, _) = mirrored(|_| ());
    for (work, code) in [("$MENDFS scrub mnt", 0), ("echo >mnt/new; sync mnt/new", 1)] {
        let other = attached(&[format!("{}/copy", rig.dir.display())], "rw");
        // With the volume away, what the mount commits stays in its folder.
        other.sh(work);
        other.sh(&format!(
            "$MENDFS sync mnt; mv {0}/copy/label {0}/copy/label.spare .; {work} || true",
            rig.dir.display()
        ));
        other.signal("KILL");
        other.wait_for_daemon();
        other.sh(&format!("mv label label.spare {}/copy; $MENDFS sync store", rig.dir.display()));
        rig.mendfs(&["mirror", "store"]).exits(code);
    }
}

#[test]
fn mirrors_are_listed_with_their_age_and_one_that_fails_does_not_stop_the_others() {
    let rig = Rig::mounted();
    rig.mendfs(&["mirror", "mnt"]).exits(2).says("remembers no mirror");
    rig.sh(
        "$MENDFS mirror mnt --volume one; $MENDFS mirror mnt --volume two three; $MENDFS mirror mnt --volume three two",
    );
    for command in ["mirror mnt --list", "stats mnt", "health mnt"] {
        with(&rig, command, &[]).exits(0).says("/one (").says("/two, ").says("s old)");
    }
    assert_eq!(rig.stats()["mirrors"].as_array().unwrap().len(), 2);
    rig.write("new", b"new");
    rig.sh("mv one one.away");
    rig.mendfs(&["mirror", "mnt"]).exits(10).says("one: failed").says("three: sent");
    assert!(!rig.dir.join("one").exists());
    assert_eq!(attached(&[format!("{}/two", rig.dir.display())], "ro").read("new"), b"new");
    rig.mendfs(&["mirror", "mnt", "--forget", "--volume", "one"]).exits(0);
    rig.mendfs(&["mirror", "mnt", "--forget", "--volume", "one"]).exits(1).says("remembers no mirror");
    rig.mendfs(&["mirror", "mnt"]).exits(0);
    for command in
        ["mount two there", "stats two", "scrub two", "init two", "stats s3://bucket/x", "mount s3://bucket/x there"]
    {
        with(&rig, command, &[]).says("mendfs attach");
    }
}

#[test]
fn a_lost_file_is_listed_once_and_comes_back_in_its_snapshots_from_a_mirror_or_its_mount() {
    let (rig, _) = mirrored(|_| ());
    rig.sh("$MENDFS snapshot create store s2; $MENDFS mirror store; $MENDFS mirror store --forget --volume copy");
    rig.mount(&[]);
    rig.sh("rm mnt/d1/big");
    let expected = contents(&rig);
    rig.unmount();
    lose(&rig, "store", 2);
    let scrubbed = rig.mendfs(&["scrub", "store", "--lost-list", "lost"]).exits(4);
    let lost = Vec::from_iter(scrubbed.stdout.lines().filter_map(|line| line.strip_prefix("lost        ")));
    assert_eq!(lost, ["/d1/big (only in the snapshots s1, s2)", "/d1/near (also in the snapshot s2)"]);
    assert_eq!(fs::read(rig.dir.join("lost")).unwrap().iter().filter(|&&byte| byte == 0).count(), 4);
    rig.mendfs(&["scrub", "store", "--from", "nowhere"]).exits(8);
    rig.mendfs(&["scrub", "store", "--from", "copy"]).exits(1);
    assert_holds(&rig, &expected);

    lose(&rig, "store", 2);
    let backup = attached(&[format!("{}/copy", rig.dir.display())], "ro");
    rig.mount(&[]);
    let advice = scrubbed.stdout.lines().find_map(|line| line.strip_prefix("to restore  ")).unwrap();
    let command =
        advice.replace("BACKUP", backup.mnt.to_str().unwrap()).replace("MOUNT", "mnt").replace("mendfs ", "$MENDFS ");
    assert!(!rig.run("sh", &["-c", &command]).exits(0).stderr.contains("rsync"));
    assert!(rig.mendfs(&["scrub", "mnt"]).code <= 1);
    assert!(rig.read(".snapshots/s1/d1/big") == noise(1, 50 * MIB) && !rig.mnt.join(".healing").exists());
}

#[test]
fn a_pack_that_is_lost_for_good_keeps_nothing_else_from_a_mirror() {
    let rig = Rig::mounted();
    rig.write("doomed", &noise(1, 20 * MIB));
    rig.unmount();
    rig.sh("dd if=/dev/zero of=store/packs/0000000000000001.pack bs=1M seek=1 count=3 conv=notrunc");
    rig.mount(&[]);
    for name in ["healthy", "later"] {
        rig.write(name, &noise(2, MIB));
        rig.mendfs(&["mirror", "mnt", "--volume", "copy"]).exits(1).says("all else is mirrored");
        assert!(attached(&[format!("{}/copy", rig.dir.display())], "ro").read(name) == noise(2, MIB));
    }
    rig.write("doomed", &noise(1, 20 * MIB));
    assert!(rig.mendfs(&["scrub", "mnt"]).code <= 1);
    rig.mendfs(&["mirror", "mnt"]).exits(0);
    assert_mirror_holds(&rig, &contents(&rig));
}

#[test]
fn a_mirror_keeps_the_older_version_of_a_file_whose_newer_one_is_lost() {
    let rig = Rig::mounted();
    rig.write("file", &noise(1, MIB));
    rig.sh("$MENDFS mirror mnt --volume copy");
    rig.write("file", &noise(2, MIB));
    rig.sh("$MENDFS reclaim mnt");
    rig.unmount();
    rig.sh("rm store/packs/0*");
    let copy = [format!("{}/copy", rig.dir.display())];
    with(&Rig::new(), "attach store --before-loss", &copy).exits(10).says("keep no state");
    for _ in 0..2 {
        rig.mendfs(&["mirror", "store"]).exits(1).says("attach --before-loss");
        attached(&copy, "rw").sh("$MENDFS reclaim mnt; $MENDFS unmount mnt");
    }
    let other = Rig::new();
    with(&other, "attach store --before-loss", &copy).exits(0);
    other.mendfs(&["mount", "store", "mnt"]).exits(1).says("-o ro");
    other.mount(&["-o", "ro"]);
    assert!(other.read("file") == noise(1, MIB));
    rig.mount(&[]);
    rig.sh("rm mnt/file; $MENDFS reclaim mnt; $MENDFS mirror mnt");
    assert!(bytes_in(&copy) < 300 * KIB as u64, "{:?}", files_in(&copy[0]));
}

#[test]
fn a_store_that_has_lost_its_index_and_a_segment_gets_that_from_its_mirror() {
    let rig = Rig::mounted();
    (0..2000).for_each(|seed| rig.write(format!("{seed}-{:?}", noise(seed, 20)), b""));
    rig.unmount();
    rig.mendfs(&["mirror", "store", "--volume", "copy"]).exits(0);
    rig.mount(&[]);
    rig.write("later", b"later");
    rig.sh("$MENDFS sync mnt");
    rig.signal("KILL");
    rig.wait_for_daemon();
    rig.sh("rm store/index.db* $(ls store/journal/* | head -2); ls store/journal/*.log");
    rig.mendfs(&["scrub", "-n", "store"]).exits(8);
    rig.mendfs(&["scrub", "store"]).exits(1).says("fetched journal/");
    rig.mount(&[]);
    assert_eq!(rig.read("later"), b"later");
}

#[test]
fn verifying_rebuilds_a_volume_of_a_mirror_that_was_swapped_for_an_empty_disk() {
    let rig = Rig::mounted();
    let volumes = folders(&rig, 3);
    rig.write("file", &noise(1, MIB));
    with(&rig, "mirror mnt", &volumes).exits(0);
    rig.sh("rm -r v1/*");
    rig.mendfs(&["mirror", "mnt"]).exits(0).says("with --verify");
    rig.mendfs(&["mirror", "mnt", "--verify"]).exits(0).says("rebuilt");
    assert!(attached(&volumes[1..], "ro").read("file") == noise(1, MIB));
}
