//! What an encrypted store does when its files are forged, mixed or put back, and when encrypting it is cut short.

use std::collections::HashMap;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::{KIB, MIB, Rig, files_ending, noise};
use crate::codes::erasure::Code;
use crate::crypto::{KeyFile, Refusal, TRAILER_BYTES, Unlocked};
use crate::error::{Error, Result};
use crate::meta::record::{Destination, Encoder, Record, Role};
use crate::meta::{Batch, Change, INDEX_FILE, Settings, Time, WAL_FILE};
use crate::pack::identity::{self, Identity};
use crate::pack::{
    Access, ChunkHash, FileId, Framing, HEADER_BYTES, PackId, PackStore, Place, SegmentId, StoreId, key_files,
    parity_name,
};
use crate::reduce::compress::Compression;
use crate::store::{Options, Store};
use crate::testing::fixture::{self, forge, sum_header};
use crate::testing::sim::disk::{Crash, SimDisk};
use crate::testing::sim::encryption::{self, new_keys, scrub_without_key};
use crate::testing::sim::trial::SMALL_DISK_BYTES;
use crate::testing::sim::volumes::Volumes;
use crate::upkeep::stats::Encryption;
use crate::upkeep::{self, encrypt};
use crate::volume::Connector;
use crate::volume::local::PAGE_BYTES;

const STORE: StoreId = StoreId([9; 16]);

fn open(disk: &SimDisk, keys: &Unlocked, connector: &Connector) -> Result<Rig> {
    let options = Options { cache_bytes: MIB, ..Options::new(Access::ReadWrite) };
    encryption::open(disk, options, Some(keys), connector).map(|store| Rig { disk: disk.clone(), store })
}

fn on(disk: &SimDisk, keys: &Unlocked) -> Rig {
    open(disk, keys, &Connector::default()).unwrap()
}

fn encrypted() -> (Rig, Unlocked) {
    let disk = SimDisk::new(0, SMALL_DISK_BYTES);
    let keys = new_keys(0, STORE, false);
    fixture::create(&disk, Some(&keys)).unwrap();
    (on(&disk, &keys), keys)
}

fn bytes_of(disk: &SimDisk, name: &str) -> Vec<u8> {
    disk.rot(name, |bytes| bytes.clone())
}

fn frames_in(pack: PackId, bytes: &[u8]) -> Vec<&[u8]> {
    let mut frames = Vec::new();
    let mut at = 0;
    while at < bytes.len() {
        let header = Framing::Keyless(STORE).header(&bytes[at..], Place { pack, offset: at as u64 });
        let len = header.map_or(1, |header| HEADER_BYTES + header.body_bytes);
        frames.extend(bytes.get(at..at + len).filter(|_| len > 1));
        at += len;
    }
    frames
}

/// Every box in the store's files, each of which ends in its salt and its tag.
fn boxes(disk: &SimDisk) -> Vec<(&'static str, Vec<u8>)> {
    let mut all = Vec::new();
    for (name, bytes) in disk.contents() {
        if let Some(pack) = PackId::in_path(&name).filter(|pack| pack.name() == name) {
            all.extend(frames_in(pack, &bytes).into_iter().map(|frame| ("frame", frame.to_vec())));
        } else if let Some(segment) = SegmentId::in_path(&name).filter(|segment| segment.name() == name) {
            let records =
                (0..bytes.len() as u64).step_by(PAGE_BYTES).filter_map(|at| Record::parse(&bytes, segment, at));
            all.extend(
                records.map(|it| ("record", bytes[it.position.start as usize..it.position.end as usize].to_vec())),
            );
        } else if name == INDEX_FILE {
            all.extend(bytes.chunks(PAGE_BYTES).map(|page| ("page", page[..PAGE_BYTES - 8].to_vec())));
        } else if name == WAL_FILE && !bytes.is_empty() {
            let (header, frames) = bytes.split_at(32 + TRAILER_BYTES);
            let pieces =
                frames.chunks_exact(24 + PAGE_BYTES + 2 * TRAILER_BYTES).map(|it| it.split_at(24 + TRAILER_BYTES));
            all.extend(pieces.flat_map(|(one, two)| [one, two]).chain([header]).map(|piece| ("log", piece.to_vec())));
        }
    }
    all
}

