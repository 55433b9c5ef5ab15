//! Whether the files of a store are there, by their names and lengths alone.

use std::collections::{BTreeMap, BTreeSet};

use crate::codes::parity;
use crate::error::Result;
use crate::meta::INDEX_FILE;
use crate::pack::{ControlFile, FileId, KeyFiles, Listing, PackId, PackStore, identity, parity_name};
use crate::store::{Keyless, Store};
use crate::volume::local::{Open, PAGE_BYTES};

#[derive(Debug, Default)]
pub(super) struct Absent {
    /// Packs that something needs, and that lack more than their parity or a spare could bring back.
    pub packs: Vec<String>,
    /// Every other file that is missing or short, or in which damage was found and is still there.
    pub others: Vec<String>,
}

#[derive(Clone, Copy)]
enum Expected {
    /// At least `len` bytes. With `is_vital`, data is lost if it lacks more than its parity holds.
    Data { len: u64, is_vital: bool },
    /// The length that its header gives, which is read only if it has less than `usual`.
    Parity { usual: u64 },
}

pub(super) fn absent(store: &Store) -> Result<Absent> {
    let expected = || {
        let listing = store.files().listing();
        let packs = store.meta().packs();
        let is_needed = |pack| packs.get(&pack).is_some_and(|info| info.needed > 0);
        let mut files = expected(store.pack_store(), &listing, store.meta().is_unrecovered(), is_needed);
        // Only a writer expects the index's file. A reader that found it unusable has made its own index, and has noted
        // the damage already.
        files.extend(store.is_writable().then(|| (INDEX_FILE.to_owned(), Expected::Data { len: 1, is_vital: false })));
        files
    };
    absent_among(store.pack_store(), &store.control, store.key_files.as_deref(), expected)
}

/// Without the key, every pack counts as needed.
pub(super) fn absent_without_key(store: &Keyless, listing: &Listing) -> Result<Absent> {
    let was_left_open = store.was_left_open()?;
    let expected = || expected(&store.pack_store, listing, was_left_open, |_| true);
    absent_among(&store.pack_store, &store.control, Some(&store.key_files), expected)
}

fn absent_among(
    pack_store: &PackStore,
    control: &ControlFile,
    key_files: Option<&KeyFiles>,
    expected: impl Fn() -> BTreeMap<String, Expected>,
) -> Result<Absent> {
    let mut absent = Absent::default();
    let mut others = BTreeSet::from_iter(pack_store.findings.unrepaired());
    let mut suspects = Vec::new();
    for (name, expected) in expected() {
        suspects.extend(short_len(pack_store, &name, expected)?.map(|len| (name, len)));
    }
    // A file may have been reclaimed, or have left for the volumes, since it was listed.
    let expected = if suspects.is_empty() { BTreeMap::new() } else { expected() };
    let mut short = BTreeMap::new();
    for (name, len) in suspects {
        let Some(&expected) = expected.get(&name).filter(|_| pack_store.is_in_sight(&name)) else { continue };
        if short_len(pack_store, &name, expected)?.is_none() {
            continue;
        }
        let parity_len = pack_store.len_of(&parity_name(&name))?.unwrap_or(0);
        if let Expected::Data { len: whole, .. } = expected {
            short.extend(PackId::in_path(&name).filter(|_| len + parity_len < whole).map(|pack| (pack, whole)));
        }
        if matches!(expected, Expected::Data { len: whole, is_vital: true } if len + parity_len < whole) {
            others.remove(&name);
            absent.packs.push(name);
        } else {
            others.insert(name);
        }
    }
    let restorable = BTreeSet::from_iter(pack_store.restorable(&short)?.into_iter().map(FileId::name));
    others.extend(absent.packs.extract_if(.., |name| restorable.contains(name)));
    others.extend(key_files.map(KeyFiles::unsound).transpose()?.unwrap_or_default());
    if !control.is_sound()? {
        others.insert(identity::FILE.to_owned());
    }
    Ok(Absent { others: others.into_iter().collect(), ..absent })
}

/// How many bytes are left of a file that is missing or short, or that has a short fragment on a volume. `None` if it
/// is all there.
fn short_len(pack_store: &PackStore, name: &str, expected: Expected) -> Result<Option<u64>> {
    let Some(len) = pack_store.len_of(name)? else { return Ok(Some(0)) };
    let is_short = match expected {
        Expected::Data { len: whole, .. } => len < whole,
        Expected::Parity { usual } => pack_store.is_local(name) && len < usual && is_cut_parity(pack_store, name),
    };
    Ok(pack_store.cut_to(name).or(is_short.then_some(len)))
}

/// Whether a parity file is shorter than its header says. Both are read through one descriptor, as the file may be
/// replaced at any time.
fn is_cut_parity(pack_store: &PackStore, name: &str) -> bool {
    let Ok(file) = pack_store.disk().open(name, Open::Read) else { return true };
    let mut start = vec![0; PAGE_BYTES];
    let header = file.read_at(&mut start, 0).ok().and_then(|count| parity::header(&start[..count]));
    header.is_none_or(|header| file.len().unwrap_or(0) < parity::encoded_len(header.data_len, header.percent) as u64)
}

fn expected(
    pack_store: &PackStore,
    listing: &Listing,
    is_unrecovered: bool,
    is_needed: impl Fn(PackId) -> bool,
) -> BTreeMap<String, Expected> {
    let mut files = BTreeMap::new();
    let mut expect = |name: String, len: u64, is_newest: bool, parity_len: u64, is_needed: bool| {
        // Expect no parity of a file that still grows, which is in memory too, nor of the newest file after a crash.
        let is_growing = pack_store.is_growing(&name);
        let is_excused = is_growing || (is_newest && is_unrecovered);
        if !is_excused {
            files.insert(parity_name(&name), Expected::Parity { usual: parity_len });
        }
        files.insert(name, Expected::Data { len, is_vital: is_needed && !is_growing });
    };
    for (&pack, info) in &listing.packs {
        let parity_len = parity::encoded_len(info.len as usize, info.parity) as u64;
        expect(pack.name(), info.len, pack == listing.last_pack, parity_len, is_needed(pack));
    }
    for &(segment, len) in &listing.segments {
        expect(segment.name(), len, listing.segments.last() == Some(&(segment, len)), u64::MAX, false);
    }
    files
}
