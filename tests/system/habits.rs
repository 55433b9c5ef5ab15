//! What users of restic and borg type.

use serde_json::json;

use crate::rig::{MIB, Rig, noise, wait_until};

#[test]
fn their_words_for_settings_mean_the_same_as_ours() {
    let rig = Rig::new();
    rig.sh("$MENDFS init store");
    let settings = |flags: &str| rig.sh(&format!("$MENDFS set store -n --json {flags}")).json();
    let pairs = [
        ("--keep-daily -1", "--keep-daily unlimited"),
        ("-d 7 -w=-1 -m6", "--keep-daily 7 --keep-weekly unlimited --keep-monthly 6"),
        ("--snapshot-every daily", "--snapshot-every 24h"),
        ("--compress zstd,9", "--compress zstd:9"),
        ("--compression auto,lz4", "--compress lz4"),
    ];
    for (theirs, ours) in pairs {
        assert_eq!(settings(theirs), settings(ours));
        assert_ne!(settings(theirs), settings(""));
    }
    rig.mendfs(&["set", "store", "--keep-daily", "-2"]).exits(2).says("unlimited");
}

#[test]
fn dated_snapshots_are_named_listed_and_pruned_by_their_dates_in_any_order_of_taking() {
    let mut rig = Rig::new();
    rig.env.push(("TZ", "EST5".to_owned()));
    rig.sh("$MENDFS init store");
    for date in ["2020-02-15 02:00", "2019-01-01", "2020-02-15T01:00:00-05:00", "2020-02-14T12:00:00.123456789Z"] {
        rig.mendfs(&["snapshot", "create", "store", "--time", date]).exits(0);
    }
    let names = ["auto-20190101-050000", "auto-20200214-120000", "auto-20200215-060000", "auto-20200215-070000"];
    assert_eq!(rig.snapshot_names(), names);
    let pruned =
        |rule: &str| rig.sh(&format!("$MENDFS snapshot prune store -n --json {rule}")).json()["pruned"].clone();
    assert_eq!(pruned("--keep-daily -1"), json!([names[2]]));
    assert_eq!(pruned("--keep-last 1"), json!([names[2], names[1], names[0]]));
    assert_eq!(pruned("--keep-within 7d"), json!([names[0]]));
    rig.sh("$MENDFS snapshot create store");
    assert_eq!(pruned("--keep-within 7d").as_array().unwrap().len(), 4);
    rig.mendfs(&["snapshot", "create", "store", "--time", "02/03/2020"]).exits(2).says("2026-02-15");
}

#[test]
fn an_import_makes_no_snapshot_of_the_daemon_due() {
    let rig = Rig::new();
    rig.sh("$MENDFS init store; $MENDFS snapshot create store; $MENDFS snapshot create store --time 2020-01-02");
    rig.mount(&[]);
    rig.write("file", b"of 2020");
    let today = rig.snapshot_names().pop().unwrap();
    rig.sh("$MENDFS set mnt --snapshot-every daily --keep-daily 1");
    wait_until("the daemon has pruned", || rig.log().contains("pruned"));
    assert_eq!(rig.snapshot_names(), [today]);
    assert!(!rig.log().contains("took"));
}

#[test]
fn a_snapshot_is_taken_by_its_path_and_a_file_by_the_last_parts_of_its_own() {
    let rig = Rig::mounted();
    rig.sh("mkdir -p mnt/{a,b}/docs; touch mnt/{a,b}/docs/plan mnt/a/plan");
    rig.write("unique", &noise(1, MIB));
    rig.snapshot("one");
    rig.sh("rm mnt/unique mnt/b/docs/plan");
    ["two", "three"].into_iter().for_each(|name| rig.snapshot(name));
    let diff = |args: &str| rig.sh(&format!("$MENDFS snapshot diff --json {args}")).json()["removed"].clone();
    assert_eq!(diff("mnt mnt/.snapshots/one/ two/"), json!(["/b/docs/plan", "/unique"]));
    assert_eq!(diff("mnt/.snapshots/one --path b"), json!(["/b/docs/plan"]));
    let listed = rig.sh("$MENDFS snapshot ls mnt --sizes --json").json();
    let sizes = |at: usize| {
        ["logical_bytes", "would_free_bytes"].map(|key| listed["snapshots"][at][key].as_u64().unwrap() >> 20)
    };
    assert_eq!([sizes(0), sizes(1)], [[1, 1], [0, 0]]);
    rig.sh("$MENDFS snapshot rm mnt/.snapshots/{one,two}; $MENDFS snapshot rm mnt $PWD/mnt/.snapshots/three/");
    assert!(rig.snapshot_names().is_empty());
    let found =
        |typed: &str| rig.mendfs(&["find", typed, "--in", "mnt", "--json"]).json()["matches"][0]["paths"].clone();
    for typed in ["docs/plan", "./a/docs/plan", "/a/docs/plan", "d*/pl?n"] {
        assert_eq!(found(typed), json!(["/a/docs/plan"]), "{typed}");
    }
    rig.mendfs(&["find", "ocs/plan", "--in", "mnt"]).exits(1);
}

#[test]
fn quiet_commands_say_nothing_unless_something_is_wrong_or_asked_for() {
    let rig = Rig::new();
    let ran =
        rig.sh("m() { $MENDFS \"$@\" -q; }; m init store; m mount store mnt; echo text >mnt/file; m set mnt --parity 6
        m snapshot create mnt; m snapshot create mnt; m snapshot prune mnt --keep-last 1; m scrub mnt; m reclaim mnt
        m mirror mnt --volume copy; m publish mnt --catalog catalog; m health mnt; m sync mnt; m unmount mnt");
    assert_eq!(ran.stdout + &ran.stderr, "");
    rig.mendfs(&["-q", "snapshot", "list", "store"]).exits(0).says("auto-");
    assert_eq!(rig.mendfs(&["-q", "health", "--json", "store"]).json()["status"], "ok");
    rig.sh("rm store/packs/*.biff");
    rig.mendfs(&["-q", "health", "store"]).exits(1).says("WARNING");
    rig.mendfs(&["-q", "scrub", "store"]).exits(1).says(".biff");
}
