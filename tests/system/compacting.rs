//! `compact`, on the output of real gzip programs.

use std::fs::File;
use std::os::unix::fs::FileExt;

use serde_json::Value;

use crate::rig::{KIB, MIB, Rig, files_in, wait_until};
use crate::seeded::Rng;

/// Makes the files `in/1`, `in/2` and so on: versions of a table of about 3 MB.
fn make_versions(rig: &Rig, count: u64) {
    let mut rng = Rng::new(1);
    let words = Vec::from_iter((0..900).map(|_| format!("{:x}", rng.next() >> (28 + rng.below(24)))));
    let mut row = |at| format!("{at} {}\n", Vec::from_iter((0..8).map(|_| &*words[rng.below(900)])).join(" "));
    let mut rows = Vec::from_iter((0..50_000).map(&mut row));
    std::fs::create_dir(rig.dir.join("in")).unwrap();
    for version in 1..=count {
        (version as usize..rows.len()).step_by(700).for_each(|at| rows[at] = row(at));
        std::fs::write(rig.dir.join(format!("in/{version}")), rows.concat()).unwrap();
    }
}

fn compact(rig: &Rig, target: &str, flags: &[&str]) -> Value {
    let level = if flags.contains(&"--level") { &[][..] } else { &["--level", "12"] };
    rig.mendfs(&[&["compact", target, "--json"], level, flags].concat()).exits(0).json()
}

#[test]
fn it_shrinks_a_mounted_store_once_and_again_only_at_a_higher_level() {
    let rig = Rig::mounted();
    make_versions(&rig, 3);
    rig.sh("cp in/* mnt; $MENDFS sync mnt");
    let (before, written) = (rig.du("store"), rig.packs());
    assert_eq!(compact(&rig, "mnt/1", &["--older-than", "1h"])["freed_bytes"], 0);
    assert_eq!(rig.packs(), written);

    let first = compact(&rig, "mnt", &["--level", "16"]);
    assert_eq!((&first["stored_bytes"], &first["complete"]), (&rig.stats()["stored_bytes"], &true.into()));
    assert!(first["freed_bytes"].as_u64().unwrap().abs_diff(before - rig.du("store")) < 32 * KIB as u64, "{first}");
    let packs = rig.packs();
    assert_ne!(packs, written);
    rig.unmount();
    for level in ["16", "3"] {
        compact(&rig, "store", &["--level", level]);
        assert_eq!(rig.packs(), packs);
    }
    rig.mendfs(&["compact", "store"]).exits(0).says("freed ");
    assert!(rig.du("store") < before / 100 * 94, "{} of {before}", rig.du("store"));
    rig.mount(&[]);
    rig.sh("diff -r in mnt; $MENDFS scrub mnt");
}

