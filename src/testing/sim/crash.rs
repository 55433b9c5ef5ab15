//! The model test, and the crash simulator that is built on it.
//!
//! After each crash the store must open, be in a state that the model had at or after the last
//! commit that succeeded, and scrub with nothing lost. A crash alone must not count as damage, except
//! that it may leave a volume behind the others. Volumes alone must hold all up to the last sync.

use std::sync::Arc;

use super::Tally;
use super::damage::Blow;
use super::disk::{Call, Crash};
use super::encryption::Secrecy;
use super::trial::{Trial, dry_scrub, scrub};
use crate::pack::Access;
use crate::upkeep;

const MAX_STEPS_PER_CRASH: usize = 60;
/// For so many crashes, one more comes in a restore.
const CRASHES_PER_RESTORE: u64 = 5;

/// Random steps with no faults.
pub fn model_test(seed: u64, steps: usize) {
    let mut trial = Trial::in_folder(seed, Secrecy::of(seed));
    for _ in 0..steps {
        trial.step();
        if trial.rng.one_in(40) {
            trial.check();
        } else if trial.rng.one_in(25) {
            trial.restore();
        }
    }
    trial.reopen();
    trial.check();
    trial.require_clean(scrub(&trial.store()));
}

/// Crashes one store again and again, and counts what each crash interrupted.
pub fn crashes(seed: u64, count: u64) -> Tally {
    let mut trial = Trial::of(seed);
    let has_volumes = trial.volumes.is_some();
    let mut tally = Tally::of(trial.secrecy, count);
    if has_volumes {
        tally.add("on volumes", count);
    }
    for _ in 0..count {
        let (interrupted, is_damaged) = trial.work_until_crash();
        tally.count(interrupted);
        trial.crash();
        while trial.rng.one_in(4) {
            trial.crash_in_recovery();
            tally.count("and again in recovery");
        }
        if trial.is_troubled() {
            tally.count("after failed calls");
        }
        trial.may_lag |= trial.is_troubled();
        trial.check_volumes_alone();
        if trial.secrecy == Secrecy::Encrypted && !is_damaged && trial.rng.one_in(4) {
            trial.scrub_without_key();
            tally.count("then scrubbed without the key");
        }
        // The scrub is skipped at times, as it would catch up a volume that the crash has left behind.
        if has_volumes && !is_damaged && !trial.may_lag && trial.rng.one_in(2) {
            trial.resume();
        } else {
            trial.recover(is_damaged || has_volumes || trial.is_troubled());
        }
    }
    for _ in 0..count.div_ceil(CRASHES_PER_RESTORE) {
        for _ in 0..trial.rng.below(30) {
            trial.step();
        }
        if let Some(found) = trial.crash_in_restore() {
            tally.count(found);
        }
    }
    tally
}

impl Trial {
    /// Returns what the crash interrupted, and whether the store was damaged before it.
    fn work_until_crash(&mut self) -> (&'static str, bool) {
        for _ in 0..self.rng.below(12) {
            self.step();
        }
        let is_damaged = self.rng.one_in(5) && self.save("sync", upkeep::sync);
        if is_damaged {
            self.strike_one_file(&Blow::WITHIN_PARITY);
        }
        // It takes many small syncs in a row before the journal carries any, so steer crashes there too.
        let is_trickling = !is_damaged && self.rng.one_in(6);
        if is_trickling {
            self.trickle();
        }
        let bound = [4, 20, 60, 150][self.rng.below(4)];
        let fuse = self.rng.below(bound);
        self.disk.crash_after(fuse as u64);
        self.maybe_sabotage(fuse);
        if is_damaged && !self.rng.one_in(4) {
            self.save("scrub", |store| scrub(store).map(drop));
            if self.disk.has_crashed() {
                return ("repair", true);
            }
        }
        if is_trickling {
            self.trickle();
            if self.disk.has_crashed() {
                return ("small syncs", false);
            }
        }
        // Only a few steps of a trial are those of encrypting, so steer crashes there.
        if !is_damaged && self.awaits_encrypting() && self.rng.one_in(2) {
            self.encrypt();
            if self.disk.has_crashed() || self.store.is_none() {
                return ("encrypt", false);
            }
        }
        for _ in 0..MAX_STEPS_PER_CRASH {
            let step = self.step();
            if self.disk.has_crashed() || self.store.is_none() {
                let is_upkeep =
                    ["sync", "reclaim", "checkpoint", "scrub", "reopen", "snapshot", "encrypt", "compact", "inflate"]
                        .contains(&step);
                return (if is_upkeep { step } else { "writing" }, is_damaged);
            }
        }
        ("idle", is_damaged)
    }

