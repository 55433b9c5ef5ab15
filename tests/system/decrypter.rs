//! `docs/format.md` and `docs/format-encryption.md` are enough to decrypt a store.
//!
//! This decrypter knows only those pages, and must share no code with mendfs. It reads the live tree of a sound store,
//! and panics at whatever the pages do not allow.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use argon2::{Algorithm, Argon2, Params, Version};
use ring::aead::{self, Aad, LessSafeKey, Nonce, UnboundKey};
use unicode_normalization::UnicodeNormalization;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::rig::{KIB, MIB, PASSWORD, Rig, files_in, noise};

const PAGE: usize = 4096;
const SALT_AND_TAG: usize = 40;

struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn take(&mut self, len: usize) -> &'a [u8] {
        self.0.split_off(..len).unwrap()
    }
    fn fixed(&mut self, len: usize) -> u64 {
        self.take(len).iter().rfold(0, |high, &byte| high << 8 | u64::from(byte))
    }
    fn uint(&mut self) -> u64 {
        let byte = self.fixed(1);
        if byte < 128 { byte } else { (byte - 128) | self.uint() << 7 }
    }
    fn int(&mut self) -> i64 {
        let zigzag = self.uint();
        (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64)
    }
    fn sizes<const N: usize>(&mut self) -> [usize; N] {
        [(); N].map(|()| self.uint() as usize)
    }
    fn lengths<const N: usize>(&mut self) -> [usize; N] {
        [(); N].map(|()| self.fixed(4) as usize)
    }
    fn bytes(&mut self) -> Vec<u8> {
        self.list(|input| input.take(1)[0])
    }
    fn list<T>(&mut self, mut element: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.uint()).map(|_| element(self)).collect()
    }
    fn optional<T>(&mut self, value: impl FnOnce(&mut Self) -> T) -> Option<T> {
        (self.fixed(1) == 1).then(|| value(self))
    }
}

fn unpack(packed: &[u8], len: usize) -> Vec<u8> {
    let plain = match packed[0] {
        0 => packed[1..].to_vec(),
        1 => zstd::bulk::decompress(&packed[1..], len).unwrap(),
        2 => lz4_flex::block::decompress(&packed[1..], len).unwrap(),
        tag => panic!("no codec {tag}"),
    };
    assert_eq!(plain.len(), len);
    plain
}

fn padme(len: usize) -> usize {
    len.next_multiple_of(1 << (len.ilog2() - len.ilog2().ilog2() - 1))
}

fn is_zeros(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}

fn derive(name: &str, bytes: &[u8]) -> [u8; 32] {
    blake3::derive_key(&format!("mendfs 2026-12-29 {name}"), bytes)
}

#[derive(Clone, Copy)]
enum Secret<'a> {
    Password(&'a str),
    RecoveryKey(&'a str),
}

fn slot_key(secret: Secret, costs: Option<[usize; 3]>, salt: &[u8]) -> Option<[u8; 32]> {
    match (secret, costs) {
        (Secret::Password(password), Some([kib, passes, lanes])) => {
            assert!(kib <= 262_144 && passes <= 8 && lanes <= 16);
            let params = Params::new(kib as u32, passes as u32, lanes as u32, Some(32)).unwrap();
            let mut memory = vec![argon2::Block::default(); kib];
            let argon = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
            let password = String::from_iter(password.nfc());
            let mut key = [0; 32];
            argon.hash_password_into_with_memory(password.as_bytes(), salt, &mut key, &mut memory).unwrap();
            Some(key)
        }
        (Secret::RecoveryKey(written), None) => {
            let digits = Vec::from_iter(written.chars().filter_map(|digit| digit.to_digit(16)));
            let bytes = Vec::from_iter(digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8));
            Some(derive("recovery slot", &[&bytes, salt].concat()))
        }
        _ => None,
    }
}

/// Opens the boxes of one store that have one root.
struct Opener {
    store: Vec<u8>,
    cipher: &'static aead::Algorithm,
    root: [u8; 32],
}

