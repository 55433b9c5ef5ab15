//! Loses each pack and each segment of a store in turn, after deletes and reclaims that a crash has cut short.

use super::Tally;
use super::damage::{Blow, is_pack};
use super::encryption::Secrecy;
use super::trial::{Trial, scrub};
use crate::fs::Removal;
use crate::meta::{INDEX_FILE, Kind, Settings, SpareEvery};
use crate::pack::{Access, FileId, parity_name};
use crate::store::Store;
use crate::upkeep::reclaim::{self, Effort};
use crate::upkeep::{self, configure};

const ROUNDS: usize = 3;
const LOSSES: [Blow; 5] = [Blow::Deleted, Blow::Deleted, Blow::Emptied, Blow::OverwrittenHalf, Blow::Cut];

pub fn losses(seed: u64) -> Tally {
    let mut trial = Trial::in_folder(seed, Secrecy::of(seed));
    let mut tally = Tally::of(trial.secrecy, 1);
    for _ in 0..ROUNDS {
        let spare_every = SpareEvery::Packs([1, 2, 3, 5, 32][trial.rng.below(5)].try_into().expect("it is not 0"));
        trial.must(configure::configure(&trial.store(), |old| Settings { spare_every, ..old }));
        for _ in 0..4 {
            trial.work(30);
            trial.write_versions();
        }
        trial.save("sync", upkeep::sync);
        trial.delete_and_reclaim_until_crash();
        trial.lose_each_in_turn(Moment::AfterCrash, &mut tally);
        trial.recover(false);
        trial.close();
        trial.lose_each_in_turn(Moment::AfterClosing, &mut tally);
        trial.try_open();
    }
    tally
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Moment {
    AfterCrash,
    AfterClosing,
}

impl Trial {
    /// Stores nothing new, so all that is left had a spare before.
    fn delete_and_reclaim_until_crash(&mut self) {
        for (path, ino) in self.model.names.clone() {
            if self.model.things.get(&ino).is_some_and(|it| it.facts.kind == Kind::File) && self.rng.one_in(3) {
                self.remove_path(&path, Removal::Unlink);
            }
        }
        self.save("commit", |store| store.fs.commit());
        let fuse = self.rng.below(200);
        self.disk.crash_after(fuse as u64);
        self.save("reclaim", |store| reclaim::reclaim(store, Effort::Routine, &mut |_| Ok(())).map(drop));
        self.checkpoint();
        self.save("sync", upkeep::sync);
        self.crash();
    }

    fn lose_each_in_turn(&mut self, moment: Moment, tally: &mut Tally) {
        let (listing, bare) = {
            let store = self.must(self.open(Access::ReadOnly));
            (store.files().listing(), self.packs_without_spare(&store))
        };
        if moment == Moment::AfterClosing && !bare.is_empty() {
            self.fail(format!("{bare:?} have no spare"));
        }
        let mut segments = Vec::from_iter(listing.segments.iter().map(|(segment, _)| segment.name()));
        // After a crash the journal's last records have no spare yet, and a new checkpoint may have none.
        segments.retain(|_| moment == Moment::AfterClosing);
        for name in listing.packs.keys().map(|pack| pack.name()).chain(segments) {
            let seed = self.rng.next();
            let mut copy = self.fork(seed);
            copy.lose_one(&name, moment, !bare.contains(&name));
            let kind = match (is_pack(&name), moment) {
                (true, Moment::AfterCrash) => "packs lost after a crash",
                (true, Moment::AfterClosing) => "packs lost after recovery",
                (false, _) => "segments lost with the index",
            };
            tally.count(kind);
        }
    }

    fn packs_without_spare(&self, store: &Store) -> Vec<String> {
        let mut packs = store.files().listing().packs;
        packs.retain(|&pack, info| self.must(store.pack_store().restorable(&[(pack, info.len)].into())).is_empty());
        packs.keys().map(|pack| pack.name()).collect()
    }

    /// A pack without a spare holds copies whose originals are still there. Only a scrub is sure to look for those.
    fn lose_one(&mut self, name: &str, moment: Moment, has_spare: bool) {
        let has_flips = moment == Moment::AfterClosing && self.rng.one_in(2);
        for (other, _) in self.disk.files() {
            if has_flips && other != name && (is_pack(&other) || other.ends_with(".spare")) {
                self.strike(&other, Blow::Flips);
            }
        }
        let blow = LOSSES[self.rng.below(LOSSES.len())];
        self.strike(name, blow);
        let has_parity = has_spare || self.disk.files().iter().any(|(other, _)| *other == parity_name(name));
        if !self.rng.one_in(3) && has_parity {
            self.strike(&parity_name(name), Blow::Deleted);
        }
        if !is_pack(name) || (moment == Moment::AfterClosing && self.rng.one_in(4)) {
            self.strike(INDEX_FILE, Blow::Deleted);
        }
        if self.rng.one_in(3) && has_spare {
            self.recognise(&self.read_all(&self.must(self.open(Access::ReadOnly))));
        }
        if self.secrecy == Secrecy::Encrypted && moment == Moment::AfterClosing && self.rng.one_in(2) {
            let report = self.must(super::encryption::scrub_without_key(&self.disk, &self.connector()));
            if report.damaged.values().any(|is_repaired| !is_repaired) {
                self.fail(format!("a scrub without the key leaves damage: {report:?}"));
            }
        }
        let store = self.must(self.open(Access::ReadWrite));
        if !has_spare {
            self.must(scrub(&store));
        }
        self.recognise(&self.read_all(&store));
        // Reads have not met a pack that nothing needs, nor the flips in other groups.
        self.must(scrub(&store));
        self.require_clean(scrub(&store));
    }
}
