//! What a simulated disk holds: what reads see, what is durable, and the changes in between.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::testing::seeded::Rng;
use crate::volume::local::{PAGE_BYTES, folder_of};

const SECTOR_BYTES: usize = 512;

pub type Shared = Arc<Mutex<Contents>>;

#[derive(Clone, Default)]
pub struct Contents {
    pub cached: Vec<u8>,
    pub durable: Vec<u8>,
    /// Pages that fail to read until they are written in full.
    pub unreadable: BTreeSet<usize>,
    unsynced: Vec<Edit>,
}

#[derive(Clone)]
enum Edit {
    Write(usize, Vec<u8>),
    SetLen(usize),
}

fn put(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    file.resize(file.len().max(offset + bytes.len()), 0);
    file[offset..][..bytes.len()].copy_from_slice(bytes);
}

impl Contents {
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        if !bytes.is_empty() {
            put(&mut self.cached, offset, bytes);
            self.unreadable.retain(|page| page * PAGE_BYTES < offset || (page + 1) * PAGE_BYTES > offset + bytes.len());
            self.unsynced.push(Edit::Write(offset, bytes.to_vec()));
        }
    }

    pub fn set_len(&mut self, len: usize) {
        self.cached.resize(len, 0);
        self.unreadable.retain(|page| page * PAGE_BYTES < len);
        self.unsynced.push(Edit::SetLen(len));
    }

    pub fn sync(&mut self) {
        for edit in self.unsynced.drain(..) {
            match edit {
                Edit::Write(offset, bytes) => put(&mut self.durable, offset, &bytes),
                Edit::SetLen(len) => self.durable.resize(len, 0),
            }
        }
        self.durable.resize(self.cached.len(), 0);
    }

    /// Each unsynced write lands, is dropped, or is torn: some of its sectors land, or turn to noise.
    /// A later write may land without an earlier one, which is what reordering comes to.
    pub fn land_some(&mut self, rng: &mut Rng) {
        let lands_in_four = rng.below(5);
        let tears = rng.one_in(2);
        for edit in self.unsynced.drain(..) {
            match edit {
                _ if rng.below(4) >= lands_in_four => {}
                Edit::SetLen(len) => self.durable.resize(len, 0),
                Edit::Write(offset, bytes) if tears && rng.one_in(2) => {
                    for (at, sector) in bytes.chunks(SECTOR_BYTES).enumerate() {
                        match rng.below(8) {
                            0 => put(&mut self.durable, offset + at * SECTOR_BYTES, &rng.bytes(sector.len())),
                            1 | 2 => {}
                            _ => put(&mut self.durable, offset + at * SECTOR_BYTES, sector),
                        }
                    }
                }
                Edit::Write(offset, bytes) => put(&mut self.durable, offset, &bytes),
            }
        }
    }

    /// As on Linux: what was not written counts as clean, and can be read until it is evicted.
    pub fn fail_sync(&mut self, rng: &mut Rng) {
        self.land_some(rng);
        if rng.one_in(2) {
            let len = self.cached.len();
            self.cached.clone_from(&self.durable);
            self.cached.resize(len, 0);
        }
    }

    pub fn used(&self) -> u64 {
        self.cached.len().next_multiple_of(PAGE_BYTES) as u64
    }
}

#[derive(Default)]
pub struct Names {
    pub cached: BTreeMap<String, Shared>,
    durable: BTreeMap<String, Shared>,
    /// Changes of names that a power cut may drop. Each lands whole or not at all.
    unsynced: Vec<Move>,
}

/// A file loses a name, gains one, or both.
struct Move {
    from: Option<String>,
    to: Option<(String, Shared)>,
}

impl Move {
    fn apply(&self, names: &mut BTreeMap<String, Shared>) {
        if let Some(from) = &self.from {
            names.remove(from);
        }
        names.extend(self.to.clone());
    }
}

impl Names {
    pub fn change(&mut self, from: Option<&str>, to: Option<(&str, Shared)>) {
        let step = Move { from: from.map(str::to_owned), to: to.map(|(name, file)| (name.to_owned(), file)) };
        step.apply(&mut self.cached);
        self.unsynced.push(step);
    }

    pub fn sync(&mut self, folder: &str) {
        let is_inside = |step: &mut Move| {
            step.from.iter().chain(step.to.iter().map(|(name, _)| name)).any(|name| folder_of(name) == folder)
        };
        self.unsynced.extract_if(.., is_inside).for_each(|step| step.apply(&mut self.durable));
    }

    pub fn cut_power(&mut self, rng: &mut Rng) {
        let lands_in_four = rng.below(5);
        self.unsynced.drain(..).filter(|_| rng.below(4) < lands_in_four).for_each(|step| step.apply(&mut self.durable));
        for file in self.durable.values() {
            let contents: &mut Contents = &mut file.lock();
            contents.land_some(rng);
            contents.cached.clone_from(&contents.durable);
        }
        self.cached.clone_from(&self.durable);
    }

    /// A copy that shares nothing, and in which all is durable.
    pub fn copy(&self) -> Self {
        let copy = |(name, file): (&String, &Shared)| {
            let cached = file.lock().cached.clone();
            (name.clone(), Arc::new(Mutex::new(Contents { durable: cached.clone(), cached, ..Contents::default() })))
        };
        let cached: BTreeMap<String, Shared> = self.cached.iter().map(copy).collect();
        Self { durable: cached.clone(), cached, unsynced: Vec::new() }
    }
}
