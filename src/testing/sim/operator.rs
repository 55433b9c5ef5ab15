//! Faults that pass, and what people do to a store: each is an episode with an end.
//!
//! While one lasts, any call may fail, but none may give a wrong answer. Once all that went away is
//! back, a scrub must restore everything that was not deleted on purpose.

use std::sync::atomic::Ordering;

use super::Tally;
use super::trial::{Trial, scrub};
use crate::error::Error;
use crate::meta::{Change, Keep, Snapshot, Time};
use crate::pack::Access;
use crate::upkeep;
use crate::upkeep::prune::{self, Scope};
use crate::upkeep::zone::Zone;

const EPISODES: usize = 2;
const DAY: i64 = 86_400;

/// Returns how it went, for the tally.
type Episode = fn(&mut Trial) -> &'static str;

/// Lives through a few episodes with one store.
pub fn episodes(seed: u64) -> Tally {
    let mut trial = Trial::of(seed);
    let has_volumes = trial.volumes.is_some();
    let mut tally = Tally::of(trial.secrecy, 1);
    if has_volumes {
        tally.count("stores on volumes");
    }
    let mut kinds =
        vec![Trial::files_go_away, Trial::files_go_away, Trial::older_copy, Trial::older_copy, Trial::disk_stays_full];
    kinds.extend(has_volumes.then_some(Trial::clone_writes_too as Episode));
    for _ in 0..EPISODES {
        trial.work(50);
        let episode = if trial.rng.one_in(12) { Trial::clock_jumps } else { kinds[trial.rng.below(kinds.len())] };
        tally.count(episode(&mut trial));
        trial.require_restored();
    }
    tally
}

impl Trial {
    /// What a daemon and cron do by themselves.
    pub(super) fn look_after(&mut self) {
        for _ in 0..1 + self.rng.below(3) {
            let chore = [Self::reclaim, Self::reclaim, Self::scrub, Self::checkpoint, Self::reopen][self.rng.below(5)];
            if self.store.is_some() {
                chore(self);
            }
        }
    }

    /// Requires a scrub to bring back every file, as it must after each episode.
    fn require_restored(&mut self) {
        self.tell("all is back".to_owned());
        self.is_disturbed = false;
        self.old_failures = self.disk.failures();
        let was_open = self.store.is_some();
        self.try_open();
        let store = self.store();
        let report = self.must(scrub(&store));
        if !report.lost_files.is_empty() {
            self.fail(format!("files are lost: {report:?}"));
        }
        if !was_open {
            // If closing failed, the changes since the last commit may have gone with the process.
            self.model = self.recognise(&self.read_all(&store));
            self.forget_nameless();
        }
        self.committed();
        self.check();
        self.require_clean(scrub(&store));
    }

    /// Two machines have the same STORE, and neither can tell that it is the copy.
    fn clone_writes_too(&mut self) -> &'static str {
        let is_live_copy = self.rng.one_in(2);
        if is_live_copy {
            self.save("commit", |store| store.fs.commit())
        } else {
            self.close()
        };
        // A full disk may have cost the folder its list of runs.
        let knows_its_runs = self.disk.files().iter().any(|(name, len)| name == "last-runs" && *len > 0);
        let seed = self.rng.next();
        let mut clone = self.fork(seed);
        self.try_open();
        self.work(10);
        self.save("commit", |store| store.fs.commit());
        self.is_disturbed = true;
        clone.is_disturbed = true;
        clone.forget_nameless();
        self.tell(format!("a clone opens; it was made while the store was open: {is_live_copy}"));
        if !clone.try_open() {
            return "a clone was refused";
        }
        if !is_live_copy && knows_its_runs {
            self.fail("a clone that was made before the mount has taken its lease");
        }
        // The clone has taken over, and goes on from all that had reached the volumes.
        let states = [&self.unsent[..], &self.history, &clone.history].concat();
        clone.model = clone.recognise_among(&states, &clone.read_all(&clone.store()));
        clone.forget_nameless();
        clone.committed();
        (0..4).for_each(|_| [&mut clone, self].into_iter().for_each(Self::write));
        let is_committed = self.save("commit", |store| store.fs.commit());
        if self.save("sync", upkeep::sync) || !clone.save("sync", upkeep::sync) {
            self.fail("not just the clone can send its changes");
        }
        self.abandon();
        if is_committed {
            self.recognise(&self.read_all(&self.must(self.open(Access::ReadOnly))));
        }
        *self = clone;
        "a clone took over, and the original kept its own changes"
    }

    /// One snapshot is taken under a wrong clock, which may still be wrong when they are pruned.
    fn clock_jumps(&mut self) -> &'static str {
        let today = Time::now().seconds;
        let store = self.store();
        let error = [40, 400, 4000, -40, -20_000][self.rng.below(5)] * DAY;
        let wrong_one = self.rng.below(5);
        let names = Vec::from_iter((0..5).map(|day| format!("auto-{day}")));
        for (day, name) in names.iter().enumerate() {
            let error = if day == wrong_one { error } else { 0 };
            self.tell(format!("take {name}, with the clock {} days off", error / DAY));
            self.volumes.iter().for_each(|volumes| volumes.clock_error.store(error, Ordering::Relaxed));
            let created = Time { seconds: today + (day as i64 - 4) * DAY + error, nanos: 0 };
            self.must(store.fs.commit_with(|meta| {
                let epoch = meta.summary().next.epoch;
                let name = name.clone();
                Ok(vec![Change::AddSnapshot(Snapshot { epoch, name, created, ..Snapshot::default() })])
            }));
            self.write();
            self.save("sync", upkeep::sync);
        }
        // A leap of 40 days cannot be told from a pause.
        let now = Time { seconds: today + if wrong_one == 4 && error != 40 * DAY { error } else { 0 }, nanos: 0 };
        self.must(prune::prune(
            &store.fs,
            Keep { within: 30 * DAY as u64, ..Keep::default() },
            &Scope::Auto,
            now,
            &Zone::local(),
        ));
        for (day, name) in names.into_iter().enumerate() {
            match store.fs.delete_snapshots(std::slice::from_ref(&name)) {
                // Nothing shows that the oldest is not as old as it says.
                Err(Error::Failed(_)) if day == 0 && day == wrong_one && error < 0 => {}
                deleted => self.must(deleted),
            }
        }
        "the clock jumped"
    }
}
