//! Damage to the files of a store, as programs and commands see it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde_json::json;

use crate::rig::{KIB, MIB, Rig, noise, trials};
use crate::seeded::Rng;

const SECTOR: usize = 4 * KIB;

pub fn overwrite(path: &Path, offset: usize, bytes: &[u8]) {
    File::options().write(true).open(path).unwrap().write_all_at(bytes, offset as u64).unwrap();
}

fn len(path: &Path) -> usize {
    fs::metadata(path).unwrap().len() as usize
}

/// In place, so that a daemon that has the file open meets them. One that is gone is left so.
pub fn flip_bits(path: &Path, count: usize, rng: &mut Rng) {
    let Ok(file) = File::options().read(true).write(true).open(path) else { return };
    let len = file.metadata().unwrap().len() as usize;
    for at in rng.distinct(count.min(len), len) {
        let mut byte = [0];
        file.read_at(&mut byte, at as u64).unwrap();
        file.write_all_at(&[byte[0] ^ 1 << rng.below(8)], at as u64).unwrap();
    }
}

/// An unmounted store of files named by their seeds.
pub fn holding(files: u64, bytes: usize) -> Rig {
    let rig = Rig::mounted();
    (0..files).for_each(|seed| rig.write(seed.to_string(), &noise(seed, bytes)));
    rig.unmount();
    rig
}

/// Writes a file so that all of it lies together. Without the sync its last chunk would wait for the next commit, and
/// lie among later files.
fn write_in_one_piece(rig: &Rig, name: &str, bytes: &[u8]) {
    rig.write(name, bytes);
    File::open(rig.mnt.join(name)).unwrap().sync_all().unwrap();
}

/// The paths of those that give EIO. Every part of them that can be read must be right.
fn failing(rig: &Rig, files: u64, bytes: usize) -> Vec<String> {
    let fails = |seed: &u64| {
        let (file, right) = (File::open(rig.mnt.join(seed.to_string())).unwrap(), noise(*seed, bytes));
        let failures = right.chunks(128 * KIB).enumerate().filter_map(|(at, right)| {
            let mut part = vec![0; right.len()];
            file.read_exact_at(&mut part, (at * 128 * KIB) as u64).map(|()| assert!(part == right)).err()
        });
        failures.inspect(|error| assert_eq!(error.raw_os_error(), Some(libc::EIO))).count() > 0
    };
    let mut paths: Vec<_> = (0..files).filter(fails).map(|seed| format!("/{seed}")).collect();
    paths.sort();
    paths
}

fn fingerprint(rig: &Rig) -> String {
    rig.sh("find store -printf '%p %s %T@\n' | sort; find store -type f -exec cksum {} + | sort").stdout
}

/// `TRIALS=200` sets the number of seeds. Every other store is encrypted, and is also repaired without its key.
#[test]
fn a_full_pack_survives_what_its_parity_promises() {
    let blows: [fn(&Path, &mut Rng); 7] = [
        |pack, rng| flip_bits(pack, 2_000, rng),
        |pack, rng| overwrite(pack, rng.below(len(pack) - 400 * KIB), &[0; 400 * KIB]),
        |pack, rng| overwrite(pack, rng.below(len(pack) - 400 * KIB), &rng.bytes(400 * KIB)),
        |pack, rng| {
            for sector in rng.distinct(64, len(pack) / SECTOR) {
                overwrite(pack, sector * SECTOR, &rng.bytes(SECTOR));
            }
        },
        |pack, _| overwrite(pack, 0, &[0; 64 * KIB]),
        |pack, _| File::options().write(true).open(pack).unwrap().set_len((len(pack) - 64 * KIB) as u64).unwrap(),
        |pack, rng| {
            let parity = pack.with_extension("biff");
            flip_bits(pack, 450, rng);
            flip_bits(&parity, 47, rng);
            let last = len(&parity) - 33;
            for (header, within) in [0, last / 2, last].into_iter().zip(rng.distinct(3, 33)) {
                let at = header + within;
                overwrite(&parity, at, &[fs::read(&parity).unwrap()[at] ^ 1]);
            }
        },
    ];
    let seeds = trials(2);
    let per_store = seeds.div_ceil(2).min(10);
    for first in (0..seeds).step_by(per_store as usize) {
        let (mut rig, right) = (Rig::new(), noise(first, 17 * MIB));
        let is_encrypted = first / per_store % 2 == 1;
        if is_encrypted {
            rig.init_encrypted(&[]);
        }
        rig.mount(&[]);
        rig.write("file", &right);
        rig.unmount();
        let pack = fs::read(&rig.packs()[0]).unwrap();
        assert!(pack.len() >= 16 * MIB, "TMPDIR is on a disk too small for full packs");
        for seed in first..seeds.min(first + per_store) {
            for (kind, blow) in blows.iter().enumerate() {
                blow(&rig.packs()[0], &mut Rng::new(seed));
                rig.mount(&[]);
                assert!(fs::read(rig.mnt.join("file")).is_ok_and(|read| read == right), "blow {kind}, seed {seed}");
                rig.unmount();
                assert!(rig.log().contains("repaired packs/0000000000000001.pack"), "{}", rig.log());
                rig.mendfs(&["scrub", "-n", "store"]).exits(0);
                if is_encrypted {
                    blow(&rig.packs()[0], &mut Rng::new(seed));
                    rig.keyless(&["scrub", "store"]).exits(1).says("unchecked");
                    assert!(fs::read(&rig.packs()[0]).unwrap() == pack, "blow {kind}, seed {seed}, with no key");
                    rig.keyless(&["scrub", "-n", "store"]).exits(0);
                }
            }
        }
        assert!(rig.stats()["repairs"].as_u64().unwrap() >= 7);
    }
}

