//! `du`, `set` and `health`, and how commands take their target.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use serde_json::json;

use crate::rig::{KIB, MIB, Rig, noise, wait_until};

fn freed(rig: &Rig, paths: &[&str]) -> u64 {
    rig.mendfs(&[&["du", "--json"], paths].concat()).exits(0).json()["total"]["freed_bytes"].as_u64().unwrap()
}

/// Asserts that `du` foretells what `delete` frees, and that this is about `mebibytes`.
#[track_caller]
fn assert_frees(rig: &Rig, paths: &[&str], delete: &str, mebibytes: usize) {
    let size = || rig.mendfs(&["reclaim", "--json", "mnt"]).exits(0).json()["stored_bytes"].as_u64().unwrap();
    let (before, foretold) = (size(), freed(rig, paths));
    rig.sh(delete);
    // The floor is for the journal, which with its copy shrinks by tens of KiB at a checkpoint.
    let (gone, slack) = (before.saturating_sub(size()), (foretold / 10).max(128 * KIB as u64));
    assert!(foretold.abs_diff(gone) <= slack, "du said {foretold}, and {gone} went");
    assert_eq!((foretold as f64 / MIB as f64).round() as usize, mebibytes);
}

fn slightly_changed(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.iter_mut().step_by(8 * KIB).for_each(|byte| *byte ^= 1);
    bytes
}

#[test]
fn du_foretells_what_deleting_files_frees() {
    let rig = Rig::mounted();
    fs::create_dir(rig.mnt.join("folder")).unwrap();
    for (seed, name) in [(1, "unique"), (2, "a"), (2, "b"), (2, "folder/c"), (3, "folder/linked"), (4, "base")] {
        rig.write(name, &noise(seed, 2 * MIB));
    }
    rig.write("delta", &slightly_changed(noise(4, 2 * MIB)));
    rig.sh("ln mnt/folder/linked mnt/link; ln -s unique mnt/symlink");
    let both = rig.mendfs(&["du", "--json", "mnt/folder", "mnt/link", "mnt/folder/c"]).exits(0).json();
    assert_eq!([&both["paths"][0]["logical_bytes"], &both["total"]["logical_bytes"]], [4 * MIB; 2]);

    assert_frees(&rig, &["mnt/symlink"], "rm mnt/symlink", 0);
    assert_frees(&rig, &["mnt/unique"], "rm mnt/unique", 2);
    assert_frees(&rig, &["mnt/a"], "rm mnt/a", 0);
    assert!(freed(&rig, &["mnt/folder"]) < KIB as u64 * 16);
    assert_frees(&rig, &["mnt/b", "mnt/folder/", "mnt/link"], "rm -r mnt/{b,folder,link}", 4);
    assert_frees(&rig, &["mnt/base"], "rm mnt/base", 0);
    assert_frees(&rig, &["mnt/delta"], "rm mnt/delta", 2);
}

#[test]
fn du_foretells_what_deleting_snapshots_frees() {
    let rig = Rig::mounted();
    rig.write("shared", &noise(1, 2 * MIB));
    for (seed, name) in [(2, "one"), (3, "two"), (3, "three")] {
        rig.write("file", &noise(seed, 2 * MIB));
        rig.snapshot(name);
    }
    assert_frees(&rig, &["mnt/file"], "rm mnt/file", 0);
    assert_eq!(freed(&rig, &["mnt/.snapshots/one/file"]), 0);
    assert_eq!(freed(&rig, &["mnt/.snapshots"]) / MIB as u64, 4);
    assert_eq!(freed(&rig, &["mnt", "mnt/.snapshots"]) / MIB as u64, 6);
    assert_eq!(freed(&rig, &["mnt/.snapshots/two"]) / MIB as u64, 0);
    assert_frees(&rig, &["mnt/.snapshots/one"], "$MENDFS snapshot delete mnt one", 2);
    let mounted = freed(&rig, &["mnt/.snapshots/two", "mnt/.snapshots/three"]);
    rig.unmount();
    assert_eq!(freed(&rig, &["store/.snapshots/two", "store/.snapshots/three"]), mounted);
    rig.mount(&[]);
    assert_frees(&rig, &["mnt/.snapshots/two", "mnt/.snapshots/three"], "$MENDFS snapshot delete mnt two three", 2);
}

