//! Changes a store's volumes again and again, between writes and crashes.
//!
//! After each crash the store must be whole without as many volumes as the lesser of its two settings tolerates.

use std::sync::Arc;

use itertools::Itertools;

use super::Tally;
use super::encryption::Secrecy;
use super::trial::{Trial, stop_after};
use super::volumes::Volumes;
use crate::codes::erasure::Code;
use crate::error::{Error, Result};
use crate::pack::Access;
use crate::replication::{Beginning, VolumeChange};
use crate::store::{Keyless, Store};
use crate::upkeep;
use crate::volume::Address;
use crate::volume::fake::FakeVolume;

const FOLDERS: u64 = 6;
const RANDOM_CHANGES: usize = 3;

/// Where a store is: on these volumes, of which so many may be lost.
#[derive(Clone, Debug, Default)]
struct Place {
    volumes: Vec<Address>,
    tolerate: usize,
}

/// Every other seed takes the way from plain to three folders, to five that tolerate two, and to two and a bucket.
pub fn changes(seed: u64) -> Tally {
    let mut trial = Trial::in_folder(seed, Secrecy::of(seed));
    let mut pool = Volumes::new(FOLDERS, 0, Code::Rs);
    pool.fakes.push((Address::S3 { bucket: "fake".to_owned(), prefix: String::new() }, FakeVolume::new(FOLDERS)));
    let all = Vec::from_iter(pool.fakes.iter().map(|(address, _)| address.clone()));
    trial.volumes = Some(pool);
    let mut tally = Tally::of(trial.secrecy, 1);
    (0..8).for_each(|_| trial.write_versions());
    trial.work(120);
    let place =
        |numbers: &[usize], tolerate| Place { volumes: numbers.iter().map(|&at| all[at].clone()).collect(), tolerate };
    let mut way = vec![place(&[0, 1, 2], 1), place(&[0, 1, 2, 3, 4], 2), place(&[0, 1, 6], 1)];
    if seed % 2 == 1 {
        way.clear();
        for _ in 0..RANDOM_CHANGES {
            let mut numbers = Vec::from_iter((0..all.len()).filter(|_| trial.rng.one_in(2)));
            numbers.extend(numbers.is_empty().then_some(0));
            way.push(place(&numbers, trial.rng.below(numbers.len().min(3))));
        }
    }
    let mut now = Place::default();
    for next in way {
        trial.go_to(&now, &next, &mut tally);
        now = next;
    }
    tally
}

impl Trial {
    fn go_to(&mut self, from: &Place, to: &Place, tally: &mut Tally) {
        let lacking = |these: &Place, those: &Place| {
            these.volumes.iter().filter(|it| !those.volumes.contains(it)).cloned().collect()
        };
        let change = VolumeChange {
            add: lacking(to, from),
            remove: lacking(from, to),
            tolerate: Some(to.tolerate),
            folder: None,
        };
        self.tell(format!("from {from:?} to {to:?}"));
        for attempt in 0.. {
            // Each attempt gets further, so that one comes to the end.
            let fuse = self.rng.below([60, 300, 900][attempt % 3] + 100 * attempt);
            self.disk.crash_after(fuse as u64);
            let outcome = self.change_once(&change, tally);
            let is_done = self.excuse(outcome).is_some() && !self.disk.has_crashed();
            self.crash();
            self.check_without_some(from, to);
            self.recover(true);
            if is_done {
                break;
            }
            tally.count("crashes during a change");
        }
        let store = self.store();
        let report = self.must(store.replication.list_volumes()).expect("it has volumes");
        if report.moving.is_some()
            || (report.description.count, report.description.tolerate) != (to.volumes.len(), to.tolerate)
        {
            self.fail(format!("the store has not arrived: {report:?}"));
        }
        self.save("sync", upkeep::sync);
        self.check_without_some(to, to);
        self.require_one_set_on(to);
        tally.count("changes");
    }

    /// Does what the command and a daemon do, with a writer's steps between those of the mover.
    fn change_once(&mut self, change: &VolumeChange, tally: &mut Tally) -> Result<()> {
        let disk = Arc::new(self.disk.clone());
        let connector = self.connector();
        let is_keyless = self.secrecy == Secrecy::Encrypted && self.rng.one_in(3);
        self.tell(format!("change the volumes; without the key: {is_keyless}"));
        let beginning = if is_keyless { None } else { self.store().prepare_change(change, &connector)? };
        if beginning.is_none() {
            if !self.close() {
                return Err(Error::Stopped);
            }
            assert_ne!(Store::change_volumes(disk.clone(), change, &connector)?, Beginning::Waiting);
            if is_keyless {
                tally.count("moves without the key");
                Keyless::with(disk, Access::ReadWrite, &connector, |store| store.finish_move(&mut |_| Ok(())))?;
            }
            self.store = Some(Arc::new(self.open(Access::ReadWrite)?));
        }
        loop {
            let mut go_on = stop_after(2 + self.rng.below(12));
            match upkeep::finish_move(&self.store(), &mut |_| go_on()) {
                Err(Error::Stopped) => self.work(6),
                outcome => return outcome.map(drop),
            }
            if self.store.is_none() || self.disk.has_crashed() {
                return Err(Error::Stopped);
            }
        }
    }

    /// Reads the store with its folder, and from its volumes alone, while as many are away as may be.
    fn check_without_some(&mut self, from: &Place, to: &Place) {
        let mut given = from.volumes.iter().chain(&to.volumes).cloned().unique().collect_vec();
        let away =
            Vec::from_iter((0..from.tolerate.min(to.tolerate)).map(|_| given.swap_remove(self.rng.below(given.len()))));
        self.tell(format!("without {away:?}"));
        let fakes = self.volumes.clone().expect("it has a pool").fakes;
        fakes.iter().for_each(|(address, fake)| fake.set_away(away.contains(address)));
        self.recognise(&self.read_all(&self.must(self.open(Access::ReadOnly))));
        if !from.volumes.is_empty() {
            let seen = self.read_attached(&given);
            self.recognise_among(&[&self.unsent[..], &self.history].concat(), &seen);
        }
        fakes.iter().for_each(|(_, fake)| fake.set_away(false));
    }

    fn require_one_set_on(&self, place: &Place) {
        for (address, fake) in &self.volumes.as_ref().expect("it has a pool").fakes {
            let names = fake.with_objects(|all| Vec::from_iter(all.keys().cloned()));
            let is_in_one_slot = names.iter().map(|name| name.starts_with("second/")).all_equal();
            if !is_in_one_slot || names.is_empty() == place.volumes.contains(address) {
                self.fail(format!("{address} has {names:?}"));
            }
        }
    }
}
