//! The damage that reads and scrubs have met in a store's files, and which of it is repaired.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::parity_name;
use crate::volume::stripe::Checked;

#[derive(Default)]
pub struct Findings {
    /// Repairs that the journal has not counted yet.
    repairs: Mutex<u64>,
    /// Files found damaged since the last `take`, and whether each is repaired.
    files: Mutex<BTreeMap<String, bool>>,
}

impl Findings {
    /// As [`Findings::note_repair`], for a file whose parity was written anew with it.
    pub fn note_rewritten(&self, name: &str) {
        self.note_replaced(&parity_name(name));
        self.note_repair(name);
    }

    /// Ends whatever damage was noted of a file that has been written anew.
    pub fn note_replaced(&self, name: &str) {
        self.files.lock().entry(name.to_owned()).and_modify(|is_repaired| *is_repaired = true);
    }

    /// Logs and counts a repair that has been written.
    pub fn note_repair(&self, name: &str) {
        log::warn!("repaired {name}");
        *self.repairs.lock() += 1;
        self.files.lock().insert(name.to_owned(), true);
    }

    /// As [`Findings::note_repair`], for a repair that is made in many small steps.
    pub fn note_repair_once(&self, name: &str) {
        let is_noted = self.files.lock().get(name) == Some(&true);
        if !is_noted {
            self.note_repair(name);
        }
    }

    /// Notes the result of checking a file on the volumes. Filling in what a volume missed while it was away is
    /// reported, but is not counted as a repair.
    pub fn note_checked(&self, name: &str, Checked { bad, missing, repaired, .. }: &Checked) {
        if bad.len() + missing.len() > repaired.len() {
            self.note_damage(name);
        } else if !bad.is_empty() {
            self.note_repair(name);
        } else if !missing.is_empty() {
            self.files.lock().insert(name.to_owned(), true);
        }
    }

    /// Notes damage that remains.
    pub fn note_damage(&self, name: &str) {
        self.files.lock().insert(name.to_owned(), false);
    }

    pub(super) fn all(&self) -> BTreeMap<String, bool> {
        self.files.lock().clone()
    }

    pub(super) fn take(&self) -> BTreeMap<String, bool> {
        std::mem::take(&mut self.files.lock())
    }

    pub fn was_found_damaged(&self, name: &str) -> bool {
        self.files.lock().contains_key(name)
    }

    /// The files in which damage was found, and is still there.
    pub fn unrepaired(&self) -> Vec<String> {
        self.files.lock().iter().filter(|(_, is_repaired)| !**is_repaired).map(|(name, _)| name.clone()).collect()
    }

    pub fn uncounted_repairs(&self) -> u64 {
        *self.repairs.lock()
    }

    /// Says that the journal now holds `count` of the uncounted repairs.
    pub fn repairs_counted(&self, count: u64) {
        *self.repairs.lock() -= count;
    }
}
