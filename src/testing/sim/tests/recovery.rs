//! Crashes and failed calls at chosen moments.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{KIB, MIB, Rig, files_ending, noise};
use crate::meta::{INDEX_FILE, Slack};
use crate::pack::Access;
use crate::testing::fixture;
use crate::testing::sim::disk::{Call, Crash};
use crate::upkeep;

#[test]
fn recovery_reads_what_is_recent_and_not_the_whole_store() {
    let rig = Rig::new();
    rig.save("old", &noise(1, 8 * MIB));
    (0..5_000).for_each(|seed| rig.write(&seed.to_string(), b"").unwrap());
    upkeep::sync(&rig.store).unwrap();
    rig.save("recent", &noise(2, 10 * KIB));
    let disk = rig.crash(Crash::PowerCut);
    let looks: Arc<Mutex<Vec<String>>> = Arc::default();
    let seen = Arc::clone(&looks);
    disk.sabotage(move |call, name| {
        seen.lock().extend((call == Call::Look).then(|| name.to_owned()));
        None
    });
    let rig = Rig::on(disk);
    let looks = std::mem::take(&mut *looks.lock());
    let packs: BTreeSet<_> = looks.iter().filter(|name| name.ends_with(".pack")).collect();
    assert!(files_ending(&rig.disk, ".pack").len() > 20 && packs.len() <= 2, "{packs:?}");
    let pages = rig.disk.rot(INDEX_FILE, |bytes| bytes.len() / (4 * KIB));
    assert!(looks.iter().filter(|name| *name == INDEX_FILE).count() < pages / 2);
    rig.assert_holds("recent", &noise(2, 10 * KIB));
}

#[test]
fn a_commit_that_follows_a_failed_sync_writes_everything_again() {
    for suffix in [".pack", ".log"] {
        let rig = Rig::new();
        rig.save("first", b"text");
        rig.write("second", &noise(1, 100 * KIB)).unwrap();
        rig.disk.sabotage(move |call, name| (call == Call::Sync && name.ends_with(suffix)).then_some(libc::EIO));
        assert!(rig.store.fs.commit().is_err() && rig.store.fs.commit().is_err());
        assert!(rig.store.fs.trouble().is_some());
        rig.disk.relent();
        rig.store.fs.commit().unwrap();
        let rig = Rig::on(rig.crash(Crash::PowerCut));
        rig.assert_holds("second", &noise(1, 100 * KIB));
        rig.assert_clean();
    }
}

#[test]
fn a_checkpoint_that_is_cut_at_any_step_is_skipped_or_whole() {
    let rig = Rig::new();
    (0..30).for_each(|seed| rig.save(&seed.to_string(), &noise(seed, 100)));
    let whole = rig.crash(Crash::Kill);
    for fuse in 0.. {
        let rig = Rig::on(whole.copy(fuse));
        rig.disk.crash_after(fuse);
        let is_done = rig.store.meta().trim_journal(Slack::Tight).is_ok();
        let disk = rig.crash(Crash::PowerCut);
        disk.lose(INDEX_FILE);
        let rig = Rig::on(disk);
        (0..30).for_each(|seed| rig.assert_holds(&seed.to_string(), &noise(seed, 100)));
        if is_done {
            assert!(fuse > 15, "no checkpoint was written");
            break;
        }
    }
}

#[test]
fn a_crash_while_the_index_is_packed_is_still_recovered_from() {
    for fuse in 0.. {
        let rig = Rig::new();
        (0..200).for_each(|seed| rig.write(&seed.to_string(), b"").unwrap());
        rig.save("unguarded", &noise(1, 10 * KIB));
        rig.disk.crash_after(fuse);
        let is_done = rig.store.meta().lock_indexer().and_then(|indexer| indexer.pack_index()).is_ok();
        Rig::on(rig.crash(Crash::PowerCut)).assert_clean();
        if is_done {
            assert!(fuse > 10, "the index was not packed");
            break;
        }
    }
}

#[test]
fn a_recovery_that_is_cut_while_it_rebuilds_the_index_is_begun_again() {
    let rig = Rig::new();
    rig.save("unguarded", &noise(1, 10 * KIB));
    let crashed = rig.crash(Crash::Kill);
    crashed.lose(INDEX_FILE);
    for fuse in 0.. {
        let disk = crashed.copy(fuse);
        disk.crash_after(fuse);
        let is_done = fixture::open(&disk, Access::ReadWrite, MIB).is_ok();
        disk.restart(Crash::PowerCut);
        let rig = Rig::on(disk);
        assert_eq!(files_ending(&rig.disk, "packs/0000000000000001.biff").len(), 1, "cut after {fuse} changes");
        if is_done {
            break;
        }
    }
}

#[test]
fn frames_that_came_between_a_commit_and_its_parity_are_no_sign_of_a_lost_commit() {
    let rig = Rig::sized(1 << 30);
    rig.save("committed", &noise(1, 10 * KIB));
    let pack = files_ending(&rig.disk, ".pack").remove(0);
    let committed = rig.store.pack_store().len_of(&pack).unwrap();
    rig.write("unsaved", &noise(2, 8 * MIB)).unwrap();
    rig.store.fs.chunks.pipeline.drain(crate::chunks::Haste::Usual).unwrap();
    assert!(rig.store.pack_store().len_of(&pack).unwrap() > committed);
    rig.store.packer().write_parity().unwrap();
    let rig = Rig::on(rig.crash(Crash::Kill));
    assert_eq!(rig.store.pack_store().len_of(&pack).unwrap(), committed);
    rig.assert_clean();
}

#[test]
fn segments_that_a_mirror_has_pinned_outlast_any_number_of_checkpoints_and_then_go() {
    let rig = Rig::new();
    let segments = || files_ending(&rig.disk, ".log");
    let pinned = segments();
    let pin = rig.store.files().pin();
    for _ in 0..3 {
        rig.save("file", b"text");
        rig.store.meta().replace_journal().unwrap();
    }
    assert!(pinned.iter().all(|name| segments().contains(name)));
    drop(pin);
    assert_eq!(segments().len(), rig.store.files().segments().len(), "{:?}", rig.disk.files());
}
