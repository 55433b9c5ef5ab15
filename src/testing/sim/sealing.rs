//! The steps that only encrypted stores take.

use super::encryption::{Secrecy, scrub_without_key};
use super::trial::Trial;
use crate::upkeep::encrypt;

impl Trial {
    /// Whether the open store is yet to be encrypted in full.
    pub(super) fn awaits_encrypting(&self) -> bool {
        self.secrecy == Secrecy::Converted && !self.store().meta().settings().is_all_sealed()
    }

    /// Either half of what the command does.
    pub(super) fn encrypt(&mut self) {
        if self.store().key_files.is_some() {
            self.save("encrypt", |store| encrypt::finish(store, &mut |_| Ok(())).map(drop));
            return;
        }
        let known = self.keys.clone().expect("a store that is to be converted has keys waiting");
        // Even an attempt that fails may leave a key file, so the store is opened anew in any case.
        self.tell("begin to encrypt".to_owned());
        self.excuse(self.store().begin_encrypting(&known.file));
        self.reopen();
    }

    /// For a closed store that has no damage but what a crash leaves.
    pub(super) fn scrub_without_key(&mut self) {
        self.tell("scrub without the key".to_owned());
        let report = self.must(scrub_without_key(&self.disk, &self.connector()));
        if !report.is_complete || report.damaged.values().any(|is_repaired| !is_repaired) {
            self.fail(format!("damage remains: {report:?}"));
        }
    }
}
