//! `mendfs mirror`.

use std::sync::atomic::{AtomicBool, Ordering};

use super::*;

fn mirror(rig: &Rig, volumes: &[String]) -> u64 {
    with(rig, "mirror store --json", volumes).exits(0).json()["sent_bytes"].as_u64().unwrap()
}

pub(super) fn a_store_in_use_is_mirrored(rig: &Rig, volumes: &[String]) {
    fill(rig, 1, 5 * MIB);
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        // Each file that gets the name is whole, and the space of the one before it is reclaimed.
        scope.spawn(|| {
            for seed in
                (100..).take_while(|_| !is_done.load(Ordering::Relaxed) && rig.mnt.join("d1").exists()).take(200)
            {
                rig.write("draft", &[&u64::to_le_bytes(seed)[..], &noise(seed, MIB)].concat());
                rig.sh("mv mnt/draft mnt/churn; $MENDFS reclaim mnt");
            }
        });
        crate::rig::wait_until("there is churn", || rig.mnt.join("churn").exists());
        for _ in 0..3 {
            mirror(rig, volumes);
            let copy = attached(volumes, "ro");
            let churn = copy.read("churn");
            assert!(churn[8..] == noise(u64::from_le_bytes(churn[..8].try_into().unwrap()), MIB));
            copy.mendfs(&["scrub", "mnt"]).exits(0);
        }
        is_done.store(true, Ordering::Relaxed);
    });
    mirror(rig, volumes);
    // Looking at a mirror through a writable mount does not end it.
    let copy = attached(volumes, "rw");
    assert_eq!(contents(&copy), contents(rig));
    copy.mendfs(&["scrub", "mnt"]).exits(0);
    copy.unmount();

    rig.remount();
    rig.write("small", &noise(2, 100 * KIB));
    let expected = contents(rig);
    rig.unmount();
    let sent = mirror(rig, volumes);
    assert!((100 * KIB..140 * KIB).contains(&(sent as usize)), "{sent}");
    copy.mount(&[]);
    assert_eq!(contents(&copy), expected);
}

#[test]
fn a_plain_store_in_use_is_mirrored_to_three_folders_and_a_second_run_sends_only_the_change() {
    let rig = Rig::mounted();
    a_store_in_use_is_mirrored(&rig, &folders(&rig, 3));
}

#[test]
fn a_store_on_volumes_is_mirrored_too() {
    let (rig, _) = spread(3, 1);
    a_store_in_use_is_mirrored(&rig, &[format!("{}/copy", rig.dir.display())]);
}

#[test]
fn damage_in_the_store_is_repaired_on_the_way() {
    let rig = Rig::mounted();
    let volumes = folders(&rig, 3);
    fill(&rig, 1, MIB);
    let expected = contents(&rig);
    rig.unmount();
    flip_bits(rig.store.join("packs"), 3, &mut Rng::new(1));
    mirror(&rig, &volumes);
    attached(&volumes, "ro").mendfs(&["scrub", "mnt"]).exits(0);
    assert_eq!(contents(&attached(&volumes, "ro")), expected);
}

#[test]
fn a_mirror_that_is_killed_leaves_the_previous_copy_and_the_next_goes_on() {
    let rig = Rig::mounted();
    let volumes = folders(&rig, 3);
    fill(&rig, 1, MIB);
    mirror(&rig, &volumes);
    let (before, old_bytes) = (contents(&rig), bytes_in(&volumes));
    rig.sh("rm -r mnt/d1; $MENDFS snapshot delete mnt s1");
    rig.write("big", &noise(2, 100 * MIB));
    rig.sh("$MENDFS reclaim mnt");
    std::thread::scope(|scope| {
        scope.spawn(|| with(&rig, "mirror store", &volumes).exits(1));
        while bytes_in(&volumes) < old_bytes + 20 * MIB as u64 {}
        rig.signal("KILL");
    });
    rig.wait_for_daemon();
    assert_eq!(contents(&attached(&volumes, "ro")), before);
    mirror(&rig, &volumes);
    assert!(attached(&volumes, "ro").read("big") == noise(2, 100 * MIB));
}

#[test]
fn a_mirror_with_changes_of_its_own_is_not_overwritten() {
    let rig = Rig::mounted();
    let volumes = folders(&rig, 2);
    mirror(&rig, &volumes);
    with(&rig, "mirror store --tolerate 0", &volumes).exits(2).says("cannot change");
    let copy = attached(&volumes, "rw");
    with(&rig, "mirror store", &volumes).exits(11);
    copy.write("only here", b"precious");
    copy.unmount();
    with(&rig, "mirror store", &volumes).exits(1).says("changes that the store lacks");
    with(&Rig::mounted(), "mirror store", &volumes).exits(1).says("another store");
    assert_eq!(attached(&volumes, "ro").read("only here"), b"precious");
}
