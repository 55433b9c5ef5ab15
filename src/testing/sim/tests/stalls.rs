//! A volume that blocks until the test releases it. A call that wrongly waited for it would never return, so
//! the checks run on a thread of their own, which a watchdog gives up on.

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use super::{KIB, MIB, Rig, near_copy, noise};
use crate::error::Error;
use crate::fs::{Intent, Privileges};
use crate::pack::Access;
use crate::store::{Options, Store};
use crate::testing::fixture;
use crate::testing::sim::disk::SimDisk;
use crate::testing::sim::volumes::Volumes;
use crate::upkeep;
use crate::volume::fake::Faults;

const FOREVER: Duration = Duration::from_secs(3600);
const WATCHDOG: Duration = Duration::from_secs(120);

fn open(disk: &SimDisk, volumes: &Volumes, base_patience: Duration) -> Rig {
    let options = Options { base_patience, ..Options::new(Access::ReadWrite) };
    Rig::open(disk, options, &volumes.unwired())
}

/// A store whose file `old` is only on its volumes, which then stop answering.
fn stalled(base_patience: Duration) -> (Rig, Volumes) {
    let volumes = Volumes::new(3, 1, crate::codes::erasure::Code::Rs);
    let disk = SimDisk::new(0, 1 << 30);
    fixture::create(&disk, None).unwrap();
    Store::spread(Arc::new(disk.clone()), &volumes.scheme, None, &volumes.unwired()).unwrap();
    let rig = open(&disk, &volumes, base_patience);
    rig.save("old", &noise(1, MIB));
    let rig = open(&rig.close(), &volumes, base_patience);
    set_stalled(&volumes, true);
    (rig, volumes)
}

fn set_stalled(volumes: &Volumes, stalled: bool) {
    volumes.fakes.iter().for_each(|(_, fake)| fake.set_faults(Faults { stalled, ..Faults::default() }));
}

fn calls(volumes: &Volumes) -> usize {
    volumes.fakes.iter().map(|(_, fake)| fake.counts().calls).sum()
}

fn near_old() -> Vec<u8> {
    near_copy(&noise(1, MIB), 8 * KIB)
}

fn must_return(test: impl FnOnce() + Send + 'static) {
    let (done, ended) = mpsc::channel();
    thread::spawn(move || {
        test();
        done.send(())
    });
    ended.recv_timeout(WATCHDOG).expect("the test has failed, or waits for a hung volume");
}

fn after_a_crash(rig: Rig, volumes: &Volumes) -> Rig {
    let disk = rig.disk.copy(0);
    set_stalled(volumes, false);
    drop(rig);
    open(&disk, volumes, FOREVER)
}

#[test]
fn data_that_resembles_what_hung_volumes_hold_is_made_durable_without_them() {
    must_return(|| {
        let (rig, volumes) = stalled(Duration::from_millis(20));
        let files = [("near", near_old()), ("copy", noise(1, MIB)), ("new", noise(2, MIB))];
        files.iter().for_each(|(name, bytes)| rig.save(name, bytes));
        upkeep::take_snapshot(&rig.store, None, None).unwrap();
        files.iter().for_each(|(name, bytes)| rig.assert_holds(name, bytes));
        let rig = after_a_crash(rig, &volumes);
        files.iter().for_each(|(name, bytes)| rig.assert_holds(name, bytes));
    });
}

#[test]
fn a_read_at_hand_never_waits_for_a_volume() {
    must_return(|| {
        let (rig, volumes) = stalled(FOREVER);
        let old = rig.node("old").unwrap();
        assert!(matches!(rig.store.fs.read_at_hand(old, 300_000, 10), Err(Error::WouldWait)));
        set_stalled(&volumes, false);
        rig.assert_holds("old", &noise(1, MIB));
        assert_eq!(rig.store.fs.read_at_hand(old, 300_000, 10).unwrap().concat(), noise(1, MIB)[300_000..][..10]);
    });
}

