//! Fuzz targets for an encrypted store. Some forge a file without the key, with every checksum to match: the store must
//! then give the right bytes or an error. Others seal any bytes with the key, to reach the decoders behind the seal.

use std::sync::{Arc, LazyLock};

use xxhash_rust::xxh3::xxh3_64;

use super::Decoder;
use crate::crypto::{KeyFile, Kind, Spot, TRAILER_BYTES, Unlocked};
use crate::error::Result;
use crate::fs::{Node, Privileges};
use crate::meta::record::Record;
use crate::meta::{INDEX_FILE, WAL_FILE};
use crate::pack::{Access, FileId, Framing, HEADER_BYTES, PackId, Place, SegmentId, StoreId, key_files};
use crate::store::{Keyless, Options, Store};
use crate::testing::fixture::{self, FILE, sum_frame, sum_page, sum_record};
use crate::testing::seeded::Rng;
use crate::testing::sim::disk::SimDisk;
use crate::testing::sim::encryption::{self, new_keys, scrub_without_key};
use crate::testing::sim::trial::{SMALL_DISK_BYTES, scrub};
use crate::upkeep::{self, stats};
use crate::volume::Connector;
use crate::volume::local::PAGE_BYTES;

const STORE: StoreId = StoreId([7; 16]);
const FIRST_FRAME: Place = Place { pack: PackId(1), offset: 0 };
const SEGMENT: SegmentId = SegmentId(1);
const RECORD_HEADER_BYTES: usize = 56;

fn contents() -> Vec<u8> {
    Rng::new(0).bytes(6_000)
}

/// A closed store with one file, and the index's log as it was while that store was open.
static GENUINE: LazyLock<(SimDisk, Unlocked, Vec<u8>)> = LazyLock::new(|| {
    let disk = SimDisk::new(0, SMALL_DISK_BYTES);
    let unlocked = new_keys(0, STORE, false);
    let fill = || -> Result<Vec<u8>> {
        fixture::create(&disk, Some(&unlocked))?;
        let store = open(&disk, &unlocked)?;
        // While the index is frozen, its saves stay in the log.
        let frozen = store.meta().edit_index(|index| index.freeze())?;
        store.fs.write(store.fs.create(Node::ROOT, Some(b"one"), &FILE)?.node, 0, &contents(), Privileges::Keep)?;
        upkeep::sync(&store)?;
        let log = disk.rot(WAL_FILE, |log| log.clone());
        drop(frozen);
        store.meta().edit_index(|index| index.fold_all())?;
        upkeep::close(&store).map(|()| log)
    };
    let log = fill().expect("a disk without faults");
    assert!(!log.is_empty());
    disk.lose("spare-space");
    (disk, unlocked, log)
});

fn open(disk: &SimDisk, known: &Unlocked) -> Result<Store> {
    let options = Options { cache_bytes: 1 << 20, ..Options::new(Access::ReadWrite) };
    encryption::open(disk, options, Some(known), &Connector::default())
}

/// Replaces a file by what `forge` makes of it, under parity that agrees, and uses the store with and without its key.
fn exercise(name: &str, keeps_index: bool, forge: impl FnOnce(&mut Vec<u8>)) {
    let disk = GENUINE.0.copy(0);
    let mut bytes = disk.contents().remove(name).unwrap_or_default();
    forge(&mut bytes);
    if name.starts_with(INDEX_FILE) {
        disk.plant(name, &bytes);
    } else {
        fixture::forge(&disk, name, &bytes);
    }
    if !keeps_index {
        disk.lose(INDEX_FILE);
    }
    drop(Keyless::with(Arc::new(disk.clone()), Access::ReadOnly, &Connector::default(), stats::without_key));
    drop(scrub_without_key(&disk.copy(0), &Connector::default()));
    let Ok(store) = open(&disk, &GENUINE.1) else { return };
    let read = store.fs.resolve(b"one").and_then(|attr| store.fs.read(attr.node, 0, 20_000));
    assert!(read.ok().is_none_or(|parts| parts.concat() == contents()), "forged bytes were returned");
    drop((scrub(&store), upkeep::close(&store)));
}

/// Takes each three bytes of `input` for an offset, and for a change to make there.
fn change(bytes: &mut [u8], input: &[u8]) {
    for &[high, low, change] in input.as_chunks().0 {
        bytes[usize::from(u16::from_be_bytes([high, low])) % bytes.len()] ^= change;
    }
}

fn forged_frame(input: &[u8]) {
    exercise(&FIRST_FRAME.pack.name(), input.len().is_multiple_of(2), |pack| {
        let header = Framing::Keyless(STORE).header(pack, FIRST_FRAME).expect("it is genuine");
        let frame = &mut pack[..HEADER_BYTES + header.body_bytes];
        change(frame, input);
        sum_frame(frame, STORE, FIRST_FRAME);
    });
}

