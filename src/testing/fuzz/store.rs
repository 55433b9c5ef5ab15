//! Fuzz targets for the files of a store. Each forges one with valid checksums, as random damage
//! never gets past those, and then uses the store: it may refuse, but not panic or hang.

use std::sync::LazyLock;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Decoder, sample};
use crate::error::Result;
use crate::fs::{AttrChange, New, Node, Presence, Privileges, Removal, Seek};
use crate::meta::record::{Destination, Encoder, Record, Role};
use crate::meta::{
    Batch, Change, Entry, Epoch, Extent, INDEX_FILE, Inode, InodeId, Item, Key, Kind, Snapshot, Summary, Time,
};
use crate::pack::frame::{self, Stored};
use crate::pack::{
    Access, ChunkHash, ChunkId, FileId, Framing, HEADER_BYTES, PackGrowth, PackId, Place, identity, parity_name,
};
use crate::reduce::compress::Compression;
use crate::reduce::delta::Delta;
use crate::testing::fixture::{self, FILE, open, sum_frame, sum_page, sum_record};
use crate::testing::seeded::Rng;
use crate::testing::sim::disk::SimDisk;
use crate::testing::sim::trial::{SMALL_DISK_BYTES, scrub};
use crate::upkeep::reclaim::{self, Effort};
use crate::upkeep::{self, compact, diff, du, stats};
use crate::volume::local::PAGE_BYTES;

const CACHE_BYTES: usize = 1 << 20;
const KEEP: Privileges = Privileges::Keep;
const FIRST_FRAME: Place = Place { pack: PackId(1), offset: 0 };

/// A closed store with a folder, a whole chunk, a delta and a snapshot.
static GENUINE: LazyLock<(SimDisk, Summary)> = LazyLock::new(|| {
    let disk = SimDisk::new(0, SMALL_DISK_BYTES);
    let fill = || -> Result<Summary> {
        fixture::create(&disk, None)?;
        let store = open(&disk, Access::ReadWrite, CACHE_BYTES)?;
        let mut bytes = Rng::new(0).bytes(6_000);
        let folder = store.fs.create(Node::ROOT, Some(b"folder"), &New { kind: Kind::Folder, ..FILE })?.node;
        for (folder, name) in [(Node::ROOT, "one"), (folder, "two")] {
            store.fs.write(store.fs.create(folder, Some(name.as_bytes()), &FILE)?.node, 0, &bytes, KEEP)?;
            store.fs.create_snapshot(Some(name), None)?;
            bytes[99] ^= 1;
        }
        upkeep::close(&store)?;
        Ok(store.meta().summary())
    };
    let summary = fill().expect("a disk without faults");
    disk.lose("spare-space");
    (disk, summary)
});

fn exercise(forge: impl FnOnce(&SimDisk, &Summary)) {
    let disk = GENUINE.0.copy(0);
    forge(&disk, &GENUINE.1);
    let Ok(store) = open(&disk, Access::ReadWrite, CACHE_BYTES) else { return };
    let fs = &store.fs;
    let go_on = &mut || Ok(());
    for node in (1..6).map(|ino| Node::live(InodeId(ino))) {
        drop((fs.read(node, 0, 20_000), fs.seek(node, 1, Seek::Hole), fs.list(node, 0..=u64::MAX, 9), fs.xattrs(node)));
        drop((
            fs.write(node, 5, b"text", KEEP),
            fs.create(node, Some(b"new"), &FILE),
            fs.link(node, Node::ROOT, b"link"),
        ));
    }
    drop((stats::stats(&store), du::usage(&store, &[b"/".to_vec()], go_on), diff::diff(fs, "one", None, go_on)));
    drop((scrub(&store), fs.remove(Node::ROOT, b"one", Removal::Unlink)));
    drop(compact::run(&store, compact::Plan { level: 1, inflates: true, ..Default::default() }, &mut |_| Ok(())));
    drop((reclaim::reclaim(&store, Effort::Full, &mut |_| Ok(())), upkeep::close(&store)));
}

