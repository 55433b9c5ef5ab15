//! The files that the store has dropped, and that stay until no spare lists them.

use std::collections::BTreeSet;

use itertools::Itertools;

use super::list::Family;
use crate::error::Result;
use crate::pack::FileSet;

impl FileSet {
    /// Deletes those of `files` that no spare lists. The caller holds the lock on updating.
    pub(super) fn let_go(&self, mut files: BTreeSet<(Family, u64)>) -> Result<bool> {
        for family in Vec::from_iter(files.iter().map(|(family, _)| *family).dedup()) {
            for spare in self.pack_store().spares_of(family)? {
                for member in &spare.list.members {
                    files.remove(&(family, member.file));
                }
            }
        }
        for &(family, file) in &files {
            self.delete_uncovered(&family.name(file))?;
            self.pack_store().spares.leaving.lock().remove(&(family, file));
        }
        Ok(!files.is_empty())
    }

    /// Keeps a file that has been dropped for the next update, if a spare may list it. Returns whether it does so.
    pub(in crate::pack) fn keep_for_spares(&self, name: &str) -> Result<bool> {
        let pack_store = self.pack_store();
        let Some((family, file)) = Family::of(name) else { return Ok(false) };
        // The volumes lose a segment with the first manifest that lacks it.
        let is_kept =
            (family == Family::Packs || pack_store.remote_for_spares().is_none()) && pack_store.has_spares()?;
        pack_store.spares.leaving.lock().extend(is_kept.then_some((family, file)));
        Ok(is_kept)
    }

    /// Whether a file has been deleted, and is still there only until the next update.
    pub fn awaits_spares(&self, name: &str) -> bool {
        Family::of(name).is_some_and(|file| self.pack_store().spares.leaving.lock().contains(&file))
    }

    /// Deletes the dropped segments at once, with their spares. It is for a full disk, and waits for no volume.
    pub fn free_dropped_segments(&self) -> Result<()> {
        let mut leaving = self.pack_store().spares.leaving.lock().clone();
        leaving.retain(|(family, _)| *family == Family::Journal);
        if leaving.is_empty() || self.pack_store().remote_for_spares().is_some() {
            return Ok(());
        }
        let _updating = self.pack_store().spares.updating.lock();
        self.dissolve_around(Family::Journal, |file| leaving.contains(&(Family::Journal, file)))?;
        self.let_go(leaving).map(drop)
    }

    /// Deletes the spares of a file that is being set aside, so that they never stand in for a new file of that name.
    pub(in crate::pack) fn disown_spares(&self, name: &str) -> Result<()> {
        let pack_store = self.pack_store();
        let Some((family, file)) = Family::of(name).filter(|_| pack_store.may_resume_files()) else { return Ok(()) };
        let _updating = pack_store.spares.updating.lock();
        self.dissolve_around(family, |member| member == file)
    }

    fn dissolve_around(&self, family: Family, is_gone: impl Fn(u64) -> bool) -> Result<()> {
        for spare in self.pack_store().spares_of(family)? {
            if spare.list.members.iter().any(|member| is_gone(member.file)) {
                let lens = self.listing().lens_of(family);
                self.pack_store().dissolve(&spare, &lens)?;
            }
        }
        Ok(())
    }
}