/// A box's key follows from its salt, and the nonce is fixed. So one salt on two different boxes is the fatal repeat.
#[test]
fn no_key_and_nonce_repeat_across_crashes_copies_and_rollbacks() {
    let (rig, keys) = encrypted();
    rig.save("first", &noise(0, 300 * KIB));
    let backup = rig.close();
    let mut seen: HashMap<Vec<u8>, (&str, Vec<u8>)> = HashMap::new();
    let mut collect = |disk: &SimDisk| {
        for (kind, boxed) in boxes(disk) {
            let salt = boxed[boxed.len() - TRAILER_BYTES..][..24].to_vec();
            assert!(seen.entry(salt).or_insert((kind, boxed.clone())).1 == boxed, "a {kind} repeats a salt");
        }
    };
    // Each copy goes on from the same state, and so writes other bytes at the very same places.
    for copy in 0..6 {
        let mut disk = backup.copy(copy);
        for life in 0..3 {
            let rig = on(&disk, &keys);
            let frozen = rig.store.meta().edit_index(|index| index.freeze()).unwrap();
            rig.save("second", &noise(10 * copy + life, 300 * KIB));
            rig.store.fs.protect().unwrap();
            rig.write("unsaved", &noise(100 + 10 * copy + life, 2 * MIB)).unwrap();
            collect(&disk);
            drop(frozen);
            disk = rig.crash(Crash::Kill);
            collect(&disk);
        }
    }
    for kind in ["frame", "record", "page", "log"] {
        assert!(seen.values().filter(|(known, _)| *known == kind).count() > 15, "too few of kind {kind}");
    }
}

/// Two copies of one store, each of which has then got a file of its own.
fn forks() -> ([SimDisk; 2], Unlocked) {
    let (rig, keys) = encrypted();
    let start = rig.close();
    let copies = [1, 2].map(|seed| {
        let rig = on(&start.copy(seed), &keys);
        rig.save("file", &noise(seed, 5_000));
        rig.close()
    });
    (copies, keys)
}

#[test]
fn the_pack_of_a_copy_that_went_its_own_way_is_refused_even_without_the_index() {
    let ([ours, theirs], keys) = forks();
    let name = PackId(1).name();
    assert_eq!(bytes_of(&ours, &name).len(), bytes_of(&theirs, &name).len());
    forge(&ours, &name, &bytes_of(&theirs, &name));
    ours.lose(INDEX_FILE);
    let rig = on(&ours, &keys);
    assert!(matches!(rig.read("file"), Err(Error::Damaged(_))));
    assert_eq!(rig.scrub().lost_files, [b"/file"]);
    assert!(rig.read("file").is_err());
}

#[test]
fn such_a_pack_beyond_the_end_of_the_journal_is_set_aside_and_not_taken_in() {
    let (rig, keys) = encrypted();
    let start = rig.close();
    let ours = on(&start.copy(1), &keys);
    ours.save("file", &noise(1, 5_000));
    let ours = ours.close();
    // The copy moves its own first chunk, which has the same id as ours, into a second pack.
    let theirs = on(&start.copy(2), &keys);
    theirs.save("file", &noise(2, 5_000));
    theirs.save("waste", &noise(3, 100 * KIB));
    theirs.remove("waste");
    theirs.reclaim().unwrap();
    let name = PackId(2).name();
    forge(&ours, &name, &bytes_of(&theirs.close(), &name));
    [INDEX_FILE.to_owned(), PackId(1).name(), parity_name(&PackId(1).name())].iter().for_each(|name| ours.lose(name));
    assert!(on(&ours, &keys).read("file").is_err());
    assert!(files_ending(&ours, ".pack")[0].starts_with("aside/"));
}

#[test]
fn frames_that_are_swapped_with_checksums_and_parity_to_match_are_refused() {
    let (rig, keys) = encrypted();
    ["one", "two"].iter().zip(1..).for_each(|(name, seed)| rig.save(name, &noise(seed, 3_000)));
    let disk = rig.close();
    let name = PackId(1).name();
    let mut pack = bytes_of(&disk, &name);
    pack.rotate_left(PAGE_BYTES);
    for (page, offset) in pack.chunks_mut(PAGE_BYTES).zip([0, PAGE_BYTES as u64]) {
        sum_header(page, STORE, Place { pack: PackId(1), offset });
    }
    forge(&disk, &name, &pack);
    assert!(Framing::Keyless(STORE).is_whole(&pack, pack.len() as u64, PackId(1)), "the forgery is not good enough");
    for keeps_index in [true, false] {
        let disk = disk.copy(0);
        if !keeps_index {
            disk.lose(INDEX_FILE);
        }
        let rig = on(&disk, &keys);
        assert!(rig.read("one").is_err() && rig.read("two").is_err());
        assert_eq!(rig.scrub().lost_files.len(), 2);
    }
}

