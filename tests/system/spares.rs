//! A lost pack or segment comes back from its spare. `scripts/torture losses` does the same to a store of 1 GB.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::rig::{KIB, MIB, Rig, files_in, noise, trials, wait_until};
use crate::seeded::Rng;

const FILE_BYTES: usize = 4 * MIB;

fn fill(rig: &Rig, files: u64) {
    (0..files).for_each(|seed| rig.write(seed.to_string(), &noise(seed, FILE_BYTES)));
}

/// Reads whichever files are left, and requires a clean scrub after that.
#[track_caller]
fn assert_whole(rig: &Rig, count: usize, scrubs_until_clean: usize) {
    rig.mount(&[]);
    let files = files_in(&rig.mnt);
    assert_eq!(files.len(), count);
    for path in files {
        let seed = path.file_name().unwrap().to_str().unwrap().parse().unwrap();
        assert!(fs::read(&path).unwrap() == noise(seed, FILE_BYTES), "{path:?}");
    }
    (1..scrubs_until_clean).for_each(|_| assert!(rig.mendfs(&["scrub", "mnt"]).code <= 1));
    rig.mendfs(&["scrub", "mnt"]).exits(0);
    rig.unmount();
}

fn lose(file: &Path) {
    fs::remove_file(file).unwrap();
    drop(fs::remove_file(file.with_extension("biff")));
}

fn flip_bits(path: &Path, rng: &mut Rng) {
    let file = fs::File::options().read(true).write(true).open(path).unwrap();
    for _ in 0..5 {
        let (at, mut byte) = (rng.below(file.metadata().unwrap().len() as usize) as u64, [0]);
        file.read_exact_at(&mut byte, at).unwrap();
        file.write_all_at(&[byte[0] ^ 1 << rng.below(8)], at).unwrap();
    }
}

fn is_covered(rig: &Rig) -> bool {
    let spares = &rig.stats()["spares"];
    spares["covered_bytes"] == spares["total_bytes"]
}

/// `TRIALS` is the size in MiB, and then every pack has its turn.
#[test]
fn with_the_defaults_each_pack_and_each_segment_can_be_lost() {
    let (files, step) = (trials(272) / 4, if trials(0) == 0 { 16 } else { 1 });
    let rig = Rig::mounted();
    fill(&rig, files);
    rig.unmount();
    rig.mendfs(&["stats", "store"]).exits(0).says("cover 100% of the store, one for every 32 packs");
    let (stats, real) = (rig.stats(), rig.du("store"));
    assert!(stats["overhead"]["parity"].as_u64().unwrap() > rig.du("store/spares") + real / 25);
    assert!(stats["stored_bytes"].as_u64().unwrap().abs_diff(real) < real / 100);
    let mut rng = Rng::new(1);
    for pack in rig.packs().iter().step_by(step) {
        let bytes = fs::read(pack).unwrap();
        lose(pack);
        assert_whole(&rig, files as usize, 1);
        assert!(fs::read(pack).unwrap() == bytes);
        lose(pack);
        rig.packs().iter().for_each(|other| flip_bits(other, &mut rng));
        assert_whole(&rig, files as usize, 1);
    }
    for segment in files_in(rig.store.join("journal")).iter().filter(|path| path.extension().unwrap() == "log") {
        // A closing store may have condensed its journal since.
        segment.exists().then(|| lose(segment));
        lose(&rig.store.join("index.db"));
        assert_whole(&rig, files as usize, 1);
    }

    rig.mount(&[]);
    let gone = Vec::from_iter((0..files).filter(|seed| step == 1 && rng.one_in(3) || seed % 40 == 3));
    gone.iter().for_each(|seed| fs::remove_file(rig.mnt.join(seed.to_string())).unwrap());
    rig.sh("sync mnt");
    for round in 0..(8 / step).max(1) {
        std::thread::scope(|scope| {
            scope.spawn(|| rig.mendfs(&["reclaim", "mnt"]));
            std::thread::sleep(std::time::Duration::from_millis(rng.below(100 << (round % 4)) as u64));
            rig.signal("KILL");
        });
        rig.wait_for_daemon();
        rig.mount(&[]);
    }
    rig.mendfs(&["reclaim", "mnt"]).exits(0);
    rig.unmount();
    for pack in rig.packs().iter().step_by(step) {
        lose(pack);
        assert_whole(&rig, files as usize - gone.len(), 1);
    }
}

