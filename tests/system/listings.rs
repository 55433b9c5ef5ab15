//! A name that stays is listed exactly once, whatever else happens to its folder.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::mem::MaybeUninit;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{RawDir, SeekFrom};

use crate::calls::errno;
use crate::rig::{Rig, trials};
use crate::seeded::Rng;

/// The names and positions that one call gives, with a buffer of `len` bytes.
fn next_names(folder: &File, len: usize) -> Vec<(String, u64)> {
    let mut buffer = vec![MaybeUninit::uninit(); len];
    let (mut listing, mut names) = (RawDir::new(folder, &mut buffer), Vec::new());
    while let Some(entry) = listing.next().transpose().unwrap() {
        names.push((entry.file_name().to_str().unwrap().to_owned(), entry.next_entry_cookie()));
        if listing.is_buffer_empty() {
            break;
        }
    }
    names
}

fn the_rest(folder: &File) -> Vec<(String, u64)> {
    std::iter::repeat_with(|| next_names(folder, 32 << 10)).take_while(|names| !names.is_empty()).flatten().collect()
}

#[test]
fn deleting_each_name_as_it_is_listed_shows_each_exactly_once() {
    let rig = Rig::mounted();
    let folder = rig.mnt.join("many");
    fs::create_dir(&folder).unwrap();
    let mut left: BTreeSet<_> = (0..10_000).map(|n| folder.join(format!("file-{n}"))).collect();
    left.iter().for_each(|path| drop(File::create(path).unwrap()));
    rig.remount();
    assert_eq!(errno(fs::remove_dir(&folder)), libc::ENOTEMPTY);
    for entry in fs::read_dir(&folder).unwrap() {
        let path = entry.unwrap().path();
        assert!(left.remove(&path), "{path:?} came twice");
        fs::remove_file(path).unwrap();
    }
    assert_eq!(left.len(), 0);
    fs::remove_dir(&folder).unwrap();
}

#[test]
fn a_listing_shows_the_names_that_stay_once_while_others_come_and_go() {
    let rig = Rig::mounted();
    let path = |kind: &str, n: usize| rig.mnt.join(format!("{kind}-{n:0200}"));
    (0..400).for_each(|n| ["stays", "goes"].iter().for_each(|kind| fs::write(path(kind, n), "").unwrap()));
    let mut seen = Vec::new();
    for (n, entry) in fs::read_dir(&rig.mnt).unwrap().enumerate() {
        assert!(n < 2000, "the listing does not end");
        seen.push(entry.unwrap().path());
        fs::write(path("comes", n), "").unwrap();
        if n < 400 {
            // As an editor saves a file.
            fs::rename(path("goes", n), path("stays", 399 - n)).unwrap();
        }
    }
    seen.retain(|path| path.to_string_lossy().contains("stays"));
    seen.sort();
    assert!(seen == (0..400).map(|n| path("stays", n)).collect::<Vec<_>>(), "{} of 400", seen.len());
}

/// The kernel's cache of listings errs when it ends with a page, which holds 128 of these names.
#[test]
fn a_paused_listing_goes_on_after_its_folder_has_changed_and_been_listed_again() {
    let rig = Rig::mounted();
    for deletes in [false, true] {
        let folder = rig.mnt.join(format!("deletes-{deletes}"));
        fs::create_dir(&folder).unwrap();
        let count = 4 * 128 - 2 + usize::from(deletes) - 1;
        (0..count).for_each(|n| fs::write(folder.join(format!("{n:07}")), "").unwrap());
        fs::read_dir(&folder).unwrap().count();
        let paused = File::open(&folder).unwrap();
        let first = next_names(&paused, 2048);
        fs::write(folder.join("another"), "").unwrap();
        if deletes {
            fs::remove_file(folder.join(&first.last().unwrap().0)).unwrap();
        }
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 4 * 128 - 2);
        assert_eq!(first.len() + the_rest(&paused).len(), 2 + count);
    }
}

#[test]
fn positions_fit_in_32_bits_and_last_and_rewinding_shows_what_is_new() {
    let rig = Rig::mounted();
    (0..300).for_each(|n| rig.write(format!("file-{n}"), b""));
    let folder = File::open(&rig.mnt).unwrap();
    let all = the_rest(&folder);
    assert!(all.iter().all(|(_, position)| i32::try_from(*position).is_ok()), "{all:?}");
    assert!(u32::try_from(fs::metadata(rig.mnt.join("file-299")).unwrap().ino()).is_ok());
    fs::rename(rig.mnt.join("file-299"), rig.mnt.join("renamed")).unwrap();
    rig.write("new", b"");
    rustix::fs::seek(&folder, SeekFrom::Start(0)).unwrap();
    let again = the_rest(&folder);
    assert_eq!([&again[301].0, &again[302].0], ["renamed", "new"]);
    drop(folder);
    rig.remount();
    fs::remove_file(rig.mnt.join(&all[100].0)).unwrap();
    let folder = File::open(&rig.mnt).unwrap();
    rustix::fs::seek(&folder, SeekFrom::Start(all[100].1)).unwrap();
    assert_eq!(the_rest(&folder), again[101..]);
}

