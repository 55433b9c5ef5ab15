//! `publish` and `find`, with real stores.

use std::collections::BTreeMap;
use std::fs;
use std::net::TcpListener;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use crate::rig::{Rig, wait_until};

/// The paths in each store that matches, or null for one that is only probable.
fn find(rig: &Rig, args: &[&str]) -> Value {
    let ran = rig.mendfs(&[&["find", "--json"], args].concat());
    let matches = ran.json()["matches"].as_array().unwrap().clone();
    ran.exits(matches.is_empty().into());
    let entry = |found: &Value| {
        assert_eq!(found["certain"], found["paths"] != json!([]));
        let paths = if found["certain"] == true { found["paths"].clone() } else { Value::Null };
        (found["store"].as_str().unwrap().to_owned(), paths)
    };
    Value::Object(matches.iter().map(entry).collect())
}

fn paths_in(rig: &Rig, target: &str, args: &[&str]) -> Vec<String> {
    let ran = rig.mendfs(&[&["find", "--in", target], args].concat());
    let code = ran.stdout.is_empty().into();
    ran.exits(code).stdout.lines().map(str::to_owned).collect()
}

fn published(script: &str) -> Rig {
    let rig = Rig::mounted();
    rig.sh(script);
    rig.mendfs(&["publish", "mnt", "--catalog", "catalog", "--label", "disk"]).exits(0);
    rig
}

fn is_found(rig: &Rig, name: &str) -> bool {
    find(rig, &[name, "--catalog", "catalog"]) != json!({})
}

/// What the filter alone says.
fn is_probable(rig: &Rig, name: &str) -> bool {
    rig.sh("mv store away");
    let is_probable = is_found(rig, name);
    rig.sh("mv away store");
    is_probable
}

fn objects(rig: &Rig) -> String {
    rig.sh("find catalog -type f -printf '%p %i %T@\n' | sort").stdout
}

fn three_stores_answer(catalog: &str) {
    let rigs = BTreeMap::from(["mounted", "moved", "unmounted"].map(|label| (label, Rig::mounted())));
    for (label, rig) in &rigs {
        rig.sh(&format!("mkdir mnt/{label}-docs; touch mnt/{label}-docs/Report.pdf mnt/only-{label}"));
        rig.mendfs(&["publish", "store", "--catalog", catalog, "--label", label, "--group", "shelf"]).exits(0);
        rig.write(format!("later-{label}"), b"");
    }
    let rig = &rigs["mounted"];
    rig.mendfs(&["sync", "mnt"]).exits(0);
    rigs["unmounted"].unmount();
    rigs["moved"].unmount();
    rigs["moved"].sh("mv store elsewhere");

    let search = |args: &[&str]| find(rig, &[args, &["--catalog", catalog]].concat());
    let mut everywhere =
        json!({"mounted": ["/mounted-docs/Report.pdf"], "moved": null, "unmounted": ["/unmounted-docs/Report.pdf"]});
    assert_eq!(search(&["Report.pdf"]), everywhere);
    assert_eq!(search(&["-i", "REPORT.PDF"]), everywhere);
    assert_eq!(search(&["report.pdf"]), json!({"moved": null}));
    for when in ["only", "later"] {
        for label in rigs.keys() {
            let paths = if *label == "moved" { Value::Null } else { json!([format!("/{when}-{label}")]) };
            assert_eq!(search(&[&format!("{when}-{label}")]), json!({*label: paths}));
        }
    }
    let absent = rig.mendfs(&["find", "absent", "--catalog", catalog, "--json"]).exits(1).json();
    assert_eq!((&absent["matches"], &absent["filters_read"]), (&json!([]), &json!(1)));
    rig.mendfs_at("2100-01-01T00:00Z", &["find", "Report.pdf", "--catalog", catalog])
        .says("mounted: /mounted-docs/Report.pdf\nmoved: probable, by a filter ")
        .says(&format!("w old; out of reach at {}\n", rigs["moved"].store.display()));

    everywhere.as_object_mut().unwrap().remove("moved");
    assert_eq!(search(&["*.pdf"]), everywhere);
    let glob = rig.mendfs(&["find", "*.pdf", "--catalog", catalog, "--json"]).says("\"moved\" is out of reach");
    assert_eq!(glob.json()["unsearched"], json!(["moved"]));

    // Another disk in its place is not taken for it.
    rigs["moved"].mendfs(&["init", "store"]).exits(0);
    assert_eq!(search(&["only-moved"]), json!({"moved": null}));
    rigs["moved"].mendfs(&["sync", "elsewhere"]).exits(0);
    assert_eq!(search(&["only-moved"]), json!({"moved": ["/only-moved"]}));

    rigs["moved"].mendfs(&["publish", "elsewhere", "--catalog", catalog, "--withdraw"]).exits(0);
    rigs["moved"].mendfs(&["sync", "elsewhere"]).exits(0);
    assert_eq!(search(&["Report.pdf"]), everywhere);
}

