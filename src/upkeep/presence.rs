//! Whether the files of a store are there, by their names and lengths alone.

use std::collections::{BTreeMap, BTreeSet};

use crate::codes::parity;
use crate::error::Result;
use crate::meta::INDEX_FILE;
use crate::pack::{FileId, identity, parity_name};
use crate::store::Store;

#[derive(Debug, Default)]
pub(super) struct Absent {
    /// Packs that something needs, and that lack more than their parity could bring back.
    pub packs: Vec<String>,
    /// Every other file that is missing or short, or in which damage was found and is still there.
    pub others: Vec<String>,
}

/// The length that a file should have at least, and that below which data is surely lost.
#[derive(Clone, Copy)]
struct Lengths {
    whole: u64,
    vital: u64,
}

pub(super) fn absent(store: &Store) -> Result<Absent> {
    let (shelf, mut absent) = (store.shelf(), Absent::default());
    let mut others = BTreeSet::from_iter(shelf.unrepaired());
    let mut suspects = Vec::new();
    for (name, lengths) in expected(store) {
        if shelf.len_of(&name)? < Some(lengths.whole) {
            suspects.push(name);
        }
    }
    // A file may have been reclaimed, or have left for the volumes, since it was listed.
    let lens = suspects.iter().map(|name| shelf.len_of(name)).collect::<Result<Vec<_>>>()?;
    let expected = if suspects.is_empty() { BTreeMap::new() } else { expected(store) };
    for (name, len) in suspects.into_iter().zip(lens) {
        let is_seen = shelf.remote_for(&name).is_none_or(|remote| remote.require_overview(&name).is_ok());
        match expected.get(&name).filter(|lengths| is_seen && len < Some(lengths.whole)) {
            Some(lengths) if len.unwrap_or(0) < lengths.vital => {
                others.remove(&name);
                absent.packs.push(name);
            }
            Some(_) => drop(others.insert(name)),
            None => {}
        }
    }
    Ok(Absent { others: others.into_iter().collect(), ..absent })
}

fn expected(store: &Store) -> BTreeMap<String, Lengths> {
    let tree = store.meta().tree();
    let (summary, packs) = (tree.summary().clone(), tree.packs().clone());
    drop(tree);
    let any = Lengths { whole: 1, vital: 0 };
    let mut files = BTreeMap::from([identity::FILE.to_owned(), parity_name(identity::FILE)].map(|name| (name, any)));
    // A reader has made an index of its own if this one was of no use, and has noted that.
    files.extend(store.is_writable().then(|| (INDEX_FILE.to_owned(), any)));
    let mut expect = |name: String, whole: u64, is_newest: bool, percent: u8, is_needed: bool| {
        // One that still grows is in memory too, and one that a crash left may have no parity yet.
        let is_growing = store.shelf().is_growing(&name);
        let guard = parity::encoded_len(whole as usize, percent) as u64;
        if !is_growing && !(is_newest && store.meta().is_unsettled()) {
            files.insert(parity_name(&name), any);
        }
        files.insert(
            name,
            Lengths { whole, vital: if is_needed && !is_growing { whole.saturating_sub(guard) } else { 0 } },
        );
    };
    for (pack, info) in packs {
        expect(pack.name(), info.len, pack == summary.next.last_pack, info.parity, info.needed > 0);
    }
    for &(segment, len) in &summary.segments {
        expect(segment.name(), len, segment == summary.position.segment, 0, false);
    }
    files
}
