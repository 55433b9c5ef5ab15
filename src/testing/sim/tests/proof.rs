//! Nothing is deleted or written over while it may be the only copy.

use super::{KIB, MIB, Rig, files_ending, near_copy, noise, take_away};
use crate::chunks::Repairs;
use crate::error::Error;
use crate::meta::{Change, INDEX_FILE, Loss, Settings, Slack, SpareEvery};
use crate::pack::{Access, FileId, PackId};
use crate::testing::fixture;
use crate::testing::sim::disk::{Call, Crash, SimDisk};
use crate::testing::sim::encryption::Secrecy;
use crate::testing::sim::trial::Trial;
use crate::upkeep::configure::configure;
use crate::upkeep::repack::Repacker;
use crate::upkeep::{self, reclaim};
use crate::volume::local::PAGE_BYTES;

const FIRST: &str = "packs/0000000000000001.pack";
const SECOND: &str = "packs/0000000000000002.pack";

impl Rig {
    fn bytes_in_pack_files(&self) -> usize {
        self.disk.files().iter().filter(|(name, _)| name.ends_with(".pack")).map(|(_, len)| len).sum()
    }
}

/// The file "delta" is in the second pack, and leans on the first, which no file names.
fn with_deleted_base() -> SimDisk {
    let rig = Rig::new();
    rig.save_apart("base", &noise(1, 200 * KIB));
    rig.save_apart("delta", &near_copy(&noise(1, 200 * KIB), 4 * KIB));
    rig.remove("base");
    rig.close()
}

#[test]
fn a_read_error_while_the_index_is_rebuilt_is_not_taken_for_an_empty_pack() {
    for unreadable in [FIRST, SECOND] {
        let disk = with_deleted_base();
        disk.lose(INDEX_FILE);
        disk.lose(&unreadable.replace(".pack", ".biff"));
        (0..60).for_each(|page| disk.make_unreadable(unreadable, page));
        let rig = Rig::on(disk);
        rig.reclaim().unwrap();
        assert_eq!(rig.scrub().lost_files, [b"/delta"]);
        let rig = rig.reopen();
        rig.disk.make_readable();
        rig.assert_holds("delta", &near_copy(&noise(1, 200 * KIB), 4 * KIB));
    }
}

#[test]
fn while_bases_are_unknown_only_newer_data_is_reclaimed() {
    let disk = with_deleted_base();
    let put_back = take_away(&disk, SECOND);
    disk.lose(INDEX_FILE);
    let rig = Rig::on(disk);
    rig.save("new", &noise(2, 2 * MIB));
    rig.remove("new");
    let reclaimed = reclaim::reclaim(&rig.store, reclaim::Effort::Full, &mut |_| Ok(())).unwrap();
    assert!(reclaimed.held_bytes >= 180 * KIB as u64 && rig.bytes_in_pack_files() < 220 * KIB, "{reclaimed:?}");

    let given_up = Rig::on(rig.disk.copy(0));
    reclaim::accept_loss(&given_up.store, &mut |_| Ok(())).unwrap();
    // The files end in the same short chunk.
    assert_eq!((given_up.bytes_in_pack_files(), given_up.scrub().lost_files), (PAGE_BYTES, vec![b"/delta".to_vec()]));

    let deleted = Rig::on(rig.disk.copy(0));
    deleted.remove("delta");
    deleted.reclaim().unwrap();
    assert_eq!(deleted.bytes_in_pack_files(), 0);

    put_back();
    rig.assert_holds("delta", &near_copy(&noise(1, 200 * KIB), 4 * KIB));
}

#[test]
fn a_delta_whose_base_is_lost_does_not_keep_its_neighbours_space() {
    let rig = Rig::new();
    rig.save_apart("base", &noise(1, 100 * KIB));
    rig.write("delta", &near_copy(&noise(1, 100 * KIB), 4 * KIB)).unwrap();
    rig.save("other", &noise(2, 200 * KIB));
    let disk = rig.close();
    let put_back = take_away(&disk, FIRST);
    let rig = Rig::on(disk);
    rig.remove("other");
    rig.reclaim().unwrap();
    assert!(rig.bytes_in_pack_files() <= 16 * KIB, "{:?}", rig.disk.files());
    put_back();
    rig.assert_holds("delta", &near_copy(&noise(1, 100 * KIB), 4 * KIB));
}

