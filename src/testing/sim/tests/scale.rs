//! What only large stores meet, brought about in small ones: summaries of packs, and old data beyond the filters.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::*;
use crate::codes::erasure::Code;
use crate::meta::{INDEX_FILE, Settings, Slack};
use crate::pack::frame::Placed;
use crate::pack::identity::Feature;
use crate::pack::{FileId, PackId};
use crate::store::Attaching;
use crate::testing::sim::disk::Call;
use crate::testing::sim::volumes::Volumes;
use crate::upkeep::{configure::configure, summarise};

fn open_with(disk: &SimDisk, options: Options) -> Rig {
    Rig::open(disk, options, &Connector::default())
}

/// A store with packs of 1 MiB, which summarises them from the fourth on.
fn summarising() -> Rig {
    let options = Options { cache_bytes: MIB, summarised_from: 4, ..Options::new(Access::ReadWrite) };
    open_with(&Rig::sized(64 * MIB as u64).close(), options)
}

fn summarise(rig: &Rig) {
    summarise::add_missing(&rig.store, &mut || Ok(())).unwrap();
}

fn unsummarised(rig: &Rig) -> usize {
    rig.store.meta().next_unsummarised(PackId(0)).unwrap().1
}

/// Makes the index anew while no pack but the newest can be read, and returns the chunks that then have no place.
fn unlocated_after_a_blind_rebuild(disk: &SimDisk) -> u64 {
    let copy = disk.copy(1);
    let packs = files_ending(&copy, ".pack");
    packs[..packs.len() - 1].iter().for_each(|pack| copy.rot(pack, |bytes| bytes.fill(0)));
    copy.lose(INDEX_FILE);
    fixture::open(&copy, Access::ReadOnly, MIB).unwrap().meta().summary().totals.unlocated
}

#[test]
fn a_rebuild_needs_no_finished_pack_from_the_first_summaries_on_and_after_each_checkpoint() {
    let rig = summarising();
    rig.save("first", &noise(1, 2 * MIB));
    summarise(&rig);
    assert!(!rig.store.meta().settings().version.has(Feature::Summaries));
    assert!(unlocated_after_a_blind_rebuild(&rig.disk) > 0);

    rig.save("second", &noise(2, 4 * MIB));
    summarise(&rig);
    // These packs get their summaries from the commit, with no reading.
    rig.save("third", &noise(3, 4 * MIB));
    assert_eq!((unsummarised(&rig), unlocated_after_a_blind_rebuild(&rig.disk)), (1, 0));

    for round in 0..2 {
        let first_segment = rig.store.files().segments()[0];
        (0..40).for_each(|count| rig.save("note", &noise(100 * round + count, 10)));
        rig.store.meta().trim_journal(Slack::Tight).unwrap();
        assert_ne!(rig.store.files().segments()[0], first_segment);
        assert_eq!((unsummarised(&rig), unlocated_after_a_blind_rebuild(&rig.disk)), (1, 0));
    }
    rig.assert_clean();
    let totals = rig.store.meta().summary().totals;
    let disk = rig.close();
    disk.lose(INDEX_FILE);
    let rig = Rig::on(disk);
    assert_eq!(rig.store.meta().summary().totals, totals);
    rig.assert_holds("second", &noise(2, 4 * MIB));
    // The sketches came back too.
    rig.save("similar", &near_copy(&noise(2, 4 * MIB), 2000));
    assert!(rig.store.meta().summary().totals.live_cost < totals.live_cost + MIB as u64 / 2);
}

#[test]
fn a_mirror_without_summaries_stays_a_mirror_when_it_is_opened_for_writing() {
    let rig = summarising();
    rig.save("file", &noise(1, 6 * MIB));
    let volumes = Volumes::new(2, 1, Code::Rs);
    let connector = volumes.unwired();
    let mirror = || rig.mirror(&volumes.scheme, &connector);
    mirror().unwrap();
    let disk = SimDisk::new(0, 1 << 30);
    Store::attach(Arc::new(disk.clone()), &volumes.scheme.volumes, Attaching::Plainly, &|_| Ok(None), &connector)
        .unwrap();
    let options = Options { summarised_from: 4, ..Options::new(Access::ReadWrite) };
    let look = Rig::open(&disk, options, &connector);
    assert!(look.store.files().pack_count() >= 4);
    summarise(&look);
    look.close();
    rig.save("more", &noise(2, KIB));
    mirror().unwrap();
}