#[test]
fn a_mounted_an_unmounted_and_a_moved_store_answer_through_a_folder() {
    three_stores_answer(Rig::new().dir.join("catalog").to_str().unwrap());
}

#[test]
#[ignore = "needs an S3 server: run it under scripts/with-s3"]
fn a_mounted_an_unmounted_and_a_moved_store_answer_through_s3() {
    let bucket = std::env::var("MENDFS_TEST_BUCKET").expect("run this under scripts/with-s3");
    three_stores_answer(&format!("s3://{bucket}/catalog-{}", std::process::id()));
}

#[test]
fn a_name_stays_in_the_filter_until_its_last_snapshot_goes() {
    let rig = published("touch mnt/kept mnt/deleted; $MENDFS snapshot create mnt s; touch mnt/brief");
    rig.sh("rm mnt/deleted mnt/brief");
    rig.unmount();
    assert_eq!(["kept", "deleted", "brief"].map(|name| is_probable(&rig, name)), [true, true, false]);
    assert_eq!(find(&rig, &["deleted", "--catalog", "catalog"]), json!({"disk": ["/.snapshots/s/deleted"]}));
    rig.mount(&[]);
    rig.sh("$MENDFS sync mnt; $MENDFS snapshot delete mnt s");
    rig.unmount();
    assert_eq!(["kept", "deleted"].map(|name| is_probable(&rig, name)), [true, false]);
}

#[test]
fn the_daemon_publishes_new_names_by_itself_and_only_new_names() {
    let rig = published("touch mnt/old");
    rig.write("new", b"");
    wait_until("the new name is in the catalog", || is_found(&rig, "new"));
    rig.sh("$MENDFS sync mnt; mv catalog away; echo more >>mnt/old; $MENDFS snapshot create mnt");
    assert_eq!(rig.mendfs(&["sync", "mnt"]).exits(0).stderr, "");
    assert_eq!(rig.mendfs(&["unmount", "mnt"]).exits(0).stderr, "");
}

#[test]
fn a_catalog_that_is_away_is_a_warning_and_catches_up() {
    let rig = published("touch mnt/old");
    rig.sh("mv catalog away; touch mnt/new");
    rig.mendfs(&["sync", "mnt"]).exits(0).says("may lack new names");
    rig.mendfs(&["unmount", "mnt"]).exits(0).says("may lack new names");
    rig.mendfs(&["find", "old", "--catalog", "catalog"]).exits(2).says("does not exist");
    rig.sh("mv -T away catalog");
    assert!(is_found(&rig, "old") && !is_found(&rig, "new"));
    rig.mount(&[]);
    wait_until("the catalog has caught up", || is_found(&rig, "new"));

    rig.sh("mv catalog away");
    rig.mendfs(&["publish", "mnt", "--catalog", "catalog", "--withdraw"]).exits(1).says("stopped publishing");
    rig.write("newer", b"");
    assert_eq!(rig.mendfs(&["sync", "mnt"]).exits(0).stderr, "");
}

#[test]
fn a_catalog_that_hangs_holds_up_no_call_and_no_unmount() {
    let rig = published("touch mnt/old");
    // The catalog moves to a filesystem whose daemon then stops.
    let share = Rig::mounted();
    rig.sh(&format!("mv catalog {0}; ln -s {0}/catalog catalog", share.mnt.display()));
    share.signal("STOP");
    rig.write("new", b"");
    rig.mendfs(&["sync", "mnt"]).exits(0).says("has not answered");
    rig.sh("echo data >mnt/more; sync mnt/more; $MENDFS snapshot create mnt s");
    rig.mendfs(&["unmount", "mnt"]).exits(0).says("has not answered");
    assert_eq!(rig.wait_for_daemon(), Some(0));
    assert_eq!(paths_in(&rig, "store", &["more"]), ["/more", "/.snapshots/s/more"]);
}

#[test]
fn a_publication_that_fails_is_not_remembered() {
    let rig = Rig::mounted();
    for (catalog, code, words) in [("no/such/folder", 1, "no/such"), ("mnt/c", 2, "inside"), ("store/c", 2, "inside")] {
        rig.mendfs(&["publish", "mnt", "--catalog", catalog]).exits(code).says(words);
    }
    rig.sh("mkdir mnt/part");
    rig.mendfs(&["publish", "mnt/part", "--catalog", "catalog"]).exits(2).says("whole store");
    rig.unmount();
    let closed = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let keys = format!("AWS_ACCESS_KEY_ID=k AWS_SECRET_ACCESS_KEY=s AWS_ENDPOINT_URL_S3=http://{closed}");
    rig.run("bash", &["-c", &format!("{keys} $MENDFS publish store --catalog s3://bucket")])
        .exits(1)
        .says("not answer");
    assert_eq!(rig.sh(&format!("{keys} $MENDFS sync store")).stderr, "");
}