/// Any batch as the last record of the journal.
fn journal_batch(input: &[u8]) {
    let Ok((role, batch)) = postcard::from_bytes::<(u8, Batch)>(input) else { return };
    let role = [Role::Plain, Role::Begins, Role::Ends][usize::from(role % 3)];
    exercise(|disk, &Summary { store, position, .. }| {
        let to = Destination { after: position, segment: position.segment, offset: position.end };
        let (mut bytes, _) = Encoder::new(store, None).encode(&batch, role, 0, to).expect("it is small");
        bytes.resize(bytes.len().next_multiple_of(PAGE_BYTES), 0);
        disk.rot(&position.segment.name(), |segment| segment.extend(bytes));
    });
}

/// Any chunks as the first frame, from which the index is then rebuilt.
fn pack_frame(input: &[u8]) {
    let Ok((entries, instructions, literals)) = postcard::from_bytes(input) else { return };
    let entries: Vec<frame::ChunkEntry> = entries;
    let mut delta = Delta { instructions, literals };
    let chunks: Vec<Stored> =
        entries.into_iter().map(|entry| Stored { entry, delta: std::mem::take(&mut delta) }).collect();
    exercise(|disk, summary| {
        let bytes =
            Framing::Plain(summary.store).encode(chunks.iter(), Compression::Lz4).bytes_for(FIRST_FRAME).to_vec();
        disk.rot(&FIRST_FRAME.pack.name(), |pack| drop(pack.splice(..bytes.len().min(pack.len()), bytes)));
        disk.lose(&parity_name(&FIRST_FRAME.pack.name()));
        disk.lose(INDEX_FILE);
    });
}

/// Any bytes in the rows of the index, which fill each page from its end.
fn index_rows(input: &[u8]) {
    exercise(|disk, _| {
        disk.rot(INDEX_FILE, |index| {
            for &[page, back, change] in input.as_chunks().0 {
                let start = (1 + usize::from(page) % (index.len() / PAGE_BYTES - 1)) * PAGE_BYTES;
                let last_of_content = start + PAGE_BYTES - 8 - 1;
                index[last_of_content - usize::from(back) - usize::from(page >> 7) * 256] ^= change;
                sum_page(index, start);
            }
        })
    });
}

/// Any list as that of a spare, which is then asked for the first pack.
fn spare_list(input: &[u8]) {
    exercise(|disk, summary| {
        let list = [&summary.store.0, input].concat();
        let mut spare = [b"mendfsSP", &(list.len() as u32).to_le_bytes()[..], &list].concat();
        spare.extend(xxh3_64_with_seed(&spare, 0).to_le_bytes());
        spare.resize(spare.len().next_multiple_of(PAGE_BYTES), 0);
        disk.rot(&FIRST_FRAME.pack.name(), |pack| spare.append(pack));
        disk.lose(&parity_name(&FIRST_FRAME.pack.name()));
        ["packs", "journal"]
            .iter()
            .for_each(|it| disk.plant(&format!("spares/{it}-00000001-0000000000000001.spare"), &spare));
    });
}

fn control_file(input: &[u8]) {
    exercise(|disk, _| {
        disk.rot(identity::FILE, |file| *file = input.to_vec());
        disk.lose(&parity_name(identity::FILE));
    });
}

/// Any lengths in the header of a frame or a record.
fn headers(input: &[u8]) {
    let Summary { store, position, .. } = GENUINE.1;
    let mut pack = input.to_vec();
    let mut segment = input.to_vec();
    if input.len() >= HEADER_BYTES {
        pack[..4].copy_from_slice(b"MFRM");
        sum_frame(&mut pack, store, FIRST_FRAME);
        sum_record(&mut segment, store, position.segment, 0);
    }
    let framing = Framing::Plain(store);
    let chunks = framing.survey(&pack, 0..pack.len() as u64, FIRST_FRAME.pack).chunks;
    if let Ok(frame) = framing.find(&pack, FIRST_FRAME).and_then(|(header, body)| framing.decode(&header, body)) {
        assert!(chunks.iter().all(|chunk| frame.chunk(chunk.entry.id).is_some()));
    }
    drop(Record::parse(&segment, position.segment, 0).map(|record| record.batch()));
}

/// An access list that is accepted stays in step with the mode.
fn access_list(input: &[u8]) {
    let store = open(&GENUINE.0.copy(0), Access::ReadWrite, CACHE_BYTES).expect("it is sound");
    if store.fs.set_xattr(Node::ROOT, b"system.posix_acl_access", Some(input), Presence::Any, KEEP).is_ok() {
        let change = AttrChange { permissions: Some(0o750), ..AttrChange::default() };
        assert!(store.fs.set_attr(Node::ROOT, change, KEEP).is_ok_and(|attr| attr.inode.permissions == 0o750));
    }
}

