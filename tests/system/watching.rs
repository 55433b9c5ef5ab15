//! What an admin can see: `status`, the log, the metrics, and backups that have stopped.

use std::fs;

use serde_json::{Value, json};

use crate::damage::{holding, overwrite};
use crate::rig::{MIB, Rig, noise, wait_until};

fn status(rig: &Rig) -> Value {
    rig.mendfs(&["status", "--json", "store"]).exits(0).json()
}

#[test]
fn status_shows_a_running_scrub_the_rates_and_the_cache() {
    let rig = holding(4, MIB);
    assert_eq!((&status(&rig)["mounted"], &status(&rig)["tasks"]), (&json!(false), &json!([])));
    rig.mount(&[]);
    assert_eq!(status(&rig)["cache"]["hit_rate"], Value::Null);
    rig.sh("cat mnt/* >/dev/null");
    assert!(status(&rig)["cache"]["misses"].as_u64() > Some(0));
    wait_until("a rate shows", || {
        rig.write("new", &noise(1, MIB));
        status(&rig)["rates"]["written_bytes_per_second"].as_u64() > Some(0)
    });
    let seen = rig.sh("$MENDFS scrub --limit 200K mnt &>/dev/null & trap 'kill $!' EXIT
        { $MENDFS status --watch --json mnt || true; } | grep -m1 '\"name\":\"scrub\",\"done\":[1-9]'");
    let scrub = seen.json()["tasks"].as_array().unwrap().iter().find(|it| it["name"] == "scrub").unwrap().clone();
    assert!(scrub["done"].as_u64() < scrub["total"].as_u64() && scrub["total"].as_u64() > Some(4 << 20), "{scrub}");
    wait_until("the scrub has ended", || !status(&rig)["tasks"].to_string().contains("scrub"));
    assert!(rig.log().contains("stopped"), "{}", rig.log());
}

#[test]
fn status_and_the_log_tell_of_the_daemons_work_with_its_amounts() {
    let rig = Rig::mounted();
    rig.write("file", &noise(1, 3 * MIB));
    rig.sh("$MENDFS scrub mnt; $MENDFS mirror mnt --volume copy; rm mnt/file; $MENDFS reclaim mnt");
    rig.sh("$MENDFS set mnt --snapshot-every 1s --keep-last 1");
    wait_until("the daemon has pruned", || {
        rig.write("file", b"changed");
        rig.log().contains("pruned")
    });
    let copy = format!("MiB to {}/copy", rig.dir.display());
    for words in ["a scrub checked 3.", &copy, "freed 3.", "took the snapshot auto-", "pruned the snapshot auto-"] {
        rig.mendfs(&["status", "mnt"]).exits(0).says(words);
        assert!(rig.log().contains(words), "no {words:?} in {}", rig.log());
    }
}

#[test]
fn health_warns_of_backups_and_mirrors_that_have_stopped() {
    let rig = holding(1, MIB);
    let health = |age: &str| rig.mendfs(&["health", "store", "--max-age", age]);
    health("1d").exits(1).says("there is no snapshot");
    rig.sh("$MENDFS snapshot create store --time \"$(date -Is -d '2 days ago')\"");
    health("daily").exits(1).says("the newest snapshot is too old");
    health("3d").exits(0);
    rig.mendfs(&["health", "store"]).exits(0);
    let yesterday = (jiff::Timestamp::now() - jiff::SignedDuration::from_hours(30)).to_string();
    rig.mendfs_at(&yesterday, &["mirror", "store", "--volume", "copy"]).exits(0);
    rig.snapshot("new");
    health("26h").exits(1).says("/copy is too old");
    rig.sh("$MENDFS mirror store");
    health("26h").exits(0);
}

#[test]
fn acknowledging_ends_the_warning_until_the_next_repair() {
    let rig = holding(1, MIB);
    for _ in 0..2 {
        overwrite(&rig.packs()[0], 5000, b"rot");
        rig.mendfs(&["scrub", "store"]).exits(1);
        rig.mendfs(&["health", "store"]).exits(1).says("--acknowledge");
        rig.mendfs(&["health", "store", "--acknowledge"]).exits(0);
        rig.mendfs(&["health", "store"]).exits(0);
    }
    rig.mendfs(&["scrub", "store"]).exits(0);
    fs::remove_file(&rig.packs()[0]).unwrap();
    rig.mendfs(&["health", "store", "--acknowledge"]).exits(2);
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_and_they_agree_with_stats() {
    let rig = Rig::new();
    rig.sh(r#"$MENDFS init store --volume 'odd"\one' two"#);
    rig.mount(&[]);
    rig.write("secret", &noise(1, MIB));
    rig.sh("$MENDFS snapshot create mnt secret --time 2026-02-15T02:00:00Z; $MENDFS mirror mnt --volume copy");
    rig.unmount();
    rig.sh("mv two away");
    let metrics =
        rig.sh("$MENDFS stats --prometheus store >metrics; promtool check metrics <metrics; cat metrics").stdout;
    let values = |name: &str| {
        let lines = metrics.lines().filter(|line| line.starts_with(&format!("mendfs_{name}{{")));
        Vec::from_iter(lines.map(|line| line.rsplit(' ').next().unwrap())).join(" ")
    };
    assert_eq!(values("stored_bytes"), rig.stats()["stored_bytes"].to_string());
    let names = ["logical_bytes", "newest_snapshot_timestamp_seconds", "volume_online", "health_status"];
    assert_eq!(names.map(values), ["1048576", "1771120800", "1 0", "1"]);
    assert!(!metrics.contains("secret") && metrics.lines().all(|line| line.starts_with(['#', 'm'])));
}