impl Opener {
    /// The opener of frames, records and pages, if the key file has a slot for the secret.
    fn unlock(key_file: &[u8], secret: Secret) -> Option<Self> {
        let mut input = Input(key_file);
        assert_eq!(input.take(8), b"mendfsKY");
        let store = input.take(16).to_vec();
        let [_generation, cipher, admits_plain] = input.sizes();
        assert_eq!(admits_plain, 0);
        let cipher = [&aead::AES_256_GCM, &aead::CHACHA20_POLY1305][cipher];
        let opened = input.list(|slot| {
            let id = slot.uint();
            let _created = slot.int();
            let costs = slot.optional(Input::sizes);
            let salt = slot.take(16);
            let wrapped = slot.bytes();
            let root = slot_key(secret, costs, salt)?;
            let master = Self { store: store.clone(), cipher, root }.open(0, id, 0, &[], &wrapped)?;
            let recovery = &derive("recovery key", &[&master, salt].concat())[..20];
            assert!(costs.is_some() || root == derive("recovery slot", &[recovery, salt].concat()));
            Some(master)
        });
        let master = opened.into_iter().flatten().next()?;
        let signed = &key_file[..key_file.len() - input.0.len()];
        assert_eq!(input.take(32), blake3::keyed_hash(&derive("key files", &master), signed).as_bytes());
        assert_eq!(input.0, xxh3_64(&key_file[..signed.len() + 32]).to_le_bytes());
        Some(Self { store, cipher, root: derive("boxes", &master) })
    }

    fn open(&self, kind: u8, file: u64, offset: usize, clear: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
        let (text, rest) = sealed.split_at(sealed.len() - SALT_AND_TAG);
        let (salt, tag) = rest.split_at(24);
        let key = UnboundKey::new(self.cipher, blake3::keyed_hash(&self.root, salt).as_bytes()).unwrap();
        let bound = [&self.store[..], &[kind], &file.to_le_bytes(), &(offset as u64).to_le_bytes(), clear].concat();
        let nonce = Nonce::assume_unique_for_key([0; 12]);
        Some(LessSafeKey::new(key).open_in_place(nonce, Aad::from(bound), &mut [text, tag].concat()).ok()?.to_vec())
    }

    fn checksum(&self, file: u64, offset: usize, bytes: &[u8]) -> u64 {
        let place = [&self.store[..], &file.to_le_bytes(), &(offset as u64).to_le_bytes()].concat();
        xxh3_64_with_seed(bytes, xxh3_64(&place))
    }
}

struct Record {
    role: usize,
    clear: Vec<u8>,
    batch: Vec<u8>,
}

/// The records from the newest checkpoint on. A store that has not crashed has no forks to choose between.
fn read_journal(store: &Path, opener: &Opener) -> Vec<Record> {
    let mut records = Vec::new();
    let mut expected = None;
    for path in files_in(store.join("journal")).iter().filter(|path| path.extension().unwrap() == "log") {
        let id = u64::from_str_radix(path.file_stem().unwrap().to_str().unwrap(), 16).unwrap();
        let segment = fs::read(path).unwrap();
        let mut input = Input(&segment);
        while !is_zeros(input.0) {
            let at = segment.len() - input.0.len();
            let checksum = input.fixed(8);
            assert_eq!(input.take(4), b"MJRS");
            let [role, box_len, clear_len] = input.lengths();
            let link = (input.fixed(8), input.fixed(8));
            assert_eq!(link, expected.replace((link.0 + 1, checksum)).unwrap_or(link));
            assert_eq!(input.take(16), opener.store);
            let clear = input.take(clear_len).to_vec();
            let covered = &segment[at + 8..at + 56 + clear_len + box_len];
            assert_eq!(checksum, opener.checksum(id, at, covered));
            let text = opener.open(2, id, at, &covered[..48 + clear_len], input.take(box_len)).unwrap();
            let mut text = Input(&text);
            let [packed_len, plain_len] = text.lengths();
            records.push(Record { role, clear, batch: unpack(text.take(packed_len), plain_len) });
            assert!(is_zeros(text.0));
            assert_eq!(8 + covered.len(), padme(8 + covered.len() - text.0.len()).next_multiple_of(PAGE));
        }
    }
    let end = records.iter().rposition(|record| record.role == 2).unwrap();
    records.split_off(records[..end].iter().rposition(|record| record.role == 1).unwrap())
}

enum Item {
    Inode { kind: usize, size: usize },
    Entry { name: Vec<u8>, inode: u64 },
    Extent { chunk: u64, skip: usize, len: usize },
    Target(Vec<u8>),
    Attributes(Vec<[Vec<u8>; 2]>),
    Mark,
}

fn read_item(input: &mut Input) -> Item {
    match input.uint() {
        0 => {
            let [kind, _mode, _uid, _gid, _links, size, _detail, _times @ ..] = input.sizes::<13>();
            Item::Inode { kind, size }
        }
        1 => Item::Entry { name: input.bytes(), inode: input.sizes::<2>()[0] as u64 },
        2 => Item::Extent { chunk: input.uint(), skip: input.uint() as usize, len: input.uint() as usize },
        3 => Item::Target(input.bytes()),
        4 => Item::Attributes(input.list(|input| [input.bytes(), input.bytes()])),
        5 => Item::Mark,
        item => panic!("no item {item}"),
    }
}