#[test]
fn a_pack_that_is_read_in_steps_gives_the_chunks_and_the_verdict_of_one_read() {
    let rig = Rig::new();
    let mut rng = Rng::new(1);
    (0..12).for_each(|file| rig.save(&format!("{file}"), &noise(file, 1 + rng.below(20 * KIB))));
    let pack = rig.store.packer().open_pack().unwrap();
    let framing = rig.store.meta().framing_of(pack);
    let sound = rig.disk.contents()[&pack.name()].clone();
    let len = rig.store.meta().pack(pack).unwrap().len;
    let mut whole = 0;
    for case in 0..400 {
        let mut bytes = sound.clone();
        let at = rng.below(len as usize);
        match case % 4 {
            0 => {}
            1 => bytes[at] ^= 1,
            2 => bytes.truncate(at),
            _ => bytes[at..].iter_mut().take(30 * KIB).for_each(|byte| *byte = 0),
        }
        let read =
            |at: Range<u64>| Ok::<_, ()>(bytes.iter().take(at.end as usize).skip(at.start as usize).copied().collect());
        let places = |chunks: Vec<Placed>| Vec::from_iter(chunks.iter().map(|chunk| (chunk.entry.id, chunk.place)));
        let survey = framing.survey(&bytes, 0..len, pack);
        let stepped = framing.chunks_if_whole(pack, len, 1 + rng.below(60 * KIB) as u64, read).unwrap();
        whole += usize::from(stepped.is_some());
        assert_eq!(stepped.map(places), (!survey.has_gaps).then(|| places(survey.chunks)), "case {case}");
    }
    assert!((100..200).contains(&whole), "{whole}");
}

#[test]
fn the_bases_of_a_pack_that_is_lost_with_the_index_stay_known() {
    let rig = summarising();
    let base = noise(1, MIB);
    rig.save("base", &base);
    rig.save_apart("junk", &noise(2, 6 * MIB));
    rig.save("delta", &near_copy(&base, 2000));
    let deltas = rig.store.packer().open_pack().unwrap().name();
    rig.store.packer().finish_open().unwrap();
    rig.save("last", &noise(3, 2 * MIB));
    summarise(&rig);
    let disk = rig.close();
    let lost = disk.contents()[&deltas].clone();
    [&deltas, &crate::pack::parity_name(&deltas), INDEX_FILE].into_iter().for_each(|name| disk.lose(name));

    let rig = Rig::on(disk);
    ["base", "junk"].into_iter().for_each(|name| rig.remove(name));
    rig.reclaim().unwrap();
    assert!(rig.store.files().packs_bytes() < 4 * MIB as u64, "older data is reclaimed all the same");
    let disk = rig.close();
    disk.plant(&deltas, &lost);
    Rig::on(disk).assert_holds("delta", &near_copy(&base, 2000));
}

#[test]
fn old_data_beyond_the_filters_is_still_found_by_copies_and_by_later_versions() {
    let rig = Rig::sized(1 << 30);
    configure(&rig.store, |old| Settings { chunk_size: 4 * KIB, ..old }).unwrap();
    let options = Options { cache_bytes: 16 * KIB, ..Options::new(Access::ReadWrite) };
    let rig = open_with(&rig.close(), options);
    let (large, other, edited) = (noise(1, 2 * MIB), noise(2, 4 * MIB), noise(3, 2 * MIB));
    let small = Vec::from_iter((0..100).map(|seed| noise(10 + seed, 9000)));
    [("large", &large), ("other", &other), ("edited", &edited)].iter().for_each(|(name, bytes)| rig.save(name, bytes));
    small.iter().enumerate().for_each(|(at, bytes)| rig.write(&format!("small {at}"), bytes).unwrap());
    rig.save("newer", &noise(4, 4 * MIB));
    rig.store.meta().save_index().unwrap();
    assert!(rig.store.meta().query(|index| Ok(index.near_share())).unwrap() < 0.1);

    let stored = || rig.store.meta().summary().totals.live_cost;
    let before = stored();
    rig.save("large again", &large);
    small.iter().enumerate().rev().for_each(|(at, bytes)| rig.write(&format!("small {at} again"), bytes).unwrap());
    rig.store.fs.commit().unwrap();
    assert_eq!(stored(), before);

    // Nothing at its start says where the rest is, so it takes a sampled chunk to find it.
    rig.save("other again", &[&noise(5, 100 * KIB), &other[MIB..]].concat());
    assert!(stored() < before + MIB as u64, "{}", stored() - before);
    let before = stored();
    rig.save("edited again", &near_copy(&edited, 2000));
    assert!(stored() < before + MIB as u64 / 2, "{}", stored() - before);
    rig.assert_holds("edited again", &near_copy(&edited, 2000));
}