#[test]
fn du_does_not_count_what_has_just_been_deleted_as_a_holder() {
    let rig = Rig::mounted();
    ["old", "file"].iter().for_each(|name| rig.write(name, &noise(1, MIB)));
    rig.sh(
        "$MENDFS snapshot create mnt s; rm mnt/old; cp mnt/file mnt/copy; rm mnt/copy; $MENDFS snapshot delete mnt s",
    );
    assert!(freed(&rig, &["mnt/file"]) > MIB as u64);
    rig.mendfs(&["du", "mnt/old"]).exits(1).says("No such file");
    rig.mendfs(&["du", "."]).exits(10);
}

#[test]
fn set_changes_how_new_data_is_stored_and_the_old_stays_readable() {
    let rig = Rig::mounted();
    let text = |seed| noise(seed, MIB).iter().map(|byte| b'a' + byte % 4).collect::<Vec<u8>>();
    let files = [text(1), text(2), slightly_changed(text(2)), slightly_changed(text(1))];
    let flags = ["", "--compress none", "--no-delta", "--delta --chunk-size 33k"];
    let mut costs = Vec::new();
    for (at, (bytes, flags)) in files.iter().zip(flags).enumerate() {
        rig.sh(&format!("$MENDFS set mnt {flags}"));
        rig.write(at.to_string(), bytes);
        costs.push(freed(&rig, &[&format!("mnt/{at}")]) as usize * 2 / MIB);
    }
    assert_eq!(costs, [0, 2, 2, 0], "in halves of the file's size");
    rig.unmount();
    fs::remove_file(rig.store.join("index.db")).unwrap();
    rig.mount(&[]);
    files.iter().enumerate().for_each(|(at, bytes)| assert!(rig.read(at.to_string()) == *bytes));
    let settings = rig.mendfs(&["set", "--json", "store"]).exits(0).json();
    assert_eq!([&settings["compress"], &settings["chunk_size"]], [&json!("none"), &json!(33 * KIB)]);
}

fn overwrite_in_first_pack(rig: &Rig, len: usize) {
    File::options().write(true).open(&rig.packs()[0]).unwrap().write_all_at(&noise(9, len), 64 * KIB as u64).unwrap();
}

#[test]
fn the_next_scrub_brings_old_packs_to_the_new_parity() {
    let rig = Rig::mounted();
    rig.write("file", &noise(1, 4 * MIB));
    let percent = || (rig.du("store/packs") as usize - 4 * MIB) * 100 / (4 * MIB);
    rig.sh("$MENDFS sync mnt; $MENDFS set mnt --parity 30%; $MENDFS scrub -n mnt");
    assert!(percent() < 8, "{}", percent());
    rig.mendfs(&["scrub", "mnt"]).exits(0);
    assert!((30..33).contains(&percent()), "{}", percent());
    rig.unmount();
    // Three times what the old parity could mend.
    overwrite_in_first_pack(&rig, 480 * KIB);
    rig.mendfs(&["scrub", "store"]).exits(1);
    rig.sh("$MENDFS set store --parity 2; $MENDFS scrub store");
    assert!(percent() < 5, "{}", percent());
    rig.mount(&[]);
    assert!(rig.read("file") == noise(1, 4 * MIB));
}