#[test]
fn a_chunk_that_is_needed_again_while_its_pack_is_emptied_has_parity_before_the_pack_goes() {
    let rig = Rig::new();
    rig.write("kept", &noise(1, 20 * KIB)).unwrap();
    rig.save_apart("revived", &noise(2, 100 * KIB));
    rig.remove("revived");
    reclaim::reclaim(&rig.store, reclaim::Effort::Closing, &mut |_| Ok(())).unwrap();
    let reader = rig.store.cold_reader(Repairs::Saved);
    let repacker = Repacker::new(&rig.store, &reader, Loss::Refused).unwrap();
    assert!(repacker.empty_pack(PackId(1), &mut || rig.write("revived", &noise(2, 100 * KIB))).unwrap());
    let len = rig.store.meta().packs()[&PackId(2)].len;
    assert!(len > 120 * KIB as u64);
    assert_eq!(rig.store.pack_store().covered_len(SECOND).unwrap(), Some(len));
}

/// The file "kept" has moved from the first pack to the second. Also returns what puts the first back.
fn with_dropped_pack() -> (SimDisk, impl Fn()) {
    let rig = Rig::new();
    rig.write("kept", &noise(1, 100 * KIB)).unwrap();
    rig.save_apart("old", &noise(2, 100 * KIB));
    let put_back = take_away(&rig.disk, FIRST);
    put_back();
    rig.remove("old");
    rig.reclaim().unwrap();
    (rig.close(), put_back)
}

#[test]
fn a_dropped_pack_that_is_put_back_heals_what_its_successor_lost() {
    let (disk, put_back) = with_dropped_pack();
    drop(take_away(&disk, SECOND));
    put_back();
    let rig = Rig::on(disk).reopen();
    rig.reclaim().unwrap();
    let rig = rig.reopen();
    rig.assert_holds("kept", &noise(1, 100 * KIB));
    rig.assert_clean();
}

#[test]
fn one_scrub_replaces_a_damaged_pack_whose_chunks_a_dropped_one_still_has() {
    let (disk, put_back) = with_dropped_pack();
    disk.rot(SECOND, |pack| pack.truncate(10 * KIB));
    put_back();
    let rig = Rig::on(disk);
    let report = rig.scrub();
    assert!(report.lost_files.is_empty() && report.damaged.get(SECOND) == Some(&true), "{report:?}");
    let rig = rig.reopen();
    rig.assert_holds("kept", &noise(1, 100 * KIB));
    rig.assert_clean();
}

/// A crash has come after "file" was copied to the second pack, and before that had a spare or the first was dropped.
/// The index knows only the copy.
fn with_bare_copy(spare_every: SpareEvery, has_parity: bool) -> SimDisk {
    let rig = Rig::new();
    configure(&rig.store, |old| Settings { spare_every, ..old }).unwrap();
    rig.save_apart("file", &noise(1, 200 * KIB));
    upkeep::sync(&rig.store).unwrap();
    {
        let reader = rig.store.cold_reader(Repairs::Saved);
        let repacker = Repacker::new(&rig.store, &reader, Loss::Refused).unwrap();
        let _moving = rig.store.files().lock_moving();
        assert!(repacker.copy_out(PackId(1), &mut || Ok(())).unwrap());
    }
    if has_parity {
        rig.store.packer().write_parity().unwrap();
    }
    rig.store.meta().save_index().unwrap();
    rig.crash(Crash::PowerCut)
}

#[test]
fn a_copy_that_is_lost_in_a_crash_comes_back_from_its_original() {
    let losses: [fn(&SimDisk); 3] = [
        |disk| disk.lose(SECOND),
        |disk| disk.rot(SECOND, |bytes| bytes.truncate(50 * KIB)),
        |disk| disk.rot(SECOND, |bytes| bytes[50 * KIB..150 * KIB].fill(0)),
    ];
    let before_scrub: [fn(Rig) -> Rig; 3] = [
        |rig| rig,
        |rig| rig.reclaim().map(|()| rig).unwrap(),
        |rig| {
            let rig = rig.reopen();
            rig.reclaim().map(|()| rig).unwrap()
        },
    ];
    let spares = [SpareEvery::Off, SpareEvery::Packs(2.try_into().unwrap())];
    for case @ (loss, work, spare_every, has_parity) in itertools::iproduct!(0..3, 0..3, spares, [false, true]) {
        let disk = with_bare_copy(spare_every, has_parity);
        losses[loss](&disk);
        let rig = before_scrub[work](Rig::on(disk));
        assert!(rig.scrub().lost_files.is_empty(), "{case:?}");
        rig.assert_holds("file", &noise(1, 200 * KIB));
        rig.assert_clean();
    }
}

