//! Full disks, and reclaiming beside writers.

use std::sync::atomic::{AtomicBool, Ordering};

use super::{KIB, MIB, Rig, files_ending, noise};
use crate::error::Error;
use crate::fs::Privileges;
use crate::testing::seeded::Rng;
use crate::testing::sim::disk::Crash;
use crate::testing::sim::encryption::Secrecy;
use crate::testing::sim::trial::Trial;
use crate::upkeep;
use crate::volume::local::Disk;

#[test]
fn all_that_a_filling_disk_accepted_is_kept_and_deleting_makes_room() {
    for piece in [300, 20 * KIB, MIB] {
        let rig = Rig::sized(6 << 20);
        let count = (0..).take_while(|&seed| rig.write(&seed.to_string(), &noise(seed, piece)).is_ok()).count() as u64;
        assert!(matches!(rig.write("more", &noise(0, MIB)), Err(Error::Full)));
        let rig = rig.reopen();
        (0..count).for_each(|seed| rig.assert_holds(&seed.to_string(), &noise(seed, piece)));
        rig.assert_clean();
        (0..count).filter(|seed| seed % 4 != 3).for_each(|seed| rig.remove(&seed.to_string()));
        rig.reclaim().unwrap_or_else(|error| panic!("{piece}: {error}: {:?}", rig.disk.files()));
        rig.save("more", &noise(0, MIB));
        rig.assert_clean();
    }
}

#[test]
fn on_a_disk_that_others_filled_reading_deleting_and_reclaiming_work() {
    for ending in ["stays open", "closes", "crashes"] {
        let rig = Rig::new();
        (0..2_000).for_each(|seed| rig.write(&seed.to_string(), &noise(seed, 100)).unwrap());
        rig.save("large", &noise(1, 6 * MIB));
        rig.save("kept", &noise(2, 100 * KIB));
        let (disk, open) = match ending {
            "closes" => (rig.close(), None),
            "crashes" => (rig.crash(Crash::PowerCut), None),
            _ => (rig.disk.clone(), Some(rig)),
        };
        disk.fill_up_to(0);
        let rig = open.unwrap_or_else(|| Rig::on(disk));
        assert!(matches!(rig.write("kept", &noise(2, MIB)), Err(Error::Full)), "{ending}");
        rig.assert_holds("large", &noise(1, 6 * MIB));
        rig.remove("large");
        rig.reclaim().unwrap();
        rig.save("new", &noise(3, 2 * MIB));
        let rig = rig.reopen();
        (0..2_000).for_each(|seed| rig.assert_holds(&seed.to_string(), &noise(seed, 100)));
        assert!(rig.scrub().lost_files.is_empty());
    }
}

#[test]
fn reclaiming_and_scrubbing_beside_writers_take_nothing_that_is_needed() {
    let rig = Rig::sized(32 << 20);
    let is_over = AtomicBool::new(false);
    let image = |family: u64, edit: usize| {
        let mut bytes = noise(family, 300 * KIB);
        bytes.iter_mut().skip(edit).step_by(5_000).for_each(|byte| *byte ^= 1);
        bytes
    };
    let write = |name: &'static str, mut rng: Rng| {
        let mut bytes = Vec::new();
        for round in 0..120 {
            if round > 0 && rng.one_in(2) {
                rig.assert_holds(name, &bytes);
                rig.remove(name);
            }
            bytes = image(rng.below(4) as u64, rng.below(3));
            if rng.one_in(2) { rig.save(name, &bytes) } else { rig.write(name, &bytes).unwrap() }
        }
        (name, bytes)
    };
    let written = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) {
                rig.reclaim().unwrap()
            }
        });
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) {
                rig.assert_clean()
            }
        });
        let writers = [("one", 1), ("two", 2)].map(|(name, seed)| scope.spawn(move || write(name, Rng::new(seed))));
        let written = writers.map(|writer| writer.join());
        is_over.store(true, Ordering::Relaxed);
        written
    });
    assert!(rig.store.meta().summary().next.last_pack.0 > 8, "next to nothing was reclaimed");
    let rig = rig.reopen();
    written.into_iter().map(Result::unwrap).for_each(|(name, bytes)| rig.assert_holds(name, &bytes));
    rig.assert_clean();
}

#[test]
fn what_a_round_has_sent_no_longer_counts_against_the_volumes() {
    let rig = Rig::out_of(&mut Trial::on_volumes(3, Secrecy::Plain));
    // Still in its buffer, so it reaches a pack only during the round.
    rig.write("file", &noise(1, 200 * KIB)).unwrap();
    rig.store.replication.ship_if_due();
    assert_eq!(rig.store.replication.report().unwrap().unwrap().unsent_bytes, 0);
    assert_eq!(rig.store.pack_store().remote().unwrap().backlog.bytes(), 0);
}

