//! The episode of a disk that is full to the last block, and stays so whatever is done to the store.

use super::trial::Trial;
use crate::fs::Removal;
use crate::meta::{INDEX_FILE, Kind};
use crate::upkeep::reclaim::{self, Effort};

impl Trial {
    pub(super) fn disk_stays_full(&mut self) -> &'static str {
        if self.rng.one_in(2) {
            self.close();
            if self.rng.one_in(2) {
                self.tell("the index is lost".to_owned());
                self.disk.lose(INDEX_FILE);
            }
        }
        let is_taken_at_once = self.rng.one_in(2);
        self.tell(format!("the disk fills; what is freed is taken at once: {is_taken_at_once}"));
        if is_taken_at_once {
            self.disk.keep_full()
        } else {
            self.disk.fill_up_to(self.rng.below(4) as u64 * 300_000)
        }
        self.is_disturbed = true;
        for _ in 0..3 {
            if !self.try_open() {
                self.fail("the store does not open on a full disk");
            }
            self.work(14);
            if !is_taken_at_once {
                self.disk.fill_up_to(0);
            }
        }
        if !self.try_open() {
            self.fail("the store does not open on a full disk");
        }
        self.empty_out();
        self.disk.relent();
        if is_taken_at_once { "the disk stayed full" } else { "the disk filled" }
    }

    /// Deletes every snapshot and file, and requires their space back.
    fn empty_out(&mut self) {
        self.tell("everything is deleted".to_owned());
        self.is_disturbed = false;
        self.old_failures = u64::MAX;
        let store = self.store();
        self.must(store.fs.delete_snapshots(&Vec::from_iter(self.model.snapshots.keys().cloned())));
        self.model.snapshots.clear();
        for (path, ino) in self.model.names.clone().into_iter().skip(1).rev() {
            let is_folder = self.model.things[&ino].facts.kind == Kind::Folder;
            self.remove_path(&path, if is_folder { Removal::Rmdir } else { Removal::Unlink });
        }
        store.fs.forget_all();
        self.open_files.clear();
        self.forget_nameless();
        self.must(reclaim::reclaim(&store, Effort::Full, &mut |_| Ok(())));
        self.committed();
        if self.model.names.len() > 1 || !store.meta().packs().is_empty() {
            self.fail("the files or their packs are still there");
        }
    }
}