/// Starts with its kind and its number, and has `len` bytes if those fit.
fn name(kind: &str, number: usize, len: usize) -> String {
    format!("{:x<len$}", format!("{kind}{number}-"))
}

/// Lists a folder in calls of any size. Between them names come and go, and another listing runs to its end.
fn list_amid_changes(folder: &Path, rng: &mut Rng, own: &str) -> BTreeMap<String, usize> {
    let (listing, mut seen) = (File::open(folder).unwrap(), BTreeMap::new());
    let (len, mut budget) = (300 + rng.below(9000), 12);
    while let names @ [.., (last, _)] = &next_names(&listing, len)[..] {
        names.iter().for_each(|(name, _)| *seen.entry(name.clone()).or_default() += 1);
        if budget == 0 || last.starts_with('.') || rng.below(3) > 0 {
            continue;
        }
        budget -= 1;
        let stays = last.starts_with('s');
        // Any of these may find that another process was quicker.
        let (last, other) = (folder.join(last), folder.join(name(own, rng.below(30), rng.below(9))));
        drop(match rng.below(3) {
            0 if stays => fs::write(&other, "").and_then(|()| fs::rename(&other, &last)),
            0 => fs::rename(&last, &other),
            1 if !stays => fs::remove_file(&last),
            _ => fs::write(&other, ""),
        });
        fs::read_dir(folder).unwrap().count();
    }
    seen
}

/// Runs as each of the processes that `many_processes…` starts.
fn take_part(mnt: &Path, seed: u64) {
    let (mut rng, own) = (Rng::new(seed), format!("g{}_", seed % 100));
    for _ in 0..3 {
        for folder in fs::read_dir(mnt).unwrap().map(|entry| entry.unwrap().path()) {
            let staying: usize = folder.extension().unwrap().to_str().unwrap().parse().unwrap();
            let mut seen = list_amid_changes(&folder, &mut rng, &own);
            seen.retain(|name, _| name.starts_with('s'));
            assert!(seen.values().all(|&times| times == 1), "{folder:?}, seed {seed}: a name came twice");
            assert_eq!(seen.len(), staying, "{folder:?}, seed {seed}");
        }
    }
    println!("took part");
}

#[test]
fn many_processes_list_and_change_folders_of_many_sizes_and_see_each_name_that_stays_once() {
    if let Ok(seed) = std::env::var("LISTER_SEED") {
        return take_part(Path::new("mnt"), seed.parse().unwrap());
    }
    for seed in 0..trials(1) {
        let (rig, mut rng) = (Rig::mounted(), Rng::new(seed));
        for number in 0..24 {
            // Half of them hover around a whole number of the kernel's pages, with names of one length.
            let (count, lens) = match number % 2 {
                0 => (128 * (1 + rng.below(4)) - rng.below(5), 7..8),
                _ => (rng.below(2 << (number / 3)), 1..2 + rng.below(255)),
            };
            let names = Vec::from_iter(
                (0..count).map(|n| name(["s", "g"][rng.below(2)], n, lens.start + rng.below(lens.len()))),
            );
            let folder =
                rig.mnt.join(format!("{number}.{}", names.iter().filter(|name| name.starts_with('s')).count()));
            fs::create_dir(&folder).unwrap();
            names.iter().for_each(|name| fs::write(folder.join(name), "").unwrap());
        }
        let (program, test) = (std::env::current_exe().unwrap(), "listings::many_processes");
        let ran = rig.sh(&format!(
            "for n in 1 2 3 4; do LISTER_SEED={seed}0$n {program:?} --nocapture {test} & pids+=($!); done
             for pid in ${{pids[@]}}; do wait $pid; done"
        ));
        assert_eq!(ran.stdout.matches("took part").count(), 4, "{ran:#?}");
    }
}

#[test]
fn snapshots_are_listed_in_full_while_others_are_deleted() {
    let rig = Rig::mounted();
    rig.sh("for n in {1..20}; do $MENDFS snapshot create mnt stays-$n; done");
    std::thread::scope(|scope| {
        let churn = "for n in {1..100}; do $MENDFS snapshot create mnt goes; $MENDFS snapshot delete mnt goes; done";
        let churn = scope.spawn(|| rig.sh(churn));
        while !churn.is_finished() {
            let names = fs::read_dir(rig.mnt.join(".snapshots")).unwrap().map(|entry| entry.unwrap().file_name());
            assert_eq!(names.filter(|name| name != "goes").count(), 20);
        }
    });
}