#[test]
fn deletions_that_free_nothing_never_use_up_the_room_for_one_that_does() {
    for seed in 0..12 {
        let mut rng = Rng::new(seed);
        let is_taken_at_once = seed % 2 == 1;
        let files = [1_000, 300, 3_000][seed as usize / 2 % 3];
        let reopen_every = [1_000, 100, 7, 33][rng.below(4)];
        let mut rig = Rig::sized([16, 64, 1_000][rng.below(3)] << 20);
        (0..files).for_each(|seed| rig.write(&seed.to_string(), &noise(seed, 100)).unwrap());
        rig.save("large", &noise(1, 3 * MIB));
        upkeep::take_snapshot(&rig.store, Some("all"), None).unwrap();
        upkeep::sync(&rig.store).unwrap();
        for file in 0..files.min(1_000) {
            if file % reopen_every == seed / 6 % 2 * 5 {
                let disk = if rng.one_in(4) { rig.crash(Crash::PowerCut) } else { rig.close() };
                disk.fill_up_to(0);
                rig = Rig::on(disk);
            }
            if is_taken_at_once {
                rig.disk.keep_full()
            } else {
                rig.disk.fill_up_to(0)
            }
            rig.remove(&file.to_string());
            rig.store
                .fs
                .commit()
                .unwrap_or_else(|error| panic!("seed {seed}, {file}: {error}: {:?}", rig.disk.files()));
        }
        (1_000..files).for_each(|file| rig.remove(&file.to_string()));
        rig.remove("large");
        rig.store.fs.delete_snapshots(&["all".to_owned()]).unwrap();
        rig.reclaim().unwrap_or_else(|error| panic!("seed {seed}: {error}: {:?}", rig.disk.files()));
        assert_eq!(files_ending(&rig.disk, ".pack"), [""; 0]);
        rig.disk.relent();
        let rig = Rig::on(rig.crash(Crash::PowerCut));
        assert!(rig.node("large").is_err() && rig.scrub().lost_files.is_empty());
    }
}

#[test]
fn what_was_accepted_is_stored_although_another_program_takes_all_that_is_let_go() {
    for (disk_mib, files, len) in [(16, 1, 200 * KIB), (16, 1, MIB), (23, 40, 30 * KIB), (60, 3, MIB), (200, 9, MIB)] {
        let rig = Rig::sized(disk_mib << 20);
        for seed in 0..files {
            rig.write(&seed.to_string(), b"x").unwrap();
            rig.store.fs.write(rig.node(&seed.to_string()).unwrap(), 0, &noise(seed, len), Privileges::Keep).unwrap();
        }
        rig.disk.keep_full();
        rig.store.fs.commit().unwrap_or_else(|error| panic!("{disk_mib} MiB, {files} of {len}: {error}"));
        let rig = Rig::on(rig.crash(Crash::PowerCut));
        (0..files).for_each(|seed| rig.assert_holds(&seed.to_string(), &noise(seed, len)));
    }
}

#[test]
fn a_closed_store_on_a_disk_that_others_filled_reclaims_packs_that_are_half_dead() {
    let rig = Rig::sized(64 << 20);
    (0..200).for_each(|seed| rig.write(&seed.to_string(), &noise(seed, 40 * KIB)).unwrap());
    let disk = rig.close();
    disk.fill_up_to(0);
    let rig = Rig::on(disk);
    (0..200).step_by(2).for_each(|seed| rig.remove(&seed.to_string()));
    rig.reclaim().unwrap();
    assert!(rig.disk.space().unwrap().free > 3 * MIB as u64, "{:?}", rig.disk.files());
    (1..200).step_by(2).for_each(|seed| rig.assert_holds(&seed.to_string(), &noise(seed, 40 * KIB)));
}

#[test]
fn synced_deletions_go_on_for_ever_in_a_store_whose_checkpoint_outgrows_its_spare_space() {
    let rig = Rig::sized(1 << 30);
    let name = |seed: u64| blake3::hash(&seed.to_le_bytes()).to_string();
    (0..4_000).for_each(|seed| rig.write(&name(seed), b"").unwrap());
    rig.save("kept", &noise(1, 20 * KIB));
    rig.save("large", &noise(2, 3 * MIB));
    upkeep::take_snapshot(&rig.store, Some("all"), None).unwrap();
    let disk = rig.close();
    disk.fill_up_to(0);
    let rig = Rig::on(disk);
    for seed in 0..1_000 {
        rig.remove(&name(seed));
        rig.store.fs.commit().unwrap_or_else(|error| panic!("{seed}: {error}: {:?}", rig.disk.files()));
    }
    (1_000..4_000).for_each(|seed| rig.remove(&name(seed)));
    rig.remove("large");
    rig.store.fs.delete_snapshots(&["all".to_owned()]).unwrap();
    rig.reclaim().unwrap();
    assert!(rig.disk.space().unwrap().free > 2 * MIB as u64, "{:?}", rig.disk.files());
    rig.assert_holds("kept", &noise(1, 20 * KIB));
}