#[test]
fn sectors_that_fail_for_a_while_get_no_parity_and_are_not_repaired_to_zeros() {
    for has_earlier_parity in [false, true] {
        let rig = Rig::new();
        rig.save("early", &noise(1, 20 * KIB));
        if has_earlier_parity {
            upkeep::sync(&rig.store).unwrap();
        }
        rig.save("late", &noise(2, 20 * KIB));
        let disk = rig.crash(Crash::Kill);
        disk.make_unreadable(FIRST, 8);
        let rig = Rig::on(disk);
        assert_eq!(rig.scrub().lost_files, [b"/late"]);
        let disk = rig.close();
        disk.make_readable();
        let rig = Rig::on(disk);
        assert!(rig.scrub().lost_files.is_empty());
        rig.assert_holds("late", &noise(2, 20 * KIB));
    }
}

#[test]
fn a_journal_whose_end_cannot_be_read_is_not_cut_there() {
    let rig = Rig::new();
    rig.save("file", &noise(1, KIB));
    let disk = rig.crash(Crash::Kill);
    let segment = files_ending(&disk, ".log").pop().unwrap();
    disk.make_unreadable(&segment, disk.rot(&segment, |bytes| bytes.len()) / PAGE_BYTES - 1);
    assert!(matches!(fixture::open(&disk, Access::ReadWrite, MIB), Err(Error::JournalBehind(_))));
    disk.make_readable();
    Rig::on(disk).assert_holds("file", &noise(1, KIB));
}

#[test]
fn a_segment_that_comes_back_is_set_aside_and_not_deleted() {
    let rig = Rig::new();
    rig.save("file", &noise(1, KIB));
    let disk = rig.crash(Crash::Kill);
    let put_back = take_away(&disk, &files_ending(&disk, ".log").pop().unwrap());
    // With this note, a writer would be refused.
    disk.lose("packs/.last-commit");
    let rig = Rig::on(disk);
    put_back();
    (0..30).for_each(|seed| rig.save("other", &noise(seed, 10)));
    rig.store.meta().trim_journal(Slack::Tight).unwrap();
    let aside = |suffix| files_ending(&rig.disk, suffix).iter().filter(|name| name.starts_with("aside/")).count();
    assert_eq!([aside(".log"), aside(".pack")], [1, 1], "{:?}", rig.disk.files());
}

#[test]
fn a_pack_from_a_copy_that_went_its_own_way_gives_no_wrong_byte() {
    let ours = Rig::new();
    let theirs = Rig::on(ours.disk.copy(0));
    ours.save("file", &noise(1, 2 * KIB));
    theirs.save("file", &noise(2, 2 * KIB));
    let disk = ours.close();
    let theirs = theirs.close().contents();
    theirs.iter().filter(|(name, _)| name.starts_with("packs/0")).for_each(|(name, bytes)| disk.plant(name, bytes));
    let rig = Rig::on(disk);
    assert_eq!(rig.scrub().lost_files, [b"/file"]);
    assert!(matches!(rig.reopen().read("file"), Err(Error::Damaged(_))));
}

#[test]
fn an_open_file_that_is_replaced_or_written_over_loses_nothing() {
    for (suffix, is_in_place) in
        [".pack", ".log", ".db"].into_iter().flat_map(|suffix| [(suffix, false), (suffix, true)])
    {
        let rig = Rig::new();
        (0..20).for_each(|seed| rig.save(&seed.to_string(), &noise(seed, KIB)));
        rig.store.meta().save_index().unwrap();
        let name = files_ending(&rig.disk, suffix).pop().unwrap();
        let old = rig.disk.contents().remove(&name).unwrap();
        (20..2_000).for_each(|seed| rig.write(&seed.to_string(), &noise(seed, 10)).unwrap());
        rig.store.fs.commit().and_then(|()| rig.store.meta().save_index()).unwrap();
        if is_in_place {
            rig.disk.rot(&name, |bytes| *bytes = old)
        } else {
            rig.disk.plant(&name, &old)
        }
        rig.save("last", &noise(1, KIB));
        rig.store.meta().save_index().unwrap();
        let disk = rig.crash(Crash::PowerCut);
        // The index must not hide a loss in the journal, nor the journal one in the index.
        files_ending(&disk, if suffix == ".db" { ".log" } else { ".db" }).iter().for_each(|name| disk.lose(name));
        let rig = Rig::on(disk);
        (20..2_000).for_each(|seed| rig.assert_holds(&seed.to_string(), &noise(seed, 10)));
        rig.assert_holds("last", &noise(1, KIB));
    }
}