struct Chunk {
    hash: Vec<u8>,
    bases: Vec<u64>,
    instructions: Vec<u8>,
    literals: Vec<u8>,
}

#[derive(Default)]
struct Decrypted {
    items: BTreeMap<(u64, i64), Item>,
    /// Each grow of a pack that still exists, in order: its ID, its new length and its writer.
    grows: Vec<(u64, usize, Option<u64>)>,
    chunks: BTreeMap<u64, Chunk>,
    frames: usize,
    /// What the journal repeats of packs, by pack and offset: the tables of frames, and carried bytes.
    tables: BTreeMap<(u64, usize), Vec<u8>>,
    carried: BTreeMap<(u64, usize), Vec<u8>>,
}

impl Decrypted {
    fn new(store: &Path, opener: &Opener) -> Self {
        let mut decrypted = Self::default();
        read_journal(store, opener).iter().for_each(|record| decrypted.apply(record));
        let mut read = BTreeMap::new();
        for (id, len, writer) in decrypted.grows.clone() {
            let pack = fs::read(store.join(format!("packs/{id:016x}.pack"))).unwrap();
            let (mut at, earlier_writer) = read.insert(id, (len, writer)).unwrap_or((0, writer));
            assert_eq!(writer, earlier_writer);
            for (&(_, offset), bytes) in decrypted.carried.range((id, at)..(id, len)) {
                assert!(pack[offset..].starts_with(bytes));
            }
            while at < len {
                let rest_of_page = &pack[at..(at + 1).next_multiple_of(PAGE)];
                at += match is_zeros(rest_of_page) {
                    true => rest_of_page.len(),
                    false => decrypted.add_frame(opener, id, writer.unwrap(), &pack[..len], at),
                };
            }
        }
        decrypted
    }

    fn apply(&mut self, record: &Record) {
        let mut batch = Input(&record.batch);
        let mut clear = Input(&record.clear);
        let [_seconds, _nanoseconds, _next_inode, _next_chunk, highest_pack, _epoch] = batch.sizes();
        assert_eq!(clear.sizes(), [highest_pack]);
        let _parity_percent = clear.take(1);
        let repeated = clear.list(|input| match input.uint() {
            0 => Some((input.uint(), Some((input.uint(), input.fixed(1))), input.optional(|input| input.fixed(8)))),
            1 => Some((input.uint(), None, None)),
            2 => {
                self.carried.insert((input.uint(), input.uint() as usize), input.bytes());
                None
            }
            change => panic!("no file change {change}"),
        });
        let mut repeated = Vec::from_iter(repeated.into_iter().flatten());
        for _ in 0..batch.uint() {
            match batch.uint() {
                0 => drop(self.items.insert((batch.uint(), batch.int()), read_item(&mut batch))),
                1 => drop(self.items.remove(&(batch.uint(), batch.int()))),
                2 => {
                    let key = (batch.uint(), batch.int());
                    let [_born, died] = [Some(batch.uint()), batch.optional(Input::uint)];
                    self.items.extend(Some((key, read_item(&mut batch))).filter(|_| died.is_none()));
                }
                change @ (3 | 4) => {
                    let (pack, grown, writer) = repeated.remove(0);
                    assert_eq!((pack, grown), (batch.uint(), (change == 3).then(|| (batch.uint(), batch.fixed(1)))));
                    match grown {
                        Some((len, _)) => self.grows.push((pack, len as usize, writer)),
                        None => self.grows.retain(|grow| grow.0 != pack),
                    }
                }
                5 => drop((batch.uint(), batch.bytes(), batch.sizes::<3>())),
                6 => drop(batch.uint()),
                7 | 8 => drop(batch.bytes()),
                9 => {
                    let [pack, _len] = [batch.uint(), batch.uint()];
                    self.tables.extend(batch.list(|frame| ((pack, frame.sizes::<2>()[0]), frame.bytes())));
                }
                change => panic!("no change {change}"),
            }
        }
        assert!(batch.0.is_empty() && clear.0.is_empty() && repeated.is_empty());
    }