#[test]
fn a_bad_setting_is_refused_with_an_example_and_changes_nothing() {
    let rig = Rig::new();
    rig.mendfs(&["init", "store", "--parity", "7 %", "--compress", "ZSTD:9", "--chunk-size", "64 KB"]).exits(0);
    let before = rig.mendfs(&["set", "store"]).exits(0).says("7%").says("zstd:9").says("64.0 KiB").stdout;
    for (flag, value, advice) in [
        ("--parity", "0.05", "such as 5"),
        ("--parity", "101", "1 to 100"),
        ("--compress", "gzip", "lz4"),
        ("--compress", "zstd:99", "zstd:"),
        ("--chunk-size", "32", "4.0 KiB"),
        ("--chunk-size", "32,768", "such as 32K"),
        ("--snapshot-every", "60", "such as 90s"),
        ("--keep-within", "6M", "6mo"),
    ] {
        rig.mendfs(&["set", "store", "--no-delta", flag, value]).exits(2).says(advice);
    }
    assert_eq!(rig.mendfs(&["set", "store"]).stdout, before);
}

#[test]
fn a_command_that_deletes_or_sets_takes_only_the_store_or_the_root() {
    let rig = Rig::mounted();
    rig.sh("mkdir mnt/sub; ln -s mnt/sub inner; $MENDFS snapshot create mnt/sub s");
    for target in ["mnt/sub", "inner", "mnt/.snapshots", "mnt/.snapshots/s"] {
        rig.mendfs(&["snapshot", "delete", target, "s"]).exits(2).says("whole store");
        rig.mendfs(&["snapshot", "prune", target, "--keep-last", "1"]).exits(2).says("whole store");
        rig.mendfs(&["set", target, "--parity", "9"]).exits(2).says("whole store");
        rig.mendfs(&["set", target]).exits(0).says("5%");
    }
    rig.mendfs(&["set", "mnt/missing", "--parity", "9"]).exits(10);
    assert_eq!(rig.snapshot_names(), ["s"]);
}

#[test]
fn every_spelling_of_a_path_reaches_the_same_store() {
    let rig = Rig::new();
    let (store, dir) = ("my store, é\\1", "my files\t#2");
    rig.mendfs(&["mount", &format!("{store}/"), &format!("./{dir}//")]).exits(0);
    fs::create_dir(rig.dir.join(dir).join("sub")).unwrap();
    std::os::unix::fs::symlink(store, rig.dir.join("to-store")).unwrap();
    std::os::unix::fs::symlink(dir, rig.dir.join("to-dir")).unwrap();
    let spellings =
        [store, dir, "to-store", "to-store/", "to-dir", "to-dir/.", "to-dir/sub/..", "./to-dir/.snapshots/.."];
    let ran: Vec<_> = spellings.iter().map(|target| rig.mendfs(&["set", target, "--parity", "9"])).collect();
    let sizes = ["to-dir", "to-dir/", "to-dir/sub/", "to-store/sub"].map(|path| rig.mendfs(&["du", path]));
    rig.mendfs(&["unmount", "to-dir/"]).exits(0);
    ran.into_iter().chain(sizes).for_each(|ran| drop(ran.exits(0)));
    rig.mendfs(&["set", "to-store"]).exits(0).says("9%");
}

#[test]
fn health_is_one_line_and_cannot_tell_without_a_store() {
    let rig = Rig::mounted();
    assert_eq!(rig.mendfs(&["health", "mnt"]).exits(0).says("OK: ").stdout.lines().count(), 1);
    assert_eq!(rig.mendfs(&["health", "--json", "mnt"]).exits(0).json(), json!({"status": "ok", "concerns": []}));
    assert_eq!(rig.mendfs(&["health", "no\nwhere"]).exits(3).says("UNKNOWN: ").stdout.lines().count(), 1);
    rig.mendfs(&["health"]).exits(3);
    rig.signal("KILL");
    rig.wait_for_daemon();
    rig.mendfs(&["health", "mnt"]).exits(3).says("has died");
}