#[test]
fn a_lost_chunk_beyond_the_filters_is_healed_wherever_it_comes_again() {
    let options = Options { cache_bytes: KIB, ..Options::new(Access::ReadWrite) };
    let rig = open_with(&Rig::sized(64 * MIB as u64).close(), options);
    let bytes = noise(1, MIB / 2);
    rig.save_apart("old", &bytes);
    rig.save("newer", &noise(2, MIB));
    let disk = rig.close();
    disk.rot(&PackId(1).name(), |pack| pack[300 * KIB..].fill(1));
    let rig = open_with(&disk, options);
    assert!(rig.store.meta().chunks.newest_far().is_some() && !rig.scrub().lost_files.is_empty());
    rig.save("mixed", &[&noise(3, 200 * KIB), &bytes[50 * KIB..]].concat());
    rig.assert_holds("old", &bytes);
}

#[test]
fn a_small_fsync_takes_one_sync_and_outlasts_a_power_cut() {
    for seed in 0..6 {
        let disk = SimDisk::new(seed, 1 << 30);
        fixture::create(&disk, None).unwrap();
        let rig = Rig::on(disk);
        let write = |number: u64| {
            rig.write(&number.to_string(), &noise(number, 4000)).and_then(|()| rig.store.fs.make_durable()).unwrap();
        };
        (0..20).for_each(write);
        let syncs = Arc::new(AtomicUsize::new(0));
        let counted = Arc::clone(&syncs);
        rig.disk.sabotage(move |call, _| {
            counted.fetch_add(usize::from(call == Call::Sync), Ordering::Relaxed);
            None
        });
        (20..50).for_each(write);
        assert_eq!(syncs.load(Ordering::Relaxed), 30);
        let disk = rig.crash(Crash::PowerCut);
        if seed % 2 == 0 {
            [INDEX_FILE, crate::meta::WAL_FILE].into_iter().for_each(|name| disk.lose(name));
        }
        for access in [Access::ReadOnly, Access::ReadWrite] {
            let changes = disk.changes();
            let rig = open_with(&disk, Options::new(access));
            (0..50).for_each(|number| rig.assert_holds(&number.to_string(), &noise(number, 4000)));
            assert_eq!(disk.changes() == changes, access == Access::ReadOnly);
        }
    }
}

#[test]
fn a_lone_read_takes_one_chunk_of_a_frame_and_still_repairs_it() {
    let rig = Rig::sized(1 << 30);
    let bytes = noise(1, 4 * MIB);
    rig.save("file", &bytes);
    let disk = rig.close();
    let offset = 3 * MIB;
    let read = |rig: &Rig| {
        let read = rig.store.fs.read_at_hand(rig.node("file").unwrap(), offset as u64, 4 * KIB);
        assert!(read.unwrap().concat() == bytes[offset..][..4 * KIB]);
        rig.store.fs.chunks.reader().frames.loaded_bytes()
    };
    let rig = Rig::on(disk);
    assert_eq!(read(&rig), 0, "no frame is loaded");
    let disk = rig.close();
    disk.rot(&PackId(1).name(), |pack| {
        let at = pack.windows(64).position(|window| *window == bytes[offset..][..64]).unwrap();
        pack[at] ^= 1;
    });
    let rig = Rig::on(disk);
    read(&rig);
    assert_eq!(rig.store.pack_store().findings.uncounted_repairs(), 1);
}