#[test]
fn versions_of_gzip_files_share_their_text_and_read_back_at_any_offset() {
    let rig = Rig::mounted();
    make_versions(&rig, 4);
    rig.sh("gzip -1 in/1; gzip -9 in/2; pigz in/3; gzip in/4
        for version in 1 2 3 4; do cp in/$version.gz mnt/table.gz; $MENDFS snapshot create mnt v$version; done");
    let before = rig.du("store/packs");
    let outcome = compact(&rig, "mnt", &["--inflate"]);
    assert_eq!(outcome["left_gzip_bytes"], 0, "{outcome}");
    assert!(rig.du("store/packs") < before / 5 * 2, "{} of {before}", rig.du("store/packs"));
    assert_eq!(compact(&rig, "mnt", &["--inflate"])["inflated_bytes"], 0);
    rig.unmount();
    rig.sh("rm store/index.db");
    rig.mount(&[]);
    let mut rng = Rng::new(1);
    for version in 1..=4 {
        let original = std::fs::read(rig.dir.join(format!("in/{version}.gz"))).unwrap();
        let file = File::open(rig.mnt.join(format!(".snapshots/v{version}/table.gz"))).unwrap();
        for _ in 0..5 {
            let mut bytes = vec![0; rng.below(9000)];
            let offset = rng.below(original.len() - bytes.len());
            file.read_exact_at(&mut bytes, offset as u64).unwrap();
            assert!(original[offset..].starts_with(&bytes));
        }
        rig.sh(&format!("cmp in/{version}.gz mnt/.snapshots/v{version}/table.gz"));
    }
    rig.sh("for file in mnt/table.gz in/4.gz; do printf edit | dd of=$file bs=1 seek=70000 conv=notrunc; done");
    rig.remount();
    rig.sh("cmp in/4.gz mnt/table.gz; $MENDFS scrub mnt");
}

#[test]
fn odd_and_hostile_streams_come_back_as_they_were_and_take_no_more_room() {
    let rig = Rig::mounted();
    make_versions(&rig, 1);
    rig.sh(r"cd in; head -c 1000000 1 >text; rm 1
        gzip <text | head -c 200000 >cut.gz || true
        gzip -5 <text >damaged.gz; printf 'damage' | dd of=damaged.gz bs=1 seek=150000 conv=notrunc
        split -b 30000 --filter=gzip text >members.gz
        libdeflate-gzip -12 <text >unknown.gz
        (gzip -7 <text; head -c 100000 /dev/urandom) >trailing.gz
        head -c 300M /dev/zero | gzip >bomb.gz
        head -c 300000 /dev/urandom | gzip >noise.gz
        (printf '\x1f\x8b\x08'; head -c 100000 /dev/urandom) >fake.gz
        gzip -4 <text >sparse.gz; truncate -s 1T sparse.gz
        rm text; cp * ../mnt; $MENDFS sync ../mnt");
    let before = rig.du("store");
    let outcome = compact(&rig, "mnt", &["--inflate"]);
    assert!(outcome["inflated_bytes"].as_u64() > Some(MIB as u64 / 2) && outcome["left_gzip_bytes"] != 0, "{outcome}");
    assert!(rig.du("store") < before);
    let again = compact(&rig, "mnt", &["--inflate"]);
    assert_eq!((&again["inflated_bytes"], &again["left_gzip_bytes"]), (&0.into(), &0.into()));
    rig.remount();
    rig.sh("diff -r -x sparse.gz in mnt; cmp -n 2M in/sparse.gz mnt/sparse.gz; $MENDFS scrub mnt");
}

#[test]
fn an_inflated_store_is_encrypted_and_mirrored_at_its_size_and_heals() {
    let mut rig = Rig::mounted();
    make_versions(&rig, 2);
    rig.sh("gzip in/*; cp in/* mnt");
    rig.unmount();
    compact(&rig, "store", &["--inflate"]);
    let compacted = rig.du("store/packs");
    rig.give_password();
    rig.sh("$MENDFS encrypt store; $MENDFS mirror store --volume copy; $MENDFS attach attached --volume copy");
    assert!(rig.du("store/packs") < compacted + compacted / 12, "{} against {compacted}", rig.du("store/packs"));
    rig.mendfs(&["compact", "attached"]).exits(1).says("compact the source");
    rig.sh("rm store/packs/*");
    rig.keyless(&["scrub", "store", "--from", "copy"]).exits(1);
    rig.mount(&[]);
    rig.sh("diff -r in mnt; $MENDFS scrub mnt");
}

#[test]
fn a_reader_on_another_machine_follows_files_that_are_inflated_under_it() {
    let mut rig = Rig::new();
    rig.init_encrypted(&["--volume", "a", "b"]);
    rig.mount(&[]);
    make_versions(&rig, 2);
    rig.sh("gzip in/*; cp in/* mnt; $MENDFS sync mnt
        $MENDFS attach attached --volume a b; $MENDFS mount attached other -o ro");
    let written = files_in(rig.dir.join("a/packs"));
    compact(&rig, "mnt", &["--inflate"]);
    rig.unmount();
    assert!(!written.is_empty() && written.iter().all(|pack| !pack.exists()));
    rig.sh("diff -r in other; $MENDFS unmount other");
}

#[test]
fn a_daemon_that_is_killed_while_it_inflates_loses_nothing() {
    let rig = Rig::mounted();
    make_versions(&rig, 8);
    rig.sh("gzip in/*; cp in/* mnt; $MENDFS sync mnt");
    let before = rig.du("store");
    rig.sh("$MENDFS compact mnt --inflate --level 5 >/dev/null 2>&1 &");
    wait_until("a text is stored", || rig.du("store") > before + 300 * KIB as u64);
    rig.signal("KILL");
    rig.wait_for_daemon();
    rig.sh("fusermount3 -u mnt");
    rig.mount(&[]);
    compact(&rig, "mnt", &["--inflate"]);
    assert!(rig.du("store") < before / 3, "{} of {before}", rig.du("store"));
    rig.sh("diff -r in mnt; $MENDFS scrub mnt");
}

#[test]
fn an_idle_daemon_compacts_what_is_old_enough() {
    let rig = Rig::mounted();
    make_versions(&rig, 1);
    rig.sh("cp in/1 mnt; $MENDFS sync mnt");
    let before = rig.du("store/packs");
    let set = |time| rig.mendfs(&["set", "mnt", "--compact-after", time, "--json"]).exits(0).json();
    assert_eq!(set("1s")["compact_after"], 1);
    wait_until("it has compacted", || rig.mendfs(&["status", "mnt"]).stdout.contains("compacting freed"));
    assert!(rig.du("store/packs") < before / 10 * 9);
    assert_eq!(set("off")["compact_after"], Value::Null);
    rig.sh("cmp in/1 mnt/1");
}

#[test]
fn bad_flags_and_a_read_only_mount_are_refused_with_the_cause() {
    let rig = Rig::mounted();
    for level in ["0", "23", "max"] {
        rig.mendfs(&["compact", "mnt", "--level", level]).exits(2).says("from 1 to 22");
    }
    rig.mendfs(&["compact", "mnt", "--older-than", "30"]).exits(2).says("with its unit");
    rig.unmount();
    rig.mount(&["-o", "ro"]);
    rig.mendfs(&["compact", "mnt"]).exits(1).says("read-only");
}
