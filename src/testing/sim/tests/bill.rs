//! What a store asks of its volumes, in calls and in bytes. Only the volumes' clock moves, and only when told to.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::{KIB, MIB, Rig, near_copy, noise};
use crate::codes::erasure::Code;
use crate::crypto::Unlocked;
use crate::fs::Privileges;
use crate::meta::Slack;
use crate::pack::{Access, ChunkId, FileId, PackId, StoreId};
use crate::store::{Options, Store};
use crate::testing::fixture;
use crate::testing::sim::disk::SimDisk;
use crate::testing::sim::encryption::{self, new_keys};
use crate::testing::sim::trial;
use crate::testing::sim::volumes::Volumes;
use crate::upkeep::reclaim::{self, Effort};
use crate::volume::fake::{Counts, FakeVolume};
use crate::volume::stripe::Claimant;

const DAY_SECONDS: usize = 86_400;
const ROUND_SECONDS: usize = crate::replication::ROUND_EVERY.as_secs() as usize;

fn create(volumes: &Volumes, keys: Option<&Unlocked>) -> Rig {
    let disk = SimDisk::new(0, 1 << 30);
    fixture::create(&disk, keys).unwrap();
    Store::spread(Arc::new(disk.clone()), &volumes.scheme, keys, &volumes.unwired()).unwrap();
    let rig = open(disk, volumes, keys);
    rig.store.sync().unwrap();
    rig
}

/// The cache is too small to hide a second download.
fn open(disk: SimDisk, volumes: &Volumes, keys: Option<&Unlocked>) -> Rig {
    let options =
        Options { cache_bytes: MIB, base_patience: Duration::from_secs(600), ..Options::new(Access::ReadWrite) };
    Rig { store: encryption::open(&disk, options, keys, &volumes.unwired()).unwrap(), disk }
}

/// By how much `work` raises one of the counts, on all volumes together.
fn cost(volumes: &Volumes, count: fn(Counts) -> usize, work: impl FnOnce()) -> usize {
    let total = || volumes.fakes.iter().map(|(_, fake)| count(fake.counts())).sum::<usize>();
    let before = total();
    work();
    total() - before
}

fn wait(volumes: &Volumes, seconds: usize) {
    volumes.clock_error.fetch_add(seconds as i64, Ordering::Relaxed);
}

#[test]
fn an_idle_store_keeps_its_lease_with_5000_requests_a_day() {
    let volumes = Volumes::bucket();
    let rig = create(&volumes, None);
    let rival = volumes.unwired().open(&volumes.scheme.volumes, None).unwrap();
    let claimant = Claimant { holder: [1; 16], ..Claimant::default() };
    let mut since_round = 0;
    let mut calls = 0;
    for _ in 0..3600 {
        wait(&volumes, 1);
        let made = cost(
            &volumes,
            |counts| counts.calls,
            || match since_round {
                ROUND_SECONDS => rig.store.replication.ship_unasked(),
                _ => rig.store.replication.ship_if_due(),
            },
        );
        since_round = if made > 0 || since_round == ROUND_SECONDS { 1 } else { since_round + 1 };
        calls += made;
        assert!(rival.acquire(&claimant).is_err());
    }
    assert!(calls * 24 <= 5000, "{calls} in an hour");

    rival.acquire(&Claimant { take_over: true, ..claimant }).unwrap();
    wait(&volumes, 60);
    rig.store.replication.ship_if_due();
    assert!(rig.write("late", b"late").is_err());
}

#[test]
fn a_line_every_2_s_takes_60000_requests_a_day() {
    // Enough for small packs to be joined and the journal to be written anew, several times each.
    const ROUNDS: usize = 140;
    let volumes = Volumes::bucket();
    let rig = create(&volumes, None);
    rig.save("log", b"");
    let node = rig.node("log").unwrap();
    let mut log = Vec::new();
    let calls = cost(
        &volumes,
        |counts| counts.calls,
        || {
            for second in 1..=ROUNDS * ROUND_SECONDS {
                wait(&volumes, 1);
                if second % 2 == 0 {
                    let line = format!("This is the line of second {second}.\n");
                    rig.store.fs.write(node, log.len() as u64, line.as_bytes(), Privileges::Keep).unwrap();
                    rig.store.fs.make_durable().unwrap();
                    log.extend(line.bytes());
                }
                if second % ROUND_SECONDS == 0 {
                    reclaim::reclaim(&rig.store, Effort::Routine, &mut |_| Ok(())).unwrap();
                    rig.store.meta().trim_journal(Slack::Loose).unwrap();
                    rig.store.replication.ship_unasked();
                    assert_eq!(rig.store.pack_store().unsent_bytes().unwrap(), 0);
                }
            }
        },
    );
    let daily = calls * DAY_SECONDS / (ROUNDS * ROUND_SECONDS);
    println!("{daily} requests a day");
    assert!(daily <= 60_000, "{daily}");
    open(rig.close(), &volumes, None).assert_holds("log", &log);
}