#[test]
fn a_given_size_of_group_holds_from_the_first_pack_and_off_gives_the_space_back() {
    let rig = Rig::mounted();
    fill(&rig, 1);
    rig.mendfs(&["sync", "mnt"]).exits(0);
    assert!(!rig.store.join("spares").exists() && rig.stats()["spares"]["every"].is_null());
    for bad in ["-1", "1001", "some"] {
        rig.mendfs(&["set", "mnt", &format!("--spare-every={bad}")]).exits(2).says("from 1 to 1000");
    }
    rig.mendfs(&["set", "mnt", "--spare-every", "4"]).exits(0).says("spare-every     4");
    rig.write("1", &noise(1, FILE_BYTES));
    wait_until("the open pack is covered unasked", || is_covered(&rig));
    rig.signal("KILL");
    rig.wait_for_daemon();
    lose(&rig.packs()[0]);
    rig.mendfs(&["health", "store"]).exits(1).says("damaged or missing");
    rig.mount(&["-o", "ro"]);
    assert!(rig.read("1") == noise(1, FILE_BYTES) && rig.packs().is_empty());
    rig.unmount();
    // Even as its spare is given up, the pack is brought back first.
    assert_eq!(rig.mendfs(&["set", "store", "--spare-every", "OFF", "--json"]).exits(0).json()["spare_every"], "off");
    assert!(files_in(rig.store.join("spares")).is_empty());
    assert_whole(&rig, 2, 1);
}

#[test]
fn a_pack_that_is_emptied_or_overwritten_comes_back_and_so_does_a_spare() {
    let rig = Rig::new();
    rig.mendfs(&["init", "store", "--spare-every", "8"]).exits(0);
    rig.mount(&[]);
    fill(&rig, 9);
    rig.unmount();
    let [first, second] = [0, 1].map(|at| rig.packs()[at].with_extension("").display().to_string());
    for loss in [
        format!(": >{first}.pack"),
        format!("head -c 16M /dev/urandom | dd of={first}.pack conv=notrunc status=none; rm {first}.biff"),
        format!("cp {second}.pack {first}.pack; cp {second}.biff {first}.biff"),
    ] {
        rig.sh(&loss);
        assert_whole(&rig, 9, 2);
    }
    rig.sh(
        "for spare in store/spares/packs-*.spare; do dd if=/dev/zero of=$spare bs=1M seek=1 count=9 conv=notrunc; done",
    );
    rig.mendfs(&["scrub", "-n", "store"]).exits(4).says(".spare");
    rig.mendfs(&["scrub", "store"]).exits(1).says(".spare");
    rig.sh("rm store/spares/packs-*");
    rig.mendfs(&["health", "store"]).exits(1).says("has no spare");
    rig.mendfs(&["scrub", "store"]).exits(0);
    lose(&rig.packs()[1]);
    assert_whole(&rig, 9, 1);
}

#[test]
fn damage_that_nothing_has_met_yet_is_repaired_before_its_spare_goes() {
    let rig = Rig::new();
    rig.mendfs(&["init", "store", "--spare-every", "8"]).exits(0);
    rig.mount(&[]);
    fill(&rig, 5);
    rig.unmount();
    rig.sh("head -c 9M /dev/urandom | dd of=store/packs/0000000000000001.pack conv=notrunc status=none");
    rig.mendfs(&["set", "store", "--spare-every", "auto"]).exits(0);
    assert!(files_in(rig.store.join("spares")).is_empty());
    assert_whole(&rig, 5, 1);
}

