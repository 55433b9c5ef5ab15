//! A scrub keeps to its limits, shares the store with readers, and works at any size.

use std::fs::{self, File};
use std::thread;

use rustix::fs::XattrFlags;
use serde_json::json;

use crate::damage::{flip_bits, holding, overwrite};
use crate::rig::{KIB, MIB, Rig, noise, wait_until};
use crate::seeded::Rng;

#[test]
fn short_slow_runs_keep_to_the_rate_and_together_check_every_byte() {
    let rig = holding(10, MIB);
    let (pack, args) = (rig.packs().remove(0), ["scrub", "--json", "--limit", "4M", "--for", "1s", "store"]);
    // What each run checked, and all that they repaired.
    let runs = || {
        let (mut checked, mut repaired) = (Vec::new(), Vec::new());
        loop {
            let report = rig.mendfs(&args).json();
            checked.push(report["checked_bytes"].as_u64().unwrap() as usize);
            repaired.extend(report["damaged"].as_array().unwrap().clone());
            if report["complete"] == true {
                return (checked, repaired);
            }
            assert!(checked.len() < 20, "{checked:?}");
        }
    };
    for is_mounted in [false, true] {
        if is_mounted {
            rig.mount(&[]);
        }
        let (checked, repaired) = runs();
        assert!(checked.iter().all(|&bytes| bytes <= 4 * MIB) && repaired.is_empty(), "{checked:?}");
        assert!((10 * MIB + 500 * KIB..11 * MIB).contains(&checked.iter().sum()), "{checked:?}");
    }
    for file in [pack.with_extension("biff"), pack] {
        let right = fs::read(&file).unwrap();
        flip_bits(&file, 1, &mut Rng::new(1));
        assert_eq!(runs().1, [json!({"file": file.strip_prefix(&rig.store).unwrap(), "repaired": true})]);
        assert!(fs::read(&file).unwrap() == right);
    }
}

#[test]
fn a_pack_that_still_grows_is_checked_at_the_rate_too() {
    let rig = Rig::mounted();
    rig.write("file", &noise(1, 10 * MIB));
    let report = rig.mendfs(&["scrub", "--json", "--limit", "1M", "--for", "1s", "mnt"]).exits(32).json();
    assert!((report["checked_bytes"].as_u64().unwrap() as usize) <= MIB, "{report}");
}

#[test]
fn a_write_between_two_runs_does_not_make_the_second_read_the_pack_at_once() {
    let (rig, args) = (holding(5, MIB), ["scrub", "--json", "--limit", "4M", "--for", "1s", "store"]);
    rig.mendfs(&args).exits(32);
    rig.mount(&[]);
    rig.write("more", b"more");
    let report = rig.mendfs(&args).exits(0).json();
    assert!((report["checked_bytes"].as_u64().unwrap() as usize) <= 4 * MIB, "{report}");
}

#[test]
fn a_scrub_that_goes_on_mends_the_files_that_have_gone_behind_it() {
    let rig = holding(40, MIB);
    // Its repair shows that the scrub has left the first pack behind.
    overwrite(&rig.packs()[1], 1000, b"damage");
    let run = || rig.mendfs(&["scrub", "--limit", "17M", "--for", "1s", "store"]).code;
    assert_eq!(std::iter::repeat_with(run).find(|&code| code != 32), Some(33));
    rig.sh("rm store/packs/*1.biff store/mendfs.biff");
    rig.mendfs(&["scrub", "store"]).exits(1).says("packs/0000000000000001.biff");
    assert_eq!(rig.stats()["damaged_store_files"], json!([]));
}

#[test]
fn a_scrub_says_when_its_time_is_too_short_for_the_metadata() {
    holding(1, MIB).mendfs(&["scrub", "--limit", "1K", "--for", "1s", "store"]).exits(32).says("over --limit");
}

#[test]
fn a_loss_that_a_read_finds_behind_a_running_scrub_is_reported_and_stays_marked() {
    let rig = holding(48, MIB);
    let packs = rig.packs();
    // Its repair shows that the scrub has left the first pack behind.
    overwrite(&packs[1], 1000, b"damage");
    rig.mount(&[]);
    let report = thread::scope(|scope| {
        let scrub = scope.spawn(|| rig.mendfs(&["scrub", "--json", "--limit", "8M", "mnt"]));
        wait_until("the scrub is in the second pack", || rig.log().contains("repaired packs/0000000000000002"));
        overwrite(&packs[0], 2 * MIB, &noise(99, 4 * MIB));
        fs::read(rig.mnt.join("3")).unwrap_err();
        scrub.join().unwrap().exits(4).json()
    });
    rig.mendfs(&["health", "mnt"]).exits(2);
    assert!(report["lost_files"].as_array().unwrap().len() >= 4, "{report}");
    assert_eq!(report["lost_files"], rig.mendfs(&["scrub", "--json", "mnt"]).exits(4).json()["lost_files"]);
}

#[test]
#[ignore = "needs root"]
fn an_index_of_over_a_gigabyte_scrubs_clean_with_a_temporary_folder_that_is_smaller() {
    let mut rig = Rig::mounted();
    let value = noise(1, 65_000);
    for at in 0..8_600 {
        let file = File::create(rig.mnt.join(at.to_string())).unwrap();
        for name in ["user.a", "user.b"] {
            rustix::fs::fsetxattr(&file, name, &value, XattrFlags::empty()).unwrap();
        }
    }
    rig.unmount();
    assert!(fs::metadata(rig.store.join("index.db")).unwrap().len() > (1 << 30) + MIB as u64);
    rig.sh("mkdir small; mount -t tmpfs -o size=300M none small");
    rig.env.push(("TMPDIR", rig.dir.join("small").display().to_string()));
    rig.mendfs(&["scrub", "-n", "store"]).exits(0);
}