#[test]
fn with_half_a_pack_overwritten_scrub_names_exactly_the_files_that_fail_and_a_backup_restores_them() {
    let rig = Rig::mounted();
    (0..20).for_each(|seed| write_in_one_piece(&rig, &seed.to_string(), &noise(seed, MIB)));
    rig.unmount();
    let pack = &rig.packs()[0];
    overwrite(pack, len(pack) / 4, &noise(99, len(pack) / 2));
    rig.mount(&[]);
    let lost = failing(&rig, 20, MIB);
    assert!((8..=10).contains(&lost.len()), "{lost:?}");
    for scrub in [&["scrub", "-n", "--json", "mnt"][..], &["scrub", "--json", "mnt", "--lost-list", "lost"]] {
        assert_eq!(rig.mendfs(scrub).exits(4).json()["lost_files"], json!(lost));
    }
    let listed = fs::read_to_string(rig.dir.join("lost")).unwrap();
    assert_eq!(listed.split_terminator('\0').collect::<Vec<_>>(), lost);
    rig.remount();
    assert_eq!(failing(&rig, 20, MIB), lost);
    lost.iter().for_each(|path| rig.write(&path[1..], &noise(path[1..].parse().unwrap(), MIB)));
    assert!(rig.mendfs(&["scrub", "mnt"]).code <= 1);
    rig.remount();
    assert!(failing(&rig, 20, MIB).is_empty());
    rig.mendfs(&["scrub", "-n", "mnt"]).exits(0);
}

#[test]
#[ignore = "needs rsync"]
fn the_command_in_the_manual_copies_back_just_the_lost_files() {
    let rig = Rig::mounted();
    fs::create_dir(rig.mnt.join("a folder")).unwrap();
    (0..8).for_each(|seed| write_in_one_piece(&rig, &format!("a folder/{seed}\n"), &noise(seed, MIB)));
    rig.sh("cp -a mnt backup; $MENDFS snapshot create mnt old");
    rig.unmount();
    overwrite(&rig.packs()[0], 3 * MIB, &noise(99, 2 * MIB));
    rig.mount(&[]);
    rig.mendfs(&["scrub", "mnt", "--lost-list", "lost"]).exits(4).says("(also in the snapshot old)");
    let manual = include_str!("../../docs/reliability.md");
    let command = manual.lines().find(|line| line.starts_with("grep -zv ")).unwrap();
    let copied = rig.sh(&format!("{} -i", command.replace("BACKUP", "backup").replace("DIR", "mnt"))).stdout;
    assert!((2..=4).contains(&copied.matches(">f").count()), "{copied}");
    assert!(rig.mendfs(&["scrub", "mnt"]).code <= 1);
    rig.remount();
    rig.sh("diff -r backup mnt; diff -r backup mnt/.snapshots/old; $MENDFS scrub -n mnt");
}

fn files_of_store(rig: &Rig) -> Vec<PathBuf> {
    rig.sh("find store -type f").stdout.lines().map(|name| rig.dir.join(name)).collect()
}

