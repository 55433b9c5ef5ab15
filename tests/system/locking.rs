//! A locked snapshot stays.

use serde_json::{Value, json};

use crate::rig::{Rig, wait_until};

const DAY: i64 = 24 * 3600;

/// In seconds from now.
fn lock_of(rig: &Rig, name: &str) -> Option<i64> {
    let listed = rig.mendfs(&["snapshot", "list", "--json", "store"]).exits(0).json();
    let snapshot = listed["snapshots"].as_array().unwrap().iter().find(|it| it["name"] == name).unwrap();
    let until: jiff::Timestamp = snapshot["locked_until"].as_str()?.parse().unwrap();
    Some(until.as_second() - jiff::Timestamp::now().as_second())
}

fn prune(rig: &Rig) -> Value {
    rig.mendfs(&["snapshot", "prune", "store", "--match", "*", "--keep-last", "1", "--json"]).exits(0).json()
}

#[test]
fn a_lock_only_grows_outlasts_the_index_and_ends_early_only_by_force_while_unmounted() {
    let rig = Rig::mounted();
    ["held", "free", "newest"].into_iter().for_each(|name| rig.snapshot(name));
    for time in ["10d", "30d", "1d"] {
        rig.mendfs(&["snapshot", "lock", "mnt", "held", "--for", time]).exits(0);
    }
    rig.mendfs(&["snapshot", "lock", "mnt", "free", "typo", "--for", "1d"]).exits(1);
    rig.mendfs(&["snapshot", "delete", "mnt", "free", "held"]).exits(1).says("is locked until");
    rig.mendfs(&["snapshot", "unlock", "store", "held", "--force"]).exits(11).says("not mounted");
    rig.sh("! rmdir mnt/.snapshots/held && ! mv mnt/.snapshots/{held,other} && ! mv mnt/.snapshots mnt/other");
    rig.signal("KILL");
    rig.wait_for_daemon();
    rig.sh("$MENDFS unmount mnt; rm store/index.db*");
    assert!((29 * DAY..=30 * DAY).contains(&lock_of(&rig, "held").unwrap()));
    assert_eq!(prune(&rig)["pruned"], json!(["free"]));
    rig.mendfs(&["snapshot", "unlock", "store", "held"]).exits(2);
    rig.mendfs(&["snapshot", "unlock", "store", "held", "--force"]).exits(0);
    assert_eq!(prune(&rig)["pruned"], json!(["held"]));
}

#[test]
fn a_lock_ends_with_its_time() {
    let rig = Rig::mounted();
    rig.snapshot("brief");
    rig.mendfs(&["snapshot", "lock", "mnt", "brief", "--for", "1s"]).exits(0);
    wait_until("the lock has ended", || lock_of(&rig, "brief").is_none());
    rig.mendfs(&["snapshot", "delete", "mnt", "brief"]).exits(0);
}

#[test]
fn a_lock_outlasts_a_flood_of_snapshots_and_a_jump_of_the_clock() {
    let mut rig = Rig::new();
    rig.preload_clock();
    rig.mount(&[]);
    rig.write("file", b"precious");
    rig.sh("$MENDFS set mnt --lock-for 30d");
    let held = rig.sh("$MENDFS snapshot create mnt").stdout.trim().to_owned();
    rig.sh("$MENDFS set mnt --lock-for off --snapshot-every 1s --keep-last 1");
    rig.shift_clock(400 * DAY);
    wait_until("the daemon has pruned twice", || {
        rig.write("file", b"spoilt");
        rig.log().matches("pruned the snapshot").count() >= 2
    });
    rig.mendfs(&["snapshot", "delete", "mnt", &held]).exits(1).says("is locked until");
    assert_eq!(rig.read(format!(".snapshots/{held}/file")), b"precious");

    // Nor does a clock that has jumped back make a new lock short.
    rig.shift_clock(-400 * DAY);
    rig.snapshot("late");
    rig.mendfs(&["snapshot", "lock", "mnt", "late", "--for", "2d"]).exits(0);
    rig.shift_clock(0);
    assert!(lock_of(&rig, "late").unwrap() > DAY);
}