#[test]
fn a_mirror_with_the_keys_takes_no_forged_pack_or_segment() {
    let ([ours, theirs], keys) = forks();
    let mirror = |disk: &SimDisk| {
        let volumes = Volumes::new(2, 1, Code::Rs);
        on(disk, &keys).mirror(&volumes.scheme, &volumes.connector_from(disk))
    };
    mirror(&ours.copy(0)).unwrap();
    let (pack, segment) = (PackId(1).name(), files_ending(&ours, ".log").remove(0));
    let mut records = bytes_of(&ours, &segment);
    records[1000] ^= 1;
    for (name, bytes) in [(&pack, bytes_of(&theirs, &pack)), (&segment, records)] {
        let disk = ours.copy(0);
        forge(&disk, name, &bytes);
        assert!(matches!(mirror(&disk), Err(Error::Damaged(_))), "{name}");
    }
}

/// A plain store with one file, and the keys that it is then encrypted with.
fn converted() -> (SimDisk, SimDisk, Unlocked) {
    let rig = Rig::new();
    rig.save("file", &noise(1, 5_000));
    let keys = new_keys(0, rig.store.meta().store_id(), true);
    let plain = rig.close();
    let rig = Rig::on(plain.copy(0));
    rig.store.begin_encrypting(&keys.file).unwrap();
    let rig = on(&rig.close(), &keys);
    encrypt::finish(&rig.store, &mut |_| Ok(())).unwrap();
    assert_eq!(rig.store.meta().summary().health.repairs, 0, "the index was rebuilt, and not copied");
    (plain, rig.close(), keys)
}

#[test]
fn after_encrypting_no_plain_frame_journal_or_index_passes() {
    let (plain, sealed, keys) = converted();
    let store = StoreId(keys.keys.store);

    let disk = sealed.copy(0);
    let name = files_ending(&disk, ".pack").remove(0);
    let mut pack = bytes_of(&plain, &PackId(1).name());
    sum_header(&mut pack, store, Place { pack: PackId::in_path(&name).unwrap(), offset: 0 });
    forge(&disk, &name, &pack);
    disk.lose(INDEX_FILE);
    assert!(on(&disk, &keys).read("file").is_err());

    let disk = plain.copy(0);
    key_files::NAMES.iter().for_each(|name| forge(&disk, name, &bytes_of(&sealed, name)));
    assert!(matches!(open(&disk, &keys, &Connector::default()), Err(Error::Failed(_))));
}

#[test]
fn the_first_key_file_of_a_converted_store_adds_no_plain_record_to_its_journal_and_is_warned_of() {
    let (_, disk, keys) = converted();
    let rig = on(&disk, &keys);
    let settings = Settings { parity: 77, ..Settings::clone(&rig.store.meta().settings()) };
    let next = rig.store.meta().summary().next;
    let disk = rig.close();
    let read = || encryption::open(&disk, Options::new(Access::ReadOnly), Some(&keys), &Connector::default()).unwrap();
    let after = read().meta().summary().position;
    let batch = Batch { time: Time::now(), next, changes: vec![Change::Settings(settings.into())] };
    let to = Destination { after, segment: after.segment, offset: after.end };
    let (record, _) = Encoder::new(StoreId(keys.keys.store), None).encode(&batch, Role::Plain, 15, to).unwrap();
    forge(&disk, &after.segment.name(), &[bytes_of(&disk, &after.segment.name()), record].concat());
    key_files::NAMES.iter().for_each(|name| forge(&disk, name, &keys.file.to_bytes()));
    let store = read();
    assert_ne!(store.meta().settings().parity, 77);
    assert_eq!(Encryption::of(&store), Encryption::Unfinished);
}

#[test]
fn a_store_stays_shut_when_its_control_file_and_its_index_say_that_it_is_plain() {
    let (plain, disk, keys) = converted();
    Identity::new(StoreId(keys.keys.store)).write(&PackStore::new(Arc::new(disk.clone()), Access::ReadWrite)).unwrap();
    let open_plain =
        || Store::open(Arc::new(disk.clone()), Options::new(Access::ReadWrite), None, &Connector::default());
    assert!(matches!(open_plain(), Err(Error::Locked)));
    let rig = on(&disk.copy(0), &keys);
    rig.assert_holds("file", &noise(1, 5_000));
    assert!(String::from_utf8(bytes_of(&rig.close(), identity::FILE)).unwrap().contains("encryption"));

    key_files::NAMES.iter().for_each(|name| [name, &*parity_name(name)].iter().for_each(|name| disk.lose(name)));
    disk.plant(INDEX_FILE, &bytes_of(&plain, INDEX_FILE));
    assert!(matches!(open_plain(), Err(Error::Locked)));
}