#[test]
fn changes_go_on_while_a_commit_drains_and_are_no_part_of_it() {
    must_return(|| {
        let (rig, volumes) = stalled(FOREVER);
        let before = calls(&volumes);
        let near = &near_old()[..256 * KIB];
        rig.write("doomed", b"still there").unwrap();
        rig.write("near", near).unwrap();
        let open_generation = || rig.store.meta().lock_tree().open_generation();
        let first = open_generation();
        thread::scope(|scope| {
            let commit = scope.spawn(|| rig.store.fs.make_durable());
            while calls(&volumes) == before || open_generation() == first {
                thread::yield_now();
            }
            rig.remove("doomed");
            rig.write("later", b"too late").unwrap();
            rig.store.fs.write(rig.node("near").unwrap(), near.len() as u64 - 1, b"longer", Privileges::Keep).unwrap();
            rig.assert_holds("near", &[&near[..near.len() - 1], b"longer"].concat());
            assert!(!commit.is_finished());
            set_stalled(&volumes, false);
            commit.join().unwrap().unwrap();
        });
        let rig = after_a_crash(rig, &volumes);
        rig.assert_holds("near", near);
        rig.assert_holds("doomed", b"still there");
        assert!(rig.node("later").is_err());
    });
}

#[test]
fn data_leans_on_a_commit_however_much_of_that_the_index_has() {
    for slices in 0..6 {
        let rig = Rig::sized(1 << 30);
        rig.write("old", &noise(1, MIB)).unwrap();
        rig.store.fs.make_durable().unwrap();
        let mut left = 0..slices;
        rig.store.meta().catch_up_while(|| left.next().is_some()).unwrap();
        rig.save("near", &near_old());
        let bytes = rig.store.files().packs_bytes();
        assert!(bytes < (MIB + MIB / 4) as u64, "{bytes} bytes after {slices} slices");
    }
}

#[test]
fn a_commit_does_not_visit_open_files_that_are_idle() {
    let rig = Rig::sized(1 << 30);
    for number in 0..100 {
        let name = number.to_string();
        rig.write(&name, b"").unwrap();
        rig.store.fs.open(rig.node(&name).unwrap(), Intent::Write).unwrap();
        rig.write(&name, &noise(number, 20 * KIB)).unwrap();
    }
    assert_eq!(rig.store.fs.files_to_commit(), 100);
    rig.store.fs.commit().unwrap();
    assert_eq!(rig.store.fs.files_to_commit(), 0);
    rig.write("7", b"again").unwrap();
    assert_eq!(rig.store.fs.files_to_commit(), 1);
}

#[test]
fn a_diff_holds_no_lock_while_it_reports_and_meets_a_file_that_is_saved_anew_meanwhile() {
    let rig = Rig::sized(1 << 30);
    upkeep::take_snapshot(&rig.store, Some("empty"), None).unwrap();
    (0..100).for_each(|number| rig.write(&number.to_string(), b"").unwrap());
    let mut added = Vec::new();
    let mut sink = |_, path| {
        if added.is_empty() {
            rig.remove("99");
            rig.write("99", b"")?;
        }
        added.push(path);
        Ok(())
    };
    upkeep::diff::compare(&rig.store.fs, ("empty", None), b"/", &mut sink, &mut || Ok(())).unwrap();
    assert_eq!(added, Vec::from_iter((0..100).map(|number| format!("/{number}").into_bytes())));
}

#[test]
fn an_old_pack_that_cannot_be_opened_holds_up_no_commit() {
    let rig = Rig::sized(1 << 30);
    rig.save("old", &noise(1, MIB));
    let pack = super::files_ending(&rig.disk, ".pack").remove(0);
    // The next writer goes on with the last pack, so that must be another.
    rig.save("filler", &noise(2, 20 * MIB));
    let rig = rig.reopen();
    rig.disk.sabotage(move |_, name| (name == pack).then_some(libc::EACCES));
    rig.save("copy", &noise(1, MIB));
    rig.save("near", &near_old());
    assert!(rig.disk.failures() > 0);
    rig.assert_holds("copy", &noise(1, MIB));
}