    /// Now and then fills the disk, or makes some of the next `within` changes fail.
    pub(super) fn maybe_sabotage(&mut self, within: usize) {
        let start = self.rng.below(within);
        let len = [1, 1, 2, 3, 12][self.rng.below(5)];
        let errno = if self.rng.one_in(3) { libc::ENOSPC } else { libc::EIO };
        let mut calls = 0;
        let kind = self.rng.below(10);
        let free = self.rng.below(100_000) as u64;
        let (is_counted, failing): (fn(Call) -> bool, std::ops::Range<usize>) = match kind {
            0 => (|call| call != Call::Look, start..start + len),
            1 => (|call| call == Call::Sync, start / 6..start / 6 + len),
            // Only one read fails: a sector that fails every time is damage.
            2 => (|call| call == Call::Look, 2 * start..2 * start + 1),
            3 => {
                self.tell(format!("the disk has {free} bytes left"));
                return self.disk.fill_up_to(free);
            }
            _ => return,
        };
        self.tell(format!("calls {failing:?} of kind {kind} fail with errno {errno}"));
        self.disk.sabotage(move |call, name| {
            calls += usize::from(is_counted(call));
            let fails = is_counted(call) && failing.contains(&(calls - 1));
            fails.then(|| {
                log::info!("{call:?} {name} fails");
                if call == Call::Look { libc::EIO } else { errno }
            })
        });
    }

    pub fn crash(&mut self) {
        let crash = if self.rng.one_in(4) { Crash::Kill } else { Crash::PowerCut };
        self.crash_by(crash);
    }

    pub fn crash_by(&mut self, crash: Crash) {
        self.tell(format!("{crash:?}"));
        self.disk.crash_after(0);
        self.abandon();
        self.disk.restart(crash);
        self.disk.relent();
    }

    fn crash_in_recovery(&mut self) {
        let fuse = self.rng.below(24);
        self.tell(format!("open, for {fuse} changes"));
        self.disk.crash_after(fuse as u64);
        self.maybe_sabotage(fuse);
        self.store = self.excuse(self.open(Access::ReadWrite)).map(Arc::new);
        self.crash();
    }

    /// Opens the store after a crash, checks and scrubs it, and goes on from the state that it is in.
    pub fn recover(&mut self, may_need_repair: bool) {
        self.old_failures = self.disk.failures();
        if self.rng.one_in(6) {
            self.check_read_only(may_need_repair);
        }
        self.resume();
        let store = self.store();
        if may_need_repair {
            let report = self.must(scrub(&store));
            if !report.lost_files.is_empty() || report.damaged.values().any(|is_repaired| !is_repaired) {
                self.fail(format!("damage remains: {report:?}"));
            }
        } else {
            // A dry scrub syncs next to nothing, so it hides nothing that recovery left undone.
            let is_dry = self.rng.one_in(2);
            self.require_clean(if is_dry { dry_scrub(&store) } else { scrub(&store) });
        }
        self.may_lag = false;
    }

    fn resume(&mut self) {
        self.tell("recover".to_owned());
        let store = Arc::new(self.must(self.open(Access::ReadWrite)));
        self.model = self.recognise(&self.read_all(&store));
        self.forget_nameless();
        self.committed();
        self.store = Some(store);
    }

    fn check_read_only(&mut self, may_need_repair: bool) {
        self.tell("open read-only".to_owned());
        let before = self.disk.changes();
        let store = self.must(self.open(Access::ReadOnly));
        self.recognise(&self.read_all(&store));
        if !may_need_repair {
            self.require_clean(dry_scrub(&store));
        }
        self.must(upkeep::close(&store));
        if self.disk.changes() != before {
            self.fail("a read-only store wrote to its disk");
        }
    }
}
