//! All the names of a store that is in use, and whether they have changed since.
//!
//! Names are read a page at a time, so a rename could move one behind the reader. Commits therefore
//! hand each new entry's name to whoever is reading.

use crossbeam::channel::{self, Sender};

use super::batch::{Batch, Change};
use super::index::NameCursor;
use super::item::{Inode, Item, Kind};
use super::state::Meta;
use crate::error::Result;

#[derive(Default)]
pub(super) struct NameWatch {
    /// The number of the last record, since the store was opened, that may have changed a name.
    changed_in: u64,
    readers: Vec<Sender<Vec<u8>>>,
}

impl NameWatch {
    /// Called before the index gets the batch.
    pub(super) fn note(&mut self, batch: &Batch, record: u64) {
        for change in &batch.changes {
            match change {
                Change::Put(_, Item::Entry(entry)) => {
                    self.readers.retain(|reader| reader.send(entry.name.clone()).is_ok());
                }
                // Removing an entry changes its folder.
                Change::Put(_, Item::Inode(Inode { kind: Kind::Folder, .. })) | Change::DropSnapshot(_) => {}
                _ => continue,
            }
            self.changed_in = record;
        }
    }
}

impl Meta {
    pub fn have_names_changed_after(&self, record: u64) -> bool {
        self.state.lock().names.changed_in > record
    }

    /// Visits, at least once, each committed name that is there from the call until it returns.
    pub fn each_name(&self, mut visit: impl FnMut(&[u8]), go_on: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        let (reader, new) = channel::unbounded();
        let between_commits = self.committer();
        self.state.lock().names.readers.push(reader);
        drop(between_commits);
        let mut cursor = Some(NameCursor::START);
        while let Some(after) = cursor {
            go_on()?;
            let mut page = Vec::new();
            (_, cursor) = self.query(|index| {
                index.names_after(after, |name| {
                    page.push(name.to_vec());
                    false
                })
            })?;
            page.into_iter().chain(new.try_iter()).for_each(|name| visit(&name));
        }
        Ok(())
    }
}