    /// Returns the frame's length.
    fn add_frame(&mut self, opener: &Opener, id: u64, writer: u64, pack: &[u8], at: usize) -> usize {
        let mut input = Input(&pack[at..]);
        assert_eq!(input.take(4), b"MFRS");
        let [box_len] = input.lengths();
        let sealed = &pack[at + 32..][..box_len];
        let header = [input.fixed(8), input.fixed(8), input.fixed(8)];
        assert_eq!(header, [writer, xxh3_64(sealed), opener.checksum(id, at, &pack[at..at + 24])]);
        let text = opener.open(1, id, at, &pack[at..at + 16], sealed).unwrap();
        let mut text = Input(&text);
        let [table, instructions, literals] = text.lengths().map(|len| text.take(len));
        assert!(is_zeros(text.0));
        assert_eq!(box_len, padme(box_len - text.0.len()));
        assert!(self.tables.get(&(id, at)).is_none_or(|summarised| summarised == table));
        let entries = Input(table).list(|entry| {
            let id = entry.uint();
            let hash = entry.take(32).to_vec();
            let _len_and_sketch = (entry.uint(), entry.optional(|entry| entry.take(24)));
            (id, hash, entry.list(Input::uint), entry.sizes::<2>())
        });
        let instructions = unpack(instructions, entries.iter().map(|(.., shares)| shares[0]).sum());
        let literals = unpack(literals, entries.iter().map(|(.., shares)| shares[1]).sum());
        let mut sections = [Input(&instructions), Input(&literals)];
        for (id, hash, bases, shares) in entries {
            let [instructions, literals] = [0, 1].map(|section| sections[section].take(shares[section]).to_vec());
            self.chunks.insert(id, Chunk { hash, bases, instructions, literals });
        }
        self.frames += 1;
        32 + box_len
    }

    fn chunk(&self, id: u64) -> Vec<u8> {
        let chunk = &self.chunks[&id];
        let bases = Vec::from_iter(chunk.bases.iter().flat_map(|&base| self.chunk(base)));
        let mut instructions = Input(&chunk.instructions);
        let mut literals = Input(&chunk.literals);
        let mut bytes = Vec::new();
        let mut at = 0;
        while !instructions.0.is_empty() {
            let [insert, copy] = instructions.sizes();
            let from = ((at + insert) as i64 + instructions.int()) as usize;
            at = from + copy;
            bytes.extend([literals.take(insert), &bases[from..at]].concat());
        }
        bytes.extend(literals.0);
        assert_eq!(chunk.hash, blake3::hash(&bytes).as_bytes());
        bytes
    }

    /// Adds the bytes of each file under `path`, of each symlink as `PATH->`, and of each attribute as `PATH@NAME`.
    fn walk(&self, inode: u64, path: &str, tree: &mut BTreeMap<String, Vec<u8>>) {
        let join = |mark: &str, name: &[u8]| format!("{path}{mark}{}", str::from_utf8(name).unwrap());
        for (&(_, slot), item) in self.items.range((inode, i64::MIN)..=(inode, i64::MAX)) {
            match item {
                Item::Inode { kind, size } => tree.extend((*kind == 0).then(|| (path.into(), vec![0; *size]))),
                Item::Entry { name, inode } => self.walk(*inode, &join("/", name), tree),
                Item::Extent { chunk, skip, len } => tree.get_mut(path).unwrap()[slot as usize - len..][..*len]
                    .copy_from_slice(&self.chunk(*chunk)[*skip..][..*len]),
                Item::Target(target) => tree.extend([(join("->", b""), target.clone())]),
                Item::Attributes(all) => tree.extend(all.iter().map(|[name, value]| (join("@", name), value.clone()))),
                Item::Mark => panic!("a mark on inode {inode}"),
            }
        }
    }
}

fn decrypt_index(store: &Path, opener: &Opener) -> Vec<u8> {
    let mut plain = Vec::new();
    for page in fs::read(store.join("index.db")).unwrap().chunks(PAGE) {
        let (sealed, checksum) = page.split_at(PAGE - 8);
        let at = plain.len();
        assert_eq!(checksum, xxh3_64_with_seed(sealed, at as u64).to_le_bytes());
        plain.extend(opener.open(3, 0, at, &[], sealed).unwrap());
        plain.resize(at + PAGE, 0);
    }
    plain
}

