//! Stores on volumes. Each rig is one machine.

mod addresses;
mod aws;
mod changing;
mod failing;
mod healing;
mod hung;
mod mirror;
mod mock;
mod owners;
mod s3;
mod servers;
mod writers;

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::rig::{KIB, MIB, Ran, Rig, files_in, noise};
use crate::seeded::Rng;

/// Folders in a rig, named `v0`, `v1` and so on.
fn folders(rig: &Rig, count: usize) -> Vec<String> {
    (0..count).map(|at| format!("{}/v{at}", rig.dir.display())).collect()
}

/// Runs the words of `command`, followed by the volumes.
fn with(rig: &Rig, command: &str, volumes: &[String]) -> Ran {
    let flags = volumes.iter().flat_map(|volume| ["--volume", volume]);
    rig.mendfs(&Vec::from_iter(command.split(' ').chain(flags)))
}

/// A mounted store on new folders.
fn spread(count: usize, tolerate: usize) -> (Rig, Vec<String>) {
    let rig = Rig::new();
    let volumes = folders(&rig, count);
    with(&rig, &format!("init store --tolerate {tolerate}"), &volumes).exits(0);
    rig.mount(&[]);
    (rig, volumes)
}

/// Another machine, with the volumes attached and mounted.
#[track_caller]
fn attached(volumes: &[String], options: &str) -> Rig {
    let rig = Rig::new();
    with(&rig, "attach store", volumes).exits(0);
    rig.mount(&["-o", options]);
    rig
}

/// Large and small files, a near-copy, a link and a snapshot.
fn fill(rig: &Rig, seed: u64, len: usize) {
    let big = noise(seed, len);
    let mut near = big.clone();
    near.iter_mut().step_by(8 * KIB).for_each(|byte| *byte ^= 1);
    fs::create_dir(rig.mnt.join(format!("d{seed}"))).unwrap();
    rig.write(format!("d{seed}/big"), &big);
    rig.mendfs(&["snapshot", "create", "mnt", &format!("s{seed}")]).exits(0);
    rig.write(format!("d{seed}/near"), &near);
    (0..20).for_each(|at| rig.write(format!("d{seed}/{at}"), &noise(seed * 100 + at, at as usize * 99)));
    std::os::unix::fs::symlink("big", rig.mnt.join(format!("d{seed}/link"))).unwrap();
}

/// Every name, attribute and byte of a mount and its snapshots, as text.
#[track_caller]
fn contents(rig: &Rig) -> String {
    let list = "find . .snapshots/* -printf '%p %y %m %T@ %l\\n'; find . .snapshots/* -type f -exec cksum {} +";
    rig.sh(&format!("cd mnt; shopt -s nullglob; {{ {list}; }} | sort")).stdout
}

fn sync(rig: &Rig) {
    rig.mendfs(&["sync", "mnt"]).exits(0);
}

fn take_away(volume: &str) {
    fs::rename(volume, format!("{volume}.away")).unwrap();
}

fn bring_back(volume: &str) {
    drop(fs::remove_dir(volume));
    fs::rename(format!("{volume}.away"), volume).unwrap();
}

fn bytes_in(folders: &[impl AsRef<Path>]) -> u64 {
    folders.iter().flat_map(files_in).map(|file| file.metadata().map_or(0, |about| about.len())).sum()
}

/// Flips `each` bits in every file under a folder.
fn flip_bits(folder: impl AsRef<Path>, each: usize, rng: &mut Rng) {
    for path in files_in(folder) {
        let file = fs::File::options().read(true).write(true).open(path).unwrap();
        let len = file.metadata().unwrap().len() as usize;
        for _ in 0..each.min(len) {
            let (at, mut byte) = (rng.below(len) as u64, [0]);
            file.read_exact_at(&mut byte, at).unwrap();
            file.write_all_at(&[byte[0] ^ 1 << rng.below(8)], at).unwrap();
        }
    }
}

fn any_two_of_six_can_go(code: &str) {
    let rig = Rig::new();
    let volumes = folders(&rig, 6);
    with(&rig, &format!("init store --tolerate 2 --code {code}"), &volumes).exits(0).says("adds").says("same device");
    rig.mount(&[]);
    fill(&rig, 1, 2 * MIB);
    let expected = contents(&rig);
    rig.unmount();
    fs::remove_dir_all(&rig.store).unwrap();
    for (first, second) in (0..6).flat_map(|first| (0..first).map(move |second| (first, second))) {
        [first, second].into_iter().for_each(|at| take_away(&volumes[at]));
        let mut given = volumes.clone();
        given.rotate_left(first);
        // The ones that are gone may be named or left out.
        given.retain(|volume| second % 2 == 0 || Path::new(volume).exists());
        assert_eq!(contents(&attached(&given, "ro")), expected, "without {first} and {second}");
        [first, second].into_iter().for_each(|at| bring_back(&volumes[at]));
    }

    fs::remove_dir_all(&volumes[3]).unwrap();
    let mut rng = Rng::new(7);
    volumes.iter().for_each(|volume| flip_bits(volume, 5, &mut rng));
    let other = attached(&volumes, "rw");
    assert_eq!(contents(&other), expected);
    other.mendfs(&["scrub", "mnt"]).exits(4).says("repaired").says(&volumes[3]);
    other.mendfs(&["volume", "replace", "mnt", &volumes[3], &volumes[3]]).exits(0);
    other.mendfs(&["scrub", "mnt"]).exits(0);
}