/// An old page authenticates, which `docs/encryption.md` names as a limit.
#[test]
fn a_scrub_finds_any_old_page_that_is_put_back_into_the_index() {
    let (rig, keys) = encrypted();
    rig.save("file", &noise(1, 50_000));
    let disk = rig.close();
    let old = bytes_of(&disk, INDEX_FILE);
    let rig = on(&disk, &keys);
    rig.save("file", &noise(2, 50_000));
    let disk = rig.close();
    let new = bytes_of(&disk, INDEX_FILE);
    let mut found = 0;
    for at in (0..old.len().min(new.len())).step_by(PAGE_BYTES) {
        let disk = disk.copy(0);
        disk.rot(INDEX_FILE, |index| index[at..][..PAGE_BYTES].copy_from_slice(&old[at..][..PAGE_BYTES]));
        let rig = on(&disk, &keys);
        let report = rig.scrub();
        assert!(report.lost_files.is_empty(), "page at {at}: {report:?}");
        found += usize::from(report.damaged.contains_key(INDEX_FILE));
        rig.assert_holds("file", &noise(2, 50_000));
    }
    assert!(found >= 3);
}

#[test]
fn a_crash_at_any_point_of_encrypting_loses_nothing_and_a_second_run_leaves_nothing_plain() {
    for has_volumes in [false, true] {
        for fuse in (0..).step_by(if has_volumes { 7 } else { 1 }) {
            if !encrypt_and_crash(has_volumes, fuse) {
                assert!(fuse > 50);
                break;
            }
        }
    }
}

/// Returns whether the crash came before the end.
fn encrypt_and_crash(has_volumes: bool, fuse: u64) -> bool {
    let disk = SimDisk::new(fuse, SMALL_DISK_BYTES);
    let settings = Settings { compress: Compression::None, ..Settings::default() };
    Store::create(Arc::new(disk.clone()), settings, (0, 0), None).unwrap();
    let volumes = Volumes::new(2, 1, Code::Rs);
    let connector = volumes.connector_from(&disk);
    if has_volumes {
        Store::spread(Arc::new(disk.clone()), &volumes.scheme, None, &connector).unwrap();
    }
    let store = encryption::open(&disk, Options::new(Access::ReadWrite), None, &connector).unwrap();
    let keys = new_keys(fuse, store.meta().store_id(), true);
    let rig = Rig { disk: disk.clone(), store };
    let files = [("marked name", noise(1, 400 * KIB)), ("small", noise(2, 900)), ("deleted", noise(3, 300 * KIB))];
    files.iter().for_each(|(name, bytes)| rig.save(name, bytes));
    rig.remove("deleted");
    rig.close();

    let run = || -> Result<()> {
        let mut rig = open(&disk, &keys, &connector)?;
        if rig.store.key_files.is_none() {
            rig.store.begin_encrypting(&keys.file)?;
            upkeep::close(&rig.store)?;
            rig = open(&disk, &keys, &connector)?;
        }
        encrypt::finish(&rig.store, &mut |_| Ok(())).and_then(|_| upkeep::close(&rig.store))
    };
    let mut markers = vec![b"marked name".to_vec(), ChunkHash::of(&files[1].1).0.to_vec()];
    markers.extend(files.iter().flat_map(|(_, bytes)| bytes.chunks(100 * KIB).map(|part| part[100..116].to_vec())));
    let plain_files = || {
        let mut all = Vec::from_iter(disk.contents());
        volumes.fakes.iter().for_each(|(_, fake)| fake.with_objects(|objects| all.extend(objects.clone())));
        let holds = |bytes: &[u8], marker: &[u8]| {
            bytes.windows(marker.len()).any(|part| part[0] == marker[0] && part == marker)
        };
        all.retain(|(_, bytes)| markers.iter().any(|marker| holds(bytes, marker)));
        Vec::from_iter(all.into_iter().map(|(name, _)| name))
    };
    assert!(fuse > 0 || plain_files().len() >= 3, "the search finds nothing in a plain store");

    disk.crash_after(fuse);
    let outcome = run();
    let has_crashed = disk.has_crashed();
    assert!(has_crashed || outcome.is_ok(), "{outcome:?}");
    disk.crash_after(0);
    disk.restart(if fuse.is_multiple_of(3) { Crash::Kill } else { Crash::PowerCut });
    let check = || {
        let rig = open(&disk, &keys, &connector).unwrap_or_else(|error| panic!("fuse {fuse}: {error}"));
        files[..2].iter().for_each(|(name, bytes)| rig.assert_holds(name, bytes));
        let report = rig.scrub();
        assert!(report.lost_files.is_empty() && report.damaged.values().all(|&it| it), "fuse {fuse}: {report:?}");
        assert!(!report.damaged.keys().any(|name| key_files::NAMES.contains(&&**name)), "fuse {fuse}: {report:?}");
        rig.close();
    };
    if fuse.is_multiple_of(2) {
        check();
    }
    run().unwrap_or_else(|error| panic!("fuse {fuse}: {error}"));
    // What a recovery has set aside is left to a person, and the command names it.
    let left = Vec::from_iter(plain_files().into_iter().filter(|name| !name.starts_with("aside/")));
    assert!(left.is_empty(), "fuse {fuse}: {left:?}");
    check();
    has_crashed
}