/// Fills the store over two mounts, and returns what `Decrypted::walk` should find.
fn fill(rig: &Rig) -> BTreeMap<String, Vec<u8>> {
    let large = noise(1, 3 * MIB);
    let mut similar = large[..MIB].to_vec();
    similar.iter_mut().step_by(8 * KIB).for_each(|byte| *byte ^= 1);
    let text = b"Nothing tells contents or names.\n".repeat(1000);
    rig.mount(&[]);
    rig.sh("mkdir -p mnt/a/b; echo hello > mnt/small; ln -s ../small mnt/a/link; echo gone > mnt/gone; sync mnt/gone");
    rig.write("a/b/large", &large);
    rig.mendfs(&["snapshot", "create", "mnt", "first"]).exits(0);
    rig.remount();
    rig.write("a/similar", &similar);
    rig.sh("rm mnt/gone; sync mnt/a/similar");
    rig.write("text", &text);
    rustix::fs::setxattr(rig.mnt.join("small"), "user.colour", b"blue", rustix::fs::XattrFlags::empty()).unwrap();
    rig.unmount();
    let short = [("/small", "hello\n"), ("/small@user.colour", "blue"), ("/a/link->", "../small")];
    let long = [("/a/b/large", large), ("/a/similar", similar), ("/text", text)];
    let all = short.map(|(path, text)| (path, text.into())).into_iter().chain(long);
    all.map(|(path, bytes)| (path.into(), bytes)).collect()
}

fn check(rig: &Rig, written: &BTreeMap<String, Vec<u8>>) -> Decrypted {
    let key_file = fs::read(rig.store.join("keys-1.slots")).unwrap();
    assert_eq!(key_file, fs::read(rig.store.join("keys-2.slots")).unwrap());
    let id = format!("{:032x}", u128::from_be_bytes(key_file[8..24].try_into().unwrap()));
    assert!(fs::read_to_string(rig.store.join("mendfs.json")).unwrap().contains(&id));
    assert!(Opener::unlock(&key_file, Secret::Password("wrong")).is_none());
    assert!(Opener::unlock(&key_file, Secret::RecoveryKey(&"0".repeat(40))).is_none());
    let recovery = fs::read_to_string(rig.dir.join("recovery")).unwrap();
    let [_, decrypted] = [Secret::Password(PASSWORD), Secret::RecoveryKey(&recovery)].map(|secret| {
        let opener = Opener::unlock(&key_file, secret).unwrap();
        let decrypted = Decrypted::new(&rig.store, &opener);
        let mut tree = BTreeMap::new();
        decrypted.walk(1, "", &mut tree);
        assert!(tree == *written, "the files differ: {:?}", tree.keys());
        assert!(decrypted.chunks.values().any(|chunk| !chunk.bases.is_empty()), "no delta");
        assert!(decrypted.frames > decrypted.grows.len(), "no pack grew by several frames");
        let index = decrypt_index(&rig.store, &opener);
        assert!(index.starts_with(b"SQLite format 3\0"));
        fs::write(rig.dir.join("plain.db"), index).unwrap();
        let index = rusqlite::Connection::open(rig.dir.join("plain.db")).unwrap();
        assert_eq!(index.query_row("PRAGMA integrity_check", [], |row| row.get::<_, String>(0)).unwrap(), "ok");
        decrypted
    });
    decrypted
}

#[test]
fn the_pages_are_enough_to_decrypt_a_new_store() {
    let mut rig = Rig::new();
    rig.init_encrypted(&[]);
    check(&rig, &fill(&rig));
}

#[test]
fn the_pages_are_enough_to_decrypt_a_store_with_summaries_and_carried_bytes() {
    let mut rig = Rig::new();
    rig.init_encrypted(&[]);
    let mut written = fill(&rig);
    rig.mount(&[]);
    // Each change of the parity begins a pack, and these are too large to be joined.
    for number in 0..64 {
        let bytes = noise(100 + number, 2 * MIB + 64 * KIB);
        rig.write(number.to_string(), &bytes);
        rig.sh(&format!("sync mnt/{number}; $MENDFS set mnt --parity {}", 6 + number % 2));
        written.insert(format!("/{number}"), bytes);
    }
    rig.mendfs(&["reclaim", "mnt"]).exits(0);
    rig.remount();
    rig.sh("for line in $(seq 20); do echo $line >>mnt/lines; sync mnt/lines; done");
    written.insert("/lines".into(), rig.read("lines"));
    rig.unmount();
    let Decrypted { tables, carried, frames, .. } = check(&rig, &written);
    assert!(tables.len() > frames / 2 && !carried.is_empty(), "{} of {frames}; {}", tables.len(), carried.len());
}

#[test]
fn the_pages_are_enough_to_decrypt_a_converted_store() {
    let mut rig = Rig::new();
    rig.mendfs(&["init", "store", "--compress", "lz4"]).exits(0);
    let written = fill(&rig);
    rig.give_password();
    fs::write(rig.dir.join("recovery"), rig.mendfs(&["encrypt", "store"]).exits(0).stdout).unwrap();
    check(&rig, &written);
}