/// Batches that change files, packs, snapshots and settings.
fn sample_batches(summary: &Summary) -> [Batch; 4] {
    let time = Time::default();
    let key = |ino: u64, slot: i64| Key { ino: InodeId(ino), slot };
    let inode = Inode {
        kind: Kind::File,
        permissions: 0,
        uid: 0,
        gid: 0,
        links: 1,
        size: 9_000,
        detail: 100,
        atime: time,
        mtime: time,
        ctime: time,
    };
    let batches = [
        vec![
            Change::Put(key(3, 0), Item::Inode(inode)),
            Change::Put(key(3, 7_000), Item::Extent(Extent { chunk: ChunkId(2), skip: 5, len: 100 })),
            Change::Put(key(2, 2), Item::Entry(Entry { name: b"name".to_vec(), ino: InodeId(3), kind: Kind::File })),
            Change::Remove(key(4, 6_000)),
        ],
        vec![
            Change::Grow(PackGrowth { pack: PackId(2), len: 4_096, parity: 5, writer: None }),
            Change::DropPack(PackId(1)),
        ],
        vec![
            Change::AddSnapshot(Snapshot {
                epoch: Epoch(3),
                name: "three".to_owned(),
                created: time,
                is_named: true,
                ..Snapshot::default()
            }),
            Change::PutSnapshot(Snapshot {
                epoch: Epoch(3),
                name: "three".to_owned(),
                is_dated: true,
                locked_until: Some(time),
                ..Snapshot::default()
            }),
            Change::DropSnapshot(Epoch(1)),
        ],
        vec![
            Change::Settings(summary.settings.clone().into()),
            Change::Health(summary.health),
            Change::Compacted(PackId(1), 1),
        ],
    ];
    batches.map(|changes| Batch { time, next: summary.next, changes })
}

pub fn decoders() -> Vec<Decoder> {
    let (disk, summary) = &*GENUINE;
    let batches = sample_batches(summary);
    let entry = frame::ChunkEntry {
        id: ChunkId(1),
        hash: ChunkHash::of(b"text"),
        len: 4,
        sketch: None,
        bases: Vec::new(),
        instruction_bytes: 0,
        literal_bytes: 4,
    };
    let chunk = Stored { entry: entry.clone(), delta: Delta::whole(b"text") };
    let to = Destination { after: summary.position, segment: summary.position.segment, offset: 0 };
    let record = Encoder::new(summary.store, None).encode(&batches[0], Role::Plain, 0, to);
    let list = [1, 2, 4, 16, 32].into_iter().flat_map(|tag| [tag, 0, 6, 0, 0, 0, 0, 0]);
    // The chunk of the first file as a slice of a piece, whose text is that slice again.
    let slice = Stored::new(ChunkId(1), entry.hash, 4, vec![ChunkId(9)], Delta::slice(&(0..4)));
    let piece = Stored::new(ChunkId(9), entry.hash, 4, vec![ChunkId(1)], Delta::whole(&[1, 1, 0, 0, 0]));
    let mut all: Vec<Decoder> = vec![
        (pack_frame, sample(&([slice.entry, piece.entry].as_slice(), slice.delta.instructions, piece.delta.literals))),
        (pack_frame, sample(&(vec![entry], "", "text"))),
        (index_rows, Rng::new(0).bytes(6)),
        (control_file, disk.copy(0).rot(identity::FILE, |file| file.clone())),
        (
            headers,
            Framing::Plain(summary.store)
                .encode([&chunk].into_iter(), Compression::Lz4)
                .bytes_for(FIRST_FRAME)
                .to_vec(),
        ),
        (spare_list, sample(&(2usize, [(1u64, 0u64, PAGE_BYTES, 77u128, 5u8), (2, 9, 100, 0, 200)].as_slice()))),
        (headers, record.expect("it is small").0),
        (access_list, [2, 0, 0, 0].into_iter().chain(list).collect()),
    ];
    all.extend(batches.map(|batch| -> Decoder { (journal_batch, sample(&(0u8, batch))) }));
    all
}