#[test]
fn the_spares_of_another_store_replace_nothing() {
    let [rig, other] = [0, 1].map(|seed| {
        let rig = Rig::new();
        rig.mendfs(&["init", "store", "--spare-every", "1"]).exits(0);
        rig.mount(&[]);
        rig.write(seed.to_string(), &noise(seed, FILE_BYTES));
        rig.unmount();
        rig
    });
    rig.sh(&format!("rm -r store/spares; cp -a {}/spares store/", other.store.display()));
    flip_bits(&rig.packs()[0], &mut Rng::new(1));
    assert_whole(&rig, 1, 2);
    lose(&rig.packs()[0]);
    assert_whole(&rig, 1, 1);
}

#[test]
fn a_trickle_of_writes_leaves_the_large_spare_alone() {
    let rig = Rig::new();
    rig.mendfs(&["init", "store", "--spare-every", "8"]).exits(0);
    rig.mount(&[]);
    fill(&rig, 2);
    rig.mendfs(&["sync", "mnt"]).exits(0);
    let large = || {
        Vec::from_iter(
            files_in(rig.store.join("spares"))
                .into_iter()
                .filter(|it| it.metadata().is_ok_and(|it| it.len() > 2 * MIB as u64)),
        )
    };
    let before = large();
    for seed in 0..3 {
        rig.write("log", &noise(seed, 10 * KIB));
        rig.mendfs(&["sync", "mnt"]).exits(0);
        assert!(is_covered(&rig) && before.len() == 1 && large() == before);
    }
}

#[test]
fn without_the_key_a_scrub_brings_back_a_pack_and_makes_its_spare_anew() {
    let mut rig = Rig::new();
    rig.init_encrypted(&["--spare-every", "2"]);
    rig.mount(&[]);
    fill(&rig, 9);
    rig.unmount();
    lose(&rig.packs()[0]);
    rig.keyless(&["scrub", "store"]).exits(1).says("repaired");
    rig.sh("rm store/spares/packs-*");
    rig.keyless(&["scrub", "store"]).exits(0);
    lose(&rig.packs()[1]);
    assert_whole(&rig, 9, 1);
}

#[test]
fn volumes_that_tolerate_no_loss_keep_the_spares_and_lend_them_to_any_folder() {
    let rig = Rig::new();
    rig.sh("$MENDFS init store --volume a b --tolerate 0 --spare-every 3");
    rig.mount(&[]);
    fill(&rig, 9);
    rig.sh("$MENDFS sync mnt; rm mnt/0 mnt/1; $MENDFS reclaim mnt");
    rig.unmount();
    assert!(is_covered(&rig) && files_in(rig.store.join("spares")).is_empty());
    rig.sh("rm -r store; rm $(ls a/packs/* | head -2); $MENDFS attach store --volume a b");
    assert_whole(&rig, 7, 2);
}

#[test]
#[ignore = "needs root, to mount a small tmpfs"]
fn on_a_full_disk_deleting_gives_up_spares_and_health_warns_until_they_are_back() {
    let rig = Rig::new();
    rig.sh("mkdir disk; mount -t tmpfs -o size=64M none disk; ln -s disk/store store; $MENDFS init disk/store --spare-every 4");
    rig.mount(&[]);
    fill(&rig, 6);
    rig.sh("$MENDFS sync mnt; cat /dev/zero >disk/filler || true");
    assert!(is_covered(&rig));
    let packs = rig.packs();
    rig.sh("rm mnt/2; $MENDFS reclaim mnt");
    assert!(rig.log().contains("no room for a spare") && packs.iter().filter(|pack| !pack.exists()).count() >= 3);
    rig.unmount();
    rig.sh("rm store/spares/*; cat /dev/zero >>disk/filler || true");
    rig.mount(&[]);
    wait_until("health warns", || rig.mendfs(&["health", "mnt"]).stdout.contains("no room for a spare"));
    rig.sh("rm disk/filler");
    wait_until("all is covered again", || is_covered(&rig));
    rig.mendfs(&["health", "mnt"]).exits(0);
    rig.unmount();
    lose(&rig.packs()[3]);
    assert_whole(&rig, 5, 1);
}
