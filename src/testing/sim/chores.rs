//! The steps that change no file: committing, upkeep, closing and opening.

use std::sync::Arc;

use super::trial::{Trial, scrub};
use crate::error::Result;
use crate::meta::{Settings, Slack};
use crate::pack::Access;
use crate::store::Store;
use crate::upkeep::reclaim::{self, Effort};
use crate::upkeep::{self, configure};

impl Trial {
    /// Does work that changes no file, and returns whether it succeeded.
    pub(super) fn maintain(&mut self, event: &str, work: impl FnOnce(&Store) -> Result<()>) -> bool {
        self.tell(event.to_owned());
        self.excuse(work(&self.store())).is_some()
    }

    /// As [`Trial::maintain`], for work that makes everything durable.
    pub(super) fn save(&mut self, event: &str, work: impl FnOnce(&Store) -> Result<()>) -> bool {
        let is_saved = self.maintain(event, work);
        if is_saved {
            self.committed();
        }
        is_saved
    }

    pub(super) fn commit(&mut self) {
        // An fsync leaves the index behind the journal, and later steps must not notice.
        if self.history.len().is_multiple_of(2) {
            self.save("commit", |store| store.fs.commit());
        } else {
            self.save("fsync", |store| store.fs.make_durable());
        }
    }

    pub(super) fn sync(&mut self) {
        if self.save("sync", upkeep::sync) {
            self.unsent.clear();
        }
    }

    pub(super) fn reclaim(&mut self) {
        let effort = if self.rng.one_in(2) { Effort::Full } else { Effort::Routine };
        self.save(&format!("reclaim {effort:?}"), |store| reclaim::reclaim(store, effort, &mut |_| Ok(())).map(drop));
    }

    pub(super) fn checkpoint(&mut self) {
        self.maintain("checkpoint", |store| store.meta().trim_journal(Slack::Tight));
    }

    pub(super) fn scrub(&mut self) {
        self.save("scrub", |store| scrub(store).map(drop));
    }

    pub(super) fn configure(&mut self) {
        let parity = [2, 5, 20][self.rng.below(3)];
        self.save(&format!("set parity {parity}"), |store| {
            configure::configure(store, |old| Settings { parity, ..old }).map(drop)
        });
    }

    /// Returns whether it closed in good order.
    pub fn close(&mut self) -> bool {
        let is_closed = self.save("close", upkeep::close);
        if is_closed {
            self.unsent.clear();
        }
        self.abandon();
        self.forget_nameless();
        is_closed
    }

    /// Returns whether the store is open.
    pub(super) fn try_open(&mut self) -> bool {
        if self.store.is_none() {
            self.tell("open".to_owned());
            self.store = self.excuse(self.open(Access::ReadWrite)).map(Arc::new);
        }
        self.store.is_some()
    }

    pub fn reopen(&mut self) {
        if self.close() {
            self.try_open();
        }
    }
}