#[test]
fn a_crash_in_a_change_of_keys_leaves_the_old_or_the_new_and_is_no_damage() {
    let (rig, old) = encrypted();
    let start = rig.close();
    let mut new = old.clone();
    new.set_recovery_key(0);
    for fuse in 0.. {
        let rig = on(&start.copy(fuse), &old);
        rig.disk.crash_after(fuse);
        let is_done = rig.store.replace_key_file(new.file.clone()).is_ok();
        let disk = rig.crash(Crash::PowerCut);
        let [by_old, by_new] = [&old, &new].map(|keys| open(&disk.copy(0), keys, &Connector::default()));
        assert!(by_old.is_ok() != by_new.is_ok() && (by_new.is_ok() || !is_done), "fuse {fuse}");
        by_old.or(by_new).unwrap().assert_clean();
        if is_done {
            return;
        }
    }
}

#[test]
fn an_old_key_file_that_is_put_back_brings_no_old_password_back() {
    let (rig, old) = encrypted();
    let mut new = old.clone();
    new.set_recovery_key(0);
    rig.store.replace_key_file(new.file.clone()).unwrap();
    let start = rig.close();
    let mut forged = old.file.to_bytes();
    // The generation follows the magic and the store's id.
    forged[24] = 99;
    let (body, sum) = forged.split_last_chunk_mut::<8>().unwrap();
    *sum = xxh3_64(body).to_le_bytes();
    assert_eq!(KeyFile::from_bytes(&forged).unwrap().generation, 99);
    for (name, bytes) in key_files::NAMES.iter().flat_map(|name| [(name, old.file.to_bytes()), (name, forged.clone())])
    {
        let disk = start.copy(0);
        forge(&disk, name, &bytes);
        scrub_without_key(&disk, &Connector::default()).unwrap();
        let refusal = open(&disk, &old, &Connector::default()).err().unwrap();
        assert!(refusal.to_string().contains(&format!("{:?}", Refusal::Retired)));
        on(&disk, &new).close();
        assert!(key_files::NAMES.iter().all(|name| bytes_of(&disk, name) == new.file.to_bytes()));
    }
}

#[test]
fn a_scrub_without_the_key_cuts_and_deletes_nothing() {
    let (rig, keys) = encrypted();
    rig.save("file", &noise(1, 100 * KIB));
    rig.write("unsaved", &noise(2, 3 * MIB)).unwrap();
    rig.store.fs.chunks.pipeline.drain(crate::chunks::Haste::Utmost).unwrap();
    let disk = rig.crash(Crash::Kill);
    let before = disk.contents();
    assert!(files_ending(&disk, ".pack").len() > 2, "no pack lies beyond the journal's end");
    assert!(scrub_without_key(&disk, &Connector::default()).unwrap().damaged.is_empty());
    let after = HashMap::<_, _>::from_iter(disk.contents());
    assert!(before.into_iter().all(|(name, bytes)| name.ends_with(".biff") || after[&name] == bytes));
    on(&disk, &keys).assert_holds("file", &noise(1, 100 * KIB));
}