#[test]
fn no_file_but_a_pack_is_needed_to_mount() {
    let rig = holding(3, 100 * KIB);
    rig.sh("cp -a store whole");
    let files = files_of_store(&rig);
    assert!(files.len() >= 7, "{files:?}");
    for file in files.iter().filter(|file| !rig.packs().contains(file)).collect::<Vec<_>>() {
        for harm in ["truncate -s 0", "rm"] {
            rig.sh(&format!("rm -r store; cp -a whole store; {harm} '{}'", file.display()));
            rig.mount(&[]);
            assert!(failing(&rig, 3, 100 * KIB).is_empty());
            assert!(rig.mendfs(&["scrub", "mnt"]).code <= 1, "{harm} {file:?}");
            rig.unmount();
            rig.mendfs(&["scrub", "-n", "store"]).exits(0);
        }
    }
}

#[test]
fn flips_in_the_index_under_a_live_mount_give_no_wrong_answer() {
    let rig = holding(3_000, 200);
    let mut rng = Rng::new(1);
    for _ in 0..3 {
        rig.mount(&["-o", "cache=1M"]);
        flip_bits(&rig.store.join("index.db"), 30, &mut rng);
        assert_eq!(fs::read_dir(&rig.mnt).unwrap().count(), 3_000);
        assert!(failing(&rig, 3_000, 200).is_empty());
        rig.unmount();
        assert!(rig.log().contains("rebuilding the index"), "{}", rig.log());
    }
    rig.mendfs(&["scrub", "-n", "store"]).exits(0);
}

#[test]
fn one_scrub_reports_all_damage_and_one_that_stops_goes_on() {
    let rig = holding(34, MIB);
    let (packs, mut rng) = (rig.packs(), Rng::new(1));
    let struck = [packs[0].clone(), packs[1].with_extension("biff"), packs[2].clone(), rig.store.join("mendfs.json")];
    struck.iter().for_each(|file| flip_bits(file, 2, &mut rng));
    let mut names: Vec<_> = struck.iter().map(|file| file.strip_prefix(&rig.store).unwrap()).collect();
    names.sort();
    let damaged: Vec<_> = names.iter().map(|name| json!({"file": name, "repaired": false})).collect();
    assert_eq!(rig.mendfs(&["scrub", "-n", "--json", "store"]).exits(4).json()["damaged"], json!(damaged));
    let checked = |args: &[&str], code| rig.mendfs(args).exits(code).json()["checked_bytes"].as_u64().unwrap() as usize;
    assert!(checked(&["scrub", "--json", "--limit", "1M", "--for", "1s", "store"], 33) < 18 * MIB);
    assert!(rig.stats()["last_scrub"].is_null());
    assert!(checked(&["scrub", "--json", "store"], 1) < 20 * MIB);
    assert!(checked(&["scrub", "--json", "store"], 0) > 34 * MIB);
}

/// A store as a crash left it, with a damaged pack and no index.
fn wrecked() -> Rig {
    let rig = holding(3, MIB);
    rig.mount(&[]);
    rig.write("3", &noise(3, MIB));
    File::open(rig.mnt.join("3")).unwrap().sync_all().unwrap();
    rig.signal("KILL");
    rig.wait_for_daemon();
    overwrite(&rig.packs()[0], MIB, &[0; 2 * SECTOR]);
    rig
}

fn assert_reads_and_writes_nothing(rig: &Rig, options: &[&str]) {
    let before = fingerprint(rig);
    rig.mount(options);
    assert!(failing(rig, 4, MIB).is_empty());
    assert_eq!(fs::write(rig.mnt.join("new"), "").unwrap_err().raw_os_error(), Some(libc::EROFS));
    rig.mendfs(&["scrub", "mnt"]).exits(4).says(".pack");
    rig.unmount();
    rig.mendfs(&["scrub", "-n", "store"]).exits(4);
    assert_eq!(fingerprint(rig), before);
}

#[test]
fn a_read_only_mount_recovers_and_repairs_in_memory() {
    let rig = wrecked();
    assert_reads_and_writes_nothing(&rig, &["-o", "ro"]);
    rig.sh("rm store/index.db*");
    assert_reads_and_writes_nothing(&rig, &["-o", "ro"]);
}

#[test]
#[ignore = "needs root"]
fn a_store_on_read_only_media_mounts_as_a_crash_left_it() {
    let rig = wrecked();
    rig.sh("mount --bind store store; mount -o remount,bind,ro store");
    assert_reads_and_writes_nothing(&rig, &[]);
    assert!(rig.log().contains("mounted read-only"), "{}", rig.log());
}
