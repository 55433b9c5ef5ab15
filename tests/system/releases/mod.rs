//! Stores that releases wrote still open, and a store of a later version is left alone.
//!
//! `scripts/make-fixtures` made the archives. If a test fails, fix the code and not the archive.

mod first;
mod second;
mod upgrading;

use std::fs;
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::rig::Rig;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

/// Takes a name such as `format-1/plain`. Later commands get the store's password, if it has one.
fn unpack(name: &str) -> Rig {
    let mut rig = Rig::new();
    rig.run("tar", &["--no-same-owner", "-xzf", &format!("{FIXTURES}/{name}.tar.gz")]).exits(0);
    if rig.dir.join("password").exists() {
        rig.give_password();
    }
    rig
}

/// The copy goes too, or it would undo the change.
fn edit_control_file(rig: &Rig, edit: impl FnOnce(&mut Value)) {
    let path = rig.store.join("mendfs.json");
    let mut control: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    edit(&mut control);
    fs::write(path, control.to_string()).unwrap();
    rig.sh("rm store/mendfs.biff");
}

/// Tells the store's folder where its volumes were unpacked.
fn readdress(rig: &Rig, count: usize) {
    let volumes = Vec::from_iter((1..=count).map(|number| rig.dir.join(format!("volume-{number}"))));
    edit_control_file(rig, |control| control["volumes"]["addresses"] = json!(volumes));
}

/// Replaces the store's folder with one that is attached to the volumes that a pattern names.
#[track_caller]
fn attach(rig: &Rig, volumes: &str) {
    rig.sh(&format!("rm -r store; $MENDFS attach store --volume {volumes}"));
}

/// Mounts, and compares every file of the live tree and of each snapshot with the archive's lists.
#[track_caller]
fn check(rig: &Rig, options: &str) {
    rig.mount(&["--no-create", "-o", options]);
    let views =
        rig.sh("{ find mnt/.snapshots -mindepth 1 -maxdepth 1 -type d -printf '%f\n'; echo live; } | sort").stdout;
    assert_eq!(views, rig.sh("ls expected | sort").stdout);
    for view in views.lines() {
        let root = if view == "live" { "mnt".to_owned() } else { format!("mnt/.snapshots/{view}") };
        rig.sh(&format!("bash '{FIXTURES}/describe' {root} | diff -a expected/{view} -"));
        let mut value = [0; 16];
        let len = rustix::fs::getxattr(rig.dir.join(root).join("table"), "user.colour", &mut value).unwrap();
        assert_eq!(&value[..len], b"blue");
    }
    rig.unmount();
}

#[track_caller]
fn scrubs_clean(rig: &Rig) {
    assert_eq!(rig.mendfs(&["scrub", "store", "--json"]).exits(0).json()["complete"], true);
}

#[track_caller]
fn opens_with_and_without_its_index(rig: &Rig) {
    check(rig, "ro");
    rig.sh("rm store/index.db; rm -f store/index.db-wal");
    check(rig, "rw");
    scrubs_clean(rig);
}

/// Only summaries tell what the chunks of a pack that is away have saved.
#[track_caller]
fn rebuilds_its_index_without(rig: &Rig, packs: &[PathBuf]) {
    let saved = rig.stats()["saved"].clone();
    let away = |pack: &PathBuf| rig.dir.join(pack.file_name().unwrap());
    packs.iter().for_each(|pack| fs::rename(pack, away(pack)).unwrap());
    rig.sh("rm store/index.db");
    assert_eq!(rig.stats()["saved"], saved);
    packs.iter().for_each(|pack| fs::rename(away(pack), pack).unwrap());
    check(rig, "rw");
}

/// The features that a plain store has listed, as its index repeats them.
fn features(rig: &Rig) -> Vec<String> {
    let query =
        "mkdir look; cp store/index.db* look; sqlite3 look/index.db 'select hex(summary) from summary'; rm -r look";
    let list = rig.sh(&format!(r#"{{ {query}; }} | basenc -d --base16 | grep -ao '"features":\[[^]]*]'"#)).stdout;
    serde_json::from_str(list.split_once(':').unwrap().1).unwrap()
}

/// A store, its mirror on three folders, and a catalog with the name `late`.
fn a_mirror_and_a_catalog_stay_in_use(name: &str) {
    let rig = unpack(name);
    let find = |name: &str| rig.mendfs(&["find", name, "--catalog", "catalog", "--json"]).json()["matches"].clone();
    assert_eq!((&find("late")[0]["store"], &find("late")[0]["certain"]), (&json!("blue disk"), &json!(false)));
    assert_eq!(find("later"), json!([]));
    opens_with_and_without_its_index(&rig);

    rig.sh("rm store/packs/*; $MENDFS scrub store --from mirror-* || [ $? = 1 ]");
    check(&rig, "rw");
    rig.sh(&format!(
        "$MENDFS mount store mnt; echo new >mnt/later
        bash '{FIXTURES}/describe' mnt >expected/live; $MENDFS unmount mnt
        $MENDFS publish store --catalog catalog --label 'blue disk' --group shelf
        $MENDFS mirror store --no-create --volume mirror-*"
    ));
    assert_eq!(find("later")[0]["paths"], json!(["/later"]));
    attach(&rig, "mirror-[13]");
    check(&rig, "ro");

    let rig = unpack(name);
    attach(&rig, "mirror-[23]");
    check(&rig, "ro");
}
