//! A store and its mirror lose different packs, and each heals the other.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Tally;
use super::damage::Blow;
use super::encryption::Secrecy;
use super::trial::{Trial, dry_scrub, scrub};
use super::volumes::Volumes;
use crate::chunks::Repairs;
use crate::error::Result;
use crate::meta::Loss;
use crate::pack::{Access, FileId, PackId, parity_name};
use crate::replication::{IfAbsent, MirrorPlan, Mirrored, Sources};
use crate::store::{Keyless, Store};
use crate::upkeep::reclaim::{self, Effort};
use crate::upkeep::repack::Repacker;
use crate::upkeep::scrub::{self, Plan, keyless};
use crate::upkeep::{self, mirror};
use crate::volume::{Caller, Connector};

const ROUNDS: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Sending {
    WhatIsNew,
    Verifying,
}

pub fn healings(seed: u64) -> Tally {
    let mut trial = Trial::in_folder(seed, Secrecy::of(seed));
    let mirror = Volumes::choose(&mut trial.rng);
    let mut tally = Tally::of(trial.secrecy, 1);
    trial.mirror(&mirror);
    for _ in 0..ROUNDS {
        (0..3).for_each(|_| trial.write_versions());
        trial.work(60);
        trial.mirror_through_a_crash(&mirror);
        let episode = if trial.rng.one_in(3) { Trial::lose_what_was_moved } else { Trial::lose_on_both_sides };
        tally.count(episode(&mut trial, &mirror));
        trial.check();
        trial.must(scrub(&trial.store()));
        trial.require_clean(scrub(&trial.store()));
        let copy = trial.attach_mirror(&mirror, Access::ReadOnly);
        trial.recognise(&trial.read_all(&copy));
        trial.require_clean(dry_scrub(&copy));
    }
    tally
}

/// Takes the fragments of these packs from every volume. Each pack has its length, and one of three ways to go.
fn lose_fragments(mirror: &Volumes, packs: &BTreeMap<String, (u64, usize)>) {
    for (_, fake) in &mirror.fakes {
        fake.with_objects(|all| {
            all.retain(|name, bytes| {
                match name.split_once('@').and_then(|(file, _)| packs.get(file)) {
                    Some((_, 0)) => return false,
                    Some((_, 1)) => bytes.truncate(bytes.len() / 2),
                    Some(_) => bytes.fill(7),
                    None => {}
                }
                true
            });
        });
    }
}

impl Trial {
    /// A way to the mirror that knows the places which the store remembers, as that of a command does.
    fn way_to(&self, mirror: &Volumes, remembering: impl FnOnce(Caller) -> Connector) -> Connector {
        let wired = mirror.connector_from(&self.disk);
        Connector { places: remembering(wired.caller.clone()).places, ..wired }
    }

    fn mirror(&mut self, mirror: &Volumes) {
        let outcome = self.try_mirror(mirror, Sending::WhatIsNew);
        self.must(outcome);
    }

    fn try_mirror(&mut self, mirror: &Volumes, sending: Sending) -> Result<Mirrored> {
        let verifies = sending == Sending::Verifying;
        self.tell(format!("mirror; verifying: {verifies}"));
        let store = self.store();
        let plan = MirrorPlan { verifies, ..MirrorPlan::new(mirror.scheme.clone(), IfAbsent::Create) };
        mirror::run(&store, &plan, &self.way_to(mirror, |caller| store.connector(caller)), &mut |_| Ok(()))
    }

    fn mirror_through_a_crash(&mut self, mirror: &Volumes) {
        let fuse = self.rng.below(150);
        self.disk.crash_after(fuse as u64);
        let outcome = self.try_mirror(mirror, Sending::WhatIsNew);
        self.excuse(outcome);
        self.crash();
        self.recover(true);
        self.mirror(mirror);
        self.committed();
    }

    fn attach_mirror(&self, mirror: &Volumes, access: Access) -> Store {
        let (copy, is_mirror) = self.attach(mirror, &mirror.scheme.volumes, access);
        if !is_mirror {
            self.fail("the mirror is none any more");
        }
        copy
    }

    fn lose_pack(&mut self, pack: PackId) {
        let blow = [Blow::Deleted, Blow::Emptied, Blow::OverwrittenHalf][self.rng.below(3)];
        self.strike(&pack.name(), blow);
        if self.rng.one_in(2) {
            self.strike(&parity_name(&pack.name()), Blow::Deleted);
        }
    }