#[test]
fn with_reed_solomon_any_two_of_six_volumes_and_the_store_folder_can_go() {
    any_two_of_six_can_go("rs");
}

#[test]
fn with_the_lincoln_code_any_two_of_six_volumes_and_the_store_folder_can_go() {
    any_two_of_six_can_go("lec");
}

#[test]
fn six_volumes_take_half_as_much_again_as_a_plain_store_and_give_deleted_space_back() {
    let (plain, (rig, volumes)) = (Rig::mounted(), spread(6, 2));
    for rig in [&plain, &rig] {
        fill(rig, 1, 20 * MIB);
        rig.unmount();
    }
    let (on_volumes, base) = (bytes_in(&volumes), bytes_in(&["packs", "journal"].map(|name| plain.store.join(name))));
    assert!((1.45..1.55).contains(&(on_volumes as f64 / base as f64)), "{on_volumes} against {base}");
    assert_eq!(bytes_in(&["packs", "journal"].map(|name| rig.store.join(name))), 0);
    let (told, real) = (rig.stats()["stored_bytes"].as_u64().unwrap(), on_volumes + rig.du("store"));
    assert!(told.abs_diff(real) < real / 50, "{told} against {real}");

    rig.mount(&[]);
    rig.sh("rm -r mnt/d1; $MENDFS snapshot delete mnt s1; $MENDFS reclaim mnt");
    assert!(bytes_in(&volumes) < MIB as u64, "{:?}", files_in(&volumes[0]));
}

#[test]
fn what_is_written_reaches_the_volumes_unasked() {
    let (rig, volumes) = spread(3, 1);
    sync(&rig);
    rig.write("file", &noise(1, MIB));
    crate::rig::wait_until("it has left the folder", || bytes_in(&volumes) > MIB as u64 && rig.packs().is_empty());
    assert!(attached(&volumes, "ro").read("file") == noise(1, MIB));
}

#[test]
fn no_one_file_of_the_folder_or_of_a_lone_volume_is_needed() {
    let (rig, volumes) = spread(1, 0);
    fill(&rig, 1, MIB);
    let expected = contents(&rig);
    rig.unmount();
    for loss in
        ["store/index.db", "store/mendfs.json", "v0/label", "v0/heads/*", "v0/journal/*.log@*", "v0/packs/*.biff@*"]
    {
        rig.sh(&format!("rm {loss}"));
        rig.mount(&[]);
        assert_eq!(contents(&rig), expected, "without {loss}");
        assert!(rig.mendfs(&["scrub", "mnt"]).code <= 1, "without {loss}");
        rig.unmount();
        assert_eq!(contents(&attached(&volumes, "ro")), expected, "without {loss}");
    }
    rig.sh("rm store/mendfs.*");
    rig.mendfs(&["mount", "store", "mnt"]).exits(1).says("mendfs attach");
}

#[test]
fn volumes_that_cannot_be_used_are_refused_and_nothing_is_left_behind() {
    let (rig, volumes) = spread(3, 1);
    let (_other, foreign) = spread(3, 1);
    rig.sh("mkdir full; touch full/file");
    for (command, code, words) in [
        ("init new --volume a full", 1, "not empty"),
        ("init new --volume a a", 1, "same volume"),
        ("init new --volume a b --tolerate 2", 2, "lower --tolerate"),
        ("init new --volume new/a", 2, "overlaps"),
        ("init new --volume a nowhere/b", 1, "nowhere does not exist"),
        ("init new --tolerate 1", 2, "--volume"),
        ("init new --volume https://key:hush@host/a", 2, "only s3://"),
        ("attach new --volume a b", 10, "no store"),
        ("attach new --volume v0", 1, "2 of the 3"),
        (&format!("attach new --volume v0 v1 {}", foreign[2]), 1, "another store"),
        ("mirror mnt --volume mnt/a", 2, "overlaps"),
        ("mirror mnt --volume v0 v1 v2", 2, "own volumes"),
        ("mirror mnt", 2, "--volume"),
        ("volume replace mnt a b", 1, "not one of"),
        ("volume replace mnt v0 full", 1, "not empty"),
    ] {
        let ran = with(&rig, command, &[]).exits(code).says(words);
        assert!(
            !ran.stderr.contains("hush") && ["new", "a", "b"].iter().all(|name| !rig.dir.join(name).exists()),
            "{command}"
        );
    }
    with(&rig, "attach new", &volumes).exits(0);
    Rig::mounted().mendfs(&["volume", "list", "mnt"]).exits(1).says("no volumes");
}
