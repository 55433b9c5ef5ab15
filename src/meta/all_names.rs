//! All the names of a store that is in use.

use super::index::NameCursor;
use super::parts::Meta;
use crate::error::Result;
use crate::progress::GoOn;

impl Meta {
    pub fn have_names_changed_after(&self, record: u64) -> bool {
        self.names.lock().changed_in > record
    }

    /// Visits, at least once, each committed name that is there from the call until it returns.
    pub fn each_name(&self, mut visit: impl FnMut(&[u8]), go_on: GoOn<'_>) -> Result<()> {
        let between_commits = self.lock_journal();
        let new = self.names.lock().subscribe();
        drop(between_commits);
        self.catch_up()?;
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
