//! Finds a store's spares, in its folder or on its volumes, and removes those that are of no more use.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use itertools::Itertools;

use super::list::{Family, MAX_LIST_BYTES, Spare, SpareId};
use crate::error::{Doing, Result};
use crate::pack::{PackStore, Remote, SPARES_FOLDER, StoreId, parity_name};
use crate::volume::local::PAGE_BYTES;

impl PackStore {
    /// Says which store this is, if that is known.
    pub fn of_store(mut self, store: Option<StoreId>) -> Self {
        self.spares.store = store;
        self
    }

    /// The volumes, if they are where spares belong.
    pub(super) fn remote_for_spares(&self) -> Option<&Remote> {
        self.remote_for(SPARES_FOLDER)
    }

    /// Every spare of which a file is there, whether or not it counts.
    pub(super) fn spare_ids(&self) -> Result<BTreeSet<SpareId>> {
        let names = self
            .remote_for_spares()
            .map_or_else(|| self.names_in(SPARES_FOLDER), |it| Ok(it.names_under(SPARES_FOLDER)))?;
        Ok(names.iter().filter_map(|name| SpareId::in_path(name)).collect())
    }

    pub fn has_spares(&self) -> Result<bool> {
        let is_in_use = &self.spares.is_in_use;
        if !is_in_use.load(Ordering::SeqCst) && !self.spare_ids()?.is_empty() {
            is_in_use.store(true, Ordering::SeqCst);
        }
        Ok(is_in_use.load(Ordering::SeqCst))
    }

    /// For each group, the newest spare whose list can be read.
    pub(in crate::pack) fn spares_of(&self, family: Family) -> Result<Vec<Arc<Spare>>> {
        let mut spares = Vec::new();
        let ids = self.spare_ids()?;
        for (_, versions) in &ids.iter().rev().filter(|id| id.family == family).chunk_by(|id| id.group) {
            spares.extend(versions.map(|&id| self.read_list(id)).find_map(Result::transpose).transpose()?);
        }
        spares.reverse();
        Ok(spares)
    }

    pub(super) fn spare_len(&self, id: SpareId) -> Result<Option<u64>> {
        self.remote_for_spares().map_or_else(|| self.local_len(&id.name()), |remote| Ok(remote.size_of(&id.name())))
    }

    fn read_list(&self, id: SpareId) -> Result<Option<Arc<Spare>>> {
        let name = id.name();
        let known = self.spares.lists.lock().get(&id).cloned();
        // Parity alone is what a crash leaves of a spare that was being written or deleted.
        let Some(len) = self.spare_len(id)? else { return Ok(None) };
        if let Some(spare) = known.filter(|spare| len >= spare.len()) {
            return Ok(Some(spare));
        }
        self.folder.forget(&name);
        let start = |len| Ok(Spare::parse(id, &self.read_at(&name, 0, len)?));
        let quick: Option<Result<Spare>> =
            [PAGE_BYTES, MAX_LIST_BYTES].into_iter().find_map(|len| start(len).transpose());
        let spare = match quick.transpose()? {
            Some(spare) if len >= spare.len() => Some(spare),
            _ => {
                let bytes = self.judged(&name)?.bytes;
                Spare::parse(id, &bytes).filter(|spare| bytes.len() as u64 >= spare.len())
            }
        };
        self.folder.forget(&name);
        let spare = spare.filter(|spare| self.spares.store.is_none_or(|store| store == spare.list.store)).map(Arc::new);
        self.spares.lists.lock().extend(spare.clone().map(|spare| (id, spare)));
        Ok(spare)
    }

    /// Deletes spares for good.
    pub(super) fn remove_spares(&self, ids: &[SpareId]) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        self.require_writable()?;
        self.spares.lists.lock().retain(|id, _| !ids.contains(id));
        let spares = Vec::from_iter(ids.iter().map(|id| id.name()));
        let parity = spares.iter().map(|name| parity_name(name)).collect();
        // One after the other, so that a power cut leaves no spare without its parity.
        [spares, parity].into_iter().try_for_each(|names| match self.remote_for_spares() {
            Some(remote) => remote.remove(names),
            None => self.remove_local_spares(&names),
        })
    }

    pub(super) fn remove_local_spares(&self, names: &[String]) -> Result<()> {
        let _mending = self.mending.lock();
        for name in names {
            self.disk().remove(name).doing("remove", name)?;
            self.forget(name);
        }
        self.disk().sync_folder(SPARES_FOLDER).doing("sync", SPARES_FOLDER)
    }
}