/// The changes fall on the header and the clear part of the last record, which is what a keyless reader goes by.
fn forged_record(input: &[u8]) {
    exercise(&SEGMENT.name(), input.len().is_multiple_of(2), |segment| {
        let offset = segment.len() - PAGE_BYTES;
        change(&mut segment[offset..][..2 * RECORD_HEADER_BYTES], input);
        sum_record(&mut segment[offset..], STORE, SEGMENT, offset);
    });
}

fn forged_index(input: &[u8]) {
    exercise(INDEX_FILE, true, |index| {
        change(index, input);
        (0..index.len()).step_by(PAGE_BYTES).for_each(|offset| sum_page(index, offset));
    });
}

fn forged_index_log(input: &[u8]) {
    exercise(WAL_FILE, true, |log| {
        log.clone_from(&GENUINE.2);
        change(log, input);
        log.truncate(log.len() - usize::from(input.first().copied().unwrap_or(0)) * 16);
    });
}

/// Any bytes as a key file. One that is accepted is not authentic unless it is the genuine one.
fn key_file(input: &[u8]) {
    let bytes = [input, &xxh3_64(input).to_le_bytes()].concat();
    let Some(file) = KeyFile::from_bytes(&bytes) else { return };
    assert_eq!(file.is_authentic(&GENUINE.1.keys), file == GENUINE.1.file);
    // A password's slot would take a slow hash to try.
    if file.slots.iter().all(|slot| slot.is_recovery()) {
        exercise(key_files::NAMES[0], true, |old| *old = bytes);
    }
}

/// Any text in the box of a frame and of a record, and any clear part.
fn sealed_text(input: &[u8]) {
    let keys = &GENUINE.1.keys;
    let boxed = [input, &[0; TRAILER_BYTES]].concat();
    let len = (boxed.len() as u32).to_le_bytes();
    let mut frame = [&b"MFRS"[..], &len, &[0; 24], &boxed].concat();
    let (header, body) = frame.split_at_mut(HEADER_BYTES);
    keys.seal(Spot { kind: Kind::Frame, file: FIRST_FRAME.pack.0, offset: 0 }, &header[..16], body);
    sum_frame(&mut frame, STORE, FIRST_FRAME);
    let framing = Framing::Stray { keys: keys.clone(), admits_plain: false };
    let chunks = framing.survey(&frame, 0..frame.len() as u64, FIRST_FRAME.pack).chunks;
    if let Ok(decoded) = framing.find(&frame, FIRST_FRAME).and_then(|(header, body)| framing.decode(&header, body)) {
        assert!(chunks.iter().all(|chunk| decoded.chunk(chunk.entry.id).is_some()));
    }

    let clear_len = (input.len() as u32).to_le_bytes();
    let mut record = [&[0; 8][..], b"MJRS", &[0; 4], &len, &clear_len, &[0; 16], &STORE.0, input, &boxed].concat();
    let (clear, body) = record.split_at_mut(RECORD_HEADER_BYTES + input.len());
    keys.seal(Spot { kind: Kind::Record, file: SEGMENT.0, offset: 0 }, &clear[8..], body);
    sum_record(&mut record, STORE, SEGMENT, 0);
    record.resize(record.len().next_multiple_of(PAGE_BYTES), 0);
    let opened = Record::parse(&record, SEGMENT, 0).and_then(|record| record.open(keys)).expect("it was just sealed");
    drop((opened.clear_part(), opened.batch()));
}

pub fn decoders() -> Vec<Decoder> {
    let (disk, Unlocked { keys, file }, _) = &*GENUINE;
    let mut frame = disk.copy(0).rot(&FIRST_FRAME.pack.name(), |pack| pack.clone());
    let body_bytes = Framing::Keyless(STORE).header(&frame, FIRST_FRAME).expect("it is genuine").body_bytes;
    let (header, body) = frame[..HEADER_BYTES + body_bytes].split_at_mut(HEADER_BYTES);
    let spot = Spot { kind: Kind::Frame, file: FIRST_FRAME.pack.0, offset: 0 };
    let file = file.to_bytes();
    vec![
        (forged_frame, Rng::new(0).bytes(6)),
        (forged_frame, Rng::new(1).bytes(7)),
        (forged_record, Rng::new(2).bytes(6)),
        (forged_record, Rng::new(3).bytes(7)),
        (forged_index, Rng::new(4).bytes(6)),
        (forged_index_log, Rng::new(5).bytes(6)),
        (key_file, file[..file.len() - 8].to_vec()),
        (sealed_text, keys.open(spot, &header[..16], body).expect("it is genuine").to_vec()),
        (sealed_text, vec![3, 0, 0, 0, 2, 0, 0, 0, 0, 1, 2]),
    ]
}