#[test]
fn a_store_opens_on_a_disk_that_takes_no_overwrite_after_its_daemon_was_killed_between_small_fsyncs() {
    let rig = Rig::sized(1 << 30);
    (0..20).for_each(|number| rig.save(&number.to_string(), &noise(number, 4000)));
    assert!(rig.store.meta().settings().version.has(Feature::Carrying));
    let disk = rig.crash(Crash::Kill);
    disk.sabotage(|call, name| (call == Call::Write && name.ends_with(".pack")).then_some(libc::ENOSPC));
    let disk = Rig::on(disk).crash(Crash::PowerCut);
    disk.relent();
    let rig = Rig::on(disk);
    (0..20).for_each(|number| rig.assert_holds(&number.to_string(), &noise(number, 4000)));
}

#[test]
fn a_reader_sees_no_damage_where_a_crash_tore_only_the_padding_of_carried_bytes() {
    let rig = Rig::sized(1 << 30);
    (0..20).for_each(|number| rig.save(&number.to_string(), &noise(number, 1000)));
    let disk = rig.crash(Crash::Kill);
    disk.rot(&PackId(1).name(), |pack| {
        let at = pack.windows(64).position(|window| *window == noise(19, 1000)[..64]).unwrap();
        pack[at + 2000..at.next_multiple_of(4096)].fill(0xa5);
    });
    let reader = open_with(&disk, Options::new(Access::ReadOnly));
    let report = trial::dry_scrub(&reader.store).unwrap();
    assert!(report.damaged.is_empty(), "{report:?}");
}

/// A crashed store whose only pack lacks what the journal has carried, and has been taken away. Returns that pack too.
fn crashed_without_its_pack() -> (SimDisk, Vec<u8>) {
    let rig = Rig::sized(1 << 30);
    (0..20).for_each(|number| rig.save(&number.to_string(), &noise(number, 4000)));
    let disk = rig.crash(Crash::Kill);
    let mut pack = disk.contents().remove(&PackId(1).name()).unwrap();
    let last = noise(19, 4000);
    let at = pack.windows(64).position(|window| *window == last[..64]).unwrap();
    pack[at - at % 4096..].fill(0);
    disk.lose(&PackId(1).name());
    (disk, pack)
}

#[test]
fn a_pack_that_was_away_after_a_crash_gets_its_carried_bytes_when_it_is_back() {
    for comes_back in ["under a writer", "before a writer", "before a reader"] {
        let (disk, pack) = crashed_without_its_pack();
        let rig = Rig::on(disk);
        rig.save("later", &noise(99, 4000));
        let rig = rig.reopen();
        assert_eq!(files_ending(&rig.disk, ".carried").len(), 1);
        let rig = if comes_back == "under a writer" {
            rig.disk.plant(&PackId(1).name(), &pack);
            assert!(rig.scrub().lost_files.is_empty());
            rig
        } else {
            let disk = rig.close();
            disk.plant(&PackId(1).name(), &pack);
            let access = if comes_back == "before a reader" { Access::ReadOnly } else { Access::ReadWrite };
            open_with(&disk, Options::new(access))
        };
        (0..20).for_each(|number| rig.assert_holds(&number.to_string(), &noise(number, 4000)));
        if rig.store.is_writable() {
            rig.scrub();
            rig.assert_clean();
            assert!(files_ending(&rig.disk, ".carried").is_empty(), "{comes_back}");
        }
    }
}

#[test]
fn bytes_that_wait_for_a_pack_are_not_written_into_a_new_one_of_its_name() {
    let disk = Rig::on(crashed_without_its_pack().0).close();
    let name = files_ending(&disk, ".carried").remove(0);
    let rig = Rig::sized(1 << 30);
    rig.disk.plant(&name, &disk.contents()[&name]);
    rig.save("file", &noise(77, MIB));
    let rig = Rig::on(rig.crash(Crash::PowerCut));
    rig.assert_holds("file", &noise(77, MIB));
    rig.assert_clean();
}