#[test]
fn publishing_again_keeps_the_label_and_a_read_only_store_can_publish() {
    let rig = published("touch mnt/file");
    let again = |args: &[&str]| {
        let json =
            rig.mendfs(&[&["publish", "store", "--catalog", "catalog", "--json"], args].concat()).exits(0).json();
        json!([json["label"], json["group"], json["names"]])
    };
    assert_eq!(again(&["--group", "g"]), json!(["disk", "g", 1]));
    assert_eq!(again(&["--label", "attic"]), json!(["attic", "g", 1]));
    assert_eq!(again(&["--group", ""]), json!(["attic", null, 1]));
    let before = objects(&rig);
    rig.unmount();
    rig.mount(&["-o", "ro"]);
    rig.mendfs(&["publish", "mnt", "--catalog", "second", "--label", "once"]).exits(0).says("read-only");
    assert_eq!(find(&rig, &["file", "--catalog", "second"]), json!({"once": ["/file"]}));
    assert_eq!(objects(&rig), before);
}

#[test]
fn a_damaged_filter_is_reported_and_its_store_counted_as_possible() {
    let rig = published("touch mnt/file");
    rig.unmount();
    rig.sh("for link in catalog/*/stores/*.link.*; do printf xx | dd of=$link bs=1 seek=9 conv=notrunc; done");
    rig.mendfs(&["find", "file", "--catalog", "catalog"]).exits(0).says("disk: /file").says("is damaged");
    assert!(!is_found(&rig, "absent"));
    rig.sh("mv store away");
    rig.mendfs(&["find", "absent", "--catalog", "catalog"]).exits(0).says("disk: possible");
    rig.sh("mv away store; $MENDFS publish store --catalog catalog");
    assert!(is_probable(&rig, "file") && !is_probable(&rig, "absent"));
}

#[test]
fn a_file_that_is_moved_about_never_leaves_the_filter() {
    let rig = published("cd mnt; mkdir first many last; touch first/rover; seq 20000 | (cd many; xargs touch)");
    let (is_done, places) = (AtomicBool::new(false), ["first/rover", "last/rover"].map(|path| rig.mnt.join(path)));
    let counts: Vec<Value> = std::thread::scope(|scope| {
        scope.spawn(|| {
            for turn in (0..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                fs::rename(&places[turn % 2], &places[1 - turn % 2]).unwrap();
                fs::File::open(&rig.mnt).unwrap().sync_all().unwrap();
            }
        });
        let ran = Vec::from_iter((0..30).map(|_| rig.mendfs(&["publish", "mnt", "--catalog", "catalog", "--json"])));
        is_done.store(true, Ordering::Relaxed);
        ran.iter().filter(|ran| ran.code != 11).map(|ran| ran.json()["names"].clone()).collect()
    });
    assert!(counts.len() > 20 && counts.iter().all(|names| names == 20_004), "{counts:?}");
}

#[test]
fn find_in_a_store_agrees_with_find_on_its_mount() {
    let rig = Rig::mounted();
    rig.sh("cd mnt; mkdir -p a/b many; touch a/b/x.txt a/X.TXT .hidden; ln a/b/x.txt hard.txt; ln -s a link.txt
            seq 5000 | (cd many; xargs touch); $MENDFS snapshot create . one
            mv a/b c; rm a/X.TXT many/7*; $MENDFS snapshot create . two; mv c/x.txt c/y.txt");
    for target in ["mnt/a", "store"] {
        for (flag, glob) in [("", "x.txt"), ("-i", "x.txt"), ("", "*.txt"), ("", "[6-7]?"), ("", "*"), ("", "none")] {
            let test = if flag.is_empty() { "-name" } else { "-iname" };
            let theirs = rig.sh(&format!(
                "cd mnt; for root in . ./.snapshots/*; do find $root -mindepth 1 {test} '{glob}' | LC_ALL=C sort; done | cut -c2-"
            ));
            if target == "store" {
                rig.unmount();
            }
            let ours = paths_in(&rig, target, &Vec::from_iter([flag, glob].into_iter().filter(|arg| !arg.is_empty())));
            assert!(ours.iter().eq(theirs.stdout.lines()), "{glob}: {ours:?}");
            if target == "store" {
                rig.mount(&[]);
            }
        }
    }
}

#[test]
fn odd_names_are_found_and_shown_safely() {
    let rig = published(r"cd mnt; touch $'cafe\xcc\x81' $'bad\xff' $'bell\a'");
    assert_eq!(find(&rig, &["-i", "CAF\u{c9}", "--catalog", "catalog"]), json!({"disk": ["/cafe\u{301}"]}));
    rig.sh(r"$MENDFS find $'bad\xff' --catalog catalog --json").says(r#""/bad\udcff""#);
    assert_eq!(paths_in(&rig, "mnt", &["b*"]), [r"/bad\xff", r"/bell\u{7}"]);
    for args in [&["/", "--in", "mnt"][..], &["x"], &["x", "--in", "none"], &["x", "--in", "mnt", "--catalog", "c"]] {
        rig.mendfs(&[&["find"], args].concat()).exits(2);
    }
}
