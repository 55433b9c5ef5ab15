//! Whether the names of a store have changed, and the new ones for whoever is reading them all.
//!
//! Names are read a page at a time, so a rename could move one behind the reader. Commits therefore
//! hand each new entry's name to whoever is reading.

use crossbeam::channel::{self, Receiver, Sender};

use super::batch::{Batch, Change};
use super::item::{Inode, Item, Kind};

#[derive(Default)]
pub(super) struct NameWatch {
    /// The number of the last record, since the store was opened, that may have changed a name.
    pub changed_in: u64,
    readers: Vec<Sender<Vec<u8>>>,
}

impl NameWatch {
    pub(super) fn subscribe(&mut self) -> Receiver<Vec<u8>> {
        let (reader, new) = channel::unbounded();
        self.readers.push(reader);
        new
    }

    /// Notes the names that a batch changes, and sends the new ones to readers. Call it before the index gets the
    /// batch.
    pub(super) fn note(&mut self, batch: &Batch, record: u64) {
        for change in &batch.changes {
            match change {
                Change::Put(_, Item::Entry(entry)) => {
                    self.readers.retain(|reader| reader.send(entry.name.clone()).is_ok());
                }
                // Removing an entry also changes its folder's inode, so any change to a folder counts as one of names.
                Change::Put(_, Item::Inode(Inode { kind: Kind::Folder, .. })) | Change::DropSnapshot(_) => {}
                _ => continue,
            }
            self.changed_in = record;
        }
    }
}