#[test]
fn a_round_lists_nothing_but_the_lease_and_a_mirror_lists_no_more_for_more_files() {
    let volumes = Volumes::new(3, 1, Code::Rs);
    let rig = create(&volumes, None);
    let add = |seed: u64| {
        rig.save(&seed.to_string(), &noise(seed, KIB));
        rig.store.replication.ship().unwrap();
    };
    let copy = Volumes::new(3, 1, Code::Rs);
    let mirror = || {
        rig.mirror(&copy.scheme, &copy.unwired()).unwrap();
    };
    mirror();
    let listings = [0..1, 1..9].map(|seeds| {
        assert_eq!(cost(&volumes, |counts| counts.file_listings, || seeds.for_each(add)), 0);
        cost(&copy, |counts| counts.file_listings, mirror)
    });
    assert_eq!(listings[0], listings[1]);
}

#[test]
fn a_bucket_that_was_emptied_gets_nothing_and_the_folder_keeps_what_waits() {
    let volumes = Volumes::bucket();
    let rig = create(&volumes, None);
    let (_, bucket) = &volumes.fakes[0];
    bucket.with_objects(|objects| objects.clear());
    rig.save("new", &noise(1, KIB));
    rig.store.replication.ship_unasked();
    assert!(bucket.with_objects(|objects| objects.is_empty()));
    assert!(rig.store.pack_store().unsent_bytes().unwrap() > 0);
}

/// Leaves deltas whose bases are in earlier packs, and others whose bases have moved to later ones.
fn fill_with_deltas(rig: &Rig) {
    let edited = |seed| near_copy(&noise(seed, 3 * MIB), 5_000);
    rig.save("stays", &noise(1, 3 * MIB));
    rig.store.sync().unwrap();
    for part in 0..12 {
        rig.save(&format!("moves {part}"), &noise(2, 3 * MIB)[part * 256 * KIB..][..256 * KIB]);
        rig.save(&format!("goes {part}"), &noise(10 + part as u64, 256 * KIB));
    }
    rig.store.sync().unwrap();
    rig.save("edited", &[edited(1), edited(2), noise(3, 2 * MIB)].concat());
    rig.store.sync().unwrap();
    (0..12).for_each(|part| rig.remove(&format!("goes {part}")));
    rig.reclaim().unwrap();
    rig.store.sync().unwrap();

    let meta = rig.store.meta();
    let pack_of = |id| meta.query(|index| index.chunk(id)).unwrap().location.unwrap().place.pack;
    let rows = meta.query(|index| index.chunks_after(ChunkId(0), 10_000)).unwrap();
    let chunks = rows.into_iter().filter_map(|(_, row)| row.location);
    let orders = Vec::from_iter(chunks.filter_map(|it| Some(pack_of(*it.bases.first()?).cmp(&it.place.pack))));
    assert!(orders.iter().any(|order| order.is_lt()) && orders.iter().any(|order| order.is_gt()));
}

#[test]
fn a_scrub_downloads_each_byte_once_and_finds_damage_on_every_volume() {
    let keys = new_keys(0, StoreId([9; 16]), false);
    for (volumes, keys) in [(Volumes::bucket(), None), (Volumes::new(3, 1, Code::Rs), Some(&keys))] {
        let rig = create(&volumes, keys);
        fill_with_deltas(&rig);
        let assert_once = |scrub: &dyn Fn()| {
            let sizes = |fake: &FakeVolume| fake.with_objects(|objects| objects.values().map(Vec::len).sum::<usize>());
            let stored: usize = volumes.fakes.iter().map(|(_, fake)| sizes(fake)).sum();
            let downloaded = cost(&volumes, |counts| counts.bytes_read, scrub);
            assert!((0.99..1.05).contains(&(downloaded as f64 / stored as f64)), "{downloaded} of {stored}");
        };
        let rig = open(rig.close(), &volumes, keys);
        assert_once(&|| assert!(trial::dry_scrub(&rig.store).unwrap().damaged.is_empty()));
        assert_once(&|| rig.assert_clean());
        if keys.is_none() {
            continue;
        }
        // The last volume holds only the stripe's parity, which no read needs.
        let (_, last) = &volumes.fakes[2];
        let damage = || last.flip_bits(PackId::FOLDER, 1);
        let damaged = damage();
        assert!(damaged > 0);
        assert_eq!(rig.scrub().damaged.values().filter(|&&is_repaired| is_repaired).count(), damaged);
        let disk = rig.close();
        let without_key = || encryption::scrub_without_key(&disk, &volumes.unwired()).unwrap().damaged;
        assert_once(&|| assert!(without_key().is_empty()));
        let damaged = damage();
        assert_eq!(without_key().values().filter(|&&is_repaired| is_repaired).count(), damaged);
    }
}
