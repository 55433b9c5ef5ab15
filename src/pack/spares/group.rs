//! Replaces the spare of one group, by the cheapest sum whose terms can all be read.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use super::list::{Family, List, Member, Spare, SpareId};
use super::state::Updates;
use super::write::Term;
use crate::codes::parity;
use crate::error::{Error, Result};
use crate::pack::{Depth, PackStore, Reserve, StoreId};
use crate::volume::local::PAGE_BYTES;

/// What an update goes by.
#[derive(Clone, Copy)]
pub struct Covering<'a> {
    pub store: StoreId,
    /// How many files share a spare. `None` removes all spares.
    pub every: Option<usize>,
    pub reserve: &'a Reserve,
}

/// The update of one family.
pub(super) struct Update<'a> {
    pub pack_store: &'a PackStore,
    pub covering: Covering<'a>,
    pub state: &'a mut Updates,
    pub family: Family,
    /// The files to cover, with their lengths.
    pub lens: BTreeMap<u64, u64>,
    pub spares: BTreeMap<u32, Arc<Spare>>,
    pub lacks_room: bool,
}

impl Update<'_> {
    /// Gives a group a spare of these members, or of those among them that can be read.
    pub fn rewrite(&mut self, group: u32, mut members: Vec<Member>, every: usize) -> Result<()> {
        let old = self.spares.get(&group).cloned();
        let had = old.as_ref().map_or(&[][..], |spare| &spare.list.members);
        let mut examined = BTreeSet::new();
        let mut lost = BTreeSet::new();
        loop {
            if members.is_empty() {
                return self.replace(group, None);
            }
            let list = List { store: self.covering.store, every, members };
            if old.as_ref().is_some_and(|old| old.list == list) {
                return Ok(());
            }
            let ways = self.ways_to(&list, old.as_deref())?;
            let is_open = |terms: &Vec<Term>| terms.iter().all(|term| !lost.contains(&term.name));
            let cost = |terms: &Vec<Term>| terms.iter().map(|term| term.part.len).sum::<u64>();
            let Some(terms) = ways.into_iter().filter(is_open).min_by_key(cost) else {
                members = self.without_the_lost(list.members, had, &lost);
                continue;
            };
            self.state.serial += 1;
            let id = SpareId { family: self.family, group, serial: self.state.serial };
            match self.has_room_for(&list)?.then(|| self.pack_store.write_spare(id, &list, &terms)) {
                Some(Ok(Ok(spare))) => return self.replace(group, Some(spare)),
                Some(Ok(Err(mismatches))) => {
                    for name in mismatches {
                        let is_dropped = Family::of(&name).is_some_and(|(_, file)| !self.lens.contains_key(&file));
                        if is_dropped || !examined.insert(name.clone()) {
                            lost.insert(name);
                        } else {
                            self.pack_store.examine_suspect(&name, Depth::Data)?;
                        }
                    }
                }
                None | Some(Err(Error::Full | Error::FileTooLarge)) => {
                    self.lacks_room = true;
                    return if had.iter().all(|member| member.is_within(&self.lens)) {
                        Ok(())
                    } else {
                        self.dissolve(group)
                    };
                }
                Some(Err(error)) => return Err(error),
            }
            members = list.members;
        }
    }

    /// The sums that give a spare: of its members, or of the last spare and the members that come and go.
    fn ways_to(&self, list: &List, old: Option<&Spare>) -> Result<Vec<Vec<Term>>> {
        let term = |part: &Member| Term { name: self.family.name(part.file), part: *part };
        let mut ways = vec![list.members.iter().map(term).collect()];
        if let Some(old) = old
            && let Some(header) = self.pack_store.parity_header(&old.id.name())?
        {
            let (was, is) = (&old.list.members, &list.members);
            let changes = was.iter().filter(|it| !is.contains(it)).chain(is.iter().filter(|it| !was.contains(it)));
            let part = Member { file: 0, start: old.offset, len: old.len(), hash: header.hash, percent: 0 };
            ways.push(changes.map(term).chain([Term { name: old.id.name(), part }]).collect());
        }
        Ok(ways)
    }

    /// Gives up what is new of the lost files. If that is nothing, it gives up what the group `had` of them too.
    fn without_the_lost(&mut self, members: Vec<Member>, had: &[Member], lost: &BTreeSet<String>) -> Vec<Member> {
        let family = self.family;
        let (lost, mut kept): (Vec<Member>, Vec<Member>) =
            members.into_iter().partition(|member| lost.contains(&family.name(member.file)));
        self.state.passed_over.extend(lost.iter().map(|member| ((family, member.file), Instant::now())));
        if !lost.iter().all(|member| had.contains(member)) {
            let is_lost =
                |old: &&Member| old.is_within(&self.lens) && lost.iter().any(|member| member.file == old.file);
            kept.extend(had.iter().filter(is_lost));
            kept.sort_by_key(|member| member.file);
        }
        kept
    }

    fn has_room_for(&self, list: &List) -> Result<bool> {
        let len = list.xor_bytes() as usize + PAGE_BYTES;
        let bytes = (len + parity::encoded_len(len, list.percent())) as u64;
        let is_local = self.pack_store.remote_for_spares().is_none();
        Ok(if is_local { self.covering.reserve.has_room(bytes) } else { self.covering.reserve.space()?.free > bytes })
    }

    fn replace(&mut self, group: u32, new: Option<Spare>) -> Result<()> {
        let old = self.spares.remove(&group);
        if let Some(new) = new.map(Arc::new) {
            self.pack_store.spares.lists.lock().insert(new.id, Arc::clone(&new));
            self.spares.insert(group, new);
        }
        self.pack_store.remove_spares(old.map(|old| old.id).as_slice())
    }

    pub fn dissolve(&mut self, group: u32) -> Result<()> {
        let spare = Arc::clone(&self.spares[&group]);
        if self.pack_store.dissolve(&spare, &self.lens)? {
            self.spares.remove(&group);
        }
        Ok(())
    }
}