#[test]
fn health_warns_of_an_overdue_scrub_until_one_completes() {
    let rig = Rig::new();
    rig.mendfs_at("2030-01-01T00:00Z", &["init", "store"]).exits(0);
    rig.mendfs_at("2030-02-04T00:00Z", &["health", "store"]).exits(0);
    rig.mendfs_at("2030-02-05T00:00Z", &["scrub", "-n", "store"]).exits(0);
    rig.mendfs_at("2030-02-05T00:00Z", &["health", "store"]).exits(1).says("no scrub for 35 days");
    rig.mendfs_at("2030-02-05T00:00Z", &["scrub", "store"]).exits(0);
    rig.mendfs_at("2030-03-11T00:00Z", &["health", "store"]).exits(0).says("2030-02-05");
    rig.mendfs_at("2030-03-12T00:00Z", &["health", "store"]).exits(1);
}

#[test]
fn health_warns_for_a_week_after_a_read_has_repaired_damage() {
    let rig = Rig::mounted();
    rig.write("file", &noise(1, MIB));
    rig.unmount();
    overwrite_in_first_pack(&rig, 100);
    rig.mount(&[]);
    rig.mendfs(&["health", "mnt"]).exits(0);
    assert!(rig.read("file") == noise(1, MIB));
    rig.mendfs(&["health", "mnt"]).exits(1).says("WARNING: damage was repaired");
    rig.unmount();
    let in_days = |days: i64| (jiff::Timestamp::now() + jiff::SignedDuration::from_hours(24 * days + 1)).to_string();
    rig.mendfs_at(&in_days(6), &["health", "store"]).exits(1);
    rig.mendfs_at(&in_days(7), &["health", "store"]).exits(0);
}

#[test]
fn files_lost_inside_snapshots_are_named_and_keep_health_critical_until_they_go() {
    let rig = Rig::mounted();
    rig.sh("mkdir mnt/folder");
    rig.write("folder/file", &noise(1, MIB));
    rig.sh("$MENDFS snapshot create mnt one; mv mnt/folder mnt/moved; $MENDFS snapshot create mnt two");
    rig.unmount();
    overwrite_in_first_pack(&rig, 512 * KIB);
    rig.mount(&[]);
    let lost = || rig.mendfs(&["scrub", "--json", "mnt"]).exits(4).json()["lost_files"].clone();
    assert_eq!(lost(), json!(["/.snapshots/one/folder/file", "/.snapshots/two/moved/file", "/moved/file"]));
    rig.mendfs(&["health", "mnt"]).exits(2).says("CRITICAL: lost files: 1");
    rig.sh("rm mnt/moved/file; $MENDFS snapshot delete mnt one");
    rig.run("cp", &["mnt/.snapshots/two/moved/file", "mnt/copy"]).exits(1).says("Input/output error");
    rig.sh("rm mnt/copy");
    assert_eq!(lost(), json!(["/.snapshots/two/moved/file"]));
    rig.mendfs(&["health", "mnt"]).exits(2);
    rig.sh("$MENDFS snapshot delete mnt two; $MENDFS reclaim mnt");
    assert_eq!(rig.stats()["lost_file_count"], 0);
    rig.mendfs(&["scrub", "mnt"]).exits(0);
}

#[test]
fn health_warns_while_changes_cannot_be_saved() {
    let rig = Rig::mounted();
    rig.sh("rm -rf store/packs; touch store/packs");
    rig.write("file", &noise(1, 64 * KIB));
    rig.mendfs(&["health", "mnt"]).exits(1).says("changes are not being saved");
    rig.sh("rm store/packs; mkdir -p store/packs");
    wait_until("all is well again", || rig.mendfs(&["health", "mnt"]).code == 0);
    rig.remount();
    assert!(rig.read("file") == noise(1, 64 * KIB));
}

#[test]
#[ignore = "needs root"]
fn health_warns_while_the_disk_has_little_space() {
    let rig = Rig::new();
    rig.sh("mkdir store; mount -t tmpfs -o size=64m tmpfs store");
    rig.mount(&[]);
    rig.mendfs(&["health", "mnt"]).exits(0);
    rig.write("file", &noise(1, 51 * MIB));
    rig.mendfs(&["health", "mnt"]).exits(1).says("little space");
    rig.sh("rm mnt/file; $MENDFS reclaim mnt");
    rig.mendfs(&["health", "mnt"]).exits(0);
}