#[test]
fn a_pack_that_is_away_when_it_is_due_to_be_sent_is_sent_when_it_is_back() {
    for is_unreadable in [false, true] {
        let rig = Rig::out_of(&mut Trial::on_volumes(3, Secrecy::Plain));
        rig.save_apart("file", &noise(1, 200 * KIB));
        let pack = rig.store.meta().summary().next.last_pack.name();
        let put_back = take_away(&rig.disk, &pack);
        if is_unreadable {
            put_back();
            (0..40).for_each(|page| rig.disk.make_unreadable(&pack, page));
        }
        upkeep::sync(&rig.store).unwrap();
        assert_eq!(rig.scrub().lost_files, [b"/file"]);
        if is_unreadable {
            rig.disk.make_readable()
        } else {
            put_back()
        }
        assert!(rig.scrub().lost_files.is_empty() && files_ending(&rig.disk, ".pack").is_empty());
    }
}

#[test]
fn a_segment_that_comes_back_after_it_was_sent_does_not_look_overtaken() {
    let mut trial = Trial::on_volumes(3, Secrecy::Plain);
    let rig = Rig::out_of(&mut trial);
    rig.save("file", &noise(1, KIB));
    let segment = files_ending(&rig.disk, ".log").pop().unwrap();
    let bytes = rig.disk.contents().remove(&segment).unwrap();
    let rig = Rig { disk: rig.close(), store: trial.open(Access::ReadWrite).unwrap() };
    rig.store.meta().replace_journal().unwrap();
    let disk = rig.close();
    disk.plant(&segment, &bytes);
    Rig { disk, store: trial.open(Access::ReadWrite).unwrap() }.assert_holds("file", &noise(1, KIB));
}

#[test]
fn a_lost_pack_beside_a_journal_that_lost_its_end_is_not_taken_for_a_restore() {
    let rig = Rig::new();
    rig.save_apart("kept", &noise(1, KIB));
    rig.save("lost", &noise(2, KIB));
    let disk = rig.close();
    let segment = files_ending(&disk, ".log").pop().unwrap();
    disk.lose(&segment.replace(".log", ".biff"));
    disk.rot(&segment, |bytes| bytes.truncate(bytes.len() - PAGE_BYTES));
    drop(take_away(&disk, SECOND));
    let rig = Rig::on(disk);
    assert_eq!(rig.scrub().lost_files, [b"/lost"]);
    rig.assert_holds("kept", &noise(1, KIB));
}

#[test]
fn crashes_in_a_checkpoint_and_in_recovery_never_cost_the_index() {
    for fuse in 0..60 {
        let rig = Rig::new();
        (0..20).for_each(|seed| rig.save(&seed.to_string(), &noise(seed, 10)));
        upkeep::sync(&rig.store).unwrap();
        rig.store.fs.commit_with(|meta| Ok(vec![Change::Health(meta.summary().health)])).unwrap();
        rig.disk.crash_after(fuse);
        drop(rig.store.meta().trim_journal(Slack::Tight));
        let recovered = Rig::on(rig.crash(Crash::Kill));
        let disk = recovered.crash(Crash::Kill);
        // A new index could not know where the chunks of this pack are.
        drop(take_away(&disk, FIRST));
        assert_eq!(Rig::on(disk).store.meta().summary().totals.unlocated, 0, "{fuse}");
    }
}

#[test]
fn an_index_that_a_crash_left_half_saved_is_not_believed_without_its_log() {
    for fuse in 0..40 {
        let rig = Rig::new();
        rig.save("file", &noise(1, 100 * KIB));
        rig.disk.crash_after(fuse);
        drop(rig.store.meta().save_index());
        let disk = rig.crash(Crash::Kill);
        disk.rot("index.db-wal", |log| log.fill(0));
        Rig::on(disk).assert_holds("file", &noise(1, 100 * KIB));
    }
}

#[test]
fn a_bad_sector_in_the_spare_space_is_not_taken_for_records_that_cannot_be_read() {
    let rig = Rig::new();
    rig.save("file", &noise(1, KIB));
    let disk = rig.close();
    disk.make_unreadable("spare-space", 5);
    disk.keep_full();
    let rig = Rig::on(disk);
    rig.remove("file");
    rig.store.fs.commit().unwrap();
    assert!(Rig::on(rig.crash(Crash::Kill)).node("file").is_err());
}

#[test]
fn a_list_of_runs_that_cannot_be_read_once_does_not_cost_the_lease() {
    let mut trial = Trial::on_volumes(3, Secrecy::Plain);
    for fuse in 0..30 {
        trial.crash_by(Crash::Kill);
        let mut is_first = true;
        trial.disk.sabotage(move |call, name| {
            let is_reading = call == Call::Look && name == "last-runs";
            // The first look only asks whether it exists.
            (is_reading && !std::mem::take(&mut is_first)).then_some(libc::EIO)
        });
        trial.disk.crash_after(fuse);
        drop(trial.open(Access::ReadWrite));
        trial.crash_by(Crash::Kill);
        trial.store = Some(trial.open(Access::ReadWrite).unwrap().into());
    }
}