    fn scrub_from_mirror(&mut self, mirror: &Volumes) {
        self.tell("scrub, with the mirror".to_owned());
        let store = self.store();
        let connector = self.way_to(mirror, |caller| store.connector(caller));
        let mirrors = self.must(Sources::new(store.pack_store(), store.meta().store_id(), &[], &connector));
        self.must(scrub::run(&store, Plan::default(), mirrors, &mut |_| Ok(()), &mut |_| Ok(())));
    }

    fn lose_on_both_sides(&mut self, mirror: &Volumes) -> &'static str {
        // Closing may reclaim, so the mirror is brought up to date on a store that has nothing left to.
        self.must(reclaim::reclaim(&self.store(), Effort::Full, &mut |_| Ok(())));
        self.reopen();
        self.mirror(mirror);
        let listing = self.store().files().listing();
        self.save("close", Store::close);
        self.abandon();
        let mut lost_there = BTreeMap::new();
        for (&pack, info) in &listing.packs {
            match self.rng.below(3) {
                0 => self.lose_pack(pack),
                1 => drop(lost_there.insert(pack.name(), (info.len, self.rng.below(3)))),
                _ => {}
            }
        }
        self.tell(format!("the mirror loses {lost_there:?}"));
        lose_fragments(mirror, &lost_there);
        if self.secrecy == Secrecy::Encrypted && self.rng.one_in(2) {
            return self.heal_without_key(mirror);
        }
        let is_scrubbed = self.rng.one_in(3);
        if is_scrubbed {
            self.tell("the mirror is scrubbed".to_owned());
            let copy = self.attach_mirror(mirror, Access::ReadWrite);
            self.must(scrub(&copy).and_then(|_| upkeep::close(&copy)));
        }
        self.try_open();
        let scrubs_first = self.rng.one_in(2);
        if scrubs_first {
            self.scrub_from_mirror(mirror);
        }
        let outcome = self.try_mirror(mirror, Sending::Verifying);
        let sent = self.must(outcome).sent_bytes;
        if !scrubs_first {
            self.scrub_from_mirror(mirror);
        }
        let allowed = lost_there
            .values()
            .map(|(len, _)| len)
            .chain(self.store().files().segments().iter().map(|(_, len)| len))
            .sum();
        if sent > allowed && !is_scrubbed {
            self.fail(format!("{sent} bytes were sent, and {allowed} were lacking"));
        }
        if is_scrubbed { "both lost packs, and the mirror was scrubbed" } else { "both lost packs" }
    }

    fn heal_without_key(&mut self, mirror: &Volumes) -> &'static str {
        self.tell("scrub and mirror without the key".to_owned());
        let heal = |store: &Keyless| {
            let connector = self.way_to(mirror, |caller| store.connector(caller));
            let mirrors = Sources::new(&store.pack_store, store.id, &[], &connector)?;
            keyless::run(store, Plan::default(), mirrors, &mut |_| Ok(()))?;
            let plan = MirrorPlan { verifies: true, ..MirrorPlan::new(mirror.scheme.clone(), IfAbsent::Fail) };
            store.mirror(&plan, &connector, &mut |_| Ok(()))
        };
        self.must(Keyless::with(Arc::new(self.disk.clone()), Access::ReadWrite, &self.connector(), heal));
        self.try_open();
        "both lost packs, and were healed without the key"
    }

    /// The mirror has these chunks only in packs that the store has dropped since.
    fn lose_what_was_moved(&mut self, mirror: &Volumes) -> &'static str {
        let store = self.store();
        let mirrored = store.files().last_pack();
        let reader = store.cold_reader(Repairs::Saved);
        let repacker = self.must(Repacker::new(&store, &reader, Loss::Refused));
        for pack in store.files().listing().packs.into_keys().filter(|_| self.rng.one_in(2)).collect::<Vec<_>>() {
            let _moving = store.files().lock_moving();
            self.must(repacker.empty_pack(pack, &mut || Ok(())));
        }
        let moved = store.files().listing().packs.split_off(&PackId(mirrored.0 + 1));
        self.save("close", Store::close);
        self.abandon();
        self.forget_nameless();
        moved.into_keys().for_each(|pack| self.lose_pack(pack));
        self.try_open();
        if self.rng.one_in(2) {
            self.scrub_from_mirror(mirror);
        }
        self.mirror(mirror);
        "the store lost packs that were newer than the mirror"
    }
}
