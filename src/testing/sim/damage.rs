//! Damage to the files of a whole store.
//!
//! Whatever is done, no read gives a wrong byte, and a scrub names exactly the files that fail.

use std::sync::Arc;

use super::Tally;
use super::disk::Crash;
use super::encryption::Secrecy;
use super::model::{lost_files, observe};
use super::trial::{Trial, dry_scrub, scrub};
use crate::codes::parity::damage::Damage;
use crate::error::Error;
use crate::meta::{INDEX_FILE, Mark};
use crate::pack::{Access, FileId, PackId, SegmentId};
use crate::store::Store;
use crate::upkeep::{self, scrub::Report};
use crate::volume::local::{PAGE_BYTES, folder_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blow {
    Flips,
    ZeroedSector,
    UnreadableSector,
    ManyFlips,
    OverwrittenHalf,
    /// Good bytes in the wrong place.
    Misplaced,
    Cut,
    Emptied,
    Deleted,
}

impl Blow {
    /// What any file survives.
    pub const WITHIN_PARITY: [Self; 3] = [Self::Flips, Self::ZeroedSector, Self::UnreadableSector];
    pub const BEYOND_PARITY: [Self; 6] =
        [Self::ManyFlips, Self::OverwrittenHalf, Self::Misplaced, Self::Cut, Self::Emptied, Self::Deleted];
}

pub fn is_pack(name: &str) -> bool {
    name.ends_with(PackId::SUFFIX)
}

impl Trial {
    /// A closed store that has been worked on. Its history has every state that it ever had.
    pub fn populated(seed: u64, steps: usize, secrecy: Secrecy) -> Self {
        let mut trial = Self::in_folder(seed, secrecy);
        let mut states = vec![trial.model.clone()];
        for _ in 0..steps {
            trial.step();
            states.push(trial.model.clone());
        }
        // Some are left as a crash leaves them, with the index behind the journal.
        if seed % 4 == 3 {
            trial.save("sync", upkeep::sync);
            trial.crash_by(Crash::PowerCut);
        } else {
            trial.close();
        }
        trial.history = states;
        trial
    }

    pub fn strike(&mut self, name: &str, blow: Blow) {
        self.tell(format!("{blow:?} in {name}"));
        let rng = &mut self.rng;
        let len = self.disk.rot(name, |bytes| bytes.len());
        let page = rng.below(len.div_ceil(PAGE_BYTES));
        match blow {
            Blow::Deleted => self.disk.lose(name),
            Blow::UnreadableSector => self.disk.make_unreadable(name, page),
            _ => self.disk.rot(name, |bytes| match blow {
                Blow::Flips => Damage::Flips(len.min(1 + rng.below(8))).strike(bytes, &mut [], rng),
                Blow::ManyFlips => Damage::Flips(rng.below(len / 100)).strike(bytes, &mut [], rng),
                Blow::OverwrittenHalf => Damage::OverwrittenRun(len / 2).strike(bytes, &mut [], rng),
                Blow::ZeroedSector => bytes[page * PAGE_BYTES..len.min((page + 1) * PAGE_BYTES)].fill(0),
                Blow::Misplaced => bytes.rotate_left(page * PAGE_BYTES),
                Blow::Cut => bytes.truncate(rng.below(len)),
                _ => bytes.clear(),
            }),
        }
    }

    /// Returns the file's name.
    pub fn strike_one_file(&mut self, blows: &[Blow]) -> String {
        let mut files = self.disk.files();
        let name = files.swap_remove(self.rng.below(files.len())).0;
        let blow = blows[self.rng.below(blows.len())];
        self.strike(&name, blow);
        name
    }

    /// Reads and scrubs a damaged store, which must be in a state of the history. Returns the files
    /// that are lost.
    pub fn assess(&mut self, store: &Store) -> Vec<String> {
        if !self.rng.one_in(2) {
            self.recognise(&self.must(observe(&store.fs)));
        }
        // A scrub may heal what a read could not, from a pack that was dropped and not yet deleted.
        let report = self.must(scrub(store));
        let seen = self.must(observe(&store.fs));
        self.model = self.recognise(&seen);
        let lost = lost_files(&seen);
        if !report.lost_files.iter().eq(lost.iter().map(String::as_bytes)) {
            let named: Vec<_> = report.lost_files.iter().map(|path| String::from_utf8_lossy(path)).collect();
            self.fail(format!("{lost:?} fail, but the scrub names {named:?}"));
        }
        lost
    }

    /// Requires that all damage has been repaired for good.
    pub fn require_mended(&mut self) {
        self.close();
        let store = self.must(self.open(Access::ReadOnly));
        self.recognise(&self.read_all(&store));
        self.require_clean(dry_scrub(&store));
    }

    /// Damages a copy of this store at random, and counts how that ended.
    pub fn damage_trial(&self, seed: u64, tally: &mut Tally) {
        let mut trial = self.fork(seed);
        let is_within_parity = trial.rng.one_in(3);
        let struck = if is_within_parity {
            vec![trial.strike_one_file(&Blow::WITHIN_PARITY)]
        } else {
            let blows = [&Blow::WITHIN_PARITY[..], &Blow::BEYOND_PARITY].concat();
            (0..1 + trial.rng.below(5)).map(|_| trial.strike_one_file(&blows)).collect()
        };
        let is_all_metadata_struck = struck.iter().any(|name| name.starts_with(INDEX_FILE))
            && struck.iter().any(|name| folder_of(name) == SegmentId::FOLDER);
        if !is_all_metadata_struck {
            trial.committed();
        }
        let access = if trial.rng.one_in(5) { Access::ReadOnly } else { Access::ReadWrite };
        let outcome = match trial.open(access) {
            Err(Error::Failed(_) | Error::JournalBehind(_)) if is_all_metadata_struck => {
                "refused, as the journal and the index are both lost"
            }
            Err(Error::NewerOrDamaged { .. }) => "refused, as it looks like a newer store",
            Err(Error::Password(_)) if struck.iter().filter(|name| name.starts_with("keys-")).count() >= 4 => {
                "refused, as every copy of the key file is lost"
            }
            opened => {
                let store = Arc::new(trial.must(opened));
                trial.survive(
                    store,
                    is_all_metadata_struck,
                    is_within_parity || !struck.iter().any(|name| is_pack(name)),
                )
            }
        };
        if access == Access::ReadOnly && trial.disk.changes() > 0 {
            trial.fail("a read-only store wrote to its disk");
        }
        tally.count(outcome);
    }

    fn survive(&mut self, store: Arc<Store>, is_all_metadata_struck: bool, are_packs_whole: bool) -> &'static str {
        // With the journal lost, a page of the index that fails later has nothing to be made from.
        let are_both_bad = |report: Report| {
            [INDEX_FILE, SegmentId::FOLDER].iter().all(|name| report.damaged.get(*name) == Some(&false))
        };
        if is_all_metadata_struck && observe(&store.fs).and_then(|_| dry_scrub(&store)).map_or(true, are_both_bad) {
            return "gave errors, as the journal and the index are both lost";
        }
        let newest = self.model.clone();
        let lost = self.assess(&store);
        let is_older = newest.difference(&self.model.listing()).is_some();
        if !lost.is_empty() && are_packs_whole && !is_all_metadata_struck {
            self.fail(format!("{lost:?} are lost"));
        }
        // A snapshot also holds the files that were open and had no name, which no scrub can name.
        let is_nameless_lost = !are_packs_whole
            && !self.model.snapshots.is_empty()
            && !self.must(store.meta().lock_tree().marked(Mark::LostChunk, 0, 1)).is_empty();
        if lost.is_empty() && store.is_writable() && !is_nameless_lost {
            self.store = Some(store);
            self.require_mended();
        }
        match (is_older, lost.is_empty()) {
            (true, _) => "went back to an older state",
            (false, true) => "nothing lost",
            (false, false) => "lost files named",
        }
    }
}
